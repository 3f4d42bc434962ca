"""Grey pictures with their stamps, from a bag's topic, a video or a folder."""

import os
import re
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from ppf_slam_ros.errors import BadMessage, SlamError
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of
from ppf_slam_ros.inputs.notices import Log
from ppf_slam_ros.limits import MAX_STAMP
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.offline.bags.storage import natural_order, picture_files
from ppf_slam_ros.offline.bags.topics import COMPRESSED_IMAGE, image_topic_of, resolve
from ppf_slam_ros.offline.images.camera import Camera, camera_of, read_camera

CAMERA_FRAME = "camera"  # of a video or a folder
FOLDER_RATE = 2.0  # Hz. Too low a rate only makes the motion look slow, where too high a one makes it look impossible

# For each raw encoding: the values of a pixel, and those whose mean is its brightness.
_LAYOUTS = {
    "mono8|8uc1|nv12|nv21|nv24|bayer_.{4}8": (1, [0]),
    "rgb8|bgr8|8uc3": (3, [0, 1, 1, 2]),
    "rgba8|bgra8|8uc4": (4, [0, 1, 1, 2]),
    "yuv422|uyvy": (2, [1]),
    "yuv422_yuy2|yuyv": (2, [0]),
    "mono16|16uc1|bayer_.{4}16": (1, [0]),
    "rgb16|bgr16": (3, [0, 1, 1, 2]),
}


class Picture(NamedTuple):
    topic: str
    arrival: int
    stamp: int
    frame: str
    grey: np.ndarray | BadMessage  # or why it cannot be read
    camera: Camera | None  # at any size


def bag_pictures(bag: Bag, topics: list[str], calibration: Path | None, log: Log) -> Iterator[Picture]:
    """A topic with `rect` in its name is taken to be rectified, as image_proc and the cameras' drivers name them."""
    is_rectified = {topic: bool(re.search(r"rect(?![a-z])|rectified|undistorted", topic)) for topic in topics}
    cameras = {topic: read_camera(calibration, is_rectified[topic]) if calibration else None for topic in topics}
    infos = {topic: None if calibration else _info_topic(bag, topic) for topic in topics}

    def calibrate(topic: str, info: Any) -> None:
        try:
            cameras[topic] = info and camera_of(info, is_rectified[topic]) or cameras[topic]
        except SlamError as error:
            raise SlamError(f"{infos[topic]}: {error}; give a calibration file with --camera-info") from None

    for topic, info_topic in infos.items():
        if info_topic:
            calibrate(topic, _first(bag, info_topic))  # it may come after the first picture
        if cameras[topic]:
            how = "as rectified already, by its name" if is_rectified[topic] else "as not rectified"
            log("info", f"{topic} is taken {how}, with the calibration of {calibration or info_topic}")
    for name, arrival, message in bag.messages({*topics, *filter(None, infos.values())}):
        for topic in (topic for topic in topics if infos[topic] == name):
            calibrate(topic, message)
        if name in topics and message is None:
            yield Picture(name, arrival, 0, "", BadMessage("unreadable", f"it is no valid {bag.topics[name]}"), None)
        elif name in topics:
            grey = _decompressed(message) if bag.topics[name] == COMPRESSED_IMAGE else _unpacked(message)
            yield Picture(
                name, arrival, stamp_of(message.header), frame_name(message.header.frame_id), grey, cameras[name]
            )


def _first(bag: Bag, topic: str) -> Any:
    return next((message for _, _, message in bag.messages([topic]) if message), None)


def _info_topic(bag: Bag, topic: str) -> str | None:
    """The camera_info beside the image topic, as image_transport names it, or else the only one of its frame."""
    infos = [name for name, kind in bag.topics.items() if kind.endswith("/CameraInfo")]
    beside = f"{image_topic_of(topic).rpartition('/')[0]}/camera_info"
    if found := [name for name in infos if resolve(name, "") == beside]:
        return found[0]
    frames = {name: (first := _first(bag, name)) and frame_name(first.header.frame_id) for name in (topic, *infos)}
    found = [name for name in infos if frames[name] == frames[topic]]
    if len(found) > 1:
        raise SlamError(f"{' and '.join(found)} could both be {topic}'s; give its calibration file with --camera-info")
    return found[0] if found else None


def _decompressed(message: Any) -> np.ndarray | BadMessage:
    grey = _decoded(np.asarray(message.data, np.uint8), cv2.IMREAD_IGNORE_ORIENTATION)
    if grey is None:
        return BadMessage("unreadable", f"it is no whole JPEG or PNG picture; its format is {message.format!r:.60}")
    return grey


def _decoded(data: np.ndarray, flags: int) -> np.ndarray | None:
    try:
        grey = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | flags)
    except cv2.error:  # no bytes, or a header that claims more pixels than OpenCV allows
        return None
    return None if grey is None else _eight_bit(grey)


def _unpacked(message: Any) -> np.ndarray | BadMessage:
    encoding, height, width = message.encoding.lower(), message.height, message.width
    layout = next((layout for names, layout in _LAYOUTS.items() if re.fullmatch(names, encoding)), None)
    if layout is None:
        return BadMessage("unknown encoding", f"pictures encoded as {message.encoding!r:.40} are not read")
    kind = np.dtype((">u2" if message.is_bigendian else "<u2") if "16" in encoding else "u1")
    (channels, used), data = layout, np.asarray(message.data, np.uint8)
    if not (0 < width * channels * kind.itemsize <= message.step and 0 < height * message.step <= len(data)):
        return BadMessage("unreadable", f"its {len(data)} bytes are no picture of {width} × {height} {encoding} pixels")
    strides = (message.step, channels * kind.itemsize, kind.itemsize)
    pixels = np.ndarray((height, width, channels), kind, data.data, strides=strides)
    grey: Any = sum(pixels[..., k].astype(np.float32) for k in used) / len(used)
    if encoding.startswith("bayer"):  # this weighs the three colours alike at every pixel, whatever the pattern
        grey = cv2.GaussianBlur(grey, (3, 3), 0)
    return np.rint(grey).astype(np.uint8) if kind.itemsize == 1 else _eight_bit(grey)


def _eight_bit(grey: np.ndarray) -> np.ndarray:
    """Cameras fill 10, 12 or all 16 of the bits."""
    return grey if grey.dtype == np.uint8 else cv2.convertScaleAbs(grey, alpha=255.0 / max(float(grey.max()), 1.0))


class PictureFiles:
    """A video, or a folder of pictures. They are turned upright, unless the calibration then does not fit."""

    def __init__(self, path: Path, rate: float | None, calibration: Path | None, log: Log) -> None:
        self._path, self._rate, self._log = path, rate, log
        self._camera = read_camera(calibration) if calibration else None
        self.topic = path.absolute().name
        if path.is_dir():
            self._files = sorted(picture_files(path), key=lambda file: natural_order(file.name))
            self.count = len(self._files)
        else:
            video = self._open()
            self.count = max(int(video.get(cv2.CAP_PROP_FRAME_COUNT)), 0)
            video.release()

    def __iter__(self) -> Iterator[Picture]:
        for stamp, grey in self._stills() if self._path.is_dir() else self._frames():
            stamp = max(stamp, 1)  # zero would mean that there is none
            yield Picture(self.topic, stamp, stamp, CAMERA_FRAME, grey, self._camera)

    def _misfits(self, width: float, height: float) -> bool:
        return bool(self._camera and not self._camera.fits((int(width), int(height))))

    def _open(self) -> Any:
        os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # errors are reported here, in one line
        video = cv2.VideoCapture(str(self._path.absolute()), cv2.CAP_FFMPEG)
        if not video.isOpened():
            raise SlamError(f"{self._path}: OpenCV cannot read this video; it may be cut off, or in a rare format")
        video.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
        if self._misfits(video.get(cv2.CAP_PROP_FRAME_WIDTH), video.get(cv2.CAP_PROP_FRAME_HEIGHT)):
            video.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        return video

    def _frames(self) -> Iterator[tuple[int, np.ndarray]]:
        video, count, time = self._open(), 0, -1.0
        rate = self._rate or (own if 0.0 < (own := video.get(cv2.CAP_PROP_FPS)) < 1e4 else FOLDER_RATE)
        try:
            while (frame := video.read()[1]) is not None:
                own_time = count / rate if self._rate else video.get(cv2.CAP_PROP_POS_MSEC) / 1000.0
                count, time = count + 1, own_time if own_time > time else time + 1.0 / rate  # a phone's rate varies
                yield round(time * SECOND), cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
        finally:
            video.release()
        if count < 0.95 * self.count:  # some containers only estimate their count
            self._log(
                "warning", f"{self._path} may be cut off or damaged: {count} of its {self.count} frames were read"
            )

    def _stills(self) -> Iterator[tuple[int, np.ndarray | BadMessage]]:
        stamps = None if self._rate else _stamps_in_names(self._files)
        if not (stamps or self._rate):
            self._log(
                "info", f"the pictures' names are no times, so they are taken at {FOLDER_RATE:g} a second; see --fps"
            )
        stamps = stamps or [round(k * SECOND / (self._rate or FOLDER_RATE)) for k in range(self.count)]
        for stamp, file in sorted(zip(stamps, self._files, strict=True)):
            data = np.fromfile(file, np.uint8)
            grey = _decoded(data, 0)
            if grey is not None and self._misfits(*grey.shape[::-1]):
                grey = _decoded(data, cv2.IMREAD_IGNORE_ORIENTATION)
            yield stamp, BadMessage("unreadable", f"{file.name} is no whole picture") if grey is None else grey


def _stamps_in_names(files: list[Path]) -> list[int] | None:
    """Seconds with decimals, as TUM's data sets have them, or a Unix time in ms, µs or ns, as EuRoC's."""
    stamps = []
    for file in files:
        if re.fullmatch(r"\d+\.\d+", file.stem):
            stamps.append(int(Decimal(file.stem) * SECOND))
        elif re.fullmatch(r"1\d{9}(\d{3}){0,3}", file.stem):
            stamps.append(int(file.stem.ljust(19, "0")))
        else:
            return None
    return stamps if max(stamps) < MAX_STAMP * SECOND else None
