"""The linearised equation in two variables, frozen at single values of the first.

It sends exp(z t) v(x) to S(z) v exp(z t), where S is a matrix that acts on the Legendre coefficients of v. A
derivative by t brings a factor z. What is remembered is taken at one rate z0, for which the quadrature is
good, so S is a polynomial in z, and it is exact at z0 and for equations without memory.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.interpolation import Reader
from ldnn_cli.collocation.basis.legendre import TINY
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.operators.collocation import Grid, grid_at, nodes_across
from ldnn_cli.collocation.operators.nesting import reads_along
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.slopes import Checking
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Integral, Number, Symbol, call, map_children
from ldnn_cli.files.limits import PARTIAL_ORDER

_FADED = 15.0  # e-folds
_ENDLESS = 1e-6  # of the largest 1/(z - z0): a smaller one stands for a condition, which has no rate


@dataclass(frozen=True)
class Slice:
    matrices: Array  # (powers of z/z0, rows, pieces * unknowns * terms)
    residual: Array
    equations: Array  # the rows that are not conditions or joints

    def solve(self, right: Array) -> Array:
        """S(z0)^-1 times these columns."""
        matrix = self.matrices.sum(axis=0)
        weights = 1 / np.abs(matrix).max(axis=1, keepdims=True).clip(min=TINY)
        try:
            return np.asarray(np.linalg.solve(matrix * weights, right * weights))
        except np.linalg.LinAlgError:
            return np.full(right.shape, np.nan)

    def rates(self) -> Array:
        """The z/z0 at which S is singular, from the eigenvalues 1/(z/z0 - 1) of a companion matrix."""
        _, first, second = self.matrices
        blocks = [first + 2 * second, second] if second.any() else [first] * bool(first.any())
        if not blocks or not np.isfinite(top := -self.solve(np.hstack(blocks))).all():
            return np.zeros(0)
        values = np.linalg.eigvals(np.vstack([top, np.eye(len(top) * (len(blocks) - 1), top.shape[1])]))
        return np.asarray(1 + 1 / values[np.abs(values) > _ENDLESS * np.abs(values).max()])


def frozen_slices(sampler: Sampler, times: Anchored, rates: Array, terms: int) -> list[Slice]:
    """At each time with its rate z0, for series of so many terms along the second variable."""
    lowered, cross, count = sampler.lowered, sampler.mesh[1], len(rates)
    grids = [_grid(times, cross, nodes_across(lowered, unknown, terms)) for unknown in lowered.governs]
    middle = cross.part(0, 1)
    grids += [_grid(times, middle, np.zeros(1), k) for k, axis in enumerate(lowered.held_axes) if axis]
    time = np.concatenate([np.repeat(np.arange(count), len(grid.role) // count) for grid in grids])
    owner = np.concatenate([np.full(len(grid.role), index) for index, grid in enumerate(grids)])
    # An equation without a derivative by t is multiplied by z/z0, and what it remembers falls like z0/z.
    raised = np.isin(owner, [k for k, unknown in enumerate(lowered.governs) if not lowered.orders[unknown]])
    finished = sampler.field.coefficients
    system = System(sampler, grids, len(finished), checking=Checking(rates=rates[time]), traced=True)
    matrices = np.zeros((PARTIAL_ORDER + 1, len(time), len(cross), lowered.function_count, terms))
    for read, slope in system.sensitivities(finished[:0]):
        if read.trace and read.unknown < lowered.function_count:
            fading = filled(1.0 if read.fading is None else read.fading, slope.shape)
            weight = slope * fading * rates[time[read.rows], None] ** read.order
            places = read.trace.across._replace(anchor=filled(read.trace.across.anchor, slope.shape))
            # A value that is only held beyond a half-line's last piece would feed back as no solution does.
            weight *= (places.total() >= sum(cross.edge(0))) & (
                places.total() <= sum(cross.edge(-1))
            ) | np.isinf(places.anchor)
            reader = Reader([cross], [places], terms, [read.across])
            higher = raised[read.rows, None] & (fading == 1) & (read.order < PARTIAL_ORDER)
            for power, part in ((read.order, weight * ~higher), (read.order + 1, weight * higher)):
                if part.any():
                    reader.accumulate(matrices[power], read.rows, part, read.unknown, 0)
    flat, residual = matrices.reshape(len(matrices), len(time), -1), system.residual(finished[:0])
    joints = _joints(cross, lowered.across[: lowered.function_count], terms)
    below = np.concatenate([joints[None], np.zeros((PARTIAL_ORDER, *joints.shape))])
    return [
        Slice(
            np.concatenate([flat[:, time == k], below], axis=1),
            np.append(residual[time == k], np.zeros(len(joints))),
            np.append(owner[time == k] < lowered.function_count, np.zeros(len(joints), bool)),
        )
        for k in range(count)
    ]


def forgetful(sampler: Sampler, rate: float) -> Sampler:
    """Without the part of the past in which a mode that grows at this rate was too small to matter."""
    lowered = sampler.lowered
    now, start = Symbol(lowered.variables[0]), Number(lowered.domain[0][0])

    def shortened(tree: Expr) -> Expr:
        if isinstance(tree, Integral) and (tree.lower, tree.upper) == (start, now) and reads_along(tree):
            return replace(tree, lower=call("max", start, call("+", now, Number(-_FADED / rate))))
        return map_children(tree, shortened)

    return replace(sampler, lowered=replace(lowered, residuals=tuple(map(shortened, lowered.residuals))))


def _grid(times: Anchored, cross: Axis, t: Array, condition: int | None = None) -> Grid:
    line = cross.points(np.repeat(np.arange(len(cross)), len(t)), np.tile(t, len(cross)))
    first, second = (part.ravel() for part in np.indices((len(times.anchor), len(line.anchor))))
    return grid_at([times.at(first), line.at(second)], condition=condition)


def _joints(cross: Axis, orders: tuple[int, ...], terms: int) -> Array:
    right = np.arange(1, len(cross))
    rows = np.zeros((sum(orders), len(right), len(cross), len(orders), terms))
    kinds = ((unknown, order) for unknown, highest in enumerate(orders) for order in range(highest))
    for own, (unknown, order) in zip(rows, kinds, strict=True):
        own[right - 1, right, unknown] = cross.at_an_end(right, -1.0, terms, order)
        own[right - 1, right - 1, unknown] = -cross.at_an_end(right - 1, 1.0, terms, order)
    return rows.reshape(-1, len(cross) * len(orders) * terms)
