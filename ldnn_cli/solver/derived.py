"""Formulas of a solution: their values, their error estimates and their derivatives in the parameters.

A formula is evaluated on the Legendre series of the network, with the adaptive quadrature of the equations.

Its error is estimated as in statistical condition estimation. The formula is evaluated again for a few copies
of the solution, each disturbed at random by as much as the solution's own estimate, and the root mean square
of the changes is taken. The change under another quadrature rule and the rounding of the formula are added to
that. This treats a derivative, a root or a ratio just as it treats an integral.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, largest
from ldnn_cli.collocation.basis.legendre import EPS, degrees
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.basis.stretch import stretched
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.newton.window import fineness
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower, lowered_formula
from ldnn_cli.collocation.operators.searches import OutputSampler
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.calculus import bind, simplify
from ldnn_cli.expression.functions import CONSTANTS
from ldnn_cli.expression.generated_names import as_numbers, whole_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Expr,
    Integral,
    Number,
    Unknown,
    call,
    contains,
    free_symbols,
    map_children,
    walk,
)
from ldnn_cli.problem.loading import at_values
from ldnn_cli.problem.model import Output, Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.result import strict

# With five samples, the root mean square is below a tenth of its expected value once in 30,000 times.
_SAMPLES = 5


@dataclass(frozen=True, eq=False)
class State:
    """A solution as Legendre series, with the problem that holds the values of its parameters."""

    problem: Problem
    field: Field
    error: float = EPS  # relative to the size of each unknown

    @cached_property
    def lowered(self) -> Lowered:
        return lower(self.problem)

    def sampler(self, deadline: float = math.inf, other_rule: bool = False) -> OutputSampler:
        """Return an evaluator of formulas. The `other_rule` differs in its nodes, its depth and its reach."""
        rule = fineness(self.lowered, Settings(), self.field.terms + other_rule, estimating=other_rule)
        rule = replace(
            rule, reach=rule.reach / 10
        )  # Settled tails have nothing to show just beyond the mesh.
        return OutputSampler(self.lowered, self.field, rule, deadline, self.error, adds_doubt=other_rule)

    def values(
        self, trees: Sequence[Expr], arguments: Mapping[str, Array], sampler: OutputSampler | None = None
    ) -> Array:
        """Return real formulas as (points, formulas). `arguments` has a flat array for each of their
        variables.
        """
        sampler, known = sampler or self.sampler(), dict[Expr, Expr]()
        sites = {name: Anchored(np.asarray(column, float)[:, None]) for name, column in arguments.items()}
        found = np.full((max([len(column) for column in arguments.values()] or [1]), len(trees)), np.nan)
        with isolated():
            for column, tree in zip(found.T, trees if len(found) else (), strict=False):
                try:
                    if self._is_infinite_somewhere(tree, sampler):
                        continue
                    tree = _with_constants_evaluated(
                        lowered_formula(self.problem, tree, tuple(sites)), sampler, known
                    )
                    column[:] = filled(sampler.value(tree, sites), (len(found), 1))[:, 0]
                except (TimeoutError, TooLargeError) as error:
                    sampler.faults.append(
                        "the time limit is used up"
                        if isinstance(error, TimeoutError)
                        else "it needs too many quadrature nodes"
                    )
        return np.where(np.isfinite(found), found + 0.0, np.nan)

    def _is_infinite_somewhere(self, tree: Expr, sampler: OutputSampler) -> bool:
        """Return whether a formula evaluates an unknown at a pole, which a factor of zero would otherwise
        hide.
        """
        poles = {
            (each.unknown, Number(each.point)) for each in self.problem.singular_weights if each.exponent < 0
        }
        evaluations = (node for node in walk(tree) if poles and isinstance(node, Unknown))
        if found := any(
            (node.name, bind(node.args[0], self.problem.parameters)) in poles for node in evaluations
        ):
            sampler.faults.append("the solution is infinite at that point, so take a limit there")
        return found

    def table(self, points: Array, names: Sequence[str], deadline: float = math.inf) -> Array:
        """Return the named unknowns and output columns at (points, variables), as (points, names)."""
        arguments = dict(zip(self.problem.variables, points.T, strict=True))
        return self.values([self.problem.columns[name] for name in names], arguments, self.sampler(deadline))


def _with_constants_evaluated(tree: Expr, sampler: OutputSampler, known: dict[Expr, Expr]) -> Expr:
    """Replace each integral, search and value of an unknown that has no free variable by its number.

    So a mean is computed once, and not at every node of the integral for a variance.
    """
    if not contains(tree, Unknown, Integral):
        return tree
    if tree not in known:
        node = simplify(map_children(tree, lambda child: _with_constants_evaluated(child, sampler, known)))
        is_number = isinstance(node, Unknown | Integral) and not free_symbols(node)
        known[tree] = Number(sampler.value(node, {}).item()) if is_number else node
    return known[tree]


def disturbed(state: State, estimate: float, width: int) -> list[State]:
    """Return copies of a solution, each with a random error of the relative size `estimate`.

    An error has three parts: a constant, a multiple of the solution itself, and independent errors in the
    coefficients of each cell up to the degree `width`, which stand for truncation and rounding. The
    parameters that were solved for change too.
    """
    problem, field, series, copies = state.problem, state.field, state.field.coefficients, []
    sizes = (
        state.lowered.paired(largest(series, len(field.mesh)).max(axis=0))[:, None]
        if problem.unknowns
        else 0.0
    )
    degree, numbers = degrees(field.terms, len(field.mesh)), as_numbers(problem.parameters)
    error = 0.6 * state.error  # A change of sign that barely counts in the solution must count in the copies.
    # The last copy is the mirror image of the first, so that a tie between two peaks shows for certain.
    for seed, sign in (*((seed, 1) for seed in range(_SAMPLES)), (0, -1)):
        random, share = np.random.default_rng(seed), sign * max(estimate, EPS)
        constant, multiple = random.standard_normal((2, series.shape[1], 1))
        # Halved, their sum is about as large as the estimate.
        local = random.standard_normal(series.shape) * (degree <= width) / 2
        changed = series + share * (sizes * (local + constant * (degree == 0)) + multiple * series)
        values = {
            name: problem.parameters[name]
            + share * (abs(numbers[whole_name(name)]) or 1.0) * random.standard_normal()
            for name in problem.solve_for
        }
        nearby = at_values(problem, values)
        copies.append(
            State(nearby, stretched(Field(field.mesh, changed), problem.domain, nearby.domain), error)
        )
    return copies


class Estimated(NamedTuple):
    """The values of a formula at some points, each with its absolute error estimate. NaN stands for none."""

    values: Array  # complex if the formula is
    errors: Array
    fault: str = ""  # why a value or an estimate is missing


def whole(parts: Array) -> Array:
    """Return the values of a formula from the columns of its real and, if it has one, its imaginary part."""
    return np.asarray(parts[:, 0] + 1j * parts[:, 1] if parts.shape[1] > 1 else parts[:, 0])


def estimated(
    output: Output,
    arguments: Mapping[str, Array],
    state: State,
    rougher: State,
    copies: Sequence[State],
    deadline: float = math.inf,
) -> Estimated:
    """Return the values of a formula, and their errors as the `disturbed` copies of the solution show them.

    `rougher` is the same solution with its tails settled sooner. Without copies there is no estimate.
    """
    samplers = [
        state.sampler(deadline),
        rougher.sampler(deadline, other_rule=True),
        *(each.sampler(deadline) for each in copies),
    ]
    values = whole(state.values(output.parts, arguments, samplers[0]))
    for integral in _integrals_to_infinity(output, {*arguments, *state.problem.parameters, *CONSTANTS}):
        # If an integrand has died away, it does not matter where the tail begins and how far the rule
        # reaches.
        first, size = state.values(
            [integral, replace(integral, body=call("abs", integral.body))], arguments, samplers[0]
        ).T
        if (
            endless := np.abs(first - rougher.values([integral], arguments, samplers[1])[:, 0]) > 0.01 * size
        ).any():
            samplers[0].faults.append("an integral does not settle toward infinity")
            values = np.where(endless, np.nan, values)
    if np.isnan(values).all() or not copies:
        fault = (
            next(iter(samplers[0].faults), "it is infinite or undefined") if np.isnan(values).any() else ""
        )
        return Estimated(values, np.full(len(values), np.nan), fault)
    quadrature, *changes = (
        np.abs(whole(each.values(output.parts, arguments, sampler)) - values)
        for each, sampler in zip([rougher, *copies], samplers[1:], strict=True)
    )
    errors = quadrature + np.hypot.reduce(changes) / math.sqrt(len(changes)) + EPS * np.abs(values)
    faults = (fault for sampler in samplers for fault in sampler.faults)
    fault = f"within the error of the solution, {next(faults, 'it is undefined')}"
    return Estimated(values, errors, fault if np.isnan(errors).any() else "")


def _integrals_to_infinity(output: Output, known: set[str]) -> list[Integral]:
    """Return a formula's integrals of the unknowns over an infinite range that depend only on the `known`
    names.
    """
    return [
        node
        for node in dict.fromkeys(walk(call("+", *output.parts)))
        if type(node) is Integral
        and not node.principal
        and contains(node.body, Unknown)
        and free_symbols(node) <= known
        if "inf" in free_symbols(call("+", node.lower, node.upper))
    ]


class Tangent(NamedTuple):
    """The motion of a solution with one parameter, as two states on the tangent that lie `step`
    apart in it.
    """

    before: State
    after: State
    step: float

    def derivative(self, quantity: Callable[[State], Array]) -> Array:
        """Return the derivative of any quantity of the solution, as a difference quotient along
        the tangent.
        """
        return np.asarray((quantity(self.after) - quantity(self.before)) / self.step)

    def record(self) -> dict[str, Any]:
        """Return the tangent as plain lists for a saved model, with None for NaN."""
        states = [
            {
                "parameters": dict(state.problem.parameters),
                "mesh": [
                    [part.tolist() for part in (axis.anchors, axis.offsets, axis.singular_points)]
                    for axis in state.field.mesh
                ],
                "coefficients": state.field.coefficients.tolist(),
            }
            for state in (self.before, self.after)
        ]
        return dict(strict({"states": states, "step": self.step}))

    @classmethod
    def from_record(cls, record: Mapping[str, Any], problem: Problem) -> "Tangent":
        before, after = (
            State(
                replace(problem, parameters=state["parameters"]),
                Field(
                    [Axis(*(np.array(part, float) for part in axis)) for axis in state["mesh"]],
                    np.array(state["coefficients"], float),
                ),
            )
            for state in record["states"]
        )
        return cls(before, after, float(record["step"]))
