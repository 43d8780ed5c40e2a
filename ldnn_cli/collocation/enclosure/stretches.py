"""Intervals of one variable, called stretches: the panels of a quadrature rule, and the sides of boxes.

A stretch runs from `start` to `stop`, both measured from an anchored point. A logarithmic one spaces its
points evenly in the logarithm of the distance d from that point, which makes d**-alpha and log(d) smooth.
"""

import numpy as np

from ldnn_cli.collocation.basis.anchored import CLOSE, Anchored
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.expression.numeric import Array

STRETCH = np.dtype(
    [
        ("row", np.int64),
        *((name, float) for name in ("anchor", "offset", "start", "stop", "end_anchor", "end_offset")),
        ("dives", np.int8),  # the number of consecutive halvings that have left it touching its anchor
        ("whole", bool),  # spans a full interval, whose right end is end_anchor + end_offset
        ("logarithmic", bool),
        ("tip", bool),  # its start is as near to a singular point as the rule goes
    ],
    align=True,
)
NEAREST, FARTHEST = 1e-300, 1e300  # the least and the greatest distance of a stretch's end from its anchor
_PLAIN_DIVES = 3  # after these halvings toward an anchor, each cut squares the share that is left
_DEEPEST_DIVE = 7  # which stops at 2**-128
_REMOTE = 1e3  # a stretch more than this many lengths from its anchor loses too many digits
_MOST_DIVES = 100  # the count saturates here, so that it fits in one byte


def make_stretches(count: int, **columns: Array | float | bool) -> Array:
    """Return `count` records of the type `STRETCH`, with the given fields set and all others zero."""
    stretches = np.zeros(count, STRETCH)
    for name, column in columns.items():
        stretches[name] = column
    return stretches


def whole_stretches(row: Array, low: Anchored, high: Anchored) -> Array:
    """Return an affine stretch from each settled point in `low` to the corresponding one in `high`."""
    return make_stretches(
        len(row),
        row=row,
        anchor=low.anchor,
        offset=low.offset,
        stop=high.beyond(low),
        end_anchor=high.anchor,
        end_offset=high.offset,
        whole=True,
    )


def piece_stretches(row: Array, low: Anchored, high: Anchored, axis: Axis, pieces: Array) -> Array:
    """Return stretches from `low` to `high` within these pieces, logarithmic where the piece is."""
    stretches = whole_stretches(row, low, high)
    if not axis.affine:
        singular_point = Anchored(*axis.singular_points[:, pieces])
        ends = np.array([low.beyond(singular_point), high.beyond(singular_point)])
        start, stop = np.where(ends[0] > 0, ends, ends[::-1])
        bent = make_stretches(
            len(row),
            row=row,
            anchor=singular_point.anchor,
            offset=singular_point.offset,
            start=start,
            stop=stop,
            logarithmic=True,
        )
        stretches = np.where(start / stop > 0, bent, stretches)
    return stretches


def lengths(stretches: Array) -> Array:
    return np.asarray(np.abs(stretches["stop"] - stretches["start"]))


def spans(stretches: Array) -> Array:
    """Return the e-folds that each logarithmic stretch spans, but at least 1, and 1 for an affine one."""
    ratio = np.log(np.abs(stretches["stop"])) - np.log(np.abs(stretches["start"]))
    return np.where(stretches["logarithmic"], np.maximum(ratio, 1.0), 1.0)


def halve(stretches: Array) -> tuple[Array, Array]:
    """Split each stretch at the midpoint of its coordinate, and return the first and the second parts.

    A stretch that has been halved toward its anchor `_PLAIN_DIVES` times is instead cut at 1/4, 1/16, 1/256,
    ... of its length, and its outer part becomes logarithmic. So a few cuts reach a singular point at the
    anchor.
    """
    start, stop, whole = stretches["start"], stretches["stop"], stretches["whole"]
    dives, logarithmic = stretches["dives"], stretches["logarithmic"]
    deep = dives >= _PLAIN_DIVES
    share = 0.5 ** (2.0 ** np.clip(dives - _PLAIN_DIVES + 1, 0, _DEEPEST_DIVE))
    geometric = np.sign(stop) * np.sqrt(np.abs(start)) * np.sqrt(np.abs(stop))
    middle = np.where(logarithmic, geometric, np.where(deep, stop * share, start / 2 + stop / 2))
    middle = np.where(deep & (np.abs(middle) < NEAREST), stop / 2, middle)
    first, second = stretches.copy(), stretches.copy()
    first["stop"] = middle
    # A whole interval's second half is measured from its own end.
    second["start"], second["stop"] = np.where(whole, 0.0, middle), np.where(whole, middle - stop, stop)
    for part in ("anchor", "offset"):
        second[part] = np.where(whole, stretches[f"end_{part}"], stretches[part])
    first["dives"], second["dives"] = np.minimum(dives + (whole | (dives > 0)), _MOST_DIVES), whole
    first["whole"] = second["whole"] = second["tip"] = False
    second["logarithmic"] |= deep
    return _reanchored(first), _reanchored(second)


def _reanchored(stretches: Array) -> Array:
    """Move the anchor of each stretch that is far from it to the stretch's start, in place.

    The rounding error of the move is found by TwoSum and kept in `start`. Such a stretch becomes affine.
    """
    remote = np.flatnonzero(np.abs(stretches["start"]) > _REMOTE * lengths(stretches))
    if len(remote):
        rebased = stretches[remote]
        moves_anchor = (rebased["offset"] == 0) & (
            np.abs(rebased["start"]) >= CLOSE * np.abs(rebased["anchor"])
        )
        base = np.where(moves_anchor, rebased["anchor"], rebased["offset"])
        moved = base + rebased["start"]
        taken = moved - base
        left_over = (base - (moved - taken)) + (rebased["start"] - taken)
        rebased["anchor"], rebased["offset"] = (
            np.where(moves_anchor, moved, rebased["anchor"]),
            moved * ~moves_anchor,
        )
        rebased["start"], rebased["stop"] = left_over, (rebased["stop"] - rebased["start"]) + left_over
        rebased["logarithmic"] = False
        stretches[remote] = rebased
    return stretches


def place_nodes(stretches: Array, t: Array) -> tuple[Anchored, Array]:
    """Return the points at local coordinates `t` on each stretch, as (stretches, nodes), and |ds/dt|."""
    start, stop, share = stretches["start"][:, None], stretches["stop"][:, None], (t + 1) / 2
    distance = start + (stop - start) * share
    density = np.abs(stop - start) / 2
    if (logarithmic := stretches["logarithmic"]).any():
        ratio = np.log(stop[logarithmic] / start[logarithmic])
        nearer = np.where(t < 0, start[logarithmic], stop[logarithmic])  # so that both ends are exact
        distance[logarithmic] = nearer * np.exp(ratio * (np.where(t < 0, t + 1, t - 1) / 2))
        density = np.repeat(density, len(t), axis=1)
        density[logarithmic] = np.abs(distance[logarithmic] * ratio) / 2
    offset = stretches["offset"][:, None] if stretches["offset"].any() else 0.0
    return Anchored(stretches["anchor"][:, None], offset, distance), density
