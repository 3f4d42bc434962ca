"""The kinds of fault that a random run may have, and how their sizes, signs and times are drawn."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import camera_faults as camera
from . import landmark_faults as landmark
from . import motion_faults as motion
from .camera import Camera
from .mishaps import MISPLACED
from .scene import Scene

LIMIT = 0.15  # m
WELL_SEEN = 15  # frames, in each half of a run
STRAIGHT = 5.0  # s that a cart or a slip needs


class Dice:
    """Draws that suit a scene."""

    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self.scene, self.rng = scene, rng

    def between(self, low: float, high: float) -> float:
        return float(f"{self.rng.uniform(low, high):.3g}")

    def signed(self, low: float, high: float) -> float:
        return self.between(low, high) * self.pick([-1, 1])

    def pick(self, choices: Any) -> Any:
        choice = choices[self.rng.integers(len(choices))]
        return choice.item() if isinstance(choice, np.generic) else choice

    def later(self) -> float:
        return self.between(0.2 * self.scene.route.time, 0.7 * self.scene.route.time)

    def any_time(self) -> float:
        return self.pick([0.0, self.later()])

    def on_straight(self) -> float:
        route = self.scene.route
        times = route.straights(STRAIGHT)
        times = times[(times > 5.0) & (times < route.time - 20.0)]
        return self.pick(times) if len(times) else self.later()

    def gaps(self) -> list[float]:
        """In turns or anywhere, and not in the last 20 s."""
        route = self.scene.route
        times = self.pick([route.turns(), np.arange(route.time)])
        return sorted({self.pick(times[(times > 5.0) & (times < route.time - 20.0)]) for _ in range(3)})

    def axis(self) -> tuple[float, ...]:
        return self.pick([(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (0.0, 0.8, 0.6)])

    def tags(self, *names: str) -> dict[str, int]:
        """Different ones, each well seen in both halves of the run."""
        scene, counts = self.scene, defaultdict(lambda: [0, 0])
        for frame in (scene.cameras or [Camera()])[0].film(scene.plan, scene.route, self.rng):
            for number in frame.ids.tolist():
                counts[number][frame.time > 5e8 * scene.route.time] += 1
        ranked = sorted(counts, key=lambda number: -min(counts[number]))
        seen = ranked[: max(len(names), sum(min(halves) >= WELL_SEEN for halves in counts.values()))]
        return dict(zip(names, self.rng.choice(seen, len(names), replace=False).tolist(), strict=True))


class Kind(NamedTuple):
    fault: Callable[..., Any]
    draw: Callable[[Dice], dict[str, Any]]  # its options
    parts: str  # two faults of one run share none, since one would hide or undo the other
    causes: tuple[str, ...]  # the findings that are true of it
    limit: float | None = LIMIT  # as in `Mishap`
    may_be_unsaid: bool = False
    has_term: bool = True  # in the estimator's model, or as an event that it looks for


def _size(low: float, high: float) -> Callable[[Dice], dict[str, Any]]:
    return lambda d: {"size": d.signed(low, high)}


def _size_later(low: float, high: float) -> Callable[[Dice], dict[str, Any]]:
    return lambda d: {"size": d.signed(low, high), "at": d.later()}


def _no_term(fault: Callable[..., Any], draw: Callable[[Dice], dict[str, Any]], parts: str, *causes: str) -> Kind:
    return Kind(fault, draw, parts, causes, may_be_unsaid=True, has_term=False)


def _cart(d: Dice) -> dict[str, Any]:
    return {"size": d.between(0.2, 0.45), "at": d.on_straight(), "seconds": STRAIGHT}


def _one_of_many(d: Dice) -> dict[str, Any]:
    count = d.pick([2, 3, 4, 6, 7])
    return {"size": d.signed(4.0, 8.0), "count": count, "which": d.pick(range(count)), "axis": d.axis()}


# Faults are applied in this order: those that change the route, then the set of cameras, then the rest.
# Their sizes are well beyond a robot's ordinary errors, unless they may be left unsaid.
KINDS = {
    "mecanum": Kind(motion.mecanum, _size(0.1, 0.3), "wheels route", ("scale",), may_be_unsaid=True),
    "slip_with_speed": _no_term(motion.slip_with_speed, _size(0.1, 0.25), "wheels route", "scale", "wheel_slip"),
    "wheels_spin": Kind(
        motion.wheels_spin,
        lambda d: {"size": d.between(0.3, 0.6), "at": d.on_straight(), "seconds": d.between(2.0, 6.0)},
        "wheels route",
        ("wheel_slip",),
    ),
    "off_axle": Kind(motion.off_axle, _size(0.12, 0.4), "lever", ("lever_arm",)),
    "ramp": Kind(motion.ramp, _size(3.0, 6.0), "route", ("not_planar",), None),
    "wheel_radius": Kind(motion.wheel_radius, _size(0.1, 0.3), "wheels scale", ("scale",)),
    "tyre_changes": _no_term(motion.wheel_radius, _size_later(0.08, 0.2), "wheels scale", "scale", "wheel_slip"),
    "carpet": _no_term(motion.carpet, _size(0.08, 0.2), "wheels scale", "scale", "wheel_slip"),
    "skid_steer": Kind(motion.skid_steer, lambda d: {"size": d.between(0.3, 0.8)}, "turn", ("turn_scale",)),
    "gyro_wrong": Kind(
        motion.gyro_times,
        lambda d: {"size": d.pick([180.0 / math.pi, -1.0, 0.0, 2.0]), "at": d.any_time()},
        "turn",
        ("gyro",),
        0.25,
    ),
    "gyro_scale": Kind(motion.gyro_times, lambda d: {"size": 1.0 + d.signed(0.12, 0.3)}, "turn", ("gyro",), 0.25),
    "gyro_saturates": _no_term(motion.gyro_saturates, lambda d: {"size": d.between(0.5, 0.85)}, "turn", "gyro"),
    "odometry_jumps": Kind(
        motion.odometry_jumps, lambda d: {"size": d.signed(0.5, 8.0), "at": d.later()}, "odometry", ("odometry_jump",)
    ),
    "twist_unfilled": Kind(motion.twist_unfilled, lambda d: {}, "odometry", ("twist",)),
    "twist_in_world": Kind(motion.twist_in_world, lambda d: {}, "odometry", ("twist",)),
    "smoothed_twist": Kind(
        motion.smoothed_twist, lambda d: {"size": d.between(0.2, 0.5)}, "odometry", ("twist",), may_be_unsaid=True
    ),
    "dropouts": Kind(
        motion.dropouts,
        lambda d: {"size": d.between(1.5, 4.0), "at": d.gaps(), "with_odom": d.pick([True, False])},
        "odometry",
        ("odometry_gap",),
        may_be_unsaid=True,
    ),
    "two_odom_tf": Kind(
        motion.two_odom_tf,
        lambda d: {"size": d.signed(0.005, 0.02), "at": d.any_time(), "with_odom": d.pick([True, False])},
        "odometry",
        ("two_publishers", "odometry_jump"),
    ),
    "one_of_many": Kind(camera.one_of_many, _one_of_many, "mount", ("mount",)),
    "camera_turned": Kind(
        camera.camera_pitched, lambda d: {"size": d.signed(4.0, 10.0), "axis": d.axis()}, "mount", ("mount",)
    ),
    "camera_not_optical": Kind(camera.camera_not_optical, lambda d: {}, "mount", ("mount",), None),
    "camera_knocked": _no_term(
        camera.camera_pitched, lambda d: _size_later(2.0, 8.0)(d) | {"axis": d.axis()}, "mount", "mount"
    ),
    "camera_wobbles": _no_term(
        camera.camera_wobbles,
        lambda d: {"size": d.between(1.0, 3.0), "axis": d.axis(), "rate": d.between(0.3, 6.0)},
        "mount",
        "mount",
        "noise",
    ),
    "camera_shifted": Kind(camera.camera_shifted, _size(0.1, 0.3), "lever", ("mount",)),
    "pan_stamps": Kind(camera.pan_stamps, _size(0.03, 0.08), "mount clock", ("delay",), may_be_unsaid=True),
    "stamps_late": Kind(camera.stamps_late, lambda d: {"size": d.between(0.1, 0.25)}, "clock", ("delay",)),
    "stamps_early": Kind(camera.stamps_early, lambda d: {"size": d.between(0.25, 0.6)}, "clock", ("delay",), None),
    "clock_steps": _no_term(camera.stamps_late, _size_later(0.1, 0.3), "clock", "delay"),
    "clock_drifts": _no_term(
        camera.clock_drift, lambda d: {"size": d.signed(0.001, 0.004), "at": d.any_time()}, "clock", "delay"
    ),
    "rolling_shutter": _no_term(camera.rolling_shutter, _size(0.03, 0.1), "clock", "skew"),
    "unrectified": Kind(
        camera.unrectified,
        lambda d: {"size": d.pick([d.between(-0.27, -0.1), d.between(0.1, 0.2)])},
        "lens",
        ("lens",),
        0.35,
    ),
    "focal_length": Kind(camera.focal_length, _size(0.08, 0.3), "lens", ("lens",)),
    "focal_slightly": Kind(camera.focal_length, _size(0.02, 0.05), "lens", ("lens",), may_be_unsaid=True),
    "camera_zooms": _no_term(camera.focal_length, _size_later(0.04, 0.15), "lens", "lens"),
    "pixels_not_square": _no_term(camera.pixels_not_square, _size(0.05, 0.25), "lens", "lens"),
    "tag_size": Kind(camera.tag_size, _size(0.12, 0.35), "range scale", ("scale",), None),
    "mixed_tag_sizes": Kind(
        camera.mixed_tag_sizes,
        lambda d: {"size": d.signed(0.25, 0.5), "every": d.pick([4, 5, 7])},
        "range tags",
        ("landmark_size",),
        None,
    ),
    "range_offset": _no_term(camera.range_offset, _size(0.1, 0.4), "range"),
    "cart_ahead": Kind(landmark.cart_ahead, _cart, "tags", ("moving_landmark",)),
    "cart_crossing": Kind(landmark.cart_crossing, _cart, "tags", ("moving_landmark",)),
    "tag_moved": Kind(
        landmark.tag_moved,
        lambda d: {"size": d.signed(0.5, 0.9), "at": round(d.scene.route.time / 2), **d.tags("tag")},
        "tags",
        ("moving_landmark",),
    ),
    "two_tags_one_id": Kind(landmark.two_tags_one_id, lambda d: d.tags("tag", "twin"), "tags", ("duplicate_id",)),
    "survey_typo": Kind(
        landmark.survey_typo, lambda d: {"size": d.signed(0.4, 1.0), **d.tags("tag")}, "tags", MISPLACED
    ),
    "tags_swapped": Kind(landmark.tags_swapped, lambda d: d.tags("tag", "other"), "tags", (*MISPLACED, "duplicate_id")),
}
