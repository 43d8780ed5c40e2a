"""LU factors of a large matrix, in place, along its nonzero entries, and within reach of the clock."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.expression.numeric import Array

_COLUMNS_AT_ONCE = 256  # of a large factorisation, between two looks at the clock
LARGEST_WHOLE_LU = 1000  # about a second, in which neither the time limit nor Ctrl-C is heard
_SPARSE = 8  # picking out columns pays if they make up less than one part in so many


def factorised(matrix: Tensor, check_time: Callable[[], None]) -> tuple[Tensor, Tensor]:
    """LU factors and pivots. A large matrix is overwritten, a panel of columns at a time."""
    size = len(matrix)
    if size <= LARGEST_WHOLE_LU:
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        return factors, pivots
    array, swaps = matrix.numpy(), []
    for start in range(0, size, _COLUMNS_AT_ONCE):
        check_time()
        stop = min(start + _COLUMNS_AT_ONCE, size)
        # What this panel does not touch is left alone, as most is in a differential equation.
        rows = np.append(np.arange(start, stop), stop + np.flatnonzero(array[stop:, start:stop].any(axis=1)))
        panel, pivots, _ = torch.linalg.lu_factor_ex(torch.from_numpy(array[rows, start:stop]))
        order = rows.copy()
        for row, other in enumerate((pivots - 1).tolist()):
            order[[row, other]] = order[[other, row]]
        array[rows[order != rows]] = array[order[order != rows]]
        array[rows, start:stop] = panel.numpy()
        used = np.flatnonzero(array[start:stop, stop:].any(axis=0))
        columns: slice | Array = slice(stop, stop + used.max(initial=-1) + 1)
        if _SPARSE * len(used) < used.max(initial=0):
            columns = stop + used
        top = torch.linalg.solve_triangular(
            panel[: stop - start],
            torch.from_numpy(array[start:stop, columns]),
            upper=False,
            unitriangular=True,
        )
        array[start:stop, columns] = top.numpy()
        below = rows[stop - start :]
        if not isinstance(columns, slice):
            array[np.ix_(below, columns)] -= (panel[stop - start :] @ top).numpy()
        elif 2 * len(below) < size - stop:
            array[below, columns] -= (panel[stop - start :] @ top).numpy()
        else:
            matrix[stop:, columns].addmm_(matrix[stop:, start:stop], matrix[start:stop, columns], alpha=-1)
        swaps.append(rows[pivots.numpy() - 1] + 1)
    _transpose(array)  # LAPACK solves with columns that are contiguous
    return matrix.mT, torch.from_numpy(np.concatenate(swaps).astype(np.int32))


def _transpose(array: Array) -> None:
    """In tiles that stay in the processor's cache. Most may hold only zeros."""
    tiles = [slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, len(array), _COLUMNS_AT_ONCE)]
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        upper, lower = array[rows, columns].copy(), array[columns, rows].copy()
        if upper.any() or lower.any():
            array[rows, columns], array[columns, rows] = lower.T, upper.T
