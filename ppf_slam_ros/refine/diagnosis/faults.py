"""The faults that the model has terms for, and what a diagnosis says. The node's own process imports this too."""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer import terms
from ppf_slam_ros.observer.lens import geometry_of


class Kind(NamedTuple):
    """All figures are in the terms' own unit."""

    cause: str  # the finding's
    entries: tuple[int, ...]  # for a sensor's, counted from its first term, or its first geometry term
    ordinary: float  # σ among robots that are in order
    reported: float  # the size from which a user is told
    can_begin: bool = False  # in mid-run

    @property
    def wide(self) -> float:
        """σ among those that have the fault."""
        return 3.0 * self.reported


# Where two explain the data equally, the one that stands first is applied.
OF_ROBOT = {
    "speed": Kind("scale", (terms.SPEED,), 0.012, 0.04, True),
    "range": Kind("scale", (terms.RANGE,), 0.012, 0.04, True),
    "turn": Kind("turn_scale", (terms.TURN,), 0.04, 0.15, True),
    "veer": Kind("turn_scale", (terms.VEER,), 0.01, 0.05),
    "gyro": Kind("gyro", (terms.GYRO,), 0.015, 0.08, True),
    "lever_arm": Kind("lever_arm", (terms.LEVER_ARM,), 0.01, 0.05),
    "sideways": Kind("scale", (terms.SIDEWAYS,), 0.02, 0.08),
}
OF_SENSOR = {
    "mount": Kind("mount", (0, 1, 2), math.radians(0.5), math.radians(2.0), True),
    "delay": Kind("delay", (terms.DELAY,), 0.022, 0.08, True),
}
OF_GEOMETRY = {
    "focal": Kind("lens", (terms.FOCAL,), 0.004, 0.02, True),
    "distortion": Kind("lens", (terms.DISTORTION, terms.RANGE_DISTORTION), 0.01, 0.06),
    "sweep": Kind("skew", (terms.SWEEP, terms.SEAM), 0.003, 0.03),
    "shift": Kind("mount", (terms.SHIFT + 1, terms.SHIFT + 2), 0.01, 0.05),  # along x, it is the lever arm
}
KINDS = {
    **OF_ROBOT,
    **OF_SENSOR,
    **OF_GEOMETRY,
    "lag": Kind("twist", (terms.LAG,), 0.015, 0.08, True),
    "size": Kind("landmark_size", (), 0.01, 0.1),
}


class Fault(NamedTuple):
    kind: str  # a key of KINDS
    subject: int = -1  # a sensor's first term; or, for a size, the landmark's slot

    @property
    def entries(self) -> list[int]:
        first = self.subject if self.kind in OF_SENSOR else geometry_of(self.subject) if self.kind in OF_GEOMETRY else 0
        return [first + entry for entry in KINDS[self.kind].entries]


def faults_of(width: int) -> list[Fault]:
    """All but the sizes, for the sensors whose first terms lie below `width`."""
    sensors = range(terms.FIRST_SENSOR, width, terms.PER_SENSOR)
    return [
        Fault(kind, subject)
        for kind in KINDS
        for subject in (sensors if kind in OF_SENSOR or kind in OF_GEOMETRY else [-1] * (kind != "size"))
    ]


def is_reported(fault: Fault, values: np.ndarray, terms: np.ndarray) -> bool:
    """Whether it is far enough from the config's `terms` to tell the user."""
    stated = terms[fault.entries] if fault.entries else 0.0
    gaps = np.abs(values - stated)
    if fault.kind in ("speed", "range", "turn", "gyro", "size"):  # half is as wrong as double
        gaps = gaps / np.minimum(np.abs(1.0 + values), np.abs(1.0 + stated))
    return bool(np.linalg.norm(gaps) >= KINDS[fault.kind].reported)


class Found(NamedTuple):
    """A fault that the data has needed, or that the calibration file gives."""

    history: tuple[tuple[float, np.ndarray], ...]  # each time from which its terms had other values, and those
    rivals: tuple[tuple[Fault, np.ndarray], ...] = ()  # that would explain the data as well, with their values
    is_saved: bool = False  # the file alone speaks for it
    is_sure: bool = True  # enough to name it; less will do to correct for it

    @property
    def values(self) -> np.ndarray:
        return self.history[-1][1]


class Misfit(NamedTuple):
    """Residuals that no fault explains."""

    quantity: str  # range, bearing, elevation, speed, sideways speed or turn rate
    sensor: int  # its first term; negative for the odometry
    grows_with: str  # empty if with nothing that was tried
    start: float  # s; when it is worst
    end: float
    sigmas: float  # its size, in the config's σ
    spread: float  # m by which it may put the pose and the map wrong


class Displaced(NamedTuple):
    """An id that is seen in two places."""

    slot: int
    gap: float  # m
    is_fixed: bool  # its place in the map cannot change
    comes_back: bool  # the two places are seen in turn
    in_place_of: int  # the slot of the landmark that the map has there, or −1


class Diagnosis(NamedTuple):
    found: dict[Fault, Found]
    outdated: dict[Fault, np.ndarray]  # figures of the calibration file that the data contradicts, and its own
    misfit: Misfit | None
    tilt: float  # rad by which a robot that is taken to be level has to tilt, or zero
    noise: dict[str, float]  # real noise over stated noise, where the data can tell: see residuals.py
    displaced: list[Displaced]
    moving: list[int]  # the slots of landmarks that move, though the observer took them to stand
    withdrawn: list[tuple[float, float, int]]  # retractions of data that fits after all
    imu_scale: float = 1.0  # distances by the landmarks over those by an accelerometer, where they differ
