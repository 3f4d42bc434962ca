"""Faults at other sizes, signs and times than the tables', two at once, with no term, and a saved calibration."""

import re

import numpy as np
import pytest
from support.refined import Refined

from benchmarks.faults import camera_faults as camera
from benchmarks.faults import motion_faults as motion
from benchmarks.faults.mishaps import MISHAPS
from benchmarks.faults.outcome import play
from benchmarks.faults.rooms import Route
from benchmarks.faults.scene import Scene
from benchmarks.faults.trials import trial
from ppf_slam_ros import Config
from ppf_slam_ros.slam.calibration.file import calibration_text

pytestmark = pytest.mark.slow


def lap(*faults, seed=3, **options):
    scene = Scene(seed, Route().laps(1).drive_to(6.0, 0.0))
    for fault, arguments in faults:
        fault(scene, **arguments)
    run = scene.run()
    fed = Refined(run.items, **options)
    fed.error = max(run.end_error(fed.track), run.map_error(fed.map))
    return fed


def saved(fed, folder):
    text = calibration_text(fed.pipeline.estimator.known_calibration(), Config())
    (folder / "calibration.yaml").write_text("".join(text))
    return {"calibration__file": folder / "calibration.yaml"}


@pytest.mark.parametrize(
    "name, options, pattern, figure",
    [
        ("focal_length", {"size": -0.15}, r"focal length in camera_info is (\d+)% too short", (15, 1)),
        ("unrectified", {"size": 0.15}, r"k₁ = \+([\d.]+)", (0.15, 0.03)),
        ("off_axle", {"size": -0.3}, r"([\d.]+) m behind", (0.3, 0.03)),
        ("mecanum", {"size": -0.25}, r"([\d.]+) times the true sideways", (0.75, 0.03)),
        ("stamps_late", {"size": 0.2, "at": 70.0}, r"(\d+) ms late.*since [5-7]\d s", (200, 20)),
        ("pan_stamps", {"size": -0.12}, r"(\d+) ms early", (120, 15)),
    ],
)
def test_a_fault_is_mended_and_told_in_the_user_s_terms(name, options, pattern, figure):
    outcome = play(run := MISHAPS[name].make(4, **options))
    assert not MISHAPS[name].shortfalls(run, outcome)
    assert float(re.search(pattern, outcome.findings[0][1])[1]) == pytest.approx(figure[0], abs=figure[1])


def test_two_faults_are_both_named():
    fed = lap((camera.focal_length, {"size": 0.12}), (motion.off_axle, {"size": 0.25}))
    assert set(fed.findings) == {"lens", "lever_arm"}
    assert fed.error < 0.15
    figures = fed.pipeline.estimator.calibration()
    assert figures["lever_arm"] == pytest.approx(0.25, abs=0.03)
    assert figures["sensors"]["camera"]["focal_factor"] == pytest.approx(1 / 1.12, abs=0.01)


def test_with_no_gyro_a_late_camera_and_early_wheels_are_one_finding():
    outcome = play(MISHAPS["stamps_late"].make(2, size=0.2, gyro=False))
    ((cause, text),) = outcome.findings
    assert cause == "delay"
    assert re.search("'camera' are .* late.*or else the odometry's twist is .* early", text)


@pytest.mark.parametrize(
    "fault, words",
    [
        ((camera.range_offset, {"size": 0.4}), "growing with range"),
        ((camera.camera_wobbles, {"size": 2.5}), "elevation"),
    ],
)
def test_what_the_model_lacks_is_unexplained_and_widens_the_covariance(fault, words):
    fed, sound = lap(fault), lap()
    assert list(fed.findings) == ["unexplained"]
    assert words in fed.findings["unexplained"]
    assert "'camera'" in fed.findings["unexplained"]
    spread = fed.pipeline.estimator.refinement.diagnosis.misfit.spread
    assert np.trace(fed.poses[-1][1].covariance[:2, :2]) > max(
        spread**2, np.trace(sound.poses[-1][1].covariance[:2, :2])
    )


def test_with_learning_off_a_fault_is_named_and_left_as_it_is():
    fed = lap((camera.focal_length, {"size": 0.2}), calibration__learn=False)
    assert list(fed.findings) == ["lens"]
    assert fed.pipeline.estimator.calibration()["sensors"]["camera"]["focal_factor"] == 1.0


def test_with_no_refiner_a_learned_figure_is_named_with_a_proviso():
    findings = lap((motion.wheel_radius, {"size": 0.12}), refinement__enabled=False).findings
    assert "if nothing else is wrong" in findings["scale"]


@pytest.mark.parametrize(
    "fault, cause",
    [((camera.tag_size, {}), "scale"), ((camera.stamps_early, {}), "delay"), ((camera.focal_length, {}), "lens")],
)
def test_a_saved_fault_stays_a_finding_and_yields_once_it_is_cured(fault, cause, tmp_path):
    file = saved(lap(fault), tmp_path)
    assert list(lap(fault, seed=4, **file).findings) == [cause]
    cured = lap(seed=4, **file)
    assert list(cured.findings) == ["calibration_file"]
    assert cured.error < 0.15
    assert not lap(seed=5, **saved(cured, tmp_path)).findings


def test_a_saved_lens_applies_from_the_first_frame(tmp_path):
    fault = camera.focal_length, {"size": 0.2}
    first = lap(fault)
    second = lap(fault, **saved(first, tmp_path))
    healthy = lap(**saved(lap(), tmp_path))  # its gyro and wheels are known from the start too
    early = [np.abs(fed.track[:200, 1] - healthy.track[:200, 1]).max() for fed in (first, second)]
    assert early[1] < 0.1 < early[0]


@pytest.mark.parametrize(
    ("seed", "kinds", "causes"),
    [
        pytest.param(83, ("rolling_shutter", "focal_slightly"), {"lens"}, id="an early guess that all the data drops"),
        pytest.param(84, ("stamps_late", "camera_zooms"), {"delay", "lens"}, id="an onset that looks like slip"),
        pytest.param(302, ("camera_zooms",), {"lens"}, id="an onset that looks like two tags of one id"),
        pytest.param(109, ("camera_not_optical", "tags_swapped"), {"unexplained"}, id="a fit that ends badly"),
    ],
)
def test_no_part_that_works_is_blamed(seed, kinds, causes):
    assert {cause for cause, _ in trial(seed, kinds).findings} == causes
