"""What several test files share."""

from pathlib import Path

import pytest

from support.forked import ppf_slam as ppf_slam

ROOT = Path(__file__).parents[2]
RUNS = ROOT.parent / "shared" / "data" / "runs"
needs_shared = pytest.mark.skipif(not RUNS.is_dir(), reason="the recordings in ../shared are not here")


def write_survey(path, positions, pinned=(), first_id=0):
    lines = [
        f"  - {{id: {number}, position: {[float(v) for v in p]}{', pinned: true' * (number in pinned)}}}\n"
        for number, p in enumerate(positions, first_id)
    ]
    path.write_text("landmarks:\n" + "".join(lines))
    return path
