"""CI runs the kernels with Numba's bounds checks. This shows that they are then really on."""

import os

import numpy as np
import pytest

from ppf_slam_ros.observer import kernels
from ppf_slam_ros.observer.records import LANDMARK, STATE


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="needs NUMBA_BOUNDSCHECK=1")
def test_an_index_beyond_an_array_raises():
    with pytest.raises(IndexError):
        kernels.read_positions(np.zeros(1, STATE), np.zeros(4, LANDMARK)[:2], np.array([3]), np.zeros((1, 3)))
