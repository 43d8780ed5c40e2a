"""The first pieces across a march, from its initial values, which cost next to nothing to look at."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.cross_needs import WIDTHS_ACROSS, graded
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.basis.pieces import axis_of, pieces_of
from ldnn_cli.collocation.newton.window import too_large, work
from ldnn_cli.collocation.operators.bare import bare_sampler
from ldnn_cli.collocation.operators.corners import Discord, discords
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.calculus import explicit
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, contains

_SAMPLES = 200  # on a piece
_SHARES = 0.85 ** np.arange(40)  # of what is left, which are tried for the next piece
_ROUNDING = 1e-12  # of the values, in the sum of so many coefficients
_RUNGS_AT_A_JUMP, _RUNG = 3, 1.7  # e-folds


def for_the_initial_values(
    lowered: Lowered, cross: Axis, landmarks: Array, space: Space, aim: float
) -> tuple[Axis, Space]:
    """The cheapest cuts and width that resolve them, if they need cuts and any will do."""
    stated = (
        explicit(tree) for tree, held in zip(lowered.conditions, lowered.held_axes, strict=True) if held == 0
    )
    trees, sampler = (
        [value for _, value in filter(None, stated) if not contains(value, Integral)],
        bare_sampler(lowered),
    )
    edges, t = np.union1d(cross.positions.total()[[0, -1]], landmarks), gauss(_SAMPLES)[0]

    def series(lefts: Array, rights: Array) -> Array:
        """(values, pieces, degrees), in magnitude."""
        points = lefts[:, None] + (rights - lefts)[:, None] * (t + 1) / 2
        values = [
            filled(sampler.value(tree, {lowered.variables[1]: Anchored(points)}), points.shape)
            for tree in trees
        ]
        return np.asarray(np.abs(np.array(values) @ projection(_SAMPLES).T))

    def cuts(own: Space) -> list[float] | None:
        found = [edges[0]]
        for edge in edges[1:]:
            while found[-1] < edge and not too_large(own, len(found)):
                rights = edge - (edge - found[-1]) * (1 - _SHARES)
                misses = series(np.full(len(rights), found[-1]), rights)[..., own.width :].sum(axis=-1)
                if not (fine := (misses <= allowed).all(axis=0)).any():
                    return None
                found.append(rights[fine.argmax()])
        return found if found[-1] == edges[-1] else None

    if not trees:
        return cross, space
    allowed = max(aim, _ROUNDING) * series(edges[:-1], edges[1:]).sum(axis=-1).max(axis=1, keepdims=True)
    spaces = (replace(space, width=width) for width in WIDTHS_ACROSS if width >= space.width)
    choices = [(found, own) for own in spaces if (found := cuts(own))]
    if not choices or min(len(found) for found, _ in choices) == len(edges) == len(cross) + 1:
        return cross, space
    found, space = min(choices, key=lambda pair: work(pair[1], len(pair[0]) - 1) / pair[1].width)
    return Axis.of((float(point), 0.0) for point in found), space


def initial_jumps(lowered: Lowered, tolerance: float) -> list[Discord]:
    return [
        own for own in discords(lowered, tolerance) if own.in_values and own.point[0] == lowered.domain[0][0]
    ]


def toward_the_jumps(jumps: Sequence[Discord], cross: Axis, space: Space) -> tuple[Axis, Space]:
    """With as deep a ladder at each as there is room for."""
    places, wide = (
        {(own.point[1], 0.0) for own in jumps},
        replace(space, width=max(space.width, WIDTHS_ACROSS[0])),
    )
    for rungs in range(_RUNGS_AT_A_JUMP if jumps else 0, 0, -1):
        pieces = [
            part
            for piece in pieces_of(cross)
            for part in graded(piece, (piece.left in places, piece.right in places), rungs * _RUNG, _RUNG)
        ]
        if not too_large(wide, len(pieces)):
            return axis_of(pieces), wide
    return cross, space
