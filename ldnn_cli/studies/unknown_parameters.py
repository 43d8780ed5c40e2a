"""Solve for unknown parameters together with the unknown functions. The other studies build on this.

A parameter that enters the equations smoothly becomes one more unknown of the collocation system, a constant
with one more condition. A parameter that moves a limit, a delay or an order changes the discretisation
itself. It is found by an outer Newton iteration, with one solve for each step.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Stop
from ldnn_cli.collocation.basis.field import Field, shifted
from ldnn_cli.collocation.basis.stretch import stretched
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.generated_names import as_numbers
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    JUMPS,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Unknown,
    call,
    contains,
    map_children,
    map_unknowns,
    walk,
)
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import parameter_as_unknown
from ldnn_cli.problem.unknown_parameters import changes_discretisation
from ldnn_cli.solver.loop import Solved, run
from ldnn_cli.studies.secants import SECANT, with_secants

_ROUGH = 1e-6  # the tolerance of a solve that only leads to another
_ALL_BUT_ZERO = 1e-9  # of a number's unit
_MOST_ROUNDS, _MOST_RETREATS = 30, 4
_CLOSE = 1e-4  # after a step so short, the next is solved to the tolerance
_ARRIVED, _ROUNDING = 1e-3, 1e-15  # of the tolerance, and at least
_SENSITIVITY = 10.0  # of the solution to a last step that is not taken
_LEAST_SIZE = 1e-3  # of its unit, for a number that passes through zero


def rough(settings: Settings) -> Settings:
    """Return the settings for a solve that only gives the start value of another."""
    return settings.model_copy(update={"tolerance": max(settings.tolerance, _ROUGH)})


def _unchanged(lowered: Lowered) -> Lowered:
    return lowered


@dataclass(frozen=True)
class Task:
    """A problem with some of its parameters unknown, and whatever a study adds to it."""

    problem: Problem
    names: tuple[str, ...]
    extend: Callable[[Lowered], Lowered] = _unchanged
    # What a number is measured against if it turns out to be zero; by default its start value, or 1.
    units: Mapping[str, float] = dataclasses.field(default_factory=dict)
    # What is added to a number before it is measured, in any case.
    shifts: Mapping[str, float] = dataclasses.field(default_factory=dict)
    stepwise: bool = False  # each number counts as one that moves something

    @property
    def moving(self) -> list[str]:
        """The names of the parameters that change the discretisation, and so need the outer iteration."""
        return [name for name in self.names if self.stepwise or changes_discretisation(self.problem, name)]

    def unit(self, name: str) -> float:
        return self.units.get(name) or abs(self.problem.parameters.get(name, 0.0)) or 1.0

    def lowered(self, tolerance: float) -> Lowered:
        """Return the equations with the parameters as unknowns. They depend on the moving ones through
        secants.
        """
        values = self.problem.parameters
        sizes = {name: max(abs(values[name]), _LEAST_SIZE * self.unit(name)) for name in self.moving}
        return self.extend(
            with_secants(self.problem, self.names, sizes, tolerance)
            if sizes
            else lower(self.problem, self.names)
        )


def with_values(field: Field, values: Array | list[float]) -> Field:
    """Return the field with these constants appended as further unknowns."""
    numbers = np.zeros((len(field.coefficients), len(values), field.coefficients.shape[-1]))
    numbers[..., 0] = values
    return Field(field.mesh, np.concatenate([field.coefficients, numbers], axis=1))


def solve_task(task: Task, settings: Settings, context: Context, start: Start | None = None) -> Solved:
    """Solve for the functions and the parameters together, from `start` if one is given."""
    if task.moving:
        return _in_rounds(task, settings, context, start)
    found = _with_zeros(task, settings, context, start)
    if found.converged or task.problem.is_complex or task.shifts:
        return found
    # The numbers that had all but reached zero are tried first, and then those that were on their way.
    shares = {name: abs(found.values.get(name, np.inf)) / task.unit(name) for name in task.names}
    for zeros in dict.fromkeys(tuple(name for name in shares if shares[name] < most) for most in (1e-3, 0.2)):
        if zeros and not context.clock.expired and (exact := _at_zero(task, zeros, found, settings, context)):
            return exact
    return found


def _at_zero(
    task: Task, zeros: tuple[str, ...], failed: Solved, settings: Settings, context: Context
) -> Solved | None:
    """Return the solution in which these numbers are exactly zero, if there is one.

    Newton's method cannot arrive where zero is the edge of a root's domain, or a double root. But if as many
    conditions then vanish identically, they hold exactly, and only the other equations are left to solve.
    """

    def put_in(tree: Expr) -> Expr:
        if isinstance(tree, Unknown) and tree.name in zeros:
            return ZERO
        tree = simplify(map_children(tree, put_in))
        return ZERO if isinstance(tree, Integral) and tree.body == ZERO else tree

    lowered = task.lowered(settings.tolerance)
    others = tuple(tree for tree in map(put_in, lowered.conditions) if tree != ZERO)
    residuals = tuple(map(put_in, lowered.residuals))
    if len(others) + len(zeros) != len(lowered.conditions) or not all(
        contains(tree, Unknown) for tree in residuals
    ):
        return None
    pinned = tuple(parameter_as_unknown(name, lowered.domain) for name in zeros)
    exact = replace(lowered, residuals=residuals, conditions=(*others, *pinned))
    series = failed.field.coefficients * ~np.isin(lowered.unknowns, zeros)[:, None]
    task = replace(task, extend=lambda _: exact, units={name: task.unit(name) for name in zeros})
    found = _with_zeros(task, settings, context, Start(Field(failed.field.mesh, series), failed.width))
    return found if found.converged else None


def _shifted_run(
    task: Task, shifts: Mapping[str, float], settings: Settings, context: Context, start: Start | None
) -> Solved:
    """Solve for each parameter plus its shift, and take the shifts off again."""
    lowered = task.lowered(settings.tolerance)
    amounts = np.array([shifts.get(name, 0.0) for name in lowered.unknowns])

    def unshifted(evaluation: Unknown) -> Expr:
        return (
            call("+", evaluation, Number(-shifts[evaluation.name]))
            if evaluation.name in shifts
            else evaluation
        )

    if shifts:
        assert start is not None
        start = replace(start, field=shifted(start.field, amounts))
        lowered = replace(
            lowered,
            residuals=tuple(map_unknowns(tree, unshifted) for tree in lowered.residuals),
            conditions=tuple(map_unknowns(tree, unshifted) for tree in lowered.conditions),
        )
    solved = run(task.problem, lowered, settings, context, start)
    numbers = slice(lowered.function_count, None)
    values, sizes = (
        dict(zip(lowered.unknowns[numbers], part.tolist(), strict=True))
        for part in (
            (solved.field.coefficients[0, :, 0] - amounts)[numbers],
            lowered.moduli(solved.field.coefficients[0, :, 0])[numbers],
        )
    )
    return replace(solved, shifts=amounts, values=values, sizes=sizes)


def _with_zeros(task: Task, settings: Settings, context: Context, start: Start | None) -> Solved:
    """Solve, and again with a shift if a parameter is zero but for rounding, as zero has no
    relative error.
    """

    def tiny(values: Mapping[str, float]) -> dict[str, float]:
        wanted = {*task.names, *task.units} - {*task.shifts}
        return {
            name: task.unit(name)
            for name, value in as_numbers(values).items()
            if name in wanted and abs(value) < _ALL_BUT_ZERO * task.unit(name)
        }

    units = {}
    if start and task.units:  # then the start is a good one, and tells
        names = task.lowered(settings.tolerance).unknowns
        given = zip(names, start.field.coefficients[0, :, 0].tolist(), strict=True)
        units = tiny({name: value for name, value in given if name not in task.moving})
    if not units:
        found = _shifted_run(task, task.shifts, settings, context, start)
        if found.verdict.cause not in ("singular", "conditioning") or not (units := tiny(found.values)):
            return found
        start = replace(start or found.start(), field=found.field)
    again = _shifted_run(task, {**task.shifts, **units}, settings, context, start)
    if again.candidate.errors is None:
        return again
    values, zeros, factors = dict(again.values), {}, np.ones(len(again.lowered.unknowns))
    for name, unit in units.items():
        index = again.lowered.unknowns.index(name)
        both, size = [index, again.lowered.partners[index]], abs(as_numbers(values)[name])
        if size <= (error := unit * float(again.candidate.errors[index])):
            values |= {again.lowered.unknowns[part]: 0.0 for part in both}
            zeros[name], factors[both] = 2 * error, 2.0
        else:
            factors[both] = unit / size
    return replace(again, values=values, zeros=zeros).with_errors(lambda errors: errors * factors, settings)


def _in_rounds(task: Task, settings: Settings, context: Context, start: Start | None) -> Solved:
    """Find the moving parameters by a damped Newton iteration, in which each step is a whole solve."""
    names = task.moving
    task = replace(task, units={**{name: task.unit(name) for name in names}, **task.units})
    last: Solved | None = None
    distance, retreats = np.inf, 0
    for _ in range(_MOST_ROUNDS):
        close = distance < _CLOSE
        found = _with_zeros(task, settings if close else rough(settings), context, start)
        here = {name: task.problem.parameters[name] for name in names}
        if found.usable:
            last, before = found, distance
            distance = max(abs(found.values[name] - here[name]) / found.sizes[name] for name in names)
            if close and (distance < max(_ARRIVED * settings.tolerance, _ROUNDING) or distance > before / 2):
                return _arrived(replace(found, values={**found.values, **here}), distance, settings)
            reach = {name: max(abs(here[name]), task.unit(name)) for name in names}
            share = min(
                1.0, *(reach[name] / (abs(found.values[name] - here[name]) or reach[name]) for name in names)
            )
        elif last is None or (retreats := retreats + 1) > _MOST_RETREATS:
            return replace(found, values={**found.values, **here})
        else:
            share, distance = share / 3, np.inf
        if context.clock.expired:
            break
        problem, share = _stepped(last, names, share)
        task = replace(task, problem=problem)
        start = replace(
            start or last.start(),
            field=stretched(last.field, last.problem.domain, problem.domain),
            width=last.width,
        )
    assert last is not None
    here = {name: last.problem.parameters[name] for name in names}
    stop = Stop("time-limit" if context.clock.expired else "stuck")
    return replace(last, values={**last.values, **here}).with_errors(
        lambda errors: errors + np.inf, settings, stop
    )


def _stepped(last: Solved, names: list[str], share: float) -> tuple[Problem, float]:
    """Return the problem after this share of the step, or after the largest part of it that gives a valid
    problem.
    """
    old = last.problem.parameters
    while share:
        try:
            values = {name: old[name] + share * (last.values[name] - old[name]) for name in names}
            return with_parameters(last.problem, values), share
        except ProblemError:
            share /= 2
    return last.problem, share


def _arrived(found: Solved, distance: float, settings: Settings) -> Solved:
    """Add the effect of the last step, which was not taken, to the errors. Across a jump that moves, the
    secant is as tall as it is narrow.
    """
    lowered = found.lowered
    jumps = any(
        isinstance(node, Call) and node.name in JUMPS
        for tree, unknown in zip(lowered.residuals, lowered.governs, strict=True)
        for node in (() if lowered.orders[unknown] else walk(tree, into_integrals=False))
    )
    return found.with_errors(
        lambda errors: errors + distance * (1 / SECANT if jumps else _SENSITIVITY), settings
    )
