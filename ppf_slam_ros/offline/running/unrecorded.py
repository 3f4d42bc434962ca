"""Knowing results by their content, in a folder that has no record: one of release 0.1.0, or of a run that was killed.

These are the formats of that release. A new result file needs no entry here.
"""

import os
import re
from pathlib import Path

import yaml

_BIAS_HEADER = "t,bias_wx,bias_wy,bias_wz,bias_vx,bias_vy,bias_vz\n"
_STARTS = {
    "map.yaml.constraints": "ppf_slam_ros constraints ",
    "bias.csv": _BIAS_HEADER,
    "sightings.csv": "t,id,status,error_x,error_y,error_z,bound_x,",
    "report.html": '<!doctype html>\n<meta charset="utf-8">\n<title>ppf_slam_ros report</title>\n',
}
_SIX = r"-?\d+\.\d{6}"
_TRIPLE = rf"\[{_SIX}, {_SIX}, {_SIX}\]"
# What every line must look like. Other programs write such files too, so one counts only beside a file of _STARTS.
_RUN_LINES = {
    "trajectory.tum": rf"-?\d+\.\d{{9}}( {_SIX}){{3}}( -?\d\.\d{{8}}){{4}}",
    "map.yaml": rf'version: 1|(frame|constraints_checksum|lineage|".*"): .*|landmarks:( \[\])?'
    rf"|  - \{{id: .*, position: {_TRIPLE}, sigma: {_TRIPLE}, sightings: \d+.*\}}",
    "summary.yaml": r"(messages|poses|landmarks|sightings|refused|dropped|events|calibration|cameras|findings):.*"
    r"|\w+_rmse: .*|[ -] .*",
}
_SIMULATION_LINES = {"truth.tum": r"\d+\.\d{9}( -?\d+\.\d{7}){7}", "landmarks.csv": rf"id,x,y,z|\d+(,{_SIX}){{3}}"}
_SIMULATION_START = 1000 * 10**9  # ns


def is_unrecorded_result(path: Path) -> bool:
    folder, name = path.parent, path.name
    if name == "bag":
        topics, _ = _own_bag(path)
        outputs = {topic for topic in topics if topic.startswith("/ppf_slam/")}
        return bool(outputs) and topics <= {"/tf", *outputs} or _is_simulation(path)
    if not path.is_file():
        return False
    if name in _STARTS:
        return _head(path).startswith(_STARTS[name]) or not path.stat().st_size
    if name in _RUN_LINES:
        has_neighbour = any(_head(folder / other).startswith(start) for other, start in _STARTS.items())
        return has_neighbour and _all_lines_match(path, _RUN_LINES[name])
    if name in _SIMULATION_LINES:
        return _is_simulation(folder / "bag") and _all_lines_match(path, _SIMULATION_LINES[name])
    report = _head(folder / "report.html")
    return report.startswith(_STARTS["report.html"]) and f'="{name}"' in report and "Matplotlib" in _head(path)


def _head(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(2**16).decode("utf-8", "replace")


def _all_lines_match(path: Path, pattern: str) -> bool:
    """A line that was cut off counts only after whole ones."""
    matches = re.compile(f"(?:{pattern})\n").fullmatch
    with path.open(encoding="utf-8", errors="replace") as file:
        return all(
            matches(line) or number and line[0].isdigit() and line[-1] != "\n" for number, line in enumerate(file)
        )


def _own_bag(path: Path) -> tuple[set[str], int]:
    """The topics and start of a bag that has the files of our writer. `ros2 bag record` names them otherwise."""
    try:
        if sorted(os.listdir(path)) != ["bag.mcap", "metadata.yaml"] or "rosbags" not in _head(path / "bag.mcap")[:100]:
            return set(), 0
        about = yaml.safe_load((path / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
        topics = {entry["topic_metadata"]["name"] for entry in about["topics_with_message_count"]}
        return topics, about["starting_time"]["nanoseconds_since_epoch"]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return set(), 0


def _is_simulation(bag: Path) -> bool:
    topics, start = _own_bag(bag)
    return start == _SIMULATION_START and "/ground_truth" in topics
