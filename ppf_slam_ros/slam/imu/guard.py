"""An IMU that is to stand in for odometry: are its stamps its own, and does it read as REP-145 says?"""

import math
from collections import deque
from collections.abc import Callable

from ppf_slam_ros.config import Config
from ppf_slam_ros.limits import MAX_ACCELERATION
from ppf_slam_ros.observer.algebra import ZERO, Vec, add, norm, scale, sub
from ppf_slam_ros.observer.wheelless import FORCE_SMOOTHING, GRAVITY

STRENGTH_TIME, WRONG_TIME = 10.0, 3.0  # s over which its strength is averaged; and must be wrong, to be named
PLAUSIBLE = (0.6 * GRAVITY, 2.0 * GRAVITY)  # m/s²; nothing falls or turns that hard for long
IN_G, STEADY_SHARE = (0.8, 1.2), 0.15  # in g it reads about 1, and changes by less than this share
BURST_SAMPLES, BURST_CHECK = 200, 10  # the gaps that are judged, and how many come between two judgements
CROWDED, BURST_SHARE = 0.2, 0.3  # a gap within a burst, over the mean gap; and the share of such gaps
LEAST_BURST_PAUSE = 0.02  # s; over less, a rate hardly changes. Bursts end at a quarter of this


class _Bursts:
    """A driver that stamps samples as they arrive gives several one stamp, and then none for a while."""

    def __init__(self) -> None:
        self._gaps: deque[float] = deque(maxlen=BURST_SAMPLES)
        self.are_present, self._count = False, 0

    def begin_with(self, gap: float) -> bool:
        """Take in the time between two samples."""
        self._gaps.append(gap)
        self._count += 1
        if self._count % BURST_CHECK or not (total := sum(self._gaps)) > 0.0:
            return False
        crowded = sum(gap < CROWDED * total / len(self._gaps) for gap in self._gaps) / len(self._gaps)
        pause, were_present = sum(gap * gap for gap in self._gaps) / total, self.are_present
        self.are_present = crowded > BURST_SHARE and pause > LEAST_BURST_PAUSE / (4 if were_present else 1)
        return self.are_present and not were_present


class ImuGuard:
    def __init__(self, config: Config, tell: Callable[[str, str], None], note: Callable[[str], None]) -> None:
        source, self._tell, self._note = config["motion.linear_source"], tell, note
        # On a level floor, the gyro and a steady speed do as well, and odometry is likely to come yet.
        self._is_wanted = source == "imu" or source == "auto" and not config["motion.planar"]
        self._stamp, self._duration, self._wrong_for = -math.inf, 0.0, 0.0
        self._force, self._strength, self._spread, self._bursts = ZERO, 0.0, 0.0, _Bursts()

    @property
    def is_bursty(self) -> bool:
        return self._bursts.are_present

    def screen(self, stamp: float, force: Vec) -> Vec:
        """The force, or zero if it is not to be used."""
        if 0.0 <= (gap := stamp - self._stamp) < math.inf and self._bursts.begin_with(gap):
            self._note("the IMU comes in bursts, so it only says which way is up; its driver should stamp each sample")
        self._stamp = stamp
        if not (self._is_wanted and 0.0 < norm(force) <= MAX_ACCELERATION):
            return ZERO
        period = min(max(gap, 1e-4), FORCE_SMOOTHING) if self._duration else 1e-4
        self._duration += period
        quick, slow = (min(1.0, period / min(self._duration, memory)) for memory in (FORCE_SMOOTHING, STRENGTH_TIME))
        self._force = add(self._force, scale(quick, sub(force, self._force)))
        self._strength += slow * (norm(self._force) - self._strength)
        self._spread += slow * (abs(norm(self._force) - self._strength) - self._spread)
        if PLAUSIBLE[0] < self._strength < PLAUSIBLE[1]:
            self._wrong_for = 0.0
            return force
        if self._wrong_for < WRONG_TIME <= self._wrong_for + period:
            self._tell("accelerometer", f"{self._fault()}, so it is not used")
        self._wrong_for += period
        return ZERO

    def _fault(self) -> str:
        reads = f"the accelerometer reads {self._strength:.2f} on average, where gravity alone is 9.81 m/s²"
        if IN_G[0] < self._strength < IN_G[1] and self._spread < STEADY_SHARE * self._strength:
            return f"{reads}: have its driver give m/s², not g"
        if self._strength < PLAUSIBLE[0] / 2.0:
            return f"{reads}: have its driver leave gravity in, as REP-145 asks"
        return f"{reads}: check its units and its range in its driver"
