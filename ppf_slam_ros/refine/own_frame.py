"""A drive whose place in the map is not known is mapped in a frame of its own, and joins the map when they meet."""

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.terms import HEIGHT
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import joined
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.replay import replayed
from ppf_slam_ros.refine.loops.relearning import STRAY
from ppf_slam_ros.registration.verification import DRIFT_RATE, fit_motion, landmarks_needed, with_drift

MOST_SHARED = 200  # shared landmarks; the fit's cost is quadratic in them


def as_located(batch: Batch) -> Batch:
    ticks = batch.ticks.copy()
    ticks["located"] = 1
    return batch._replace(ticks=ticks)


def pose_of(record: np.ndarray) -> Pose:
    return Pose(tuple(record["position"].tolist()), tuple(record["attitude"].tolist()))


def fit_to_map(drive: Refinement, graph: Graph) -> Pose | None:
    """The motion from the drive's frame to the map, once most of the landmarks that they share agree on one."""
    sites, unseen = graph.sites[graph.sites["main"] != 0], graph.unseen
    places = np.vstack([sites["position"], unseen.positions])
    variances = np.r_[np.trace(sites["noise"], axis1=1, axis2=2), np.sum(unseen.sigmas**2, axis=1)]
    firm = np.flatnonzero(drive.sightings >= STRAY)
    _, ours, theirs = np.intersect1d(drive.slots[firm], np.r_[sites["slot"], unseen.slots], return_indices=True)
    ours, theirs, planar = firm[ours[:MOST_SHARED]], theirs[:MOST_SHARED], len(graph.free) < 6
    needed = max(landmarks_needed(planar, len(places)), len(ours) // 2 + 1)
    if len(ours) < needed:
        return None
    seen, robot = drive.positions[ours], drive.pose[:3]
    # To the usual drift is added what the drive's graph expects, for each metre of its extent.
    extent = max(float(np.linalg.norm(np.ptp(drive.positions[firm], axis=0))), 1.0)
    share = DRIFT_RATE + np.linalg.norm(drive.sigmas[firm], axis=1).max() / extent
    noise = np.trace(drive.covariances[ours], axis1=1, axis2=2) + variances[theirs]
    fit = fit_motion(seen, places[theirs], with_drift(noise, seen, robot, share), robot, planar, needed)
    if not (fit and fit.is_precise):
        return None
    return Pose((0.0, 0.0, float(drive.constants[HEIGHT] - graph.constants[HEIGHT]))) @ fit.motion


def in_map_frame(drive: Graph, motion: Pose) -> Batch:
    """All of the drive's data, as a new path of the map's graph. That graph then judges each shared landmark anew."""
    batch = replayed(drive)[1]
    ticks, turn = joined(batch.ticks[:1], batch.ticks), Rotation.from_quat(motion.orientation)
    for places, attitudes in ((ticks["position"], ticks["attitude"]), (ticks["jumps"][:, :3], ticks["jumps"][:, 3:])):
        places[:] = motion.transform(places)
        attitudes[:] = (turn * Rotation.from_quat(attitudes)).as_quat()
    ticks["located"][0] = 0  # no odometry leads here from the graph's last path
    return batch._replace(ticks=ticks)
