"""Merging maps, from the files to the lines that say how it went. docs/maps.md describes the rules."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ppf_slam_ros.errors import SlamError
from ppf_slam_ros.limits import MAX_LANDMARKS
from ppf_slam_ros.maps.constraints_file import beside
from ppf_slam_ros.maps.keeper import save_map
from ppf_slam_ros.maps.mapfile import LINEAGE_KEY, check_replaceable, read_map
from ppf_slam_ros.maps.merging.adjustment import Adjustment
from ppf_slam_ros.maps.merging.landmarks import Landmarks
from ppf_slam_ros.maps.merging.part import Part
from ppf_slam_ros.maps.merging.placing import Placement, place
from ppf_slam_ros.maps.value import MAX_SIGMA, SCALE_SIGMA, Map
from ppf_slam_ros.maps.vecchia import fit_constraints
from ppf_slam_ros.registration.rigid import align, point_jacobians, residuals_of

SIGMA_DRAWS = 64  # gives each σ to about 9%
NOTICED_BEND = 0.3  # m; a robot notices a step of this size in its map

_log = logging.getLogger("ppf_slam_ros")


def merge_files(paths: Sequence[Path], out: Path, overwrite: bool) -> list[str]:
    if len(paths) < 2:
        raise SlamError("give at least two maps to merge")
    inputs = [file for path in paths for file in (path, beside(path.resolve())) if file.exists()]
    for file in (out, beside(out.resolve())):
        if file.exists() and any(map(file.samefile, inputs)):
            raise SlamError(f"{file} is an input of this merge and would be overwritten; choose another --out")
    try:
        check_replaceable(out)
    except SlamError as error:
        raise SlamError(f"{error}; it will not be overwritten, so choose another --out") from None
    if out.exists() and not overwrite:
        raise SlamError(f"{out} exists; choose another --out, or add --overwrite")
    content, lines = merge([read_map(path) for path in paths], list(map(str, paths)))
    save_map(out, content)
    return [*lines, f"saved {len(content.ids)} landmarks to {out}"]


def merge(maps: Sequence[Map], titles: Sequence[str]) -> tuple[Map, list[str]]:
    """The one map, in the first one's frame, and an account of how they agreed. Raises SlamError."""
    try:
        return _merge(maps, titles)
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:  # SuperLU raises RuntimeError
        raise SlamError(f"the maps cannot be fitted together: {error}") from None


def _merge(maps: Sequence[Map], titles: Sequence[str]) -> tuple[Map, list[str]]:
    placements, landmarks = place(maps, titles), Landmarks(maps)
    lineages = [str(content.notes.get(None, {}).get(LINEAGE_KEY, f"\0{k}")) for k, content in enumerate(maps)]
    adjustment = Adjustment(parts := _parts(maps, placements, landmarks, lineages))
    links, owners = adjustment.agreeing(landmarks.links_by_id()), adjustment.owners
    by_id = _labels(links, len(owners))
    rigid = place(maps, titles, [by_id[owners == k].tolist() for k in range(len(maps))], adjustment.scatters.tolist())
    if len(by_place := landmarks.links_by_place(adjustment.positions(), owners)):
        links = adjustment.agreeing(np.vstack([links, by_place]))
    same = _groups(_labels(links, len(owners)), landmarks)
    relatives = [part for part, lineage in zip(parts, lineages, strict=True) if lineage == lineages[0]]
    adjustment.tie(np.array([(group[0], other) for group in same for other in group[1:]]), relatives)

    kept, dropped = _choose(same, landmarks)
    if len(kept) > MAX_LANDMARKS:
        raise SlamError(f"the merged map would have more than the limit of {MAX_LANDMARKS} landmarks")
    positions = adjustment.positions()
    positions[np.flatnonzero(maps[0].pinned)] = maps[0].positions[maps[0].pinned]
    shares = np.array([part.share for part in parts])[owners]
    content = landmarks.to_map(kept, positions, np.concatenate([part.rotations() for part in parts]), shares)
    chosen = np.array([group[0] for group in kept])
    kinds = {each.constraints.planar for each in maps if each.constraints}
    planar = kinds == {True} and all(placement.is_level for placement in placements)
    draw = partial(adjustment.draw, chosen)
    covariance_times = partial(adjustment.covariance_times, chosen)
    content.constraints = fit_constraints(content.ids, content.positions, planar, covariance_times, draw)
    content.global_sigmas = _global_sigmas(content, draw(SIGMA_DRAWS, np.random.default_rng(0)), any(maps[0].pinned))

    worst = np.linalg.norm(content.global_sigmas, axis=1)
    return content, [
        *_account(titles, parts, rigid),
        f"the gaps were {adjustment.misfit:.1f} times what the maps' own uncertainty leads to expect",
        *_disagreements(dropped, landmarks, positions, [titles[owner] for owner in owners.tolist()]),
        f"the least sure landmark, {content.ids[worst.argmax()]}, may be {worst.max():.2f} m off (1 sigma)",
    ]


def _disagreements(
    dropped: list[tuple[int, int]], landmarks: Landmarks, positions: np.ndarray, titles: list[str]
) -> Iterator[str]:
    """`titles` has each landmark's map."""
    for winner, loser in dropped:
        gap, here, there = np.linalg.norm(positions[winner] - positions[loser]), titles[winner], titles[loser]
        reason = "where it is pinned" if landmarks.pinned[winner] else "where it was seen no less often"
        yield f"landmark {landmarks.ids[winner]} disagrees by {gap:.2f} m in {there}; kept as in {here}, {reason}"


def _parts(
    maps: Sequence[Map], placements: Sequence[Placement], landmarks: Landmarks, lineages: list[str]
) -> list[Part]:
    """Maps of one lineage hold the same drives, so each counts only for its share: covariance intersection."""
    relatives, fixed = Counter(lineages), landmarks.pinned.copy()
    for same in landmarks.by_name.values():  # where two surveys differ, the earlier one holds
        fixed[[index for index in same if landmarks.pinned[index]][1:]] = False
    fixed_in = np.split(fixed, np.cumsum([len(content.ids) for content in maps]))
    return [Part(maps[k], placements[k], k == 0, fixed_in[k], 1.0 / relatives[lineages[k]]) for k in range(len(maps))]


def _labels(links: np.ndarray, count: int) -> np.ndarray:
    return connected_components(coo_matrix((np.ones(len(links)), tuple(links.T)), (count, count)), False)[1]


def _groups(labels: np.ndarray, landmarks: Landmarks) -> list[list[int]]:
    """The landmarks with each label: first those that are pinned, in the maps' order, and then the most seen."""
    groups: dict[int, list[int]] = {label: [] for label in labels.tolist()}
    for index in np.argsort(np.where(landmarks.pinned, -np.inf, -landmarks.sightings), kind="stable").tolist():
        groups[labels[index]].append(index)
    return list(groups.values())


def _choose(groups: list[list[int]], landmarks: Landmarks) -> tuple[list[list[int]], list[tuple[int, int]]]:
    """One group for each id; and for each group that is dropped, the first members of the kept one and of it."""
    rivals: dict[str | int, list[list[int]]] = {}
    for group in groups:
        rivals.setdefault(landmarks.names[group[0]] or group[0], []).append(group)
    for each in rivals.values():
        each.sort(
            key=lambda group: -np.inf if landmarks.pinned[group[0]] else -landmarks.sightings[group].sum(dtype=float)
        )
    return [each[0] for each in rivals.values()], [(each[0][0], g[0]) for each in rivals.values() for g in each[1:]]


def _global_sigmas(content: Map, errors: np.ndarray, is_anchored: bool) -> np.ndarray:
    """An error that moves the whole map rigidly is none, unless a survey has fixed the frame."""
    levers = content.positions - content.positions.mean(axis=0)
    if not is_anchored:
        rigid = point_jacobians(levers).reshape(-1, 6)
        errors = errors - rigid @ np.linalg.lstsq(rigid, errors, None)[0]
    sigmas = np.hypot(np.sqrt(np.mean(errors**2, axis=1)).reshape(-1, 3), 0.0 if is_anchored else SCALE_SIGMA * levers)
    return np.clip(sigmas, content.sigmas, MAX_SIGMA)


def _account(titles: Sequence[str], parts: Sequence[Part], rigid: Sequence[Placement]) -> Iterator[str]:
    for title, part, fit in zip(titles, parts, rigid, strict=True):
        old, new = part.content.positions, part.positions()
        motion = align(old, new, np.ones(len(old)), planar=False)
        facts = [f"{len(old)} landmarks"]
        if len(fit.gaps):
            rms = np.sqrt(np.mean(fit.gaps**2))
            facts.append(f"{len(fit.gaps)} of {fit.shared} shared ones agree, to {rms:.3f} m RMS before bending")
        if not fit.is_level:
            facts.append(f"tilted by {np.degrees(np.arccos(min(1.0, motion.rotation[2, 2]))):.1f} degrees")
        bend = residuals_of(motion, old, new).max()
        facts.append(f"bent by up to {bend:.3f} m")
        if part.share < 1.0:
            facts.append(f"counts 1/{1.0 / part.share:.0f}, for its lineage")
        yield f"{title}: {'; '.join(facts)}"
        if bend > NOTICED_BEND and not part.content.constraints:
            _log.warning(
                f"{title} has no constraints, so its shared landmarks moved by up to {bend:.2f} m and their neighbours "
                "did not follow; a map that is made again from its bag has constraints"
            )
