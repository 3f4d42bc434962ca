"""Looks at the estimator now and then during a run, and notes what the report shows over time."""

from ppf_slam_ros.inputs.header import SECOND
from ppf_slam_ros.inputs.pipeline import Pipeline
from ppf_slam_ros.offline.report.history import History

ODOMETER_PERIOD, STATE_PERIOD = SECOND // 25, SECOND // 5  # often enough to follow a bend, and to show a short loss
FIRST_CALIBRATION_PERIOD = SECOND
CALIBRATION_SLOWING = 1.01  # each wait is this much longer than the last, so that a day has some 700 readings


class Sampler:
    """Make it before the pipeline's first message, and call `poll` after each."""

    def __init__(self, pipeline: Pipeline, history: History) -> None:
        self._pipeline, self.history = pipeline, history
        self._odometer_at = self._state_at = self._calibration_at = 0
        self._calibration_period = float(FIRST_CALIBRATION_PERIOD)
        pipeline.notices.event_listeners.append(
            lambda kind, text: history.add_event((pipeline.clock.now or 0) / SECOND, kind, text)
        )
        self._odometer = pipeline.estimator.odometer  # a view

    def poll(self, now: int, is_last: bool = False) -> None:
        if not now or abs(now - self._odometer_at) < ODOMETER_PERIOD and not is_last:
            return
        self._odometer_at, time = now, now / SECOND
        if self._pipeline.estimator.has_odometry:
            self.history.add_odometer(time, self._odometer.tolist())
        if is_last or abs(now - self._state_at) >= STATE_PERIOD:
            self._state_at = now
            self.history.add_state(time, self._pipeline.estimator.tracking_state())
        if is_last or abs(now - self._calibration_at) >= self._calibration_period:
            self._calibration_at, self._calibration_period = now, CALIBRATION_SLOWING * self._calibration_period
            self.history.add_calibration(time, self._pipeline.estimator.calibration())
