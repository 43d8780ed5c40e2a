"""Array helpers for the inner loops, where NumPy's own cost more to call than to run."""

import numpy as np

from ldnn_cli.expression.numeric import Array


def filled(array: Array | float, shape: tuple[int, ...]) -> Array:
    """`array` broadcast to `shape`."""
    if isinstance(array, np.ndarray) and array.shape == shape:
        return array
    result = np.empty(shape, getattr(array, "dtype", float))
    result[...] = array
    return result


def summed_by(targets: Array, rows: Array) -> tuple[Array, Array]:
    """The distinct targets, and for each the sum of its rows."""
    if (targets[1:] > targets[:-1]).all():
        return targets, rows
    order = np.argsort(targets, kind="stable")
    targets = targets[order]
    starts = np.flatnonzero(np.concatenate([[True], targets[1:] != targets[:-1]]))
    return targets[starts], np.add.reduceat(rows[order], starts)


def norms_by(targets: Array, rows: Array, count: int) -> Array:
    """The root sum of squares of the rows of each of `count` targets, over the whole range of floats."""
    unit = np.abs(rows).max(initial=0.0, where=np.isfinite(rows)) or 1.0
    scaled = rows / unit
    return np.asarray(unit * np.sqrt(np.bincount(targets, np.einsum("ij,ij->i", scaled, scaled), count)))
