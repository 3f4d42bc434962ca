"""Reading sensor_msgs/PointCloud2 in any layout."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.slam.checks import check_frame_size

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
DATATYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
CLASS_FIELDS = ("class", "label", "color")  # the first that a cloud has is read


def read_cloud(message: Any) -> tuple[np.ndarray | None, np.ndarray]:
    """The ids (None if there is no such field) and the points (n, 3)."""
    if message.height * message.width == 0:
        return None, np.empty((0, 3))
    layout = _layout_of(message, ("x", "y", "z"), "id")
    labelled = "id" in (layout.names or ())
    check_frame_size(message.height * message.width, labelled)
    cloud = _view(message, layout)
    points = np.empty((*cloud.shape, 3))
    with np.errstate(invalid="ignore"):
        points[..., 0], points[..., 1], points[..., 2] = cloud["x"], cloud["y"], cloud["z"]
    return cloud["id"].ravel() if labelled else None, points.reshape(-1, 3)


def read_classes(message: Any) -> list[str] | None:
    """Each point's class, as the text of its number. A field that cannot be read costs the classes, not the points."""
    present = [field.name for field in message.fields]
    name = next((name for name in CLASS_FIELDS if name in present), None)
    if name is None or message.height * message.width == 0:
        return None
    try:
        values = _view(message, _layout_of(message, (name,)))[name].ravel().tolist()
    except BadMessage:
        return None
    return [f"{value:.17g}" if math.isfinite(value) else "" for value in values]


def _view(message: Any, layout: np.dtype) -> np.ndarray:
    height, width, step = message.height, message.width, message.point_step
    row_step = max(message.row_step, width * step)  # some publishers leave it at zero
    needed = (height - 1) * row_step + width * step
    if len(message.data) < needed:
        raise BadMessage("bad cloud", f"the cloud is cut short: {len(message.data)} bytes of {needed}")
    return np.ndarray((height, width), layout, message.data, 0, (row_step, step))


def _layout_of(message: Any, required: tuple[str, ...], optional: str | None = None) -> np.dtype:
    fields = tuple((field.name, field.offset, field.datatype) for field in message.fields)
    return _layout(fields, message.point_step, bool(message.is_bigendian), required, optional)


@lru_cache(maxsize=16)
def _layout(
    fields: tuple[tuple[str, int, int], ...],
    step: int,
    big_endian: bool,
    required: tuple[str, ...],
    optional: str | None,
) -> np.dtype:
    wanted = {name: (offset, datatype) for name, offset, datatype in fields if name in (*required, optional)}
    for name in required:
        if name not in wanted:
            raise BadMessage("bad cloud", f"the cloud has no field '{name}', only {[field[0] for field in fields]}")
    formats = []
    for name, (offset, datatype) in wanted.items():
        if datatype not in DATATYPES:
            raise BadMessage("bad cloud", f"the cloud's field '{name}' has the unknown datatype {datatype}")
        formats.append(np.dtype((">" if big_endian else "<") + DATATYPES[datatype]))
        if not offset + formats[-1].itemsize <= step < 2**24:
            raise BadMessage("bad cloud", f"the cloud's field '{name}' does not fit its point_step of {step}")
    offsets = [offset for offset, _ in wanted.values()]
    return np.dtype({"names": list(wanted), "formats": formats, "offsets": offsets, "itemsize": step})
