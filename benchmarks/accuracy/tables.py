"""The results as Markdown."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from .jobs import PEERS, SETTLING, Built, Localised, Mapped, Score, Sigmas

NONE = "–"


class Row(NamedTuple):
    """The results of one data set, each list with an entry for each of its runs."""

    title: str
    axes: int
    mapped: list[Mapped]
    peers: list[dict[str, Score]]
    localised: list[Localised]  # for each run and map


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([caption, "", lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def _metres(*values: float) -> str:
    return " / ".join(f"{value:.3f}" for value in values if not np.isnan(value)) or NONE


def _mean(scores: Iterable[Score]) -> Score:
    return Score(*np.mean(list(scores), axis=0))


def beside_the_peers(rows: list[Row], peers: Sequence[str]) -> str:
    def cells(row: Row) -> list[str]:
        others = [
            _metres(*_mean(scores[name] for scores in row.peers)) if name in row.peers[0] else "needs --slow"
            for name in peers
        ]
        ours, no_config = _mean(each.score for each in row.mapped), _mean(each.no_config for each in row.mapped)
        return [row.title, *others, _metres(*ours[:2]), _metres(ours.refined), _metres(*no_config[:2])]

    header = ["", *map(PEERS.get, peers), "ppf_slam_ros", "its refined trajectory", "ppf_slam_ros, no config"]
    return table("Trajectory / map RMSE in metres:", header, map(cells, rows))


def bound(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        inside, widest = (np.concatenate([getattr(each, name) for each in row.mapped]) for name in ("inside", "widest"))
        share = len(inside) / sum(each.sightings for each in row.mapped)
        return [row.title, f"{share:.1%}", f"{inside.sum()} of {len(inside)}", f"{np.median(widest):.2f}"]

    return table("The bound:", ["", "sightings used", "inside their bound", "median bound (m)"], map(cells, rows))


def covariance(rows: list[Row]) -> str:
    def cell(results: list[Mapped] | list[Localised], alignment: str, axes: int) -> str:
        squared = np.concatenate([np.empty(0), *(getattr(each.sigmas, alignment) for each in results)])
        if not len(squared):
            return NONE
        return f"{np.sqrt(np.median(squared) / chi2.median(axes)):.2f} ({np.mean(squared <= chi2.ppf(0.95, axes)):.0%})"

    def cells(row: Row) -> list[str]:
        return [row.title, *(cell(each, by, row.axes) for by in Sigmas._fields for each in (row.mapped, row.localised))]

    header = [f"{task}, aligned by the {by}" for by in ("map", "trajectory") for task in ("mapping", "localising")]
    caption = "The position's error / σ, by the median, and in brackets how often the truth is in the 95% ellipse:"
    return table(caption, ["", *header], map(cells, rows))


def localisation(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        errors = [each.rmse for each in row.localised]
        whose = f"each other robot's, {len(errors)} pairs" if len(row.mapped) > 1 else "its own"
        return [row.title, whose, *(_metres(pick(errors)) for pick in (np.mean, min, max))]

    caption = f"Trajectory RMSE in metres in a frozen map, from an unknown start, after the first {SETTLING:g} s:"
    return table(caption, ["", "map", "mean", "best", "worst"], (cells(row) for row in rows if row.localised))


def buildings(results: list[Built]) -> str:
    with_ekf = results[0].ekf is not None
    rows = [
        [each.seed, each.kind, "yes" if each.gyro else "no", *map(_metres, each.score)]
        + ([_metres(*each.ekf)] if with_ekf else [])
        for each in sorted(results, key=lambda each: each.score.map)
    ]
    header = ["seed", "kind", "gyro", "trajectory", "map", "refined trajectory"] + [PEERS["calibrating"]] * with_ekf
    return table("Simulated buildings with `ground_robot`, RMSE in metres, the worst map last:", header, rows)
