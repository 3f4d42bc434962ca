"""What wheel encoders and a gyro make of a motion. Both take it a stretch at a time."""

import math

import numpy as np

from ppf_slam_ros.simulation.robot_errors import RobotErrors

TRACK, TICK = 0.4, 0.0003  # m between the wheels, and m for each encoder count
SPEED_SLIP, TURN_SLIP = 0.01, 0.025  # 1/√Hz
HEADING_WALK = 0.004  # rad/√m
BUMP_EVERY, BUMP = 40.0, 0.004  # m between the joints of the floor, and σ of what one wheel gains or loses on one
FLOOR_PULL, FLOOR_LENGTH = 0.0003, 30.0  # σ of the turn per metre that a floor adds, and the m over which it changes
GYRO_NOISE = 0.0005  # rad/s/√Hz
GYRO_WANDER, GYRO_WANDER_TIME = 0.0005, 300.0  # rad/s, s


class Wander:
    """A first-order Gauss-Markov process that starts at zero."""

    def __init__(self, sigma: float, span: float, rng: np.random.Generator) -> None:
        self._sigma, self._span, self._rng, self._value = sigma, span, rng, 0.0

    def over(self, steps: np.ndarray) -> np.ndarray:
        kept = np.exp(-steps / self._span)
        kicks = self._sigma * np.sqrt(1.0 - kept**2) * self._rng.normal(size=len(steps))
        values = []
        for share, kick in zip(kept.tolist(), kicks.tolist(), strict=True):
            self._value = share * self._value + kick
            values.append(self._value)
        return np.array(values)


class Encoders:
    """They read exactly zero at rest, and never see a skid."""

    def __init__(self, errors: RobotErrors, period: float, rng: np.random.Generator) -> None:
        self._errors, self._period, self._rng = errors, period, rng
        self._floor = Wander(FLOOR_PULL, FLOOR_LENGTH, rng)
        self._uncounted = np.zeros(2)
        self._place, self._yaw = 0j, 0.0

    def read(self, twists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the true twist of each period: x, y and yaw at its start, and its twist as measured."""
        errors, period, rng, count = self._errors, self._period, self._rng, len(twists)
        turns, steps = period * twists[:, 2], period * twists[:, 3]
        slips = rng.normal(size=(3, count))
        ahead = steps * (1.0 + errors.speed_scale + SPEED_SLIP / math.sqrt(period) * slips[0])
        around = turns * (1.0 + errors.wheel_turn_scale + TURN_SLIP / math.sqrt(period) * slips[1])
        around += steps * (errors.wheel_turn_per_metre + self._floor.over(np.abs(steps)))
        around += HEADING_WALK * np.sqrt(np.abs(steps)) * slips[2]
        rolled = ahead[:, None] + around[:, None] * [-TRACK / 2, TRACK / 2]
        rolled += rng.normal(0.0, BUMP, (count, 2)) * (rng.random((count, 2)) < np.abs(steps)[:, None] / BUMP_EVERY)

        total = self._uncounted + np.cumsum(rolled, axis=0)
        counts = np.round(total / TICK)
        self._uncounted = total[-1] - TICK * counts[-1]
        left, right = TICK * np.diff(counts, axis=0, prepend=0.0).T
        ahead, around = (left + right) / 2, (right - left) / TRACK

        yaws = self._yaw + np.cumsum(np.append(0.0, around))
        places = self._place + np.cumsum(np.append(0.0, ahead * np.exp(1j * (yaws[:-1] + around / 2))))
        self._place, self._yaw = places[-1], yaws[-1]
        measured = np.zeros((count, 6))
        measured[:, 2], measured[:, 3] = around / period, ahead / period
        return np.column_stack([places.real, places.imag, yaws])[:-1], measured


class Gyro:
    def __init__(self, errors: RobotErrors, period: float, rng: np.random.Generator) -> None:
        self._errors, self._period, self._rng = errors, period, rng
        self._bias = errors.gyro_bias * np.append(rng.uniform(-1.0, 1.0, 2), 1.0)
        self._wander = Wander(GYRO_WANDER, GYRO_WANDER_TIME, rng)

    def read(self, rates: np.ndarray) -> np.ndarray:
        measured = rates * (1.0 + self._errors.gyro_scale) + self._bias
        measured[:, 2] += self._wander.over(np.full(len(rates), self._period))
        return measured + self._rng.normal(0.0, GYRO_NOISE / math.sqrt(self._period), rates.shape)
