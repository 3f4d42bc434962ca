"""Noise figures from residuals: `ppf-slam tune`, and the finding."""

import dataclasses

import numpy as np
import pytest
import yaml
from support import RUNS, needs_shared, ppf_slam
from support.feed import room_run
from support.refined import Refined
from support.tour import Errors, Tour

from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.offline.simulate import simulate
from ppf_slam_ros.refine.solver.noise import estimate_noise
from ppf_slam_ros.simulation import scenarios


@pytest.mark.parametrize("factor", [0.4, 4.0])
def test_the_true_noise_is_found_from_either_side(factor):
    """The tour's twist has σ 0.01 at 50 Hz, and its points 0.01 m on each axis at 3 to 7 m."""
    given = {"motion.angular_noise": 0.0014, "motion.linear_noise": 0.0014, "sighting.range_noise": 0.01}
    tour = Tour(Errors(), {name: factor * value for name, value in {**given, "sighting.bearing_noise": 0.002}.items()})
    tour.go(90).slam.refine()
    found = estimate_noise(graph := tour.slam._refiner.refiner.graph)
    a, b, c = found.sighting
    assert a + b * 5**2 == pytest.approx(0.01, rel=0.25)
    assert c == pytest.approx(0.01 * np.mean(1 / np.sum(graph.sightings["point"] ** 2, axis=1)) ** 0.5, rel=0.25)
    assert np.hypot(found.noise[2], 0.4 * found.slip[2]) == pytest.approx(0.0014, rel=0.4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"sighting__bearing_noise": 0.0008}, "noisier than the config says: raise sighting.bearing_noise"),
        ({"sighting__range_noise": 0.9}, "less noisy than the config says: lower sighting.range_noise"),
    ],
)
def test_figures_that_do_not_fit_are_a_finding(changes, words):
    findings = Refined(room_run(30), **changes).findings
    assert list(findings) == ["noise"] * bool(words)
    assert not words or words in findings["noise"]


@pytest.mark.slow
def test_tune_writes_a_config_that_runs_and_replaces_only_its_own(tmp_path):
    simulate(dataclasses.replace(scenarios.room(), rate=50, detections_per_second=10.0, duration=40.0), tmp_path, 0)
    (tmp_path / "mine.yaml").write_text("funnel.bound: 0.3\n")
    tune = ("tune", tmp_path / "bag", "--config", tmp_path / "mine.yaml", "--out")
    printed = ppf_slam(*tune, tmp_path / "tuned.yaml", check=True).stdout
    values = read_parameters(tmp_path / "tuned.yaml")
    assert (values["motion.planar"], values["funnel.bound"], values["calibration.sensors"]) == (True, 0.3, ["camera"])
    assert values["sighting.bearing_noise"] == pytest.approx(1.3 * 0.003, rel=0.3)
    assert "not determined by this recording: " in printed
    assert "motion.linear_slip" in printed  # the robot keeps one speed, and never moves sideways
    for target, words in (("tuned.yaml", "--overwrite"), ("mine.yaml", "is left alone"), (".", "is a folder")):
        assert words in ppf_slam(*tune, tmp_path / target, *["--overwrite"] * (target == "mine.yaml")).stderr
    assert (tmp_path / "mine.yaml").read_text() == "funnel.bound: 0.3\n"


@pytest.mark.slow
def test_too_short_a_recording_is_refused(tmp_path):
    simulate(dataclasses.replace(scenarios.room(), duration=0.5), tmp_path, 0)
    assert "tuning needs 100" in ppf_slam("tune", tmp_path / "bag", "--out", tmp_path / "tuned.yaml").stderr
    assert not (tmp_path / "tuned.yaml").exists()


@needs_shared
@pytest.mark.slow
def test_a_hand_held_rig_is_not_planar_and_is_tuned_as_well_as_by_hand(tmp_path):
    run = RUNS / "starry_night"
    ppf_slam("tune", run / "bag", "--out", tmp_path / "tuned.yaml", check=True)
    assert read_parameters(tmp_path / "tuned.yaml")["motion.planar"] is False
    arguments = ("--config", tmp_path / "tuned.yaml", "--truth", run / "truth.tum", "--out", tmp_path / "out")
    ppf_slam("run", run / "bag", *arguments, check=True)
    assert yaml.safe_load((tmp_path / "out/summary.yaml").read_text())["trajectory_rmse"] < 1.2 * 0.046
