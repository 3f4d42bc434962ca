"""The random runs' verdicts as Markdown."""

from collections.abc import Sequence

import numpy as np

from ..accuracy.tables import NONE, table
from .kinds import KINDS
from .trials import Verdict

RUNS = 240
SHARES = ("right", "named", "falsely_blamed", "wrong_in_silence", "passed")


def shares(verdicts: Sequence[Verdict]) -> str:
    def cells(title: str, some: list[Verdict]) -> list[object]:
        counted = ([getattr(each, name) for each in some if each.kinds or name != "named"] for name in SHARES)
        return [title, len(some), *(f"{np.mean(flags):.1%}" if flags else NONE for flags in counted)]

    counts = ("no fault", "one fault", "two faults")
    groups = {"all": list(verdicts)} | {
        name: [v for v in verdicts if len(v.kinds) == k] for k, name in enumerate(counts)
    }
    groups["a fault with no term"] = [v for v in verdicts if not all(KINDS[name].has_term for name in v.kinds)]
    for name, kind in sorted(KINDS.items(), key=lambda entry: not entry[1].has_term):
        groups[f"`{name}`{' (no term)' * (not kind.has_term)}"] = [v for v in verdicts if name in v.kinds]
    header = ["", "runs", *(name.replace("_", " ") for name in SHARES)]
    rows = (cells(title, some) for title, some in groups.items() if some)
    return table("Runs with random faults. A run with two counts under both kinds:", header, rows)


def line(verdict: Verdict) -> str:
    flags = [name.replace("_", " ") for name in SHARES[2:] if getattr(verdict, name)] or ["missed"]
    causes = ", ".join(cause for cause, _ in verdict.findings) or "none"
    figures = f"end {verdict.end:.2f}, map {verdict.map:.2f}, findings: {causes}"
    return f"- seed {verdict.seed}, {' and '.join(flags)}: {figures}. {verdict.story}"
