"""An unknown that lies on the threshold of a jump all along a piece, as y = 1 does in floor(y).

Rounding would pick a side there, whereas the equation has the value that the jump takes on its threshold.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.basis.mesh import cell_points
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown
from ldnn_cli.expression.calculus import difference, unknown_factor
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.tree import JUMPS, Call, Expr, Integral, Number, free_symbols, map_children, walk

_NODES = 5
_BUMP = np.array([1.0, 0.3])  # a series that raises both the value and the slope
_FURTHER = 10.0  # multiples of the error, over which a continuous function changes visibly
_SLIVER = 1e-11  # of the longest piece; on one so short, even a crossing seems to lie on the threshold
_LEAN = 1e-9  # of a start value: above the network's rounding, and of no consequence otherwise


class _Lying(NamedTuple):
    """A cell throughout which the argument of a jump lies on its threshold, to within the error."""

    jump: Call
    within: Expr  # the equation, or the integrand
    cell: int
    change: Array  # of the coefficients, that moves it off the threshold
    value: float  # on the threshold


@lru_cache(maxsize=16)
def _jump_events(lowered: Lowered) -> list[tuple[Call, Expr]]:
    """Return each jump in one variable that depends on the unknowns, with its equation or integrand."""
    if len(lowered.variables) > 1:
        return []
    integrals = [node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Integral)]
    return [
        (node, part)
        for part in (*lowered.residuals, *(unknown_factor(integral.body) for integral in integrals))
        for node in walk(part, into_integrals=False)
        if isinstance(node, Call)
        and node.name in JUMPS
        and holds_unknown(node)
        and len(free_symbols(node)) == 1
    ]


def has_jump_events(lowered: Lowered) -> bool:
    """Return whether an equation in one variable is discontinuous in its unknowns."""
    return bool(_jump_events(lowered))


def _on_cell(sampler: Sampler, tree: Expr, cell: int, change: Array | float = 0.0) -> Array:
    """Return `tree` at a few Gauss points of one cell, with `change` added to the coefficients."""
    mesh = sampler.mesh
    points = cell_points(mesh, gauss(_NODES)[0][:, None], cell)[0].at(np.s_[:_NODES, None])
    moved = replace(sampler, field=Field(mesh, sampler.field.coefficients + change))
    return filled(moved.value(tree, dict.fromkeys(free_symbols(tree), points)), (_NODES, 1))


def _lying(sampler: Sampler, first: int, doubt: Array) -> Iterator[_Lying]:
    """Yield each jump and cell where moving an unknown by +-`doubt` switches the jump at all sample points.

    `doubt` has the shape (cells from `first` on, unknowns).
    """
    for jump, within in _jump_events(sampler.lowered):
        widths = sampler.mesh[0].widths
        telling = (doubt > 0) & np.isfinite(doubt) & (widths[first:, None] > _SLIVER * widths.max())
        for cell, unknown in np.argwhere(telling).tolist():
            change = np.zeros_like(sampler.field.coefficients)
            change[first + cell, unknown, : len(_BUMP)] = doubt[cell, unknown] * _BUMP
            sides = np.array([_on_cell(sampler, jump, first + cell, sign * change) for sign in (1, -1)])
            if (sides[0] != sides[1]).all():
                at_zero = numpy_function(jump.name)(*np.zeros(len(jump.args)))
                value = sides.max() if jump.name == "floor" else at_zero
                yield _Lying(jump, within, first + cell, change, float(value))


def _with_value(tree: Expr, jump: Call, value: float) -> Expr:
    return Number(value) if tree == jump else map_children(tree, lambda part: _with_value(part, jump, value))


def on_the_wrong_side(sampler: Sampler, first: int, doubt: Array) -> Array:
    """Mark the cells where an unknown lies on a threshold, but the jump has not the threshold's value.

    A cell is marked only if the equation is really discontinuous there. The difference between the two
    branches must not be much smaller on the threshold than at `_FURTHER` times `doubt` from it.
    """
    wrong = np.zeros(len(doubt), bool)
    for jump, within, cell, change, value in _lying(sampler, first, doubt):
        for taken in set(_on_cell(sampler, jump, cell).ravel().tolist()) - {value}:
            step = difference(_with_value(within, jump, taken), _with_value(within, jump, value))
            here, *further = (
                np.abs(_on_cell(sampler, step, cell, shift * change)).max()
                for shift in (0, _FURTHER, -_FURTHER)
            )
            wrong[cell - first] |= 2 * here > max(further)
    return wrong


def leaning(sampler: Sampler, first: int) -> Array:
    """Return the coefficients from `first` on, moved slightly off any threshold that they lie on.

    They move to the side on which the jump has the value that it takes on the threshold itself.
    """
    start = sampler.field.coefficients
    for jump, _, cell, change, value in _lying(sampler, first, _LEAN * np.abs(start[first:]).sum(axis=-1)):
        for sign in (1, -1):
            if (_on_cell(sampler, jump, cell, sign * change) == value).all():
                start = start + sign * change
    return start[first:]
