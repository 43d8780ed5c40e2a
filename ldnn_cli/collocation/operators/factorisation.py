"""LU factorisation with partial pivoting. A large matrix is factorised in place, a panel of columns at a
time.

That is the right-looking block algorithm of LAPACK, with two additions: it skips the zero blocks that a
differential equation has, and it looks at the clock between panels.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ldnn_cli.expression.numeric import Array

_COLUMNS_AT_ONCE = 256  # of a large factorisation, between two looks at the clock
LARGEST_WHOLE_LU = 1000  # about a second, in which neither the time limit nor Ctrl-C is heard
_SPARSE = 8  # picking out columns pays if they make up less than one part in so many
_ROWS_AT_ONCE = 512  # of an update, whose product would otherwise be a second copy of the matrix


def factorised(matrix: Array, check_time: Callable[[], None]) -> tuple[Array, Array]:
    """Return the factors and the pivots as `scipy.linalg.lu_factor` does. A large matrix is overwritten."""
    size = len(matrix)
    if size <= LARGEST_WHOLE_LU:
        factors, pivots, _ = lapack.dgetrf(matrix)
        return factors, pivots
    swaps = []
    for start in range(0, size, _COLUMNS_AT_ONCE):
        check_time()
        stop = min(start + _COLUMNS_AT_ONCE, size)
        rows = np.append(np.arange(start, stop), stop + np.flatnonzero(matrix[stop:, start:stop].any(axis=1)))
        panel, pivots, _ = lapack.dgetrf(matrix[rows, start:stop])
        order = rows.copy()
        for row, other in enumerate(pivots.tolist()):
            order[[row, other]] = order[[other, row]]
        matrix[rows[order != rows]] = matrix[order[order != rows]]
        matrix[rows, start:stop] = panel
        swaps.append(rows[pivots])
        if not len(used := np.flatnonzero(matrix[start:stop, stop:].any(axis=0))):
            continue
        columns: slice | Array = (
            stop + used if _SPARSE * len(used) < used[-1] else slice(stop, stop + used[-1] + 1)
        )
        matrix[start:stop, columns] = top = solve_triangular(
            panel[: stop - start],
            matrix[start:stop, columns],
            lower=True,
            unit_diagonal=True,
            check_finite=False,
        )
        for first in range(stop - start, len(rows), _ROWS_AT_ONCE):
            block, below = slice(first, first + _ROWS_AT_ONCE), rows[first : first + _ROWS_AT_ONCE]
            if not isinstance(columns, slice):
                matrix[np.ix_(below, columns)] -= panel[block] @ top
            elif below[-1] - below[0] < len(below):  # a slice spares the copy that a list of rows makes
                matrix[below[0] : below[-1] + 1, columns] -= panel[block] @ top
            else:
                matrix[below, columns] -= panel[block] @ top
    _transpose(matrix)  # LAPACK solves with columns that are contiguous
    return matrix.T, np.concatenate(swaps).astype(np.int32)


def _transpose(array: Array) -> None:
    """Transpose in place, in tiles that stay in the processor's cache. Most may hold only zeros."""
    tiles = [slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, len(array), _COLUMNS_AT_ONCE)]
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        upper, lower = array[rows, columns].copy(), array[columns, rows].copy()
        if upper.any() or lower.any():
            array[rows, columns], array[columns, rows] = lower.T, upper.T
