"""Laying maps on the first as rigid wholes, one after another, and refusing those that the others do not hold."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.maps.value import Map
from ppf_slam_ros.pose import IDENTITY, Pose
from ppf_slam_ros.registration.rigid import align, align_robustly, residuals_of

FEWEST_SHARED = 3  # two would fit with one of them moved
MOST_MAP_TURN_SIGMA = 0.03  # rad; shared landmarks that fix a map's turn less well than this do not join it
LEAST_SCATTER = 0.03  # m; real maps differ by this, whatever their sigmas say
TILT_GAP = 0.05  # m; maps whose heights agree better than this are taken to be level


class Placement(NamedTuple):
    motion: Pose  # from the map's frame to the first one's
    is_level: bool  # it turns about z alone
    shared: int  # landmarks whose ids the maps placed before it have too
    gaps: np.ndarray  # m, for those of them that were fitted


def shared_names(content: Map) -> list[str | None]:
    """Each landmark's id, or None where that is an automatic number, which means nothing in another map."""
    unlabelled = (
        np.zeros(len(content.ids), bool) if content.viewpoints is None else np.isfinite(content.viewpoints[:, 0])
    )
    return [None if is_number else str(name) for name, is_number in zip(content.ids, unlabelled.tolist(), strict=True)]


def place(
    maps: Sequence[Map],
    titles: Sequence[str],
    agreed: Sequence[Sequence[Hashable]] = (),
    scatters: Sequence[float] = (),
) -> list[Placement]:
    """By shared ids, of which some may be wrong. Or, strictly, by labels that only landmarks that `agreed` share.

    `scatters` go with those: for each map, the σ of the gaps that bending it did not close.
    """
    names = [shared_names(content) for content in maps]
    keys, planar = agreed or names, [content.constraints.planar if content.constraints else None for content in maps]
    placed = {0: Placement(IDENTITY, True, 0, np.zeros(0))}
    known: dict[Hashable, np.ndarray] = {}
    known_names: set[str | None] = set()
    newest = 0
    while len(placed) < len(maps):
        positions = placed[newest].motion.transform(maps[newest].positions)
        known = dict(zip(keys[newest], positions, strict=True)) | known
        known.pop(None, None)
        known_names |= set(names[newest]) - {None}
        rows = {
            k: [row for row, key in enumerate(keys[k]) if key in known] for k in range(len(maps)) if k not in placed
        }
        refusals = []
        for newest in sorted(rows, key=lambda k: -len(rows[k])):
            content, shared = maps[newest], sum(name in known_names for name in names[newest])
            targets = np.array([known[keys[newest][row]] for row in rows[newest]])
            try:
                _check_count(len(targets), shared, None in names[newest])
                kinds = {planar[k] for k in (*placed, newest)}
                fit = _fit(content.positions[rows[newest]], targets, kinds, robust=not agreed)
                if agreed:
                    noise = max(float(np.median(content.sigmas[rows[newest]])), scatters[newest])
                    _check_spread(content.positions[rows[newest]], noise, fit.is_level)
            except SlamError as error:
                refusals.append(f"{titles[newest]} cannot be joined to {', '.join(titles[k] for k in placed)}: {error}")
            else:
                placed[newest] = fit._replace(shared=shared)
                break
        else:
            raise SlamError(refusals[0])
    return [placed[k] for k in range(len(maps))]


def _check_count(agreeing: int, shared: int, has_unlabelled: bool) -> None:
    if shared < FEWEST_SHARED:
        hint = ". Landmarks that came with no id do not count, since each run numbers them anew" * has_unlabelled
        raise SlamError(f"they share {shared} of its ids, and at least {FEWEST_SHARED} are needed{hint}")
    if agreeing < FEWEST_SHARED or 2 * agreeing <= shared:
        raise SlamError(
            f"only {agreeing} of the {shared} landmarks that they share agree, and most, and at least {FEWEST_SHARED}, "
            "have to. Are they of one site, and made with the same tag size?"
        )


def _check_spread(points: np.ndarray, noise: float, is_level: bool) -> None:
    levers = points - points.mean(axis=0)
    inertia = np.sum(levers**2) * np.eye(3) - levers.T @ levers
    least = inertia[2, 2] if is_level else np.linalg.eigvalsh(inertia)[0]
    if noise**2 >= MOST_MAP_TURN_SIGMA**2 * least:
        how = "too close together" if is_level else "too close together, or too nearly on one line,"
        raise SlamError(f"the {len(points)} landmarks that they share lie {how} to say how it is turned")


def _fit(points: np.ndarray, targets: np.ndarray, kinds: set[bool | None], robust: bool) -> Placement:
    """`kinds` says of the maps whether they are planar; None for one that has no constraints to say so."""
    level, tilted = (_rigid(points, targets, is_level, robust) for is_level in (True, False))
    if None not in kinds or False in kinds:
        return tilted if False in kinds else level
    heights = [np.median(np.abs((fit.motion.transform(points) - targets)[:, 2])) for fit in (level, tilted)]
    return tilted if heights[0] > max(TILT_GAP, 2.0 * heights[1]) else level


def _rigid(points: np.ndarray, targets: np.ndarray, is_level: bool, robust: bool) -> Placement:
    if robust:
        motion = align_robustly(points, targets, is_level, LEAST_SCATTER)
    else:
        motion = align(points, targets, np.ones(len(points)), is_level)
    return Placement(motion, is_level, len(points), residuals_of(motion, points, targets))
