"""`make bench`: speed and memory, as ratios to a peer or a floor measured in the same run."""

from typing import NamedTuple


class Row(NamedTuple):
    what: str
    figures: str
    ratio: float | None = None
    limit: float | None = None  # that the project holds the ratio to

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.{0 if self.ratio >= 20 else 2}f}"
        limit = "" if self.limit is None else f"{self.limit:g}{', **missed**' * bool(self.ratio > self.limit)}"
        return f"| {self.what} | {self.figures} | {ratio} | {limit} |"
