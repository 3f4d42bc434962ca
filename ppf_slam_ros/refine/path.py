"""The best path in hindsight, at any times."""

import numpy as np

from ppf_slam_ros.observer.terms import HEIGHT
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.solver.equations import trace_path


def as_rows(nodes: np.ndarray) -> np.ndarray:
    """(n, 8): time, position and quaternion."""
    return np.column_stack([nodes["time"], nodes["position"], nodes["attitude"]])


def poses_at(graph: Graph, retired: list[np.ndarray], times: np.ndarray) -> np.ndarray:
    """(n, 7). `retired` are the rows of nodes that the graph has dropped, as they were last estimated."""
    trace_path(graph)
    rows = np.vstack([*retired, as_rows(graph.nodes)])
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    flipped = np.sum(rows[1:, 4:] * rows[:-1, 4:], axis=1) < 0.0
    rows[1:, 4:] *= np.cumprod(np.where(flipped, -1.0, 1.0))[:, None]
    poses = np.column_stack([np.interp(times, rows[:, 0], column) for column in rows.T[1:]])
    poses[:, 2] += graph.constants[HEIGHT]
    poses[:, 3:] /= np.linalg.norm(poses[:, 3:], axis=1, keepdims=True)
    return poses
