"""Floor plans: a grid of corridors between solid blocks, tags on the walls, and a closed tour of it all."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

HALF_WIDTH = 1.2  # m from the middle of a corridor to its walls
CORNER_MARGIN = 3.1  # m; a camera that has just come round a corner would miss a nearer tag
END_WALL_SHARE = 0.6  # of the walls that the tour drives straight at, those with a tag

Junction = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Plan:
    tour: np.ndarray  # (k, 2) junctions, from the origin along +x; the last one leads back to the first
    blocks: np.ndarray  # (b, 2, 2) the lower and the upper corner of each
    positions: np.ndarray  # (n, 3) of the tags
    orientations: np.ndarray  # (n, 4) y up, z out of the wall

    @property
    def length(self) -> float:
        """Of the tour."""
        return float(np.linalg.norm(self.tour - np.roll(self.tour, 1, axis=0), axis=1).sum())

    def hides(self, eyes: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For each pair of points (m, 3), whether a block stands between them."""
        eyes, rays = eyes[:, None, None, :2], (targets - eyes)[:, None, None, :2]
        crossings = (self.blocks - eyes) / np.where(rays == 0.0, 1e-12, rays)
        enters, leaves = crossings.min(axis=2).max(axis=2), crossings.max(axis=2).min(axis=2)
        # A tag is on its own block's face, which the ray reaches at 1.
        return np.any((enters < leaves) & (leaves > 0.0) & (enters < 1.0 - 1e-6), axis=1)


def grid_plan(widths: np.ndarray, depths: np.ndarray, spacing: float, rng: np.random.Generator) -> Plan:
    """Corridors that lie `widths` apart along x and `depths` apart along y, with a tag about every `spacing`."""
    xs, ys = np.cumsum([0.0, *widths]), rng.choice([-1.0, 1.0]) * np.cumsum([0.0, *depths])
    places = {(i, j): complex(x, y) for i, x in enumerate(xs) for j, y in enumerate(ys)}
    tour = _tour(set(places), rng)
    legs = list(dict.fromkeys(itertools.pairwise([*tour, tour[0]])))
    tags = []  # (place, normal), as complex numbers
    for start, end in sorted({tuple(sorted(leg)) for leg in legs}):
        tags += _along_corridor(places[start], places[end], spacing, rng)
    for start, end in legs:
        beyond = (2 * end[0] - start[0], 2 * end[1] - start[1])
        if beyond not in places and rng.random() < END_WALL_SHARE:
            ahead = (places[end] - places[start]) / abs(places[end] - places[start])
            tags.append((places[end] + ahead * complex(HALF_WIDTH, rng.uniform(-0.5, 0.5)), -ahead))
    spots, normals = np.array(tags).T
    blocks = [
        [(left + HALF_WIDTH, low + HALF_WIDTH), (right - HALF_WIDTH, high - HALF_WIDTH)]
        for left, right in itertools.pairwise(xs)
        for low, high in itertools.pairwise(np.sort(ys))
    ]
    crooked = Rotation.from_rotvec(rng.normal(0.0, 0.015, (len(tags), 3)))
    return Plan(
        np.array([(xs[i], ys[j]) for i, j in tour]),
        np.array(blocks),
        np.column_stack([spots.real, spots.imag, rng.uniform(0.4, 1.0, len(tags))]),
        (facing(np.angle(normals)) * crooked).as_quat(),
    )


def facing(yaws: np.ndarray) -> Rotation:
    """Upright tags whose z axes point along `yaws`."""
    return Rotation.from_euler("ZX", np.column_stack([yaws + math.pi / 2, np.full(len(yaws), math.pi / 2)]))


def _along_corridor(
    start: complex, end: complex, spacing: float, rng: np.random.Generator
) -> list[tuple[complex, complex]]:
    ahead, room = (end - start) / abs(end - start), abs(end - start) - 2.0 * CORNER_MARGIN
    count = 1 + round(room / spacing)
    distances = CORNER_MARGIN + room * (np.arange(count) + rng.uniform(0.15, 0.85, count)) / count
    sides = rng.choice([-1j, 1j], count) * ahead
    return list(zip(start + distances * ahead + HALF_WIDTH * sides, -sides, strict=True))


def _tour(junctions: set[Junction], rng: np.random.Generator) -> list[Junction]:
    """Takes a new corridor where there is one, else heads for the nearest, and at last for home."""

    def neighbours(at: Junction) -> list[Junction]:
        around = ((at[0] + i, at[1] + j) for i, j in ((1, 0), (0, 1), (-1, 0), (0, -1)))
        return [other for other in around if other in junctions]

    tour = [(0, 0), (1, 0)]
    new = {frozenset((at, other)) for at in junctions for other in neighbours(at)} - {frozenset(tour)}
    while new or tour[-1] != tour[0]:
        here, goals = tour[-1], set().union(*new) or {tour[0]}
        options = [other for other in neighbours(here) if frozenset((here, other)) in new]
        if not options:
            steps = {at: min(abs(at[0] - i) + abs(at[1] - j) for i, j in goals) for at in neighbours(here)}
            options = [at for at in steps if steps[at] == min(steps.values())]
        tour.append(options[rng.integers(len(options))])
        new.discard(frozenset((here, tour[-1])))
    return tour[:-1]
