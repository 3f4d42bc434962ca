"""A frame of sightings y_i, in the one form that every detector's messages are turned into."""

import math
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.inputs.header import frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.maps.value import NO_ORIENTATION, Id
from ppf_slam_ros.observer.quaternion import product
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.checks import check_frame_size


class Detections(NamedTuple):
    """Sightings from one sensor at one time, on its axes. An optional field is None if no sighting has it."""

    stamp: int
    frame: str
    ids: Any  # a list or an array; None if unlabelled
    points: np.ndarray  # (n, 3)
    covariances: np.ndarray | None = None  # (n, 3, 3); zeros for none
    orientations: np.ndarray | None = None  # (n, 4), unit xyzw; NaN for none
    classes: list[str] | None = None  # "" for none
    corners: np.ndarray | None = None  # (n, 4, 2) on the plane z = 1, for tags whose pose was worked out from them

    def only(self, wanted: np.ndarray) -> "Detections":
        """The sightings at which the mask `wanted` is true."""
        columns: list[Any] = [
            column if column is None else list(compress(column, wanted)) if isinstance(column, list) else column[wanted]
            for column in self[2:]
        ]
        return Detections(self.stamp, self.frame, *columns)

    def seen_from(self, frame: str, mount: Pose) -> "Detections":
        """The same sightings in `frame`, in which their own is at `mount`, and without their covariances."""
        with np.errstate(all="ignore"):
            points = self.points @ mount.rotation.T + mount.position
        turned = self.orientations
        if turned is not None:
            turned = np.array([product(mount.orientation, row) for row in turned.tolist()])
        return self._replace(frame=frame, points=points, covariances=None, orientations=turned, corners=None)


def joined(parts: Sequence[Detections]) -> Detections:
    """One frame from several with the same stamp and sensor, all labelled or all not."""

    def column(name: str, blank: Any) -> list[Any] | None:
        given = [getattr(part, name) for part in parts]
        if all(rows is None for rows in given):
            return None
        filled = ([blank] * len(part.points) if rows is None else rows for part, rows in zip(parts, given, strict=True))
        return [row for rows in filled for row in rows]

    if len(parts) == 1:
        return parts[0]
    covariances, orientations = column("covariances", np.zeros((3, 3))), column("orientations", NO_ORIENTATION)
    return parts[0]._replace(
        ids=column("ids", None),
        points=np.concatenate([part.points for part in parts]),
        covariances=None if covariances is None else np.array(covariances),
        orientations=None if orientations is None else np.array(orientations),
        classes=column("classes", ""),
        corners=None,
    )


class Seen(NamedTuple):
    header: Any
    id: Id | None
    position: Any
    orientation: Any = None
    covariance: Any = None  # of a 6-DoF pose, position first
    kind: str = ""  # its class


def grouped(sightings: Iterable[Seen]) -> list[Detections]:
    """One frame for each stamp and sensor, with the labelled apart from the unlabelled."""
    groups: dict[tuple[int, str, bool], list[Seen]] = {}
    for seen in sightings:
        key = (stamp_of(seen.header), frame_name(seen.header.frame_id), seen.id not in (None, ""))
        groups.setdefault(key, []).append(seen)
    return [_frame(*key, group) for key, group in groups.items()]


def _frame(stamp: int, frame: str, labelled: bool, group: list[Seen]) -> Detections:
    check_frame_size(len(group), labelled)
    covariances = None
    if any(seen.covariance is not None for seen in group):
        whole = [np.zeros(36) if seen.covariance is None else seen.covariance for seen in group]
        covariances = np.reshape(whole, (-1, 6, 6))[:, :3, :3]
    classes = [seen.kind for seen in group]
    return Detections(
        stamp,
        frame,
        [seen.id for seen in group] if labelled else None,
        np.array([xyz(seen.position) for seen in group], float),
        covariances,
        measured_orientations([seen.orientation for seen in group]),
        classes if any(classes) else None,
    )


def measured_orientations(quaternions: Iterable[Any]) -> np.ndarray | None:
    """The column `orientations`, from quaternion messages."""
    measured = list(map(_measured, quaternions))
    return np.array([row or NO_ORIENTATION for row in measured]) if any(measured) else None


def _measured(orientation: Any) -> tuple[float, ...] | None:
    """A detector that measures no orientation leaves it at zero or at the identity, which no measurement hits."""
    if orientation is None:
        return None
    x, y, z, w = xyzw(orientation)
    length = math.hypot(x, y, z, w)
    return (x / length, y / length, z / length, w / length) if (x or y or z) and 1e-6 < length < 1e6 else None


def qualified(family: str, number: Id) -> Id:
    """A tag's id as apriltag_ros names its frame."""
    return f"{family}:{number}" if family else number


def is_filled(header: Any) -> bool:
    """A landmark's own header counts only then."""
    return bool(header.frame_id and stamp_of(header))
