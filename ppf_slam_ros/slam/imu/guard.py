"""An IMU that is to stand in for odometry: are its stamps its own, and does it read as REP-145 says?"""

import math
from collections import deque
from collections.abc import Callable

from ppf_slam_ros.config import Config
from ppf_slam_ros.limits import MAX_ACCELERATION
from ppf_slam_ros.observer.algebra import ZERO, Vec, add, norm, scale, sub
from ppf_slam_ros.observer.wheelless import FORCE_SMOOTHING, GRAVITY

MEMORY, PATIENCE = 10.0, 3.0  # s over which its strength is averaged, and for which it must be wrong to be named
PLAUSIBLE = (0.6 * GRAVITY, 2.0 * GRAVITY)  # m/s²; nothing falls or turns that hard for long
BURST_SAMPLES, BURST_CHECK = 200, 10  # the gaps that are judged, and how many come between two judgements
CROWDED, BURST_SHARE = 0.2, 0.3  # a gap within a burst, over the mean gap; and the share of such gaps
LONGEST_WAIT = 0.02  # s between bursts; over less, a rate hardly changes
IN_G, STEADY = (0.8, 1.2), 0.15  # in g it reads about 1, and changes by less than this share


class ImuGuard:
    def __init__(self, config: Config, tell: Callable[[str, str], None], note: Callable[[str], None]) -> None:
        source, self._tell, self._note = config["motion.linear_source"], tell, note
        # On a level floor, the gyro and a steady speed do as well, and odometry is likely to come yet.
        self._is_wanted = source == "imu" or source == "auto" and not config["motion.planar"]
        self._stamp, self._duration, self._wrong_for = -math.inf, 0.0, 0.0
        self._force, self._strength, self._spread = ZERO, 0.0, 0.0
        self._gaps: deque[float] = deque(maxlen=BURST_SAMPLES)
        self.is_bursty, self._count = False, 0

    def _note_gap(self, gap: float) -> None:
        """A driver that stamps samples as they arrive gives several one stamp, and then none for a while."""
        self._gaps.append(gap)
        self._count += 1
        if self._count % BURST_CHECK == 0 and (total := sum(self._gaps)) > 0.0:
            crowded = sum(gap < CROWDED * total / len(self._gaps) for gap in self._gaps) / len(self._gaps)
            wait = sum(gap * gap for gap in self._gaps) / total
            was_bursty, self.is_bursty = (
                self.is_bursty,
                crowded > BURST_SHARE and wait > LONGEST_WAIT / (1 + 3 * self.is_bursty),
            )
            if self.is_bursty and not was_bursty:
                self._note(
                    "the IMU comes in bursts, so it only says which way is up; its driver should stamp each sample"
                )

    def screen(self, stamp: float, force: Vec) -> Vec:
        """The force, or zero if it is not to be used."""
        if 0.0 <= (gap := stamp - self._stamp) < math.inf:
            self._note_gap(gap)
        self._stamp = stamp
        if not (self._is_wanted and 0.0 < norm(force) <= MAX_ACCELERATION):
            return ZERO
        period = min(max(gap, 1e-4), FORCE_SMOOTHING) if self._duration else 1e-4
        self._duration += period
        quick, slow = (min(1.0, period / min(self._duration, memory)) for memory in (FORCE_SMOOTHING, MEMORY))
        self._force = add(self._force, scale(quick, sub(force, self._force)))
        self._strength += slow * (norm(self._force) - self._strength)
        self._spread += slow * (abs(norm(self._force) - self._strength) - self._spread)
        if PLAUSIBLE[0] < self._strength < PLAUSIBLE[1]:
            self._wrong_for = 0.0
            return force
        if self._wrong_for < PATIENCE <= self._wrong_for + period:
            self._tell("accelerometer", f"{self._fault()}, so it is not used")
        self._wrong_for += period
        return ZERO

    def _fault(self) -> str:
        reads = f"the accelerometer reads {self._strength:.2f} on average, where gravity alone is 9.81 m/s²"
        if IN_G[0] < self._strength < IN_G[1] and self._spread < STEADY * self._strength:
            return f"{reads}: have its driver give m/s², not g"
        if self._strength < PLAUSIBLE[0] / 2.0:
            return f"{reads}: have its driver leave gravity in, as REP-145 asks"
        return f"{reads}: check its units and its range in its driver"
