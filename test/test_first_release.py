"""A program, a config and a map that were made with commit 4c1b5c2 work unchanged."""

import subprocess
import sys

import pytest
import yaml
from support import ROOT

from ppf_slam_ros import Config, Slam

FOLDER = ROOT / "test/data/first_release"


def test_the_program_runs(tmp_path):
    result = subprocess.run([sys.executable, FOLDER / "program.py", tmp_path], capture_output=True, text=True)
    assert result.stdout == "done\n", result.stderr


def test_every_parameter_keeps_its_value():
    config = Config.load(FOLDER / "config.yaml")
    for name, value in yaml.safe_load((FOLDER / "config.yaml").read_text())["/**"]["ros__parameters"].items():
        flat = {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, dict) else {name: value}
        assert {key: config[key] for key in flat} == flat


def test_the_map_is_written_back_whole(tmp_path):
    Slam({"map.load": FOLDER / "map.yaml"}).save_map(tmp_path / "map.yaml")
    assert (tmp_path / "map.yaml").read_text() == (FOLDER / "map.yaml").read_text()


@pytest.mark.node
def test_the_node_starts_with_both(probe):
    node = probe.start(config=FOLDER / "config.yaml", map__load=FOLDER / "map.yaml")
    assert probe.diagnostics()["landmarks"] == "7"
    assert node.stop() == 0
