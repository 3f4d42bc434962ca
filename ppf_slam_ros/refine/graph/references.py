"""Where another localiser says that the robot was. A pose is two points on the robot, and a bare position is one."""

import numpy as np
from scipy.spatial.transform import Rotation

from ppf_slam_ros.pose import Pose
from ppf_slam_ros.refine.arrays import chosen
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.registration.rigid import align
from ppf_slam_ros.registration.verification import UPRIGHT_PRIOR

REFERENCE_CAUCHY_SCALE = 2.0  # d²; narrower than a sighting's, since a localiser's mistakes last
PROPOSALS, FEWEST_POINTS = 16, 8  # stretches of the drive that each propose a frame, and the points in one
CLEAR_GAIN = 5.0  # in log odds, for which the whole graph is moved
AT_ODDS, FEWEST_JUDGED = 0.1, 40  # the weight of a point that is over 4 σ off; and the fewest points to judge by
MOST_TURN_SIGMA = 0.05  # rad, of a frame that counts as known


def on_path(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The references that lie on the path, the node after each, and where the graph has their points."""
    nodes, references = graph.nodes, graph.references
    after = np.minimum(np.searchsorted(nodes["time"], references["time"]), len(nodes) - 1)
    is_due, is_on = references["time"] <= nodes["time"][-1], nodes["joined"][after] != 0
    graph.references = chosen(references, is_on | ~is_due)
    references, after = chosen(references, is_on & is_due), after[is_on & is_due]
    if not len(after):
        return references, after, np.empty((0, 3))
    earlier, later = (
        nodes["position"][k] + Rotation.from_quat(nodes["attitude"][k]).apply(references["point"].copy())
        for k in (after - 1, after)
    )
    back = np.minimum((nodes["time"][after] - references["time"]) / nodes["duration"][after], 1.0)
    return references, after, later + back[:, None] * (earlier - later)


def misfits(graph: Graph, references: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whitened, (n, 3). A ground robot's height is not compared."""
    return (references["place"] - points) / references["sigma"] * graph.settings["free_axes"][0, 3:]


def fitting(graph: Graph, references: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cauchy's weights."""
    return 1.0 / (1.0 + np.sum(misfits(graph, references, points) ** 2, axis=1) / REFERENCE_CAUCHY_SCALE)


def share_at_odds(graph: Graph) -> float:
    references, _, points = on_path(graph)
    return int(np.count_nonzero(fitting(graph, references, points) < AT_ODDS)) / max(len(references), FEWEST_JUDGED)


def gives_frame(graph: Graph) -> bool:
    """Whether the references that fit are enough for a heading."""
    references, _, points = on_path(graph)
    weights = (fitting(graph, references, points) > 0.5) / references["sigma"][:, 0] ** 2
    if not weights.any():
        return False
    levers = (points - weights @ points / weights.sum())[:, :2]
    return bool(weights @ np.sum(levers**2, axis=1) >= MOST_TURN_SIGMA**-2)


def move_to_reference(graph: Graph) -> bool:
    """Move the graph as a rigid whole to the frame that most references agree on, if it is clearly not there."""
    references, _, points = on_path(graph)
    if len(references) < FEWEST_POINTS // 2:
        return False

    def odds(motion: Pose) -> float:
        return float(np.log(fitting(graph, references, points @ motion.rotation.T + motion.position)).sum())

    planar, everything, proposals = len(graph.free) < 6, np.arange(len(references)), []
    for rows in (everything, *np.array_split(everything, np.clip(len(references) // FEWEST_POINTS, 1, PROPOSALS))):
        motion = align(
            points[rows], references["place"][rows], references["sigma"][rows, 0] ** -2, planar, UPRIGHT_PRIOR
        )
        proposals.append(Pose((*motion.position[:2], 0.0), motion.orientation) if planar else motion)
    best = max(proposals, key=odds)
    if odds(best) - odds(Pose()) < CLEAR_GAIN:
        return False
    graph.move(best)
    return True
