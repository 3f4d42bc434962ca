"""All that the report and the pictures tell of one run, and the map that both draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppf_slam_ros.maps.value import Id, Map
from ppf_slam_ros.offline.report.history import PATH_SPANS, POSITION, TIME, History
from ppf_slam_ros.offline.report.series import thinned
from ppf_slam_ros.offline.running.truth import Comparison, compare_maps
from ppf_slam_ros.pose import IDENTITY, Pose

TRUTH, ODOMETRY, LIVE, REFINED = "truth", "odometry alone", "live", "refined"
COLOURS = {TRUTH: "#222222", ODOMETRY: "#e69f00", LIVE: "#0072b2", REFINED: "#009e73"}
EVENT_COLOUR = "#9b30c8"
FLAT_SHARE = 0.08  # a run whose heights span less than this share of its breadth is drawn from above


@dataclass
class RunResult:
    source: str  # the bag
    config: str  # as config.yaml has it
    is_planar: bool
    history: History
    landmarks: Map
    summary: Mapping[str, Any]
    findings: Sequence[str] = ()
    refined: np.ndarray | None = None  # rows that start with (t, x, y, z), as do those of the truth
    truth: np.ndarray | None = None
    comparisons: Mapping[str, Comparison] = field(default_factory=dict)  # of LIVE and of REFINED
    true_landmarks: Mapping[Id, Sequence[float]] = field(default_factory=dict)

    @cached_property
    def map_fit(self) -> tuple[Pose, float] | None:
        """The motion from the map to the true landmarks, and the RMSE after it."""
        return compare_maps(self.landmarks, self.true_landmarks)

    @cached_property
    def start(self) -> float:
        """The time from which the plots count."""
        firsts = [rows[0, TIME] for rows in (self.history.path.rows, self.history.states.rows) if len(rows)]
        return float(min(firsts, default=0.0))

    @cached_property
    def is_flat(self) -> bool:
        path, landmarks = self.history.path.rows[:, POSITION], self.landmarks.positions
        if self.is_planar or not len(path):
            return True
        bulk = [np.percentile(landmarks, [10, 90], axis=0)] if len(landmarks) else []
        x, y, z = np.ptp(np.vstack([path, *bulk]), axis=0)
        return bool(z <= FLAT_SHARE * max(x, y))

    @property
    def frame(self) -> str:
        """A flat run stays in the map's frame, since the truth's z need not be up."""
        if not self.comparisons:
            return "in the map's frame"
        return "in the map's frame, with the truth aligned to it" if self.is_flat else "in the truth's frame"

    def placed(self, points: np.ndarray) -> np.ndarray:
        """From the map's frame to the drawing's."""
        return _moved(points, IDENTITY if self.is_flat else self._to_truth)

    def placed_truth(self, points: np.ndarray) -> np.ndarray:
        return _moved(points, self._to_truth.inverse() if self.is_flat else IDENTITY)

    @cached_property
    def paths(self) -> dict[str, np.ndarray]:
        """Thinned rows of (t, x, y, z) in the drawing's frame, the one to be drawn on top last."""
        history, paths = self.history, {}
        whole = {TRUTH: self._truth_of_run(), REFINED: self.refined}
        thin = {name: thinned(rows[:, :4], (1, 2, 3), PATH_SPANS) for name, rows in whole.items() if rows is not None}
        thin.update({ODOMETRY: history.odometry.rows, LIVE: history.path.rows})
        for name in COLOURS:
            if len(rows := thin.get(name, np.empty(0))):
                place = self.placed_truth if name == TRUTH else self.placed
                paths[name] = np.column_stack([rows[:, TIME], place(rows[:, POSITION])])
        return paths

    @property
    def _to_truth(self) -> Pose:
        """By what is known best. The live path still has the drift that a closed loop took out of the map."""
        if self.map_fit:
            return self.map_fit[0]
        best = self.comparisons.get(REFINED) or self.comparisons.get(LIVE)
        return best.to_truth if best else IDENTITY

    def _truth_of_run(self) -> np.ndarray | None:
        if self.truth is None or LIVE not in self.comparisons:
            return None
        times = self.comparisons[LIVE].times
        return self.truth[(times[0] <= self.truth[:, TIME]) & (self.truth[:, TIME] <= times[-1])]


def _moved(points: np.ndarray, motion: Pose) -> np.ndarray:
    return points @ motion.rotation.T + motion.position
