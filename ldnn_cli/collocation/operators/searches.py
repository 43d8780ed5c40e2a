"""Evaluate formulas of a finished solution, which may also ask for its extrema, roots and limits.

A search starts from the adaptive quadrature rule for the function that is searched. The panels of that rule
end at every kink and jump, and a Legendre series follows the function on each. So the zeros of the series'
derivative, found as eigenvalues of its companion matrix, divide the range into intervals on which the
function is monotone. An extremum lies at an end of one of those. The leftmost root lies in the first one with
a change of sign, where Chandrupatla's method finds it.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, magnitudes
from ldnn_cli.collocation.basis.legendre import EPS, TINY, projection
from ldnn_cli.collocation.enclosure.evaluator import Sites, take
from ldnn_cli.collocation.enclosure.stretches import place_nodes
from ldnn_cli.collocation.operators.sampler import Sampler, finite_part, flattened, holds_unknown, takes_root
from ldnn_cli.collocation.quadrature.panels import integration_range
from ldnn_cli.collocation.quadrature.rule import Rule, build_rule
from ldnn_cli.expression.generated_names import temporary, whole_name
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.tree import (
    Call,
    Expr,
    Integral,
    Sampled,
    Search,
    Symbol,
    Unknown,
    children,
    contains,
    walk,
)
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

    error: float = EPS  # of the unknowns, relative to their sizes
    adds_doubt: bool = False
    faults: list[str] = dataclasses.field(default_factory=list)

    @cached_property
    def _sizes(self) -> Array:
        return self.lowered.paired(magnitudes(self.field.coefficients))

    def value(self, tree: Expr, sites: Sites) -> Array:
        if (
            isinstance(tree, Call)
            and (tree.name == "log" or takes_root(tree))
            and holds_unknown(tree.args[0])
        ):
            # Where an unknown is zero its error may have either sign, and y log y must still be zero there.
            u, *others = (self.value(arg, sites) for arg in tree.args)
            u = np.where(np.abs(u) <= 100 * self.error * self._sizes.max(), np.maximum(np.abs(u), TINY), u)
            return np.asarray(numpy_function(tree.name)(u, *others))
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
        if isinstance(tree, Unknown) and any(tree.orders) and all(point.plain for point in sites.values()):
            reason = f"this derivative of {whole_name(tree.name)} is infinite there, or lost in its error"
            found = self._undefined_where(self._is_all_error(tree, sites, found), found, reason)
        return self._undefined_where(outside, found, f"{whole_name(tree.name)} is needed outside {what}")

    def _is_all_error(self, derivative: Unknown, sites: Sites, values: Array) -> Array:
        """Mark the points in pieces so short that the error of the values swamps a derivative.

        That is where its error exceeds both its value and a million times its usual size. Such pieces lie
        beside a singular point. Under an integral they do no harm, and are not looked for.
        """
        size = self._sizes[self.lowered.unknowns.index(derivative.name)]
        noise, usual = np.asarray(self.error * size), size
        for axis, (argument, order) in enumerate(zip(derivative.args, derivative.orders, strict=False)):
            widths = self.mesh[axis].widths_at(Anchored(self.value(argument, sites)))
            noise, usual = noise * (self.field.terms / widths) ** order, usual / self._length(axis) ** order
        return np.asarray(noise > np.maximum(np.abs(values), 1e6 * usual))

    def _length(self, axis: int) -> float:
        """Return the length of the domain along one variable, for which 1 stands in if it is infinite."""
        low, high = finite_part(*self.lowered.domain[axis])
        return high - low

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

        def function(x: Array, rows: Array, sampler: Sampler = self) -> Array:
            at = {**take(sites, rows.astype(int)), search.variable: Anchored(x[:, None])}
            return filled(sampler.value(search.body, at), (len(x), 1))[:, 0]

        if search.goal == "limit":
            return self._limits(search, sites, count)
        rows, x, defined, ends = self._turning_points(search, sites, count)
        values = function(x, rows)
        rows, x, values = (part[defined[rows] & ~np.isnan(values)] for part in (rows, x, values))
        found = np.full(count, np.nan)
        resolved = (ends[0, rows] <= x) & (x <= ends[1, rows])
        seeds = range(3 * (search.goal == "root" or not resolved.all()))
        changes = [np.abs(function(x, rows, self._disturbed(seed)) - values) for seed in seeds]
        noise = np.max([np.zeros(len(x)), *changes], axis=0)
        if search.goal == "root":
            # A value within its own error has no sign to go by.
            telling = np.abs(values) > 10 * noise
            if len(self.mesh) == 1 and any(
                isinstance(node, Unknown) and node.order for node in walk(search.body)
            ):
                # Nor has a derivative in the tiny pieces at a singular point, even under an integral.
                telling &= self.mesh[0].widths_at(Anchored(x)) > self.error * self._length(0)
            found = _leftmost_roots(function, rows[telling], x[telling], values[telling], count)
            return self._undefined_where(
                np.isnan(found) & defined,
                found,
                "there is no change of sign in the range that exceeds the error",
            )
        size = np.abs(values[resolved]).max(initial=0.0)
        # Far out a factor such as x magnifies the error of the limit, and the sample then tells nothing.
        rows, x, values = (part[resolved | (noise <= 10 * self.error * size)] for part in (rows, x, values))
        order = np.lexsort((-values if "max" in search.goal else values, rows))
        present, best = np.unique(rows[order], return_index=True)
        found[present] = (x if search.goal.startswith("arg") else values)[order[best]]
        # A sample beyond the cut-off is an extremum only if the function has come to its limit there.
        place, extreme, rests = x[order[best]], values[order[best]], np.ones(count, bool)
        for side, end in zip((-1, 1), ends[:, present], strict=True):
            if (beyond := side * (place - end) > 0).any():
                further = function(place + (place - end) * 0.37, present)
                rests[present] &= ~beyond | (np.abs(further - extreme) <= 100 * self.error * size)
        return self._undefined_where(~rests, found, "it goes on changing far out, so give a finite range")

    def _disturbed(self, seed: int) -> "OutputSampler":
        series = self.field.coefficients
        noise = (
            self.error * self._sizes[:, None] * np.random.default_rng(seed).standard_normal(series.shape) / 2
        )
        return replace(self, field=Field(self.mesh, series + noise), faults=[])

    def _limits(self, search: Search, sites: Sites, count: int) -> Array:
        """Return the limit from the right, or from the left where there is nothing to the right.

        The function is evaluated at two distances that only anchored points can have. It must be the same at
        both to six digits, or else be heading for zero.
        """
        place, found = filled(self.value(search.lower, sites), (count, 1)), np.full(count, np.nan)
        for side in (1.0, -1.0):
            points = Anchored(place, 0.0, side * np.maximum(np.abs(place), 1.0) * np.array([[1e-40, 1e-80]]))
            evaluations = [node for node in walk(search.body) if isinstance(node, Unknown)]
            ends = (
                self.lowered.domain[axis][side > 0]
                for node in evaluations
                for axis, arg in enumerate(node.args)
                if arg == Symbol(search.variable)
            )
            far, near = filled(self.value(search.body, {**sites, search.variable: points}), (count, 2)).T
            settled = (np.abs(near - far) <= 1e-6 * np.abs(near)) | (np.abs(near) < 1e-3 * np.abs(far))
            found = np.where(np.isnan(found) & settled & ~np.isin(place[:, 0], list(ends)), near, found)
        return self._undefined_where(np.isnan(found), found, "it has no limit that can be found")

    def _turning_points(self, search: Search, sites: Sites, count: int) -> tuple[Array, Array, Array, Array]:
        """Return rows and points, in rising order, between which the function is monotone.

        The third array marks the rows in which the function is defined throughout the range. The fourth holds
        the two ends of the part that was resolved. Beyond a cut-off there are only samples, in geometric
        progression.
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
        resolved = np.array([np.full(count, np.inf), np.full(count, -np.inf)])
        np.minimum.at(resolved[0], row, x)
        np.maximum.at(resolved[1], row, x)
        steps = (resolved[1] - resolved[0])[:, None] * np.geomspace(1e-2, 1e16, 400)
        for side, end, is_open in zip((-1, 1), resolved, (span.open_low, span.open_high), strict=True):
            (unresolved,) = is_open.nonzero()
            row = np.append(row, np.repeat(unresolved, steps.shape[1]))
            x = np.append(x, (end[:, None] + side * steps)[unresolved])
        order = np.lexsort((x, row))
        return row[order], x[order], defined, resolved


def _leftmost_roots(
    function: Callable[[Array, Array], Array], rows: Array, x: Array, values: Array, count: int
) -> Array:
    """Return each row's first change of sign, given points between which the function is monotone."""
    from scipy.optimize.elementwise import find_root  # slow to import

    found = np.full(count, np.inf)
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
