"""A ground robot among landmarks with no ids, through the Python API, with the refiner called now and then."""

import numpy as np

from support.drive import Drive

LASER = {"motion.planar": True, "motion.angular_noise": 0.01, "motion.linear_noise": 0.01}
STRAIGHT = np.array([0, 0, 0, 1.0, 0, 0])


def scattered(seed, count, size, apart=1.0):
    """On the floor, about the origin."""
    rng, places = np.random.default_rng(seed), []
    while len(places) < count:
        place = np.append(rng.uniform(-0.5, 0.5, 2) * size, 0)
        if all(np.linalg.norm(place - other) >= apart for other in places):
            places.append(place)
    return np.array(places)


def within(reach, ahead=False, but=()):
    def visible(points):
        seen = (np.linalg.norm(points, axis=1) < reach) & ((points[:, 0] > 0.2) | (not ahead))
        return np.setdiff1d(np.flatnonzero(seen), but)

    return visible


def no_ids(ids, points):
    return None, points


class Posts(Drive):
    def __init__(self, config=None, *arguments, **options):
        super().__init__({**LASER, **(config or {})}, *arguments, **options)

    def roam(self, seconds, every=4, edit=no_ids, **options):
        for _ in range(round(seconds / every)):
            self.go(every, edit=edit, **options).slam.refine()
        return self

    @property
    def nearest(self):
        """For each landmark of the map, the true one."""
        found = np.array(list(self.slam.landmarks().values()))
        return sorted(np.linalg.norm(found[:, None] - self.landmarks, axis=2).argmin(axis=1).tolist())
