"""The landmarks of all the maps as one table: which of them may be the same, and the one map that they make."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from ppf_slam_ros.maps.merging.placing import shared_names
from ppf_slam_ros.maps.value import Id, Map

# Landmarks with no id are one if they are this near, and within this share of the way to a neighbour.
SAME_PLACE, SAME_PLACE_SHARE = 0.5, 0.4  # m


class Landmarks:
    def __init__(self, maps: Sequence[Map]) -> None:
        def column(name: str, width: int = 0) -> np.ndarray:
            given = [(getattr(content, name), len(content.ids)) for content in maps]
            return np.concatenate([np.full((n, width), np.nan) if values is None else values for values, n in given])

        self._maps = maps
        self.ids = [name for content in maps for name in content.ids]
        self.names = [name for content in maps for name in shared_names(content)]
        self.pinned, self.sightings = column("pinned"), column("sightings")
        self._sigmas, self._orientations = column("sigmas"), column("orientations", 4)
        self._views = column("viewpoints", 3) - column("positions")
        self._classes = np.array(
            [kind for content in maps for kind in content.classes or [""] * len(content.ids)], object
        )
        self._notes = [content.notes.get(name, {}) for content in maps for name in content.ids]
        self.by_name: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            if name is not None:
                self.by_name.setdefault(name, []).append(index)

    def links_by_id(self) -> np.ndarray:
        return np.array([pair for same in self.by_name.values() for pair in itertools.combinations(same, 2)])

    def links_by_place(self, positions: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Between those that came with no id, once the maps lie on each other."""
        unlabelled, links = np.isfinite(self._views[:, 0]), [np.zeros((0, 2), int)]
        groups = [np.flatnonzero(unlabelled & (owners == k)) for k in np.unique(owners[unlabelled])]
        trees, reach = [cKDTree(positions[group]) for group in groups], np.zeros(len(positions))
        for group, tree in zip(groups, trees, strict=True):
            reach[group] = np.minimum(SAME_PLACE, SAME_PLACE_SHARE * tree.query(positions[group], 2)[0][:, 1])
        for one, other in itertools.combinations(range(len(groups)), 2):
            gaps, nearest = trees[other].query(positions[groups[one]])
            pairs = np.column_stack([groups[one], groups[other][nearest]])
            kinds = self._classes[pairs]
            may_match = (kinds[:, 0] == kinds[:, 1]) | (kinds == "").any(axis=1)
            links.append(pairs[may_match & (gaps < reach[pairs].min(axis=1))])
        return np.vstack(links)

    def to_map(self, groups: list[list[int]], positions: np.ndarray, rotations: np.ndarray, shares: np.ndarray) -> Map:
        """One landmark for each group, whose first member has the first say. The other arguments are of all."""
        firsts = np.array([group[0] for group in groups])
        sigmas = np.sqrt(np.einsum("nab,nb->na", rotations**2, self._sigmas**2))
        orientations, faces = self._orientations.copy(), np.isfinite(self._orientations[:, 0])
        if faces.any():
            turned = Rotation.from_matrix(rotations[faces]) * Rotation.from_quat(orientations[faces])
            orientations[faces] = turned.as_quat()
        orientations = orientations[[next((k for k in group if faces[k]), group[0]) for group in groups]]
        viewpoints = (positions + np.einsum("nab,nb->na", rotations, self._views))[firsts]
        classes = [next(filter(None, self._classes[group]), "") for group in groups]
        sightings = [max(self.sightings[g].max(), min(self.sightings[g] @ shares[g], 2.0**61)) for g in groups]
        ids = self._numbered(firsts.tolist())
        notes: dict[Id | None, dict[str, Any]] = {None: _together([each.notes.get(None, {}) for each in self._maps])}
        for name, group in zip(ids, groups, strict=True):
            if own := _together([self._notes[k] for k in self.by_name.get(str(name), sorted(group))]):
                notes[name] = own
        return Map(
            self._maps[0].frame,
            ids,
            positions[firsts],
            np.array([sigmas[g[0]] if self.pinned[g[0]] else sigmas[g].min(axis=0) for g in groups]),
            self.pinned[firsts],
            np.array(sightings, int),
            notes,
            orientations if faces.any() else None,
            None,
            viewpoints if np.isfinite(viewpoints).any() else None,
            classes if any(classes) else None,
        )

    def _numbered(self, chosen: list[int]) -> list[Id]:
        """A landmark with no id keeps its number unless that is taken."""
        taken, in_use, ids = set(self.by_name), set(map(str, self.ids)), list[Id]()
        free = (number for number in itertools.count() if str(number) not in in_use)
        for index in chosen:
            ids.append(next(free) if self.names[index] is None and str(self.ids[index]) in taken else self.ids[index])
            taken.add(str(ids[-1]))
        return ids


def _together(notes: list[dict[str, Any]]) -> dict[str, Any]:
    """Where several have a key, the first one's value."""
    together: dict[str, Any] = {}
    for each in notes:
        together |= {key: value for key, value in each.items() if key not in together}
    return together
