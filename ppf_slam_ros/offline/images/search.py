"""From a recording's pictures to frames of sightings."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from ppf_slam_ros.entry import Stop
from ppf_slam_ros.errors import BadMessage, SlamError
from ppf_slam_ros.inputs.detectors.detections import Detections
from ppf_slam_ros.inputs.detectors.tags import tags_from_corners
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.offline.images.camera import Camera
from ppf_slam_ros.offline.images.detector import ARUCO_FAMILIES, TagDetector, family_named
from ppf_slam_ros.offline.images.focal import View, estimate_camera
from ppf_slam_ros.offline.images.sources import Picture

POOR_FOCAL = 0.02  # σ as a share, beyond which the user is asked for a calibration
# To name the family that pictures with no tags do show: what is tried, and on how many of them.
_LIKELY_FAMILIES = ("tag36h11", "tagStandard41h12", "tag25h9", "tag16h5", *ARUCO_FAMILIES)
_SAMPLES = 8

Frame = tuple[str, int, Detections | BadMessage]  # topic, time of arrival, and the tags or why there are none


class TagSearch:
    """Finds the corners in all the pictures first, since a camera with no calibration needs them all."""

    def __init__(self, family: str, size: float, log: Log) -> None:
        self._family, self._size, self._log = family_named(family), size, log
        self._detector = TagDetector(self._family)
        self.estimated: dict[str, dict[str, Any]] = {}  # by topic: the focal length and its σ, in pixels

    def frames(self, pictures: Iterable[Picture], count: int, stop: Stop) -> list[Frame]:
        """If `stop` is requested, those up to there."""
        found: list[tuple[Picture, tuple[int, int], View]] = []
        samples: list[np.ndarray] = []
        for picture in tqdm(pictures, "finding tags", count or None, unit=" pictures", leave=False, disable=None):
            if stop.requested:
                break
            if isinstance(grey := picture.grey, BadMessage):
                found.append((picture, (0, 0), ([], np.empty(0))))
                continue
            size = grey.shape[1], grey.shape[0]
            try:
                camera = picture.camera and picture.camera.resized(size)
            except SlamError as error:
                raise SlamError(f"{picture.topic}: {error}") from None
            if picture.camera and any(picture.camera.size) and picture.camera.size != size and not samples:
                sizes = "is for {} × {} pixels, and is scaled to {} × {}".format(*picture.camera.size, *size)
                self._log("warning", f"the calibration {sizes}; that holds only if both sizes have the same view")
            if len(samples) < _SAMPLES and len(found) >= len(samples) * count / _SAMPLES:
                samples.append(grey)
            found.append((picture._replace(grey=np.empty(0), camera=camera), size, self._detector.find(grey, camera)))
        if not (stop.requested or any(ids for _, _, (ids, _) in found)):
            raise SlamError(self._why_none(found[0][0], len(found), samples) if found else "there are no pictures")
        return list(self._posed(found))

    def _posed(self, found: list[tuple[Picture, tuple[int, int], View]]) -> Iterator[Frame]:
        uncalibrated: dict[tuple[str, tuple[int, int]], list[View]] = {}
        for picture, size, view in found:
            if view[0] and picture.camera is None:
                uncalibrated.setdefault((picture.topic, size), []).append(view)
        estimates = {key: self._estimate(*key, views) for key, views in uncalibrated.items()}
        for picture, size, (ids, corners) in found:
            tags = picture.grey if isinstance(picture.grey, BadMessage) else None
            if ids:
                rays = (picture.camera or estimates[picture.topic, size]).unproject(corners)
                frame = tags_from_corners(picture.stamp, picture.frame, ids, rays, (1.0, 1.0, 0.0, 0.0), self._size)
            else:
                frame = Detections(picture.stamp, picture.frame, [], np.empty((0, 3)))
            yield picture.topic, picture.arrival, tags or frame

    def _estimate(self, topic: str, size: tuple[int, int], views: list[View]) -> Camera:
        self._log("info", f"{topic} has no calibration, so its focal length is estimated from the tags")
        camera, sigma = estimate_camera(views, size)
        name, focal = f"{topic} at {size[0]} × {size[1]}" if topic in self.estimated else topic, camera.intrinsics.fx
        self.estimated[name] = {"focal_length": round(focal, 1), "focal_length_sigma": round(sigma, 1)}
        line = f"{name}: the focal length is {focal:.0f} ± {sigma:.1f} px, or ± {100 * sigma / focal:.1f}%"
        if sigma > POOR_FOCAL * focal:
            cure = "give --camera-info, or also film the tags at a slant and from near"
            self._log("warning", f"{line}, and distances along the view are as uncertain; {cure}")
        else:
            self._log("info", line)
        return camera

    def _why_none(self, first: Picture, count: int, samples: list[np.ndarray]) -> str:
        if not samples:
            return f"{first.topic}: none of its {count} pictures can be read: {first.grey}"
        counts = {}
        for family in _LIKELY_FAMILIES:
            detector = TagDetector(family)
            counts[family] = sum(len(detector.find(grey, None)[0]) for grey in samples)
        best = max(counts, key=lambda family: counts[family])
        hint = "a tag needs its white border, and about 20 pixels a side; --tag-family chooses another family"
        if counts[best] > 1 and best != self._family:
            hint = f"they seem to show another family: try --tag-family {best}"
        return f"{first.topic}: none of the {count} pictures shows a tag of the family {self._family}; {hint}"
