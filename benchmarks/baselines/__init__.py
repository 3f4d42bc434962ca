"""Peer estimators behind one interface, and the driver that feeds them a recording.

`Isam2` needs GTSAM, so it is imported from `benchmarks.baselines.isam2` and not from here.
"""

from .calibrating_ekf import CalibratingEkf
from .dead_reckoning import DeadReckoning
from .driver import Estimator, Result, run
from .ekf import InvariantEkf

__all__ = ["CalibratingEkf", "DeadReckoning", "Estimator", "InvariantEkf", "Result", "run"]
