"""What the calibration corrects is still a finding when it is large, and sure."""

import math
from collections.abc import Iterator

from ppf_slam_ros.findings import wording
from ppf_slam_ros.findings.finding import Check, Claim
from ppf_slam_ros.pose import Pose

SCALE, TURN_SCALE, GYRO_SCALE, MOUNT, DELAY = 0.04, 0.15, 0.08, math.radians(2.0), 0.08


def _is_large(error: float, sigma: float, limit: float) -> bool:
    return sigma > 0.0 and abs(error) > max(limit, 0.75 * limit + 2.0 * sigma)


def _apart(ratio: float) -> float:
    return max(ratio, 1.0 / ratio) - 1.0 if ratio > 0.0 else math.inf


class Learned(Check):
    def start(self) -> None:
        self._known = wording.Known(self.estimator.known_calibration())

    def claims(self) -> Iterator[Claim]:
        figures, known = self.estimator.calibration(), self._known
        ratio = figures["speed_factor"] / figures["range_factor"]
        sigma = math.hypot(figures["speed_factor_sigma"], figures["range_factor_sigma"])
        if _is_large(_apart(ratio / known.scale), sigma, SCALE):
            yield Claim("scale", wording.scale_text(ratio))
        for cause, name, limit in (("turn_scale", "turn", TURN_SCALE), ("gyro", "gyro", GYRO_SCALE)):
            factor = figures[f"{name}_factor"]
            if _is_large(_apart(factor / known.factor(name)), figures[f"{name}_factor_sigma"], limit):
                yield Claim(cause, wording.turn_text(factor, name == "gyro"))
        for sensor, own in figures["sensors"].items():
            if _is_large(own["delay"] - known.delay(sensor), own["delay_sigma"], DELAY):
                yield Claim("delay", wording.delay_text(sensor, own["delay"]))
            turn = known.unexplained_turn(sensor, Pose.from_euler(0.0, 0.0, 0.0, *own["mount_correction"]))
            angle = math.hypot(*turn)
            spread = math.hypot(
                *(part * sigma for part, sigma in zip(turn, own["mount_correction_sigma"], strict=True))
            )
            if angle and _is_large(angle, spread / angle, MOUNT):
                yield Claim("mount", wording.mount_text(sensor, turn))
