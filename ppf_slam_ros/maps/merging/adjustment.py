"""Bending all the maps at once, so that landmarks that are one come together, and finding those that are not.

A link joins two maps' landmarks. They are numbered through all the maps, one map after another.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import block_diag, coo_matrix, diags, identity, kron, vstack
from scipy.sparse.linalg import splu

from ppf_slam_ros.maps.merging.part import Part
from ppf_slam_ros.maps.merging.placing import LEAST_SCATTER
from ppf_slam_ros.maps.value import PINNED_SIGMA

GAP_SIGMAS = 4.5  # a link with Cauchy's weight closes a gap of up to this many σ of what the maps allow
MEDIAN_GAP = 1.54  # σ: the median length of a normal error in three dimensions
MOST_SCATTER = 0.3  # m; maps that differ by more than this all over are not of one site
FRAME_DAMPING = 1e-6  # 1/m² and 1/rad²; holds a frame that no link does
MOST_STEPS, LEAST_STEP = 40, 1e-3  # of Gauss–Newton; and the m by which one must move a landmark


class Adjustment:
    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.owners = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])  # each landmark's map
        self.scatters = np.zeros(len(parts))  # m, for each map the σ of the gaps that bending it leaves
        self.misfit = 0.0  # the gaps that `tie` closed, over those that the maps' uncertainty leads to expect

    def positions(self) -> np.ndarray:
        return np.vstack([part.positions() for part in self.parts])

    def agreeing(self, links: np.ndarray) -> np.ndarray:
        """Those of the links (m, 2) that can close."""
        owners = self.owners[links]
        # A landmark in many maps has many links. Together they pull no harder than one.
        shares = 1.0 / np.bincount(links.ravel())[links].max(axis=1)
        for _ in range(MOST_STEPS):
            gaps = np.linalg.norm(self._gaps(links), axis=1)
            medians = np.array([np.median(gaps[(owners == k).any(axis=1)]) for k in range(len(self.parts))])
            self.scatters = np.minimum(medians / MEDIAN_GAP, MOST_SCATTER)
            scatters = np.maximum(self.scatters[owners].max(axis=1), LEAST_SCATTER)
            if self._step(links, np.sqrt(shares) / np.hypot(scatters, 2.0 * gaps / GAP_SIGMAS)) < LEAST_STEP:
                break
        return links[np.linalg.norm(self._gaps(links), axis=1) < GAP_SIGMAS * scatters]

    def tie(self, links: np.ndarray, relatives: Sequence[Part]) -> None:
        """Close these links, which must make no cycle. The covariance is then that of the result.

        The first map's `relatives` know its frame too. If that were left out, the frame would loosen at every merge.
        """
        weights = np.full(len(links), 1.0 / PINNED_SIGMA)
        for part, scatter in zip(self.parts, self.scatters.tolist(), strict=True):
            part.scatter = scatter  # a sigma says nothing of a map's drift, and the gaps do
        for _ in range(MOST_STEPS):
            if self._step(links, weights) < LEAST_STEP:
                break
        cost = sum(float(np.sum(part.linearise()[0] ** 2)) for part in self.parts)
        self.misfit = float(np.sqrt(cost / max(1, 3 * len(links) - sum(len(part.free) for part in self.parts))))
        for part in relatives:
            part.hold_frame()
        self._step(links, weights)

    def covariance_times(self, landmarks: np.ndarray, right: np.ndarray) -> np.ndarray:
        jacobian = self._by_unknowns[_axes(landmarks)]
        return jacobian @ self._lu.solve(jacobian.T @ right)

    def draw(self, landmarks: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((self._jacobian.shape[0], count))
        return self._by_unknowns[_axes(landmarks)] @ self._lu.solve(self._jacobian.T @ noise)

    def _gaps(self, links: np.ndarray) -> np.ndarray:
        return np.diff(self.positions()[links], axis=1)[:, 0]

    def _step(self, links: np.ndarray, weights: np.ndarray) -> float:
        """One of Gauss–Newton. Returns how far it moved a landmark, at most."""
        before = self.positions()
        residuals, jacobians = zip(*(part.linearise() for part in self.parts), strict=True)
        self._by_unknowns = block_diag([part.position_jacobian() for part in self.parts], "csr")
        signs = (weights[:, None] * (-1.0, 1.0)).ravel(), (np.repeat(np.arange(len(links)), 2), links.ravel())
        differences = kron(coo_matrix(signs, (len(links), len(before))), identity(3), "csr")
        self._jacobian = jacobian = vstack([block_diag(jacobians), differences @ self._by_unknowns], "csr")
        information = jacobian.T @ jacobian + diags(np.full(jacobian.shape[1], FRAME_DAMPING))
        self._lu = splu(information.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        step = -self._lu.solve(
            jacobian.T @ np.concatenate([*residuals, (weights[:, None] * self._gaps(links)).ravel()])
        )
        if not np.isfinite(step).all():
            raise ArithmeticError("the normal equations have no finite solution")
        for part, own in zip(self.parts, np.split(step, np.cumsum([part.size for part in self.parts])), strict=False):
            part.move(own)
        return float(np.abs(self.positions() - before).max())


def _axes(landmarks: np.ndarray) -> np.ndarray:
    return (3 * landmarks[:, None] + np.arange(3)).ravel()
