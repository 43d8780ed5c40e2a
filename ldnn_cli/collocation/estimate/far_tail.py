"""What an integral out to infinity gathers beyond the pieces. A tail far below the tolerance may be so long
that it changes the solution everywhere, or makes the integral diverge."""

import math
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, largest
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.estimate.far_rows import FarRows
from ldnn_cli.collocation.estimate.linearisation import Linearisation
from ldnn_cli.collocation.operators.bare import bare_sampler, finite_part
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.calculus import known_factor, partial
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    contains,
    map_children,
    walk,
)

# A kernel decays too slowly if so far out, times the distance, it is still at least this.
_FAR, _SLOWLY = 1e60, 1e-3
# An integral has no end if this share of it lies beyond that share of the decades.
_STILL_GROWING, _LATE = 0.02, 0.75
_OFF_CENTRE = 0.1  # so that the row is no symmetric kernel's zero


@lru_cache(maxsize=16)
def gathering_integrals(lowered: Lowered, direction: float) -> list[Integral]:
    """Those whose kernels do not die away in this direction."""
    far, sampler, found = centre(lowered) + direction * _FAR, bare_sampler(lowered), []
    row = 2 * far if lowered.causal else sum(finite_part(*lowered.domain[0])) / 2 + _OFF_CENTRE
    for tree in (*lowered.residuals, *lowered.conditions):
        for node in walk(tree, into_integrals=False):
            if (
                isinstance(node, Integral)
                and contains(node.body, Unknown)
                and not contains(node.body, Integral)
            ):
                sites = {
                    lowered.variables[0]: Anchored(np.full((1, 1), row)),
                    node.variable: Anchored(np.full((1, 1), far)),
                }
                reaches = lowered.causal or Number(direction * math.inf) in (node.lower, node.upper)
                if reaches and not abs(sampler.value(known_factor(node.body), sites).item()) * _FAR < _SLOWLY:
                    found.append(node)
    return found


def holding(field: Field, middle: float, limits: dict[int, Array]) -> Field:
    """With one more piece at each of these sides, on which the unknowns have these constant values."""
    axis, series = field.mesh[0], list(field.coefficients)
    edges, foci = axis.edges(), [axis.focus(piece) for piece in range(len(axis))]
    for side, limit in limits.items():
        place = len(edges) * side
        edges.insert(place, (2 * sum(axis.edge(-side)) - middle, 0.0))
        foci.insert(place, None)
        series.insert(place, limit[:, None] * (np.arange(field.terms) == 0))
    return Field([Axis.of(edges, foci)], np.array(series))


def gathered(at: Linearisation, sampler: Sampler, far: FarRows, limit: Array) -> tuple[Array, Array]:
    """How far the tail moves each unknown, and the share of it that lies beyond each usable far point.

    `far` holds the changes from the values `limit`.
    """
    lowered, places = sampler.lowered, far.points.anchor[far.usable]
    (variable,), distances = lowered.variables, np.abs(places - centre(lowered))
    rows = [
        (at.system.rows_of(k), {variable: grid.points[0].at(np.s_[:, None])})
        for k, grid in enumerate(at.grids)
    ]
    rows += [
        (slice(rows[-1][0].stop + k, rows[-1][0].stop + k + 1), {}) for k in range(len(lowered.conditions))
    ]
    charges, parts = np.zeros(at.system.size), np.zeros(len(places))
    for tree, (own, sites) in zip((*lowered.residuals, *lowered.conditions), rows, strict=True):
        for integral in dict.fromkeys(gathering_integrals(lowered, float(np.sign(places[-1])))):
            if (slope := partial(tree, integral)) == ZERO:
                continue
            body, shape = _with_symbols(integral.body, integral.variable), (own.stop - own.start, len(places))
            values = []
            for change in (far.change, far.change + far.blur):
                given = {
                    temporary(name): Anchored(value[None])
                    for name, value in zip(lowered.unknowns, (limit + change).T, strict=True)
                }
                values.append(
                    filled(
                        sampler.value(body, {**sites, **given, integral.variable: Anchored(places[None])}),
                        shape,
                    )
                )
            density = np.abs(sampler.value(slope, sites)) * (
                np.abs(values[0]) - np.abs(values[1] - values[0])
            )
            steps = _between(np.where(density > 0, density, 0.0) * distances, np.log(distances))
            charges[own] += steps.sum(axis=1)
            parts[1:] = np.maximum(parts[1:], steps.max(axis=0))
    if not parts.any():
        return np.zeros(len(limit)), parts
    late = np.log(distances) > _LATE * np.log(distances[-1]) + (1 - _LATE) * np.log(distances[0])
    if not parts[late].sum() < _STILL_GROWING * parts.sum() < np.inf:
        return np.full(len(limit), np.inf), np.ones(len(parts))
    response = largest(at.linear.solve(charges[at.system.imposed]), 1).max(axis=0)
    return response, (parts[::-1].cumsum()[::-1] - parts) / parts.sum()


def _with_symbols(tree: Expr, variable: str) -> Expr:
    if isinstance(tree, Unknown) and tree.args == (Symbol(variable),):
        return ZERO if tree.order else Symbol(temporary(tree.name))
    return map_children(tree, lambda child: _with_symbols(child, variable))


def _between(values: Array, places: Array) -> Array:
    """The integrals between samples of what is exponential between them, as a power is in log x."""
    high, low = np.maximum(values[:, 1:], values[:, :-1]), np.minimum(values[:, 1:], values[:, :-1])
    folds, steps = np.log(high / low), np.diff(places)
    return np.where(low > 0, steps * high / np.maximum(folds, 1.0), high * np.minimum(steps, 1.0))
