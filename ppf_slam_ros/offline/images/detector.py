"""Tags in one picture: AprilTag 3 or OpenCV's ArUco finds them, and their edges then fix the corners."""

import os
import re
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
import pyapriltags

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.detectors.detections import qualified
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.offline.images.camera import Camera
from ppf_slam_ros.offline.images.edges import refine_corners

APRILTAG_FAMILIES = (
    *("tag36h11", "tag25h9", "tag16h5", "tagStandard41h12", "tagStandard52h13"),
    *("tagCircle21h7", "tagCircle49h12", "tagCustom48h12"),
)
ARUCO_FAMILIES = (*(f"{n}x{n}_{count}" for n in range(4, 8) for count in (50, 100, 250, 1000)), "aruco_original")

SEARCH_SIDE = 1000  # px; a larger picture is searched at about this size, then decoded and measured in full
LEAST_SIDE = 16  # px; no tag fits in less, and AprilTag crashes on the smallest
LEAST_MARGIN = 30.0  # grey levels between a short code's bits and the threshold; texture passes for such a code

Found = list[tuple[Id, np.ndarray]]


def family_named(name: str) -> str:
    """Also takes 36h11, aruco_4x4_50 and DICT_4X4_50."""

    def short(text: str) -> str:
        return re.sub(r"^(dict_|aruco_?|apriltag_?|tag)+", "", text.lower())

    for family in (*APRILTAG_FAMILIES, *ARUCO_FAMILIES):
        if short(family) == short(name):
            return family
    raise SlamError(
        f"there is no tag family '{name}'; AprilTag has {', '.join(APRILTAG_FAMILIES)}, "
        "and ArUco has aruco_original and 4x4_50 to 7x7_1000"
    )


class TagDetector:
    """AprilTags get apriltag_ros's names, such as tag36h11:7. ArUco markers get their numbers."""

    def __init__(self, family: str) -> None:
        self._search = _apriltag(family) if family in APRILTAG_FAMILIES else _aruco(family)

    def find(self, grey: np.ndarray, camera: Camera | None) -> tuple[list[Id], np.ndarray]:
        """Ids, and corners (n, 4, 2) in the picture's own pixels: bottom left, bottom right, top right, top left."""
        found = self._search(grey) if min(grey.shape) >= LEAST_SIDE else []
        if not found:
            return [], np.empty((0, 4, 2))
        corners = refine_corners(grey, np.array([corners for _, corners in found], float), camera)
        is_whole = np.isfinite(corners).all((1, 2))
        return [name for (name, _), keep in zip(found, is_whole, strict=True) if keep], corners[is_whole]


def _apriltag(family: str) -> Callable[[np.ndarray], Found]:
    # Bit errors to correct, by the codes' distance. The wrapper's own two would take 6 GB for the largest families.
    distance = int(family.rpartition("h")[2])
    corrected = 2 if distance == 11 else 1 if distance >= 9 else 0
    detector: Any = pyapriltags.Detector("", nthreads=min(os.cpu_count() or 1, 8))
    codes = detector.tag_families[family] = getattr(detector.libc, f"{family}_create")()
    detector.libc.apriltag_detector_add_family_bits(detector.tag_detector_ptr, codes, corrected)

    def search(grey: np.ndarray) -> Found:
        detector.tag_detector_ptr.contents.quad_decimate = min(max(round(max(grey.shape) / SEARCH_SIDE), 1), 3)
        tags = (tag for tag in detector.detect(grey) if distance > 9 or tag.decision_margin >= LEAST_MARGIN)
        return [(qualified(family, tag.tag_id), tag.corners - 0.5) for tag in tags]  # its pixel centres are halves

    return search


def _aruco(family: str) -> Callable[[np.ndarray], Found]:
    if not hasattr(getattr(cv2, "aruco", None), "ArucoDetector"):
        raise SlamError(f"ArUco markers need OpenCV 4.7 or later, and this is {cv2.__version__}")
    parameters = cv2.aruco.DetectorParameters()
    parameters.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_CONTOUR
    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{family.upper()}"))
    detector = cv2.aruco.ArucoDetector(dictionary, parameters)

    def search(grey: np.ndarray) -> Found:
        corners, ids, _ = detector.detectMarkers(grey)
        names = np.ravel(ids).tolist() if len(corners) else []
        return [(int(name), each.reshape(4, 2)[::-1]) for name, each in zip(names, corners, strict=True)]

    return search
