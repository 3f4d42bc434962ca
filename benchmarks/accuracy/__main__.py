import argparse
import sys
import tempfile
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

from ..datasets import DATA
from ..faults import report, trials
from . import days, jobs, no_ids, no_wheels, tables
from .runs import PARTS, Run, rows_of

ALL_PARTS = (*PARTS, "buildings", "no_ids", "no_wheels", "faults", "days")


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Score recordings and simulated buildings, as Markdown tables.")
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(ALL_PARTS)}; by default all")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds raw/, runs/ and configs/")
    parser.add_argument("--peers", nargs="*", choices=jobs.PEERS, help="by default all; with no names, none")
    parser.add_argument("--slow", action="store_true", help="also run iSAM2 on the long runs")
    parser.add_argument("--seeds", type=int, default=20, help="how many buildings and tracks")
    parser.add_argument("--runs", type=int, default=report.RUNS, help="how many runs with random faults")
    parser.add_argument("--days", type=int, default=days.DAYS, help="how many days in one building")
    parser.add_argument("--building-ekf", action="store_true", help="also run the calibrating EKF in the buildings")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(ALL_PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    if arguments.peers is None:
        arguments.peers = [name for name in jobs.PEERS if name != "isam2" or find_spec("gtsam")]
    elif "isam2" in arguments.peers and not find_spec("gtsam"):
        parser.error("iSAM2 needs GTSAM, which is not installed")
    return arguments


def measure(
    pool: Executor, sets: dict[str, list[Run]], arguments: argparse.Namespace, folder: Path
) -> list[tables.Row]:
    def submit_peers(run: Run) -> Future | None:
        names = [name for name in arguments.peers if name != "isam2" or arguments.slow or not run.slow_for_isam2]
        return pool.submit(jobs.peers, run, names) if names else None

    maps = {run: folder / f"{run.folder.name}.yaml" for runs in sets.values() for run in runs}
    mapped = {run: pool.submit(jobs.mapping, run, path) for run, path in maps.items()}
    peers, localised = {run: submit_peers(run) for run in maps}, {}
    for title, runs in sets.items():
        for run in runs:
            mapped[run].result()
        print(f"mapped {title}", file=sys.stderr, flush=True)
        for run in runs:
            others = [maps[other] for other in runs if other is not run]
            localised[run] = pool.submit(jobs.localising, run, others or [maps[run]])
    return [
        tables.Row(
            title,
            jobs.axes_of(runs[0].config),
            [mapped[run].result() for run in runs],
            [peers[run].result() if peers[run] else {} for run in runs],
            [each for run in runs for each in localised[run].result()],
        )
        for title, runs in sets.items()
    ]


def main() -> None:
    arguments = read_arguments()
    parts = arguments.parts or ALL_PARTS
    found = {title: runs for part in parts if part in PARTS for title, runs in rows_of(part, arguments.data).items()}
    if missing := [title for title, runs in found.items() if not runs]:
        print(f"Not run, since {arguments.data} does not hold them (see docs/accuracy.md): {'; '.join(missing)}\n")
    pool = ProcessPoolExecutor(arguments.processes, get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder:
        try:
            if rows := measure(pool, {title: runs for title, runs in found.items() if runs}, arguments, Path(folder)):
                print(tables.beside_the_peers(rows, arguments.peers))
                print(tables.bound(rows), tables.covariance(rows), tables.localisation(rows), sep="\n", flush=True)
            if "buildings" in parts and (seeds := range(arguments.seeds)):
                print(tables.buildings(list(pool.map(jobs.in_building, seeds, [arguments.building_ekf] * len(seeds)))))
            if "no_ids" in parts:
                print(no_ids.report(pool, arguments.data, arguments.seeds))
            if "no_wheels" in parts:
                print(no_wheels.report(pool, arguments.data, with_ekf=bool(arguments.peers)))
            if "faults" in parts:
                verdicts = list(pool.map(trials.trial, range(arguments.runs)))
                print(report.shares(verdicts), *(report.line(each) for each in verdicts if not each.passed), sep="\n")
            if "days" in parts:
                print(days.report(pool, arguments.seeds, arguments.days))
        finally:
            pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main()
