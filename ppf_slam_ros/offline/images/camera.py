"""A camera's calibration, from a CameraInfo or from ROS's calibration file. Pixel centres are whole numbers."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.inputs.detectors.tags import Intrinsics, rectified_intrinsics
from ppf_slam_ros.limits import MAX_CONFIG_BYTES
from ppf_slam_ros.textfile import decode, parse_yaml, read_bytes, to_number

_FISHEYE = ("equidistant", "fisheye")
_POLYNOMIAL = ("plumb_bob", "rational_polynomial", "")
_NEWTON_STEPS = 10  # a wide lens takes five at the image's corner


class Camera(NamedTuple):
    size: tuple[int, int]  # width and height in pixels; zeros if not known
    intrinsics: Intrinsics
    distortion: tuple[float, ...] = ()  # OpenCV's k1, k2, p1, p2, k3, k4, k5, k6; for a fisheye, its k1 to k4
    is_fisheye: bool = False

    def fits(self, size: tuple[int, int]) -> bool:
        """Whether images of this size have the calibration's shape, but for rounding."""
        (width, height), (own_width, own_height) = size, self.size
        return abs(width * own_height - height * own_width) <= max(self.size)

    def resized(self, size: tuple[int, int]) -> "Camera":
        if not self.fits(size):
            raise SlamError(
                "the calibration is for {} × {} pixels, and the pictures have {} × {}".format(*self.size, *size)
                + "; calibrate at that size, or give no calibration"
            )
        scale, (fx, fy, cx, cy) = size[0] / (self.size[0] or size[0]), self.intrinsics
        intrinsics = Intrinsics(scale * fx, scale * fy, scale * (cx + 0.5) - 0.5, scale * (cy + 0.5) - 0.5)
        return self._replace(size=size, intrinsics=intrinsics)

    def project(self, rays: np.ndarray) -> np.ndarray:
        """From the plane z = 1 to pixels, both (..., 2)."""
        x, y = rays[..., :1], rays[..., 1:]
        squared, (k1, k2, *more) = x * x + y * y, (*self.distortion, *(0.0,) * 8)[:8]
        if self.is_fisheye:
            radius = np.sqrt(squared) + 1e-12
            angle = np.arctan(radius)
            rays = rays * angle / radius * np.polyval([more[1], more[0], k2, k1, 1.0], angle * angle)
        elif any(self.distortion):
            p1, p2, k3, k4, k5, k6 = more
            radial = np.polyval([k3, k2, k1, 1.0], squared) / np.polyval([k6, k5, k4, 1.0], squared)
            rays = rays * (radial + 2.0 * (p1 * y + p2 * x)) + squared * (p2, p1)
        return rays * self.intrinsics[:2] + self.intrinsics[2:]

    def unproject(self, pixels: np.ndarray) -> np.ndarray:
        """The inverse of `project`, by Newton's method. NaN where the lens model has none."""
        rays = (pixels - self.intrinsics[2:]) / self.intrinsics[:2]
        if not (self.is_fisheye or any(self.distortion)):
            return rays
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                at = self.project(rays)
                (a, c), (b, d) = (np.moveaxis(self.project(rays + step) - at, -1, 0) * 1e6 for step in 1e-6 * np.eye(2))
                u, v = np.moveaxis(pixels - at, -1, 0)
                rays = rays + np.stack([d * u - b * v, a * v - c * u], -1) / (a * d - b * c)[..., None]
                if not (np.hypot(u, v) > 1e-3).any():
                    break
            return np.where(((np.hypot(u, v) < 0.01) & (a > 0.0) & (a * d > b * c))[..., None], rays, np.nan)


def camera_of(info: Any, is_rectified: bool) -> Camera | None:
    """From a CameraInfo message. None for a camera that is not calibrated."""
    roi, across, down = info.roi, info.binning_x or 1, info.binning_y or 1
    size = (roi.width or info.width) // across, (roi.height or info.height) // down
    if is_rectified and (intrinsics := rectified_intrinsics(info)):
        return Camera(size, intrinsics)
    matrix, distortion = (info.k, info.d) if hasattr(info, "k") else (info.K, info.D)  # ROS 1 has capitals
    fx, _, cx, _, fy, cy = map(float, matrix[:6])
    if not (fx > 0.0 and fy > 0.0):
        return None
    intrinsics = Intrinsics(fx / across, fy / down, (cx - roi.x_offset) / across, (cy - roi.y_offset) / down)
    return _checked(size, intrinsics, *(("", ()) if is_rectified else (info.distortion_model, distortion)))


def read_camera(path: Path, is_rectified: bool = False) -> Camera:
    """The YAML file of ROS's camera_calibration. OpenCV's calibration samples write the same keys."""
    text = decode(read_bytes(path, "camera calibration", MAX_CONFIG_BYTES), "replace")
    document = parse_yaml(text.replace("%YAML:", "#YAML:").encode(), f"camera calibration {path}")
    key = "camera_matrix"

    def numbers(name: str) -> list[float]:
        nonlocal key
        key, value = name, document[name]
        value = value["data"] if isinstance(value, dict) else value
        return [to_number(item) for item in np.ravel(value).tolist()]

    try:
        fx, _, cx, below, fy, cy, _, _, one = numbers("camera_matrix")
        if below or one != 1.0 or not (cx and cy):  # as when it is given column by column
            raise ValueError(key)
        size = int(*numbers("image_width")), int(*numbers("image_height"))  # type: ignore[call-overload]
        if is_rectified and "projection_matrix" in document:
            fx, _, cx, _, _, fy, cy, *_ = numbers("projection_matrix")
        lens = ("", []) if is_rectified else (document.get("distortion_model", ""), numbers("distortion_coefficients"))
        return _checked(size, Intrinsics(fx, fy, cx, cy), *lens)
    except SlamError as error:
        raise SlamError(f"camera calibration {path}: {error}") from None
    except (LookupError, TypeError, ValueError, OverflowError):
        raise SlamError(
            f"camera calibration {path}: {key} is missing or not as in the file of ROS's camera_calibration, which "
            "has image_width, image_height, camera_matrix (fx, 0, cx, 0, fy, cy, 0, 0, 1) and distortion_coefficients"
        ) from None


def _checked(size: tuple[int, int], intrinsics: Intrinsics, model: str, coefficients: Sequence[float]) -> Camera:
    distortion, is_fisheye = tuple(map(float, coefficients)), model in _FISHEYE
    if not (min(intrinsics[:2]) > 0.0 and math.isfinite(sum(intrinsics) + sum(distortion))):
        raise SlamError("its focal lengths must be above zero, and all its numbers finite")
    if any(distortion[4 if is_fisheye else 8 if model in _POLYNOMIAL else 0 :]):
        raise SlamError(
            f"the distortion model {model!r:.40} with {len(distortion)} coefficients is not known; the known ones "
            "are plumb_bob, rational_polynomial with up to eight, and equidistant with four"
        )
    return Camera(size, intrinsics, distortion, is_fisheye)
