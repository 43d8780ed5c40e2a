"""The one place that decides a solution's status, and words the message that names the cause and what to
change.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import USELESS, Candidate, Cause, Stop
from ldnn_cli.collocation.basis.field import Field, ripple
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import bare_sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.generated_names import origin
from ldnn_cli.expression.tree import Integral, free_symbols, walk
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.result import Result

Status = Literal["converged", "inaccurate", "failed", "regularized"]

_SECOND_LOOK = 0.8  # seconds for the evidence that an integral diverges
_MESSAGES: dict[Cause, str] = {
    "blow-up": (
        "The solution blows up{near}, or rises too steeply there to be followed. End the domain before that "
        "point."
    ),
    "conditioning": (
        "The tolerance is below what the conditioning allows: the equation amplifies rounding errors{to}. "
        "Ask for a larger tolerance, or use a shorter domain."
    ),
    "dead-end": (
        "The solution cannot be continued{near}: it ends there, turns vertical, or leaves the domain of a "
        "function. End the domain before that point, or pick another branch with 'initial_guess'."
    ),
    "discord": (
        "The data jump, and so close to the jump no network can follow the solution. Make the initial values "
        "continuous and let them agree with the other conditions, or accept the values further on."
    ),
    "divergent": (
        "An integral diverges: its integrand is too singular, or does not decay toward an infinite limit, "
        "for the values that the unknowns take. Check the kernel. Across a simple pole, write pv(...) in "
        "place of int(...) for the principal value."
    ),
    "ill-posed": (
        "This first-kind Fredholm equation is ill-posed: changes in its data as small as rounding change "
        "the solution entirely. Add the line 'regularize: auto', or say how large the noise is."
    ),
    "no-eigenvalue": (
        "No eigenvalue was found. The operator may have none, as a Volterra operator or a continuous "
        "spectrum has not, or the modes that rank first are too fine to resolve. Check that the conditions "
        "are independent; if you know of an eigenvalue, give a start value near it under 'parameters:'."
    ),
    "no-solution": (
        "No solution was found{fold}. The equation may have no real solution; if it has one, "
        "give an 'initial_guess' near it."
    ),
    "overflow": (
        "The solution leaves the range of floating-point numbers{near}, or runs away toward that. End the "
        "domain before that point, or solve for its logarithm."
    ),
    "singular": (
        "The operator is singular to working precision: the equation has no solution or infinitely many, as "
        "at an eigenvalue, or it amplifies rounding beyond all use. Check its constants and conditions."
    ),
    "size": (
        "The solution needs more pieces or quadrature nodes than fit in 2 GB, or more than "
        "max_pieces allows{near}. Ask for a larger tolerance, or use a shorter domain."
    ),
    "stuck": (
        "The solver is stuck{near}, and cannot tell why: training led to no solution from any start value "
        "tried. Try an 'initial_guess', or write the equation in another form."
    ),
    "time-limit": "The time limit of {limit:g} s is used up. Raise --time-limit, or the tolerance.",
    "training": (
        "Training stopped short of the tolerance. Allow more Gauss-Newton steps, keep the default gain, "
        "or ask for a larger tolerance."
    ),
    "unbounded": (
        "The solution is unbounded{near}, and not as an integrable power. Check the data there, or take its "
        "singular part out of the unknown."
    ),
    "undefined": (
        "The equation cannot be evaluated{near}: it gives NaN or overflows. Look for a root, logarithm or "
        "quotient outside its domain, or give an 'initial_guess' inside it."
    ),
    "unresolved": (
        "The solution could not be resolved{near}. Add 'breakpoints' where it is rough, leave 'adapt' on, "
        "or ask for a larger tolerance."
    ),
    "unsettled": (
        "As far out as it could be followed, the solution does not settle to a constant within the "
        "tolerance, or an integral of it does not. Use a finite domain."
    ),
    "unstable": (
        "The problem is ill-posed: the finer a ripple, the faster it grows, as in heat that flows backward. "
        "Check the signs in the equation, and on which edges the conditions are given."
    ),
}
_HARDER_AT_A_GAIN = ("stuck", "unresolved", "time-limit")
_DISCREDITING = ("unbounded", "divergent", "unstable")  # the causes after which no estimate holds
_AT_ZERO = 1e-20  # of the domain: a place so near is named as 0


@dataclass(frozen=True)
class Verdict:
    status: Status
    estimate: float | None
    cause: Cause | None = None
    message: str = ""


def _borne_out(lowered: Lowered, cause: Cause) -> Cause:
    """Return a cause that the equation itself supports. What failed may have been only its discretisation."""
    integrals = [node for tree in lowered.residuals for node in walk(tree) if isinstance(node, Integral)]
    if cause == "singular" and all(lowered.first_kind):
        if lowered.cauchy or lowered.singular_weights:
            return cause
        fixed_limits = not any(free_symbols(node.lower) | free_symbols(node.upper) for node in integrals)
        return "ill-posed" if fixed_limits else cause if lowered.causal or lowered.evolution else "stuck"
    return "stuck" if cause == "divergent" and not _diverges_for_smooth_unknowns(lowered) else cause


def _diverges_for_smooth_unknowns(lowered: Lowered) -> bool:
    """Return whether an integral diverges on a single piece. A pole that cancels does not, although it does
    across the small jumps between pieces.
    """
    bare = bare_sampler(lowered, time.perf_counter() + _SECOND_LOOK)
    terms = 4
    series = np.tile(ripple(terms ** len(bare.mesh)), (1, len(lowered.unknowns), 1))
    try:
        grids = collocation_grids(lowered, bare.mesh, 0, terms + lowered.highest_order)
        return bool(System(replace(bare, field=Field(bare.mesh, series)), grids, 0).divergent)
    except (TimeoutError, TooLargeError):
        return False


def zero_warning(lowered: Lowered, field: Field, settings: Settings) -> list[str]:
    """Warn of a solution that is zero.

    That solves every homogeneous equation, and is seldom what was wanted.
    """
    searching = (settings.solutions or 1) > 1 and not lowered.linear
    if searching or field.coefficients[:, : lowered.function_count].any():
        return []
    advice = (
        "A linear equation has another solution only at an eigenvalue, which 'solve_for' finds."
        if lowered.linear
        else "To look for others, use --solutions, or give an 'initial_guess' that is not zero."
    )
    return [f"The solution found is identically zero, which solves the equation trivially. {advice}"]


def judge(lowered: Lowered, settings: Settings, candidate: Candidate, stop: Stop | None) -> Verdict:
    """Return the status of a candidate.

    It has converged if its estimate is within the tolerance, whatever stopped the planner. It is inaccurate
    if it has a larger estimate that can still be trusted, unless the time ran out. Otherwise it has failed.
    """
    estimate = candidate.estimate if math.isfinite(candidate.estimate) else None
    if estimate is not None and estimate <= settings.tolerance:
        return Verdict("converged", estimate)
    stop = stop or Stop("unresolved")
    cause, variable = _borne_out(lowered, stop.cause), lowered.variables[stop.axis]
    if cause == "conditioning" and not candidate.approximation.series(1).any():
        cause = "overflow"  # Zero has no rounding error, unless the data have underflowed.
    # What lies beyond the pieces of a half-line is looked at only once they have settled.
    unseen = not (lowered.bounded or candidate.seen_beyond)
    later = candidate.later if estimate and candidate.later and candidate.later[1] < USELESS else None
    if estimate is not None and ((estimate > USELESS and not later) or (unseen and cause != "conditioning")):
        estimate = later = None
    length = min(lowered.domain[stop.axis][1] - lowered.domain[stop.axis][0], 1.0)
    where = 0.0 if stop.where is not None and abs(stop.where) < _AT_ZERO * length else stop.where
    if cause == "unresolved" and not settings.adapt and cell_count(candidate.mesh) == 1:
        where = None  # all that is known is the piece
    message = _MESSAGES[cause].format(
        near="" if where is None else f" near {variable} = {where:.6g}",
        to=f" to about {estimate:.0e}" if estimate else " until they swamp the solution",
        fold=f": with the integrals switched on gradually, it ends at {where:.3g} of their full size"
        if where
        else "",
        limit=settings.time_limit,
    )
    if cause == "unbounded" and max(lowered.orders):
        message = message.replace(
            "and not as an integrable power", "which a differential equation cannot hold"
        )
    if cause in _HARDER_AT_A_GAIN and not candidate.approximation.space.polynomial:
        message += " At this gain training is hard: the default gain and preset reach much further."
    if candidate.errors is not None and candidate.errors.min() <= settings.tolerance < candidate.errors.max():
        worst = lowered.unknowns[int(candidate.errors.argmax())]
        message += f" The worst unknown is {origin(worst)}, measured against its own size however small."
    along, forward = lowered.variables[candidate.evolution.axis], candidate.evolution.direction > 0
    if later:
        gone = abs(later[0] - lowered.domain[candidate.evolution.axis][not forward])
        digits = 3 + math.ceil(math.log10(max(abs(later[0]) / gone, 1.0)))
        message += (
            f" For {along} {'>=' if forward else '<='} {later[0]:.{digits}g} the estimate is {later[1]:.1e}."
        )
    if not candidate.complete and candidate.trained:
        message += f" Values are given {'up' if forward else 'down'} to {along} = {candidate.end:.6g}"
        partial = math.inf if candidate.errors is None else float(candidate.errors.max())
        message += (
            f", with an estimated error of {partial:.1e} of their largest magnitude."
            if partial <= USELESS and cause not in _DISCREDITING
            else ", with no error estimate."
        )
    useful = estimate is not None and cause not in (*_DISCREDITING, "time-limit")
    return Verdict("inaccurate" if useful else "failed", estimate, cause, message)


def overruled(result: Result, cause: str | None, message: str, *, values_hold: bool = False) -> Result:
    """Return a result whose solve may have converged, but whose study has not reached its aim.

    It is `inaccurate` if its values still hold, as those of a mode whose rank is in doubt do, and else
    `failed`.
    """
    return replace(result, status="inaccurate" if values_hold else "failed", cause=cause, message=message)


def worst_of(results: Sequence[Result]) -> int:
    """Return the index of the first result with the worst status, which is that of them all together."""
    return max(
        range(len(results)), key=lambda k: ("converged", "inaccurate", "failed").index(results[k].status)
    )


def branch_status(complete: bool, all_converged: bool) -> Status:
    """Return the status of a branch from whether it was followed to an end, and from those of its points."""
    return "failed" if not complete else "converged" if all_converged else "inaccurate"


def regularized_verdict(message: str) -> Verdict:
    """Return the verdict on a regularised solution, which has no error estimate as its bias is unknown."""
    return Verdict("regularized", None, None, message)
