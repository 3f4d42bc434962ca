"""What the log says of a finding that comes and goes."""

import pytest
from support.feed import Fed

from ppf_slam_ros.findings.board import WITHDRAWAL_DELAY


@pytest.mark.parametrize("data_ends", [False, True])
def test_the_log_takes_back_a_finding_that_a_later_one_explains(data_ends):
    fed = Fed()
    findings = fed.pipeline.findings
    findings.tell(0.0, "odometry_jump", "the odometry jumped")
    findings.pass_time(0.0)
    findings.tell(1.0, "two_publishers", "two nodes publish it")
    findings.pass_time(0.5 * WITHDRAWAL_DELAY)
    assert not fed.logged("no longer stands")
    if data_ends:
        findings.finish()
    else:
        findings.pass_time(WITHDRAWAL_DELAY)
    assert len(fed.logged("'odometry_jump' no longer stands")) == 1
    findings.pass_time(3.0 * WITHDRAWAL_DELAY)
    assert len(fed.logged("no longer stands")) == len(fed.logged("finding (two_publishers)")) == 1
