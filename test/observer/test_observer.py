"""Scheduled gains, funnels that come and go, and late data, through the public API."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import write_survey
from support.drive import CIRCLE, RING, SENSORS, Drive, everything, nothing, skew, transform

from ppf_slam_ros import Slam, SlamError
from ppf_slam_ros.observer.covariance import LASTING_SHARE
from ppf_slam_ros.slam.belief import TYPICAL_RANGE

STILL = np.zeros(6)
AS_BUILT = {"calibration.learn": False}  # test_calibration.py has the same checks with it learned


def test_the_published_error_is_the_one_that_pose_map_and_sighting_give():
    drive = Drive(AS_BUILT, noise=0.02).go(5)
    points = drive.seen()[:4] + 0.03
    frame = drive.slam.add_sightings(drive.time, range(4), points)
    estimate, landmarks = drive.slam.estimate(), drive.slam.landmarks()
    placed = Rotation.from_quat(estimate.orientation).apply(points) + estimate.position
    assert frame.used.all()
    assert frame.error == pytest.approx([landmarks[i] for i in range(4)] - placed, abs=1e-12)


def test_near_the_funnel_s_centre_the_step_is_a_kalman_update(tmp_path):
    survey = write_survey(tmp_path / "map.yaml", RING[:3])
    slam = Slam({"map.load": survey, "initial_pose": [0, 0, 0], **AS_BUILT})
    noise, nudge = 0.03**2, np.random.default_rng(0).normal(size=(3, 3)) * 1e-5
    prior = np.diag([0.05**2, 0.05**2, 0.26**2, *[0.25] * 3, *[0.02**2] * 9])
    jacobian = np.hstack([np.vstack([np.hstack([skew(p), -np.eye(3)]) for p in RING[:3]]), np.eye(9)])
    gain = prior @ jacobian.T @ np.linalg.inv(jacobian @ prior @ jacobian.T + noise * np.eye(9))
    step, posterior = gain @ nudge.ravel(), prior - gain @ jacobian @ prior

    slam.add_sightings(1.0, range(3), RING[:3] + nudge, covariances=[noise * np.eye(3)] * 3)
    estimate, order = slam.estimate(), [3, 4, 5, 0, 1, 2]
    assert estimate.position == pytest.approx(step[3:6], abs=1e-9)
    assert Rotation.from_quat(estimate.orientation).as_rotvec() == pytest.approx(step[:3], abs=1e-9)
    assert list(slam.landmarks().values()) - RING[:3] == pytest.approx(step[6:].reshape(3, 3), abs=1e-9)
    lasting = LASTING_SHARE * (noise + 0.02**2) / 3  # what is published also has the map's error and the sensor's
    posterior[:6, :6] += np.diag([(0.02 / TYPICAL_RANGE) ** 2] * 3 + [0.02**2 + lasting] * 3)
    assert estimate.covariance == pytest.approx(posterior[np.ix_(order, order)], abs=1e-6)


def test_the_barrier_pulls_in_an_error_that_a_linear_gain_would_leave_outside():
    def error_left(bound):
        slam = Slam({**SENSORS, "funnel.bound": bound, "funnel.sigmas": 0, "funnel.rate": 100, "motion.timeout": 0.01})
        slam.add_twist(0.0, (0, 0, 0), (0, 0, 0))
        slam.add_sightings(0.0, [1], [[3, 0, 0]], covariances=[1e-6 * np.eye(3)])
        frame = slam.add_sightings(1.0, [1], [[3.5, 0, 0]], covariances=[np.eye(3)])
        assert frame.used.all()
        return abs(frame.error[0, 0])

    assert error_left(100.0) > 0.4
    assert 0.03 < error_left(0.05) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_the_bias_and_the_map(seed):
    bias = np.random.default_rng(seed).normal(size=6) * 0.01
    drive = Drive(AS_BUILT, seed=seed, bias=bias).go(60)
    assert drive.slam.estimate().bias == pytest.approx(bias, abs=0.002)
    assert drive.error < 0.05
    assert drive.map_error < 0.08


def test_closing_a_loop_straightens_landmarks_that_are_out_of_view():
    angles = np.arange(60) * np.pi / 30
    ring = np.column_stack([23 * np.sin(angles), 20 - 23 * np.cos(angles), np.cos(9 * angles)])
    twist, config = np.array([0, 0, 0.1, 2, 0, 0]), {"motion.planar": True}

    def nearest_one(points):  # one at a time leaves the yaw bias poorly known until the loop closes
        return np.flatnonzero(np.linalg.norm(points, axis=1) < 3.4)

    drive = Drive(config, ring, bias=[0, 0, 0.01, 0, 0, 0]).go(60, twist, nearest_one)
    before = drive.landmark_error(45)
    drive.go(6, twist, nearest_one)
    assert drive.landmark_error(45) < 0.5 * before


def test_a_funnel_opens_narrows_to_the_user_s_bound_and_reopens():
    drive = Drive({"funnel.bound": 0.25}).go(10, STILL, everything)
    bounds = np.array([frame.bound[0] for frame in drive.frames])
    assert [frame.verdicts[0] for frame in drive.frames] == ["new"] + ["used"] * 99
    assert np.all(np.diff(bounds, axis=0) < 0)
    assert bounds[-1] == pytest.approx(0.25, abs=1e-4)

    back = drive.go(3, STILL, nothing).go(0.1, STILL, everything).frames[-1]
    assert set(back.verdicts) == {"reopened"}
    assert np.all(back.bound > 0.25 + np.abs(back.error_before))


def test_the_bound_is_at_least_three_sigma_of_the_message_s_covariance():
    slam = Slam({"funnel.rate": 100})
    for t in (0.0, 1.0):
        frame = slam.add_sightings(t, [1], [[2, 0, 0]], covariances=[np.diag([0.25, 0.01, 1e-6])])
    assert frame.bound[0] == pytest.approx([1.5, 0.3, 0.1], abs=1e-4)


def test_planar_mode_keeps_height_and_tilt_exactly():
    drive = Drive({"motion.planar": True}).go(30)
    estimate = drive.slam.estimate()
    assert (estimate.position[2], *estimate.orientation[:2]) == (0, 0, 0)
    assert drive.error < 0.05


def test_the_result_does_not_depend_on_the_origin():
    near, far = Drive().go(30), Drive({"initial_pose": [1e4, -1e4, 0]}).go(30)
    assert far.slam.estimate().position - [1e4, -1e4, 0] == pytest.approx(near.slam.estimate().position, abs=1e-7)
    assert far.slam.landmarks()[5] - [1e4, -1e4, 0] == pytest.approx(near.slam.landmarks()[5], abs=1e-7)


def test_the_state_says_when_the_paper_s_assumption_does_not_hold():
    drive = Drive()
    assert drive.slam.tracking_state() == "waiting"
    assert drive.go(3, visible=everything).slam.tracking_state() == "tracking"
    assert drive.go(3, visible=lambda points: [0, 5]).slam.tracking_state() == "few landmarks"
    assert drive.error < 0.05
    assert drive.go(3, visible=nothing).slam.tracking_state() == "dead reckoning"


def test_collinear_landmarks_are_used_but_do_not_count_as_a_plane():
    drive = Drive(landmarks=[[x, 4, 0] for x in range(-6, 7, 3)]).go(20, visible=everything)
    assert drive.slam.tracking_state() == "few landmarks"
    assert drive.used_share(200) > 0.99
    assert drive.error < 0.15


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_any_order_within_the_history_gives_the_same_estimate(seed, labelled):
    rng = np.random.default_rng(seed)
    events = []
    for t in np.arange(300) * 0.05:
        pose = transform((2 * np.sin(t / 4), 2 - 2 * np.cos(t / 4), 0), (0, 0, t / 4))
        points = (RING - pose[:3, 3]) @ pose[:3, :3] + rng.normal(size=RING.shape) * 0.01
        points[3] += (0, 1, 0) if t > 2 else 0  # so that refusal and relearning are replayed too
        ids = np.flatnonzero(points[:, 0] > 0)
        twist = CIRCLE + rng.normal(size=6) * 0.01
        events.append(("add_twist", t, twist[:3], twist[3:]))
        events.append(("add_gyro", t + 0.01, twist[:3] + 0.003))
        events.append(("add_sightings", t + 0.02, ids if labelled else None, points[ids]))
    results = []
    for order in (events, sorted(events, key=lambda event: event[1] + rng.uniform(0, 0.9))):
        slam = Slam(SENSORS)
        for method, *arguments in order:
            getattr(slam, method)(*arguments)
        results.append(np.vstack([slam.estimate().position, sorted(map(list, slam.landmarks().values()))]))
    assert results[1] == pytest.approx(results[0], abs=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: s.add_twist(99.0, (0, 0, 0), (0, 0, 0)), "observer.history"),
        (lambda s: s.add_twist(np.nan, (0, 0, 0), (0, 0, 0)), "stamp"),
        (lambda s: s.add_twist(103, (0, 0), (0, 0, 0)), "angular must be 3"),
        (lambda s: s.add_gyro(103, (0, np.inf, 0)), "not finite"),
        (lambda s: s.add_sightings(103, [1, 2], [[1, 1, 1]]), "2 ids for 1 points"),
        (lambda s: s.add_sightings(103, [1], [1, 1, 1]), "shape"),
        (lambda s: s.add_sightings(103, [1, 2], [[1, 1, 1], [1]]), "shape"),
        (lambda s: s.add_sightings(103, [1.5], [[1, 1, 1]]), "whole number or text"),
        (lambda s: s.add_sightings(103, [1], [[1, 1, 1]], covariances=[1]), "covariances"),
        (lambda s: s.add_sightings(103, [1], [[1, 1, 1]], mount=[0] * 7), "no rotation"),
        (lambda s: s.add_sightings(103, None, np.ones((1001, 3))), "lidar"),
        (lambda s: s.add_sightings(103, range(20001), np.ones((20001, 3))), "limit of 20000"),
    ],
)
def test_bad_input_is_refused_by_name_and_changes_nothing(call, words):
    slam = Drive().go(2).slam
    before = slam.estimate()
    with pytest.raises(SlamError, match=words):
        call(slam)
    assert (slam.estimate().stamp, *slam.estimate().position) == (before.stamp, *before.position)


def test_ids_come_back_as_given_and_a_mount_is_applied():
    slam = Slam()
    quarter_turn = (1, 0, 0, 0, 0, 1, 1)  # not normalised
    frame = slam.add_sightings(0, [0, "007", "36:11", 7], np.eye(4, 3) + 1, mount=quarter_turn)
    assert frame.ids == list(slam.landmarks()) == [0, "007", "36:11", 7]
    assert slam.landmarks()[0] == pytest.approx([0, 2, 1])
    assert slam.add_sightings(0.1, ["7"], [[0, 1, 1]]).verdicts == ["used"]


def test_a_full_map_says_so_and_goes_on_with_the_landmarks_it_has(monkeypatch, caplog):
    monkeypatch.setattr("ppf_slam_ros.slam.store.MAX_LANDMARKS", 10)
    caplog.set_level("INFO")
    drive = Drive().go(10, visible=everything)
    assert list(drive.slam.landmarks()) == list(range(10))
    assert drive.error < 0.05
    assert "map full: it has 10 landmarks" in caplog.text
