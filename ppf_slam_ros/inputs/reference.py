"""Another localiser's poses, thinned to those that add something and turned into points on the robot."""

import math
from typing import Any

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.frames import FrameTree
from ppf_slam_ros.inputs.header import SECOND, frame_name, stamp_of, xyz, xyzw
from ppf_slam_ros.inputs.motion import checked_pose, odometry_pose
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.refine.exchange import REFERENCE

GRID_SIGMA, GRID_TURN_SIGMA = 0.1, 0.02  # m, rad: a cell or two. It is the least, and what poses on tf get
MOST_HEADING_SIGMA = 0.5  # rad; a heading with a larger σ, such as a GPS's, is not used
HEADING_ARM = 2.0  # m ahead of the robot, to the point that stands for its heading
# A localiser's errors are correlated. So a pose counts only after this many s and, but for the first few, m.
REFERENCE_PERIOD, REFERENCE_TRAVEL, FIRST_REFERENCES = 0.25, 0.5, 8
NONE = np.zeros(0, REFERENCE)


class ReferenceReader:
    def __init__(self, config: Config, frames: FrameTree) -> None:
        self._config, self._frames = config, frames
        self._stamp, self._places, self._count = 0, np.zeros((1, 3)), 0

    def from_message(self, message: Any) -> np.ndarray:
        """A PoseWithCovarianceStamped or an Odometry."""
        frame, wanted, base = frame_name(message.header.frame_id), self._config["map_frame"], self._config["base_frame"]
        if frame not in ("", wanted):
            raise BadMessage("wrong frame", f"the reference is in '{frame}', and map_frame is '{wanted}'")
        stamp, child = stamp_of(message.header), frame_name(getattr(message, "child_frame_id", "")) or base
        mount = IDENTITY if child == base else self._frames.lookup(base, child, stamp)
        if mount is None:
            raise BadMessage("no transform", f"tf has no transform from '{base}' to the reference's '{child}'")
        variances, given = np.asarray(message.pose.covariance, float)[::7], message.pose.pose
        if not (variances >= 0.0).all():
            raise BadMessage("invalid covariance", "the reference's variances are negative or not numbers")
        sigmas = np.sqrt(np.minimum(variances, 1e12))
        turn_sigma = sigmas[5] if any(xyzw(given.orientation)) else math.inf
        pose = checked_pose(xyz(given.position) + xyzw(given.orientation))
        return self._points(stamp, pose, mount, sigmas[:3], turn_sigma)

    def from_tf(self, stamp: int, odometry: Any) -> np.ndarray:
        """The newest map → odom, which is dated ahead, after the newest pose in odom. `stamp` is the present."""
        if not self._is_due(stamp):
            return NONE
        frames, (top, odom, base) = self._frames, (self._config[f"{name}_frame"] for name in ("map", "odom", "base"))
        correction = frames.lookup(top, odom, frames.newest(top, odom) or stamp)
        if frames.connected(odom, base):
            pose = frames.lookup(odom, base, stamp := frames.newest(odom, base) or stamp)
        elif odometry is not None:
            stamp, child = stamp_of(odometry.header), frame_name(odometry.child_frame_id) or base
            mount = IDENTITY if child == base else frames.lookup(child, base, stamp)
            pose = mount and odometry_pose(odometry) @ mount
        else:
            pose = None
        return self._points(stamp, correction @ pose, IDENTITY, np.zeros(3), 0.0) if correction and pose else NONE

    def _is_due(self, stamp: int) -> bool:
        return abs(stamp - self._stamp) >= REFERENCE_PERIOD * SECOND

    def _points(self, stamp: int, pose: Pose, mount: Pose, sigmas: np.ndarray, turn_sigma: float) -> np.ndarray:
        if not self._is_due(stamp):
            return NONE
        own = np.array([[0.0, 0.0, 0.0], [HEADING_ARM, 0.0, 0.0]])[: 1 + int(turn_sigma < MOST_HEADING_SIGMA)]
        places = own @ pose.rotation.T + pose.position
        travel = np.linalg.norm(places - self._places, axis=1).max() if len(places) == len(self._places) else math.inf
        self._stamp = stamp
        if travel < REFERENCE_TRAVEL and self._count >= FIRST_REFERENCES:
            return NONE
        self._places, self._count, rows = places, self._count + 1, np.zeros(len(own), REFERENCE)
        rows["time"], rows["point"], rows["place"] = stamp / SECOND, own @ mount.rotation.T + mount.position, places
        rows["sigma"] = np.maximum([*[sigmas[:2].max()] * 2, sigmas[2] or sigmas[:2].max()], GRID_SIGMA)
        rows["sigma"][1:] = np.hypot(rows["sigma"][1:], HEADING_ARM * max(turn_sigma, GRID_TURN_SIGMA))
        return rows
