"""A run in figures: the content of summary.yaml, and the same for reading in a terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ppf_slam_ros.inputs.pipeline import Pipeline

# For each figure of the calibration: its label, what turns it into the unit shown, that unit, and the decimals.
_SHOWN = {
    "speed_factor": ("speed", 100.0, "%", 1),
    "sideways_factor": ("sideways speed", 100.0, "%", 1),
    "range_factor": ("range", 100.0, "%", 1),
    "turn_factor": ("turn rate", 100.0, "%", 1),
    "gyro_factor": ("gyro", 100.0, "%", 1),
    "turn_per_metre": ("veer", math.degrees(1.0), "°/m", 2),
    "lever_arm": ("lever arm", 1.0, " m", 3),
    "odometry_lag": ("odometry lag", 1000.0, " ms", 0),
    "delay": ("delay", 1000.0, " ms", 0),
    "focal_factor": ("focal length", 100.0, "%", 1),
    "distortion": ("distortion", 1.0, "", 3),
    "range_distortion": ("range distortion", 1.0, "", 3),
    "sweep": ("sweep", 1000.0, " ms/rad", 1),
}


def summarise(pipeline: Pipeline, poses: int, cameras: Mapping[str, Any]) -> dict[str, Any]:
    """`cameras` are those whose focal length was estimated."""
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
        **({"cameras": dict(cameras)} if cameras else {}),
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
            rows = [f"  {label}: {text}" for label, text in calibration_rows(value)]
            yield from ["calibration (corrections, with their σ):", *rows] if rows else ["calibration: none"]
        elif key == "cameras":
            yield from (f"{label}: {text}" for label, text in camera_rows(value))
        elif key != "findings":
            counts = isinstance(value, dict) and ", ".join(f"{name} {count}" for name, count in value.items())
            yield f"{key}: {counts or value or 0}"


def finding_lines(summary: Mapping[str, Any]) -> list[str]:
    lines = [f"  {finding['cause']}: {finding['text']}" for finding in summary.get("findings", ())]
    return ["findings:", *lines] if lines else ["findings: none"]


def camera_rows(cameras: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, own in cameras.items():
        yield f"estimated focal length of {name}", f"{own['focal_length']} ± {own['focal_length_sigma']} px"


def calibration_rows(figures: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a text for each figure of `Estimator.calibration` that is being learned, or was given."""
    yield from _corrections(figures, "")
    if "accelerometer_bias" in figures:
        axes = zip(figures["accelerometer_bias"], figures["accelerometer_bias_sigma"], strict=True)
        yield "accelerometer bias", ", ".join(f"{bias:+.2f} ± {sigma:.2f}" for bias, sigma in axes) + " m/s²"
    wheels = [name for name in ("wheel_radius_multiplier", "wheel_separation_multiplier") if name in figures]
    if any(figures.get(f"{name}_sigma") or figures.get(name, 1.0) != 1.0 for name in ("speed_factor", "turn_factor")):
        yield from ((name, f"{figures[name]:.4f}") for name in wheels)
    for sensor, own in figures["sensors"].items():
        angles = list(
            zip(("roll", "pitch", "yaw"), own["mount_correction"], own["mount_correction_sigma"], strict=True)
        )
        if any(angle or sigma for _, angle, sigma in angles):
            texts = (f"{axis} {round(math.degrees(a), 1) + 0.0:+.1f}° ± {math.degrees(s):.1f}" for axis, a, s in angles)
            yield f"{sensor} mount", ", ".join(texts)
            if "mount_rpy" in own:
                yield f"{sensor} mount_rpy", " ".join(f"{round(angle, 4) + 0.0:.4f}" for angle in own["mount_rpy"])
        yield from _corrections(own, f"{sensor} ")


def _corrections(figures: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for name, (label, scale, unit, decimals) in _SHOWN.items():
        neutral = float(name.endswith("_factor"))
        change, sigma = figures.get(name, neutral) - neutral, figures.get(f"{name}_sigma", 0.0)
        if change or sigma:
            yield (
                f"{prefix}{label}",
                f"{round(scale * change, decimals) + 0.0:+.{decimals}f}{unit} ± {scale * sigma:.{decimals}f}",
            )
