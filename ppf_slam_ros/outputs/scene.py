"""What RViz is shown: the map, what the sensors see of it, and how the estimate is doing."""

import math
import textwrap
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ppf_slam_ros.errors import BadMessage
from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.health import ERROR, OK, WARN, Status, pose_level, position_sigma
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.maps.value import Id
from ppf_slam_ros.outputs.markers import LINE_LIST, LINE_STRIP, ORIGIN, SPHERE_LIST, TRIANGLE_LIST, Markers
from ppf_slam_ros.outputs.shapes import BLUE, WHITE, Appearance, ellipse
from ppf_slam_ros.outputs.view import view_distance
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.results import Estimate, Sightings

# Each label and funnel is a marker of its own, which costs far more than a point in a list. These keep a drawing
# at about a millisecond.
MOST_LABEL_MARKERS, MOST_FUNNELS, MOST_SHAPES, MOST_RAYS, MOST_CLOSURES = 24, 60, 300, 300, 20
IN_VIEW_FRAMES, IN_VIEW_TIME = 4, SECOND  # the last of each of several sensors; and when a frame stops being drawn
RAY_TIME = SECOND // 8  # before the newest frame; older rays would start far behind the robot
CONFIDENCE_SIGMAS = math.sqrt(-2.0 * math.log(0.05))  # the ellipse holds 95%
TEXT_COLUMNS = 64  # letters that fit across the shipped view

# Sizes, as shares of the camera's distance.
POINT, SHAPE, LINE, RING = 0.01, 0.028, 0.0016, 0.05
LABEL, STATE_TEXT, FINDINGS_TEXT = 0.022, 0.038, 0.017
STATE_HEIGHT, FINDINGS_HEIGHT = -0.66, 0.28  # above the robot: the bottom and the top of the shipped view

GREEN, RED, AMBER, VIOLET = (0.3, 0.9, 0.45, 1.0), (1.0, 0.3, 0.25, 1.0), (1.0, 0.75, 0.2, 1.0), (0.85, 0.5, 1.0, 1.0)
_RAY_COLOURS = {"used": GREEN, "unknown": (0.6, 0.6, 0.65, 1.0), "refused": RED}
_LEVEL_COLOURS = {OK: GREEN, WARN: AMBER, ERROR: RED}


def short_label(name: Id) -> str:
    """tag36h11:7 is 7."""
    return str(name).rpartition(":")[2] or str(name)


def _pose(estimate: Estimate) -> Pose:
    return Pose(tuple(estimate.position.tolist()), tuple(estimate.orientation.tolist()))


def _nearest(positions: np.ndarray, place: np.ndarray, most: int) -> np.ndarray:
    """Their indices, nearest first."""
    offsets = positions - place
    squares = np.einsum("ij,ij->i", offsets, offsets)
    chosen = np.argpartition(squares, most)[:most] if len(squares) > most else np.arange(len(squares))
    return chosen[np.argsort(squares[chosen])]


class Scene:
    def __init__(self, pipeline: Pipeline) -> None:
        self.status: Status | None = None  # the node's, which knows when the data has stopped
        self.sensors: list[str] = []  # their frames
        self._pipeline, self._estimator = pipeline, pipeline.estimator
        self._base, self._scale = pipeline.config["base_frame"], view_distance(pipeline.config)
        self._appearance = Appearance(self._estimator)
        self._in_view: deque[tuple[int, Sightings]] = deque(maxlen=IN_VIEW_FRAMES)
        self._closures: deque[np.ndarray] = deque(maxlen=MOST_CLOSURES)
        self._closure_count = pipeline.notices.events["loop closed"]

    def see(self, stamp: int, frame: Sightings) -> None:
        self._in_view.append((stamp, frame))
        if (count := self._pipeline.notices.events["loop closed"]) != self._closure_count:
            self._closure_count = count
            if estimate := self._estimator.estimate():
                self._closures.append(estimate.position)

    def draw(self, stamp: int, slots: np.ndarray, positions: np.ndarray, is_on_tf: bool) -> bytes:
        """`positions[i]` is that of the landmark in `slots[i]`. `is_on_tf` says that tf joins the robot to the map."""
        markers, estimate = Markers(stamp, self._pipeline.config["map_frame"]), self._estimator.estimate()
        # What is fixed to the robot's frame moves smoothly between two drawings, as does a camera that follows it.
        robot_frame = self._base if is_on_tf and estimate else ""
        self._draw_map(markers, slots, positions, estimate.position if estimate else np.zeros(3))
        if estimate:
            in_view = [(seen, frame) for seen, frame in self._in_view if abs(stamp - seen) <= IN_VIEW_TIME]
            self._draw_rays(markers, in_view)
            _draw_funnels(markers, [frame for _, frame in in_view])
            self._draw_uncertainty(markers, estimate, robot_frame)
        self._draw_closures(markers)
        self._draw_status(markers, estimate, robot_frame)
        return markers.done()

    def _draw_map(self, markers: Markers, slots: np.ndarray, positions: np.ndarray, robot: np.ndarray) -> None:
        scale, appearance = self._scale, self._appearance
        appearance.update(slots)
        colours = appearance.looks["colour"][slots] if appearance.has_cones else BLUE
        markers.points("landmarks", SPHERE_LIST, POINT * scale, colours, positions)
        near = _nearest(positions, robot, MOST_SHAPES)
        corners, corner_colours = appearance.triangles(slots[near], positions[near], SHAPE * scale)
        markers.points("shapes", TRIANGLE_LIST, 1.0, corner_colours, corners)
        named = near[appearance.looks["has_id"][slots[near]]][:MOST_LABEL_MARKERS]
        places = positions[named] + (0.0, 0.0, (SHAPE + 0.5 * LABEL) * scale)
        for slot, place in zip(slots[named].tolist(), places.tolist(), strict=True):
            markers.text("labels", place, LABEL * scale, WHITE, short_label(self._estimator.names[slot]))

    def _draw_rays(self, markers: Markers, in_view: Sequence[tuple[int, Sightings]]) -> None:
        ends: dict[str, list[Sequence[float]]] = {group: [] for group in _RAY_COLOURS}
        for stamp, frame in in_view:
            if in_view[-1][0] - stamp <= RAY_TIME and len(frame):
                seen = frame.positions[:MOST_RAYS]
                if start := self._sensor_position(stamp, seen.mean(axis=0)):
                    for end, is_used, verdict in zip(seen.tolist(), frame.used.tolist(), frame.verdicts, strict=False):
                        ends["used" if is_used else "unknown" if verdict == "unknown" else "refused"] += start, end
        for group, colour in _RAY_COLOURS.items():
            markers.points(group, LINE_LIST, LINE * self._scale, colour, np.array(ends[group]))

    def _sensor_position(self, stamp: int, seen: np.ndarray) -> Sequence[float] | None:
        """A frame's results do not name their sensor. Sensors look outward, so it is the one nearest to `seen`."""
        with suppress(BadMessage):  # the frame is older than the history
            if then := self._estimator.estimate(stamp / SECOND):
                base = _pose(then)
                mounts = filter(None, (self._pipeline.frames.lookup(self._base, name, stamp) for name in self.sensors))
                places = [(base @ mount).position for mount in mounts] or [base.position]
                return min(places, key=lambda place: math.dist(place, seen))
        return None

    def _draw_uncertainty(self, markers: Markers, estimate: Estimate, frame: str) -> None:
        outline = ellipse(CONFIDENCE_SIGMAS**2 * estimate.covariance[:2, :2])
        if outline.any():
            outline = outline @ _pose(estimate).rotation if frame else outline + estimate.position
            markers.points("uncertainty", LINE_STRIP, 1.5 * LINE * self._scale, AMBER, outline, frame)

    def _draw_closures(self, markers: Markers) -> None:
        if self._closures:
            radius = RING * self._scale
            ring = ellipse(radius**2 * np.eye(2))
            rings = np.array(self._closures)[:, None, None] + np.stack([ring[:-1], ring[1:]], axis=1)
            markers.points("loop closures", LINE_LIST, 2.0 * LINE * self._scale, VIOLET, rings)
            above = (self._closures[-1] + (0.0, 0.0, 1.6 * radius)).tolist()
            markers.text("loop closures", above, LABEL * self._scale, VIOLET, "loop closed")

    def _draw_status(self, markers: Markers, estimate: Estimate | None, frame: str) -> None:
        estimator, scale, sigma = self._estimator, self._scale, position_sigma(estimate)
        state = self.status.state if self.status else estimator.tracking_state()
        x, y, z = ORIGIN if frame or not estimate else estimate.position.tolist()
        parts = [state, f"{estimator.landmark_count} in the map", *[f"sigma {sigma:.2f} m"] * (not math.isnan(sigma))]
        colour = _LEVEL_COLOURS[pose_level(self._pipeline.config, state, sigma)]
        markers.text("state", (x, y, z + STATE_HEIGHT * scale), STATE_TEXT * scale, colour, "  |  ".join(parts), frame)
        lines = [f"{finding.cause}: {finding.text}" for finding in self._pipeline.findings.current()]
        if self.status and self.status.problem:
            lines.insert(0, self.status.problem)
        if lines:
            text = "\n\n".join(
                textwrap.fill(line, TEXT_COLUMNS, break_long_words=False, break_on_hyphens=False) for line in lines
            )
            markers.text("findings", (x, y, z + FINDINGS_HEIGHT * scale), FINDINGS_TEXT * scale, AMBER, text, frame)


def _draw_funnels(markers: Markers, in_view: Sequence[Sightings]) -> None:
    """A box for each landmark in use, from green (empty) to red (full). Of several frames, the later one wins."""
    funnels: dict[Id | None, list[float]] = {}
    for frame in in_view:
        used = np.flatnonzero(frame.used)[:MOST_FUNNELS]
        error, bound, ids = frame.error[used], frame.bound[used], frame.ids
        rows = np.column_stack([frame.positions[used] + error, 2.0 * bound, (np.abs(error) / bound).max(axis=1)])
        funnels.update(zip((ids[i] for i in used.tolist()), rows.tolist(), strict=True))
    for x, y, z, *size, fill in list(funnels.values())[-MOST_FUNNELS:]:
        markers.box("funnels", (x, y, z), size, (min(1.0, 2.0 * fill), min(1.0, 2.0 - 2.0 * fill), 0.0, 0.3))
