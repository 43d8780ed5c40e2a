"""Choose the singular weights of an unbounded solution, y = |x - a|^p v, and solve with each
choice in turn.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.operators.breakpoints import find_edges, is_singular_at
from ldnn_cli.collocation.operators.lowered import Lowered, leads_locally
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import holds_unknown
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.generated_names import is_imaginary, whole_name
from ldnn_cli.expression.tree import ZERO, Number, Unknown, call, map_unknowns, signed_terms, walk
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Problem, SingularWeight
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.unknown_parameters import is_eigenproblem
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.singular_weights.exponents import Probe

# ------------------------------------------------------------------------------------------------------------
# Which singular weights a solution may have at its singular points. The error estimate tells whether they are
# right.

Choice = tuple[SingularWeight, ...]

_MOST_INNER_POINTS = 8  # with more edges than this, they are those of samples or of delays
_SHARE_OF_THE_TIME = 0.25  # that is left, for probing: nested singular integrals are dear so near a point


def weight_choices(problem: Problem, settings: Settings, context: Context) -> list[Choice]:
    """Return the sets of singular weights to try, the likelier first. The empty set stands for a bounded
    solution.

    Raises:
        ProblemError: The number of conditions does not suit a principal value.
    """
    if len(problem.variables) > 1 or not problem.unknowns or settings.supervised or problem.regularization:
        return [()]
    lowered = lower(replace(problem, singular_weights=()) if problem.singular_weights else problem)
    singular_weights, plain_first = list[SingularWeight](), False
    names = lowered.unknowns[: lowered.function_count]
    groups = [
        names[index : index + 1 + problem.is_complex]
        for index, name in enumerate(names)
        if not is_imaginary(name)
    ]
    deadline = context.clock.deadline - (1 - _SHARE_OF_THE_TIME) * (
        settings.time_limit - context.clock.elapsed
    )
    with suppress(TimeoutError, TooLargeError):
        edges = find_edges(lowered, 0, settings.tolerance, context.clock.deadline).tolist()
        for group in groups * min(len(groups), 2):  # an unknown may take its power from a later one
            if not any(power.unknown in group for power in singular_weights):
                for probe in _probes(
                    lowered, group, edges if len(edges) <= _MOST_INNER_POINTS else [], singular_weights
                ):
                    found, doubtful = _at(replace(probe, deadline=deadline))
                    singular_weights, plain_first = singular_weights + found, plain_first or doubtful
    plain: Choice = ()
    if lowered.cauchy:
        singular_weights, plain = _counted(problem, lowered, singular_weights)
    choices = [tuple(singular_weights), plain]
    return list(dict.fromkeys(choices[::-1] if plain_first else choices))


def _probes(
    lowered: Lowered, names: tuple[str, ...], edges: Sequence[float], known: Sequence[SingularWeight]
) -> Iterator[Probe]:
    """Yield a local analysis for each finite end, and for both sides of each breakpoint."""
    low, high = lowered.domain[0]
    inner = [(edge, side) for edge in edges for side in (1, -1)]
    for point, side in ((low, 1), (high, -1), *inner):
        if math.isfinite(point):
            yield Probe(lowered, names, point, side, known)


def _values_at_the_end(probe: Probe) -> list[bool]:
    """Return, for each condition on the value at this end, whether it sets that to zero."""
    evaluations = {Unknown(name, (Number(probe.point),)) for name in probe.names}
    there = [
        tree
        for tree in probe.lowered.conditions
        if {node for node in walk(tree) if isinstance(node, Unknown)} <= evaluations
    ]
    return [simplify(map_unknowns(tree, lambda _: ZERO)) == ZERO for tree in there]


def _has_singular_data(probe: Probe) -> bool:
    """Return whether the known terms are singular at the point, as they would be for a solution that is
    smooth there.
    """
    terms = [term for tree in probe.equations for _, term in signed_terms(tree) if not holds_unknown(term)]
    return is_singular_at(replace(probe.lowered, residuals=(call("+", ZERO, *terms),)), 0, probe.point, False)


def _at(probe: Probe) -> tuple[list[SingularWeight], bool]:
    """Return the weights at one point, and whether the solution may well do without them."""
    lowered, index = probe.lowered, probe.lowered.unknowns.index(probe.names[0])
    equation, order = lowered.governs.index(index), lowered.orders[index]
    first_kind, local = lowered.first_kind[equation], leads_locally(lowered, equation)
    if probe.names[0] in lowered.cauchy and not probe.inner:
        singular_weights = _under_a_pole(probe, order)
        return singular_weights, _has_singular_data(probe) or bool(order and not singular_weights)
    if order or (probe.feels_the_other_end() and not _has_singular_data(probe)):  # A closed curve has no end.
        return [], False
    one_sided = lowered.causal or lowered.backward
    if first_kind and not (one_sided or probe.inner):
        exponent = probe.free_under_a_weak_kernel()
        return [] if exponent is None else probe.singular_weights(exponent), _has_singular_data(probe)
    starts = first_kind and one_sided and probe.side == (1 if lowered.causal else -1)
    inside = not (first_kind or local or lowered.linear)
    if not (starts or inside or (local and is_singular_at(lowered, 0, probe.point, False))):
        return [], False
    forced = probe.forced(may_vanish=inside)
    return ([], False) if forced is None else (probe.singular_weights(forced[0]), not forced[1])


def _under_a_pole(probe: Probe, order: int) -> list[SingularWeight]:
    """Return the weights at an end of a Cauchy equation. A condition that the solution vanish there picks the
    bounded power, and any other value rules a power out.
    """
    if probe.feels_the_other_end(principal=True):
        return [replace(power, inner=True) for power in probe.singular_weights(0.0)] * (probe.side > 0)
    exponent, zeros = probe.free_under_a_pole(order), _values_at_the_end(probe)
    if isinstance(exponent, complex):
        message = f"the solution oscillates without end toward {probe.lowered.variables[0]} = {probe.point:g}"
        raise refuse(
            f"{message}, which is not supported",
            f"solve for it over the power {exponent:.6g} of the distance",
        )
    if exponent is None:
        return probe.singular_weights(0.0, spare=True)
    if order <= 1 and len(zeros) == len(probe.names) and all(zeros):
        return probe.singular_weights(exponent + 1, spare=True)
    return [] if order or zeros else probe.singular_weights(exponent)


def _counted(
    problem: Problem, lowered: Lowered, singular_weights: list[SingularWeight]
) -> tuple[list[SingularWeight], Choice]:
    """Match the index of a Cauchy equation with the number of conditions.

    Returns:
        These weights and those of a bounded solution, each with one more collocation point where no condition
        is needed.
    """
    numbers = 0 if is_eigenproblem(problem) else len(problem.solve_for)
    missing = lowered.needed_conditions + numbers - len(problem.conditions)
    missing -= sum(power.spare and not power.exponent for power in singular_weights)
    # Where the pole's coefficient vanishes or is infinite, no exponent tells whether a solution is free.
    for undecided in [power for power in singular_weights if power.spare and not power.exponent][
        : max(-missing, 0)
    ]:
        singular_weights, missing = [power for power in singular_weights if power != undecided], missing + 1
    closed = [power for power in singular_weights if power.is_a_seam]
    if missing > 0 and (closed or not lowered.bounded):
        ends = closed or [
            SingularWeight(name, lowered.domain[0][0], 1, 0.0, 1.0) for name in sorted(lowered.cauchy)
        ]
        singular_weights = [
            *(power for power in singular_weights if power not in closed),
            *(replace(end, spare=True) for end in ends),
        ]
    elif missing > 0:
        name, (low, high) = whole_name(min(lowered.cauchy)), lowered.domain[0]
        fix = f"add one, such as {name}({high:g}) = 0 or int({name}(s), s, {low:g}, {high:g}) = 0"
        raise refuse(
            "a principal value leaves a multiple of one solution free, so a condition is missing",
            fix,
            problem.name,
        )
    elif missing < 0 and not is_eigenproblem(problem):
        raise refuse(
            "this principal value leaves no solution free, so there is a condition too many",
            "remove it",
            problem.name,
        )
    return singular_weights, tuple(power for power in singular_weights if not power.exponent)


# ------------------------------------------------------------------------------------------------------------
# Solve with weights at the singular points, and mend them by what the solution shows there.

Study = Callable[[Problem, Settings, Context], Solution]

_FAINT = 1e-2  # of the network's largest output: below, its error at the point is too large beside the power
_ABSENT = 1e-9  # and below this the power may not be there at all
_POINTS = 200
_NEAREST = 1e-200  # to a point, at which the output has its value there


def with_singular_weights(problem: Problem, settings: Settings, context: Context, study: Study) -> Solution:
    """Run a study with each choice of weights until one does not fail, and return the best outcome."""
    best: Solution | None = None
    choices = weight_choices(problem, settings, context)
    problem = _with_doubts(problem, choices)
    for choice in choices:
        found = [
            study(
                replace(problem, singular_weights=choice) if choice or problem.singular_weights else problem,
                settings,
                context,
            )
        ]
        for mended in _mended(found[0]) if choice else ():
            if not context.clock.expired:
                again = study(replace(problem, singular_weights=mended), settings, context)
                found = [again] if again.converged else [*found, again]
        best = min(filter(None, (best, *found)), key=_rank)
        if best.status == "failed" and found[-1].result.cause == "time-limit":
            # The choice that was cut short might have succeeded, so no other cause is known.
            best = found[-1]
        if best.status != "failed" or context.clock.expired:
            break
    assert best is not None
    return replace(best, result=replace(best.result, seconds=context.clock.elapsed))


def _with_doubts(problem: Problem, choices: Sequence[Choice]) -> Problem:
    """Add a warning where a principal value on a half-line may leave a solution free, which depends on what
    that does far out.
    """
    spared = [choice for choice in choices if any(power.spare and not power.exponent for power in choice)]
    free = [power for choice in spared for power in choice if power.exponent < 0]
    if np.isfinite(problem.domain).all() or problem.conditions or not free:
        return problem
    caution = (
        f"This principal value may leave a solution free that is unbounded at {problem.variables[0]} = "
        f"{free[0].point:g}. If so, the one found is one of many, and a condition picks among them."
    )
    return replace(problem, cautions=(*problem.cautions, caution))


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.status == "failed", np.inf if solution.error_estimate is None else solution.error_estimate


def _mended(solution: Solution) -> list[Choice]:
    """Return weights that may do better: a faint unbounded power should level off sooner, and where one is
    absent the next takes over.
    """
    problem, singular_weights = solution.problem, solution.problem.singular_weights
    if not (solution.converged or solution.result.cause == "conditioning"):
        return []
    points = uniform_points(solution.extent, _POINTS)
    outputs, values = (
        solution.lowered.moduli(values)
        for values in (solution.series([Anchored(points[:, 0])]), solution.table(points))
    )

    def levelled(power: SingularWeight, or_the_next: bool) -> SingularWeight:
        index = problem.unknowns.index(power.unknown)
        beside = Anchored(np.array([power.point]), np.array([power.side * _NEAREST]))
        there = solution.lowered.moduli(solution.series([beside]))[0, index]
        if power.exponent >= 0 or there > _FAINT * outputs[:, index].max():
            return power
        if there < _ABSENT * outputs[:, index].max() and or_the_next:
            return replace(power, exponent=power.exponent + 1)
        if solution.converged:
            return power
        length = power.length * (there / np.nanmean(values[:, index])) ** (-1 / power.exponent)
        return replace(power, length=max(float(length), _NEAREST), levels_off=True)

    is_forced = (
        solution.lowered.causal
        or solution.lowered.backward
        or not (solution.lowered.cauchy or any(solution.lowered.first_kind))
    )
    mended = tuple(levelled(power, not is_forced) for power in singular_weights)
    return [mended] * (mended != singular_weights)
