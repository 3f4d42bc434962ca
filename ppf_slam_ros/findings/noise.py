"""Noise figures that do not fit the data, by the refiner's residuals."""

import math
from collections import deque
from collections.abc import Iterator

from ppf_slam_ros.findings.finding import SYMPTOMS, Check, Claim, Frame
from ppf_slam_ros.findings.incidents import ONE_INCIDENT
from ppf_slam_ros.slam.results import News

# Real noise over stated. Too much stated costs little, and a config for many robots has to err that way.
TOO_SMALL, TOO_LARGE = 2.2, 1.0 / 8.0
HARMFUL, MANY_MISHAPS = 1.5, 4  # less will do, if the pose has had to be put right so many times
# With figures that are far too small the refiner can join no sightings, and has no residuals to go by.
NEAR_MISS, LARGE_SHARE, FEWEST_SIGHTINGS, MOST_SIGHTINGS = 0.03, 0.25, 100, 1_000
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
        self._near_misses: deque[bool] = deque(maxlen=MOST_SIGHTINGS)

    def see(self, frame: Frame) -> None:
        for verdict, error, point in zip(frame.verdicts, frame.errors.tolist(), frame.points.tolist(), strict=True):
            self._near_misses.append(verdict == "outlier" and math.hypot(*error) < NEAR_MISS * math.hypot(*point))

    def hear(self, news: News) -> None:
        if news.kind in ("wheel slip", "recovered") and abs(news.stamp - self._last_at) > ONE_INCIDENT:
            self._mishaps, self._last_at = self._mishaps + 1, news.stamp

    def claims(self) -> Iterator[Claim]:
        misfits = self.estimator.noise_misfits
        share = sum(self._near_misses) / max(len(self._near_misses), FEWEST_SIGHTINGS)
        if share >= LARGE_SHARE and max(misfits.values(), default=0.0) < TOO_SMALL:
            text = (
                f"{share:.0%} of recent sightings are refused, though they miss by under {NEAR_MISS:.0%} of their range"
            )
            yield Claim("noise", f"{text}, so they are noisier than the config says: run ppf-slam tune", SYMPTOMS)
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
