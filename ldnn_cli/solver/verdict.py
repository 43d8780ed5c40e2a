"""The status of a run, and a message that names the cause and what to change."""

import math
from dataclasses import dataclass
from typing import Literal

from ldnn_cli.operators.lowering import Lowered
from ldnn_cli.planning.planner import Candidate, Cause, Stop
from ldnn_cli.problem.settings import Settings

Status = Literal["converged", "inaccurate", "failed"]

_USELESS = 0.5  # an answer with a larger relative error is no answer
_MESSAGES: dict[Cause, str] = {
    "blow-up": "The solution blows up{near}. End the domain before that point.",
    "conditioning": (
        "The tolerance is below what the conditioning allows: the equation amplifies rounding errors{to}. "
        "Ask for a larger tolerance, or use a shorter domain."
    ),
    "dead-end": (
        "The solution cannot be continued{near}: it ends there, turns vertical, or leaves the domain of a "
        "function. End the domain before that point, or pick another branch with 'initial_guess'."
    ),
    "divergent": (
        "An integral diverges: its integrand is too singular, or does not decay toward an infinite limit. "
        "Check the kernel; principal values are not supported."
    ),
    "ill-posed": (
        "This first-kind Fredholm equation is ill-posed: changes in its data as small as rounding change "
        "the solution entirely. Regularise it, for instance by adding a small multiple of the unknown."
    ),
    "no-solution": (
        "No solution was found{fold}. The equation may have no real solution; if it has one, "
        "give an 'initial_guess' near it."
    ),
    "singular": (
        "The operator is singular: the equation has no solution or infinitely many, as at an eigenvalue. "
        "Check its constants and conditions."
    ),
    "size": (
        "The solution needs more pieces than fit in memory or than max_pieces allows{near}. "
        "Ask for a larger tolerance, or use a shorter domain."
    ),
    "time-limit": "The time limit of {limit:g} s is used up. Raise --time-limit, or the tolerance.",
    "training": (
        "Training stopped short of the tolerance. Allow more Gauss-Newton steps, keep the default gain, "
        "or ask for a larger tolerance."
    ),
    "unbounded": (
        "The solution is unbounded or too singular{near}, so its error has no maximum. Check the data "
        "there, or solve for the unknown divided by its singular factor."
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
        "The solution does not settle to a constant toward infinity, or an integral of it diverges. "
        "Use a finite domain."
    ),
}


@dataclass(frozen=True)
class Verdict:
    status: Status
    estimate: float | None
    cause: Cause | None = None
    message: str = ""


def judge(lowered: Lowered, settings: Settings, candidate: Candidate, stop: Stop | None) -> Verdict:
    estimate = candidate.estimate if math.isfinite(candidate.estimate) else None
    if estimate is not None and estimate <= settings.tolerance:
        return Verdict("converged", estimate)
    stop = stop or Stop("unresolved")
    cause, variable = stop.cause, lowered.variables[0]
    if all(lowered.first_kind) and not lowered.causal and cause in ("singular", "no-solution"):
        cause = "ill-posed"
    length = min(lowered.domain[0][1] - lowered.domain[0][0], 1.0)
    where = 0.0 if stop.where is not None and abs(stop.where) < 1e-20 * length else stop.where
    message = _MESSAGES[cause].format(
        near="" if where is None else f" near {variable} = {where:.6g}",
        to=f" to about {estimate:.0e}" if estimate else " until they swamp the solution",
        fold=f": with the integrals switched on gradually, it ends at {where:.3g} of their full size"
        if where
        else "",
        limit=settings.time_limit,
    )
    if candidate.errors is not None and candidate.errors.min() <= settings.tolerance < candidate.errors.max():
        worst = lowered.unknowns[int(candidate.errors.argmax())]
        message += f" The worst unknown is {worst}, measured against its own size however small."
    if not candidate.complete:
        message += f" Values are given up to {variable} = {sum(candidate.mesh[0].edge(-1)):.6g}."
    useful = (
        estimate is not None and estimate < _USELESS and cause not in ("unbounded", "divergent", "time-limit")
    )
    return Verdict("inaccurate" if useful else "failed", estimate, cause, message)
