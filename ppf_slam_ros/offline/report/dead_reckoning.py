"""Odometry alone: where the motion input leads with no correction."""

import numpy as np

from ppf_slam_ros.pose import Pose


class DeadReckoning:
    def __init__(self, start: Pose) -> None:
        self._position, self._rotation = np.array(start.position), start.rotation
        self._last: np.ndarray | None = None

    def follow(self, odometer: np.ndarray) -> np.ndarray:
        """Positions (n, 3), from the next readings (n, 6) of the twist's running integral, angular first."""
        steps = np.diff(odometer, axis=0, prepend=odometer[:1] if self._last is None else self._last)
        halves = _matrices(0.5 * steps[:, :3])
        turned, reach = np.concatenate([self._rotation[None], halves @ halves]), 1
        while reach < len(turned):  # the running product, in log n passes
            turned[reach:] = turned[:-reach] @ turned[reach:]
            reach *= 2
        positions = self._position + np.cumsum((turned[:-1] @ (halves @ steps[:, 3:, None]))[:, :, 0], axis=0)
        self._position, self._rotation, self._last = positions[-1], turned[-1], odometer[-1:]
        return positions


def _matrices(turns: np.ndarray) -> np.ndarray:
    """Rodrigues' formula. SciPy's takes longer to import than this takes to run."""
    angles = np.linalg.norm(turns, axis=1)[:, None, None]
    skew = np.cross(np.eye(3), turns[:, None, :])
    return np.eye(3) + np.sinc(angles / np.pi) * skew + 0.5 * np.sinc(angles / (2 * np.pi)) ** 2 * (skew @ skew)
