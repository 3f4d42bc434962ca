"""A plain pose graph of drives on a floor, solved as a whole: the reference for what constraints keep of one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ppf_slam_ros.maps.value import Map
from ppf_slam_ros.maps.vecchia import fit_constraints

ODOMETRY_SIGMAS = np.array([0.02, 0.02, 0.008])  # m, m and rad for a step of 1 m
CALIBRATION_SIGMAS = np.array([0.02, 0.003])  # the wheels' scale, and rad/m that they veer
SIGHTING_SIGMA, REACH = 0.03, 4.5  # m


class Drive(NamedTuple):
    steps: np.ndarray  # (m - 1, 3)
    poses: np.ndarray  # (s,) the pose of each sighting
    ids: np.ndarray  # (s,)
    points: np.ndarray  # (s, 3)


class Solution(NamedTuple):
    ids: list[int]  # in the order first seen
    positions: np.ndarray
    information: object  # sparse; the landmarks come first, then each drive's calibration
    paths: list[np.ndarray]


def route(*corners):
    """Poses (x, y, heading) a metre apart."""
    corners = np.array(corners, float)
    legs = [np.linspace(a, b, round(np.hypot(*(b - a))), False) for a, b in zip(corners, corners[1:], strict=False)]
    places = np.vstack([*legs, corners[-1]])
    ahead = np.diff(places, axis=0)
    return np.column_stack([places[:-1], np.unwrap(np.arctan2(ahead[:, 1], ahead[:, 0]))])


def tags_along(path, rng, every=3):
    """On both walls of the corridor, at various heights."""
    poses = path[::every]
    sides = rng.choice([-1.2, 1.2], len(poses))
    across = np.column_stack([-np.sin(poses[:, 2]), np.cos(poses[:, 2])])
    return np.column_stack([poses[:, :2] + sides[:, None] * across, rng.uniform(0.5, 1.5, len(poses))])


def _seen_from(poses, places):
    turned = ((places[:, 0] - poses[:, 0]) + 1j * (places[:, 1] - poses[:, 1])) * np.exp(-1j * poses[:, 2])
    return np.column_stack([turned.real, turned.imag])


def drive(path, tags, rng):
    scale, veer = CALIBRATION_SIGMAS * rng.normal(size=2)
    steps = np.column_stack([_seen_from(path[:-1], path[1:]), np.diff(path[:, 2])]) + (scale, 0.0, veer)
    poses, ids = np.nonzero(np.linalg.norm(path[:, None, :2] - tags[:, :2], axis=2) < REACH)
    points = np.column_stack([_seen_from(path[poses], tags[ids]), tags[ids, 2]])
    return Drive(
        steps + ODOMETRY_SIGMAS * rng.normal(size=steps.shape),
        poses,
        ids,
        points + SIGHTING_SIGMA * rng.normal(size=points.shape),
    )


def solve(drives, paths, tags):
    """Gauss–Newton from the truth. The first pose of the first drive is held."""
    ids = list(dict.fromkeys(np.concatenate([each.ids for each in drives]).tolist()))
    row_of = np.zeros(len(tags), int)
    row_of[ids] = range(len(ids))
    x = np.concatenate([tags[ids].ravel(), np.zeros(2 * len(drives)), *map(np.ravel, paths)])
    starts = np.cumsum([3 * len(ids) + 2 * len(drives), *(path.size for path in paths)])
    terms = [(lambda v: (v - paths[0][0]) / 1e-4, starts[0] + np.arange(3)[None])]
    for number, each in enumerate(drives):
        poses = np.arange(starts[number], starts[number + 1]).reshape(-1, 3)
        calibration = 3 * len(ids) + 2 * number + np.arange(2)

        def odometry(v, each=each):
            steps = np.column_stack([_seen_from(v[:, :3], v[:, 3:5]) + v[:, 6:7] * (1, 0), v[:, 5] - v[:, 2] + v[:, 7]])
            return (steps - each.steps) / ODOMETRY_SIGMAS

        def sightings(v, each=each):
            return (np.column_stack([_seen_from(v[:, :3], v[:, 3:5]), v[:, 5]]) - each.points) / SIGHTING_SIGMA

        terms += [
            (lambda v: v / CALIBRATION_SIGMAS, calibration[None]),
            (odometry, np.hstack([poses[:-1], poses[1:], np.tile(calibration, (len(poses) - 1, 1))])),
            (sightings, np.hstack([poses[each.poses], 3 * row_of[each.ids, None] + np.arange(3)])),
        ]
    for _ in range(30):
        residuals, entries, count = [], [], 0
        for function, columns in terms:
            residuals.append(value := function(x[columns]))
            rows, count = count + np.arange(value.size), count + value.size
            for column, nudge in zip(columns.T, 1e-6 * np.eye(columns.shape[1]), strict=True):
                slopes = (function(x[columns] + nudge) - value).ravel() / 1e-6
                entries.append((slopes, rows, np.repeat(column, value.shape[1])))
        slopes, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        jacobian = coo_matrix((slopes, (rows, columns))).tocsc()
        information = (jacobian.T @ jacobian).tocsc()
        x -= (step := splu(information).solve(jacobian.T @ np.concatenate([each.ravel() for each in residuals])))
        if np.abs(step).max() < 1e-4:
            break
    solved = [x[start:end].reshape(-1, 3) for start, end in zip(starts, starts[1:], strict=False)]
    return Solution(ids, x[: 3 * len(ids)].reshape(-1, 3), information, solved)


def covariance(solution):
    """Of the landmarks, and then the calibrations."""
    size = solution.positions.size + 2 * len(solution.paths)
    return splu(solution.information).solve(np.eye(solution.information.shape[0], size))[:size]


def constraints_of(ids, positions, whole, planar=True):
    """From a dense covariance whose first rows are the landmarks'."""
    own = whole[: positions.size, : positions.size]
    root = np.linalg.cholesky(own)
    return fit_constraints(ids, positions, planar, own.__matmul__, lambda m, rng: root @ rng.normal(size=(len(own), m)))


def plain_map(ids, positions, sigma=0.02, **others):
    count = len(ids)
    sigmas, pinned, sightings = np.full((count, 3), sigma), np.zeros(count, bool), np.full(count, 100)
    return replace(Map("map", list(ids), np.array(positions, float), sigmas, pinned, sightings), **others)


def map_of(solution):
    """In the frame of the drive's start, as a robot makes it."""
    (x, y, heading), count = solution.paths[0][0], len(solution.ids)
    turn = Rotation.from_euler("z", -heading).as_matrix()
    positions, turns = (solution.positions - (x, y, 0.0)) @ turn.T, np.kron(np.eye(count), turn)
    whole = turns @ covariance(solution)[: 3 * count, : 3 * count] @ turns.T
    return plain_map(solution.ids, positions, constraints=constraints_of(solution.ids, positions, whole))


def implied_covariance(constraints):
    count = len(constraints.ids)
    jacobian = np.zeros((count, count, 3, 3))
    np.add.at(jacobian, (np.arange(count)[:, None], constraints.windows), constraints.weights)
    root = np.linalg.inv(jacobian.transpose(0, 2, 1, 3).reshape(3 * count, -1))
    return root @ root.T


def sigma_ratios(given, true):
    """The least and the greatest ratio of σ in any direction, and that of the RMS."""
    true = true[: len(given), : len(given)]
    ratios = np.sqrt(eigvalsh(given, true))
    return ratios.min(), ratios.max(), np.sqrt(np.trace(given) / np.trace(true))
