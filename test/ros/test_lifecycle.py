"""The real node as a lifecycle node, over real DDS."""

import pytest
from support import ROOT
from support.feed import room_run

from ppf_slam_ros.maps.mapfile import read_map

pytestmark = pytest.mark.node
CONFIGURE, CLEANUP, ACTIVATE, DEACTIVATE, SHUTDOWN_ACTIVE = 1, 2, 3, 4, 7


def changer(probe):
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState

    return lambda number: probe.call("ppf_slam/change_state", ChangeState, transition=Transition(id=number)).success


@pytest.mark.slow
def test_it_works_only_while_active_and_keeps_its_map_until_cleaned_up(probe, tmp_path):
    path, items, change = tmp_path / "map.yaml", room_run(4), changer(probe)
    poses = probe.listen("ppf_slam/pose")
    node = probe.start(config=ROOT / "config/ground_robot.yaml", use_lifecycle_manager=True, map__save=path, wait=False)
    probe.until(lambda: "waiting to be configured" in node.log, timeout=300)
    assert probe.call("ppf_slam/save_map").message == "the node is not configured"
    assert not change(ACTIVATE)

    path.write_text("version: 2")
    assert not change(CONFIGURE)
    assert "will not be overwritten" in node.log
    path.unlink()
    assert change(CONFIGURE)
    assert not probe.node.count_subscribers("odom")

    assert change(ACTIVATE)
    probe.play([item for item in items if item.time < 2])
    probe.until(lambda: len(poses) > 90)
    assert change(DEACTIVATE)
    count = len(read_map(path).ids)
    probe.until(lambda: not probe.node.count_subscribers("odom") + probe.node.count_publishers("ppf_slam/pose"))

    assert change(ACTIVATE)
    assert f"ready, with {count} landmarks" in node.log
    probe.until(lambda: probe.node.count_subscribers("landmarks") and probe.node.count_publishers("ppf_slam/pose"))
    probe.spin(0.5)
    probe.play([item for item in items if item.time >= 2])
    probe.until(lambda: len(poses) > 180)
    assert all(map(change, (DEACTIVATE, CLEANUP, CONFIGURE, ACTIVATE, SHUTDOWN_ACTIVE)))
    assert node.log.count("ready, with 0 landmarks") == 2
    assert node.stop() == 0
    assert len(read_map(path).ids) > count
