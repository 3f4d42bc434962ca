"""`make soak`: a simulated day at 200 Hz through the node's pipeline and outputs, watching memory and accuracy."""

import argparse
import dataclasses
import math
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from rosbags.typesys import Stores, get_typestore

from ppf_slam_ros import Config
from ppf_slam_ros.inputs import motion
from ppf_slam_ros.inputs.cloud import POINT_CLOUD
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.outputs import encode
from ppf_slam_ros.outputs.topics import Outputs
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.scenarios import room

from .scoring import aligned_rmse

START, HOUR = 1_700_000_000 * SECOND, 3600 * SECOND
BIAS_SWING = 0.003  # rad/s over three hours, as a gyro warms and cools
MAX_GROWTH, MAX_LOSS = 2.0, 1.5  # MB, and times the error, from the first hour to any later one


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    hours = parser.parse_args().hours
    # A plain circle, so that the robot is still in the room after a day.
    plan = dataclasses.replace(
        room(), twist=lambda t: (0, 0, 0.25, 0.5, 0, 0), duration=hours * 3600.0, detections_per_second=10.0
    )
    types = get_typestore(Stores.ROS2_HUMBLE)
    imu = types.deserialize_cdr(encode.imu(0, sensors.BASE, (0, 0, 0)), motion.IMU)
    odometry = types.deserialize_cdr(
        encode.odometry(0, "odom", sensors.BASE, (0,) * 6 + (1,), (0,) * 6), motion.ODOMETRY
    )
    odometry.header.stamp = imu.header.stamp
    pipeline = Pipeline(Config.load(plan.config), lambda level, line: None)
    pipeline.frames.add(sensors.BASE, sensors.SENSOR, None, plan.mount)
    sink = SimpleNamespace(
        wants={"path", "markers", "bounds"}.__contains__, send=lambda *_: None, send_transform=lambda *_: None
    )
    outputs = Outputs(pipeline, sink)
    pipeline.on_pose, pipeline.on_sightings = outputs.pose, outputs.sightings

    print("| hour | memory (MB) | trajectory RMSE (m) | map RMSE (m) | refused |\n|---|---|---|---|---|")
    track, figures, late = np.zeros((3600, 6)), [], None
    for k, sample in enumerate(sensors.samples(plan)):
        stamp, rate, velocity = START + sample.time, imu.angular_velocity, odometry.twist.twist.linear
        imu.header.stamp.sec, imu.header.stamp.nanosec = divmod(stamp, SECOND)
        rate.x, rate.y, rate.z, velocity.x = sample.twist[:4]
        rate.z += BIAS_SWING * math.sin(2.0 * math.pi * sample.time / (3 * HOUR))
        pipeline.receive("imu", "imu", motion.IMU, imu, stamp)
        if k % plan.odometry_every == 0:
            pipeline.receive("odom", "odom", motion.ODOMETRY, odometry, stamp)
        if sample.ids is not None:  # each frame arrives when the next is taken, so it is replayed
            if late:
                pipeline.receive("landmarks", "landmarks", POINT_CLOUD, types.deserialize_cdr(late, POINT_CLOUD), stamp)
            late = sensors.landmark_cloud(stamp, sensors.SENSOR, sample.ids, sample.points)
        if k and sample.time % SECOND == 0:
            outputs.draw()
            track[sample.time // SECOND % 3600] = (*pipeline.engine.estimate().position, *sample.truth.position)
        if k and sample.time % HOUR == 0:
            content = pipeline.engine.to_map()
            errors = (
                aligned_rmse(track[:, :3], track[:, 3:]),
                aligned_rmse(content.positions, plan.landmarks[content.ids]),
            )
            memory = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
            figures.append((memory, *errors))
            refused = pipeline.notices.refused.total() / pipeline.sightings
            print(f"| {len(figures)} | {memory:.1f} | {errors[0]:.4f} | {errors[1]:.4f} | {refused:.3%} |", flush=True)
    first, worst = np.array(figures[0]), np.max(figures, axis=0)
    steady = worst[0] - first[0] <= MAX_GROWTH and np.all(worst[1:] <= MAX_LOSS * first[1:])
    print("Memory and accuracy held." if steady else "FAILED: memory grew or accuracy fell.")
    return 0 if steady else 1


if __name__ == "__main__":
    sys.exit(main())
