"""A problem in two variables, turned so that a march, a half-line or its derivatives lie along the first.

The planners and the checks then need to know only that one way. The answer is turned back weight by weight,
so that it is the same network.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Candidate, Stop
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_count
from ldnn_cli.collocation.operators.lowered import EvolutionDirection, Lowered
from ldnn_cli.collocation.operators.lowering import matched
from ldnn_cli.collocation.operators.nesting import with_time_outside
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    free_symbols,
    map_children,
    map_unknowns,
    walk,
)
from ldnn_cli.network.weights import Weights
from ldnn_cli.problem.observations import Observations


@dataclass(frozen=True)
class Turn:
    """A change of variables that swaps the two, and then mirrors the first. Either part may be absent."""

    swaps: bool
    mirrors: bool

    @classmethod
    def of(cls, lowered: Lowered) -> "Turn":
        """Choose the turn that makes the causal variable the first and rising, or else the infinite one, or
        that of the higher derivatives.
        """
        deeper = max(lowered.orders_along(1)) > max(lowered.orders) if lowered.bounded else lowered.open_axis
        axis, direction = lowered.evolution or EvolutionDirection(int(deeper))
        return cls(bool(axis), direction < 0)

    def problem(self, lowered: Lowered) -> Lowered:
        """Return the equations in the turned variables."""
        order = -1 if self.swaps else 1
        variables, domain, points = (
            lowered.variables[::order],
            lowered.domain[::order],
            lowered.breakpoints[::order],
        )
        if self.mirrors:
            domain = ((0.0 - domain[0][1], 0.0 - domain[0][0]), domain[1])
            points = (tuple(-point for point in points[0]), points[1])

        def turned(tree: Expr) -> Expr:
            tree = map_unknowns(tree, _swapped) if self.swaps else tree
            tree = simplify(_mirrored(tree, frozenset(variables[:1]))) if self.mirrors else tree
            return with_time_outside(tree) if lowered.evolution else tree

        residuals = tuple(map(turned, lowered.residuals))
        return replace(
            lowered,
            variables=variables,
            domain=domain,
            breakpoints=points,
            residuals=residuals,
            conditions=tuple(map(turned, lowered.conditions)),
            initial_guess={name: turned(tree) for name, tree in lowered.initial_guess.items()},
            orders=lowered.orders_along(self.swaps),
            governs=matched(residuals, lowered.unknowns[: lowered.function_count]),
            evolves=lowered.evolution is not None,
            causal=lowered.evolution is not None
            and None not in lowered.fixed_axes
            and not lowered.parameter_count,
        )

    def field(self, field: Field) -> Field:
        mesh, terms = list(field.mesh), field.terms
        series = field.coefficients.reshape(*map(len, mesh), -1, terms, terms)
        if self.swaps:
            mesh, series = mesh[::-1], series.transpose(1, 0, 2, 4, 3)
        if self.mirrors:
            mesh, series = _with_mirrored_axis(mesh), series[::-1] * _parities(terms)
        return Field(list(mesh), series.reshape(field.coefficients.shape))

    def observations(self, data: Observations) -> Observations:
        return replace(
            data, points=data.points[:, :: -1 if self.swaps else 1] * [-1 if self.mirrors else 1, 1]
        )

    def back(self, candidate: Candidate) -> Candidate:
        """Return an approximation of the turned problem in the user's variables."""
        mesh, weights = candidate.mesh, Weights.of(candidate.approximation)
        cells = np.arange(cell_count(mesh)).reshape([len(axis) for axis in mesh])
        if self.mirrors:
            mesh, weights, cells = _with_mirrored_axis(mesh), weights.mirrored(), cells[::-1]
        if self.swaps:
            mesh, weights, cells = mesh[::-1], weights.transposed(), cells.T
        later = candidate.later and (self._place(candidate.later[0]), candidate.later[1])
        evolution = EvolutionDirection(int(self.swaps), -1 if self.mirrors else 1)
        return replace(
            candidate,
            approximation=weights.at_cells(cells.ravel()),
            mesh=mesh,
            evolution=evolution,
            later=later,
        )

    def stop(self, stop: Stop) -> Stop:
        is_a_place = stop.where is not None and stop.cause != "no-solution" and not stop.axis
        where = self._place(stop.where) if is_a_place and stop.where else stop.where
        return replace(stop, where=where, axis=stop.axis ^ self.swaps)

    def _place(self, along: float) -> float:
        return 0.0 - along if self.mirrors else along


def _parities(terms: int) -> Array:
    return np.asarray((-1.0) ** np.arange(terms)[:, None])


def _with_mirrored_axis(mesh: Mesh) -> list[Axis]:
    first = mesh[0]
    return [
        Axis(*(0.0 - part[..., ::-1] for part in (first.anchors, first.offsets, first.singular_points))),
        mesh[1],
    ]


def _swapped(evaluation: Unknown) -> Unknown:
    return Unknown(evaluation.name, evaluation.args[::-1], evaluation.orders[::-1])


def _mirrored(tree: Expr, names: frozenset[str]) -> Expr:
    """Change the sign of these variables, and of the first argument of every unknown."""
    match tree:
        case Symbol(name) if name in names:
            return call("neg", tree)
        case Unknown(_, (first, second), (order, _)):
            evaluation = replace(tree, args=(_opposite(_mirrored(first, names)), _mirrored(second, names)))
            return call("neg", evaluation) if order % 2 else evaluation
        case Integral(body, variable, lower, upper):
            lower, upper = _mirrored(lower, names), _mirrored(upper, names)
            if any(
                isinstance(evaluation, Unknown) and variable in free_symbols(evaluation.args[0])
                for evaluation in walk(body)
            ):
                return Integral(
                    _mirrored(body, names | {variable}), variable, _opposite(upper), _opposite(lower)
                )
            return Integral(_mirrored(body, names - {variable}), variable, lower, upper)
    return map_children(tree, lambda child: _mirrored(child, names))


def _opposite(tree: Expr) -> Expr:
    return Number(0.0 - tree.value) if isinstance(tree, Number) else call("neg", tree)
