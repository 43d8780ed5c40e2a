"""An ill-posed linear equation: the network minimises its misfit at the samples plus Tikhonov's penalty."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Candidate, Stop
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, resized, ripple
from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.basis.mesh import Axis
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import Trainer
from ldnn_cli.collocation.operators.collocation import grid_at
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import Sampler, bare_sampler, holds_unknown
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import Fineness, TooLargeError
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Sampled
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Problem, Regularization
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import sampled_side
from ldnn_cli.solver.architecture import architecture, trainers
from ldnn_cli.solver.loop import Solved, as_solution, unsolved
from ldnn_cli.solver.solution import Smoothed, Solution
from ldnn_cli.solver.verdict import regularized_verdict
from ldnn_cli.studies.regularization.tikhonov import Fit, Tikhonov

# ------------------------------------------------------------------------------------------------------------
# Cubic B-splines as Legendre series on pieces. With no negative coefficient, one is nowhere negative.

TERMS = 4


@dataclass(frozen=True)
class Splines:
    """The cubic B-splines on these edges."""

    edges: Array

    @cached_property
    def axis(self) -> Axis:
        return Axis.of((edge, 0.0) for edge in self.edges)

    def at(self, x: Array, order: int = 0) -> Array:
        """Return a derivative of each spline at each point, as (points, splines)."""
        from scipy.interpolate import BSpline  # slow to import

        knots = np.pad(self.edges, TERMS - 1, mode="edge")
        return np.asarray(BSpline(knots, np.eye(len(knots) - TERMS), TERMS - 1)(x, order))

    @cached_property
    def _nodes(self) -> Array:
        return np.asarray(
            (self.edges[:-1, None] + np.diff(self.edges)[:, None] * (gauss(TERMS)[0] + 1) / 2).ravel()
        )

    @cached_property
    def series(self) -> Array:
        """The Legendre coefficients of each spline, as (pieces, terms, splines)."""
        return np.asarray(projection(TERMS) @ self.at(self._nodes).reshape(len(self.axis), TERMS, -1))

    def mean_square(self, order: int) -> Array:
        """Return a triangular L for which |L z|² is the mean square of this derivative over the domain."""
        shares = np.outer(np.diff(self.edges) / np.ptp(self.edges), gauss(TERMS)[1] / 2).ravel()
        return np.asarray(np.linalg.qr(np.sqrt(shares)[:, None] * self.at(self._nodes, order), mode="r"))


# ------------------------------------------------------------------------------------------------------------
# The solve.

_PIECES = (64, 160)  # at least and at most; between, half as many as there are samples
_MOST_SPLINES = 500  # of all unknowns together
_POINTS_OF_A_FORMULA = 400
_ROWS_AT_ONCE = 512
_QUADRATURE = Fineness(12)
_GAUSS_NEWTON_STEPS = 3  # the first would do for a network that is exactly linear
_BAND_POINTS, _MOST_SHOWN = 801, 2000
_NINETY_FIVE = 1.96  # standard deviations
_UNDERSTATED = 1.5  # the noise that the fit shows, over the stated one
_LEAST_SLOPE = 1e-3  # of the usual one; a row that the samples do not enter must not outweigh all others
_UNEXPLAINED = 0.9  # a misfit of this share of the data
_BAND = (
    "The band is the effect of the noise, at 95%. It leaves out the bias of smoothing, which may be larger."
)
_RULES = {
    "given": "as given",
    "discrepancy": "by the discrepancy principle",
    "cross-validation": "by cross-validation",
}


class _UndefinedError(Exception):
    def __init__(self, stop: Stop) -> None:
        self.stop = stop


@dataclass(frozen=True)
class _Equations:
    """At each point, the matrix on the splines of all unknowns, and the known side."""

    points: Array
    matrix: Array
    data: Array


def regularized(problem: Problem, settings: Settings, context: Context) -> Solution:
    """Minimise Tikhonov's functional over cubic splines: the misfit at the samples plus a weight times the
    mean square of a derivative.

    The weight is chosen on the matrix. The network is then trained on the functional with that weight.
    """
    asked, lowered, (low, high) = problem.regularization, lower(problem), problem.domain[0]
    assert asked is not None
    samples, count = sampled_side(problem), len(problem.unknowns)
    middles = low + (high - low) * (np.arange(_POINTS_OF_A_FORMULA) + 0.5) / _POINTS_OF_A_FORMULA
    evaluation, points = samples or (None, middles)
    pieces = max(min(int(np.clip(len(points) // 2, *_PIECES)), _MOST_SPLINES // count), TERMS)
    splines = Splines(np.union1d(np.linspace(low, high, pieces + 1), problem.breakpoints[0]))
    try:
        equations = _equations(lowered, splines, points, context)
        equations = _in_units_of(evaluation, equations, lowered) if evaluation else equations
        penalty = np.kron(np.eye(count), splines.mean_square(asked.order))
        tikhonov = Tikhonov.of(
            equations.matrix,
            equations.data,
            penalty,
            asked.nonnegative,
            bare_sampler(lowered, context.clock.deadline).check_time,
        )
        context.log.tell("choosing the weight")
        fit, rule, notes = _chosen(tikhonov, asked)
        noise = asked.noise or tikhonov.noise_left(fit)
        scatter = tikhonov.scatter(fit, noise)
    except (_UndefinedError, TimeoutError, TooLargeError) as error:
        stop = (
            error.stop
            if isinstance(error, _UndefinedError)
            else Stop("time-limit" if isinstance(error, TimeoutError) else "size")
        )
        return unsolved(problem, lowered, stop, settings, context)
    shape = replace(architecture(problem, lowered, settings, None), width=TERMS)
    trainer = trainers(shape, settings, context)(shape.space, len(splines.axis))
    coefficients = _trained(trainer, splines, tikhonov, fit, context)
    if context.clock.expired and not trainer.space.polynomial:
        return unsolved(problem, lowered, Stop("time-limit"), settings, context)
    model = equations.matrix @ coefficients
    misfit = float(np.sqrt(np.mean((model - equations.data) ** 2)))
    if not notes and misfit > _UNEXPLAINED * np.sqrt(np.mean(equations.data**2)):
        notes = ["The solution explains almost none of the data. Check the signs, and the kernel."]
    candidate = Candidate(trainer.result(), [splines.axis], None, float(np.abs(model - equations.data).max()))
    message = f"The weight {fit.weight:.3g}, {_RULES[rule]}, leaves a misfit of {misfit:.3g}. {_BAND}"
    solution = as_solution(
        Solved(problem, lowered, candidate, None, regularized_verdict(message)),
        settings,
        context,
    )
    facts = {
        **asdict(asked),
        "weight": fit.weight,
        "rule": rule,
        "noise": noise,
        "misfit": misfit,
        "freedom": fit.freedom,
    }
    result = replace(solution.result, regularization=facts, warnings=[*solution.result.warnings, *notes])
    sign = (
        -1.0
        if evaluation and _values(evaluation, lowered, points) @ equations.data[: len(points)] < 0
        else 1.0
    )
    smoothed = _shown(splines, tikhonov, fit, scatter, points, sign * np.array([equations.data, model]))
    return replace(solution, result=result, smoothed=smoothed)


def _equations(lowered: Lowered, splines: Splines, points: Array, context: Context) -> _Equations:
    """Discretise the equation at the points as A z = b, for the spline coefficients z."""
    count, pieces = len(lowered.unknowns), len(splines.axis)
    field = Field([splines.axis], np.tile(ripple(TERMS), (pieces, count, 1)))
    sampler, blocks = Sampler(lowered, field, _QUADRATURE, context.clock.deadline), []
    for start in range(0, len(points), _ROWS_AT_ONCE):
        context.log.tell(f"integrating at sample {start + 1} of {len(points)}")
        grid = grid_at([Anchored(block_points := points[start : start + _ROWS_AT_ONCE])], imposed=True)
        system = System(sampler, [grid] * count, 0)
        at_zero, rows = system.derivatives(0 * field.coefficients), count * len(block_points)
        matrix = np.einsum("rpuk,pks->rus", at_zero.jacobian[:rows], splines.series, optimize=True).reshape(
            rows, -1
        )
        block = np.column_stack([matrix, -at_zero.residual[:rows]]).reshape(count, len(block_points), -1)
        if system.divergent:
            raise _UndefinedError(Stop("divergent"))
        if (bad := ~np.isfinite(block).all(axis=(0, 2))).any():
            raise _UndefinedError(Stop("undefined", float(block_points[bad][0])))
        blocks.append(block)
    whole = np.concatenate(blocks, axis=1).reshape(count * len(points), -1)
    if not whole[:, :-1].any():
        raise refuse(
            "the unknown has no effect at any sample", "check the kernel and the limits", "regularize"
        )
    return _Equations(points, whole[:, :-1], whole[:, -1])


def _values(tree: Expr, lowered: Lowered, points: Array) -> Array:
    sites = {lowered.variables[0]: Anchored(points[:, None])}
    return filled(bare_sampler(lowered).value(tree, sites), (len(points), 1))[:, 0]


def _in_units_of(evaluation: Sampled, equations: _Equations, lowered: Lowered) -> _Equations:
    """Divide each row by its derivative in the samples, so that their noise is that of every row."""
    rates = [partial(tree, evaluation) for tree in lowered.residuals]
    if any(map(holds_unknown, rates)):
        return equations
    sizes = np.abs([_values(rate, lowered, equations.points) for rate in rates])
    sizes = np.tile(np.hypot.reduce(sizes), len(rates))
    if not 0 < sizes.max() < np.inf:
        return equations
    sizes = np.maximum(sizes, _LEAST_SLOPE * np.median(sizes[sizes > 0]))
    return replace(equations, matrix=equations.matrix / sizes[:, None], data=equations.data / sizes)


def _chosen(tikhonov: Tikhonov, asked: Regularization) -> tuple[Fit, str, list[str]]:
    """Return the fit, the rule that gave its weight, and the warnings that go with it."""
    cautious = tikhonov.cross_validated
    shown = tikhonov.noise_left(cautious)
    notes = [
        f"The data scatter by {shown:.2g} about the best fit, more than the stated noise. "
        "Either that is too low, and the band too narrow, or the equation does not explain the data."
    ] * (shown > _UNDERSTATED * (asked.noise or shown))
    if asked.weight:
        return tikhonov.fit(asked.weight), "given", notes
    if asked.noise and (fit := tikhonov.by_discrepancy(asked.noise)):
        return (
            fit,
            "discrepancy",
            notes
            + ["The noise is as large as the data, so the solution shows nothing."]
            * (fit is tikhonov.curve[0]),
        )
    return cautious, "cross-validation", notes


def _trained(trainer: Trainer, splines: Splines, tikhonov: Tikhonov, fit: Fit, context: Context) -> Array:
    """Train from a constant on Tikhonov's functional, and return the spline coefficients of the result."""
    count, series = trainer.space.unknowns, splines.series
    to_series, (matrix, data) = series.reshape(-1, series.shape[-1]), tikhonov.stacked(fit.weight)
    to_spline, unit = np.linalg.pinv(to_series), float(np.hypot.reduce(data)) or 1.0

    def spline() -> Array:
        return np.ravel(trainer.coefficients()[..., :TERMS].swapaxes(0, 1).reshape(count, -1) @ to_spline.T)

    def as_series(spline: Array) -> Array:
        by_cell = (spline.reshape(count, -1) @ to_series.T).reshape(count, -1, TERMS).swapaxes(0, 1)
        return resized(by_cell, trainer.terms, 1)

    def loss() -> float:
        return float(np.square((matrix @ spline() - data) / unit).sum())

    level = matrix.sum(axis=1)
    start = np.full(matrix.shape[1], level @ data / (level @ level) if level.any() else 0.0)
    trainer.fit(as_series(start), np.full((len(series), count), np.abs(fit.z).max()))
    trainer.minimise_misfit(to_spline, matrix / unit, data / unit)
    with context.log.stage(trainer.stage_name, loss()) as stage:
        for _ in range(_GAUSS_NEWTON_STEPS):
            trainer.fit(as_series((present := spline()) + tikhonov.step(fit.weight, present)))
            stage.loss = loss()
            context.log.step(stage, stage.loss)
    return spline()


def _shown(
    splines: Splines, tikhonov: Tikhonov, fit: Fit, scatter: Array, points: Array, sides: Array
) -> Smoothed:
    x = np.linspace(splines.edges[0], splines.edges[-1], _BAND_POINTS)
    values, every = splines.at(x), slice(None, None, 1 + len(points) // _MOST_SHOWN)
    band = _NINETY_FIVE * np.hypot.reduce(
        values @ scatter.reshape(-1, values.shape[1], scatter.shape[1]), axis=2
    )
    data, model = sides.reshape(2, -1, len(points))[..., every].tolist()
    curve = [[each.misfit, each.size] for each in tikhonov.curve]
    return Smoothed(
        x.tolist(), band.tolist(), points[every].tolist(), data, model, curve, [fit.misfit, fit.size]
    )
