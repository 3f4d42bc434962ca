"""ROS stays on loopback, in a domain of this run's own."""

import gc
import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from ppf_slam_ros.entry import stay_on_loopback

sys.path.insert(0, str(Path(__file__).parents[1]))  # for `benchmarks`, which is not installed

stay_on_loopback()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers share the cores already
gc.set_threshold(200_000)  # a simulated run is a million small objects, and walking them took up to half of a test

ROS_REQUIRED = bool(os.environ.get("PPF_SLAM_REQUIRE_ROS"))


def pytest_configure(config):
    missing = [
        name
        for name in ("rclpy", "tf2_msgs", "aruco_opencv_msgs", "rosbags", "cv2", "pyapriltags")
        if find_spec(name) is None
    ]
    if ROS_REQUIRED and missing:
        raise pytest.UsageError(f"the node's tests are required, but cannot run without {', '.join(missing)}")
    config.addinivalue_line("markers", "node: runs the real node over DDS")
    config.addinivalue_line("markers", "slow: left out of `make test`; `make test-slow` and CI run it")


def pytest_runtest_setup(item):
    if item.get_closest_marker("node") and (find_spec("rclpy") is None or find_spec("tf2_msgs") is None):
        pytest.skip("no ROS 2 here")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if ROS_REQUIRED and report.skipped and item.get_closest_marker("node") and "shared" not in str(report.longrepr):
        report.outcome = "failed"


@pytest.fixture
def probe():
    """A node of the test's own, in a fresh namespace, and the means to start ppf_slam beside it."""
    from support.ros import Probe

    with Probe() as running:
        yield running


@pytest.fixture(scope="session")
def clean():
    """The room's run through the pipeline, with nothing wrong. Tests only read it."""
    from support.feed import Fed, room_run

    return Fed(room_run())


@pytest.fixture(params=["own", "tf2_ros"])
def tree(request):
    """The package's own tree of frames, and then tf2_ros's where that is installed."""
    from ppf_slam_ros.inputs.frames import FrameTree

    if request.param == "own":
        return FrameTree()
    pytest.importorskip("tf2_ros")
    from ppf_slam_ros.ros.tf import Tf2Frames

    return Tf2Frames()
