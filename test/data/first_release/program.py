"""Written against commit 4c1b5c2, and never to be edited. It maps a room into the folder given, and localises."""

import math
import sys
from pathlib import Path

import numpy as np

from ppf_slam_ros import Config, Estimate, Sightings, Slam, SlamError

TAGS = {"door": (4, 1, 1), 7: (3, 5, 0.5), "tag36h11:2": (-3, 4, 1.5), "007": (-4, -1, 1), 11: (0, -3, 0.2)}
POSTS = np.array([(1.0, 2.0, 0.0), (-1.0, 6.5, 0.0)])
MOUNT = (0.2, 0.0, 0.3, 0.0, 0.0, 0.0, 1.0)


def drive(slam, seconds):
    for k in range(10 * seconds + 1):
        stamp, yaw = 50.0 + 0.1 * k, 0.025 * k
        place = np.array([2 * math.sin(yaw), 2 - 2 * math.cos(yaw), 0])
        turn = np.array([[math.cos(yaw), -math.sin(yaw), 0], [math.sin(yaw), math.cos(yaw), 0], [0, 0, 1]])
        slam.add_twist(stamp, angular=(0, 0, 0.3), linear=(0.5, 0, 0))
        slam.add_gyro(stamp, (0, 0, 0.26))
        seen = (np.array(list(TAGS.values())) - place) @ turn - MOUNT[:3]
        frame = slam.add_sightings(stamp, list(TAGS), seen, covariances=[1e-4 * np.eye(3)] * 5, mount=MOUNT)
        posts = slam.add_sightings(stamp, None, (POSTS - place) @ turn)
    estimate = slam.estimate()
    assert isinstance(estimate, Estimate) and isinstance(frame, Sightings)
    assert estimate.stamp == stamp and slam.tracking_state() == "tracking"
    assert np.allclose(estimate.position, place, atol=0.02)
    assert abs(estimate.orientation @ (0, 0, math.sin(yaw / 2), math.cos(yaw / 2))) > 0.9999
    assert np.allclose(estimate.twist, (0, 0, 0.25, 0.5, 0, 0), atol=0.005)
    assert estimate.bias.shape == (6,) and estimate.covariance.shape == (6, 6)
    assert len(frame) == 5 and frame.ids == list(TAGS) and frame.verdicts == ["used"] * 5 and frame.used.all()
    assert (abs(frame.error) < frame.bound).all() and frame.error_before.shape == (5, 3)
    assert np.allclose(frame.positions, list(TAGS.values()), atol=0.02)
    assert posts.ids == [0, 1]


folder = Path(sys.argv[1])
config = Config.load(Path(__file__).with_name("config.yaml"))
mapper = Slam(config)
drive(mapper, 20)
assert set(mapper.landmarks()) == {*TAGS, 0, 1}
mapper.save_map(folder / "map.yaml")

for path in (folder / "map.yaml", Path(__file__).with_name("map.yaml")):
    localiser = Slam({**config, "map.load": str(path), "map.localize": True})
    assert localiser.estimate() is None
    drive(localiser, 10)
    localiser.set_pose((1, 2, 0), (0, 0, 0, 1))
    assert np.allclose(localiser.estimate().position, (1, 2, 0), atol=0.02)

for name in ("ground_robot", "cones", "paper", "mrclam", "starry_night", "kitti", "loop"):
    Slam(Config.load(name))
try:
    Slam({"funnel.bound": -1})
except SlamError:
    print("done")
