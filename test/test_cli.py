"""The `ppf-slam` command, as a process."""

import csv
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import pytest
import yaml
from support import ROOT, ppf_slam, write_survey
from support.feed import ROOM, Fed, of, room_run, tf_item, write_bag
from support.refined import Refined

from ppf_slam_ros.cli import KERNEL_MODULES
from ppf_slam_ros.entry import command as entry_command
from ppf_slam_ros.inputs.cloud import read_cloud
from ppf_slam_ros.offline.bags.bag import Bag
from ppf_slam_ros.outputs.topics import TOPICS
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.version import VERSION


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("room") / "bag", room_run(without=()))


def test_a_run_writes_what_the_pipeline_gives(bag, tmp_path):
    result = ppf_slam("run", bag, "--config", "ground_robot", "--out", tmp_path, "--write-bag")
    assert (result.returncode, result.stderr) == (0, "")
    fed = Refined(room_run(without=()))
    assert np.loadtxt(tmp_path / "trajectory.tum")[:, :4] == pytest.approx(fed.track, abs=1e-6, rel=0)
    assert np.array_equal(*(np.loadtxt(tmp_path / name)[:, 0] for name in ("trajectory.tum", "refined.tum")))
    content = yaml.safe_load((tmp_path / "map.yaml").read_text())
    assert (content["version"], content["frame"]) == (1, "map")
    for entry in content["landmarks"]:
        assert entry["position"] == pytest.approx(fed.map[entry["id"]], abs=1e-6)
    rows = read_csv(tmp_path / "sightings.csv")
    assert len(rows) == yaml.safe_load((tmp_path / "summary.yaml").read_text())["sightings"] == fed.pipeline.sightings
    assert all(abs(float(row[f"error_{k}"])) < float(row[f"bound_{k}"]) for row in rows for k in "xyz")
    assert float(read_csv(tmp_path / "bias.csv")[-1]["bias_wz"]) == pytest.approx(0.01, abs=0.002)
    for name in ("trajectory.png", "errors.png", "bias.png"):
        assert name in (tmp_path / "report.html").read_text()
        assert (tmp_path / name).stat().st_size > 10_000

    with Bag(tmp_path / "bag", pytest.fail) as written:
        assert set(written.topics) == {
            "/tf",
            *(f"/ppf_slam/{topic}" for topic in TOPICS.keys() - {"accelerometer_bias"}),
        }
        last = {topic: message for topic, _, message in written.messages(written.topics)}
    assert last["/ppf_slam/odometry"].pose.pose.position.x == pytest.approx(fed.track[-1, 1], abs=1e-12)
    assert read_cloud(last["/ppf_slam/map"])[0].tolist() == list(fed.map)


@pytest.mark.parametrize(
    ("scenario", "live", "refined"),  # m; about a third over what they give
    [("room", 0.0095, 0.004), ("cones", 0.39, 0.12)],
)
def test_simulate_then_run_against_the_truth(scenario, live, refined, tmp_path):
    printed = ppf_slam("simulate", scenario, "--duration", 8, "--seed", 1, "--out", scenario, cwd=tmp_path).stdout
    result = ppf_slam(*shlex.split(printed.removeprefix("next: ppf-slam")), cwd=tmp_path)
    (tmp_path / "results").rename(tmp_path / "out")
    summary = yaml.safe_load((tmp_path / "out/summary.yaml").read_text())
    assert 0 < summary["refined_rmse"] < summary["trajectory_rmse"] < live
    assert summary["refined_rmse"] < refined
    assert "truth_error.png" in (tmp_path / "out/report.html").read_text()
    unnamed = {row["status"] for row in read_csv(tmp_path / "out/sightings.csv") if not row["id"]}
    assert unnamed == ({"rejected"} if scenario == "cones" else set())
    assert result.returncode == 0


@pytest.mark.slow
def test_localising_gives_poses_in_the_map_s_frame_and_leaves_the_map_alone(bag, tmp_path):
    survey = write_survey(tmp_path / "survey.yaml", (ROOM.landmarks + [100, 0, 0]).round(4))
    assert ppf_slam("run", bag, "--map", survey, "--localize", "--out", tmp_path / "out").returncode == 0
    assert np.loadtxt(tmp_path / "out/trajectory.tum")[-1, 1:4] == pytest.approx(
        Fed(room_run()).track[-1, 1:] + [100, 0, 0], abs=0.1
    )
    before, after = (yaml.safe_load(path.read_text())["landmarks"] for path in (survey, tmp_path / "out/map.yaml"))
    assert [entry["position"] for entry in after] == [entry["position"] for entry in before]


@pytest.mark.slow
def test_missing_topics_are_listed_and_can_be_named(tmp_path):
    items = room_run(3)
    for item in of(items, "landmarks")[::2]:
        item.role = "rear"
    path = write_bag(tmp_path / "bag", items, {"odom": "/wheel/odom", "landmarks": "/front"})
    run = ("run", path, "--out", tmp_path / "out")
    assert "--odom /wheel/odom" in ppf_slam(*run).stderr
    assert "--landmarks /front" in ppf_slam(*run, "--odom", "wheel/odom").stderr
    assert ppf_slam(*run, "--odom", "wheel/odom", "--landmarks", "/front", "--landmarks", "/rear").returncode == 0
    assert len({row["t"] for row in read_csv(tmp_path / "out/sightings.csv")}) == 31


@pytest.mark.slow
def test_ids_stay_text(tmp_path):
    names = ["007", "36:11", "a,<b>$_$", "=1+1"]
    tags = [
        tf_item(t / 10, "base_link", name, Pose((3 - t / 20, float(k), 0.0)))
        for t in range(5)
        for k, name in enumerate(names)
    ]
    (tmp_path / "config.yaml").write_text("sighting.tag_frames: '*'")
    path = write_bag(tmp_path / "bag", sorted(of(room_run(0.5), "odom") + tags, key=lambda item: item.time))
    assert ppf_slam("run", path, "--config", tmp_path / "config.yaml", "--out", tmp_path / "out").returncode == 0
    assert [row["id"] for row in read_csv(tmp_path / "out/sightings.csv")] == [*names[:3], "'=1+1"] * 5
    assert [entry["id"] for entry in yaml.safe_load((tmp_path / "out/map.yaml").read_text())["landmarks"]] == names


@pytest.mark.slow
def test_a_bag_cut_by_a_power_loss_gives_the_results_up_to_the_cut(bag, tmp_path):
    data = next(bag.glob("*.mcap")).read_bytes()
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut/bag.mcap").write_bytes(data[: len(data) // 2])
    result = ppf_slam("run", tmp_path / "cut", "--config", "ground_robot", "--out", tmp_path / "out")
    assert result.returncode == 0
    assert "warning: damaged bag" in result.stderr
    track = np.loadtxt(tmp_path / "out/trajectory.tum")[:, :4]
    assert 400 < len(track) < 600
    assert track == pytest.approx(Refined(room_run(without=())).track[: len(track)], abs=1e-6, rel=0)


@pytest.mark.slow
def test_earlier_results_are_replaced_only_on_request_and_inputs_never(bag, tmp_path):
    run, earlier = ("run", bag, "--out", tmp_path), tmp_path / "map.yaml"
    assert ppf_slam(*run).returncode == 0
    before = earlier.read_text()
    assert "add --overwrite" in ppf_slam(*run).stderr
    assert "is an input" in ppf_slam(*run, "--map", earlier, "--overwrite").stderr
    (config := tmp_path / "blind.yaml").write_text("sighting.max_range: 0.01")
    assert "were kept" in ppf_slam(*run, "--config", config, "--overwrite").stderr
    shutil.copytree(bag, tmp_path / "bag")  # someone's recording, which happens to have this name
    assert "not written by ppf-slam" in ppf_slam(*run, "--write-bag", "--overwrite").stderr
    assert earlier.read_text() == before
    assert ppf_slam(*run, "--config", "ground_robot", "--overwrite").returncode == 0
    assert earlier.read_text() != before
    assert (tmp_path / "bag/metadata.yaml").exists()


@pytest.mark.slow
def test_a_namespaced_robot_is_read_with_its_own_tf_and_config(tmp_path):
    items = room_run(3)
    path = write_bag(tmp_path / "bag", items, {item.role: f"/robot1/{item.role}" for item in items})
    (config := tmp_path / "fleet.yaml").write_text(
        "".join(f"/robot{n}/**:\n  ros__parameters:\n    map_frame: map{n}\n" for n in (1, 2))
    )
    run = ("run", path, "--out", tmp_path / "out")
    assert "--namespace robot1 (/robot1/tf" in ppf_slam(*run).stderr
    result = ppf_slam(*run, "--namespace", "robot1", "--config", config)
    assert (result.returncode, result.stderr) == (0, "")
    content = yaml.safe_load((tmp_path / "out/map.yaml").read_text())
    assert (content["frame"], len(content["landmarks"])) == ("map1", len(Fed(items).map))


@pytest.mark.slow
def test_odometry_alone_runs_with_a_warning(tmp_path):
    result = ppf_slam("run", write_bag(tmp_path / "bag", of(room_run(3), "odom")), "--out", tmp_path / "out")
    assert result.returncode == 0
    assert "warning: no detections" in result.stderr
    assert np.loadtxt(tmp_path / "out/trajectory.tum")[-1, 1:4] == pytest.approx(
        Fed(room_run(3)).track[-1, 1:], abs=0.2
    )


def test_the_version_is_the_package_s():
    assert ppf_slam("--version").stdout == f"ppf-slam {VERSION}\n"
    assert f"<version>{VERSION}<" in (ROOT / "package.xml").read_text()
    if find_spec("setuptools"):
        words = [sys.executable, "setup.py", "--version"]
        assert subprocess.run(words, cwd=ROOT, capture_output=True, text=True).stdout == f"{VERSION}\n"


def test_compile_knows_every_kernel():
    paths = (path for path in (ROOT / "ppf_slam_ros").rglob("*.py") if "\n@kernel(" in path.read_text("utf-8"))
    assert {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths} == set(KERNEL_MODULES)


def test_compile_loads_the_kernels_without_the_bag_extras():
    script = (
        "import sys; sys.modules.update(rosbags=None, matplotlib=None, tqdm=None); from ppf_slam_ros import cli\n"
        "sys.exit(cli.main(['compile']) or not set(cli.KERNEL_MODULES) <= set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "required"),
        ("run BAG --out out --localise", "unrecognized"),
        ("run nothing --out out", "no bag at nothing"),
        ("run junk --out out", "junk"),
        ("run BAG --out out --config nothing.yaml", "cannot read config nothing.yaml"),
        ("run BAG --out out --map junk", "map junk"),
        ("run BAG --out out --localize", "--map"),
        ("run BAG --out out --truth junk", "truth junk"),
        ("run BAG --out out --imu /odom", "its type is nav_msgs/msg/Odometry"),
        ("run BAG --out junk/out", "junk/out: Not a directory"),
        ("run BAG --out out --tag-size 193", "is in metres"),
        ("run BAG --out out --camera-info junk", "none are read"),
        ("simulate moon --out out", "no scenario 'moon'"),
        ("simulate --duration nan --out out", "--duration"),
    ],
)
def test_an_error_is_one_line_and_a_failure(arguments, words, bag, tmp_path):
    (tmp_path / "junk").write_text("1 2: [")
    result = ppf_slam(*arguments.replace("BAG", str(bag)).split(), cwd=tmp_path)
    assert result.returncode in (1, 2)
    assert result.stderr.count("\n") == 1
    assert words in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_run_that_could_use_no_sighting_fails_and_says_why(tmp_path):
    result = ppf_slam("run", write_bag(tmp_path / "bag", room_run(3)[1:]), "--out", tmp_path / "out")
    assert result.returncode == 1
    assert "to 'camera'" in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interrupted_run_keeps_its_results(number, tmp_path):
    assert ppf_slam("simulate", "room", "--duration", 60, "--out", tmp_path).returncode == 0
    track = tmp_path / "out/trajectory.tum"
    with subprocess.Popen(
        [*entry_command("main", "cli"), "run", tmp_path / "bag", "--out", tmp_path / "out"]
    ) as process:
        while process.poll() is None and not (track.exists() and track.stat().st_size):
            time.sleep(0.002)
        process.send_signal(number)
    assert process.returncode == 130
    assert 0 < len(np.loadtxt(track)) < 12_000
    assert yaml.safe_load((tmp_path / "out/map.yaml").read_text())["landmarks"]


def test_a_missing_numba_gets_the_install_command(bag, tmp_path):
    *python, code = entry_command("main", "cli")
    command = [*python, f"import sys; sys.modules['numba'] = None; {code}", "run", bag, "--out", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "pip install numba" in result.stderr


def compile_tiny(folder):
    """`ppf-slam compile` for one small kernel, which is then called."""
    source = "from ppf_slam_ros.observer.jit import FLOAT, kernel\n@kernel(FLOAT)\ndef twice(x):\n    return 2 * x\n"
    if not (folder / "tiny.py").exists():
        (folder / "tiny.py").write_text(source)
    script = (
        "import sys; from ppf_slam_ros import cli; cli.KERNEL_MODULES[:] = ['tiny']; status = cli.main(['compile'])\n"
        "import tiny; assert tiny.twice(2.5) == 5.0; print('it runs'); sys.exit(status)"
    )
    environment = {**os.environ, "HOME": str(folder / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    return subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True)


def test_with_nowhere_to_cache_it_a_kernel_runs_but_compile_fails(tmp_path):
    for folder in ("__pycache__", "home"):  # files in their places make them unwritable even for root
        (tmp_path / folder).touch()
    result = compile_tiny(tmp_path)
    assert (result.returncode, result.stdout) == (1, "it runs\n")
    assert "error: 1 of the kernels could not be kept" in result.stderr and "NUMBA_CACHE_DIR" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "share"), [("nbi", 0), ("nbc", 0), ("nbc", 0.5)])
def test_a_cache_file_that_was_cut_is_written_anew(tmp_path, suffix, share):
    assert compile_tiny(tmp_path).returncode == 0
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    repair = compile_tiny(tmp_path)
    assert repair.returncode == 0 and "cache is damaged" in repair.stderr
    written, after = path.stat().st_mtime_ns, compile_tiny(tmp_path)
    assert (after.returncode, after.stderr, path.stat().st_mtime_ns) == (0, "", written)
