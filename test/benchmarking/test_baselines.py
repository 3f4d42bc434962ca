"""The benchmark's converters, scores and peer estimators."""

import dataclasses
import math
from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared

from benchmarks import datasets, scoring
from benchmarks.baselines import DeadReckoning, InvariantEkf, run, se3
from benchmarks.baselines.preintegration import Preintegrator
from benchmarks.datasets import Frame, Noise, Recording

SHARED = RUNS.parents[1]

pytestmark = pytest.mark.slow  # the peers are not the product, and compile kernels of their own
NOISE = Noise((0.003,) * 3, (0.01,) * 3, 0.01, 0.0, 0.003, (0.03,) * 3, (0.1,) * 3)
SPATIAL_BIAS = np.array([0.01, -0.02, 0.03, 0.1, -0.05, 0.05])
PLANAR_AXES = np.array([0, 0, 1, 1, 1, 0])


def matrix_exp(xi: np.ndarray) -> np.ndarray:
    """A reference that shares no formula with se3.exp."""
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = np.cross(np.eye(3), xi[:3]), xi[3:]
    return expm(generator)


def scene(planar: bool = False, bias: np.ndarray = SPATIAL_BIAS, outliers: float = 0.0) -> Recording:
    """Fifteen seconds among twelve landmarks, four of them in each frame. Frames fall between twists."""
    rng = np.random.default_rng(0)
    mask = PLANAR_AXES if planar else np.ones(6)
    space = mask[3:]
    landmarks = rng.uniform(-6, 6, (12, 3)) * space
    pose, twists, frames, truth = np.eye(4), [], [], []
    for step in range(150):
        stamp = 100 + 0.1 * step
        twist = mask * [0.1 * math.sin(step / 9), 0.1, 0.4, 1.0, 0.0, 0.2 * math.cos(step / 7)]
        twists.append([stamp, *(twist + mask * bias)])
        truth.append([stamp, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()])
        ids = (step // 10 + np.arange(4)) % 12
        points = se3.transform(np.linalg.inv(pose @ matrix_exp(0.04 * twist)), landmarks[ids])
        points += space * rng.normal(0, 0.005, (4, 3))
        # A first sighting stays clean: no peer is meant to undo a wrong one.
        points[:3] += space * rng.normal(0, 1, (3, 3)) * (rng.random((3, 1)) < outliers) * (step > 0)
        frames.append(Frame(stamp + 0.04, ids, points))
        pose = pose @ matrix_exp(0.1 * twist)
    noise, origin = dataclasses.replace(NOISE, planar=planar), space * [0.3, -0.1, 0.2]
    return Recording("scene", np.array(twists), frames, origin, np.array(truth), dict(enumerate(landmarks)), noise)


def errors(estimator, recording: Recording) -> tuple[float, float]:
    result = run(estimator, recording)
    trajectory = scoring.trajectory_rmse(result.trajectory, recording.truth)
    return trajectory, scoring.map_rmse(result.landmarks, recording.landmarks)


def isam2(noise: Noise, sensor_origin: np.ndarray, **options):
    pytest.importorskip("gtsam")
    from benchmarks.baselines.isam2 import Isam2

    return Isam2(noise, sensor_origin, **options)


@pytest.mark.parametrize("scale", [0.0, 1e-6, 1e-3, 1.0])
def test_exp_is_the_matrix_exponential(scale):
    xi = np.array([scale, -2 * scale, 0.5 * scale, 1.0, 2.0, 3.0])
    np.testing.assert_allclose(se3.exp(xi), matrix_exp(xi), atol=1e-10)


def test_bias_jacobian_predicts_the_motion_under_another_bias():
    change = 1e-3 * SPATIAL_BIAS
    assumed, actual = Preintegrator(NOISE), Preintegrator(NOISE)
    actual.restart(change)
    for stamp, *twist in scene().twists[:30]:
        assumed.add_twist(stamp, twist)
        actual.add_twist(stamp, twist)
    np.testing.assert_allclose(assumed.motion @ se3.exp(assumed.bias_jacobian @ change), actual.motion, atol=1e-6)


def test_dead_reckoning_is_exact_without_bias_and_drifts_with_it():
    assert errors(DeadReckoning(NOISE, np.zeros(3)), scene(bias=np.zeros(6)))[0] < 1e-9
    assert errors(DeadReckoning(NOISE, np.zeros(3)), scene())[0] > 0.2


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("outliers", [0.0, 0.08])
@pytest.mark.parametrize("peer", [InvariantEkf, isam2])
def test_peers_find_the_path_the_map_and_the_bias(peer, outliers, planar):
    recording = scene(planar, outliers=outliers)
    estimator = peer(recording.noise, recording.sensor_origin)
    assert max(errors(estimator, recording)) < 0.02
    np.testing.assert_allclose(estimator.bias, SPATIAL_BIAS * (PLANAR_AXES if planar else 1), atol=0.005)


@pytest.mark.parametrize("planar", [False, True])
def test_isam2_without_bias_times_each_update(planar):
    recording = scene(planar, bias=np.zeros(6))
    estimator = isam2(recording.noise, recording.sensor_origin, estimate_bias=False)
    result = run(estimator, recording)
    assert scoring.trajectory_rmse(result.trajectory, recording.truth) < 0.02
    assert np.all(np.array(estimator.update_seconds) < result.frame_seconds)


def test_capped_ekf_still_reports_the_whole_map():
    recording = scene()
    assert max(errors(InvariantEkf(NOISE, recording.sensor_origin, max_landmarks=5), recording)) < 0.05


@pytest.mark.parametrize("peer", [DeadReckoning, InvariantEkf, isam2])
def test_peers_take_empty_frames_repeated_ids_and_frames_before_any_twist(peer):
    estimator = peer(NOISE, np.zeros(3))
    estimator.add_frame(1.0, np.empty(0, np.int64), np.empty((0, 3)))
    for stamp in (2.0, 3.0):
        estimator.add_frame(stamp, np.array([7, 7]), np.array([[1.0, 2.0, 3.0]] * 2))
    np.testing.assert_allclose(estimator.landmarks()[7], [1, 2, 3])
    np.testing.assert_allclose(estimator.position(), 0, atol=1e-9)


def test_cutting_a_recording_short_leaves_earlier_poses_unchanged():
    whole = scene()
    cut = dataclasses.replace(whole, twists=whole.twists[:50], frames=whole.frames[:50])
    long, short = (run(InvariantEkf(NOISE, whole.sensor_origin), recording) for recording in (whole, cut))
    np.testing.assert_array_equal(short.trajectory, long.trajectory[:100])


def test_scores_forgive_a_rigid_motion_and_nothing_else():
    points = np.random.default_rng(1).normal(size=(40, 3))
    assert scoring.aligned_rmse(se3.transform(matrix_exp(np.arange(6.0)), points), points) < 1e-9
    assert scoring.aligned_rmse(-points, points) > 0.5
    assert scoring.aligned_rmse(2 * points, points) > 0.5
    assert scoring.aligned_rmse(points * np.nan, points) == math.inf


def test_incomplete_estimates_score_infinity():
    recording = scene()
    assert scoring.trajectory_rmse(recording.truth[:100], recording.truth) == math.inf
    assert scoring.map_rmse({0: np.zeros(3)}, recording.landmarks) == math.inf
    assert math.isnan(scoring.map_rmse({}, None))


CONVERTERS = {
    "mrclam": partial(datasets.mrclam, robot=4),  # the shortest, and the one with the most repeated stamps
    "starry_night": datasets.starry_night,
    **{f"kitti_{drive}": partial(datasets.kitti, drive=drive) for drive in datasets.KITTI_DRIVES},
}


@needs_shared
@pytest.mark.parametrize("name", CONVERTERS)
def test_converters_match_the_bags(name):
    pytest.importorskip("rosbags")
    ours = CONVERTERS[name](SHARED / "data" / "raw")
    bag = datasets.from_bag(SHARED / "data" / "runs" / ours.name, ours.noise)
    shift = round(bag.twists[0, 0] - ours.twists[0, 0])  # Starry Night's bag does not start at zero
    same = partial(np.testing.assert_allclose, rtol=0, atol=1e-5)
    for rows, expected in ((ours.twists, bag.twists), (ours.truth, bag.truth)):
        same(rows[:, 0] + shift, expected[:, 0])
        same(rows[:, 1:], expected[:, 1:])
    same(ours.sensor_origin, bag.sensor_origin)
    same([frame.stamp + shift for frame in ours.frames], [frame.stamp for frame in bag.frames])
    assert [frame.ids.tolist() for frame in ours.frames] == [frame.ids.tolist() for frame in bag.frames]
    same(*(np.vstack([frame.points for frame in r.frames]) for r in (ours, bag)), atol=1e-4)  # bags hold float32
    assert (ours.landmarks or {}).keys() == (bag.landmarks or {}).keys()
    for key in ours.landmarks or {}:
        same(ours.landmarks[key], bag.landmarks[key])
