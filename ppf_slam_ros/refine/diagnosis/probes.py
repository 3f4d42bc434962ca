"""Terms that stand for no fault in particular: each error that can be measured, growing with each thing that varies.

If the data needs one, the model lacks something. A probe of 1 is an error as large as the config's noise figure.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.records import QUIET_MOVED
from ppf_slam_ros.observer.terms import FIRST_SENSOR, PER_SENSOR, RANGE
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.cholesky import Factors
from ppf_slam_ros.refine.solver.factors import LARGEST_MISS, OWN, RESIDUAL, TERM


class Probe(NamedTuple):
    quantity: str
    sensor: int  # its first term; negative for the odometry
    grows_with: str


class Columns:
    """The further unknowns of a test: the sizes of the `suspects`, which are slots, and then the probes."""

    def __init__(self, graph: Graph, suspects: np.ndarray) -> None:
        self._graph, self.suspects, self.probes = graph, suspects, list[Probe]()
        slots, sizes = graph.sightings["slot"], graph.sightings["size"]
        self.sizes = np.array([sizes[slots == slot].max(initial=-1.0) for slot in suspects.tolist()])

    def __call__(self, odometry: Factors, sightings: Factors, first: int) -> tuple[Factors, Factors, int]:
        graph, suspects = self._graph, self.suspects
        slots, rates = graph.sightings["slot"], _rates(graph)
        terms = sightings.jacobians[:, TERM - RESIDUAL :]
        by_range = terms[:, 0] * (1.0 + graph.constants[RANGE])
        rows = np.searchsorted(suspects, slots)
        sizes = np.where(np.r_[suspects, -1][rows] == slots, first + rows, -1)
        sightings = _with(sightings, sizes[:, None], (by_range / (1.0 + graph.sightings["size"][:, None]))[:, None])

        names, columns = _of_sightings(graph, rates, by_range, terms[:, OWN - TERM : OWN - TERM + 3])
        sensors, own = np.unique(graph.sightings["sensor"], return_inverse=True)
        weights = np.sum(columns**2, axis=2)
        means = np.array([weights[own == k].mean(axis=0) for k in range(len(sensors))])
        unknowns = first + len(suspects) + len(names) * own[:, None] + np.arange(len(names))
        sightings = _with(
            sightings, unknowns, columns / np.sqrt(means[own] * graph.sighting_inflation + 1e-12)[..., None]
        )
        self.probes = [Probe(quantity, sensor, feature) for sensor in sensors.tolist() for quantity, feature in names]

        count = len(graph.free)
        names, columns = _of_odometry(graph, rates, odometry.jacobians[:, 2 * count : 3 * count])
        seconds = np.sum(graph.nodes["duration"][graph.nodes["joined"] != 0].clip(0.0, 1.0))
        columns /= np.sqrt(np.sum(columns**2, axis=(0, 2)) * graph.odometry_inflation / seconds + 1e-12)[:, None]
        unknowns = first + len(suspects) + len(self.probes) + np.arange(len(names))
        self.probes += [Probe(quantity, -1, feature) for quantity, feature in names]
        odometry = _with(odometry, np.tile(unknowns, (len(columns), 1)), columns)
        return odometry, sightings, len(suspects) + len(self.probes)


def _with(factors: Factors, unknowns: np.ndarray, columns: np.ndarray) -> Factors:
    unknowns = np.where(factors.unknowns[:, :1] >= 0, unknowns, -1)
    return Factors(np.hstack([factors.unknowns, unknowns]), np.hstack([factors.jacobians, columns]), factors.residuals)


def _rates(graph: Graph) -> np.ndarray:
    """The mean twist from each keyframe to the next."""
    nodes, first = graph.nodes, np.minimum(graph.keyframes["node"] + 1, len(graph.nodes) - 1)
    moved = np.add.reduceat(nodes["odometer"][:, QUIET_MOVED : QUIET_MOVED + 6], first)
    return moved / np.maximum(np.add.reduceat(nodes["duration"], first), 1e-3)[:, None]


def _product(
    errors: dict[str, np.ndarray], features: dict[str, np.ndarray], pairs: dict[str, str]
) -> tuple[list, np.ndarray]:
    names = [(quantity, feature) for quantity in errors for feature in pairs[quantity].split(", ")]
    columns = np.stack([errors[quantity] * features[feature][:, None] for quantity, feature in names], axis=1)
    return names, columns


def _of_sightings(
    graph: Graph, rates: np.ndarray, by_range: np.ndarray, by_turn: np.ndarray
) -> tuple[list, np.ndarray]:
    """`by_turn` are the columns of the mount's rotation."""
    sightings = graph.sightings
    # From the sensor to the site, on the base's axes. The measured ray has the noise in it, and would find that.
    tilts = graph.constants[np.maximum(sightings["sensor"], FIRST_SENSOR)[:, None] + np.arange(PER_SENSOR - 1)]
    is_near = np.linalg.norm(sightings["residual"], axis=1) < LARGEST_MISS * np.linalg.norm(sightings["point"], axis=1)
    mounts = Rotation.from_rotvec(tilts) * Rotation.from_quat(sightings["mount"][:, 3:7])
    rays = mounts.apply(sightings["point"] + sightings["residual"] * is_near[:, None])
    ranges, flat = np.linalg.norm(rays, axis=1), rays[:, 0] + 1j * rays[:, 1]
    flat /= np.maximum(np.abs(flat), 1e-9)
    ahead = np.bincount(sightings["sensor"] + 1, flat.real) + 1j * np.bincount(sightings["sensor"] + 1, flat.imag)
    aside, twists = np.angle(flat * np.conj(ahead[sightings["sensor"] + 1])), rates[sightings["keyframe"]]
    up, elapsed = rays[:, 2] / ranges, sightings["time"] - sightings["time"].mean()
    features = {
        "range": ranges,
        "range⁻¹": 1.0 / ranges,
        "bearing": aside,
        "bearing²": aside**2,
        "elevation": up,
        "speed": twists[:, 3],
        "turn rate": twists[:, 2],
        "turn rate and time": twists[:, 2] * elapsed,
        "turn rate and elevation": twists[:, 2] * up,
        "time": elapsed,
    }
    features = {name: values - values.mean() for name, values in features.items()}  # the mean is a term of the model
    errors = {
        "range": by_range,
        "bearing": by_turn[:, 2],
        "elevation": by_turn[:, 1] * flat.real[:, None] - by_turn[:, 0] * flat.imag[:, None],
    }
    pairs = {
        "range": "range, range⁻¹, bearing, elevation, speed, turn rate, time",
        "bearing": "range, bearing, bearing², elevation, speed, turn rate and time, turn rate and elevation, time",
        "elevation": "range, bearing², elevation, speed, turn rate, time",
    }
    return _product(errors, features, pairs)


def _of_odometry(graph: Graph, rates: np.ndarray, by_bias: np.ndarray) -> tuple[list, np.ndarray]:
    """A bias moves the robot just as any other error of its twist does."""
    free, twists = graph.free.tolist(), np.repeat(rates, 2, axis=0)
    turn, speed, times = twists[:, 2], twists[:, 3], np.repeat(graph.nodes["time"][graph.keyframes["node"]], 2)
    features = {
        "speed": speed,
        "speed²": speed * np.abs(speed),
        "turn rate": turn,
        "turn rate²": np.abs(turn),
        "turn rate³": turn**3,
        "speed and turn rate": speed * turn,
        "speed and time": speed * (times - times.mean()),
        "turn rate and time": turn * (times - times.mean()),
    }
    errors = {
        name: by_bias[:, free.index(axis)] for name, axis in (("turn rate", 2), ("speed", 3), ("sideways speed", 4))
    }
    pairs = {
        "turn rate": "turn rate², turn rate³, speed and turn rate, turn rate and time",
        "speed": "speed², turn rate², speed and time",
        "sideways speed": "speed and turn rate",
    }
    return _product(errors, features, pairs)
