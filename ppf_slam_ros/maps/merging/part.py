"""One map within a merge: its points, which bend in its own frame, and that frame, which moves."""

import numpy as np
from scipy.sparse import coo_matrix, vstack
from scipy.spatial.transform import Rotation

from ppf_slam_ros.maps.constraints import linearise, point_rotations
from ppf_slam_ros.maps.merging.placing import Placement
from ppf_slam_ros.maps.value import LEAST_SIGMA, PINNED_SIGMA, Map
from ppf_slam_ros.registration.rigid import point_jacobians


def block_matrix(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> coo_matrix:
    """Blocks (n, a, b) whose first entries are at `rows` and `columns` (n,)."""
    i, j = np.indices(blocks.shape[1:])
    places = (rows[:, None, None] + i).ravel(), (columns[:, None, None] + j).ravel()
    return coo_matrix((blocks.ravel(), places), shape)


class Part:
    """Its unknowns are its points, and then the turn and the shift of its frame, as far as they are free."""

    def __init__(self, content: Map, placement: Placement, is_first: bool, fixed: np.ndarray, share: float) -> None:
        """The landmarks `fixed` (n,) keep their places in it. `share` is a factor on all that its constraints know."""
        self.content, self.share, self.scatter = content, share, 0.0
        constraints = content.constraints
        point_of = {name: point for point, name in enumerate(constraints.ids)} if constraints else {}
        self.rows = np.array([point_of.get(name, -1) for name in content.ids], int)  # each landmark's point
        is_loose, tied = self.rows < 0, constraints.positions if constraints else np.zeros((0, 3))
        self.rows[is_loose] = len(tied) + np.arange(np.count_nonzero(is_loose))
        self.points = np.vstack([tied, content.positions[is_loose]])
        self._held, self._fixed = np.flatnonzero(is_loose | fixed), fixed

        self._centre, self._rotation = self.points.mean(axis=0), placement.motion.rotation
        self._origin = placement.motion.transform(self._centre)
        self.free = np.arange(6 if is_first else 2 if placement.is_level else 0, 6)

    @property
    def size(self) -> int:
        return self.points.size + len(self.free)

    def hold_frame(self) -> None:
        self.free = self.free[:0]

    def positions(self) -> np.ndarray:
        """Of its landmarks, in the first map's frame."""
        return (self.points[self.rows] - self._centre) @ self._rotation.T + self._origin

    def rotations(self) -> np.ndarray:
        """For each landmark, from the map as it was to the merged one."""
        local = np.tile(np.eye(3), (len(self.points), 1, 1))
        if constraints := self.content.constraints:
            local[: len(constraints.ids)] = point_rotations(constraints, self.points)
        return self._rotation @ local[self.rows]

    def position_jacobian(self) -> coo_matrix:
        count = len(self.rows)
        rows, shape, eyes = 3 * np.arange(count), (3 * count, self.size), np.tile(np.eye(3), (count, 1, 1))
        by_frame = point_jacobians(self.positions() - self._origin)[..., self.free]
        by_points = block_matrix(self._rotation @ eyes, rows, 3 * self.rows, shape)
        return by_points + block_matrix(by_frame, rows, np.full(count, self.points.size), shape)

    def linearise(self) -> tuple[np.ndarray, coo_matrix]:
        """Whitened residuals and their Jacobian: of the sigmas and pins, and of the constraints."""
        content, held = self.content, self._held
        sigmas = content.sigmas if content.global_sigmas is None else np.fmax(content.sigmas, content.global_sigmas)
        sigmas = np.maximum(sigmas[held], max(LEAST_SIGMA, self.scatter))
        weights = np.where(self._fixed[held, None], 1.0 / PINNED_SIGMA, np.sqrt(self.share) / sigmas)
        residuals = (weights * (self.points[self.rows[held]] - content.positions[held])).ravel()
        places = 3 * np.arange(len(held)), 3 * self.rows[held]
        jacobian = block_matrix(weights[..., None] * np.eye(3), *places, (len(residuals), self.size))
        if not content.constraints:
            return residuals, jacobian
        windows, scale = content.constraints.windows, np.sqrt(self.share)
        strains, blocks = linearise(content.constraints, self.points)
        places = 3 * np.repeat(windows[:, 0], windows.shape[1]), 3 * windows.ravel()
        by_points = block_matrix(scale * blocks.reshape(-1, 3, 3), *places, (strains.size, self.size))
        return np.concatenate([residuals, scale * strains.ravel()]), vstack([jacobian, by_points])

    def move(self, step: np.ndarray) -> None:
        motion = np.zeros(6)
        motion[self.free] = step[self.points.size :]
        self.points = self.points + step[: self.points.size].reshape(-1, 3)
        self._rotation = Rotation.from_rotvec(motion[:3]).as_matrix() @ self._rotation
        self._origin = self._origin + motion[3:]
