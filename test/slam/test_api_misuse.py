"""The Python API raises one kind of error."""

import copy
import pickle

import pytest

from ppf_slam_ros import Config, Slam, SlamError


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Slam("ground_robot"), "Config.load"),
        (lambda: Slam(7), "mapping"),
        (lambda: Slam().add_twist(None, (0, 0, 0), (0, 0, 0)), "stamp"),
        (lambda: Slam().add_gyro("now", (0, 0, 0)), "stamp"),
        (lambda: Slam().add_twist(0, None, (0, 0, 0)), "angular"),
        (lambda: Slam().add_sightings(0, 5, [[1, 1, 1]]), "ids"),
        (lambda: Slam().add_sightings(0, [5], None), "shape"),
        (lambda: Slam().add_sightings(0, [5], [[1, 1, 1]], sensor=3), "sensor"),
        (lambda: Slam().add_sightings(0, [5], [[1, 1, 1]], orientations=[1, 2]), "orientations"),
        (lambda: Slam().save_map(None), "path"),
        (lambda: Config.load(None), "path"),
        (lambda: copy.deepcopy(Slam()), "cannot be copied"),
        (lambda: pickle.dumps(Slam()), "cannot be copied"),
    ],
)
def test_every_misuse_of_the_api_is_a_slam_error(call, words):
    with pytest.raises(SlamError, match=words):
        call()
