"""Measures of a finished approximation: against `exact`, against data, and in the equation."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import bound_tree
from ldnn_cli.collocation.operators.sampler import Sampler, bare_sampler
from ldnn_cli.collocation.operators.singular_weights import weights_on
from ldnn_cli.collocation.quadrature.rule import Fineness, TooLargeError
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.solver.result import Errors

Approximation = Callable[[Array], Array]  # (points, variables) to (points, unknowns)

TEST_POINTS = 100
_ROWS_AT_ONCE = 64
_DENSE_POINTS = {1: 1001, 2: 41}  # along each variable, for the maximum error
_JUST_INSIDE = 1e-40  # of the domain, at which a formula has its limit to the last digit
_AFTER_THE_START = 1e-9  # of the first piece


def _at(sampler: Sampler, tree: Expr, points: Array) -> Array:
    """Where a formula is 0/0 or 0*inf at an end of the domain, its value is taken just inside.

    It is NaN where there is no time or memory to evaluate it.
    """

    def evaluate(points: Array, nudge: Array) -> Array:
        sites = {
            name: Anchored(points[:, k, None], nudge[:, k, None] if nudge.any() else 0.0).settled()
            for k, name in enumerate(sampler.lowered.variables)
        }
        return np.broadcast_to(sampler.value(tree, sites), (len(points), 1))[:, 0]

    try:
        values = evaluate(points, np.zeros_like(points)).copy()
    except (TimeoutError, TooLargeError):
        return np.full(len(points), np.nan)
    if (gaps := np.isnan(values)).any():
        low, high = np.array([(axis.anchors[0], axis.anchors[-1]) for axis in sampler.mesh]).T
        with suppress(TimeoutError, TooLargeError):
            values[gaps] = evaluate(
                points[gaps], np.where(points[gaps] >= high, -_JUST_INSIDE, _JUST_INSIDE) * (high - low)
            )
    return values


def exact_values(problem: Problem, lowered: Lowered, points: Array, deadline: float = math.inf) -> Array:
    """Return `exact` as (points, unknowns), with NaN for an unknown that has none."""
    sampler = bare_sampler(lowered, deadline)
    columns = [
        _at(sampler, bound_tree(problem, problem.exact[name]), points)
        if name in problem.exact
        else np.full(len(points), np.nan)
        for name in problem.unknowns
    ]
    return np.stack(columns, axis=1)


def true_errors(
    problem: Problem,
    lowered: Lowered,
    approximation: Approximation,
    extent: Sequence[Interval],
    training: Array,
    deadline: float = math.inf,
) -> tuple[Errors | None, float | None]:
    """Return the errors against `exact`, and the largest one relative to its unknown's size.

    An unbounded unknown is measured against its own value, or against its mean where that is larger.
    """
    if not problem.exact:
        return None, None
    known = [name in problem.exact for name in problem.unknowns]
    test = uniform_points(extent, round(TEST_POINTS ** (1 / len(extent))))
    points = np.concatenate([training, test, uniform_points(extent, _DENSE_POINTS[len(extent)])])
    exact = exact_values(problem, lowered, points, deadline)[:, known]
    defined = np.isfinite(exact) & ~np.isin(
        points[:, :1], [power.point for power in problem.singular_weights if power.exponent < 0]
    )
    miss = np.where(defined, np.abs(approximation(points)[:, known] - exact), 0.0)
    if not defined.any(axis=0).all():
        return Errors(None, None, None), None
    exact = np.where(defined, exact, 0.0)
    if problem.is_complex:
        miss, exact = (np.hypot(parts[:, ::2], parts[:, 1::2]) for parts in (miss, exact))
    names = np.array(problem.unknowns)[known][:: 1 + problem.is_complex]
    unbounded = [
        any(power.exponent < 0 for power in weights_on(problem.singular_weights, name)) for name in names
    ]
    mean = np.abs(exact[len(training) + len(test) :]).mean(axis=0)
    size = np.where(unbounded, np.maximum(np.abs(exact), mean), np.abs(exact).max(axis=0))
    train_miss, test_miss = miss[: len(training)], miss[len(training) : len(training) + len(test)]
    errors = Errors(float(miss.max()), math.hypot(*train_miss.ravel()), math.hypot(*test_miss.ravel()))
    return errors, float((miss / np.where(size > 0, size, 1.0)).max())


def residuals_at(lowered: Lowered, field: Field, points: Array, deadline: float = math.inf) -> Array:
    """Return the largest residual of the equations at each point."""
    sampler = Sampler(lowered, field, Fineness(field.terms + 3, open_ended=not lowered.bounded), deadline)
    # At the very start an integral is empty, while the equation holds only in the limit.
    first_step = np.array([_AFTER_THE_START * axis.widths[0] for axis in field.mesh])
    points = np.where(points == [low for low, _ in lowered.domain], points + first_step, points)
    blocks = [points[start : start + _ROWS_AT_ONCE] for start in range(0, len(points), _ROWS_AT_ONCE)]
    return np.concatenate(
        [
            np.max([np.abs(_at(sampler, tree, block)) for tree in lowered.residuals], axis=0)
            for block in blocks
        ]
    )


def data_misfit(data: Observations, model: Array, fitted: int = 0) -> dict[str, float | None]:
    """Return the statistics of the difference between the `model` and the data. `fitted` parameters are taken
    off the degrees of freedom.
    """
    miss, sigma = model - data.values, data.deviations(model)
    freedom = len(miss) - fitted
    return {
        "count": len(miss),
        "rms": float(np.sqrt(np.mean(miss**2))),
        "max": float(np.abs(miss).max()),
        "reduced_chi_squared": None
        if sigma is None or freedom < 1
        else float(np.sum((miss / sigma) ** 2) / freedom),
    }


def known_values(
    problem: Problem, lowered: Lowered, extent: Sequence[Interval], count: int
) -> Observations | None:
    """Return what supervised training may see: `exact` on a uniform grid, or else the data."""
    if not problem.exact:
        return problem.data and problem.data.of_the_first(len(problem.unknowns))
    points = uniform_points(extent, round(count ** (1 / len(extent))))
    values = exact_values(problem, lowered, points)
    rows, unknown = np.nonzero(np.isfinite(values))
    return Observations(points[rows], unknown, values[rows, unknown], None, ()) if len(rows) else None
