"""The real node over real DDS: tf beside other publishers, and a backlog."""

import signal

import numpy as np
import pytest
from support import ROOT
from support.feed import SECOND, at, in_order, of, room_run, tf_item

from ppf_slam_ros.inputs.header import stamp_of
from ppf_slam_ros.inputs.roles import TF
from ppf_slam_ros.pose import Pose

pytestmark = pytest.mark.node
GROUND_ROBOT = ROOT / "config/ground_robot.yaml"


@pytest.mark.slow
def test_it_completes_the_tree_and_gives_way_to_a_later_localiser_for_as_long_as_that_runs(probe):
    heard = probe.listen("tf", TF)
    node = probe.start("-r", "/tf:=tf", "-r", "/tf_static:=tf_static", config=GROUND_ROBOT, publish_odom_tf=True)
    rival = [tf_item(time, "map", "odom", Pose((99.0, 0.0, 0.0))) for time in np.arange(2, 3.1, 0.2)]
    probe.play(in_order(room_run(8) + rival), tf="")

    def stamps(parent):
        sent = [t for m in heard for t in m.transforms if t.transform.translation.x != 99]
        return np.array([(stamp_of(t.header) - at(0)) / SECOND for t in sent if t.header.frame_id == parent])

    probe.until(lambda: 8 in stamps("odom") and stamps("map").max() > 8.2)
    assert stamps("map").min() < 1
    assert not ((stamps("map") > 3.3) & (stamps("map") < 5.5)).any()
    assert node.log.count("something else publishes") == node.log.count("nothing else publishes") == 1


@pytest.mark.slow
def test_tf_in_a_namespace_is_pointed_out_and_a_broken_tree_reaches_the_diagnostics(probe):
    probe.publisher("tf", TF)
    node = probe.start(config=GROUND_ROBOT)
    probe.play(room_run(4))
    hint = f"set publish_odom_tf; this node reads /tf, but there is tf on {probe.namespace}/tf"
    report = probe.diagnostics(lambda values: hint in values["problem"])
    assert node.log.count(report["problem"]) == 1


# Only the node's own thread stalls. SIGSTOP would freeze Fast DDS too, whose watchdog may then empty its shared memory.
STALL_WHILE_THERE = """
import os, signal, time
def stall(*_):
    while os.path.exists({!r}):
        time.sleep(0.005)
signal.signal(signal.SIGUSR1, stall)
"""


def test_a_stall_longer_than_the_history_loses_nothing(probe, tmp_path):
    poses, bounds, flag = probe.listen("ppf_slam/pose"), probe.listen("ppf_slam/bounds"), tmp_path / "stalled"
    node, items = probe.start(config=GROUND_ROBOT, prelude=STALL_WHILE_THERE.format(str(flag))), room_run(4, without=())
    probe.play([item for item in items if item.time <= 1])
    probe.until(lambda: bounds and stamp_of(bounds[-1].header) == at(1))
    flag.touch()
    node.popen.send_signal(signal.SIGUSR1)
    probe.play([item for item in items if 1 < item.time <= 2.5])
    assert stamp_of(bounds[-1].header) < at(1.3)
    flag.unlink()
    probe.play([item for item in items if item.time > 2.5])
    probe.until(lambda: poses and stamp_of(poses[-1].header) == stamp_of(bounds[-1].header) == at(4))
    assert "dropped" not in node.log
    used = {stamp_of(message.header) for message in bounds}
    assert [item.time for item in of(items, "landmarks", start=1) if item.stamp not in used] == []


def test_a_time_of_receipt_counts_only_if_the_middleware_knew_it():
    from ppf_slam_ros.ros.subscriptions import arrival

    given = {"Fast DDS": 120, "Cyclone DDS on Humble": 0, "Cyclone DDS on Jazzy": 501}
    assert [arrival({"source_timestamp": 100, "received_timestamp": t}, 500) for t in given.values()] == [120, 100, 100]
