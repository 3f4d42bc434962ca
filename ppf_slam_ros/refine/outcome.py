"""What the observer needs from a solved graph: the estimates, how they depend on c, and their covariances."""

from typing import Any

import numpy as np

from ppf_slam_ros.maps.value import SCALE_SIGMA
from ppf_slam_ros.observer.records import NEVER
from ppf_slam_ros.observer.terms import HEIGHT, WIDTH
from ppf_slam_ros.refine.exchange import Refinement
from ppf_slam_ros.refine.graph.graph import Graph
from ppf_slam_ros.refine.loops.relearning import STRAY
from ppf_slam_ros.refine.orientations import orientations
from ppf_slam_ros.refine.solver.equations import Equations, inverse, root
from ppf_slam_ros.registration.rigid import point_jacobians

ERROR_DRAWS = 24  # gives each σ to about 15%
FRAME_SIGMA = 0.1  # m; landmarks with a smaller σ count equally toward the map's frame
MOST_PATH_POSES = 2_000  # in the path that is drawn


def _pose_jacobian(lever: np.ndarray) -> np.ndarray:
    return np.vstack([np.eye(3, 6), point_jacobians(lever[None])[0]])


def _from_constants(table: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variances (n, 3) that c's covariance gives the points of `table`."""
    sensitivities = table[..., : len(covariance)]
    return np.sum(sensitivities @ covariance * sensitivities, axis=2)


def _marginals(equations: Equations, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For each unknown, its dependence on each entry of c and then errors drawn for a fixed c; and Cov(c)."""
    free, split = equations.free, equations.split
    columns = np.r_[free, np.flatnonzero(equations.terms[-1, :width] >= 0)]
    in_c = np.r_[: len(free), equations.terms[-1, columns[len(free) :]] - split]
    # The observer holds the other terms fixed, so their errors are among the drawn ones.
    others = np.setdiff1d(np.arange(equations.size - split), in_c)
    of_c, border = inverse(equations.information[np.ix_(in_c, in_c)]), np.zeros((equations.size - split, ERROR_DRAWS))
    if len(others):
        noise = np.random.default_rng(1).standard_normal((len(others), ERROR_DRAWS))
        border[others] = root(equations.covariance[np.ix_(others, others)]) @ noise
        border[in_c] = -of_c @ equations.information[np.ix_(in_c, others)] @ border[others]
    table, covariance = np.zeros((equations.size, width + ERROR_DRAWS)), np.zeros((width, width))
    table[:, columns] = equations.cholesky.response(np.eye(len(border))[:, in_c])
    table[:, width:] = equations.cholesky.draw(border) / np.sqrt(ERROR_DRAWS)
    covariance[np.ix_(columns, columns)] = of_c
    return table, covariance


def _rigid_part(sites: np.ndarray, jacobians: np.ndarray, errors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The motion of the map as a whole that best explains each column of the sites' `errors`."""
    is_firm = (sites["sightings"] >= STRAY) | (sites["born"] == NEVER)
    if np.count_nonzero(is_firm) < 3:
        return np.zeros((jacobians.shape[2], errors.shape[2]))
    # The start defines the frame. Until a loop is closed, what lies far along the path counts little toward it.
    drawn = errors[..., len(covariance) :]
    variances = np.sum(drawn**2, axis=(1, 2)) + _from_constants(errors, covariance).sum(axis=1)
    weights = is_firm[:, None, None] / np.sqrt(variances + FRAME_SIGMA**2)[:, None, None]
    return np.linalg.lstsq(np.vstack(weights * jacobians), np.vstack(weights * errors), 1e-3)[0]


def describe(graph: Graph, equations: Equations, spread: float) -> Refinement:
    """`equations` must be of the graph as it stands. `spread` is a further σ in metres, for what the model lacks."""
    free, width = equations.free, min(graph.width, WIDTH)
    main, last = np.flatnonzero(graph.sites["main"]), graph.keyframes[-1]
    positions, (table, covariance) = graph.sites["position"][main], _marginals(equations, width)
    of_sites, of_pose = table[equations.sites[main]], np.zeros((6, table.shape[1]))
    of_pose[free] = table[equations.keyframes[-1]]

    # An error that moves the whole map rigidly is none, unless a survey or a reference has fixed the frame.
    centre, whole = positions.mean(axis=0) if len(main) else last["position"], np.zeros_like(of_pose)
    jacobians = point_jacobians(positions - centre)
    has_frame = len(graph.references) > 0 or (graph.is_held.any() if graph.inherited else graph.anchored)
    if not has_frame:
        whole[free] = _rigid_part(graph.sites[main], jacobians[..., free], of_sites, covariance)
    within, pose_within = of_sites - jacobians @ whole, of_pose - _pose_jacobian(last["position"] - centre) @ whole
    if not has_frame:  # one more error to draw
        stretched = SCALE_SIGMA * (positions - centre)[..., None]
        within = np.concatenate([within, stretched], axis=2)
        pose_within = np.column_stack([pose_within, np.r_[0.0, 0.0, 0.0, SCALE_SIGMA * (last["position"] - centre)]])
    global_covariances = within[..., width:] @ within[..., width:].transpose(0, 2, 1) + spread**2 * np.eye(3)
    drawn = graph.keyframes[:: 1 + len(graph.keyframes) // MOST_PATH_POSES]
    return Refinement(
        time=float(graph.nodes["time"][-1]),
        pose=np.concatenate([last["position"], last["attitude"]]),
        constants=graph.constants.copy(),
        term_sigmas=np.sqrt(graph.variances),
        covariance=covariance,
        sensitivity=of_pose[:, :width].copy(),
        map_sensitivity=whole[:, :width].copy(),
        centre=centre,
        pose_covariance=pose_within[:, width:] @ pose_within[:, width:].T
        + np.diag(np.repeat([0.0, spread**2], 3) * graph.settings["free_axes"][0]),
        slots=graph.sites["slot"][main].astype(np.int64),
        positions=positions,
        sightings=graph.sites["sightings"][main],
        covariances=graph.sites["covariance"][main],
        sensitivities=of_sites[..., :width].copy(),
        global_covariances=global_covariances,
        sigmas=np.sqrt(np.diagonal(global_covariances, axis1=1, axis2=2) + _from_constants(within, covariance)),
        orientations=orientations(graph, main),
        sizes=dict(graph.sizes),
        cleared=np.empty(0, int),
        width=graph.width,
        diagnosis=None,
        events=[],
        viewpoints=np.empty((0, 3)),
        retired=np.empty((0, 2), int),
        gravity=graph.gravity.copy(),
        keyframes=len(graph.keyframes),
        path=np.hstack([drawn["position"] + (0.0, 0.0, graph.constants[HEIGHT]), drawn["attitude"]]),
    )


def bring_up_to_date(solved: Refinement, graph: Graph) -> Refinement:
    """Add what the forward pass has made of newer data. New landmarks depend on c as the solved pose does."""
    main, last = np.flatnonzero(graph.sites["main"]), graph.keyframes[-1]
    slots, positions = graph.sites["slot"][main].astype(np.int64), graph.sites["position"][main]
    row_of = np.full(len(graph.by_slot), -1)
    row_of[solved.slots] = np.arange(len(solved.slots))
    rows = row_of[slots]
    known, jacobians = rows >= 0, point_jacobians(positions - solved.pose[:3])
    global_covariances = jacobians @ solved.pose_covariance @ jacobians.transpose(0, 2, 1)
    sigmas = np.sqrt(np.diagonal(global_covariances, axis1=1, axis2=2))
    guessed: dict[str, Any] = {
        "sensitivities": jacobians @ solved.sensitivity,
        "global_covariances": global_covariances,
        "sigmas": sigmas,
        "orientations": np.full((len(main), 4), np.nan),
    }
    for name, values in guessed.items():
        values[known] = getattr(solved, name)[rows[known]]
    return solved._replace(
        time=float(graph.nodes["time"][-1]),
        pose=np.concatenate([last["position"], last["attitude"]]),
        sensitivity=_pose_jacobian(last["position"] - solved.pose[:3]) @ solved.sensitivity,
        slots=slots,
        positions=positions,
        sightings=graph.sites["sightings"][main],
        covariances=graph.sites["covariance"][main],
        viewpoints=graph.register.entries["viewpoint"][slots],
        retired=graph.register.retired(),
        **guessed,
    )
