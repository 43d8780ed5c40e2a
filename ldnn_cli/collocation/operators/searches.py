"""Evaluate formulas of a finished solution, which may also ask for its extrema and roots.

A search starts from the adaptive quadrature rule for the function that is searched. The panels of that rule
end at every kink and jump, and a Legendre series follows the function on each. So the zeros of the series'
derivative, found as eigenvalues of its companion matrix, divide the range into intervals on which the
function is monotone. An extremum lies at an end of one of those. The leftmost root lies in the first one with
a change of sign, where Chandrupatla's method finds it.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import EPS, projection
from ldnn_cli.collocation.enclosure.evaluator import Sites, take
from ldnn_cli.collocation.enclosure.stretches import place_nodes
from ldnn_cli.collocation.operators.sampler import Sampler, flattened
from ldnn_cli.collocation.quadrature.panels import integration_range
from ldnn_cli.collocation.quadrature.rule import Rule, build_rule
from ldnn_cli.expression.generated_names import temporary, whole_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Integral, Sampled, Search, Unknown, children, contains
from ldnn_cli.problem.structure import slack

# The last coefficients on a panel, relative to the function. A quadrature rule needs only the root of this,
# but the place of an extremum has the error of the series itself.
_RESOLUTION = 1e-12


@dataclass(frozen=True, eq=False)
class OutputSampler(Sampler):
    """A sampler that also evaluates each `Search`, and gives NaN for what has no value.

    That is an unknown outside the domain, a function outside its samples, a divergent integral, or a root
    that does not exist. `faults` collects the reasons. With `adds_doubt`, each integral is increased by the
    part that its rule could not resolve.
    """

    adds_doubt: bool = False
    faults: list[str] = dataclasses.field(default_factory=list)

    def value(self, tree: Expr, sites: Sites) -> Array:
        if not isinstance(tree, Unknown | Sampled):
            return super().value(tree, sites)
        if isinstance(tree, Unknown):
            ranges, what = self.lowered.domain, "the domain"
        else:
            points = self.lowered.functions[tree.name].points
            ranges, what = ((points[0], points[-1]),), "its samples"
        outside = np.zeros((), bool)
        for argument, (low, high) in zip(children(tree), ranges, strict=True):
            x, margin = self.value(argument, sites), slack((low, high))
            outside = outside | ~((x >= low - margin) & (x <= high + margin))
        found = super().value(tree, sites or {temporary("row"): Anchored(np.zeros((1, 1)))})
        return self._undefined_where(outside, found, f"{whole_name(tree.name)} is needed outside {what}")

    def _undefined_where(self, marked: Array, values: Array, reason: str) -> Array:
        if not marked.any():
            return values
        self.faults.append(reason)
        return np.where(marked, np.nan, values)

    def _sums(self, rule: Rule) -> Array:
        sums = rule.integrals() + self.adds_doubt * rule.doubt
        return self._undefined_where(rule.divergent, sums, "an integral diverges")

    def _integrals(self, integral: Integral, sites: Sites) -> Array:
        if not isinstance(integral, Search):
            return super()._integrals(integral, sites)
        rows, shape = flattened(sites)
        count, size = shape[0] * shape[1], self.rows_at_once(integral)
        blocks = (slice(start, min(start + size, count)) for start in range(0, count, size))
        found = [self._searched(integral, take(rows, block), block.stop - block.start) for block in blocks]
        return np.concatenate([np.zeros(0), *found]).reshape(shape)

    def _searched(self, search: Search, sites: Sites, count: int) -> Array:
        """Return the extremum, its place or the root for each of `count` rows."""

        def function(x: Array, rows: Array) -> Array:
            at = {**take(sites, rows.astype(int)), search.variable: Anchored(x[:, None])}
            return filled(self.value(search.body, at), (len(x), 1))[:, 0]

        rows, x, defined = self._turning_points(search, sites, count)
        values = function(x, rows)
        rows, x, values = (part[defined[rows] & ~np.isnan(values)] for part in (rows, x, values))
        found = np.full(count, np.nan)
        if search.goal == "root":
            found = _leftmost_roots(function, rows, x, values, count)
            return self._undefined_where(
                np.isnan(found) & defined, found, "there is no change of sign in the range"
            )
        order = np.lexsort((-values if "max" in search.goal else values, rows))
        present, best = np.unique(rows[order], return_index=True)
        found[present] = (x if search.goal.startswith("arg") else values)[order[best]]
        return found

    def _turning_points(self, search: Search, sites: Sites, count: int) -> tuple[Array, Array, Array]:
        """Return rows and points, in rising order, between which the function is monotone.

        The third array marks the rows in which the function is defined throughout the range.
        """
        # Interval arithmetic would take an inner search for an integral, and could tell nothing.
        fineness = replace(self.fineness, resolution=_RESOLUTION, wary=not contains(search.body, Search))
        rule = build_rule(search, sites, count, self, fineness)
        span = integration_range(search, sites, count, self, fineness.reach)
        rows, points = [np.arange(count)] * 2, [end.total()[:, 0] for end in (span.low, span.high)]
        defined = np.isfinite(points[0] + points[1])
        defined[rule.row[np.isnan(rule.values).any(axis=1)]] = False
        series = np.nan_to_num(rule.values @ projection(fineness.nodes).T, posinf=0.0, neginf=0.0)
        ends = place_nodes(rule.panels, np.array([-1.0, 1.0]))[0].total()
        # The floats beside each end show both sides of a jump.
        for beside in (ends, np.nextafter(ends, ends[:, ::-1])):
            rows.append(np.repeat(rule.row, 2))
            points.append(beside.ravel())
        for index, rate in enumerate(legendre.legder(series, axis=1)):
            if abs(rate[0]) < np.abs(rate[1:]).sum():  # Otherwise it has no zero, as |P_k| <= 1.
                zeros = legendre.legroots(legendre.legtrim(rate, EPS * np.abs(rate).max()))
                t = zeros[(np.abs(zeros.imag) < EPS**0.5) & (np.abs(zeros.real) < 1)].real
                rows.append(np.full(len(t), rule.row[index]))
                points.append(place_nodes(rule.panels[[index]], t)[0].total()[0])
        row, x = np.concatenate(rows), np.concatenate(points)
        order = np.lexsort((x, row))
        return row[order], x[order], defined


def _leftmost_roots(
    function: Callable[[Array, Array], Array], rows: Array, x: Array, values: Array, count: int
) -> Array:
    """Return each row's first zero or change of sign, given points between which the function is monotone."""
    from scipy.optimize.elementwise import find_root  # slow to import

    found = np.full(count, np.inf)
    np.minimum.at(found, rows[values == 0], x[values == 0])
    (before,) = ((rows[1:] == rows[:-1]) & (np.sign(values[1:]) * np.sign(values[:-1]) < 0)).nonzero()
    if len(before):
        roots = find_root(function, (x[before], x[before + 1]), args=(rows[before].astype(float),))
        # The sign also changes across a pole. There the function grows toward the point, as it does not at a
        # zero or a jump.
        aside = 1e-6 * (x.max() - x.min())
        nearby = np.fmax(*(np.abs(function(roots.x + step, rows[before])) for step in (-aside, aside)))
        no_pole = np.abs(roots.f_x) <= 2 * nearby
        np.minimum.at(found, rows[before][no_pole], roots.x[no_pole])
    return np.where(np.isinf(found), np.nan, found)
