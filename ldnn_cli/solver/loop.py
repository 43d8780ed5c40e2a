"""The one solver loop: train, verify, refine."""

from dataclasses import replace

from ldnn_cli.collocation.adaptivity.all_at_once import AllAtOnce
from ldnn_cli.collocation.adaptivity.marching import Marching
from ldnn_cli.collocation.adaptivity.planner import Candidate, Planner, Stop
from ldnn_cli.collocation.adaptivity.slab_marching import SlabMarching
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.estimate.estimate import estimate_error
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start, Window
from ldnn_cli.collocation.newton.window_solver import WindowSolver
from ldnn_cli.collocation.operators.bare import bare_sampler
from ldnn_cli.collocation.operators.breakpoints import find_edges
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.network.weights import Architecture, Weights
from ldnn_cli.problem.observations import Observations
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.architecture import trainers
from ldnn_cli.solver.turning import Turn


def iterate(
    lowered: Lowered,
    settings: Settings,
    shape: Architecture,
    context: Context,
    supervision: Observations | None,
    start: Start | None,
) -> tuple[Candidate, Stop | None]:
    """The best answer, and what kept it from being better."""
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
    return Candidate(Weights.zeros(shape, 1), bare_sampler(lowered).mesh, None, None, trained=False)


def _planner(
    lowered: Lowered, settings: Settings, space: Space, context: Context, start: Start | None
) -> Planner:
    edges = [
        find_edges(lowered, axis, settings.tolerance, context.clock.deadline)
        for axis in range(len(lowered.variables))
    ]
    if lowered.causal and settings.adapt and settings.trains_to_the_end:
        return (SlabMarching if len(edges) > 1 else Marching)(lowered, settings, space, edges)
    return AllAtOnce(lowered, settings, space, edges, start)


def _describe(lowered: Lowered, window: Window) -> str:
    neurons = f"{window.space.width**window.space.variables} Legendre neurons"
    if window.first:
        end = sum(window.mesh[0].edge(-1))
        return f"piece {window.first_piece + 1}, up to {lowered.variables[0]} = {end:.6g}, {neurons}"
    return f"training {cell_count(window.mesh)} piece(s) of {neurons}"
