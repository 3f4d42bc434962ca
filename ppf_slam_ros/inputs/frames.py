"""A tree of coordinate frames. The bag runner uses it as it is; the node puts tf2_ros behind the same interface."""

from bisect import bisect_left
from typing import NamedTuple

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.pose import IDENTITY, Pose

CACHE_TIME = 10 * SECOND  # tf2's default


class Link(NamedTuple):
    parent: str
    newest: int | None  # None if static
    pose: Pose


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, Link] = {}
        self._fixed: dict[tuple[str, str], Pose] = {}
        self._samples: dict[str, tuple[list[int], list[Pose]]] = {}

    def add(self, parent: str, child: str, stamp: int | None, pose: Pose) -> None:
        """Record where `child` is in `parent`. A static transform has no stamp."""
        known = self._links.get(child)
        if known and stamp is not None and known.newest is not None and known.parent == parent:
            if stamp < known.newest - CACHE_TIME:  # a bag has looped, or the last stamp was far ahead
                self.forget_moving()
            elif stamp < known.newest:
                self._store(parent, child, stamp, pose)
                return
        else:
            if child in self.ancestors(parent):  # it would close a cycle
                return
            self._fixed.clear()
            if known and (known.newest is None) != (stamp is None):
                del self._links[child]
                self.forget_moving()
        self._links[child] = Link(parent, stamp, pose)
        self._store(parent, child, stamp, pose)

    def forget_moving(self) -> None:
        """Drop all samples, but not the tree's shape."""
        self._clear()
        for child, link in self._links.items():
            if link.newest is None:
                self._store(link.parent, child, None, link.pose)
            else:
                self._links[child] = link._replace(newest=0)

    def ancestors(self, frame: str) -> list[str]:
        """`frame`, its parent, and so on to the root."""
        line = [frame]
        while line[-1] in self._links:
            line.append(self._links[line[-1]].parent)
        return line

    def _paths(self, target: str, source: str) -> tuple[list[str], list[str]] | None:
        """The frames from each of the two up to, but without, their common ancestor."""
        ups, downs = self.ancestors(target), self.ancestors(source)
        if ups[-1] != downs[-1]:
            return None
        return [frame for frame in ups if frame not in downs], [frame for frame in downs if frame not in ups]

    def connected(self, target: str, source: str) -> bool:
        return self.ancestors(target)[-1] == self.ancestors(source)[-1]

    def newest(self, target: str, source: str) -> int | None:
        """The last stamp at which the transform is known. None if it is static, or if there is none."""
        ups, downs = self._paths(target, source) or ([], [])
        stamps = (self._links[frame].newest for frame in ups + downs)
        return min((stamp for stamp in stamps if stamp is not None), default=None)

    def lookup(self, target: str, source: str, stamp: int) -> Pose | None:
        """Where `source` is in `target` at `stamp`; None if that is not known."""
        if fixed := self._fixed.get((target, source)):
            return fixed
        if not self.connected(target, source):
            return None
        newest = self.newest(target, source)
        if newest is not None and not 0 < stamp <= newest:
            return None
        pose = IDENTITY if target == source else self._interpolate(target, source, stamp)
        if pose and newest is None:
            self._fixed[target, source] = pose
        return pose

    def _store(self, parent: str, child: str, stamp: int | None, pose: Pose) -> None:
        if stamp is None:
            return
        stamps, poses = self._samples.setdefault(child, ([], []))
        place = bisect_left(stamps, stamp)
        if stamps[place : place + 1] != [stamp]:
            stamps.insert(place, stamp)
            poses.insert(place, pose)
        expired = bisect_left(stamps, stamps[-1] - CACHE_TIME)
        del stamps[:expired], poses[:expired]

    def _clear(self) -> None:
        self._samples.clear()

    def _interpolate(self, target: str, source: str, stamp: int) -> Pose | None:
        ends = []
        for path in self._paths(target, source) or ():
            pose = IDENTITY
            for frame in path:
                step = self._link_at(frame, stamp)
                if step is None:
                    return None
                pose = step @ pose
            ends.append(pose)
        return ends[0].inverse() @ ends[1]

    def _link_at(self, child: str, stamp: int) -> Pose | None:
        if self._links[child].newest is None:
            return self._links[child].pose
        stamps, poses = self._samples.get(child, ([], []))
        after = bisect_left(stamps, stamp)
        if after < len(stamps) and stamps[after] == stamp:
            return poses[after]
        if not 0 < after < len(stamps):
            return None
        return poses[after - 1].toward(poses[after], (stamp - stamps[after - 1]) / (stamps[after] - stamps[after - 1]))
