"""Several solutions of a nonlinear equation, and the first one of an equation with unknown numbers."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, interpolate, largest, magnitudes
from ldnn_cli.collocation.basis.legendre import along_axes, inspection
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.starts import starts
from ldnn_cli.collocation.newton.window import Start, Window
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.branches.deflation import Search
from ldnn_cli.studies.branches.shooting import aimed
from ldnn_cli.studies.discrete import first_mesh
from ldnn_cli.studies.numbers import Found, Task, solve_task

_TERMS = {1: 40, 2: 12}  # of the search, by the number of variables; other solutions are often steeper
_TERMS_ON_MANY, _MANY = 20, 3  # pieces
_FACTORS = (0.5, 2.0, 0.2, 5.0, -1.0)  # on the start value of a number that moves something
_MOST_REJECTED = 3
_DISTINCT = 30.0  # times the two estimates
_LEAST_DISTANCE = 1e-9
_TIE = 9  # digits in which two sizes agree
_CUT_SHORT = "The time limit cut the search for solutions short. Raise --time-limit to let it finish."


def first_solution(problem: Problem, settings: Settings, context: Context) -> Found:
    """With unknown numbers, it starts from the solution for their start values if there is one."""
    task = Task(problem, problem.solve_for)
    if not task.names:
        return solve_task(task, settings, context)
    near, start = aimed(task, settings, context)
    found = solve_task(near, settings, context, start)
    if start and not (found.usable or context.clock.expired):
        found = solve_task(task, settings, context)
    if found.solved.verdict.cause == "training" and not task.moving:  # a narrow peak may follow a number
        stepwise = solve_task(replace(task, stepwise=True), settings, context)
        found = stepwise if stepwise.converged else found
    if not found.usable and found.solved.verdict.cause in ("stuck", "singular", "undefined", "divergent"):
        tried = zip(range(_MOST_REJECTED), _candidates(task, found, settings, context), strict=False)
        others = (solve_task(own, settings, context, start) for _, (own, start) in tried)
        return next((other for other in others if other.converged), found)
    return found


def _candidates(
    task: Task, first: Found, settings: Settings, context: Context
) -> Iterator[tuple[Task, Start | None]]:
    if task.moving:
        for factor in _FACTORS:
            with suppress(ProblemError):
                values = {name: factor * (task.problem.parameters[name] or 1.0) for name in task.moving}
                problem = with_parameters(task.problem, values)
                yield aimed(replace(task, problem=problem), settings, context)
        return
    with suppress(TimeoutError, TooLargeError):
        lowered = task.lowered(settings.tolerance)
        mesh = first.field.mesh if first.usable else first_mesh(lowered, settings, context)
        mesh = [mesh[0].part(0, 1)] if lowered.causal else mesh  # its branches part at the start
        terms = _TERMS[len(mesh)] if len(mesh[0]) <= _MANY else min(_TERMS_ON_MANY, _TERMS[len(mesh)])
        window = Window(mesh, Space(len(mesh), terms, len(lowered.unknowns)))
        known = [first.field] * first.usable
        centre = (
            interpolate(first.field, mesh, terms)
            if known
            else next(starts(lowered, window, terms, context.clock.deadline, None))
        )
        for field in Search(lowered, Field(mesh, centre), known, settings, context):
            yield task, Start(field, terms * 3 // 5)


def _is_same(one: Found, other: Found) -> bool:
    if one.problem.domain != other.problem.domain and not np.allclose(
        one.problem.domain, other.problem.domain
    ):
        return False
    own, theirs = (interpolate(each.field, one.field.mesh, one.field.terms) for each in (one, other))
    doubt = _DISTINCT * sum(each.solved.verdict.estimate or 0.0 for each in (one, other))
    variables = len(one.field.mesh)
    # Beside a jump the two meshes may disagree, so pieces count by their length.
    lengths = one.field.mesh[0].widths[:, None] / one.field.mesh[0].widths.max() if variables == 1 else 1.0
    distance = (largest(own - theirs, variables) * lengths).max(axis=0)
    sizes = one.solved.lowered.paired(np.maximum(magnitudes(own), magnitudes(theirs)))
    return bool((distance <= max(doubt, _LEAST_DISTANCE) * sizes).all())


def _rank(field: Field, lowered: Lowered) -> tuple[float, ...]:
    """By the largest magnitude of the functions, then of the numbers. Of mirror images the positive leads."""
    values = along_axes(inspection(field.terms)[1], field.coefficients, len(field.mesh))
    sizes, functions = lowered.moduli(values.swapaxes(1, 2)).max(axis=(0, 1)), lowered.function_count
    leading = (float(f"{part.max(initial=0.0):.{_TIE}g}") for part in np.split(sizes, [functions]))
    return *leading, -float(field.coefficients[0, :, 0].sum())


def find_solutions(
    problem: Problem, count: int, settings: Settings, context: Context
) -> tuple[list[Solution], list[str]]:
    """Up to `count` verified solutions, and what to say about them."""
    task, first = Task(problem, problem.solve_for), first_solution(problem, settings, context)
    if count == 1 or first.solved.lowered.linear:
        return [first.solution(settings, context)], []
    if context.clock.expired:
        return [first.solution(settings, context)], [_CUT_SHORT]
    lowered, kept, rejected = first.solved.lowered, [first] * first.usable, list[Found]()
    queue = sorted(
        _candidates(task, first, settings, context),
        key=lambda each: _rank(each[1].field, lowered) if each[1] else (),
    )
    for own, start in queue:
        smaller = (
            sum(_rank(each.field, lowered) < _rank(start.field, lowered) for each in kept) if start else 0
        )
        if context.clock.expired or len(rejected) >= _MOST_REJECTED or (smaller >= count and not task.moving):
            break
        found = solve_task(own, settings, context, start)
        if not found.converged:
            rejected += [found] * (not task.moving)
        elif not any(_is_same(found, each) for each in kept):
            kept.append(found)
    solutions = [
        each.solution(settings, context)
        for each in sorted(kept, key=lambda each: _rank(each.field, lowered))[:count]
    ]
    notes = [f"The search found {len(solutions)} solution(s). It cannot tell whether there are others."]
    notes += [_CUT_SHORT] * context.clock.expired
    notes += [
        f"A further candidate of size {_rank(each.field, lowered)[0 if problem.unknowns else 1]:.3g} "
        f"is left out. {each.solved.verdict.message}"
        for each in rejected
        if not math.isnan(_rank(each.field, lowered)[0])
    ]
    return (
        (solutions, notes)
        if solutions
        else ([first.solution(settings, context)], [_CUT_SHORT] * context.clock.expired)
    )
