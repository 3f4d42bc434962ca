"""Tags' orientations: kept in the map, and enough for a pose from one tag."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import RUNS, needs_shared, ppf_slam

from ppf_slam_ros import Config, Slam
from ppf_slam_ros.maps.mapfile import read_map

TAG, FACING = np.array([12.0, -3.0, 0.9]), Rotation.from_euler("xz", [90, 40], degrees=True)  # z is out of the wall
MOUNT = (0.1, 0.0, 0.4, -0.5, 0.5, -0.5, 0.5)


def survey(tmp_path, with_orientation=True):
    rest = ",qx,qy,qz,qw\n7,{},{},{},{},{},{},{}\n".format(*TAG, *FACING.as_quat())
    (tmp_path / "survey.csv").write_text("id,x,y,z" + (rest if with_orientation else "\n7,12,-3,0.9\n8,0,0,0\n"))
    return tmp_path / "survey.csv"


def standing(distance, angle):
    """A robot `angle` degrees off the tag's normal, looking 10 degrees past it."""
    away = Rotation.from_euler("z", angle, degrees=True).apply(FACING.apply([0, 0, 1]))
    heading = Rotation.from_euler("z", np.arctan2(-away[1], -away[0]) + 0.17)
    return (TAG + distance * away) * [1, 1, 0], heading


def look(slam, position, heading, frames, rng, flipped=lambda k: False):
    camera = heading * Rotation.from_quat(MOUNT[3:])
    point, true = camera.inv().apply(TAG - position - heading.apply(MOUNT[:3])), camera.inv() * FACING
    for k in range(frames):
        seen = Rotation.from_rotvec(0.02 * rng.normal(size=3)) * true
        if flipped(k):  # the other solution of a planar pose: the normal mirrored about the line of sight
            normal, ray = seen.apply([0, 0, 1]), -point / np.linalg.norm(point)
            axis = np.cross(normal, ray)
            seen = Rotation.from_rotvec(2 * np.arccos(normal @ ray) * axis / np.linalg.norm(axis)) * seen
        slam.add_twist(0.1 * k, (0, 0, 0), (0, 0, 0))
        slam.add_sightings(
            0.1 * k, [7], [point + 0.003 * rng.normal(size=3)], mount=MOUNT, orientations=[seen.as_quat()]
        )
        yield slam.estimate()


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("angle", [0, 25, -50])
@pytest.mark.parametrize("flips", [(), (0,), (3, 4)])
def test_a_robot_standing_near_one_tag_has_its_pose_within_a_second(flips, angle, planar, tmp_path):
    config = {
        **Config.load("ground_robot"),
        "map.load": survey(tmp_path),
        "map.localize": True,
        "motion.planar": planar,
    }
    position, heading = standing(1.5, angle)
    estimates = list(look(Slam(config), position, heading, 10, np.random.default_rng(0), flips.__contains__))
    assert estimates[-1] is not None
    for estimate in filter(None, estimates):
        assert np.linalg.norm(estimate.position - position) < 0.1
        assert (Rotation.from_quat(estimate.orientation) * heading.inv()).magnitude() < 0.06


@pytest.mark.parametrize(
    ("distance", "flipped", "has_orientation"),
    [(6.0, lambda k: False, True), (1.5, lambda k: k % 2, True), (1.5, lambda k: False, False)],
    ids=["far", "undecided", "no orientation"],
)
def test_it_waits_rather_than_guesses(distance, flipped, has_orientation, tmp_path):
    slam = Slam({**Config.load("ground_robot"), "map.load": survey(tmp_path, has_orientation)})
    assert not any(look(slam, *standing(distance, 35), 30, np.random.default_rng(0), flipped))


def test_orientations_are_learned_despite_flips_and_survive_loading_and_saving(tmp_path):
    position, heading = standing(2.0, 30)
    slam = Slam({**Config.load("ground_robot"), "initial_pose": [*position[:2], heading.as_rotvec()[2]]})
    list(look(slam, position, heading, 20, np.random.default_rng(0), lambda k: k % 9 == 0))
    slam.refine()
    slam.save_map(tmp_path / "first.yaml")
    Slam({"map.load": tmp_path / "first.yaml"}).save_map(tmp_path / "second.yaml")
    first, second = (read_map(tmp_path / f"{name}.yaml") for name in ("first", "second"))
    assert (Rotation.from_quat(first.orientations[0]) * FACING.inv()).magnitude() < 0.03
    assert second.orientations == pytest.approx(first.orientations, abs=2e-6)
    assert second.global_sigmas == pytest.approx(first.global_sigmas, abs=2e-6, nan_ok=True)


@needs_shared
@pytest.mark.slow
def test_an_office_in_its_survey_from_an_unknown_start(tmp_path):
    run = RUNS / "office_0"
    arguments = ("--config", "ground_robot", "--map", run / "landmarks.csv", "--localize", "--out", tmp_path)
    ppf_slam("run", run / "bag", *arguments, check=True)
    track, truth = np.loadtxt(tmp_path / "trajectory.tum"), np.loadtxt(run / "truth.tum")
    true = np.column_stack([np.interp(track[:, 0], truth[:, 0], truth[:, k]) for k in (1, 2, 3)])
    errors = np.linalg.norm(track[:, 1:4] - true, axis=1)
    assert track[0, 0] - truth[0, 0] < 20
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert errors.max() < 1.0
