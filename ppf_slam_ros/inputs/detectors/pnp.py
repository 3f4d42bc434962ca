"""The pose of square tags from their corners in an image, for all the tags of a frame at once.

The two poses that a square allows come from IPPE (Collins and Bartoli, "Infinitesimal plane-based pose estimation",
IJCV 2014). Levenberg-Marquardt refines both, and the one with the smaller reprojection error is kept.
"""

import numpy as np

# The corners in the tag's frame, in half sides and in AprilTag's order. Seen from the front, x is to the right,
# y is up and z comes out of the tag, as in apriltag_ros's `pnp`.
SQUARE = np.array([(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)])

MAX_ITERATIONS = 12  # most frames take two or three; a tag seen head-on converges slowly, in its tilt only
CONVERGED_SHARE = 1e-2  # of the squared error: a step that changes less than this share of it ends the iteration
FIRST_DAMPING = 1e-4  # of the normal equations' diagonal; IPPE starts close, so Gauss-Newton's step is tried first
DAMPING_DECREASE, DAMPING_INCREASE = 0.3, 30.0  # factors, after a step that helped and after one that did not
DISCARD_RATIO = 2.0  # a pose with more than this many times the other's squared error need not be finished
MAX_SLOPE = 1e3  # of a corner's ray against the optical axis; beyond any lens that can be rectified
MIN_AREA = 1e-12  # on the plane z = 1; far below a square pixel

_NEXT, _OPPOSITE, _PREVIOUS = [1, 2, 3, 0], [2, 3, 0, 1], [3, 0, 1, 2]
_TO_HOMOGRAPHY = np.column_stack([SQUARE, np.ones(4)]) / 4.0
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(0, 2, 1).reshape(3, 9)  # v @ this is [v]×
_EYE3, _EYE6 = np.eye(3), np.eye(6)


def square_poses(corners: np.ndarray, size: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions (n, 3) and quaternions xyzw (n, 4) in the optical frame, from corners (n, 4, 2) on the plane z = 1.

    `size` is the side, for all tags or for each. A tag whose corners make no convex quadrilateral gets NaN.
    """
    positions, quaternions = np.full((len(corners), 3), np.nan), np.full((len(corners), 4), np.nan)
    with np.errstate(all="ignore"):
        areas = _opposite_areas(corners)
        valid = (areas * np.sign(areas[:, :1]) > MIN_AREA).all(1) & (np.abs(corners) < MAX_SLOPE).all((1, 2))
        if count := int(valid.sum()):
            seen = corners[valid]
            poses, errors = _refined(_ippe(seen, areas[valid]), np.concatenate([seen, seen]))
            best = poses[np.arange(count) + count * (errors[count:] < errors[:count])]
            positions[valid], quaternions[valid] = best[:, :, 3], _quaternions(best[:, :, :3])
    return positions * (0.5 * np.reshape(size, (-1, 1))), quaternions


def _opposite_areas(corners: np.ndarray) -> np.ndarray:
    """For each corner, twice the signed area of the other three's triangle. Its depth is in proportion to that."""
    far = corners[:, _OPPOSITE]
    a, b = corners[:, _PREVIOUS] - far, corners[:, _NEXT] - far
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _ippe(corners: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """[R | t] in half sides, (2n, 3, 4): every tag's first pose, and then every tag's second."""
    count = len(corners)
    in_space = np.concatenate([corners, np.ones((count, 4, 1))], 2) * areas[..., None]
    homography = in_space.transpose(0, 2, 1) @ _TO_HOMOGRAPHY
    # With the camera turned to the tag's centre, the homography's Jacobian is R's upper left block over the range.
    distance = np.sqrt((homography[:, :, 2] ** 2).sum(1)) * np.sign(areas[:, 0])
    ray = homography[:, :, 2] / distance[:, None]
    half_way = ray + _EYE3[2]
    view = _EYE3 - half_way[:, :, None] * half_way[:, None] / half_way[:, 2, None, None]
    view[:, :, 2] = ray
    jacobian = view[:, :, :2].transpose(0, 2, 1) @ homography[:, :, :2] / distance[:, None, None]
    gram = jacobian.transpose(0, 2, 1) @ jacobian
    a, b, d = gram[:, 0, 0], gram[:, 0, 1], gram[:, 1, 1]
    largest = 0.5 * (a + d) + np.hypot(0.5 * (a - d), b)  # the block's larger singular value is 1
    axes = np.empty((2, count, 3, 2))
    axes[:, :, :2] = jacobian / np.sqrt(largest)[:, None, None]
    axes[0, :, 2, 0] = np.sqrt(np.maximum(1.0 - a / largest, 0.0))
    axes[0, :, 2, 1] = np.copysign(np.sqrt(np.maximum(1.0 - d / largest, 0.0)), -b)
    axes[1, :, 2] = -axes[0, :, 2]
    poses = np.empty((2, count, 3, 4))
    poses[..., :2] = view @ axes
    poses[..., 2] = (_skew(poses[..., 0]) @ poses[..., 1:2])[..., 0]
    poses[..., 3] = ray / np.sqrt(largest)[:, None]
    return poses.reshape(-1, 3, 4)


def _skew(vectors: np.ndarray) -> np.ndarray:
    return (vectors @ _CROSS).reshape(*vectors.shape, 3)


def _normal_equations(poses: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """[J r]ᵀ[J r], (n, 7, 7), for the reprojection residual r and a step of rotation, then translation."""
    arms = SQUARE @ poses[:, :, :2].transpose(0, 2, 1)
    points = arms + poses[:, None, :, 3]
    inverse_depth = 1.0 / np.maximum(points[..., 2:], 1e-9)  # a corner behind the camera gets a huge error
    projected = points[..., :2] * inverse_depth
    rows = np.zeros((len(poses), 4, 2, 7))
    rows[..., 0, 3] = rows[..., 1, 4] = inverse_depth[..., 0]
    rows[..., 5] = -projected * inverse_depth
    rows[..., :3] = rows[..., 3:6] @ _skew(-arms)
    rows[..., 6] = corners - projected
    stacked = rows.reshape(-1, 8, 7)
    return stacked.transpose(0, 2, 1) @ stacked


def _refined(poses: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poses, and their squared reprojection errors."""
    equations, damping = _normal_equations(poses, corners), np.full((len(poses), 1, 1), FIRST_DAMPING)
    for _ in range(MAX_ITERATIONS):
        information = equations[:, :6, :6]
        steps = np.linalg.solve(information * (1.0 + damping * _EYE6), equations[:, :6, 6:])[..., 0]
        # Cayley's rotation: exactly orthogonal, and the exponential to second order.
        turn = _skew(0.5 * steps[:, :3])
        factor = 2.0 / (1.0 + 0.25 * (steps[:, :3] ** 2).sum(1))
        trial = poses.copy()
        trial[:, :, :3] += (factor[:, None, None] * (turn + turn @ turn)) @ poses[:, :, :3]
        trial[:, :, 3] += steps[:, 3:]
        at_trial = _normal_equations(trial, corners)
        before, gain = equations[:, 6, 6], equations[:, 6, 6] - at_trial[:, 6, 6]
        better = (gain > 0.0)[:, None, None]
        poses, equations = np.where(better, trial, poses), np.where(better, at_trial, equations)
        damping = np.where(better, np.maximum(DAMPING_DECREASE * damping, FIRST_DAMPING**2), DAMPING_INCREASE * damping)
        errors, is_moving = equations[:, 6, 6], np.abs(gain) > CONVERGED_SHARE * before + MIN_AREA**2
        if not is_moving[errors <= DISCARD_RATIO * errors.reshape(2, -1)[::-1].ravel()].any():
            break
    return poses, equations[:, 6, 6]


def _quaternions(rotations: np.ndarray) -> np.ndarray:
    """4 q qᵀ is linear in R. Its row with the largest diagonal entry gives q best."""
    products, transposed = np.empty((len(rotations), 4, 4)), rotations.transpose(0, 2, 1)
    trace = np.einsum("nii->n", rotations)
    products[:, :3, :3] = rotations + transposed + (1.0 - trace)[:, None, None] * _EYE3
    products[:, 3, :3] = products[:, :3, 3] = (rotations - transposed)[:, [2, 0, 1], [1, 2, 0]]
    products[:, 3, 3] = 1.0 + trace
    rows = products[np.arange(len(products)), np.einsum("nii->ni", products).argmax(1)]
    return rows / np.copysign(np.sqrt((rows**2).sum(1)), rows[:, 3])[:, None]
