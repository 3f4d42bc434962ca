"""Gross faults of the set-up. They upset the estimator, so they are judged from the parallax alone."""

import math
from collections.abc import Iterator

import numpy as np

from ppf_slam_ros.findings import wording
from ppf_slam_ros.findings.finding import SYMPTOMS, Check, Claim, Frame
from ppf_slam_ros.findings.parallax import DELAY, PERFECT, SIZE, TURN, Fit, Pairing, Parallax
from ppf_slam_ros.findings.sizes import Sizes
from ppf_slam_ros.findings.slopes import Slopes
from ppf_slam_ros.observer.quaternion import exp
from ppf_slam_ros.observer.records import MAX_SENSORS
from ppf_slam_ros.pose import Pose
from ppf_slam_ros.slam.settings import gyro_figure

GROSS_MOUNT, GROSS_DELAY, GROSS_SCALE, GROSS_TURN = math.radians(6.0), 0.2, 0.12, 0.3
FEWEST_PAIRS, FEWEST_LANDMARKS, FITTED_PAIRS, MOST_BETWEEN = 40, 3, 300, 600
MAJORITY = 0.6
MOST_BIAS = 0.05  # rad/s; with more, raw odometry is no yardstick
# An estimator that is upset also learns a wrong calibration.
EVERYTHING = SYMPTOMS | {"mount", "delay", "scale", "turn_scale", "gyro"}


class Sensor:
    def __init__(self) -> None:
        self.pairing, self.due = Pairing(), FEWEST_PAIRS
        self.values = PERFECT
        self.claims: list[Claim] = []


class Geometry(Check):
    def start(self) -> None:
        self._known = wording.Known(self.estimator.known_calibration())
        self._sensors: dict[str, Sensor] = {}
        self._sizes, self._slopes = Sizes(), Slopes()
        # The paper's gains come with no noise figures, and are meant for rates with any bias.
        biases = (*self.config["motion.angular_bias"], *gyro_figure(self.config, "bias"))
        self._has_odometry = self.config["observer.gains"] != "paper" and max(biases) <= MOST_BIAS

    def restart_clock(self) -> None:
        for sensor in self._sensors.values():
            sensor.pairing, sensor.due = Pairing(), FEWEST_PAIRS

    def see(self, frame: Frame) -> None:
        if not self._has_odometry:
            return
        if frame.sensor not in self._sensors and len(self._sensors) < MAX_SENSORS:
            self._sensors[frame.sensor] = Sensor()
        if self.odometer.is_moving and frame.sensor in self._sensors:
            self._sensors[frame.sensor].pairing.add(frame)

    def work(self, is_last: bool) -> Iterator[None]:
        for name, sensor in list(self._sensors.items()):
            count, track = sensor.pairing.count, self.odometer.track
            if count < sensor.due and not is_last or len(track) < 2:
                continue
            pairs = sensor.pairing.within(track[0, 0], track[-1, 0] - max(0.0, -sensor.values[DELAY]))
            if len(pairs.ids) < FEWEST_PAIRS or len(set(pairs.ids)) < FEWEST_LANDMARKS:
                continue
            sensor.due = count + min(max(FEWEST_PAIRS, count // 2), MOST_BETWEEN)
            sample = Parallax(self.config, track, pairs.only(slice(None, None, 1 + len(pairs.ids) // FITTED_PAIRS)))
            start = min(sensor.values, PERFECT, key=sample.cost)
            fit = yield from sample.refine(start)
            if fit.share < 0.9 or self._oddness(fit):
                other = yield from sample.refine((yield from sample.search(PERFECT)))
                fit = min(fit, other, key=lambda own: sample.cost(own.values) * (1.0 + 0.1 * self._oddness(own)))
            sensor.values = fit.values
            sensor.claims = list(self._judge(name, sample, fit))
            if fit.share >= 0.5:
                whole = Parallax(self.config, track, pairs)
                yield None
                if sensor.pairing.labelled:
                    yield from self._sizes.review(whole, fit)
                if self.config["motion.planar"]:
                    self._slopes.review(whole, fit)

    def _oddness(self, fit: Fit) -> float:
        """On a level floor, a sensor that is upside down looks like a turn of the wrong sign, and so on.

        Of two such fits the one with fewer faults is taken. A gyro's sign has been compared with the wheels'.
        """
        turn_weight = 2.0 if self.odometer.gyro_share > 0.5 else 0.8
        size, turn = (float(fit.values[entry] < 0.5) for entry in (SIZE, TURN))
        return float(math.hypot(*fit.values[:3]) > 0.5) + 0.8 * size + turn_weight * turn

    def _judge(self, name: str, sample: Parallax, fit: Fit) -> Iterator[Claim]:
        """A figure counts if it is far out, sure, and needed: the fit is much worse without it."""
        values, sigmas, known, cost = fit.values, fit.sigmas, self._known, sample.cost(fit.values)
        if fit.share < MAJORITY:
            return

        def is_gross(entries: int | slice, error: float, sigma: float, limit: float) -> bool:
            without = values.copy()
            without[entries] = PERFECT[entries]
            return abs(error) > limit + 2.0 * sigma and sample.cost(without) > 1.3 * cost

        turn = known.unexplained_turn(name, Pose(orientation=exp(tuple(values[:3]))))
        if is_gross(slice(0, 3), math.hypot(*np.maximum(np.abs(turn) - 2.0 * sigmas[:3], 0.0)), 0.0, GROSS_MOUNT):
            yield Claim("mount", wording.mount_text(name, turn), EVERYTHING)
        if is_gross(DELAY, values[DELAY] - known.delay(name), sigmas[DELAY], GROSS_DELAY):
            yield Claim("delay", wording.delay_text(name, values[DELAY]), EVERYTHING)
        # Landmarks that do not shift at all are no matter of scale: the robot is stuck, or they ride along.
        if abs(values[SIZE]) > 4.0 * sigmas[SIZE] and is_gross(
            SIZE, values[SIZE] / known.scale - 1.0, sigmas[SIZE], GROSS_SCALE
        ):
            yield Claim("scale", wording.scale_text(values[SIZE]), SYMPTOMS)
        by_gyro = self.odometer.gyro_share > 0.5
        error = values[TURN] / known.factor("gyro" if by_gyro else "turn") - 1.0
        if is_gross(TURN, error, sigmas[TURN], GROSS_TURN):
            yield Claim("gyro" if by_gyro else "turn_scale", wording.turn_text(values[TURN], by_gyro), SYMPTOMS)

    def claims(self) -> Iterator[Claim]:
        for sensor in self._sensors.values():
            yield from sensor.claims
        if text := self._sizes.text():
            yield Claim("landmark_size", text, EVERYTHING | {"not_planar"})
        if text := self._slopes.text():
            yield Claim("not_planar", text, EVERYTHING)
