"""Cuts where the equation itself points: at a switch, or beside a feature that verification found."""

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Edge
from ldnn_cli.collocation.basis.pieces import separated
from ldnn_cli.collocation.operators.breakpoints import switches
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.numeric import Array

_BRIEF = 1e-2  # of a piece
_ROUGHLY_RIGHT = 0.1  # with a larger defect, the unknowns do not show where they throw a switch


def known_cuts(
    lowered: Lowered, field: Field, axis: int, piece: int, found: Array, defect: float
) -> list[Edge]:
    left, right = field.mesh[axis].edge(piece), field.mesh[axis].edge(piece + 1)
    points = switches(lowered, field, piece) if defect < _ROUGHLY_RIGHT else np.zeros(0)
    if not len(points):
        points = found[(found > sum(left)) & (found < sum(right))]
    return separated(left, [(float(point), 0.0) for point in points], right)


def brief_switches(lowered: Lowered, field: Field, piece: int) -> list[Edge]:
    """Where a switch is thrown and at once thrown back. However brief, that may bar the unknown's way."""
    axis, points = field.mesh[0], switches(lowered, field, piece)
    brief = np.flatnonzero(np.diff(points) < _BRIEF * axis.widths[piece])[:1]
    return separated(
        axis.edge(piece), [(float(points[k]), 0.0) for k in (*brief, *brief + 1)], axis.edge(piece + 1)
    )
