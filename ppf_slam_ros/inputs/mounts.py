"""Data waits here until tf can say where its sensor was on the robot."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from ppf_slam_ros.inputs.detectors import Detections
from ppf_slam_ros.inputs.frames import CACHE_TIME, FrameTree
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.motion import Motion
from ppf_slam_ros.inputs.notices import Notices
from ppf_slam_ros.observer.algebra import ZERO, sub
from ppf_slam_ros.observer.quaternion import log
from ppf_slam_ros.pose import Pose

EXACT_MOUNT_WAIT = SECOND // 5  # for the transform at a message's stamp; then the newest will do,
STALE_MOUNT_AGE = SECOND // 10  # if it is no older than this
MAX_WAITING = 4_000  # messages of one sensor: tf's whole cache time of a 400 Hz IMU
TWIST_TIME = SECOND // 20  # over which a moving mount's twist is measured: about a camera's delay


class Input(NamedTuple):
    role: str
    topic: str
    data: Motion | Detections


class Mounts:
    def __init__(self, frames: FrameTree, base_frame: str, notices: Notices) -> None:
        self._frames, self._base, self._notices = frames, base_frame, notices
        self.waiting: dict[str, deque[Input]] = {}
        self._last: dict[str, Pose] = {}

    def find(self, item: Input) -> Pose | None:
        """The sensor's pose on the base; or None, and then the item waits."""
        frame = item.data.frame
        mount = None if frame in self.waiting else self._frames.lookup(self._base, frame, item.data.stamp)
        if mount is None:
            self.waiting.setdefault(frame, deque()).append(item)
        return mount

    def twist(self, frame: str, stamp: int, mount: Pose) -> tuple[float, ...]:
        """How the sensor at `mount` moves on the base, angular first and on the base's axes."""
        last, self._last[frame] = self._last.get(frame, mount), mount
        earlier = None if last is mount or last == mount else self._frames.lookup(self._base, frame, stamp - TWIST_TIME)
        if earlier is None:
            return ZERO + ZERO
        turn, travel = log((mount @ earlier.inverse()).orientation), sub(mount.position, earlier.position)
        return tuple(part * SECOND / TWIST_TIME for part in (*turn, *travel))

    def ready(self, now: int, too_late: float) -> Iterator[tuple[Input, Pose]]:
        """The waiting items whose transforms have come, oldest first. Those before `too_late` (s) are dropped."""
        found = []
        for frame, queue in list(self.waiting.items()):
            while queue:
                stamp = queue[0].data.stamp
                if mount := self._best_mount(frame, stamp, now):
                    found.append((queue.popleft(), mount))
                elif stamp / SECOND < too_late or now - stamp > CACHE_TIME or len(queue) > MAX_WAITING:
                    self._notices.drop("no transform", queue.popleft().topic, self.missing(frame))
                else:
                    break
            if not queue:
                del self.waiting[frame]
        return iter(sorted(found, key=lambda pair: pair[0].data.stamp))

    def _best_mount(self, frame: str, stamp: int, now: int) -> Pose | None:
        mount = self._frames.lookup(self._base, frame, stamp)
        if mount is None and now - stamp >= EXACT_MOUNT_WAIT:
            newest = self._frames.newest(self._base, frame)
            if newest is not None and abs(stamp - newest) <= STALE_MOUNT_AGE:
                return self._frames.lookup(self._base, frame, newest)
        return mount

    def missing(self, frame: str) -> str:
        if self._frames.connected(self._base, frame):
            return f"the transform from '{self._base}' to '{frame}' is not known at the message's stamp"
        return f"tf has no transform from '{self._base}' (base_frame) to '{frame}'"
