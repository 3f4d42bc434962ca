"""What RViz is sent, read back as messages."""

from collections import defaultdict

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import ROOT
from support.feed import ROOM, TYPES, Fed, of, room_run, true_pose

from ppf_slam_ros import Config
from ppf_slam_ros.inputs.header import xyz
from ppf_slam_ros.inputs.health import WARN, Health, Status
from ppf_slam_ros.outputs.scene import MOST_LABEL_MARKERS
from ppf_slam_ros.outputs.shapes import class_colour, ellipse
from ppf_slam_ros.outputs.topics import TOPICS, Outputs
from ppf_slam_ros.outputs.view import SHIPPED_DISTANCE, fitted, view_distance


class Viewer(Fed):
    def __init__(self, items=(), **options):
        super().__init__(**options)
        self.last, self.outputs = {}, Outputs(self.pipeline, self)
        self.pipeline.on_pose, self.pipeline.on_sightings = self.outputs.pose, self.outputs.sightings
        self.feed(items)

    def wants(self, topic):
        return topic == "markers"

    def send(self, topic, stamp, message):
        self.last[topic] = TYPES.deserialize_cdr(message, TOPICS[topic])

    def send_transform(self, *link):
        pass

    def look(self):
        self.outputs.draw()
        groups = defaultdict(list)
        for marker in self.last["markers"].markers:
            groups[marker.ns].append(marker)
        assert len({(m.ns, m.id) for m in self.last["markers"].markers}) == len(self.last["markers"].markers)
        return groups


def points(marker):
    return np.array([xyz(point) for point in marker.points])


def test_rays_run_from_the_camera_to_what_it_used_and_refused():
    items = room_run(3)
    of(items, "landmarks")[-1].set_cloud(lambda ids, seen: (ids, seen + 3.0 * (np.arange(len(ids)) == 0)[:, None]))
    seen = Viewer(items).look()
    used, refused = (points(seen[name][0]).reshape(-1, 2, 3) for name in ("used", "refused"))
    assert len(refused) == 1
    assert refused[0, 0] == pytest.approx((true_pose(3) @ ROOM.mount).position, abs=0.03)
    assert len(used) > 3
    assert np.linalg.norm(used[:, 1, None] - ROOM.landmarks, axis=2).min(axis=1).max() < 0.3
    assert len(seen["funnels"]) >= len(used) / 2


def test_the_state_follows_the_robot_only_while_tf_has_it():
    viewer = Viewer(room_run(3))
    (state,) = viewer.look()["state"]
    assert state.text.startswith(f"tracking  |  {len(viewer.map)} in the map  |  sigma 0.0")
    assert (state.header.frame_id, state.frame_locked, state.color.g > state.color.r) == ("base_link", True, True)
    (state,) = Viewer(room_run(3), publish_tf=False).look()["state"]
    assert state.header.frame_id == "map"
    assert xyz(state.pose.position)[:2] == pytest.approx(true_pose(3).position[:2], abs=0.05)


def test_a_camera_alone_that_falls_silent_is_not_shown_as_tracking():
    viewer = Viewer(of(room_run(3), "tf_static") + of(room_run(3), "landmarks"), motion__planar=False)
    health, shown = Health(viewer.pipeline, {"landmarks": ["/landmarks"]}, 0.0), []
    for second in range(1, 5):
        viewer.outputs.scene.status = health.check(second)
        shown.append(viewer.look()["state"][0].text.split()[0])
    assert (shown[0], shown[-1]) == ("tracking", "waiting")


def test_problems_and_findings_are_wrapped():
    viewer = Viewer()
    problem = "no odometry: " + "a long sentence " * 9 + "that ends"
    viewer.outputs.scene.status = Status(WARN, "waiting", problem, np.nan, {})
    (text,) = viewer.look()["findings"]
    assert text.text.replace("\n", " ") == problem
    assert 50 < max(map(len, text.text.splitlines())) <= 64


def test_tags_are_plates_with_short_labels_and_cones_have_their_colours(tmp_path):
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(size=(50, 3)))
    tags = [
        {"id": f"tag36h11:{k}", "position": [k + 1.0, 0.0, 1.0], "orientation": quaternion}
        for k, quaternion in enumerate(turns.as_quat().tolist())
    ]
    cone = {"id": 0, "position": [0.0, 0.5, 0.0], "class": "big_orange", "seen_from": [0.0, 0.0, 0.0]}
    (tmp_path / "map.yaml").write_text(yaml.safe_dump({"version": 1, "landmarks": [*tags, cone]}))
    seen = Viewer(map__load=tmp_path / "map.yaml").look()
    assert [label.text for label in seen["labels"]] == list(map(str, range(MOST_LABEL_MARKERS)))
    (shapes,) = seen["shapes"]
    first = points(shapes)[: 50 * 18].reshape(50, 18, 3)[:, :3]
    normals = np.cross(first[:, 1] - first[:, 0], first[:, 2] - first[:, 0])
    assert normals / np.linalg.norm(normals, axis=1)[:, None] == pytest.approx(turns.apply([0, 0, 1]), abs=1e-4)
    assert points(shapes)[-1][:2] == pytest.approx([0.0, 0.5])
    assert (shapes.colors[-1].r, shapes.colors[-1].g) == pytest.approx(class_colour("orange")[:2])
    assert class_colour("1") != class_colour("2")


def test_the_ellipse_is_the_covariance_s():
    shape = np.array([[4.0, 1.5], [1.5, 1.0]])
    outline = ellipse(shape)[:, :2]
    assert np.einsum("ij,jk,ik->i", outline, np.linalg.inv(shape), outline) == pytest.approx(1.0)


def test_a_loop_closure_is_marked_and_a_reset_clears_all():
    items = room_run(3)
    viewer = Viewer(item for item in items if item.time <= 2)
    assert not viewer.look()["loop closures"]
    viewer.notices.event("loop closed", "")
    ring, label = viewer.feed(item for item in items if item.time > 2).look()["loop closures"]
    assert points(ring).mean(axis=0) == pytest.approx(true_pose(2.1).position, abs=0.05)
    estimator = viewer.pipeline.estimator
    estimator.refinement.count, estimator.refinement.path = 1, np.ones((5, 7))
    viewer.look()
    assert len(viewer.last["refined_path"].poses) == 5

    viewer.pipeline.reset()
    viewer.outputs.reset()
    assert not viewer.last["refined_path"].poses
    assert not {"landmarks", "labels", "loop closures", "used"} & set(viewer.look())


def test_the_view_takes_the_robot_s_frames_and_its_sensor_s_scale():
    shipped = yaml.safe_load((ROOT / "config/ppf_slam.rviz").read_text())
    assert fitted(shipped, Config.load("ground_robot"))["Visualization Manager"]["Views"]["Current"]["Distance"] == (
        pytest.approx(SHIPPED_DISTANCE, rel=0.5)
    )
    car = Config({**Config.load("cones"), "map_frame": "track", "base_frame": "car"})
    view = fitted(shipped, car)["Visualization Manager"]
    assert (view["Global Options"]["Fixed Frame"], view["Views"]["Current"]["Target Frame"]) == ("track", "car")
    assert view["Views"]["Current"]["Distance"] == pytest.approx(view_distance(car))
    assert view_distance(car) > 2 * SHIPPED_DISTANCE
    topics = {display["Topic"]["Value"] for display in view["Displays"] if "Topic" in display}
    assert topics <= {f"ppf_slam/{topic}" for topic in TOPICS}
