"""The real node and its refiner's process, over real DDS."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from support import ROOT
from support.feed import ROOM, SECOND, START, TYPES, Item, room_run
from support.refined import Refined

from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.inputs.header import stamp_of
from ppf_slam_ros.maps.mapfile import read_map
from ppf_slam_ros.simulation import sensors
from ppf_slam_ros.simulation.circuit import cones

pytestmark = pytest.mark.node
GROUND_ROBOT = ROOT / "config/ground_robot.yaml"


def refiner_of(node):
    children = Path(f"/proc/{node.popen.pid}/task/{node.popen.pid}/children").read_text().split()
    return int(children[0]) if children else None


def is_alive(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().rpartition(")")[2].split()[0] != "Z"


def running(probe, restarts=0):
    return probe.diagnostics(lambda d: d["refiner"] == "running" and d["refiner restarts"] == str(restarts))


@pytest.mark.slow
def test_a_killed_refiner_resumes_and_ctrl_c_saves_what_a_bag_run_would(probe, tmp_path):
    items, poses = room_run(30), probe.listen("ppf_slam/pose")
    paths, published = probe.listen("ppf_slam/refined_path"), probe.listen("ppf_slam/calibration")
    node = probe.start(config=GROUND_ROBOT, map__save=tmp_path / "map.yaml", calibration__file=tmp_path / "robot.yaml")
    running(probe)
    assert os.getpriority(os.PRIO_PROCESS, refiner_of(node)) > os.getpriority(os.PRIO_PROCESS, node.popen.pid)
    probe.play([item for item in items if item.time < 12], speed=6)
    os.kill(refiner_of(node), signal.SIGKILL)
    probe.play([item for item in items if item.time >= 12], speed=6)
    probe.until(lambda: len(poses) >= 30 * ROOM.rate)
    assert int(running(probe, restarts=1)["refinements"]) > 0
    assert "the refiner's process ended with status -9; the pose goes on" in node.log
    probe.until(lambda: paths and len(paths[-1].poses) > 10)
    assert [status.name for status in published[-1].status] == ["odometry", "camera"]

    worker = refiner_of(node)
    assert node.stop() == 0
    assert not is_alive(worker)
    assert "did not answer" not in node.log
    saved, offline = read_map(tmp_path / "map.yaml"), Refined(items).map
    assert saved.positions == pytest.approx(np.array([offline[name] for name in saved.ids]), abs=0.01)
    assert saved.positions == pytest.approx(ROOM.landmarks[saved.ids], abs=0.06)
    assert read_parameters(tmp_path / "robot.yaml")["calibration.speed_factor"] == pytest.approx(0.98, abs=0.01)


@pytest.mark.slow
def test_a_refiner_that_hangs_holds_up_neither_pose_nor_save_and_dies_with_the_node(probe, tmp_path):
    from std_srvs.srv import Trigger

    items, poses = room_run(8), probe.listen("ppf_slam/pose")
    node = probe.start(config=GROUND_ROBOT, map__save=tmp_path / "map.yaml")
    running(probe)
    probe.play([item for item in items if item.time < 4])
    answer = probe.call("ppf_slam/save_map")
    assert answer.success
    assert "did not answer" not in answer.message

    os.kill(worker := refiner_of(node), signal.SIGSTOP)
    client = probe.node.create_client(Trigger, "ppf_slam/save_map")
    probe.until(client.service_is_ready)
    probe.spin(0.3)
    saving, before = client.call_async(Trigger.Request()), len(poses)
    probe.play([item for item in items if item.time >= 4], speed=8)
    probe.until(lambda: len(poses) >= before + 190)
    assert not saving.done()
    probe.until(saving.done)
    assert saving.result().success
    assert "the refiner did not answer in time" in saving.result().message
    assert probe.diagnostics(lambda report: report["refiner"] == "behind")
    assert node.stop(signal.SIGKILL) == -signal.SIGKILL
    assert probe.until(lambda: not is_alive(worker))


@pytest.mark.slow
def test_laps_of_cones_with_no_ids_are_mapped_once(probe, tmp_path):
    track = cones(11)
    types, poses = sensors.topics(track), probe.listen("ppf_slam/pose")
    items = [
        Item(topic.lstrip("/"), (arrival - START) / SECOND, TYPES.deserialize_cdr(data, types[topic]))
        for topic, arrival, data in sensors.messages(track, START)
        if topic != "ground_truth"
    ]
    node = probe.start(config=ROOT / "config/cones.yaml", map__save=tmp_path / "map.yaml")
    running(probe)
    probe.play(items, speed=3)
    probe.until(lambda: poses and stamp_of(poses[-1].header) == items[-1].stamp)
    assert node.stop() == 0
    assert "loop closed" in node.log
    assert len(read_map(tmp_path / "map.yaml").ids) == pytest.approx(len(track.landmarks), rel=0.07)


def test_with_refinement_off_there_is_no_second_process(probe):
    node = probe.start(refinement__enabled=False)
    assert probe.diagnostics()["refiner"] == "off"
    assert refiner_of(node) is None
