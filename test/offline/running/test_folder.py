"""What --overwrite may replace, and when."""

import shutil

import pytest
from support import ppf_slam

from ppf_slam_ros import SlamError
from ppf_slam_ros.offline.running.folder import RECORD, ResultFolder, claim_folder
from ppf_slam_ros.offline.running.results import SIMULATION

NAMES = ("a.txt", "b.txt", "bag")


def write(folder, text, names=("a.txt", "bag/data"), live=False):
    with ResultFolder(folder, NAMES, True, live=live) as results:
        for name in names:
            (results.path / name).parent.mkdir(exist_ok=True)
            (results.path / name).write_text(text)
        if text == "fails":
            raise OSError


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != RECORD)
    return {str(path.relative_to(folder)): path.read_text() for path in files}


@pytest.mark.parametrize("live", [False, True])
def test_results_are_replaced_only_by_whole_ones(tmp_path, live):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, "old", live=live)
    with pytest.raises(OSError):
        write(tmp_path, "fails", live=live)
    assert contents(tmp_path) == {"notes.txt": "mine", "a.txt": "old", "bag/data": "old"}
    write(tmp_path, "new", ["b.txt"], live)
    assert contents(tmp_path) == {"notes.txt": "mine", "b.txt": "new"}


@pytest.mark.parametrize("name", ["a.txt", "b.txt", "bag/data", "bag/notes"])
def test_a_file_that_the_user_wrote_or_changed_stays(tmp_path, name):
    write(tmp_path, "old")
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(SlamError, match="not written by ppf-slam"):
        write(tmp_path, "new")
    assert contents(tmp_path) == before


def test_two_runs_do_not_share_a_folder(tmp_path):
    with ResultFolder(tmp_path, NAMES, True), pytest.raises(SlamError, match="another run"):
        write(tmp_path, "new")


def test_a_simulation_with_no_record_is_known_by_its_content(tmp_path):
    assert ppf_slam("simulate", "room", "--duration", 1, "--out", tmp_path).returncode == 0
    (tmp_path / RECORD).unlink()
    assert len(claim_folder(tmp_path, SIMULATION, True, [])) == 3
    (tmp_path / "landmarks.csv").write_text("id,x,y,z\n0,1.5,2,0\n")
    with pytest.raises(SlamError, match=r"landmarks\.csv was not written"):
        claim_folder(tmp_path, SIMULATION, True, [])
    shutil.move(tmp_path / "bag/bag.mcap", tmp_path / "bag/bag_0.mcap")  # as ros2 bag record names it
    with pytest.raises(SlamError, match="bag was not written"):
        claim_folder(tmp_path, ["bag"], True, [])


FIRST_RELEASE = {
    "bias.csv": "t,bias_wx,bias_wy,bias_wz,bias_vx,bias_vy,bias_vz\n",
    "trajectory.tum": "1000.000000000 0.000000 -0.000000 0.000000 0.00000000 0.00000000 0.00000000 1.00000000\n",
    "map.yaml": 'version: 1\nframe: "map"\nlandmarks:\n'
    "  - {id: 0, position: [1.500000, -2.000000, 0.250000], sigma: [0.010000, 0.020000, 0.030000], sightings: 120}\n",
    "summary.yaml": "messages:\n  /odom: 5\nposes: 5\nlandmarks: 1\nsightings: 120\nrefused: {}\n",
}


@pytest.mark.parametrize("name", FIRST_RELEASE)
def test_results_of_the_first_release_are_known_by_their_content(tmp_path, name):
    for each, text in FIRST_RELEASE.items():
        (tmp_path / each).write_text(text)
    assert len(claim_folder(tmp_path, list(FIRST_RELEASE), True, [])) == 4
    (tmp_path / name).write_text("image: map.pgm\nresolution: 0.05\norigin: [0, 0, 0]\n")
    with pytest.raises(SlamError, match=f"{name} was not written"):
        claim_folder(tmp_path, list(FIRST_RELEASE), True, [])
