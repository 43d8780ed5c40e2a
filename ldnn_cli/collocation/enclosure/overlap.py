"""Which pieces of an unknown or a sampled function a box reaches, and what they hold."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.enclosure.evaluator import Piecewise
from ldnn_cli.expression.intervals import Interval
from ldnn_cli.expression.numeric import Array


@dataclass(frozen=True)
class Overlap:
    """The pieces of a function that its arguments reach on each box."""

    values: Interval
    count: Array
    crowding: Array  # for each argument, its range over the narrowest of those pieces
    waves: Array
    skew: Array  # across the box, the e-folds by which a logarithmic piece gets finer


def overlap_of(function: Piecewise, reached: list[tuple[Anchored, Anchored, Array]]) -> Overlap:
    located = [
        (axis.locate(first), axis.locate(last))
        for axis, (first, last, _) in zip(function.mesh, reached, strict=True)
    ]
    runs = [(np.minimum(*ends), np.maximum(*ends)) for ends in located]
    crowding = [
        width / _reduced(np.minimum, axis.widths, [run])
        for axis, run, (*_, width) in zip(function.mesh, runs, reached, strict=True)
    ]
    skew = np.zeros(len(crowding[0]))
    for k, (axis, (first, last, _), (piece, _)) in enumerate(zip(function.mesh, reached, runs, strict=True)):
        if not axis.affine:
            crossed = np.abs(axis.local(last, piece).clip(-1, 1) - axis.local(first, piece).clip(-1, 1))
            crowding[k], skew = (
                np.fmax(crowding[k], crossed / 2),
                np.fmax(skew, crossed * np.abs(axis.bends[piece])),
            )
    return Overlap(
        Interval(_reduced(np.minimum, function.low, runs), _reduced(np.maximum, function.high, runs)),
        np.prod([last - first + 1 for first, last in runs], axis=0),
        np.array(crowding),
        _reduced(np.maximum, function.waves, runs),
        skew,
    )


def _reduced(combine: np.ufunc, table: Array, runs: list[tuple[Array, Array]]) -> Array:
    """The least or largest entry of `table` in each block, given by its first and last index on each axis."""
    found = table[tuple(first for first, _ in runs)]
    (several,) = reduce(np.logical_or, [last > first for first, last in runs]).nonzero()
    if len(several):
        keys = np.column_stack([end[several] for run in runs for end in run])
        blocks, again = np.unique(keys, axis=0, return_inverse=True)
        parts = (table[tuple(map(slice, block[::2], block[1::2] + 1))] for block in blocks)
        found[several] = np.array([combine.reduce(part, axis=None) for part in parts])[again]
    return found
