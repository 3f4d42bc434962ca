"""Point clouds in every layout."""

import struct
from array import array
from types import SimpleNamespace

import numpy as np
import pytest

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.limits import MAX_SIGHTINGS, MAX_UNLABELLED_SIGHTINGS

DATATYPES = {code: number for number, code in enumerate("bBhHiIfdqQ", 1)}  # by struct code
POINTS = [[1.0, -2.5, 0.25], [4.0, 5.5, -6.0], [0.0, 0.125, 9.0], [-7.0, 8.0, 3.0]]
IDS = [0, 7, 100, 3]
XYZ = [("x", 0, "f"), ("y", 4, "f"), ("z", 8, "f")]
XYZI = [*XYZ, ("id", 12, "I")]


def cloud(fields=XYZI, step=16, order="<", height=1, row_padding=0, ids=IDS, points=POINTS):
    """Packed field by field, with 0xff wherever there is none."""
    width = len(points) // height
    row_step = width * step + row_padding
    data = bytearray(b"\xff" * (height * row_step))
    for index, (number, point) in enumerate(zip(ids, points, strict=True)):
        values = dict(zip("xyz", point, strict=True), id=number)
        for name, offset, code in fields:
            start = index // width * row_step + index % width * step
            struct.pack_into(order + code, data, start + offset, values.get(name, 1))
    return SimpleNamespace(
        height=height,
        width=width,
        fields=[SimpleNamespace(name=name, offset=at, datatype=DATATYPES[code], count=1) for name, at, code in fields],
        is_bigendian=order == ">",
        point_step=step,
        row_step=row_step,
        data=np.frombuffer(bytes(data), np.uint8),
    )


def changed(message, **values):
    return SimpleNamespace(**{**vars(message), **values})


def read(message):
    ids, points = read_cloud(message)
    assert points.dtype == np.float64 and points.shape == (len(points), 3)
    return None if ids is None else ids.tolist(), points.tolist()


def refusal(message):
    with pytest.raises(BadMessage) as caught:
        read_cloud(message)
    return caught.value.cause, str(caught.value)


LAYOUTS = {
    "plain": {},
    "padded": {"fields": [*XYZ, ("id", 20, "I")], "step": 32},
    "unaligned": {"fields": [("id", 0, "B"), ("x", 1, "f"), ("y", 5, "d"), ("z", 13, "f")], "step": 17},
    "organised": {"height": 2},
    "organised with row padding": {"height": 2, "row_padding": 5},
    "one column": {"height": 4, "row_padding": 8},
    "float64": {"fields": [("x", 0, "d"), ("y", 8, "d"), ("z", 16, "d"), ("id", 24, "I")], "step": 28},
    "reordered": {"fields": [("z", 12, "f"), ("id", 0, "I"), ("x", 8, "f"), ("y", 4, "f")]},
    "other fields": {"fields": [*XYZ, ("intensity", 12, "f"), ("ring", 16, "H"), ("id", 18, "H")], "step": 20},
}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, order):
    assert read(cloud(order=order, **LAYOUTS[layout])) == (IDS, POINTS)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("code", "extreme"),
    [("b", -128), ("B", 255), ("h", -(2**15)), ("H", 2**16 - 1), ("i", -(2**31)), ("I", 2**32 - 1)]
    + [("f", 2**24), ("d", 2**53), ("q", -(2**63)), ("Q", 2**64 - 1)],
)
def test_id_of_any_type(code, extreme, order):
    ids = [0, 1, 100, extreme]
    assert read(cloud([*XYZ, ("id", 12, code)], 20, order, ids=ids)) == (ids, POINTS)


def test_without_ids():
    assert read(cloud(XYZ, 12)) == (None, POINTS)


@pytest.mark.parametrize("container", [bytes, lambda data: array("B", data.tobytes())])
def test_data_as_rclpy_holds_it(container):
    assert read(changed(cloud(), data=container(cloud().data))) == (IDS, POINTS)


def test_row_step_left_at_zero():
    assert read(changed(cloud(height=2), row_step=0)) == (IDS, POINTS)


def test_last_row_needs_no_padding():
    message = cloud(height=2, row_padding=8)
    assert read(changed(message, data=message.data[:-8])) == (IDS, POINTS)


@pytest.mark.filterwarnings("error")
def test_values_that_are_not_finite_pass_quietly():
    signalling_nan = b"\x01\x00\x80\x7f"
    _, points = read(changed(cloud(XYZ, 12), width=1, data=signalling_nan + struct.pack("<ff", np.inf, 1.0)))
    np.testing.assert_equal(points, [[np.nan, np.inf, 1.0]])


@pytest.mark.parametrize("empty", [{"width": 0}, {"height": 0}])
def test_empty_cloud_needs_no_fields(empty):
    assert read(changed(cloud(), fields=[], data=b"", **empty)) == (None, [])


@pytest.mark.parametrize("length", [0, 48, 63])
def test_truncated(length):
    message = changed(cloud(), data=cloud().data[:length])
    assert refusal(message) == ("bad cloud", f"the cloud is cut short: {length} bytes of 64")


@pytest.mark.parametrize("name", "xyz")
def test_short_of_a_field(name):
    fields = [field for field in XYZI if field[0] != name]
    assert refusal(cloud(fields)) == ("bad cloud", f"the cloud has no field '{name}', only {[f[0] for f in fields]}")


@pytest.mark.parametrize(("step", "name"), [(0, "x"), (15, "id"), (2**32 - 1, "x")])
def test_field_outside_the_point(step, name):
    detail = f"the cloud's field '{name}' does not fit its point_step of {step}"
    assert refusal(changed(cloud(), point_step=step)) == ("bad cloud", detail)


def test_unknown_datatype_matters_only_in_a_used_field():
    message = cloud([*XYZI, ("flag", 16, "B")], 17)
    message.fields[4].datatype = 42
    assert read(message) == (IDS, POINTS)
    message.fields[1].datatype = 0
    assert refusal(message) == ("bad cloud", "the cloud's field 'y' has the unknown datatype 0")


@pytest.mark.parametrize(("fields", "limit"), [(XYZI, MAX_SIGHTINGS), (XYZ, MAX_UNLABELLED_SIGHTINGS)])
def test_limits(fields, limit):
    full = changed(cloud(fields), width=limit, data=bytes(16 * limit))
    assert read(full)[1] == [[0.0, 0.0, 0.0]] * limit
    for size in ({"width": limit + 1}, {"height": 2}, {"width": 2**32 - 1, "height": 2**32 - 1}):
        cause, detail = refusal(changed(full, **size))
        assert cause == "too many points" and f"over the limit of {limit}" in detail and "lidar" in detail
