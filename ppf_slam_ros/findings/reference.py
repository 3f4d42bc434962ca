"""Another localiser that the drive does not bear out."""

from collections.abc import Iterator

from ppf_slam_ros.findings.finding import Check, Claim


class Reference(Check):
    def claims(self) -> Iterator[Claim]:
        """A minority of its poses is outvoted, and does no harm."""
        if (share := self.estimator.refinement.reference_outliers) > 0.5:
            source = self.config["reference.source"]
            text = f"{share:.0%} of the poses from reference.source, '{source}', do not fit the drive and the landmarks"
            yield Claim("reference", f"{text}: check that localiser, and that a loaded map is in its frame")
