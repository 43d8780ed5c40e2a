"""Why a run cannot go on, read off what it has finished. A cause is named only on evidence for it."""

import math

from ldnn_cli.collocation.adaptivity.finished_pieces import FinishedPieces
from ldnn_cli.collocation.adaptivity.planner import Stop
from ldnn_cli.expression.numeric import Array

LARGEST_VALUE = 1e280  # beyond this and its inverse, products and rounding errors leave the floats
_OVERFLOW = 1e304  # then derivatives are about to
_LARGEST_LIMIT = 1e100  # a solution that grows past this on a half-line is not going to settle
_SWAMPED = 0.03  # of the solution
_UNBOUNDED_GROWTH = 10.0
# While the pieces shrink to nothing: the growth that shows a blow-up when the march has ended there anyway,
# and that which is reason enough to end it.
_GROWTH_AT_THE_END, _GROWTH_TO_GIVE_UP = 1.5, 1e4
# A piece's share of the domain, the defect that it still has, and that over the first attempt's.
_HOPELESS = ((1e-15, 0.1, 1 / 3), (1e-30, 1e-3, 1 / 3), (1e-130, 1e-3, 0.0))


def is_hopeless(share_of_domain: float, defect: float, first_defect: float) -> bool:
    """Whether a piece has shrunk so far, to so little effect, that there is no point in going on."""
    first = min(first_defect, 1.0)
    return any(
        share_of_domain < share and defect > max(least, kept * first) for share, least, kept in _HOPELESS
    )


def at_a_point(first_size: Array, size: Array, where: float) -> Stop:
    """Why ever smaller pieces did not help: the solution is unbounded only if it grew as they shrank."""
    return Stop("unbounded" if (size > _UNBOUNDED_GROWTH * first_size).any() else "unresolved", where)


def dead_end(finished: FinishedPieces, failed: Stop, linear: bool, at_a_landmark: bool) -> Stop:
    """Why no next piece can be had, however short. `failed` is what ailed the last attempt."""
    if failed.cause == "divergent":
        return Stop("divergent")
    if not finished:  # no fold ends so short a piece
        return Stop("stuck" if failed.cause == "no-solution" else failed.cause, finished.end)
    if finished.blows_up(_GROWTH_AT_THE_END):
        return Stop("blow-up", finished.end)
    if finished.size.any() and not 1 / LARGEST_VALUE < finished.last_size.max() < LARGEST_VALUE:
        return Stop("overflow", finished.end)
    if failed.cause == "singular" and linear:
        return failed
    if failed.cause == "undefined" and (at_a_landmark or not finished.is_crowded()):
        return Stop("undefined", finished.end)
    if finished.is_crowded():
        return Stop("dead-end", finished.end)
    return Stop("unresolved" if failed.cause == "unresolved" else "stuck", finished.end)


def reason_to_stop(finished: FinishedPieces, end: float, sizes: Array, tolerance: float) -> Stop | None:
    """Why a march that could go on toward `end` should not, if the unknowns come to have these sizes."""
    errors = finished.last_errors(sizes)
    swamped = errors.min() > _SWAMPED and finished.ends_in_inherited_errors()
    if math.isinf(end) and finished.size.max() > _LARGEST_LIMIT:
        return Stop("unsettled")
    if errors.max() > tolerance and finished.blows_up(_GROWTH_AT_THE_END if swamped else _GROWTH_TO_GIVE_UP):
        return Stop("blow-up", finished.end)
    if finished.last_size.max() > _OVERFLOW:
        return Stop("overflow", finished.end)
    return Stop("conditioning", finished.end) if swamped else None
