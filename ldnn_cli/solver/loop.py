"""The solver's one loop: solve on a window of pieces, estimate the error, and refine."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldnn_cli.collocation.adaptivity.hp_refinement import GlobalRefinement
from ldnn_cli.collocation.adaptivity.march import Marching
from ldnn_cli.collocation.adaptivity.planner import Candidate, Planner, Stop
from ldnn_cli.collocation.adaptivity.slab_march import SlabMarching
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, levelled, shifted
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.estimate.estimate import estimate_error
from ldnn_cli.collocation.events.thresholds import has_jump_events
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start, Window
from ldnn_cli.collocation.newton.window_solver import WindowSolver
from ldnn_cli.collocation.operators.breakpoints import belongs_left, find_edges
from ldnn_cli.collocation.operators.corners import incompatibility_warnings
from ldnn_cli.collocation.operators.free_terms import remainder_magnifications
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import bare_sampler, finite_part
from ldnn_cli.collocation.operators.singular_weights import (
    exponent_errors,
    magnifications,
    unbounded_warnings,
)
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import refuse
from ldnn_cli.network.piecewise import PiecewiseNetwork
from ldnn_cli.network.weights import Architecture, Weights
from ldnn_cli.problem.loading import at_values
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import is_first_kind
from ldnn_cli.solver.architecture import architecture, trainers
from ldnn_cli.solver.error_measures import known_values
from ldnn_cli.solver.result import Result
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.turning import Turn
from ldnn_cli.solver.verdict import Verdict, judge, zero_warning


def iterate(
    lowered: Lowered,
    settings: Settings,
    shape: Architecture,
    context: Context,
    supervision: Observations | None,
    start: Start | None,
) -> tuple[Candidate, Stop | None]:
    """Run the loop, and return the best approximation and the reason why it is no better.

    A problem in two variables is first turned so that its causal or its infinite variable is the first.
    """
    if len(lowered.variables) == 1:
        return _iterate(lowered, settings, shape, context, supervision, start)
    turn = Turn.of(lowered)
    supervision = supervision and turn.observations(supervision)
    start = start and replace(start, field=turn.field(start.field))
    candidate, stop = _iterate(turn.problem(lowered), settings, shape, context, supervision, start)
    return turn.back(candidate), stop and turn.stop(stop)


def _iterate(
    lowered: Lowered,
    settings: Settings,
    shape: Architecture,
    context: Context,
    supervision: Observations | None,
    start: Start | None,
) -> tuple[Candidate, Stop | None]:
    """Solve on the planner's window, estimate the error, and let the planner refine, until it has no further
    window.
    """
    context.clock.has_answer, planner, stop = False, None, None
    try:
        planner = _planner(lowered, settings, shape.space, context, start)
        solver = WindowSolver(
            lowered, settings, context, trainers(shape, settings, context, supervision), start
        )
        while (window := planner.window) is not None and not (
            context.clock.has_answer and context.clock.expired
        ):
            context.log.tell(_describe(lowered, window))
            trained = solver.solve(window)
            if trained.state == "trained" and not (trained.divergent or context.clock.expired):
                if (worthwhile := planner.preview(trained)) is None:
                    context.clock.has_answer = True
                    continue
                trained, window = worthwhile, planner.window or window
            worth_checking = trained.state == "trained" or (
                trained.state == "stalled" and context.clock.expired
            )
            check = (
                estimate_error(lowered, settings, window, trained.approximation, context.clock.deadline)
                if worth_checking
                else None
            )
            planner.review(trained, check)
            context.clock.has_answer = True
        stop = (
            Stop("time-limit") if (planner.window or planner.stop) and context.clock.expired else planner.stop
        )
    except TimeoutError:
        stop = Stop("time-limit")
    except (TooLargeError, MemoryError):
        stop = Stop("size")
    if planner and context.clock.has_answer:
        return planner.candidate(), stop
    return untrained(lowered, shape), stop


def untrained(lowered: Lowered, shape: Architecture) -> Candidate:
    """Return the candidate of a run that ended before anything was solved."""
    return Candidate(Weights.zeros(shape, 1), bare_sampler(lowered).mesh, None, None, trained=False)


def _planner(
    lowered: Lowered, settings: Settings, space: Space, context: Context, start: Start | None
) -> Planner:
    """Find the breakpoints, and choose a march for a causal problem and global refinement for any other."""
    edges = [
        find_edges(lowered, axis, settings.tolerance, context.clock.deadline)
        for axis in range(len(lowered.variables))
    ]
    if lowered.causal and settings.adapt and settings.trains_to_the_end:
        return (SlabMarching if len(edges) > 1 else Marching)(lowered, settings, space, edges)
    return GlobalRefinement(lowered, settings, space, edges, start)


def _describe(lowered: Lowered, window: Window) -> str:
    neurons = f"{window.space.width**window.space.variables} Legendre neurons"
    if window.first:
        end = sum(window.mesh[0].edge(-1))
        return f"piece {window.first_piece + 1}, up to {lowered.variables[0]} = {end:.6g}, {neurons}"
    return f"training {cell_count(window.mesh)} piece(s) of {neurons}"


# ------------------------------------------------------------------------------------------------------------
# A whole solve: the loop, its verdict, and the `Solution` that is made of them.

_SUPERVISED_POINTS = 500
_SUPERVISED_LENGTH = 10.0  # of a half-line


@dataclass(frozen=True, eq=False)
class Solved:
    """The outcome of the loop with its verdict, from which a `Solution` is made or a study goes on."""

    problem: Problem
    lowered: Lowered
    candidate: Candidate
    stop: Stop | None
    verdict: Verdict
    supervised: bool = False
    magnification: float = 1.0  # of the errors, by the singular weights
    # The unknown parameters: their values, the sizes that their errors are relative to, and the absolute
    # errors of those that are zero.
    values: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sizes: Mapping[str, float] = dataclasses.field(default_factory=dict)
    zeros: Mapping[str, float] = dataclasses.field(default_factory=dict)
    shifts: Array | None = None  # constants that were added to the unknowns of the candidate

    @property
    def converged(self) -> bool:
        return self.verdict.status == "converged"

    @property
    def usable(self) -> bool:
        return self.verdict.status != "failed"

    @property
    def width(self) -> int:
        return self.candidate.approximation.space.width

    @cached_property
    def field(self) -> Field:
        """All unknowns as Legendre series."""
        approximation = self.candidate.approximation
        series = approximation.series(approximation.space.training_terms)
        field = Field(self.candidate.mesh, levelled(series, self.lowered.parameter_count))
        return field if self.shifts is None else shifted(field, -self.shifts)

    def start(self) -> Start:
        return Start(self.field, self.width)

    def with_errors(
        self, change: Callable[[Array], Array], settings: Settings, stop: Stop | None = None
    ) -> "Solved":
        """Return the outcome judged again, with other relative errors for its unknowns."""
        if self.candidate.errors is None:
            return self
        candidate, stop = replace(self.candidate, errors=change(self.candidate.errors)), self.stop or stop
        verdict = judge(self.lowered, settings, candidate, stop or Stop("conditioning"))
        return replace(self, candidate=candidate, verdict=verdict, stop=stop)


def run(
    problem: Problem, lowered: Lowered, settings: Settings, context: Context, start: Start | None = None
) -> Solved:
    """Run the loop and judge its outcome, again with another tolerance where that promises a better answer.

    Args:
        problem: The user's problem, which gives the sizes and the values for supervised training.
        lowered: The equations to solve, which a study may have extended.
        settings: The tolerance, the method and the rest.
        context: The clock and the log of the whole run.
        start: A start value that picks one of several solutions.
    """
    supervision = None if start else _supervision(problem, lowered, settings)
    shape = architecture(problem, lowered, settings, start)

    def attempt(tolerance: float, adapt: bool = settings.adapt) -> Solved:
        aimed = settings.model_copy(update={"tolerance": tolerance, "adapt": adapt})
        candidate, stop = iterate(lowered, aimed, shape, context, supervision, start)
        if tolerance > settings.tolerance:  # A looser aim that was met shows that rounding barred the first.
            stop = stop or Stop("conditioning")
        solved = Solved(
            problem,
            lowered,
            candidate,
            stop,
            judge(lowered, settings, candidate, stop),
            supervision is not None,
        )
        if problem.splits_free_term and candidate.errors is not None:
            factors = remainder_magnifications(problem, solved.field)
            solved = replace(
                solved.with_errors(lambda errors: errors * factors, settings),
                magnification=float(factors.max()),
            )
        return _for_the_user(solved, settings) if lowered.singular_weights else solved

    if start and _spares_a_march(lowered, start) and (found := attempt(settings.tolerance, False)).converged:
        return found
    best, tried = attempt(settings.tolerance), [settings.tolerance]
    while not context.clock.expired and (tolerance := _next_tolerance(best, tried, settings)):
        tried.append(tolerance)
        best = min(best, attempt(tolerance), key=_estimate)
    return best


def _spares_a_march(lowered: Lowered, start: Start) -> bool:
    """Return whether to try all the steps of an earlier march as one window, which needs only one
    estimate.
    """
    mesh = start.field.mesh
    return (
        start.is_warm
        and lowered.causal
        and len(mesh) == 1
        and (sum(mesh[0].edge(0)), sum(mesh[0].edge(-1))) == lowered.domain[0]
        and start.field.coefficients.size <= 800  # Beyond, the factorisation costs more than the steps do.
        and not has_jump_events(lowered)
    )


def _next_tolerance(best: Solved, tried: list[float], settings: Settings) -> float | None:
    """Return the tolerance with which to run the loop again, or None if no other is likely to do better."""
    lowered = best.lowered
    # A singular weight magnifies the error of its smooth factor. Beyond 1000 times, rounding bars the cure.
    if len(tried) == 1 and best.stop is None and not best.converged and 1 < best.magnification < 1e3:
        return settings.tolerance / best.magnification / 2
    # Pieces that are too fine magnify rounding in a first-kind equation, so a looser aim may hit better.
    too_fine = best.verdict.cause in ("conditioning", "unresolved", "size", "unsettled", "dead-end")
    first_kind = any(is_first_kind(tree, lowered.unknowns) for tree in lowered.residuals)
    if too_fine and first_kind and settings.adapt and not lowered.parameter_count:
        looser = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
        return next((tolerance for tolerance in looser if max(tried) < tolerance < _estimate(best)), None)
    return None


def _estimate(solved: Solved) -> float:
    return math.inf if solved.verdict.estimate is None else solved.verdict.estimate


def _for_the_user(solved: Solved, settings: Settings) -> Solved:
    """Turn the errors of the smooth factors v into those of the unknowns y = w v, and judge again."""
    if solved.candidate.errors is None:
        return solved
    factors = magnifications(solved.lowered, solved.field)
    judged = solved.with_errors(lambda errors: errors * factors + exponent_errors(solved.lowered), settings)
    return replace(judged, magnification=float(factors.max()))


def solve_once(
    problem: Problem, settings: Settings, context: Context, start: Start | None = None
) -> Solution:
    """Solve a problem whose parameters are all given."""
    return as_solution(run(problem, lower(problem), settings, context, start), settings, context)


def unsolved(
    problem: Problem, lowered: Lowered, stop: Stop, settings: Settings, context: Context
) -> Solution:
    """Return the failed solution of a study that has ended before it came to train anything."""
    candidate = untrained(lowered, architecture(problem, lowered, settings, None))
    solved = Solved(problem, lowered, candidate, stop, judge(lowered, settings, candidate, stop))
    return as_solution(solved, settings, context)


def as_solution(
    solved: Solved, settings: Settings, context: Context, outputs: Array | None = None
) -> Solution:
    """Put the network, its mesh and the verdict together as a `Solution`.

    `outputs` is the matrix that makes the problem's unknowns of the network's outputs. By default they are
    the first.
    """
    lowered, candidate, verdict = solved.lowered, solved.candidate, solved.verdict
    found = {name: value for name, value in solved.values.items() if name in solved.problem.parameters}
    problem = at_values(solved.problem, found)
    network, count = Weights.of(candidate.approximation), len(problem.unknowns)
    if outputs is not None or count < len(lowered.unknowns):
        shares = np.eye(count, len(lowered.unknowns)) if outputs is None else outputs
        network = network.mixed(shares)
    reach = list(problem.domain)
    if not candidate.complete:
        axis, direction = candidate.evolution
        reach[axis] = (reach[axis][0], candidate.end) if direction > 0 else (candidate.end, reach[axis][1])
    if not candidate.trained:
        reach[0] = (math.inf, -math.inf)
    sides = [belongs_left(lowered, k, axis.anchors) for k, axis in enumerate(candidate.mesh)]
    result = Result(
        name=problem.name,
        method=settings.method,
        status=verdict.status,
        message=verdict.message,
        cause=verdict.cause,
        tolerance=settings.tolerance,
        error_estimate=verdict.estimate,
        residual=candidate.residual,
        supervised=solved.supervised,
        stages=context.log.summary,
        seconds=context.clock.elapsed,
        seed=settings.seed,
        pieces=network.cells,
        layers=list(network.architecture.sizes),
        weights=network.parameter_count,
        parameters=dict(problem.parameters),
        solve_for=list(problem.solve_for),
        warnings=[
            *problem.warnings,
            *incompatibility_warnings(lowered, settings.tolerance),
            *(unbounded_warnings(problem) if verdict.status != "failed" else ()),
            *(
                zero_warning(lowered, solved.field, settings)
                if solved.converged and not problem.splits_free_term
                else ()
            ),
            *(
                f"{name} is zero to within {error:.0e}, so its error is not measured against its own size."
                for name, error in solved.zeros.items()
            ),
        ],
    )
    return Solution(
        problem, PiecewiseNetwork.on(network, candidate.mesh, reach, sides), result, context.log.losses
    )


def _supervision(problem: Problem, lowered: Lowered, settings: Settings) -> Observations | None:
    """Return the values for the data term of the loss, if the user asked for supervised training."""
    wanted = (
        settings.preset == "paper" and bool(problem.exact)
        if settings.supervised is None
        else settings.supervised
    )
    if not wanted or settings.method == "spectral":
        return None
    extent = [finite_part(*interval, length=_SUPERVISED_LENGTH) for interval in problem.domain]
    known = known_values(problem, lowered, extent, settings.train_points or _SUPERVISED_POINTS)
    if known is None:
        raise refuse(
            "supervised training has nothing to learn from",
            "add 'exact' or 'data', or drop --supervised",
            problem.name,
        )
    return known
