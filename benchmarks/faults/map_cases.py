"""Runs in which the robot must find its place in a map or in another's frame, each with its row."""

import dataclasses
import math
from collections import Counter
from functools import partial

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.simulation import scenarios

from .mishaps import Mishap, solved, with_corners
from .outcome import Outcome
from .reference import add_reference, pose_with_covariance
from .rooms import ROOM, TAGS, Room, Route
from .run import START, Run, from_scenario
from .scene import Scene

STRAY, COVERAGE = 0.5, 0.9  # m, and a share, as in `Mishap`
RVIZ_VARIANCES = (0.25, 0.25, 0.0685)
OF_A_LOOP = ("time jump", "localised")  # the events that are true of one
HALL = Room(20.0, 4.0, (16, 6, 16, 5))


def _elsewhere(scene: Scene) -> np.random.Generator:
    """The map's frame is not the robot's first pose."""
    rng = np.random.default_rng([scene.seed, 9])
    scene.origin = Pose.from_euler(*rng.uniform(-15.0, 15.0, 2), 0.0, 0.0, 0.0, rng.uniform(-math.pi, math.pi))
    return rng


def new_tags(scene: Scene, laps: int = 2, first: int = 16, count: int = 11) -> None:
    """The survey has `count` tags in a row, from a `first` that the robot comes to late."""
    _elsewhere(scene)
    scene.route = Route(scene.route.rate).laps(laps)
    scene.surveyed(number % TAGS for number in range(first, first + count))


def few_anchors(scene: Scene, count: int = 3) -> None:
    """The survey has the position alone of one tag on each of `count` walls."""
    rng, ends = _elsewhere(scene), np.cumsum((0, *ROOM.counts))
    walls = rng.permutation(4)[:count]
    scene.surveyed(sorted(rng.integers(ends[walls], ends[walls + 1]).tolist()), with_orientations=False)


def lift(scene: Scene, size: float = 3.2, seconds: float = 8.0, localize: bool = True) -> None:
    """A lap, a blind ride of `size` m, and a lap of a floor with the same layout and other ids. Both are surveyed."""
    plan, route = scene.plan, Route(scene.route.rate).laps(1).wait(2.0)
    normals = [Pose(orientation=tuple(q)).rotate((0.0, 0.0, 1.0)) for q in plan.orientations]
    scene.extra_tags = [
        (*p + (0, 0, size), math.atan2(n[1], n[0])) for p, n in zip(plan.positions, normals, strict=True)
    ]
    leaves = route.time
    scene.route = route.move(seconds, z=size).wait(2.0).laps(1)
    scene.seen(lambda time, ids: np.where(ids < TAGS, time < leaves, time > leaves + seconds))
    _elsewhere(scene)
    scene.surveyed(range(2 * TAGS)).options["map.localize"] = localize


def lidar_frame(scene: Scene, **options: object) -> None:
    """The options are `add_reference`'s."""
    _elsewhere(scene)
    add_reference(scene, **options)


def wrong_click(scene: Scene, size: float = 2.0, turn: float = 0.5, at: float = 40.0) -> None:
    """While mapping, RViz's "2D Pose Estimate" is given `size` m to the robot's left, and turned by `turn` rad."""
    true = Pose.from_euler(*scene.route.at(np.array([at]))[0])
    time, pose = round(at * SECOND), true @ Pose.from_euler(0, size, 0, 0, 0, turn)
    scene.send(lambda samples: [(time, "initialpose", pose_with_covariance(START + time, pose, RVIZ_VARIANCES))])


def wrong_click_no_loop(scene: Scene, size: float = 1.0, turn: float = 0.0, at: float = 38.0) -> None:
    """The click comes as new tags come into view, and the drive ends before it could close a loop."""
    scene.route = Route(scene.route.rate).visit(ROOM.corners[:3])
    wrong_click(scene, size, turn, at)


def carried_off(scene: Scene, seconds: float = 15.0, watched: float = 2.0) -> None:
    """A lap at one end of a hall, a lift to the other end, and a drive back along both walls.

    The wheels stand meanwhile, and the camera is covered after the first `watched` seconds.
    """
    scene.room, route = HALL, Route(scene.route.rate).laps(1, Room(6.0, 4.0)).wait(2.0)
    lifted = route.time
    route.move(seconds, x=17.0, y=1.0, yaw=0.4).wait(2.0)
    scene.route = route.visit([(20.0, 1.0), (20.0, 4.0), (0.0, 4.0), (0.0, 0.0), (20.0, 0.0), (20.0, 4.0)])
    scene.wheels(lambda time, twist: [0.0] * 6 if lifted <= time < lifted + seconds else twist)
    scene.seen(lambda time, ids: not lifted + watched <= time < lifted + seconds)


def _in_a_loop(run: Run, passes: int) -> Run:
    """As `ros2 bag play --loop` gives it: the stamps go back, and the arrivals go on."""
    length = run.items[-1].time + 0.1
    items = [item._replace(time=item.time + k * length) for k in range(passes) for item in run.items]
    return dataclasses.replace(run, items=items)


def looped(seed: int = 0, passes: int = 4) -> Run:
    """Half a lap, again and again."""
    scene = with_corners(seed)
    scene.route = Route(scene.route.rate).visit(ROOM.corners[:2]).face(0.0, 0.0)
    return _in_a_loop(scene.run(), passes)


def looped_circle(seed: int = 0, passes: int = 4, seconds: float = 20.0) -> Run:
    """The start of `ppf-slam simulate room`, again and again."""
    return _in_a_loop(from_scenario(dataclasses.replace(scenarios.room(), duration=seconds), seed), passes)


def beyond_one_pass(once: Outcome, again: Outcome) -> tuple[float, Counter[str]]:
    """How far any landmark of a looped bag's map is from one pass's, and the events that it makes up."""
    apart = [math.dist(position, again.map.get(name, [math.inf] * 3)) for name, position in once.map.items()]
    events = Counter({kind: count for kind, count in again.events.items() if kind not in {*once.events, *OF_A_LOOP}})
    return max(apart) if len(again.map) == len(once.map) else math.inf, events


surveyed = partial(Mishap, limit=0.15, stray=STRAY, coverage=COVERAGE)
JUMPS = ((20.0, 0.4, 1.0), (45.0, 1.0, 3.0), (80.0, 0.2, 0.5), (100.0, 0.6, 2.0))
LASTING = ((40.0, 25.0, 1.5),)

MAP_CASES = {
    "new_tags": surveyed(solved(new_tags)),
    "few_anchors": surveyed(solved(few_anchors)),
    "two_anchors": surveyed(solved(few_anchors, count=2)),
    "second_day": surveyed(solved(new_tags, laps=1)),
    "lift": Mishap(solved(lift), 0.15, ("carried", "not_planar"), True, coverage=COVERAGE),
    "lidar_frame": Mishap(solved(lidar_frame), 0.08, coverage=COVERAGE),
    "lidar_frame_pose": Mishap(solved(lidar_frame, form="pose"), 0.08, coverage=COVERAGE),
    "lidar_frame_odometry": Mishap(solved(lidar_frame, form="odometry"), 0.08, coverage=COVERAGE),
    "lidar_frame_gps": Mishap(solved(lidar_frame, form="gps"), 0.08, coverage=COVERAGE),
    "lidar_frame_jumps": Mishap(solved(lidar_frame, mistakes=JUMPS), 0.08, coverage=COVERAGE),
    "lidar_frame_mistaken": Mishap(solved(lidar_frame, mistakes=LASTING), 0.08, coverage=COVERAGE),
    "looped": Mishap(looped, 0.15),
    "looped_circle": Mishap(looped_circle, 0.15),
    "wrong_click": Mishap(solved(wrong_click), 0.15),
    "wrong_click_no_loop": Mishap(solved(wrong_click_no_loop), 0.15),
    "carried_off": Mishap(solved(carried_off), 0.15, ("carried",), True, coverage=COVERAGE),
}
