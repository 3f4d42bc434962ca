"""Written against commit 82f77fd, and never to be edited. It maps into the folder given, and localises.

It prints RMS errors in metres, with no alignment.
"""

import json
import sys
from pathlib import Path

import numpy as np
from drive import CAMERA_YAW, MOUNT, SPEED_FACTOR, TAGS, TURN_FACTOR, drive
from scipy.spatial.transform import Rotation

from ppf_slam_ros import Config, Slam

HERE = Path(__file__).parent
NAMES = np.array([f"tag36h11:{k}" for k in range(len(TAGS))])


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=1))))


def play(slam, seed, has_ids=True):
    errors = []
    for seconds, pose, speed, turn, ids, points in drive(seed=seed):
        slam.add_twist(seconds, (0, 0, turn), (speed, 0, 0))
        if len(ids):
            facing = Rotation.from_euler("z", -pose[2] - CAMERA_YAW).as_quat()
            more = {"orientations": [facing] * len(ids)} if has_ids else {"classes": [k % 2 or "even" for k in ids]}
            names = NAMES[ids].tolist() if has_ids else None
            frame = slam.add_sightings(seconds, names, points, mount=MOUNT, sensor="camera", **more)
            assert (abs(frame.error) < frame.bound)[frame.used].all()
        if seconds % 5 == 0:
            slam.refine()
        if seconds >= 1:
            errors.append(slam.estimate().position[:2] - pose[:2])
    return rms(errors)


config, found = Config.load(HERE / "config.yaml"), {}
mapper = Slam(config)
found["mapping"] = play(mapper, 1)
found["map"] = rms([mapper.landmarks()[name] - place for name, place in zip(NAMES, TAGS, strict=True)])
mapper.save_map(Path(sys.argv[1]) / "map.yaml")

learned = mapper.calibration()
assert abs(learned["speed_factor"] - SPEED_FACTOR) < 0.01 and abs(learned["turn_factor"] - TURN_FACTOR) < 0.01
assert abs(learned["wheel_radius_multiplier"] - SPEED_FACTOR) < 0.01 and 0 < learned["speed_factor_sigma"] < 0.01
assert {"turn_per_metre", "gyro_factor", "range_factor", "wheel_separation_multiplier"} <= set(learned)
camera = learned["sensors"]["camera"]
assert abs(camera["mount_correction"][2] - CAMERA_YAW) < 0.005 and abs(camera["mount_rpy"][2] - CAMERA_YAW) < 0.005
assert abs(camera["delay"]) < 0.02 and camera["delay_sigma"] > 0

known = {**config, "calibration.file": str(HERE / "calibration.yaml")}
found["localising"] = play(Slam({**known, "map.load": str(HERE / "map.yaml"), "map.localize": True}), 2)
found["no ids"] = play(posts := Slam(known), 3, has_ids=False)
assert len(posts.landmarks()) == len(TAGS)
print(json.dumps(found))
