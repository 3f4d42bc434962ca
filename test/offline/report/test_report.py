"""The report, what it is drawn from, and the files that are saved beside it."""

import html
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ppf_slam
from support.feed import of, room_run, tf_item, write_bag
from support.tabled import tabled

from benchmarks.faults.mishaps import MISHAPS
from ppf_slam_ros.config import Config
from ppf_slam_ros.entry import command
from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.value import Map
from ppf_slam_ros.offline.report import history as histories
from ppf_slam_ros.offline.report.dead_reckoning import DeadReckoning
from ppf_slam_ros.offline.report.history import History
from ppf_slam_ros.offline.report.page import write_report
from ppf_slam_ros.offline.report.run_result import RunResult
from ppf_slam_ros.offline.report.series import Series
from ppf_slam_ros.offline.running.config_file import config_text
from ppf_slam_ros.offline.running.folder import RECORD, ResultFolder
from ppf_slam_ros.offline.running.results import OPTIONAL_RESULTS
from ppf_slam_ros.offline.running.summary import figure_lines
from ppf_slam_ros.offline.running.truth import compare
from ppf_slam_ros.pose import Pose


def plots_of(folder):
    """By section, then by the menu's entry."""
    pattern = r'<section><h2>(.*?)</h2>.*?<script type="application/json">(.*?)</script>'
    found = re.findall(pattern, (folder / "report.html").read_text(), re.DOTALL)
    return {title: dict(json.loads(data)) for title, data in found}


def traces(plot):
    return {trace["name"]: trace for trace in plot["data"]}


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp("room") / "bag", room_run(3))


def test_thinning_in_pieces_keeps_the_extremes_of_every_stretch():
    values = np.random.default_rng(0).standard_cauchy(2**17)
    series = Series(2, (1,), 128)
    for piece in np.array_split(np.column_stack([np.arange(len(values)), values]), 37):
        series.extend(piece)
    stretches = values.reshape(128, -1)
    assert {*stretches.max(axis=1), *stretches.min(axis=1), values[0], values[-1]} <= set(series.rows[:, 1])
    assert len(series.rows) <= 3 * 128 + 1
    assert (np.diff(series.rows[:, 0]) > 0).all()


def test_odometry_alone_follows_a_helix():
    times, start = np.arange(0.0, 20.0, 0.05), Pose.from_euler(1.0, 2.0, 3.0, 0.3, -0.2, 1.0)
    reckoning, readings = DeadReckoning(start), 7.0 + times[:, None] * [0.0, 0.0, 0.5, 1.0, 0.0, 0.1]
    path = np.vstack([reckoning.follow(piece) for piece in np.array_split(readings, 3)])
    helix = np.column_stack([2 * np.sin(times / 2), 2 - 2 * np.cos(times / 2), 0.1 * times])
    assert path == pytest.approx(helix @ start.rotation.T + start.position, abs=1e-3)


def test_error_statistics_match_a_calculation_with_matrices():
    rng, times = np.random.default_rng(0), np.arange(201) / 10
    true_turns = Rotation.from_rotvec(np.cumsum(rng.normal(0, 0.1, (201, 3)), axis=0))
    true_places, frame = np.cumsum(rng.normal(0, 0.3, (201, 3)), axis=0), Rotation.from_rotvec([1.0, -2.0, 0.5])
    turns = frame * true_turns * Rotation.from_rotvec(rng.normal(0, 0.02, (201, 3)))
    places = frame.apply(true_places) + rng.normal(5.0, 0.05, (201, 3))
    signs = rng.choice([-1, 1], (201, 1))
    estimate = np.column_stack([times, places, signs * turns.as_quat()])
    found = compare(estimate, np.column_stack([times, true_places, true_turns.as_quat()])).statistics()

    def matrices(rotations, positions):
        poses = np.tile(np.eye(4), (200, 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = rotations.as_matrix()[:200], positions[:200] - positions[:200].mean(axis=0)
        return poses

    ours, theirs, fit, inverse = matrices(turns, places), matrices(true_turns, true_places), np.eye(4), np.linalg.inv
    u, _, v = np.linalg.svd(theirs[:, :3, 3].T @ ours[:, :3, 3])
    fit[:3, :3] = u @ v
    relative = inverse(inverse(theirs[:-10]) @ theirs[10:]) @ inverse(ours[:-10]) @ ours[10:]
    for prefix, errors in (("", inverse(theirs) @ fit @ ours), ("relative ", relative)):
        angles = np.degrees(np.arccos((np.trace(errors, axis1=1, axis2=2) - 2) / 2))
        for kind, sizes in (("position (m)", np.linalg.norm(errors[:, :3, 3], axis=1)), ("rotation (°)", angles)):
            assert found[prefix + kind] == pytest.approx((np.sqrt(np.mean(sizes**2)), np.median(sizes), sizes.max()))
    blind = np.column_stack([times, true_places, np.full((201, 4), np.nan)])
    assert list(compare(estimate, blind).statistics()) == ["position (m)"]


@pytest.mark.slow
def test_a_long_run_gives_a_small_report_that_shows_its_one_bad_moment(tmp_path, monkeypatch):
    monkeypatch.setattr(histories, "CHUNK", 2**16)
    history, noise = History(), np.random.default_rng(0).uniform(-0.05, 0.05, 86_400).tolist()
    for time, error in enumerate(noise):
        history.add_pose(time, (time % 97, 50.0 if time == 777 else error, 0.0), (0, 0, 0, 1), (error,) * 6)
        history.add_odometer(time, (0, 0, error, time, 0, 0))
        verdict, error = ("outlier", 9.0) if time == 54_321 else ("used", error)
        history.add_sighting(time, time % 5, verdict, (error / 2, 0, 0, 0.1, 0.1, 0.1, error, 0, 0, 1, 2, 3))
        history.add_state(time, "lost" if time == 4_444 else "tracking")
        history.add_event(time, "wheel slip", "again")
    landmarks = Map("map", [*range(5)], np.ones((5, 3)), np.ones((5, 3)), np.zeros(5, bool), np.ones(5, int))
    write_report(tmp_path, RunResult("bag", "", True, history, landmarks, {}), pytest.fail)
    plots = plots_of(tmp_path)
    assert len(json.dumps(plots)) < 2e6
    over_time, above = traces(plots["Sightings and tracking"][""]), traces(plots["Map"]["from above"])
    assert (over_time["refused"]["x"], over_time["refused"]["y"]) == ([54_321], [90])
    assert over_time["state"]["x"][over_time["state"]["y"].index(histories.STATES.index("lost"))] == 4_444
    assert max(above["live"]["y"]) == 50
    assert above["refused here"]["x"] == [54_321 % 97]
    slips = over_time["wheel slip"]["x"]
    assert len(slips) <= histories.MOST_EVENTS and len(set(np.diff(slips))) == 1 and slips[-1] > 85_000
    assert (
        re.search(r"worst first.*?<td>(\d)</td><td>.*?</td><td>9.000<", (tmp_path / "report.html").read_text(), re.S)[1]
        == "1"
    )


@pytest.mark.slow
def test_the_map_has_odometry_alone_and_both_trajectories_and_the_config_repeats_the_run(tmp_path):
    assert ppf_slam("simulate", "room", "--duration", 6, "--out", tmp_path).returncode == 0
    (tmp_path / "known.yaml").write_text("calibration.speed_factor: 1.0123456789")
    run = ("run", tmp_path / "bag", "--truth", tmp_path / "truth.tum", "--out")
    assert not ppf_slam(*run, "a", "--config", "ground_robot", "--calibration", "known.yaml", cwd=tmp_path).returncode
    (tmp_path / "known.yaml").unlink()
    assert not ppf_slam(*run, tmp_path / "b", "--config", tmp_path / "a/config.yaml").returncode
    for name in ("trajectory.tum", "refined.tum", "map.yaml", "calibration.yaml", "config.yaml"):
        assert (tmp_path / "a" / name).read_text() == (tmp_path / "b" / name).read_text()
    drawn = traces(plots_of(tmp_path / "a")["Map"]["from above"])
    ends = {name: np.array([trace["x"][-1], trace["y"][-1]]) for name, trace in drawn.items()}
    for name, file in (("live", "trajectory.tum"), ("refined", "refined.tum")):
        assert ends[name] == pytest.approx(np.loadtxt(tmp_path / "a" / file)[-1, 1:3], abs=1e-3)
    # The room's gyro and wheels read 0.01 rad/s and 0.01 m/s too much.
    times = np.arange(0.0, 6.0, 0.001)
    end = np.sum(0.51e-3 * np.exp(1j * (0.26 * times + 0.2 * (1 - np.cos(times)))))
    assert ends["odometry alone"] == pytest.approx([end.real, end.imag], abs=0.03)
    assert np.linalg.norm(ends["odometry alone"] - ends["truth"]) > 0.08


@pytest.mark.slow
def test_odometry_alone_is_the_raw_readings_whatever_the_camera_says(tmp_path):
    run = MISHAPS["camera_not_optical"].make()
    run.items = [item for item in run.items if item.time < 40]
    run.save(tmp_path / "in")
    ppf_slam("run", "in/bag", "--config", "in/config.yaml", "--out", "out", cwd=tmp_path, check=True)
    drawn, data = traces(plots_of(tmp_path / "out")["Map"]["from above"]), tabled(run)
    (times, speeds), (gyro_times, rates) = data.twists.T[:2], data.gyro.T
    yaws = np.interp(times, gyro_times, np.cumsum(rates) * (gyro_times[1] - gyro_times[0]))
    path = np.cumsum(speeds * np.exp(1j * yaws)) * (times[1] - times[0])
    alone = np.array(drawn["odometry alone"]["x"]) + 1j * np.array(drawn["odometry alone"]["y"])
    assert "refused here" in drawn
    assert np.abs(alone[:, None] - path).min(axis=1).max() < 0.05
    assert abs(alone[-1] - path[-1]) < 0.05


def report_of(folder, history, positions=((1.0, 1.0, 1.0),), **more):
    count = len(positions)
    landmarks = Map(
        "map", [*range(count)], np.array(positions), np.ones((count, 3)), np.zeros(count, bool), np.ones(count, int)
    )
    write_report(folder, RunResult("bag", "", True, history, landmarks, {}, **more), pytest.fail)
    return (folder / "report.html").read_text()


def test_the_report_and_the_terminal_give_each_figure_that_is_in_use(tmp_path):
    figures = {"speed_factor": 0.98, "speed_factor_sigma": 0.002, "range_factor": 1.0, "range_factor_sigma": 0.0}
    figures |= {"lever_arm": 0.2, "lever_arm_sigma": 0.0, "odometry_lag": 0.0, "odometry_lag_sigma": 0.004}
    figures |= {"sideways_factor": 1.0, "sideways_factor_sigma": 0.0}
    figures |= {"wheel_radius_multiplier": 0.98, "wheel_separation_multiplier": 0.9123}
    camera = {
        "mount_correction": [0.0, 0.01, 0.0],
        "mount_correction_sigma": [0.01] * 3,
        "mount_rpy": [-1.5, 0.0, 0.25],
    }
    camera |= {"focal_factor": 1.03, "focal_factor_sigma": 0.005, "sweep": 0.0, "sweep_sigma": 0.0}
    history = History()
    history.add_calibration(0.0, figures := {**figures, "sensors": {"eye": camera}})
    expected = {
        "speed": "-2.0% ± 0.2",
        "lever arm": "+0.200 m ± 0.000",
        "odometry lag": "+0 ms ± 4",
        "wheel_radius_multiplier": "0.9800",
        "wheel_separation_multiplier": "0.9123",
        "eye mount": "roll +0.0° ± 0.6, pitch +0.6° ± 0.6, yaw +0.0° ± 0.6",
        "eye mount_rpy": "-1.5000 0.0000 0.2500",
        "eye focal length": "+3.0% ± 0.5",
    }
    assert dict(re.findall("<tr><td>([^<]*)</td><td>([^<]*)</td></tr>", report_of(tmp_path, history))) == expected
    assert list(figure_lines({"calibration": figures}))[1:] == [f"  {key}: {text}" for key, text in expected.items()]


def test_true_landmarks_are_aligned_to_the_map_and_not_to_the_drifting_path(tmp_path):
    true = np.array([[0.0, 0, 0], [4, 0, 0], [4, 3, 0], [0, 3, 0]])
    mapped = (1.04 * true) @ Rotation.from_euler("z", 1.0).as_matrix() + 7.0  # each is 0.1 m too far from the middle
    path = np.column_stack([np.arange(4.0), true])
    more = {"truth": path, "comparisons": {"live": compare(path, path)}, "true_landmarks": dict(enumerate(true))}
    assert "<b>0.100 m</b>RMSE, map" in report_of(tmp_path, History(), mapped, **more)
    drawn = traces(plots_of(tmp_path)["Map"]["from above"])["true landmarks"]
    assert np.hypot(*(np.array([drawn["x"], drawn["y"]]) - mapped.T[:2])) == pytest.approx([0.1] * 4, abs=2e-3)


def test_a_picture_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "bias.png").mkdir()
    with pytest.raises(SlamError, match="cannot write the pictures.*bias.png"):
        report_of(tmp_path, History())


def test_any_config_is_saved_exactly(tmp_path):
    config = Config(
        {"funnel.bound": 1 / 3, "motion.gyro_noise": 1e-5, "map_frame": 'a: "b" #', "initial_pose": [1, 2, 3]}
    )
    for each in (config, Config(), Config.load("paper")):
        (tmp_path / "config.yaml").write_text(config_text(each))
        assert Config.load(tmp_path / "config.yaml") == each


@pytest.mark.slow
def test_text_from_the_bag_stays_text(tmp_path):
    name, sensor = "</script><b>&amp;", "<i>camera"
    tags = [tf_item(t / 10, sensor, name, Pose((3 - t / 20, 1.0, 0.0))) for t in range(5)]
    items = sorted(of(room_run(0.5), "odom") + tags, key=lambda item: item.time)
    mount = tf_item(0, "base_link", sensor, Pose())
    mount.role = "tf_static"
    (tmp_path / "config.yaml").write_text("sighting.tag_frames: '</script>*'")
    path = write_bag(tmp_path / "<u>bag", [mount, *items])
    assert ppf_slam("run", path, "--config", tmp_path / "config.yaml", "--out", tmp_path / "out").returncode == 0
    page = (tmp_path / "out/report.html").read_text()
    for text in (name, sensor, "<u>bag", "</script>*"):
        assert text not in page and html.escape(text) in page
    assert traces(plots_of(tmp_path / "out")["Map"]["from above"])["landmarks"]["text"] == [html.escape(name)]


@pytest.mark.slow
def test_the_user_s_own_files_of_the_newer_names_are_kept(bag, tmp_path):
    own = {"config.yaml": "motion.planar: true", "calibration.yaml": "camera_name: front", "refined.tum": "# mine"}
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    for more in ((), ("--overwrite", "--config", tmp_path / "config.yaml")):
        result = ppf_slam("run", bag, "--out", tmp_path, *more)
        assert result.returncode == 0
        for name, text in own.items():
            assert (tmp_path / name).read_text() == text
            assert f"warning: {tmp_path / name} is kept" in result.stderr
            assert name not in (tmp_path / RECORD).read_text()


@pytest.mark.parametrize("live", [False, True])
def test_an_optional_result_is_replaced_only_if_it_is_ours_and_no_input(tmp_path, live):
    path = tmp_path / "config.yaml"

    def write(text, overwrite=True, inputs=(), meanwhile=lambda: None):
        with ResultFolder(tmp_path, ["a"], overwrite, inputs, live, OPTIONAL_RESULTS) as folder:
            meanwhile()
            if text and folder.is_free(path.name):
                (folder.path / path.name).write_text(text)
        return path.exists() and path.read_text()

    assert write("first") == write("no", inputs=[path]) == write("no", overwrite=False) == "first"
    assert write("second") == "second"
    assert not write(None)  # that of an earlier run would pass for this one's
    assert write("no", meanwhile=lambda: path.write_text("mine")) == write("no") == write(None) == "mine"


@pytest.mark.slow
def test_results_that_lost_their_record_are_still_replaced(bag, tmp_path):
    assert ppf_slam("run", bag, "--out", tmp_path).returncode == 0
    (tmp_path / RECORD).unlink()
    assert ppf_slam("run", bag, "--out", tmp_path, "--overwrite").returncode == 0


@pytest.mark.slow
def test_without_plotly_the_pictures_are_in_the_page(bag, tmp_path):
    *python, code = command("main", "cli")
    words = [*python, f"import sys; sys.modules['plotly'] = None; {code}", "run", bag, "--out", tmp_path]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == 0
    assert "pip install plotly" in result.stderr
    assert (tmp_path / "report.html").read_text().count('<img src="data:image/png') == 3


@pytest.mark.slow
def test_a_failed_run_s_report_starts_with_the_cause(tmp_path):
    result = ppf_slam("run", write_bag(tmp_path / "bag", room_run(3)[1:]), "--out", tmp_path / "out")
    first = re.search(r'<p class="finding">(.*?)</p>', (tmp_path / "out/report.html").read_text())[1]
    assert result.stderr.splitlines()[-1] == f"ppf-slam: error: {html.unescape(first)}"


@pytest.mark.slow
def test_the_demo_closes_a_loop_without_ros(tmp_path):
    code = "import sys; sys.modules['rclpy'] = None; from ppf_slam_ros import demo; sys.exit(demo.main())"
    assert subprocess.run([sys.executable, "-c", code, "--out", tmp_path]).returncode == 0
    assert len(plots_of(tmp_path)["Funnels of the most seen landmarks"]) == 4
    drawn = traces(plots_of(tmp_path / "building")["Map"]["from above"])
    assert "came back" in drawn["loop closed"]["text"][0]
