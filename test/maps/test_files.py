"""Configs and maps as people type them, and saves that go wrong."""

import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml
from support import ROOT

from ppf_slam_ros import Config, Slam, SlamError
from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.maps.keeper import MapKeeper
from ppf_slam_ros.maps.mapfile import map_text, read_map

CONFIG = (
    "/**:\n  ros__parameters:\n    funnel:\n      bound: 30.0\n    motion:\n      linear_noise: [1.0, 0.0, 0.001]\n"
)
MAP = """version: 1
landmarks:
  - {id: '007', position: [30.0, 0.0, 0.001]}
  - {id: '36:11', position: [1.0, 2.0, 3.0]}
  - {id: 0, position: [4.0, 5.0, 6.0]}
"""
SPELLINGS = {
    "whole numbers": lambda text: text.replace(".0,", ",").replace("30.0", "30").encode(),
    "exponent": lambda text: text.replace("0.001", "1e-3").encode(),
    "no quotes": lambda text: text.replace("'", "").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "document marks": lambda text: f"# größe\n---\n{text}...\n".encode(),
    "node name": lambda text: text.replace("/**", "ppf_slam").encode(),
    "namespace": lambda text: text.replace("/**", "/robot1/ppf_slam").encode(),
    "dotted": lambda text: text.replace("funnel:\n      ", "funnel.").encode(),
    "other nodes": lambda text: (text + "amcl:\n  ros__parameters:\n    alpha1: 0.2\n" * text.startswith("/")).encode(),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "file.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file.yaml"

    return write


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(file, spelling):
    assert read_parameters(file(SPELLINGS[spelling](CONFIG))) == {
        "funnel.bound": 30.0,
        "motion.linear_noise": [1, 0, 0.001],
    }
    content = read_map(file(SPELLINGS[spelling](MAP)))
    assert content.ids == ["007", "36:11", 0]
    assert content.positions.tolist() == [[30, 0, 0.001], [1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/**/*.yaml")), ids=lambda path: path.stem)
def test_shipped_configs_are_found_by_name(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Config.load(path.stem) == Config.load(path.relative_to(ROOT)) == Config.load(path) != Config()


def test_a_robot_s_own_section_wins(file):
    path = file(
        CONFIG + "".join(f"{n}:\n  ppf_slam:\n    ros__parameters:\n      funnel.bound: {n[1]}\n" for n in ("r1", "r2"))
    )
    assert [read_parameters(path, name)["funnel.bound"] for name in ("r1", "/r2", "")] == [1, 2, 30]
    with pytest.raises(SlamError, match="several robots"):
        Config.load(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bound", "buond", "'funnel.buond'; the nearest is 'funnel.bound'"),
        ("funnel:\n      bound", "planar", "the nearest is 'motion.planar'"),
        ("30.0", "-1", "'funnel.bound' must be a number from 0.001 to 1000"),
        ("30.0", ".nan", "'funnel.bound' must be"),
        ("30.0", "0,5", "'funnel.bound' must be"),
        ("30.0", "true", "'funnel.bound' must be"),
        ("0.0, 0.001", "0.0", r"\[x, y, z\]"),
        ("ros__", "ros_", "two underscores"),
        ("/**", "other_node", "no section is for this node"),
        ("    motion", "  motion", "indent it further"),
        ("    motion", "\tmotion", "line 5.*tabs"),
        ("    motion", "    funnel", "'funnel' is given twice"),
    ],
)
def test_a_bad_config_is_refused_by_name(file, old, new, words):
    with pytest.raises(SlamError, match=f"file.yaml.*{words}"):
        Config.load(file(CONFIG.replace(old, new)))


BAD_MAPS = [
    (MAP.replace("version: 1", "version: 2"), "version is 2.*upgrade"),
    ("landmarks: [{name: 1}]\nversion: 3", "version is 3"),
    (MAP[:-9], "not valid YAML"),
    ("", "expected 'landmarks:'"),
    (b"\x89PNG\xff\xfe", "not UTF-8"),
    (MAP.replace("'36:11'", "'0'"), "id 0 is given twice"),
    (MAP.replace("2.0, 3.0", "2.0"), r"landmark 2 in the list: position must be \[x, y, z\]"),
    (MAP.replace("2.0", "nan"), "position must be"),
    (MAP.replace("id: 0, ", ""), "needs an id"),
    (MAP.replace("id: 0,", "id: 0, pined: true,"), "did you mean 'pinned'"),
    ("landmarks: " + "[" * 50, "nested too deeply"),
]


@pytest.mark.parametrize(("content", "words"), BAD_MAPS, ids=[words for _, words in BAD_MAPS])
def test_a_bad_map_is_refused_by_name_and_never_overwritten(file, content, words):
    path = file(content)
    before = path.read_bytes()
    for attempt in (lambda: Slam({"map.load": path}), lambda: Slam().save_map(path), lambda: MapKeeper(path, print)):
        with pytest.raises(SlamError, match=f"file.yaml.*{words}"):
            attempt()
    assert path.read_bytes() == before


def test_an_oversized_map_is_refused_unread(file):
    with (path := file("")).open("r+") as handle:
        handle.truncate(300 * 2**20)
    with pytest.raises(SlamError, match="limit of 256 MiB"):
        read_map(path)


def test_localising_needs_a_map_that_can_fix_a_pose(file):
    with pytest.raises(SlamError, match="no map to localise in"):
        Slam({"map.localize": True})
    with pytest.raises(SlamError, match="set initial_pose"):
        Slam({"map.load": file("landmarks: [{id: 1, position: [0, 0, 0]}]")})


def test_a_version_1_map_opens_whole_and_is_written_back_whole(tmp_path):
    """This file is what users have on disk. It must go on passing, unedited."""
    original = ROOT / "test" / "data" / "map_v1.yaml"
    Slam({"map.load": original}).save_map(tmp_path / "again.yaml")
    assert yaml.safe_load((tmp_path / "again.yaml").read_text("utf-8")) == yaml.safe_load(original.read_text("utf-8"))


def test_awkward_ids_survive_a_save_for_every_reader(tmp_path):
    ids = [0, -3, 2**40, "007", "1e3", "36:11", "true", "null", "12", 'a "b", #c', "größe 😀", "x\ny\u0085"]
    slam = Slam()
    slam.add_sightings(0, ids, np.arange(1, 37).reshape(12, 3))
    slam.save_map(path := tmp_path / "map.yaml")
    assert read_map(path).ids == [entry["id"] for entry in yaml.safe_load(path.read_text("utf-8"))["landmarks"]] == ids


def test_a_map_that_this_run_did_not_write_is_kept_as_a_copy(file):
    path = file(MAP + "# surveyed in May\n")
    content, keeper = read_map(path), MapKeeper(path, print)
    keeper.save_in_background(content)
    keeper.save(content)
    assert sorted(p.name for p in path.parent.iterdir()) == ["file.yaml", "file.yaml.1"]
    assert "in May" in path.with_name("file.yaml.1").read_text()
    keeper.start_afresh()
    keeper.save(content)
    assert path.with_name("file.yaml.2").read_text() == path.read_text() == "".join(map_text(content))


def test_a_full_disk_leaves_the_last_good_map(file):
    path, slam = file(MAP), Slam()
    slam.add_sightings(0, range(1000), np.ones((1000, 3)))
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(SlamError, match=r"cannot write .*file.yaml"):
            slam.save_map(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [p.read_text() for p in path.parent.iterdir()] == [MAP]


def test_sigkill_during_a_save_leaves_the_last_good_map(file):
    path = file(MAP)
    script = (
        "import sys, time, pathlib; from ppf_slam_ros.textfile import write_atomically\n"
        "write_atomically(pathlib.Path(sys.argv[1]), (time.sleep(0.01) or 'x' * 9000 for _ in range(6000)))"
    )
    with subprocess.Popen([sys.executable, "-c", script, path]) as process:
        while process.poll() is None and not any(p.stat().st_size for p in path.parent.glob(".*.partial")):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert path.read_text() == MAP


def test_a_map_with_too_many_landmarks_is_refused(file, monkeypatch):
    monkeypatch.setattr("ppf_slam_ros.maps.mapfile.MAX_LANDMARKS", 2)
    with pytest.raises(SlamError, match="limit of 2 landmarks"):
        read_map(file(MAP))
