"""`python -m benchmarks.faults`: some of the random runs, or one mishap, in more detail than `make accuracy` gives."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import yaml

from . import report
from .kinds import KINDS
from .map_cases import MAP_CASES
from .mishaps import MISHAPS
from .outcome import Outcome, play
from .run import Run
from .trials import draw, judge, kinds_of, trial

ROWS = MISHAPS | MAP_CASES


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Run seeded faults, and list those that fail.")
    parser.add_argument("seeds", nargs="*", type=int, help="run just these, and print their logs")
    parser.add_argument("--runs", type=int, default=report.RUNS)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kind", choices=KINDS, metavar="KIND", help="only the runs that have this kind")
    parser.add_argument("--faults", nargs="*", choices=KINDS, metavar="KIND", help="these, in place of the seeds' own")
    parser.add_argument("--mishap", choices=ROWS, metavar="NAME", help="a row of the tables, and no random run")
    parser.add_argument("--options", type=yaml.safe_load, default={}, help="of the mishap, such as '{size: -0.1}'")
    parser.add_argument("--save", type=Path, help="with seeds or a mishap: write each run's bag to a folder in this")
    parser.add_argument("--verbose", action="store_true", help="list every run, with the text of its findings")
    parser.add_argument("--processes", type=int, default=2)
    return parser.parse_args()


def shown(run: Run, seed: int, save: Path | None) -> Outcome:
    if save:
        run.save(save / str(seed))
    outcome = play(run)
    print(*outcome.lines, *(f"at the end, {cause}: {text}" for cause, text in outcome.findings), sep="\n")
    return outcome


def main() -> None:
    arguments = read_arguments()
    if arguments.mishap:
        mishap = ROWS[arguments.mishap]
        for seed in arguments.seeds or [0]:
            outcome = shown(run := mishap.make(seed, **arguments.options), seed, arguments.save)
            print(f"seed {seed}: end {run.end_error(outcome.track):.2f}, map {run.map_error(outcome.map):.2f}")
            print(*mishap.shortfalls(run, outcome) or ["it meets its row"], sep="\n")
        return
    for seed in arguments.seeds:
        run, story = draw(seed, kinds := kinds_of(seed) if arguments.faults is None else arguments.faults)
        print(report.line(judge(seed, kinds, story, run, shown(run, seed, arguments.save))))
    if arguments.seeds:
        return
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    seeds, verdicts = [seed for seed in seeds if not arguments.kind or arguments.kind in kinds_of(seed)], []
    with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool:
        for verdict in pool.map(partial(trial, kinds=arguments.faults), seeds):
            verdicts.append(verdict)
            if arguments.verbose or not verdict.passed:
                texts = [f"  - {cause}: {text}" for cause, text in verdict.findings if arguments.verbose]
                print(report.line(verdict), *texts, sep="\n", flush=True)
    print(f"\n{report.shares(verdicts)}")


if __name__ == "__main__":
    main()
