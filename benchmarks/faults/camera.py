"""A camera on the robot, and the ways in which it differs from what tf and its calibration say."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.buildings import Building
from ppf_slam_ros.simulation.corner_camera import CornerCamera, View
from ppf_slam_ros.simulation.plan import Plan
from ppf_slam_ros.simulation.sample import SENSOR, Tags

from .rooms import Route

RATE = 10.0  # Hz
JITTER, LATENCY = 0.002, 0.05  # s: σ of the stamps, and the mean time from stamp to arrival
# Each is zero unless it is changed. The last four are as in `View`.
QUANTITIES = {
    "turn": 3,  # rad about the base's axes, beyond what tf says
    "shift": 3,  # m along them
    "pan": 1,  # rad about the base's z, which tf does say
    "delay": 1,  # s from the exposure to the stamp
    "focal": 1,
    "aspect": 1,
    "k1": 1,
    "readout": 1,
}


class Frame(NamedTuple):
    time: int  # the stamp, in ns
    sensor: str
    eye: Pose  # where the camera truly was
    ids: np.ndarray
    points: np.ndarray
    tags: Tags


class Camera:
    def __init__(self, frame: str = SENSOR, yaw: float = 0.0, phase: float = 0.0) -> None:
        """It looks outward at `yaw` from ahead, and its stamps are `phase` seconds after whole periods."""
        self.frame, self.phase = frame, phase
        self.mount = Pose.from_euler(0, 0, 0, 0, 0, yaw) @ Building.mount
        self._changes: dict[str, list[Callable[[np.ndarray], np.ndarray]]] = defaultdict(list)

    @property
    def pans(self) -> bool:
        return bool(self._changes["pan"])

    def change(self, name: str, by: Any, at: float = 0.0, shape: Callable = np.ones_like) -> "Camera":
        """From `at` on, add `by` × `shape(time since then)` to one of the QUANTITIES."""
        by, since = np.reshape(by, QUANTITIES[name]), at or -math.inf
        self._changes[name].append(lambda times: np.outer(shape(times - at) * (times >= since), by))
        return self

    def value(self, name: str, times: np.ndarray) -> np.ndarray:
        total = sum((change(times) for change in self._changes[name]), np.zeros((len(times), QUANTITIES[name])))
        return total if QUANTITIES[name] > 1 else total[:, 0]

    def axes_on_tf(self, times: np.ndarray) -> Rotation:
        pan = Rotation.from_rotvec(np.outer(self.value("pan", times), [0.0, 0.0, 1.0]))
        return pan * Rotation.from_quat(self.mount.orientation)

    def view(self, route: Route, times: np.ndarray) -> View:
        poses = route.at(times)
        base = Rotation.from_euler("xyz", poses[:, 3:])
        axes = base * Rotation.from_rotvec(self.value("turn", times)) * self.axes_on_tf(times)
        positions = poses[:, :3] + base.apply(self.mount.position + self.value("shift", times))
        return View(positions, axes.as_matrix(), *(self.value(name, times) for name in View._fields[2:]))

    def film(self, plan: Plan, route: Route, rng: np.random.Generator) -> Iterator[Frame]:
        stamps = np.arange(self.phase, route.time, 1.0 / RATE)
        exposures = rng.normal(stamps - self.value("delay", stamps), JITTER)
        latencies = LATENCY * (0.75 + rng.exponential(0.25, len(stamps))) + np.maximum(exposures - stamps, 0.0)
        found = CornerCamera().look(plan, exposures, lambda times: self.view(route, times), rng)
        view = self.view(route, exposures)
        eyes = map(Pose, view.positions.tolist(), Rotation.from_matrix(view.axes).as_quat().tolist())
        ends = np.searchsorted(found.frames, np.arange(len(stamps) + 1)).tolist()
        for stamp, latency, eye, rows in zip(stamps, latencies, eyes, map(slice, ends, ends[1:]), strict=True):
            tags = Tags(found.orientations[rows], found.true_ids[rows], round(latency * SECOND))
            yield Frame(round(stamp * SECOND), self.frame, eye, found.ids[rows], found.points[rows], tags)


def ring_of(count: int) -> list[Camera]:
    """Evenly round the robot, and not synchronised."""
    return [Camera(f"cam{k}", math.tau * k / count, k / count / RATE) for k in range(count)]
