"""Ordinary mishaps, one to a run, each with what the product must make of it.

A lap takes 62.4 s and starts with 16 s of straight. Unless a mishap says otherwise there are two laps and a gyro.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..scoring import MIN_COVERAGE
from . import camera_faults as camera
from . import landmark_faults as landmark
from . import motion_faults as motion
from .camera import Camera
from .outcome import Outcome
from .race import race
from .rooms import Route
from .run import Run
from .scene import Scene


class Mishap(NamedTuple):
    make: Callable[..., Run]  # takes a seed, and its fault's options; a `size` may have either sign
    limit: float | None  # m, for the end and for the map; None where the data cannot give the right answer
    causes: tuple[str, ...] = ()  # one of these must be found, and no other
    may_be_unsaid: bool = False
    words: str = ""  # that a finding or the log must hold
    stray: float = math.inf  # m, the most by which any published pose may be off
    coverage: float = MIN_COVERAGE  # the share of the landmarks that must end in the map

    @property
    def cause(self) -> str | None:
        return self.causes[0] if self.causes else None

    def shortfalls(self, run: Run, outcome: Outcome) -> list[str]:
        """Each way in which the outcome misses this row."""
        missed = [f"false finding, {cause}: {text}" for cause, text in outcome.findings if cause not in self.causes]
        if self.causes and not self.may_be_unsaid and not any(cause in self.causes for cause, _ in outcome.findings):
            missed.append(f"no finding of {' or '.join(self.causes)}")
        if self.words and not any(self.words in line for line in (*outcome.lines, *dict(outcome.findings).values())):
            missed.append(f"nothing says '{self.words}'")
        if self.limit:
            errors = {"end": run.end_error(outcome.track), "map": run.map_error(outcome.map, self.coverage)}
            missed += [f"the {name} is {error:.2f} m off" for name, error in errors.items() if not error <= self.limit]
        if (worst := run.errors(outcome.track).max(initial=0.0)) > self.stray:
            missed.append(f"a pose is {worst:.2f} m off")
        return missed


def staged(fault: Callable[..., Any], stage: Callable[[int], Scene] = Scene, **usual: Any) -> Callable[..., Run]:
    """A `make` for a fault. Among its options, `gyro` overrules whether there is one."""

    def make(seed: int = 0, **options: Any) -> Run:
        scene, options = stage(seed), usual | options
        gyro = options.pop("gyro", None)
        fault(scene, **options)
        scene.has_gyro = scene.has_gyro if gyro is None else gyro
        return scene.run()

    return make


def with_corners(seed: int) -> Scene:
    """Tags are solved from their corners at 10 Hz, with the gyro at 50 Hz and the odometry at 25."""
    return Scene(seed, Route(50).laps(2), cameras=[Camera()])


solved = partial(staged, stage=with_corners)
MISPLACED = ("misplaced", "moving_landmark")

FIRST_TABLE = {
    "clean": Mishap(staged(lambda scene: None), 0.15),
    "parked": Mishap(staged(motion.parked), 0.05),
    "docked": Mishap(staged(motion.docked), 0.15),
    "parked_blind": Mishap(staged(motion.parked_blind), 0.15),
    "cart_ahead": Mishap(staged(landmark.cart_ahead), 0.15, ("moving_landmark",)),
    "cart_crossing": Mishap(staged(landmark.cart_crossing), 0.15, ("moving_landmark",)),
    "wheels_spin": Mishap(staged(motion.wheels_spin), 0.15, ("wheel_slip",)),
    "odometry_jumps": Mishap(staged(motion.odometry_jumps), 0.15, ("odometry_jump",)),
    "twist_unfilled": Mishap(staged(motion.twist_unfilled), 0.15, ("twist",)),
    "twist_in_world": Mishap(staged(motion.twist_in_world), 0.15, ("twist",)),
    "twist_without_turn": Mishap(staged(motion.twist_without_turn), 0.15, ("twist",)),
    "gyro_in_degrees": Mishap(staged(motion.gyro_times, size=180.0 / math.pi), 0.25, ("gyro",)),
    "gyro_reversed": Mishap(staged(motion.gyro_times, size=-1.0), 0.25, ("gyro",)),
    "stamps_late": Mishap(staged(camera.stamps_late), 0.15, ("delay",)),
    "stamps_early": Mishap(staged(camera.stamps_early), None, ("delay",)),
    "wheel_radius": Mishap(staged(motion.wheel_radius), 0.15, ("scale",)),
    "tag_size": Mishap(staged(camera.tag_size), None, ("scale",)),
    "mixed_tag_sizes": Mishap(staged(camera.mixed_tag_sizes), None, ("landmark_size",)),
    "skid_steer": Mishap(staged(motion.skid_steer), 0.15, ("turn_scale",)),
    "camera_pitched": Mishap(staged(camera.camera_pitched), 0.15, ("mount",)),
    "camera_not_optical": Mishap(staged(camera.camera_not_optical), None, ("mount",)),
    "ramp": Mishap(staged(motion.ramp), None, ("not_planar",)),
    "carried": Mishap(staged(motion.carried), 0.15, ("carried",)),
    "carried_at_one_tag": Mishap(staged(motion.carried_at_one_tag), 0.15, ("carried",)),
    "tag_moved": Mishap(staged(landmark.tag_moved), 0.15, ("moving_landmark",)),
    "misread_pass": Mishap(staged(landmark.misread_pass), 0.15, ("duplicate_id",)),
    "two_tags_one_id": Mishap(staged(landmark.two_tags_one_id), 0.15, ("duplicate_id",)),
}

# Causes that are easily missed, or blamed on the wrong part.
SECOND_TABLE = {
    "clean_corners": Mishap(solved(lambda scene: None), 0.15),
    "unrectified": Mishap(solved(camera.unrectified), 0.35, ("lens",)),
    "focal_length": Mishap(solved(camera.focal_length), 0.15, ("lens",)),
    "focal_slightly": Mishap(solved(camera.focal_length, size=0.03), 0.15, ("lens",), True),
    "off_axle": Mishap(solved(motion.off_axle), 0.15, ("lever_arm",)),
    "mecanum": Mishap(solved(motion.mecanum), 0.15, ("scale",), True),
    "smoothed_twist": Mishap(solved(motion.smoothed_twist, gyro=False), 0.15, ("twist",), True),
    "smoothed_twist_with_gyro": Mishap(solved(motion.smoothed_twist), 0.15, ("twist",), True),
    "dropouts": Mishap(solved(motion.dropouts, at=(9.0, 32.0, 72.0)), 0.15, ("odometry_gap",), True),
    "dropouts_in_turns": Mishap(solved(motion.dropouts, at=(16.0, 47.5, 90.5)), 0.15, ("odometry_gap",), True),
    "two_odom_tf": Mishap(solved(motion.two_odom_tf), 0.15, ("two_publishers", "odometry_jump")),
    "two_odom_tf_alone": Mishap(solved(motion.two_odom_tf, with_odom=False), 0.15, ("two_publishers", "odometry_jump")),
    "pan_stamps": Mishap(solved(camera.pan_stamps), 0.15, ("delay",), True),
    "six_cameras": Mishap(solved(camera.six_cameras), 0.15, ("mount",), words="cam5"),
    "seven_cameras": Mishap(solved(camera.six_cameras, count=7), 0.15, ("mount",), words="cam6"),
    "survey_typo": Mishap(solved(landmark.survey_typo), 0.15, MISPLACED),
    "tags_swapped": Mishap(solved(landmark.tags_swapped), 0.15, (*MISPLACED, "duplicate_id")),
    "bundle": Mishap(solved(camera.bundle), None, words="sighting.tag_frames"),
    "race": Mishap(race, 1.0, ("skew",), True),
}

MISHAPS = FIRST_TABLE | SECOND_TABLE
