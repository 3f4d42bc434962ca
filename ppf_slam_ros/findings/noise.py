"""Noise figures that do not fit the data, by the refiner's residuals."""

import math
from collections.abc import Iterator

from ppf_slam_ros.findings.finding import SYMPTOMS, Check, Claim
from ppf_slam_ros.findings.incidents import ONE_INCIDENT
from ppf_slam_ros.slam.results import News

# Real noise over stated. Too much stated costs little, and a config for many robots has to err that way.
TOO_SMALL, TOO_LARGE = 2.2, 1.0 / 8.0
HARMFUL, MANY_MISHAPS = 1.5, 4  # less will do, if the pose has had to be put right so many times
_NAMES = {
    "range": ("the sightings' range", "sighting.range_noise and range_noise_growth"),
    "bearing": ("the sightings' bearing", "sighting.bearing_noise"),
    "sighting": ("the sightings' position", "sighting.range_noise and bearing_noise"),
    "angular": ("the odometry's turn rate", "motion.angular_noise and angular_slip"),
    "gyro": ("the gyro", "motion.gyro_noise and gyro_slip"),
    "linear": ("the odometry's speed", "motion.linear_noise and linear_slip"),
}


class Noise(Check):
    def start(self) -> None:
        self._mishaps, self._last_at = 0, -math.inf

    def hear(self, news: News) -> None:
        if news.kind in ("wheel slip", "recovered") and abs(news.stamp - self._last_at) > ONE_INCIDENT:
            self._mishaps, self._last_at = self._mishaps + 1, news.stamp

    def claims(self) -> Iterator[Claim]:
        misfits = self.estimator.noise_misfits
        if not misfits:
            return
        noisiest, quietest = max(misfits, key=misfits.__getitem__), min(misfits, key=misfits.__getitem__)
        if misfits[noisiest] >= (TOO_SMALL if self._mishaps < MANY_MISHAPS else HARMFUL):
            what, names = _NAMES[noisiest]
            text = f"{what} is at least {misfits[noisiest]:.1f} times noisier than the config says"
            yield Claim("noise", f"{text}: raise {names}, or run ppf-slam tune", SYMPTOMS)
        elif misfits[quietest] <= TOO_LARGE:
            what, names = _NAMES[quietest]
            text = f"{what} is {1.0 / max(misfits[quietest], 1e-3):.0f} times less noisy than the config says"
            yield Claim("noise", f"{text}: lower {names}, or run ppf-slam tune")
