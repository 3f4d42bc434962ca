"""Buildings whose plan, route and robot follow a seed."""

from dataclasses import dataclass

import numpy as np

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.plan import Plan, grid_plan
from ppf_slam_ros.simulation.robot_errors import RobotErrors
from ppf_slam_ros.simulation.tag_camera import Detector

# The kind of building and whether its robot has a gyro, for seeds 0, 1, 2 and so on, round and round.
ROTA = (
    ("office", True),
    ("ring", False),
    ("warehouse", True),
    ("office", False),
    ("ring", True),
    ("ring", False),
    ("warehouse", False),
)
USUAL_DURATION = 720.0  # s
TIME_AT_JUNCTION, SHARE_STOPPED = 4.0, 0.1  # s, and a share; only to reckon how long a tour takes


@dataclass(frozen=True)
class Building:
    kind: str
    seed: int
    plan: Plan
    gyro: bool
    errors: RobotErrors
    detector: Detector
    speed: float  # m/s on a straight
    duration: float
    rate: int = 50  # Hz, of the true motion and of the gyro
    odometry_every: int = 2  # samples
    detections_per_second: float = 10.0
    mount: Pose = Pose((0.15, 0.0, 0.4), (-0.5, 0.5, -0.5, 0.5))  # as published; an optical frame
    config: str = "ground_robot"

    @property
    def landmarks(self) -> np.ndarray:
        """(n, 3); a tag's id is its row."""
        return self.plan.positions


def tag_name(number: int) -> str:
    return f"tag36h11:{number}"


def building(seed: int = 0, kind: str | None = None, gyro: bool | None = None, severity: float = 1.0) -> Building:
    """`kind` and `gyro` overrule the seed's own. `severity` multiplies the systematic errors."""
    usual_kind, usual_gyro = ROTA[seed % len(ROTA)]
    kind, gyro = kind or usual_kind, usual_gyro if gyro is None else gyro
    rng = np.random.default_rng(seed)
    errors = RobotErrors.drawn(rng, severity)
    detector = Detector(
        reach=rng.uniform(9.0, 12.0),
        miss_share=rng.uniform(0.03, 0.15),
        misread_share=rng.uniform(0.0005, 0.002),
        flip_share=rng.uniform(0.035, 0.065),
        jitter=rng.uniform(0.001, 0.005),
        latency=rng.uniform(0.06, 0.1),
    )
    plan, speed = _plan_and_speed(kind, rng)
    tour_time = (plan.length / speed + TIME_AT_JUNCTION * len(plan.tour)) / (1.0 - SHARE_STOPPED)
    duration = 1.25 * tour_time if kind == "small" else max(USUAL_DURATION, 1.25 * tour_time)
    return Building(kind, seed, plan, gyro, errors, detector, speed, float(round(duration)))


def small_building(seed: int = 0, gyro: bool = False, severity: float = 1.0) -> Building:
    """A lap and a bit of a ring of 60 to 80 m."""
    return building(seed, "small", gyro, severity)


def drifting_building(seed: int = 0) -> Building:
    """A ring, no gyro and twice the ordinary errors: dead reckoning is tens of metres off when the loop closes."""
    return building(seed, "ring", gyro=False, severity=2.0)


def _plan_and_speed(kind: str, rng: np.random.Generator) -> tuple[Plan, float]:
    if kind == "office":
        widths, depths = rng.uniform(10.0, 14.0, rng.integers(2, 5)), rng.uniform(9.0, 12.0, 2)
        return grid_plan(widths, depths, rng.uniform(1.8, 2.8), rng), rng.uniform(0.45, 0.7)
    if kind == "warehouse":
        widths, depths = np.full(rng.integers(4, 7), rng.uniform(8.0, 11.0)), rng.uniform(18.0, 26.0, 2)
        return grid_plan(widths, depths, rng.uniform(7.0, 9.0), rng), rng.uniform(0.9, 1.2)
    if kind in ("ring", "small"):
        half = rng.uniform(75.0, 125.0) if kind == "ring" else rng.uniform(30.0, 40.0)
        width = half * rng.uniform(0.5, 0.7, 1)
        return grid_plan(width, half - width, rng.uniform(3.2, 4.5), rng), rng.uniform(0.7, 0.9)
    raise ValueError(f"there is no kind of building '{kind}'; choose from office, ring, warehouse, small")
