"""Broadcasting and grouped sums for the inner loops, where NumPy's routines have too much overhead."""

import numpy as np

from ldnn_cli.expression.numeric import Array


def filled(array: Array | float, shape: tuple[int, ...]) -> Array:
    """Return `array` broadcast to `shape`, as a new array unless it has that shape already."""
    if isinstance(array, np.ndarray) and array.shape == shape:
        return array
    result = np.empty(shape, getattr(array, "dtype", float))
    result[...] = array
    return result


def summed_by(targets: Array, rows: Array) -> tuple[Array, Array]:
    """Return the distinct `targets` in increasing order, and for each the sum of the `rows` that have it."""
    if (targets[1:] > targets[:-1]).all():
        return targets, rows
    order = np.argsort(targets, kind="stable")
    targets = targets[order]
    starts = np.flatnonzero(np.concatenate([[True], targets[1:] != targets[:-1]]))
    return targets[starts], np.add.reduceat(rows[order], starts)


def norms_by(targets: Array, rows: Array, count: int) -> Array:
    """Return, for each of `count` targets, the 2-norm of all entries in the `rows` that have that target.

    The entries are scaled by the largest one, so that squaring them does not overflow.
    """
    unit = np.abs(rows).max(initial=0.0, where=np.isfinite(rows)) or 1.0
    scaled = rows / unit
    return np.asarray(unit * np.sqrt(np.bincount(targets, np.einsum("ij,ij->i", scaled, scaled), count)))
