"""What goes wrong with tags and their surveys. Each spoils a `Scene`, by `size` and from the time `at`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation.sample import Tags
from ppf_slam_ros.simulation.tag_camera import HALF_VIEW

from .camera import Frame
from .motion_faults import LAP
from .scene import Scene

CART = 99


def _add_cart(scene: Scene, at: float, seconds: float, place: Callable[[float], tuple[float, float]]) -> None:
    """`place(time since at)` is the cart's, in the frame that the robot had at `at`."""
    rng = np.random.default_rng(scene.seed)

    def with_cart(time: float, s: Frame) -> dict[str, Any]:
        if not at <= time < at + seconds:
            return {}
        origin = Pose.from_euler(*scene.route.poses[round(at * scene.route.rate)])
        point = np.array((s.eye.inverse() @ origin @ Pose((*place(time - at), 0.4))).position)
        if not np.all(np.abs(point[:2]) < point[2] * np.array(HALF_VIEW)):
            return {}
        point += point[2] * rng.normal(0.0, (0.002, 0.002, 0.005))
        tags = Tags(np.vstack([s.tags.orientations, (1, 0, 0, 0)]), np.append(s.tags.true_ids, CART), s.tags.latency)
        return {"ids": np.append(s.ids, CART), "points": np.vstack([s.points, point]), "tags": tags}

    scene.edit("tags", with_cart).unmapped.add(CART)


def cart_ahead(scene: Scene, size: float = 0.4, at: float = 0.0, seconds: float = 14.0) -> None:
    """Tag 99 drives ahead at `size` m/s."""
    _add_cart(scene, at, seconds, lambda time: (3.0 + size * time, 0.3))


def cart_crossing(scene: Scene, size: float = 0.3, at: float = 0.0, seconds: float = 8.0) -> None:
    """Tag 99 crosses to the left at `size` m/s."""
    _add_cart(scene, at, seconds, lambda time: (5.0, size * (time - seconds / 2)))


def _along_wall(scene: Scene, tag: int, distance: float) -> tuple[np.ndarray, float]:
    """A place to the tag's left as one faces it, and the yaw of its normal."""
    plan = scene.plan
    right, _, normal = Pose(orientation=tuple(plan.orientations[tag])).rotation.T
    return plan.positions[tag] - distance * right, math.atan2(normal[1], normal[0])


def tag_moved(scene: Scene, size: float = 0.8, at: float = LAP, tag: int = 10) -> None:
    """The tag is hung `size` m further along its wall. A right map has it at the new place."""
    (place, yaw), new = _along_wall(scene, tag, size), len(scene.plan.positions)
    scene.extra_tags.append((*place, yaw))
    scene.seen(lambda time, ids: ids != (new if time < at else tag)).read_as(new, tag)
    scene.unmapped.add(new)
    scene.moved[tag] = new


def misread_pass(scene: Scene, at: float = LAP, seconds: float = 30.0, tag: int = 9, read_as: int = 23) -> None:
    """For a whole pass, one tag is read as another that hangs across the room."""
    scene.read_as(tag, read_as, at, at + seconds)


def two_tags_one_id(scene: Scene, tag: int = 9, twin: int = 23) -> None:
    """The id has no one right place, so neither tag is among the true landmarks."""
    scene.read_as(twin, tag).unmapped.update((tag, twin))


def localising(scene: Scene) -> None:
    """In a survey of every tag."""
    scene.surveyed(range(len(scene.plan.positions))).options["map.localize"] = True


def survey_typo(scene: Scene, size: float = 0.63, tag: int = 8) -> None:
    """The survey has the tag `size` m along its wall from where it hangs."""
    localising(scene)
    scene.survey[tag][:3] = _along_wall(scene, tag, size)[0]
    scene.unmapped.add(tag)


def tags_swapped(scene: Scene, tag: int = 9, other: int = 10) -> None:
    """Each hangs where the survey has the other."""
    localising(scene)
    scene.survey[tag], scene.survey[other] = scene.survey[other], scene.survey[tag]
    scene.unmapped.update((tag, other))
