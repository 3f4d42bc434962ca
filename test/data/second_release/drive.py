"""The drive from which commit 82f77fd wrote the YAML files here. It uses nothing of the package. Never to be edited.

As a program it writes a bag and truth.tum into the folder given; with a second argument, those of a calibrated robot.
"""

import math
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

RATE, SECONDS, START = 20, 60, 1_700_000_000
TAGS = np.array(
    [(7 * math.cos(k * math.pi / 9), 3 + 6 * math.sin(k * math.pi / 9), 0.3 + k % 3 / 2) for k in range(18)]
)
MOUNT = (0.2, 0.0, 0.3, 0.0, 0.0, 0.0, 1.0)
SPEED_FACTOR, TURN_FACTOR, CAMERA_YAW = 0.96, 1.05, 0.02  # the robot's systematic errors


def drive(is_calibrated=False, seed=0):
    """Seconds, the true x, y and yaw, the wheels' speed and turn rate, and the tags' ids and points."""
    noise, pose = np.random.RandomState(seed).normal, np.zeros(3)
    speed_factor, turn_factor, camera_yaw = (
        (1.0, 1.0, 0.0) if is_calibrated else (SPEED_FACTOR, TURN_FACTOR, CAMERA_YAW)
    )
    for k in range(RATE * SECONDS + 1):
        speed, turn = 0.6 + 0.2 * math.sin(0.7 * k / RATE), 0.2 + 0.2 * math.sin(1.1 * k / RATE)
        points = Rotation.from_euler("z", pose[2]).inv().apply(TAGS - (*pose[:2], 0.0)) - MOUNT[:3]
        points = Rotation.from_euler("z", camera_yaw).inv().apply(points)
        ids = np.flatnonzero((points[:, 0] > np.abs(points[:, 1])) & (points[:, 0] < 7) & (k % 2 == 0))
        seen = points[ids] + noise(0, 0.003, (len(ids), 3)) * np.linalg.norm(points[ids], axis=1)[:, None]
        yield k / RATE, pose, speed / speed_factor + noise(0, 0.01), turn / turn_factor + noise(0, 0.01), ids, seen
        heading = pose[2] + 0.5 * turn / RATE
        pose = pose + np.array([speed * math.cos(heading), speed * math.sin(heading), turn]) / RATE


def record(folder, is_calibrated):
    from rosbags.rosbag2 import Writer
    from rosbags.typesys import Stores, get_typestore

    store, connections, truth = get_typestore(Stores.ROS2_HUMBLE), {}, []

    def make(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    def vector(*numbers):
        return make("geometry_msgs/Vector3", *numbers)

    def header(seconds, frame):
        time = make("builtin_interfaces/Time", *divmod(START * 10**9 + round(seconds * 1e9), 10**9))
        return make("std_msgs/Header", time, frame)

    def link(seconds, parent, child, place):
        pose = make("geometry_msgs/Transform", vector(*place), make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0))
        return make("geometry_msgs/TransformStamped", header(seconds, parent), child, pose)

    def write(topic, seconds, message):
        kind = message.__msgtype__
        connections[topic] = connections.get(topic) or bag.add_connection(topic, kind, typestore=store)
        bag.write(connections[topic], START * 10**9 + round(seconds * 1e9), store.serialize_cdr(message, kind))

    with Writer(folder / "bag", version=8) as bag:
        write("/tf_static", 0, make("tf2_msgs/TFMessage", [link(0, "base_link", "camera", MOUNT[:3])]))
        for seconds, (x, y, yaw), speed, turn, ids, points in drive(is_calibrated):
            truth.append((START + seconds, x, y, 0, 0, 0, math.sin(yaw / 2), math.cos(yaw / 2)))
            twist = make("geometry_msgs/Twist", vector(speed, 0.0, 0.0), vector(0.0, 0.0, turn))
            write("/wheels", seconds, make("geometry_msgs/TwistStamped", header(seconds, "base_link"), twist))
            if links := [link(seconds, "camera", f"tag36h11:{k}", p) for k, p in zip(ids, points, strict=True)]:
                write("/tf", seconds, make("tf2_msgs/TFMessage", links))
    np.savetxt(folder / "truth.tum", truth, "%.6f")


if __name__ == "__main__":
    record(Path(sys.argv[1]), len(sys.argv) > 2)
