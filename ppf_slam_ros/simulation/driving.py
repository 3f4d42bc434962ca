"""The true motion of a differential robot that drives a tour again and again."""

import cmath
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

STRETCH_TIME = 30  # s simulated at once
ACCELERATION, TURN_ACCELERATION, TURN_RATE = 0.5, 1.5, 0.8  # m/s², rad/s², rad/s
MEAN_TIME_BETWEEN_STOPS, STOP_TIME = 100.0, (2.0, 12.0)  # s
WOBBLE = 0.12  # m to each side
SKID = 0.02  # s; the outward speed in a bend, for each m/s² across


class Stretch(NamedTuple):
    """A row for each sample."""

    poses: np.ndarray  # x y z, roll pitch yaw; the angles do not wrap
    twists: np.ndarray  # angular first; each holds until the next row


def drive(tour: np.ndarray, speed: float, rate: int, rng: np.random.Generator) -> Iterator[Stretch]:
    """Without end."""
    steps = _steps([complex(*junction) for junction in tour], speed, 1.0 / rate, rng)
    while True:
        rows = np.array(list(itertools.islice(steps, STRETCH_TIME * rate)))
        poses, twists = np.zeros((2, len(rows), 6))
        poses[:, [0, 1, 5]], twists[:, 2:5] = rows[:, :3], rows[:, 3:]
        yield Stretch(poses, twists)


def _steps(tour: list[complex], cruise: float, step: float, rng: np.random.Generator) -> Iterator[tuple[float, ...]]:
    """x, y, yaw, then the turn rate and the speeds ahead and to the left."""
    place, yaw, speed, turn, time = tour[0], 0.0, 0.0, 0.0, 0.0
    stop_from, stop_until = 0.0, 1.0
    for start, end, following in itertools.cycle(zip(tour, tour[1:] + tour[:1], tour[2:] + tour[:2], strict=True)):
        ahead = (end - start) / abs(end - start)
        bend = abs(cmath.phase((following - end) / ahead))
        # It drives straight on, rounds the corner, or stops and turns on the spot.
        rounds = bend < 2.0 and rng.random() < 0.5
        exit_speed, exit_distance = (cruise, 0.0) if bend < 0.1 else (0.35, 0.5) if rounds else (0.05, 0.0)
        wavenumber, phase = math.tau / rng.uniform(5.0, 11.0), rng.uniform(0.0, math.tau)
        while (offset := (place - end) / ahead).real < -exit_distance:
            aside = WOBBLE * math.sin(wavenumber * offset.real + phase) - offset.imag
            off_course = math.remainder(cmath.phase(ahead) + math.atan(aside) - yaw, math.tau)
            braking = math.sqrt(exit_speed**2 - ACCELERATION * (offset.real + exit_distance))
            wanted_speed = min(cruise, braking) * max(0.0, math.cos(off_course)) ** 4
            if abs(off_course) > 0.5:
                wanted_speed = min(speed, 0.35) if speed > 0.2 else 0.0
            wanted_turn = _within(2.0 * off_course, TURN_RATE)
            if time >= stop_until:
                stop_from = time + 10.0 + rng.exponential(MEAN_TIME_BETWEEN_STOPS)
                stop_until = stop_from + rng.uniform(*STOP_TIME)
            if time >= stop_from:
                wanted_speed = wanted_turn = 0.0
            speed += _within(wanted_speed - speed, ACCELERATION * step)
            turn += _within(wanted_turn - turn, TURN_ACCELERATION * step)
            skid = -SKID * speed * turn
            yield place.real, place.imag, yaw, turn, speed, skid
            place += complex(speed, skid) * cmath.rect(step, yaw + 0.5 * step * turn)
            yaw += step * turn
            time += step


def _within(value: float, limit: float) -> float:
    return -limit if value < -limit else limit if value > limit else value
