"""Cumulative evaluation of an inner integral that depends only on its upper limit.

The upper limits are sorted, the gaps between them are integrated once each, and a running sum adds those up.
So each level of nesting multiplies the work by a few nodes, and not by a whole rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored, join
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, spread
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, Number, Symbol, free_symbols

GAP_NODES = 8  # the gaps are far shorter than a piece
_FEWEST_LIMITS = 200  # with fewer, the gaps are too long for that


@dataclass(frozen=True)
class Gaps:
    """The intervals between the sorted, distinct upper limits of an integral, starting at its lower limit."""

    integral: Integral  # over one gap
    sites: Sites  # the ends of each
    last: Array  # for each of the upper limits, the gap that ends there

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def ends(self) -> Array:
        return self.sites[temporary("to")].total()[:, 0]

    def summed(self, parts: Array) -> Array:
        """Return the integral up to each limit from those over the gaps, summing in extended precision."""
        return np.cumsum(parts, dtype=np.longdouble).astype(float)[self.last]


@lru_cache(maxsize=256)
def is_running(integral: Integral) -> bool:
    """Return whether the integral depends on outer variables only through its upper limit.

    Its lower limit must be a finite number, and it must not be a principal value.
    """
    fixed_start = isinstance(integral.lower, Number) and np.isfinite(integral.lower.value)
    return (
        fixed_start
        and not integral.principal
        and free_symbols(integral.body) <= {integral.variable}
        and bool(free_symbols(integral.upper))
    )


def find_gaps(integral: Integral, sites: Sites, count: int, evaluator: Evaluator) -> Gaps | None:
    """Return the gaps between the `count` upper limits, or None if a running sum does not apply.

    It applies in one variable, to an integral that `is_running` and has many upper limits, none below the
    lower.
    """
    if count < _FEWEST_LIMITS or len(evaluator.mesh) > 1 or not is_running(integral):
        return None
    start, limits = _limits(integral, sites, count, evaluator)
    return _gaps(integral, start, limits, 1) if (limits.beyond(start) >= 0).all() else None


def gaps_on_both_sides(
    integral: Integral, sites: Sites, count: int, evaluator: Evaluator
) -> list[tuple[Array, Gaps]]:
    """Return the rows whose upper limits lie above the lower one and those below it, each with their gaps."""
    start, limits = _limits(integral, sites, count, evaluator)
    sides = (
        (direction, np.flatnonzero((limits.beyond(start) >= 0) == (direction > 0))) for direction in (1, -1)
    )
    return [
        (rows, _gaps(integral, start, limits.at(rows), direction)) for direction, rows in sides if len(rows)
    ]


def _limits(integral: Integral, sites: Sites, count: int, evaluator: Evaluator) -> Iterator[Anchored]:
    return (
        spread(evaluator.exact(end, sites), count).at(np.s_[:, 0]) for end in (integral.lower, integral.upper)
    )


def _gaps(integral: Integral, start: Anchored, limits: Anchored, direction: int) -> Gaps:
    _, distinct, last = np.unique(direction * limits.sort_key(), return_index=True, return_inverse=True)
    ends = join([start.at(np.s_[:1]), limits.at(distinct)]).settled()
    over_a_gap = replace(integral, lower=Symbol(temporary("from")), upper=Symbol(temporary("to")))
    both: dict[str, Anchored] = {
        temporary("from"): ends.at(np.s_[:-1, None]),
        temporary("to"): ends.at(np.s_[1:, None]),
    }
    return Gaps(over_a_gap, both, last)
