"""Finding where a pattern of landmarks with no ids lies among others.

Places are x + iy, so a turn about z is a product. The *field* is the set that is searched. Two points of the
pattern laid on two of the field make a *placement*.
"""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

# How well a true match fits is not known, since noise figures are often wrong. So each of these is tried.
MATCH_SIGMAS = np.array([1 / 24, 1 / 12, 1 / 6])  # of the spacing
MATCH_RADIUS = 0.4  # of the spacing
FOUND_AGAIN = 0.75  # the chance that a landmark of the pattern is in the field, where the field reaches
NEIGHBOURS, SURROUNDED = 5, 0.6  # the field reaches where its nearest point is within this share of its fifth
MOST_SCORED = 100  # placements; it bounds the time
FEWEST_MATCHES = 4  # three fit too many places by chance
WINNING_ODDS = 5.0  # the winner's lead in log odds, over chance and over any rival
RIVAL_SHARE = 0.55  # of the winner's log odds. One place along a row, a rival has most of them


class Points(NamedTuple):
    places: np.ndarray  # (n,) complex, m
    kinds: np.ndarray  # (n,) classes; zero for none

    @classmethod
    def of(cls, positions: np.ndarray, kinds: np.ndarray) -> "Points":
        return cls(positions[:, 0] + 1j * positions[:, 1], kinds)


class Placements(NamedTuple):
    """Each takes a place p of the pattern to turn · p + shift."""

    turns: np.ndarray
    shifts: np.ndarray


class Scored(NamedTuple):
    placements: Placements
    targets: np.ndarray  # (placements, n) each point's match in the field, or −1
    odds: np.ndarray  # log odds against chance


def may_match(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For two arrays of classes."""
    return (one == other) | (one == 0) | (other == 0)


def together(parts: list[Placements]) -> Placements:
    return Placements(*map(np.concatenate, zip(*parts, strict=True)))


def _xy(places: np.ndarray) -> np.ndarray:
    return np.stack([places.real, places.imag], axis=-1)


class Field:
    def __init__(self, points: Points) -> None:
        self.points, self._tree = points, cKDTree(_xy(points.places), balanced_tree=False)

    def placements(self, pattern: Points, anchor: int, tried: np.ndarray, spacing: float) -> Placements:
        """Those that lay the pattern's `anchor` on one of the field's points `tried`, and a neighbour on another."""
        places, gaps = self.points.places, np.abs(pattern.places - pattern.places[anchor])
        partner = int(np.argsort(gaps)[min(3, len(gaps) - 1)])
        tried = tried[may_match(self.points.kinds[tried], pattern.kinds[anchor])]
        around = self._tree.query_ball_point(_xy(places[tried]), gaps[partner] + 0.5 * MATCH_RADIUS * spacing)
        first, second = np.repeat(tried, list(map(len, around))), np.fromiter(chain.from_iterable(around), int)
        fits = np.abs(places[second] - places[first]) > max(0.0, gaps[partner] - 0.5 * MATCH_RADIUS * spacing)
        first, second = places[first[fits]], places[second[fits]]
        turns = np.exp(1j * (np.angle(second - first) - np.angle(pattern.places[partner] - pattern.places[anchor])))
        return Placements(turns, 0.5 * (first + second - turns * (pattern.places[anchor] + pattern.places[partner])))

    def score(
        self, pattern: Points, placements: Placements, spacing: float, barred: np.ndarray | None = None
    ) -> Scored:
        """The best of the placements, each fitted to its matches.

        `barred` (n, field) marks pairs that cannot be one. With none, the whole pattern is expected to be in the field.
        """
        seen, (turns, shifts) = pattern.places, placements
        for kept in (10 * MOST_SCORED, MOST_SCORED, MOST_SCORED):
            placed = _xy(turns[:, None] * seen + shifts[:, None])
            gaps, targets = self._tree.query(placed, distance_upper_bound=MATCH_RADIUS * spacing)
            targets = self._allowed(pattern, np.where(np.isfinite(gaps), targets, -1), barred)
            weights = (targets >= 0) / (1.0 + (gaps / (MATCH_SIGMAS[-1] * spacing)) ** 2)
            best = np.argsort(-weights.sum(axis=1))[:kept]
            best = best[np.count_nonzero(weights[best], axis=1) >= 3]
            best = best[np.sort(np.unique(targets[best], axis=0, return_index=True)[1])] if len(best) else best
            turns, shifts = _fitted(seen, self.points.places[targets[best]], weights[best])
        count = min(NEIGHBOURS, len(self.points.places))
        gaps, targets = self._tree.query(_xy(turns[:, None] * seen + shifts[:, None]), [1, count])
        gap, reach = gaps[..., 0], gaps[..., 1] + 0.1 * spacing
        targets = self._allowed(pattern, np.where(gap <= MATCH_RADIUS * spacing, targets[..., 0], -1), barred)
        variances, density = (MATCH_SIGMAS[:, None, None] * spacing) ** 2, count / (math.pi * reach**2)
        likelihood = np.exp(-0.5 * gap**2 / variances) / (math.tau * variances * density) * (targets >= 0)
        odds = np.log(1.0 - FOUND_AGAIN + FOUND_AGAIN * likelihood) * ((gap < SURROUNDED * reach) | (barred is None))
        spent = 1.5 * np.maximum(odds, 0.0).sum(axis=2) / np.maximum(np.count_nonzero(targets >= 0, axis=1), 1)
        return Scored(Placements(turns, shifts), targets, (odds.sum(axis=2) - spent).max(axis=0))  # spent on the fit

    def _allowed(self, pattern: Points, targets: np.ndarray, barred: np.ndarray | None) -> np.ndarray:
        is_allowed = may_match(self.points.kinds[targets], pattern.kinds)
        if barred is not None:
            is_allowed &= ~barred[np.arange(len(pattern.places)), targets]
        return np.where(is_allowed, targets, -1)


def _fitted(seen: np.ndarray, mapped: np.ndarray, weights: np.ndarray) -> Placements:
    shares = weights / weights.sum(axis=1, keepdims=True)
    here, there = shares @ seen, np.sum(shares * mapped, axis=1)
    turns = np.exp(1j * np.angle(np.sum(shares * (mapped - there[:, None]) * np.conj(seen - here[:, None]), axis=1)))
    return Placements(turns, there - turns * here)


def clear_winner(scored: Scored, chances: float) -> int | None:
    """The placement that beats the best of so many `chances` by accident, and every other placement. Else wait."""
    if not len(scored.odds):
        return None
    best = int(scored.odds.argmax())
    odds, targets = scored.odds[best], scored.targets[best]
    shared = np.count_nonzero((scored.targets == targets) & (targets >= 0), axis=1)
    rival = scored.odds[2 * shared <= np.count_nonzero(scored.targets >= 0, axis=1)].max(initial=0.0)
    is_clear = odds >= WINNING_ODDS + max(math.log(max(chances, 1.0)), rival) and rival <= RIVAL_SHARE * odds
    return best if is_clear and len(set(targets[targets >= 0].tolist())) >= FEWEST_MATCHES else None
