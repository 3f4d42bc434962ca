"""What passes between the observer and the refiner. Both are plain arrays, and may cross to another process."""

from typing import NamedTuple

import numpy as np

from ppf_slam_ros.maps.constraints import Constraints
from ppf_slam_ros.observer.records import fields, record
from ppf_slam_ros.refine.diagnosis.faults import Diagnosis

# At `time`, another localiser had this `point` of the base frame at this `place` in the map, to within `sigma` m.
REFERENCE = record(fields(time=(), point=3, place=3, sigma=3))
ODOMETRY_SLOT = -1  # in a retraction: the wheels, or with none the IMU


class Prior(NamedTuple):
    """Landmarks whose places were known before the refiner's first data."""

    slots: np.ndarray  # (n,) in rising order
    positions: np.ndarray  # (n, 3), m
    sigmas: np.ndarray  # (n, 3), m
    pinned: np.ndarray  # (n,)
    kinds: np.ndarray  # (n,) classes; zero for none
    viewpoints: np.ndarray  # (n, 3), m from each to a place from which it was seen; zero unless it came with no id
    sightings: np.ndarray  # (n,)
    constraints: Constraints | None = None  # with slots for ids

    def only(self, which: np.ndarray | slice) -> "Prior":
        """These landmarks, without the constraints."""
        arrays = self.slots, self.positions, self.sigmas, self.pinned, self.kinds, self.viewpoints, self.sightings
        slots, positions, sigmas, pinned, kinds, viewpoints, sightings = (values[which] for values in arrays)
        return Prior(slots, positions, sigmas, pinned, kinds, viewpoints, sightings)


class Births(NamedTuple):
    """The landmarks that were made from sightings with no ids."""

    landmarks: list[tuple[int, int]]  # slot and class
    spacing: float  # m between close neighbours; zero while unknown
    usual_gap: float  # m to the nearest neighbour, by the median
    possible_duplicates: int  # how many were made beside older ones


class Retraction(NamedTuple):
    """The one way in which used data is withdrawn: this landmark's sightings, or the odometry, were wrong then."""

    start: float
    end: float
    slot: int = ODOMETRY_SLOT


class Batch(NamedTuple):
    """The inputs since the last batch. Times are on a clock that never runs backwards."""

    ticks: np.ndarray  # TICK
    measurements: np.ndarray  # MEASUREMENT
    settings: np.ndarray  # one SETTINGS
    width: int  # the sensors' first terms lie below this
    retractions: list[Retraction]
    births: Births
    prior: Prior | None = None  # if given, the refiner starts afresh from it
    references: np.ndarray = np.zeros(0, REFERENCE)


class Refinement(NamedTuple):
    """The robot and the map at `time`, from all the data up to then."""

    time: float
    pose: np.ndarray  # (7,) position and quaternion
    constants: np.ndarray  # all the terms, with the bias of that time
    term_sigmas: np.ndarray  # zero for those that are held
    covariance: np.ndarray  # Σ = Cov(c)
    sensitivity: np.ndarray  # (6, width) V = ∂(θ, δ)/∂c
    map_sensitivity: np.ndarray  # (6, width) the same for the map as a rigid whole, turning about `centre`
    centre: np.ndarray  # (3,)
    pose_covariance: np.ndarray  # (6, 6) Cov(θ, δ | c) in the map as a whole
    slots: np.ndarray  # (n,)
    positions: np.ndarray  # (n, 3)
    sightings: np.ndarray  # (n,) how many the graph has had
    covariances: np.ndarray  # (n, 3, 3) Cov(p | c) beside its neighbours
    sensitivities: np.ndarray  # (n, 3, width) B
    global_covariances: np.ndarray  # (n, 3, 3) Cov(p | c) in the map as a whole
    sigmas: np.ndarray  # (n, 3) σ of p in the map as a whole, with c's share
    orientations: np.ndarray  # (n, 4) from each tag to the map; NaN where unknown
    events: list[tuple[str, float, int, float]]  # kind, time, slot, and a distance in metres
    sizes: dict[int, float]  # by slot, as in LANDMARK
    cleared: np.ndarray  # slots that were taken to be moving, and fit after all
    width: int  # as in Batch
    diagnosis: Diagnosis | None  # the latest
    viewpoints: np.ndarray  # (n, 3) as in Prior
    retired: np.ndarray  # (m, 2) every slot that has left the map so far, and the one that it was found to be or −1
    keyframes: int
    path: np.ndarray  # (m, 7) the poses of some of the keyframes, to draw
    gravity: np.ndarray  # (3,) as in Graph
    constraints: Constraints | None = None  # with slots for ids; fitted only now and then
    is_referenced: bool = False  # another localiser has given the frame
    reference_outliers: float = 0.0  # the share of that localiser's poses that do not fit
