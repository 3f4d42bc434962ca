"""`make bench`: speed and memory, as ratios to a peer or a floor measured in the same run."""

from typing import NamedTuple


class Row(NamedTuple):
    what: str
    figures: str
    ratio: float
    target: float | None = None
    at_least: bool = False  # whether the target is a floor; else it is a ceiling

    def __str__(self) -> str:
        verdict = ""
        if self.target is not None:
            met = self.ratio >= self.target if self.at_least else self.ratio <= self.target
            verdict = f"{'≥' if self.at_least else '≤'} {self.target:g}: {'met' if met else '**missed**'}"
        return f"| {self.what} | {self.figures} | {self.ratio:.{0 if self.ratio >= 20 else 2}f} | {verdict} |"
