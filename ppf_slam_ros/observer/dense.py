"""A linear solver for the small systems of the step. Numba's np.linalg needs SciPy and is slow at this size."""

from typing import Any

from ppf_slam_ros.observer.jit import inlined


@inlined
def solve_in_place(system: Any) -> None:
    """Turn [A | B] into [I | A⁻¹B] by Gauss-Jordan elimination with row pivoting."""
    rows, columns = system.shape
    for k in range(rows):
        pivot = k
        for i in range(k + 1, rows):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if pivot != k:
            for j in range(columns):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        reciprocal = 1.0 / system[k, k]
        for j in range(columns):
            system[k, j] *= reciprocal
        for i in range(rows):
            factor = system[i, k]
            if i != k and factor != 0.0:
                for j in range(columns):
                    system[i, j] -= factor * system[k, j]
