"""The product meets each mishap's row, simulated and recorded."""

import pytest
from support import needs_shared
from support.cases import CASES, run_recorded

from benchmarks.faults.mishaps import MISHAPS
from benchmarks.faults.outcome import play

pytestmark = pytest.mark.slow
ROWS = list(MISHAPS)
SHORTER = {"parked": {"seconds": 120.0}, "docked": {"seconds": 120.0}, "parked_blind": {"seconds": 120.0}}


@pytest.mark.parametrize("name", ROWS)
def test_each_mishap_meets_its_row(name):
    run = MISHAPS[name].make(**SHORTER.get(name, {}))
    outcome = play(run)
    assert not MISHAPS[name].shortfalls(run, outcome)
    for cause, _ in outcome.findings:
        assert sum(f"finding ({cause})" in line for line in outcome.lines) == 1
    assert outcome.findings or not any("finding (" in line for line in outcome.lines)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_slip_is_named_and_not_absorbed_by_the_calibration(seed):
    run = MISHAPS["wheels_spin"].make(seed)
    assert not MISHAPS["wheels_spin"].shortfalls(run, play(run))


def test_a_gap_in_the_odometry_is_not_told_as_slip():
    assert not play(MISHAPS["dropouts_in_turns"].make()).events["wheel slip"]


@needs_shared
@pytest.mark.parametrize("name", [name for name in ROWS if (CASES / name).is_dir()])
def test_each_recorded_case_meets_its_row(name, tmp_path):
    run, outcome = run_recorded(name, tmp_path, localize=True)
    assert not MISHAPS[name].shortfalls(run, outcome)
    assert outcome.lines[-1].endswith(outcome.findings[-1][1] if outcome.findings else "findings: none")
