"""Saving the drives that never met the map beside it, under names that nothing else has."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path

from ppf_slam_ros.maps.keeper import MapKeeper
from ppf_slam_ros.maps.value import Map


def free_path(map_path: Path, is_free: Callable[[Path], bool]) -> Path:
    paths = (map_path.with_name(f"{map_path.stem}.unjoined-{n}{map_path.suffix}") for n in itertools.count(1))
    return next(filter(is_free, paths))


def account(content: Map, path: Path) -> str:
    return (
        f"a drive has not met the map, so its {len(content.ids)} landmarks are saved to {path}, in a frame of their "
        "own; `ppf-slam merge` joins them once another drive has mapped the way between"
    )


class UnjoinedKeeper:
    """A file that it has written goes again when its drive has joined the map. All methods may raise SlamError."""

    def __init__(self, map_path: Path, on_error: Callable[[str], None]) -> None:
        self._map_path, self._on_error, self._keepers = map_path, on_error, list[MapKeeper]()

    def save(self, drives: list[Map]) -> list[str]:
        """Returns a line for the log about each."""
        for keeper, content in zip(self._keepers_for(drives), drives, strict=True):
            keeper.save(content)
        return [account(content, keeper.path.absolute()) for keeper, content in zip(self._keepers, drives, strict=True)]

    def save_in_background(self, drives: list[Map]) -> None:
        for keeper, content in zip(self._keepers_for(drives), drives, strict=True):
            keeper.save_in_background(content)

    def start_afresh(self) -> None:
        """The files so far stay."""
        self._keepers = []

    def _keepers_for(self, drives: list[Map]) -> list[MapKeeper]:
        while len(self._keepers) > len(drives):
            self._keepers.pop().remove()
        while len(self._keepers) < len(drives):
            self._keepers.append(MapKeeper(free_path(self._map_path, self._is_free), self._on_error))
        return self._keepers

    def _is_free(self, path: Path) -> bool:
        return not os.path.lexists(path) and all(keeper.path != path for keeper in self._keepers)
