"""The recorded cases in ../shared, through `ppf-slam run`."""

import numpy as np
import yaml

from benchmarks.faults.outcome import Outcome
from benchmarks.faults.run import START, Run
from ppf_slam_ros.inputs.header import SECOND
from support import RUNS, ppf_slam

CASES = RUNS.parents[1] / "cases"


def table_rows(number):
    """The cells of a table in their README, which are counted from 0."""
    lines = (CASES / "README.md").read_text().split("\n## ")[number].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| `")]


def run_recorded(name, out, localize):
    """A `Run` with no messages, and its `Outcome`, whose lines end with what was printed."""
    case, is_race = CASES / name, name == "race"
    config = case / "config.yaml" if (case / "config.yaml").exists() else "cones" if is_race else "ground_robot"
    survey = ["--map", case / "survey.csv", *["--localize"] * localize] if (case / "survey.csv").exists() else []
    done = ppf_slam("run", case / "bag", "--config", config, "--out", out, *survey)
    assert done.returncode == 0 or name == "bundle", done.stderr

    truth, track = np.loadtxt(case / "truth.tum"), np.loadtxt(out / "trajectory.tum", ndmin=2)[:, :4]
    track[:, 0] += START / SECOND - truth[0, 0]
    truth[:, 0] -= truth[0, 0]
    rows = [line.split(",") for line in (case / "landmarks.csv").read_text().splitlines()[1:]]
    landmarks = {row[0]: np.array(row[1:4], float) for row in rows}
    mapped = yaml.safe_load((out / "map.yaml").read_text())["landmarks"] or []
    found = {str(item["id"]): np.array(item["position"]) for item in mapped}
    if survey and localize:  # the map is the user's, wrong entries and all
        found = landmarks
    findings = [
        (item["cause"], item["text"]) for item in yaml.safe_load((out / "summary.yaml").read_text())["findings"]
    ]
    lines = [*done.stderr.splitlines(), *done.stdout.rstrip().splitlines()]
    return Run([], truth, landmarks, has_ids=not is_race), Outcome(track, found, findings, lines)
