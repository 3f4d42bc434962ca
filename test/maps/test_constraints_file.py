"""The constraints beside a map: edits by hand, files that go astray, and saves that are killed."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import yaml
from support.flat_graph import constraints_of, plain_map

from ppf_slam_ros import SlamError
from ppf_slam_ros.maps.constraints_file import beside, checksum
from ppf_slam_ros.maps.keeper import MapKeeper, save_map
from ppf_slam_ros.maps.mapfile import map_text, read_map
from ppf_slam_ros.offline.running.unrecorded import is_unrecorded_result

IDS = [0, 1, "007", "tag36h11:3", 4, 5]
PAIR = ["map.yaml", "map.yaml.constraints"]


def example(seed=0):
    rng = np.random.default_rng(seed)
    positions, root = rng.uniform(-20, 20, (6, 3)), 0.02 * rng.normal(size=(18, 40))
    constraints = constraints_of(IDS, positions + 0.01, root @ root.T)  # the observer has gone on since
    return plain_map(IDS, positions, pinned=np.arange(6) == 5, constraints=constraints)


@pytest.fixture
def path(tmp_path):
    save_map(tmp_path / "map.yaml", example())
    return tmp_path / "map.yaml"


def edit(path, change):
    document = yaml.safe_load(path.read_text())
    change(document["landmarks"])
    path.write_text(yaml.safe_dump(document))


def test_they_come_back_as_they_were_saved(path, caplog):
    saved, loaded = example().constraints, read_map(path).constraints
    assert sorted(os.listdir(path.parent)) == PAIR and not caplog.text
    assert loaded.ids == IDS and loaded.planar and np.array_equal(loaded.windows, saved.windows)
    assert np.array_equal(loaded.positions, saved.positions) and loaded.weights == pytest.approx(
        saved.weights, rel=1e-6
    )
    lineage = read_map(path).notes[None]
    save_map(path, replace(example(1), notes={None: lineage}))
    assert read_map(path).notes[None] == lineage == {"lineage": lineage["lineage"]}


def test_a_map_with_none_is_one_plain_file(path):
    save_map(path, content := replace(example(), constraints=None))
    assert os.listdir(path.parent) == ["map.yaml"] and path.read_text() == "".join(map_text(content))
    assert list(yaml.safe_load(path.read_text())) == ["version", "frame", "landmarks"]


@pytest.mark.parametrize(
    ("change", "ids"),
    [
        (lambda entries: entries.reverse(), IDS),
        (lambda entries: entries[1].update(note="by the door", sightings=3), IDS),
        (lambda entries: entries[1].update(pinned=True), IDS),
        (lambda entries: entries.append({"id": 9, "position": [1, 2, 3]}), IDS),
        (lambda entries: entries[1].update(id="door"), [0, "door", *IDS[2:]]),
        (lambda entries: (entries[0].update(id=1), entries[1].update(id=0)), [1, 0, *IDS[2:]]),
        (lambda entries: entries[1].update(position=[1, 2, 3]), [0, None, *IDS[2:]]),
        (lambda entries: entries[1].update(position=[1, 2, 3], pinned=True), [0, None, *IDS[2:]]),
        (lambda entries: entries[1].update(sigma=1.0), [0, None, *IDS[2:]]),
        (lambda entries: entries.pop(1), [0, None, *IDS[2:]]),
        (lambda entries: entries[5].update(pinned=False), [*IDS[:5], None]),
    ],
    ids=str.split("sorted noted pinned added renamed swapped moved surveyed doubted deleted unpinned"),
)
def test_an_edit_by_hand_wins(path, caplog, change, ids):
    edit(path, change)
    content = read_map(path)
    assert content.constraints.ids == ids and not caplog.text
    save_map(path, content)
    assert read_map(path).constraints.ids == ids


def test_a_landmark_that_has_left_the_map_stays_as_a_nameless_point(path):
    save_map(path, replace(example(), ids=[*IDS[:5], 6]))
    assert read_map(path).constraints.ids == [*IDS[:5], None]


def rewritten(path, change):
    """With the checksum to match, as another release might have written it."""
    old = beside(path).read_bytes()
    beside(path).write_bytes(change(old))
    path.write_text(path.read_text().replace(checksum(old), checksum(change(old))))


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (lambda path: beside(path).unlink(), "map.yaml.constraints is missing"),
        (lambda path: os.truncate(beside(path), 500), "is damaged, or belongs to another save"),
        (
            lambda path: (save_map(path.with_name("b"), example(1)), beside(path.with_name("b")).replace(beside(path))),
            "another save",
        ),
        (lambda path: (beside(path).unlink(), beside(path).mkdir()), "Is a directory"),
        (lambda path: path.write_text(path.read_text().replace('checksum: "', 'checksum: "/')), "not as it was saved"),
        (lambda path: edit(path, lambda entries: [each.update(sigma=0.1) for each in entries]), "every landmark has"),
        (lambda path: rewritten(path, lambda data: data.replace(b"constraints 1", b"constraints 2")), "version 2"),
        (lambda path: rewritten(path, lambda data: data[:-9]), "constraints is damaged"),
        (lambda path: rewritten(path, lambda data: data.replace(b"'|u1'", b"'|O' ")), "constraints is damaged"),
    ],
)
def test_without_them_the_map_loads_with_a_warning(path, caplog, mishap, words):
    mishap(path)
    content = read_map(path)
    assert content.constraints is None and content.ids == IDS and words in caplog.text
    assert content.positions == pytest.approx(example().positions, abs=1e-6)
    assert "checksum" not in "".join(map_text(content))


def test_a_copy_that_is_kept_has_its_own(path):
    MapKeeper(path, print).save(example(1))
    for name, seed in (("map.yaml.1", 0), ("map.yaml", 1)):
        assert np.array_equal(read_map(path.with_name(name)).constraints.positions, example(seed).constraints.positions)


def test_they_lie_beside_the_file_that_a_link_leads_to(path):
    (link := path.with_name("current.yaml")).symlink_to(path)
    save_map(link, example(1))
    assert sorted(os.listdir(path.parent)) == ["current.yaml", *PAIR]
    assert read_map(link).constraints.ids == read_map(path).constraints.ids == IDS


def test_a_killed_run_s_pair_is_known_as_a_result(path):
    assert all(is_unrecorded_result(path.with_name(name)) for name in PAIR)


def test_a_disk_too_full_for_the_constraints_leaves_the_last_pair(path):
    before = {name: path.with_name(name).read_bytes() for name in PAIR}
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, limits[1]))
    try:
        with pytest.raises(SlamError, match="cannot write"):
            save_map(path, example(1))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {file.name: file.read_bytes() for file in path.parent.iterdir()} == before


KILLED_SAVES = """
import itertools, os, pathlib, shutil, signal, sys
from ppf_slam_ros.maps.keeper import MapKeeper
from ppf_slam_ros.maps.mapfile import read_map

root = pathlib.Path(sys.argv[1])
content = read_map(root / "new.yaml")
for moment in itertools.count():
    path = shutil.copytree(root / "old", root / "killed" / str(moment)) / "map.yaml"
    if not os.fork():
        keeper, events = MapKeeper(path, print), itertools.count()

        def kill(event, arguments):  # Python reports each opening, renaming and removing of a file
            if event != "os.kill" and next(events) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(kill)
        keeper.save(content)
        os._exit(0)
    if not os.WIFSIGNALED(os.wait()[1]):
        break
"""


def test_a_kill_at_any_moment_of_a_save_loses_neither_file(tmp_path, caplog):
    old, new = example(0), example(1)
    save_map(tmp_path / "old" / "map.yaml", old)
    save_map(tmp_path / "new.yaml", new)
    subprocess.run([sys.executable, "-c", KILLED_SAVES, tmp_path], check=True)
    outcomes = set()
    for folder in (tmp_path / "killed").iterdir():
        for path in folder.glob("map.yaml.1"):
            assert np.array_equal(read_map(path).constraints.positions, old.constraints.positions)
        content = read_map(path := folder / "map.yaml")
        saved = new if np.allclose(content.positions, new.positions, atol=1e-5) else old
        assert content.constraints.ids == IDS and np.array_equal(
            content.constraints.positions, saved.constraints.positions
        )
        outcomes.add((saved is new, any(folder.glob("map.yaml.constraints.*"))))
        save_map(path, example(2))
        assert {*os.listdir(folder)} - {"map.yaml.1", "map.yaml.1.constraints"} == {*PAIR}
        shutil.rmtree(folder)
    assert len(outcomes) == 4 and not caplog.text


def test_loading_and_saving_need_no_scipy(path):
    script = (
        "import pathlib, sys; sys.modules['scipy'] = None\n"
        "from ppf_slam_ros.maps import keeper, mapfile\n"
        "content = mapfile.read_map(path := pathlib.Path(sys.argv[1]))\n"
        "keeper.save_map(path, content); print(content.constraints.ids)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == f"{IDS}\n"
