"""The programs, commands and files of each release work unchanged, and about as accurately as they did.

The figures here are RMS errors in metres, with no alignment, which the release itself gave on the same input.
"""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from support import ROOT, ppf_slam

from ppf_slam_ros import Config, Slam
from ppf_slam_ros.cli import parser

FIRST, SECOND = ROOT / "test/data/first_release", ROOT / "test/data/second_release"  # commits 4c1b5c2 and 82f77fd
MARGIN = 1.25
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda folder: folder.name)


def python(*words):
    result = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def recorded(folder, is_calibrated=False):
    pytest.importorskip("rosbags")
    python(SECOND / "drive.py", folder, *["calibrated"] * is_calibrated)
    return folder / "bag"


def run(bag, out, *flags):
    """The error of the live trajectory, but for its first second."""
    flags += ("--twist", "/wheels", "--truth", bag.with_name("truth.tum"), "--out", out)
    ppf_slam("run", bag, *flags, check=True)
    track, truth = np.loadtxt(out / "trajectory.tum")[-1180:], np.loadtxt(bag.with_name("truth.tum"))[-1180:]
    assert track[:, 0] == pytest.approx(truth[:, 0], abs=1e-3, rel=0)
    return np.sqrt(np.mean(np.sum((track[:, 1:4] - truth[:, 1:4]) ** 2, axis=1)))


def test_the_first_release_s_program(tmp_path):
    assert python(FIRST / "program.py", tmp_path) == "done\n"


def test_the_second_release_s_program(tmp_path):
    found = json.loads(python(SECOND / "program.py", tmp_path))
    for name, then in {"mapping": 0.0186, "map": 0.0061, "localising": 0.0101, "no ids": 0.0165}.items():
        assert found[name] < MARGIN * then, name


def test_the_first_release_s_command_on_a_calibrated_robot(tmp_path):
    bag = recorded(tmp_path, is_calibrated=True)
    assert run(bag, tmp_path / "out", "--config", FIRST / "config.yaml", "--write-bag") < MARGIN * 0.0198


def test_the_second_release_s_command_localises_with_its_files(tmp_path):
    files = (word for name in ("config", "map", "calibration") for word in (f"--{name}", SECOND / f"{name}.yaml"))
    assert run(recorded(tmp_path), tmp_path / "out", *files, "--localize") < MARGIN * 0.0094


@pytest.mark.slow
def test_the_second_release_s_commands_tune_and_then_replace_its_results(tmp_path):
    bag, out = recorded(tmp_path), shutil.copytree(SECOND, tmp_path / "out")
    ppf_slam("tune", bag, "--twist", "/wheels", "--out", tmp_path / "tuned.yaml", check=True)
    assert run(bag, out, "--config", tmp_path / "tuned.yaml", "--overwrite") < MARGIN * 0.0124
    for name in ("config.yaml", "map.yaml", "calibration.yaml"):
        assert (out / name).read_text() != (SECOND / name).read_text()


def test_every_released_flag_is_taken():
    reading = "bag --config c --namespace n --imu i --odom o --twist t --landmarks a --landmarks b --out o --overwrite"
    for line in (
        f"run {reading} --map m --localize --calibration c --truth t --write-bag",
        f"tune {reading}",
        "simulate small_building --duration 1 --seed 2 --out o --overwrite",
        "compile",
    ):
        assert parser().parse_args(line.split()).command == line.split()[0]


@each_release
def test_every_parameter_keeps_its_value(release):
    config = Config.load(release / "config.yaml")
    for name, value in yaml.safe_load((release / "config.yaml").read_text())["/**"]["ros__parameters"].items():
        flat = {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, dict) else {name: value}
        assert {key: [""] if config[key] == [] else config[key] for key in flat} == flat  # ROS has no empty list


@each_release
def test_the_map_is_written_back_whole(release, tmp_path):
    Slam({"map.load": release / "map.yaml"}).save_map(tmp_path / "map.yaml")
    assert (tmp_path / "map.yaml").read_text() == (release / "map.yaml").read_text()


def test_every_figure_of_the_calibration_file_is_applied():
    saved = yaml.safe_load((SECOND / "calibration.yaml").read_text())["/**"]["ros__parameters"]["calibration"]
    slam = Slam({"calibration.file": SECOND / "calibration.yaml"})
    slam.add_sightings(0.0, [1], [(3, 0, 0)], mount=(0.2, 0, 0.3, 0, 0, 0, 1), sensor="camera")
    figures = slam.calibration()
    for name in ("speed_factor", "turn_factor", "turn_per_metre"):
        assert figures[name] == pytest.approx(saved[name])
    camera = figures["sensors"]["camera"]
    assert [*camera["mount_correction"], camera["delay"]] == pytest.approx(saved["mounts"] + saved["delays"])


@pytest.mark.node
@pytest.mark.parametrize(("release", "landmarks"), [(FIRST, "7"), (SECOND, "18")], ids=["first", "second"])
def test_the_node_starts_with_its_files(release, landmarks, probe, tmp_path):
    calibration = {"calibration__file": shutil.copy(SECOND / "calibration.yaml", tmp_path)} if release == SECOND else {}
    node = probe.start(config=release / "config.yaml", map__load=release / "map.yaml", **calibration)
    assert probe.diagnostics()["landmarks"] == landmarks
    assert node.stop() == 0
