"""A drive whose place in the map is not known is mapped in a frame of its own, and joins the map when they meet."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.observer.terms import HEIGHT
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import chosen, joined
from ppf_slam_ros.refine.exchange import Batch, Refinement
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.graph.replay import replayed
from ppf_slam_ros.refine.loops.links import RIGIDITY, STRAY
from ppf_slam_ros.refine.loops.rigid import fit_motion

MOST_COMPARED = 200  # shared landmarks; the fit's cost is quadratic in them
MOST_SIGMA = 0.5  # m by which the fit may leave the robot's place open: what the graph allows a guessed pose


def stretches(batch: Batch) -> Iterator[Batch]:
    """The batch, cut where the pose was lost, found or given."""
    ticks, measurements = batch.ticks, batch.measurements
    *earlier, last = np.split(ticks, np.flatnonzero(np.diff(ticks["placements"]) | np.diff(ticks["located"])) + 1)
    for own in earlier:
        due = measurements["time"] <= own["stamp"][-1]
        yield batch._replace(ticks=own, measurements=chosen(measurements, due))
        measurements = chosen(measurements, ~due)
    yield batch._replace(ticks=last, measurements=measurements)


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
    sure = np.flatnonzero(drive.sightings >= STRAY)
    _, ours, theirs = np.intersect1d(drive.slots[sure], np.r_[sites["slot"], unseen.slots], return_indices=True)
    ours, theirs, planar = sure[ours[:MOST_COMPARED]], theirs[:MOST_COMPARED], len(graph.free) < 6
    needed = max(2 if planar or len(places) < 3 else 3, len(ours) // 2 + 1)
    if len(ours) < needed:
        return None
    seen = drive.positions[ours]
    bending = RIGIDITY * np.linalg.norm(seen - seen.mean(axis=0), axis=1)
    sigma = np.sqrt(np.sum(drive.sigmas[ours] ** 2, axis=1) + variances[theirs] + bending**2)
    fit = fit_motion(seen, places[theirs], sigma, drive.pose[:3], planar, needed)
    if fit is None or np.trace(fit.covariance[3:, 3:]) > 3.0 * MOST_SIGMA**2:
        return None
    return Pose((0.0, 0.0, float(drive.constants[HEIGHT] - graph.constants[HEIGHT]))) @ fit.motion


def in_map_frame(drive: Graph, motion: Pose) -> Batch:
    """All of the drive's data, as a new path of the map's graph. That graph then judges each shared landmark anew."""
    batch = replayed(drive)[1]
    ticks, turn = joined(batch.ticks[:1], batch.ticks), Rotation.from_quat(motion.orientation)
    ticks["position"] = turn.apply(ticks["position"]) + motion.position
    ticks["attitude"] = (turn * Rotation.from_quat(ticks["attitude"])).as_quat()
    ticks["located"][0] = 0  # no odometry leads here from the graph's last path
    return batch._replace(ticks=ticks)
