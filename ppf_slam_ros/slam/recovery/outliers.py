"""Refused sightings of one landmark that agree with each other make a track. A chance outlier makes none."""

import math
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.observer.algebra import Vec
from ppf_slam_ros.observer.records import LOST, MOVING, OUTLIER
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.registration.verification import landmarks_needed
from ppf_slam_ros.slam.belief import Belief
from ppf_slam_ros.slam.recovery.relocalisation import Proposal

MOST_OUTLIER_TRACKS = 40
TRACK_LIFE, TRACK_LIFE_WHEN_LOST = 5.0, 30.0  # s for which a track outlives its last sighting
DISPLACEMENT_SIGMAS = 3.0  # two sightings that are farther apart are of different places
TRACK_GROWTH = 0.3  # of the residual, is allowed on top within a track: a wrong bias makes true sightings wander
# A refusal is sudden if the landmark fitted within this many s or m driven. After more, its id may be misread.
SUDDEN_TIME, SUDDEN_DISTANCE = 0.6, 0.02
LEAST_TRACK_TIME = 0.5  # s that a track must last before it alone says what moves and what stands
DRIFT_SPEED = 0.05  # m/s by which dead reckoning is taken to misplace an earlier sighting


class Observation(NamedTuple):
    place: Vec  # m [map], by the pose of that time
    sigma: float  # m
    stamp: float


class OutlierTrack(NamedTuple):
    first: Observation
    latest: Observation
    rest: Observation  # the first at the place where it has stayed since
    frame: int  # of the latest
    sightings: int
    first_ray: Vec  # m, in the base frame
    first_residual: float  # m
    is_sudden: bool  # it was refused straight after it had fitted, so its id is right
    has_moved: bool = False
    is_pose_confirmed: bool = False  # other landmarks have fitted meanwhile

    @property
    def travel(self) -> float:
        return math.dist(self.latest.place, self.first.place)

    def extended(self, seen: Observation, frame: int) -> "OutlierTrack":
        track = self._replace(latest=seen, frame=frame, sightings=self.sightings + 1)
        moved = math.dist(seen.place, self.rest.place) > DISPLACEMENT_SIGMAS * math.hypot(seen.sigma, self.rest.sigma)
        return track._replace(rest=seen, has_moved=True) if moved else track

    def transformed(self, motion: Pose) -> "OutlierTrack":
        first, latest, rest = (each._replace(place=(motion @ Pose(each.place)).position) for each in self[:3])
        return self._replace(first=first, latest=latest, rest=rest)


def track_outliers(belief: Belief, stamp: float, rows: np.ndarray) -> dict[int, int]:
    """Take in those of a frame's rows that were refused. Returns their slots, each with its verdict."""
    refused = [i for i, verdict in enumerate(rows["verdict"].tolist()) if verdict in (OUTLIER, LOST, MOVING)]
    if not belief.state["located"]:  # an id that the map lacks says nothing of the pose
        refused = [i for i in refused if belief.store.records["sightings"][rows["slot"][i]]]
    if not refused:
        return {}
    last_used, frame = belief.store.records["last_frame"], int(belief.state["frame"])
    life = TRACK_LIFE if belief.state["located"] else TRACK_LIFE_WHEN_LOST
    tracks = {s: t for s, t in belief.outliers.items() if stamp - t.latest.stamp <= life and last_used[s] < t.frame}
    verdicts: dict[int, int] = {}
    for row in rows[refused[:MOST_OUTLIER_TRACKS]]:
        slot, seen = int(row["slot"]), Observation(tuple(row["seen_at"].tolist()), float(row["sigma"]), stamp)
        if last_used[slot] == frame or slot in verdicts:  # the same id twice
            continue
        earlier, residual = tracks.pop(slot, None), math.hypot(*row["error_before"])
        gate = DISPLACEMENT_SIGMAS * seen.sigma + TRACK_GROWTH * residual
        if earlier and math.dist(seen.place, earlier.latest.place) <= gate:
            tracks[slot] = earlier.extended(seen, frame)
        else:
            ray = (belief.pose.inverse() @ Pose(seen.place)).position
            tracks[slot] = OutlierTrack(seen, seen, seen, frame, 1, ray, residual, _is_sudden(belief, stamp, slot))
        verdicts[slot] = int(row["verdict"])
    belief.outliers = dict(list(tracks.items())[-MOST_OUTLIER_TRACKS:])
    return verdicts


def _is_sudden(belief: Belief, stamp: float, slot: int) -> bool:
    if belief.state["missing"]:  # with no wheels, none can slip
        return False
    landmark = belief.store.records[slot]
    has_stood = landmark["last_frame"] and belief.state["distance"] - landmark["used_after"] <= SUDDEN_DISTANCE
    return bool(has_stood or 0.0 <= stamp - landmark["used_at"] <= SUDDEN_TIME)


def residual_of(belief: Belief, slot: int) -> float:
    """In metres, between a landmark and the latest sighting of its track."""
    return math.dist(belief.store.position(slot), belief.outliers[slot].latest.place)


def propose_by_ids(belief: Belief, stamp: float, slots: list[int]) -> Proposal | None:
    """That the tracks of these landmarks are right, and the pose is not."""
    needed = landmarks_needed(belief.config["motion.planar"], belief.state["mapped"])
    if len(slots) < needed:
        return None
    latest = [belief.outliers[slot].latest for slot in slots]
    sigmas = np.array([each.sigma + DRIFT_SPEED * (stamp - each.stamp) for each in latest])
    return Proposal(np.array(slots), np.array([each.place for each in latest]), sigmas, needed)
