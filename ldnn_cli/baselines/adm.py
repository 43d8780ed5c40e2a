"""Adomian decomposition.

The equation is split as L y + N(y) + f = 0, with L its leading term. The components are
y_0 = -L^-1 f and y_{k+1} = -L^-1 A_k, where A_k is the k-th Adomian polynomial of N. The Taylor
variant instead hands the k-th Taylor term of f to y_k. Components are held as Legendre series on the
LDNN's pieces, and the error of their sum is estimated like that of any other solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.baselines import taylor
from ldnn_cli.baselines.run import Run, measured, not_applicable
from ldnn_cli.baselines.taylor import Series
from ldnn_cli.collocation.basis.approximation import LegendreSeries, Space
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, magnitudes, relative, ripple
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.estimate.estimate import estimate_error
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.newton.window import Window, fineness
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.fractional import CAPUTO_VARIABLE
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.nodes import (
    Apply,
    Constant,
    Evaluation,
    ForwardPass,
    Linear,
    Node,
    Running,
)
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ZERO, Call, Expr, Integral, Symbol, Unknown, call, signed_terms
from ldnn_cli.network.weights import Weights
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.known_errors import training_points
from ldnn_cli.solver.result import Result
from ldnn_cli.solver.solution import Solution

_MOST_TERMS = 80
_MOST_POINTS = 1500
_RUNAWAY = 1e4  # a component this many times the largest of the first few ends the series
_SPARE_TERMS = {1: 8, 2: 1}  # by the number of variables; components are rougher than their sum
_FEW, _EARLIEST_END = 6, 8  # components that show a size, and after which a series may be cut off
_NEIGHBOURS = 5  # components that are judged together, as some vanish by symmetry
_EXACT, _SETTLED = 1e-14, 1e-12  # of the sum: variants tie below the first, and converge below the second
_STILL_FALLING = 0.3  # the last components over those halfway, in a series that converges
_MEANINGLESS = 0.5  # an estimate from which on the sum is a failure


@dataclass(frozen=True)
class _Sum:
    variant: str
    coefficients: Array  # the partial sum that ends at the smallest components
    terms: int
    last: float  # the size of the components there, relative to the sum
    trend: str  # "" if the series converges


def run_adm(reference: Solution, settings: Settings, context: Context) -> Run:
    lowered, mesh = reference.lowered, reference.mesh
    parts = [_split(lowered, index) for index in range(len(lowered.residuals))]
    terms = replace(reference.space, polynomial=True).training_terms + _SPARE_TERMS[len(mesh)]
    if any(leading == ZERO for leading, _, _ in parts):
        return not_applicable(
            reference, "adm", "It needs the unknown, or its highest derivative, as a term by itself."
        )
    if reference.error_estimate is None:
        return not_applicable(reference, "adm", "It uses the LDNN's pieces, and the LDNN found no solution.")
    if cell_count(mesh) * terms ** len(mesh) > _MOST_POINTS:
        return not_applicable(
            reference, "adm", "The solution needs too many pieces to keep a series of components on."
        )
    with isolated():
        sums = _decompositions(reference, parts, terms, settings, context)
        if not sums:
            return not_applicable(
                reference, "adm", "Its leading term cannot be inverted with these conditions."
            )
        best = min(sums, key=lambda each: (bool(each.trend), max(each.last, _EXACT)))
        seconds = context.clock.elapsed
        series = LegendreSeries(Space(len(mesh), terms, len(lowered.unknowns)), best.coefficients)
        check = estimate_error(lowered, settings, Window(mesh, series.space), series)
        estimate = float(check.relative_errors.max()) if check else np.inf
        told = [f"{each.variant.capitalize()} ADM {each.trend or 'converges'}." for each in sums]
        converged = estimate <= settings.tolerance
        result = Result(
            reference.result.name,
            "adm",
            "converged"
            if converged
            else "failed"
            if best.trend or not estimate < _MEANINGLESS
            else "inaccurate",
            " ".join([*told, f"Reported: the {best.variant} variant, {best.terms} terms."]),
            "diverged" if best.trend and not converged else None,
            settings.tolerance,
            estimate if np.isfinite(estimate) else None,
            check.residual if check else np.nan,
            seconds=seconds,
            seed=settings.seed,
            weights=best.coefficients.size,
            variant=best.variant.lower(),
        )
        solution = Solution(
            reference.problem,
            replace(reference.function, weights=Weights.of(series)),
            result,
        )
        return Run(
            measured(result, reference, solution.table, training_points(solution, Settings())), solution.table
        )


def _split(lowered: Lowered, equation: int) -> tuple[Expr, Expr, Expr]:
    """The leading, the other and the known terms of an equation."""
    unknown = lowered.governs[equation]
    highest = Unknown(
        lowered.unknowns[unknown], tuple(map(Symbol, lowered.variables)), (lowered.orders[unknown], 0)
    )

    def leads(term: Expr) -> bool:
        match term:
            case Call("*" | "/", (a, b)) if not holds_unknown(b):
                return leads(a)
            case Call("*", (a, b)) if not holds_unknown(a):
                return leads(b)
        return term == highest or (isinstance(term, Integral) and term.variable == CAPUTO_VARIABLE)

    groups: tuple[list[Expr], ...] = ([], [], [])
    for sign, term in signed_terms(lowered.residuals[equation]):
        group = 2 if not holds_unknown(term) else 0 if leads(term) and not groups[0] else 1
        groups[group].append(term if sign > 0 else call("neg", term))
    leading, others, known = (Call("+", tuple(group)) if group else ZERO for group in groups)
    return leading, others, known


def _decompositions(
    reference: Solution,
    parts: list[tuple[Expr, Expr, Expr]],
    terms: int,
    settings: Settings,
    context: Context,
) -> list[_Sum]:
    lowered, mesh = reference.lowered, reference.mesh
    grids = collocation_grids(lowered, mesh, 0, terms)
    zero = np.zeros((cell_count(mesh), len(lowered.unknowns), terms ** len(mesh)))
    guide = zero + ripple(zero.shape[-1]) / 2

    def system(part: int) -> System:
        one_part = replace(lowered, residuals=tuple(split[part] for split in parts))
        return System(
            Sampler(one_part, Field(mesh, guide), fineness(lowered, settings, terms, False)), grids, 0
        )

    leading, others = system(0), system(1)
    step = newton_step(leading, zero)
    if step is None or step.singular:
        return []
    rows = sum(len(grid.role) for grid in grids)
    known = system(2).residual(zero)  # ends with the values that the conditions ask for

    def decompose(variant: str, free_term: Callable[[int], Array]) -> _Sum:
        components: list[Array] = []
        polynomials = [
            (_series(node, components), block.stop - block.start)
            for node, block in others.blocks
            if block.start < rows
        ]
        for k in range(_MOST_TERMS):
            right = np.concatenate([free_term(k), known[rows:] * (k == 0)])
            if k:
                right[:rows] += np.concatenate(
                    [np.broadcast_to(series[k - 1], (count, 1))[:, 0] for series, count in polynomials]
                )
            components.append(-step.linear.solve(right))
            sizes = [magnitudes(component).max().item() for component in components]
            vanished = k > _EARLIEST_END and max(sizes[-_FEW:]) <= EPS * max(sizes)
            if (
                vanished
                or (k > _EARLIEST_END and sizes[-1] > _RUNAWAY * max(sizes[:_FEW]))
                or not np.isfinite(sizes[-1])
                or context.clock.expired
            ):
                break
        return _summed(variant, components, np.array(sizes))

    sums = [decompose("plain", lambda k: known[:rows] * (k == 0))]
    start = lowered.domain[0][0]
    if len(mesh) == 1 and lowered.bounded:
        lines = [
            {lowered.variables[0]: Series.of(np.float64(start), grid.points[0].total() - start)}
            for grid in grids
        ]
        expansions = [
            (taylor.expand(split[2], line, {}), len(grid.role))
            for split, line, grid in zip(parts, lines, grids, strict=True)
        ]

        def taylor_term(k: int) -> Array:
            return np.concatenate([np.broadcast_to(series[k], count) for series, count in expansions])

        if all(np.isfinite(taylor_term(k)).all() for k in range(_FEW)):
            sums.append(decompose("Taylor", taylor_term))
    return sums


def _series(node: Node, components: list[Array]) -> Series:
    """An operator node applied to the series of components."""
    if isinstance(node, Constant):
        return Series.of(node.value)
    if isinstance(node, Evaluation):
        return Series(lambda k: node.evaluator(components[k][:, node.unknown]))
    if isinstance(node, Apply):
        return taylor.apply(node.name, *(_series(arg, components) for arg in node.args))
    if isinstance(node, Running):
        parts = _series(node.parts, components)
        return Series(lambda k: node.gaps.summed(filled(parts[k], (len(node.gaps), 1))).reshape(node.shape))
    if isinstance(node, Linear):
        return Series(lambda k: node(ForwardPass(components[k])))
    body = _series(node.body, components)
    return Series(lambda k: node.by_owner(body[k] * node.weights) + node.fixed * (k == 0))


def _summed(variant: str, components: list[Array], sizes: Array) -> _Sum:
    padded = np.nan_to_num(np.append(sizes, [sizes[-1]] * (_NEIGHBOURS - 1)), nan=np.inf, posinf=np.inf)
    envelope = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS).max(axis=1)
    best = int(envelope[: max(len(sizes) - _NEIGHBOURS + 1, 1)].argmin())
    count = min(best + _NEIGHBOURS, len(sizes)) if np.isfinite(envelope[best]) else 1
    total = np.nan_to_num(np.sum(components[:count], axis=0))
    last, trend, middle = float(relative(envelope[best], magnitudes(total).max())), "", len(sizes) // 2
    final, halfway = sizes[-2 * _NEIGHBOURS :].max(), sizes[middle - _NEIGHBOURS : middle + _NEIGHBOURS]
    if not envelope[-1] < np.inf:
        trend = f"breaks down: term {len(sizes)} is not finite"
    elif last > _SETTLED and final > _STILL_FALLING * halfway.max(initial=0.0):
        verb = "diverges" if final > 2 * envelope[best] else "does not settle"
        trend = f"{verb}: after {len(sizes)} terms they have size {final:.1e}"
    return _Sum(variant, total, count, last, trend)
