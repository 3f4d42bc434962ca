"""What is put to the test in one window: each fault, its onset in each era, some landmarks' sizes, and the probes."""

from collections.abc import Collection

import numpy as np

from ppf_slam_ros.observer.lens import geometry_of
from ppf_slam_ros.observer.records import QUIET_MOVED
from ppf_slam_ros.observer.terms import LOOKS_ALONG_X, TERMS
from ppf_slam_ros.refine.diagnosis.evidence import Evidence, Hypothesis
from ppf_slam_ros.refine.diagnosis.faults import KINDS, OF_ROBOT, Fault, faults_of
from ppf_slam_ros.refine.diagnosis.probes import Columns
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.equations import Equations

# Log odds against each hypothesis, before any data. Sizes, onsets and probes have many chances to fit by luck:
# over one run, onsets have thousands.
FAULT_PENALTY, SIZE_PENALTY, ONSET_PENALTY, PROBE_PENALTY = 2.0, 6.0, 11.0, 5.0
RANK_PENALTY = 0.1  # for each place in KINDS, which settles a tie
ORDINARY_CHANGE = 0.1  # of a term's ordinary σ, from one era to the next
ORDINARY_PROBE, WIDE_PROBE = 0.15, 3.0  # σ, in the config's σ
ANY_BIAS = 1e3  # twist units; the graph holds the bias's own prior

CONE, IN_CONE = 0.45, 0.99  # a camera has this share of its sightings within this cosine of its axis
LEAST_SIDEWAYS = 0.05  # of the way ahead; less is no drive that goes sideways
LEAST_CHANGE = 0.02  # σ in twist units; in steadier motion only noise would speak of a delay


def testable(graph: Graph) -> list[Fault]:
    """The faults that this robot can have, and that its motion can show. Also notes which way each lens looks."""
    barred = {Fault(kind, sensor) for kind in KINDS for sensor in range(graph.width)}
    for sensor in np.unique(graph.sightings["sensor"][graph.sightings["sensor"] >= 0]).tolist():
        points = graph.sightings["point"][graph.sightings["sensor"] == sensor]
        along_x, _, along_z = np.mean(points > CONE * np.linalg.norm(points, axis=1)[:, None], axis=0) >= IN_CONE
        unfit = ("sweep",) if along_z else () if along_x else ("focal", "distortion")
        barred -= {Fault(kind, sensor) for kind in KINDS if kind not in unfit}
        if along_x or along_z:
            graph.terms.values[:, geometry_of(sensor) + LOOKS_ALONG_X] = not along_z

    nodes, idle = graph.nodes[graph.nodes["joined"] != 0], set[str]()
    moved = nodes["odometer"][:, QUIET_MOVED : QUIET_MOVED + 6]
    if np.count_nonzero(graph.is_held) < 3:  # only a map tells a wheel's size from a tag's
        idle.add("speed" if graph.settings["scale_from_odometry"][0] else "range")
    if (moved / nodes["duration"][:, None]).std(axis=0).max() < LEAST_CHANGE:
        idle |= {"delay", "lag"}
    if graph.gyro_epoch < 0:  # it is then every sensor's delay
        idle.add("lag")
    if np.abs(moved[:, 4]).sum() < LEAST_SIDEWAYS * np.abs(moved[:, 3]).sum():
        idle.add("sideways")
    if graph.is_wheelless.all(where=graph.keyframes["joined"] != 0):
        idle |= set(OF_ROBOT) - {"gyro", "range"} | {"lag", "shift"}
        if np.mean(graph.sightings["is_untimed"]) > 0.5:  # nothing else says how the robot moved
            idle |= {"gyro", "mount", "delay", "sweep"}
    return [fault for fault in faults_of(graph.width) if fault.kind not in idle and fault not in barred]


class FaultTest(Evidence):
    """Its unknowns are the border's, counted from the config's values; but a later era has its change from the last."""

    def __init__(self, graph: Graph, equations: Equations, faults: list[Fault], columns: Columns) -> None:
        terms, size, unknown = graph.terms, equations.size - equations.split, graph.terms.unknown
        (eras, entries), learned = np.nonzero(unknown), equations.learned
        sizes = slice(learned.stop, learned.stop + len(columns.suspects))
        self.to_border, (self._origin, self.present) = np.eye(size), np.zeros((2, size))
        self.to_border[learned, learned] = (entries[:, None] == entries) & (eras[:, None] >= eras)
        self._origin[learned] = graph.settings["stated"][0, entries] * (eras == 0)
        changes = np.diff(terms.values, axis=0, prepend=np.zeros((1, TERMS)))
        self.present[learned], self.present[sizes] = changes[unknown] - self._origin[learned], columns.sizes
        sigmas = np.full(size, ORDINARY_PROBE)
        sigmas[: learned.start], sigmas[sizes] = ANY_BIAS, KINDS["size"].ordinary
        sigmas[learned] = terms.sigmas[unknown] * np.where(eras, ORDINARY_CHANGE, 1.0)

        options = []
        for fault in faults:
            for era in range(len(terms.starts) if KINDS[fault.kind].can_begin else 1):
                penalty = (ONSET_PENALTY if era else FAULT_PENALTY) + RANK_PENALTY * list(KINDS).index(fault.kind)
                unknowns = equations.terms[era, fault.entries] - equations.split
                options.append(self._hypothesis(fault, unknowns.tolist(), penalty, era))
        for k, slot in enumerate(columns.suspects.tolist(), sizes.start):
            options.append(self._hypothesis(Fault("size", slot), [k], SIZE_PENALTY))
        self.is_fault = np.arange(len(options) + len(columns.probes)) < len(options)
        self.probe_unknowns = slice(sizes.stop, size)
        options += [
            Hypothesis(each, [k], WIDE_PROBE, PROBE_PENALTY) for k, each in enumerate(columns.probes, sizes.stop)
        ]
        information = self.to_border.T @ equations.cholesky.information @ self.to_border
        pull = self.to_border.T @ equations.cholesky.gradient + information @ self.present
        super().__init__(information, pull, sigmas, options)

    def _hypothesis(self, fault: Fault, unknowns: list[int], penalty: float, era: int = 0) -> Hypothesis:
        """A fault may be of any size, so its prior reaches as far as the fit has come."""
        return Hypothesis(
            fault, unknowns, max(KINDS[fault.kind].wide, np.abs(self.present[unknowns]).max()), penalty, era
        )

    def rows_of(self, fault: Fault) -> list[int]:
        """Its own hypothesis, and then that of its onset in each era. None if it is not tested."""
        return [row for row, option in enumerate(self.options) if option.subject == fault]

    def values(self, fault: Fault, taken: Collection[int], at_first: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Its terms in the latest era or the first, and their covariance, under these hypotheses."""
        rows, (mean, covariance) = self.rows_of(fault)[: 1 if at_first else None], self.posterior(taken)
        unknowns = np.array([self.options[row].unknowns for row in rows])
        summed = covariance[unknowns[..., None, None], unknowns].sum(axis=(0, 2))
        return (mean + self._origin)[unknowns].sum(axis=0), summed
