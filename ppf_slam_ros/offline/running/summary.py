"""A run in figures: the content of summary.yaml, and the same for reading in a terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ppf_slam_ros.inputs.pipeline import Pipeline

_FACTORS = {"speed_factor": "speed", "range_factor": "range", "turn_factor": "turn rate", "gyro_factor": "gyro"}


def summarise(pipeline: Pipeline, poses: int) -> dict[str, Any]:
    notices = pipeline.notices
    return {
        "messages": dict(pipeline.received),
        "poses": poses,
        "landmarks": pipeline.estimator.landmark_count,
        "sightings": pipeline.sightings,
        "refused": dict(notices.refused),
        "dropped": dict(notices.dropped),
        "events": dict(notices.events),
        "calibration": _rounded(pipeline.estimator.calibration()),
        "findings": [finding._asdict() for finding in pipeline.findings.current()],
    }


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return list(map(_rounded, value)) if isinstance(value, list) else round(value, 5) + 0.0


def figure_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    """All but the findings."""
    for key, value in summary.items():
        if key == "calibration":
            yield from _calibration_lines(value)
        elif key != "findings":
            counts = isinstance(value, dict) and ", ".join(f"{name} {count}" for name, count in value.items())
            yield f"{key}: {counts or value or 0}"


def finding_lines(summary: Mapping[str, Any]) -> list[str]:
    lines = [f"  {finding['cause']}: {finding['text']}" for finding in summary.get("findings", ())]
    return ["findings:", *lines] if lines else ["findings: none"]


def _calibration_lines(figures: Mapping[str, Any]) -> Iterator[str]:
    yield "calibration (corrections, with their σ):"
    for name, label in _FACTORS.items():
        if figures[name] != 1.0 or figures[f"{name}_sigma"]:
            yield f"  {label}: {100 * (figures[name] - 1):+.1f}% ± {100 * figures[f'{name}_sigma']:.1f}"
    veer, sigma = (math.degrees(figures[name]) for name in ("turn_per_metre", "turn_per_metre_sigma"))
    yield f"  veer: {veer:+.2f}°/m ± {sigma:.2f}"
    for name, own in figures["sensors"].items():
        angles = zip(("roll", "pitch", "yaw"), own["mount_correction"], own["mount_correction_sigma"], strict=True)
        mount = ", ".join(f"{axis} {math.degrees(a):+.1f}° ± {math.degrees(s):.1f}" for axis, a, s in angles)
        yield f"  {name}: {mount}, delay {1000 * own['delay']:+.0f} ms ± {1000 * own['delay_sigma']:.0f}"
