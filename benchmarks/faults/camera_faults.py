"""What goes wrong with cameras and detectors. Each spoils a `Scene`, by `size` and from the time `at`."""

import math
from collections.abc import Sequence

import numpy as np

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import Pose

from .camera import Camera, ring_of
from .rooms import Route
from .scene import Scene

PITCH = (0.0, 1.0, 0.0)


def stamps_late(scene: Scene, size: float = 0.15, at: float = 0.0) -> None:
    """By `size` seconds. However early its stamp, no frame arrives before it was taken."""
    if at:
        scene.camera().change("delay", size, at)
        return
    wait = round(max(0.0, -size) * SECOND)
    scene.add_errors(stamp_delay=size)
    scene.edit("tags", lambda t, s: {} if scene.cameras else {"tags": s.tags._replace(latency=s.tags.latency + wait)})


def stamps_early(scene: Scene, size: float = 0.5, at: float = 0.0) -> None:
    stamps_late(scene, -size, at)


def clock_drift(scene: Scene, size: float = 0.003, at: float = 0.0) -> None:
    """The camera's clock gains `size` seconds each second."""
    scene.camera().change("delay", size, at, lambda times: times)


def pan_stamps(scene: Scene, size: float = 0.04, at: float = 0.0, swing: float = 0.8, rate: float = 0.8) -> None:
    """The camera pans by ±`swing` rad at `rate` rad/s of phase, as tf says. Its stamps are `size` seconds late."""
    scene.camera().change("pan", swing, shape=lambda times: np.sin(rate * times)).change("delay", size, at)


def camera_pitched(scene: Scene, size: float = 3.0, at: float = 0.0, axis: Sequence[float] = PITCH) -> None:
    """By `size` degrees, about one of the base's axes. With `at`, it is knocked then."""
    turn = math.radians(size) * np.array(axis)
    if at:
        scene.camera().change("turn", turn, at)
    else:
        scene.add_errors(mount_rotation=turn)


def camera_wobbles(scene: Scene, size: float = 2.0, axis: Sequence[float] = PITCH, rate: float = 2.0) -> None:
    """By ±`size` degrees, at `rate` rad/s of phase."""
    scene.camera().change("turn", math.radians(size) * np.array(axis), shape=lambda times: np.sin(rate * times))


def camera_shifted(scene: Scene, size: float = 0.2, at: float = 0.0) -> None:
    """It is `size` m further left than tf says."""
    scene.camera().change("shift", (0.0, size, 0.0), at)


def camera_not_optical(scene: Scene) -> None:
    scene.mount_on_tf = Pose(Camera().mount.position)


def one_of_many(
    scene: Scene, size: float = 4.0, at: float = 0.0, count: int = 6, which: int = -1, axis: Sequence[float] = PITCH
) -> None:
    """Of `count` cameras, one is turned by `size` degrees about an axis of its own body."""
    scene.cameras = ring_of(count)
    outward = Pose.from_euler(0, 0, 0, 0, 0, math.tau * which / count)
    scene.camera(which).change("turn", math.radians(size) * np.array(outward.rotate(tuple(axis))), at)


def six_cameras(scene: Scene, **options: object) -> None:
    """One lap of `one_of_many`."""
    scene.route = Route(scene.route.rate).laps(1)
    one_of_many(scene, **options)


def unrectified(scene: Scene, size: float = -0.25, at: float = 0.0) -> None:
    """The detector is given the raw image, whose k₁ is `size`."""
    scene.camera().change("k1", size, at)


def focal_length(scene: Scene, size: float = 0.25, at: float = 0.0) -> None:
    """The detector's is too long by this share."""
    scene.camera().change("focal", size, at)


def pixels_not_square(scene: Scene, size: float = 0.2) -> None:
    """The detector's vertical focal length is too long by this share, as for an image that was squeezed."""
    scene.camera().change("aspect", size)


def rolling_shutter(scene: Scene, size: float = 0.06) -> None:
    """The rows are read out over `size` seconds."""
    scene.camera().change("readout", size)


def mixed_tag_sizes(scene: Scene, size: float = 0.6, every: int = 5) -> None:
    """Every fifth tag's range is long by this share."""
    scene.edit("tags", lambda time, s: {"points": s.points * (1 + size * (s.ids % every == 0))[:, None]})


def tag_size(scene: Scene, size: float = 0.25) -> None:
    mixed_tag_sizes(scene, size, every=1)


def range_offset(scene: Scene, size: float = 0.25) -> None:
    """Every range is long by `size` m."""
    scene.edit("tags", lambda time, s: {"points": s.points * (1 + size / np.linalg.norm(s.points, axis=1))[:, None]})


def bundle(scene: Scene, name: str = "bundle_{}") -> None:
    """Every other tag is a board with a name of its own, and the rest are not published."""
    scene.seen(lambda time, ids: ids % 2 == 0).name = lambda number: name.format(number // 2)
