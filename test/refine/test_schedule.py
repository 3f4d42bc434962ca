"""When the graph is solved."""

import numpy as np
from support.drive import RING
from support.tour import Errors, Tour

from ppf_slam_ros.slam.refinement.inline import InlineRefiner


def solves_in(seconds, tour, inline, **options):
    link = tour.slam._estimator.refinement
    before = link.count
    for _ in range(2 * seconds):
        tour.go(0.5, **options)
        inline.when_due()
    return link.count - before


def test_solves_grow_rare_on_mapped_ground_and_frequent_again_when_the_map_grows():
    def without_the_first_four(ids, points):
        return ids[ids > 3], points[ids > 3]

    def with_new_ones(ids, points):
        return np.where(ids > 3, ids, ids + len(RING) * (1 + round(tour.time))), points

    tour = Tour(Errors())
    inline = InlineRefiner(tour.slam._estimator)
    solves_in(120, tour, inline, edit=without_the_first_four)
    settled = solves_in(60, tour, inline, edit=without_the_first_four)
    assert 1 <= settled <= 3
    assert solves_in(60, tour, inline, edit=with_new_ones) >= 2 * settled
