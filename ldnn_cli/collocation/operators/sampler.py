"""Evaluation of any expression in NumPy, at a given approximation of the unknowns."""

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, magnitudes, ripple
from ldnn_cli.collocation.basis.formulas import (
    Harmless,
    anchored_values,
    is_formula,
    values_and_errors,
    values_of,
)
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_count
from ldnn_cli.collocation.enclosure.evaluator import Piecewise, Sites, take
from ldnn_cli.collocation.enclosure.ranges import of_samples, of_unknown
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.tabulation import can_be_tabulated, table_of
from ldnn_cli.collocation.quadrature.fourier import fourier_integral
from ldnn_cli.collocation.quadrature.rule import Fineness, Rule, build_rule
from ldnn_cli.collocation.quadrature.running import GAP_NODES, find_gaps, gaps_on_both_sides, is_running
from ldnn_cli.expression.calculus import slope
from ldnn_cli.expression.harmonics import fourier_terms
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.rounding import ROUND_OFF, Bounded, with_error
from ldnn_cli.expression.tree import (
    JUMPS,
    Call,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    children,
    contains,
    free_symbols,
)

ROUGH_KNOT = 1e-13  # a spline's knot is worth a cut above this roughness
_WORTH_SHARING = 200  # with more integrals than this, duplicates are sought and computed once
BLOCK_NODES = 250_000  # rows are integrated in blocks of about this many quadrature nodes
_MOST_ROWS_KEPT = 1000  # of a rule. With more they are the nodes of an outer integral, which seldom recur.
_MOST_KNOTS = 2048  # at which panels are cut; halving finds the others


def holds_unknown(tree: Expr) -> bool:
    return contains(tree, Unknown)


def takes_root(node: Call) -> bool:
    """Return whether the call is a square root or a positive fractional power."""
    power = node.args[-1]
    fractional = isinstance(power, Number) and power.value > 0 and not power.value.is_integer()
    return node.name == "sqrt" or (node.name == "**" and fractional)


def has_affine_arguments(node: Unknown, sites: Sites) -> bool:
    """Return whether all arguments of the unknown are affine in the innermost variable.

    Panels end where such an argument crosses an edge, so each panel then lies within one piece.
    """
    innermost = next(reversed(sites.keys()), "")  # type: ignore[call-overload]
    return all(slope(arg, innermost) is not None for arg in node.args)


@lru_cache(maxsize=1024)
def _nodes_a_row(tree: Expr, along: float, may_run: bool, nested: bool = False) -> float:
    """Estimate the quadrature nodes that one row needs, if each integral has `along` of them.

    With `may_run`, a nested integral that is a running sum has only `GAP_NODES`.
    """
    if nested and isinstance(tree, Integral) and can_be_tabulated(tree):
        return 1.0
    nodes = (
        1.0
        if not isinstance(tree, Integral)
        else GAP_NODES
        if may_run and nested and is_running(tree)
        else along
    )
    inner = (
        _nodes_a_row(child, along, may_run, nested or isinstance(tree, Integral)) for child in children(tree)
    )
    return nodes * max(inner, default=1.0)


def flattened(sites: Sites) -> tuple[dict[str, Anchored], tuple[int, ...]]:
    """Return the sites broadcast and reshaped to columns (points, 1), and their common shape before."""
    shape = np.broadcast(np.empty((1, 1)), *(part for point in sites.values() for part in point)).shape
    rows = {
        name: point.settled().each(lambda part: filled(part, shape).reshape(-1, 1))
        for name, point in sites.items()
    }
    return rows, shape


def distinct_rows(sites: Sites, tree: Expr) -> tuple[dict[str, Anchored], Array]:
    """Return the flattened sites that differ in the variables of `tree`, and each row's index among them."""
    count = len(next(iter(sites.values())).anchor)
    rows, again = (
        {name: point for name, point in sites.items() if name in free_symbols(tree)},
        np.zeros(count, int),
    )
    for part in (part for point in rows.values() for part in point if np.ndim(part)):
        again = np.unique(again * count + np.unique(part[:, 0], return_inverse=True)[1], return_inverse=True)[
            1
        ]
    return dict(take(rows, np.unique(again, return_index=True)[1])), again


@dataclass(frozen=True, eq=False)
class Sampler:
    """An evaluator of expressions, with `field` for the unknowns and adaptive quadrature for integrals.

    It implements the protocol `Evaluator`.
    """

    lowered: Lowered
    field: Field
    fineness: Fineness
    deadline: float = math.inf  # on the clock of time.perf_counter

    @property
    def mesh(self) -> Mesh:
        return self.field.mesh

    def knots(self, owner: int | str) -> Anchored:
        """Return the edges of the axis `owner`, or the rough knots of that sampled function, as (1, k)."""
        if isinstance(owner, int):
            return self.mesh[owner].positions.each(lambda part: part[None])
        function = self.lowered.functions[owner]
        rough = function.points[function.roughness > ROUGH_KNOT]
        return Anchored(rough[None, :: 1 + len(rough) // _MOST_KNOTS])

    def singular_points(self, owner: int | str) -> Anchored | None:
        """Return the singular points of an axis's logarithmic pieces as (1, k), or None without any."""
        if isinstance(owner, str) or self.mesh[owner].affine:
            return None
        return Anchored(*self.mesh[owner].distinct_singular_points[:, None]).settled()

    def nudged(self, share: float) -> "Sampler":
        """Return a sampler whose unknowns are perturbed smoothly by `share` of their size on each cell."""
        coefficients = self.field.coefficients
        change = share * np.abs(coefficients).sum(axis=-1, keepdims=True) * ripple(coefficients.shape[-1])
        return replace(self, field=Field(self.mesh, coefficients + change))

    def smoothed(self) -> "Sampler":
        """Return a sampler whose unknowns are generic polynomials of the same sizes, on a single cell."""
        sizes = magnitudes(self.field.coefficients)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        whole = [Axis.of([axis.edge(0), axis.edge(-1)]) for axis in self.mesh]
        return replace(self, field=Field(whole, (sizes[:, None] * ripple(4 ** len(whole)))[None]))

    @cached_property
    def _unknowns_in_pieces(self) -> dict[tuple[str, tuple[int, int]], Piecewise]:
        return {}

    def piecewise(self, node: Unknown | Sampled) -> Piecewise:
        """Return bounds on an unknown or a sampled function over each of its smooth pieces."""
        if isinstance(node, Sampled):
            return of_samples(self.lowered.functions[node.name], node.order, self.fineness.detail)
        known, key = self._unknowns_in_pieces, (node.name, node.orders)
        if key not in known:
            known[key] = of_unknown(self.field, self.lowered.unknowns.index(node.name), node.orders)
        return known[key]

    def check_time(self) -> None:
        """Raise TimeoutError if the deadline has passed."""
        if time.perf_counter() > self.deadline:
            raise TimeoutError

    def rows_at_once(self, tree: Expr, pieces: float | None = None) -> int:
        """Return how many rows of `tree` have about `BLOCK_NODES` nodes together, if no panel is halved."""
        along = ((pieces or cell_count(self.mesh) ** (1 / len(self.mesh))) + 1) * self.fineness.nodes
        return max(1, int(BLOCK_NODES / _nodes_a_row(tree, along, len(self.mesh) == 1)))

    def rule(self, integral: Integral, rows: Sites, count: int, over_gaps: bool = False) -> Rule:
        """Return a quadrature rule for `count` rows. Over the gaps of a running sum it has fewer nodes.

        Small rules are kept, for the second network and for the equations that have the same integral.
        """
        fineness = replace(self.fineness, nodes=GAP_NODES) if over_gaps else self.fineness
        if count > _MOST_ROWS_KEPT:
            return build_rule(integral, rows, count, self, fineness)
        places = (np.asarray(part).tobytes() for point in rows.values() for part in point)
        if (rule := self._rules.get(key := (integral, count, over_gaps, *rows, *places))) is None:
            rule = build_rule(integral, rows, count, self, fineness)
            if sum(each.weights.size for each in (rule, *self._rules.values())) < 2 * BLOCK_NODES:
                self._rules[key] = rule
        return rule

    @cached_property
    def _rules(self) -> dict[Hashable, Rule]:
        return {}

    def _sums(self, rule: Rule) -> Array:
        return rule.integrals()

    def _integrals(self, integral: Integral, sites: Sites) -> Array:
        """Return the integral at every site, as a running sum if possible, or else in blocks of rows."""
        if self.has_its_own_method(integral, sites):
            return self._known_integrals(integral, sites)[0]
        rows, shape = flattened(sites)
        count = shape[0] * shape[1]
        if gaps := find_gaps(integral, rows, count, self):
            return gaps.summed(
                self._sums(self.rule(gaps.integral, gaps.sites, len(gaps), over_gaps=True))
            ).reshape(shape)
        size, again = self.rows_at_once(integral), np.arange(count)
        if len(self.mesh) > 1 and count > _WORTH_SHARING and not rows.keys() <= free_symbols(integral):
            rows, again = distinct_rows(rows, integral)
            count = int(again.max()) + 1
        blocks = (slice(start, min(start + size, count)) for start in range(0, max(count, 1), size))
        parts = [
            self._sums(self.rule(integral, take(rows, block), block.stop - block.start)) for block in blocks
        ]
        return np.asarray(np.concatenate(parts)[again].reshape(shape))

    def has_its_own_method(self, integral: Integral, sites: Sites) -> bool:
        """Return whether an integral is a Fourier integral, or one that is tabulated under
        another integral.
        """
        is_inner = not sites.keys() <= set(self.lowered.variables)
        return fourier_terms(integral) is not None or (is_inner and can_be_tabulated(integral))

    def _known_integrals(self, integral: Integral, sites: Sites) -> Bounded:
        """Return such an integral at every site, and its error, which is infinite where it diverges."""
        rows, shape = flattened({name: sites[name] for name in sorted(free_symbols(integral))})
        if can_be_tabulated(integral):
            table = table_of(integral, *self.lowered.functions.values())
            # A table is shared by the solve and by its estimate, which so cannot see its error but as a
            # bound.
            value, error = table(rows, self.fineness.detail / 100, self._integrated, self)
        else:
            value, error = self._integrated(integral, rows, shape[0] * shape[1])
        return value.reshape(shape), error.reshape(shape)

    def _integrated(self, integral: Integral, rows: Sites, count: int) -> Bounded:
        """Return an integral without unknowns for each row, and its error, by quadrature."""
        value, error = np.zeros((2, count))
        if is_running(integral):
            for chosen_rows, gaps in gaps_on_both_sides(integral, rows, count, self):
                value[chosen_rows], error[chosen_rows] = map(
                    gaps.summed, self._integrated(gaps.integral, gaps.sites, len(gaps))
                )
            return value, error
        # A table in two variables has many points, and is held to no more than the tolerance needs.
        error_of_rule = (
            max(self.fineness.detail * 1e-4, EPS / 2)
            if len(rows) > 1 and can_be_tabulated(integral)
            else EPS / 2
        )
        terms, fineness = fourier_terms(integral), replace(BARE, resolution=math.sqrt(error_of_rule))
        for start in range(0, count, size := 128 if terms else 1024):  # Each has some 250,000 nodes.
            block, chosen = slice(start, min(start + size, count)), take(rows, slice(start, start + size))
            for amplitude, phase in terms or ():
                found = fourier_integral(integral, amplitude, phase, chosen, len(value[block]), self)
                value[block], error[block] = value[block] + found[0], error[block] + found[1]
            if not terms:
                rule = build_rule(integral, chosen, len(value[block]), self, fineness)
                mass = np.bincount(rule.row, np.abs(rule.weights * rule.values).sum(axis=1), len(rule.doubt))
                value[block], error[block] = (
                    rule.integrals(),
                    np.where(rule.divergent, np.inf, rule.doubt + 2 * error_of_rule * mass),
                )
        return value, error

    def value(self, tree: Expr, sites: Sites) -> Array:
        """Return the values of `tree` at `sites`, with each known formula in it to full accuracy."""
        match tree:
            case Number(number):
                return np.asarray(number)
            case Symbol(name):
                return sites[name].total()
            case Sampled(name, arg, order):
                return self.lowered.functions[name](self.value(arg, sites), order)
            case Unknown(name, args):
                self.check_time()
                points = [self.exact(arg, sites) for arg in args]
                return self.field.read(
                    self.lowered.unknowns.index(name), points, tree.orders, has_affine_arguments(tree, sites)
                )
            case Integral():
                return self._integrals(tree, sites)
            case Call(name, args):
                if is_formula(tree):
                    return values_of(tree, sites)
                first, *others = (self.value(arg, sites) for arg in args)
                if takes_root(tree) and holds_unknown(args[0]):
                    first = np.maximum(first, 0)  # the operator nodes judge how far it may overshoot
                return np.asarray(numpy_function(name)(first, *others))
        raise TypeError(f"{tree} was not lowered")

    def exact(self, tree: Expr, sites: Sites) -> Anchored:
        """Return the values of `tree` as anchored numbers, in which small differences survive."""
        return anchored_values(tree, sites) if is_formula(tree) else Anchored(self.value(tree, sites))

    def with_rounding(
        self, tree: Expr, sites: Sites, harmless: Harmless | None = None
    ) -> tuple[Array, Array]:
        """Return the value, and its rounding error in units of the round-off, by running error analysis.

        If the tree is a formula, the points that `harmless` marks are not recomputed in higher precision.
        """
        if is_formula(tree):
            value, error = values_and_errors(tree, sites, harmless)
        elif isinstance(tree, Call) and tree.name not in JUMPS:
            values, errors = zip(*(self.with_rounding(arg, sites) for arg in tree.args), strict=True)
            if takes_root(tree) and holds_unknown(tree.args[0]):
                values = (np.maximum(values[0], 0), *values[1:])
            value, error = with_error(tree.name, values, [ROUND_OFF * each for each in errors])
            error = np.where(np.isfinite(error), error, ROUND_OFF * np.abs(value))
        elif isinstance(tree, Integral) and self.has_its_own_method(tree, sites):
            value, error = self._known_integrals(tree, sites)
        else:
            value = self.value(tree, sites)
            error = ROUND_OFF * np.abs(value) * isinstance(tree, Integral | Sampled)
        return np.asarray(value), np.asarray(error / ROUND_OFF)


# ------------------------------------------------------------------------------------------------------------
# Evaluating what holds no unknown, before there is a mesh.

BARE = Fineness(24)  # for the integrals of known functions
_LEAST_PART = 1e-3  # of its distance from zero, so that a finite part keeps its digits


def bare_sampler(lowered: Lowered, deadline: float = math.inf) -> Sampler:
    """Return a sampler on a single cell, for expressions that contain no unknown."""
    mesh = [
        Axis.of([(low, 0.0), (high, 0.0)]) for low, high in (finite_part(*ends) for ends in lowered.domain)
    ]
    return Sampler(lowered, Field(mesh, np.zeros((1, len(lowered.unknowns), 1))), BARE, deadline)


def finite_part(low: float, high: float, length: float = 1.0) -> tuple[float, float]:
    """Return the interval with each infinite end replaced by one at `length` from the finite end, or 0.

    The length is increased if the finite end is far from zero.
    """
    centre = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    length *= max(1.0, _LEAST_PART * abs(centre))
    return low if math.isfinite(low) else centre - length, high if math.isfinite(high) else centre + length
