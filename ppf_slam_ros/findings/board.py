"""The findings that stand at present."""

from ppf_slam_ros.findings.finding import Finding


class Findings:
    def __init__(self) -> None:
        self._standing: dict[str, Finding] = {}

    def current(self) -> list[Finding]:
        return list(self._standing.values())
