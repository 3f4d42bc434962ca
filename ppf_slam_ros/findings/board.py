"""Runs the checks, keeps the root causes of what they claim, and logs each when it comes and if it goes."""

import math
from collections.abc import Callable

import numpy as np

from ppf_slam_ros.config import Config
from ppf_slam_ros.findings.faults import Faults, Noise
from ppf_slam_ros.findings.finding import CAUSES, SYMPTOMS, Check, Claim, Finding, Frame, keep_latest
from ppf_slam_ros.findings.ids import MapIds, UnstableIds
from ppf_slam_ros.findings.incidents import Incidents
from ppf_slam_ros.findings.map_scale import MapScale
from ppf_slam_ros.findings.reference import Reference
from ppf_slam_ros.findings.refusals import Refusals
from ppf_slam_ros.findings.unconnected import Unconnected
from ppf_slam_ros.slam.estimator import Estimator
from ppf_slam_ros.slam.results import Sightings

# Root causes first: a claim can explain only those after it.
CHECKS: tuple[type[Check], ...] = (
    MapIds,
    MapScale,
    UnstableIds,
    Faults,
    Reference,
    Unconnected,
    Noise,
    Incidents,
    Refusals,
)
# Until a fault of the inputs is found out, it looks like these.
TOLD_SYMPTOMS = {
    "two_publishers": frozenset({"odometry_jump", "wheel_slip", "carried"}),
    "twist": frozenset({"wheel_slip", "carried"}),
    "odometry_gap": frozenset({"carried"}),
    "gyro": frozenset({"wheel_slip", "carried"}),
}
FRAME_PERIOD, FRAME_SIZE = 0.24, 24  # s between the frames that the checks see of a sensor, and their size
REVIEW_PERIOD = 5.0  # s
# s for which a finding must stand before it is logged; and a symptom, whose root cause may be yet to be found.
LOG_DELAY, SYMPTOM_LOG_DELAY = 15.0, 60.0
WITHDRAWAL_DELAY = 60.0  # s for which it must be gone, so that one at its limit does not fill the log


class Findings:
    def __init__(self, config: Config, estimator: Estimator, log: Callable[[str, str], None]) -> None:
        self._estimator, self._log = estimator, log
        self._checks = [check(config, estimator) for check in CHECKS]
        self._told: dict[str, Claim] = {}
        self._since: dict[str, float] = {}
        self._logged: dict[str, float] = {}  # for each cause, when it last stood
        self._seen_at: dict[str, float] = {}
        self._reviewed_at = -math.inf

    def current(self) -> list[Finding]:
        """At most one for each cause."""
        standing, explained = dict[str, Finding](), set[str]()
        told = ([self._told[cause]] for cause in CAUSES if cause in self._told)
        for claims in (*told, *(check.claims() for check in self._checks)):
            own = [claim for claim in claims if claim.cause not in explained]
            for claim in own:
                standing.setdefault(claim.cause, Finding(claim.cause, claim.text))
                explained |= claim.explains
        return sorted(standing.values(), key=lambda finding: CAUSES.index(finding.cause))

    def tell(self, stamp: float, cause: str, text: str) -> None:
        """A fault that the inputs have found, and dealt with."""
        self._told[cause] = Claim(cause, text, TOLD_SYMPTOMS.get(cause, frozenset()))
        if cause not in self._logged and any(finding.cause == cause for finding in self.current()):
            self._announce(Finding(cause, text))

    def take_news(self) -> None:
        while self._estimator.news:
            news = self._estimator.news.popleft()
            for check in self._checks:
                check.hear(news)

    def see(self, stamp: float, sensor: str, labelled: bool, points: np.ndarray, result: Sightings) -> None:
        if abs(stamp - self._seen_at.get(sensor, -math.inf)) < FRAME_PERIOD or not len(result):
            return
        keep_latest(self._seen_at, sensor, stamp, 100)
        ids, verdicts = result.ids, result.verdicts
        first = slice(FRAME_SIZE)
        positions = result.positions[first].tolist()
        frame = Frame(stamp, sensor, labelled, ids[first], points[first], verdicts[first], positions)
        for check in self._checks:
            check.see(frame)

    def pass_time(self, stamp: float) -> None:
        if abs(stamp - self._reviewed_at) < REVIEW_PERIOD:
            return
        self._reviewed_at = stamp
        findings = self.current()
        self._since = {finding.cause: self._since.get(finding.cause, stamp) for finding in findings}
        for finding in findings:
            delay = SYMPTOM_LOG_DELAY if finding.cause in SYMPTOMS else LOG_DELAY
            if finding.cause in self._logged or abs(stamp - self._since[finding.cause]) >= delay:
                self._announce(finding)
        self._withdraw([cause for cause, stood in self._logged.items() if abs(stamp - stood) >= WITHDRAWAL_DELAY])

    def finish(self) -> None:
        """The data has ended, or stopped for now: log all that stands."""
        for check in self._checks:
            check.pause()
        findings = self.current()
        self._withdraw([cause for cause in self._logged if all(finding.cause != cause for finding in findings)])
        for finding in findings:
            self._announce(finding)

    def _announce(self, finding: Finding) -> None:
        if finding.cause not in self._logged:
            self._log("warning", f"finding ({finding.cause}): {finding.text}")
        self._logged[finding.cause] = self._reviewed_at

    def _withdraw(self, causes: list[str]) -> None:
        """Whoever reads only the log must not go and repair what works."""
        for cause in causes:
            del self._logged[cause]
            self._log("info", f"the finding '{cause}' no longer stands: it has passed, or the data since explains it")
