"""Compilation of an expression at fixed points into the computational graph of `nodes`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled, norms_by
from ldnn_cli.collocation.basis.field import magnitudes, relative
from ldnn_cli.collocation.basis.formulas import is_formula
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import cells_across
from ldnn_cli.collocation.enclosure.evaluator import Sites, take
from ldnn_cli.collocation.enclosure.stretches import place_nodes
from ldnn_cli.collocation.operators.collocation import stable_projection
from ldnn_cli.collocation.operators.far_field import FarField, FarPart
from ldnn_cli.collocation.operators.fractional import CAPUTO_VARIABLE
from ldnn_cli.collocation.operators.kernel_matrices import kernel_matrix, linear_terms, suits_matrices
from ldnn_cli.collocation.operators.nesting import evaluates_along
from ldnn_cli.collocation.operators.nodes import (
    Apply,
    Checking,
    Constant,
    Evaluation,
    FarDerivatives,
    ForwardPass,
    Linear,
    Node,
    Running,
    Sum,
    Trace,
)
from ldnn_cli.collocation.operators.sampler import (
    Sampler,
    distinct_rows,
    flattened,
    has_affine_arguments,
    holds_unknown,
    takes_root,
)
from ldnn_cli.collocation.quadrature.rule import Rule, TooLargeError
from ldnn_cli.collocation.quadrature.running import find_gaps
from ldnn_cli.expression.calculus import unknown_factor
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    contains,
    signed_terms,
)

_MOST_BYTES = 1e9  # that one system may store for its quadrature nodes
_MOST_BASIS_BYTES = 200e6
_PROBED = 1e-8  # a finite-difference step, relative to the unknowns: still linear, and well above rounding


def _arrays_kept(tree: Expr) -> int:
    """Return how many floats a compiled tree stores for each point, apart from those of its integrals."""
    if isinstance(tree, Call) and holds_unknown(tree):
        return sum(map(_arrays_kept, tree.args))
    return int(not isinstance(tree, Number))


@lru_cache(maxsize=256)
def _with_known_terms_together(tree: Call) -> Call:
    """Gather the formulas among a sum's terms into one, so that they may cancel each other without loss."""
    terms = [term if sign > 0 else call("neg", term) for sign, term in signed_terms(tree)]
    known, others = ([term for term in terms if is_formula(term) == wanted] for wanted in (True, False))
    return (
        call("+", *others, call("+", *known))
        if len(known) > 1 and tree.name == "+" and tree.args[-1] != call("+", *known)
        else tree
    )


class Compiler:
    """A builder of operator nodes, which fixes the quadrature rules and evaluates all known terms.

    Unless `checking` is given, the integrals over the finished cells before `first` are summed once, to
    constants. `far` compresses the distant ones among those cells. With `traced`, each `Evaluation` records
    its points.
    """

    def __init__(
        self, sampler: Sampler, first: int, far: FarField | None, checking: Checking | None, traced: bool
    ) -> None:
        self.sampler, self.first, self.far, self.checking, self.traced = sampler, first, far, checking, traced
        self._panels: list[tuple[Sites, Array]] = []  # the ends and weights of the open integrals
        self.divergent: list[int] = []  # rows with a divergent integral
        self.nodes = self._bytes = self._basis_bytes = 0

    def compile(self, tree: Expr, sites: Sites, rows: Array) -> Node:
        """Return the node that evaluates `tree` at `sites`, which belong to these `rows` of the system."""
        return self._node(tree, sites, rows, {}, outermost=True)

    def _node(
        self,
        tree: Expr,
        sites: Sites,
        rows: Array,
        evaluators: dict[Expr, PointEvaluator],
        outermost: bool,
        known: Mapping[Expr, Array] | None = None,
    ) -> Node:
        if known and tree in known:
            return Constant(np.ascontiguousarray(known[tree]))
        if isinstance(tree, Integral) and self.sampler.has_its_own_method(tree, sites):
            value, rounding = self.sampler.with_rounding(tree, sites)
            self.divergent += rows[filled(np.asarray(np.isinf(rounding).any(axis=1)), rows.shape)].tolist()
            return Constant(value, rounding if outermost else None)
        if isinstance(tree, Integral):
            return self._integral(tree, sites, rows, outermost)
        if isinstance(tree, Unknown):
            return self._evaluation(tree, sites, rows, evaluators, outermost)
        if isinstance(tree, Call) and (holds_unknown(tree) or (outermost and contains(tree, Integral))):
            tree = _with_known_terms_together(tree) if outermost else tree
            args = tuple(self._node(arg, sites, rows, evaluators, outermost, known) for arg in tree.args)
            return Apply(tree.name, args, takes_root(tree))
        if not outermost:
            return Constant(self.sampler.value(tree, sites))
        value, rounding = self.sampler.with_rounding(tree, sites)
        return Constant(value, rounding if value.ndim or not value else None)  # Zero may have underflowed.

    def _evaluation(
        self,
        node: Unknown,
        sites: Sites,
        rows: Array,
        evaluators: dict[Expr, PointEvaluator],
        outermost: bool,
    ) -> Evaluation:
        """Return the node for an unknown.

        Unknowns with equal arguments and orders share a `PointEvaluator`.
        """
        field, unknown = self.sampler.field, self.sampler.lowered.unknowns.index(node.name)
        through = stable_projection(self.sampler.lowered, unknown, node.order, field.terms)
        key = replace(node, name="") if through is None else node
        if key not in evaluators:
            # Every row needs a separate line of points, even where it evaluates a fixed point such as y(0).
            points = [self.sampler.exact(arg, sites) for arg in node.args]
            points = [p._replace(anchor=p.anchor + np.zeros((len(rows), 1))) for p in points]
            evaluators[key] = PointEvaluator(
                field.mesh, points, field.terms, node.orders, has_affine_arguments(node, sites), through
            )
            self._basis_bytes += evaluators[key].keep_within(_MOST_BASIS_BYTES - self._basis_bytes)
        local = outermost and node.args == tuple(map(Symbol, self.sampler.lowered.variables))
        trace = jitter = None
        if outermost and len(field.mesh) == 1 and isinstance(node.args[0], Call):
            rate = self.sampler.value(Unknown(node.name, node.args, (node.order + 1, 0)), sites)
            jitter = rate * self.sampler.with_rounding(node.args[0], sites)[1]
        if self.traced:
            ends, weights = self._panels[-1] if self._panels else (None, np.zeros(0))
            panel_ends = ends and self.sampler.exact(node.args[0], ends)
            points = [self.sampler.exact(arg, sites) for arg in node.args]
            trace = Trace(points[0], panel_ends or None, weights, points[-1])
        fading = None if local else self._fading(node.args[0], sites, rows)
        place = None if outermost else self._open_place(node, sites)
        return Evaluation(
            evaluators[key],
            unknown,
            node.orders,
            rows,
            outermost,
            local,
            trace,
            jitter,
            fading,
            place,
        )

    def _open_place(self, node: Unknown, sites: Sites) -> Array | None:
        """Return the unknown's argument along an unbounded variable, if the error estimate needs it."""
        lowered = self.sampler.lowered
        if self.checking is None or lowered.bounded or (lowered.causal and not lowered.open_axis):
            return None
        return self.sampler.value(node.args[lowered.open_axis], sites)

    def _fading(self, place: Expr, sites: Sites, rows: Array) -> Array | None:
        """Return exp(-rate * max(x - place, 0)) for each row at x, or None if no growth rates are given."""
        row = sites.get(self.sampler.lowered.variables[0])
        if row is None or self.checking is None or self.checking.rates is None:
            return None
        lag = row.beyond(self.sampler.exact(place, sites))
        return np.asarray(np.exp(-self.checking.rates[rows, None] * np.maximum(lag, 0.0)))

    def _integral(self, integral: Integral, sites: Sites, rows: Array, outermost: bool) -> Node:
        """Return the node for an integral.

        An inner integral becomes a running sum where that is possible. An outermost one leaves its distant
        past to the far field.
        """
        owners, shape = flattened(sites)
        count, rows = shape[0] * shape[1], np.repeat(rows, shape[1])
        if not (outermost or self.traced) and (gaps := find_gaps(integral, owners, count, self.sampler)):
            rule, divergent = (
                self.sampler.rule(gaps.integral, gaps.sites, len(gaps), over_gaps=True),
                len(self.divergent),
            )
            parts = self._sum(
                gaps.integral, rule, gaps.sites, np.arange(len(gaps)), (len(gaps), 1), outermost
            )
            self.divergent[divergent:] = rows.tolist() if self.divergent[divergent:] else []
            fading = self._fading(integral.upper, owners, rows)
            return Running(parts, gaps, rows, shape, None if fading is None else fading.ravel())
        if (
            outermost
            and not self.traced
            and suits_matrices(self.sampler)
            and (found := self._linear(integral, owners, rows))
        ):
            return found
        perturbations, far = self.checking.perturbations if self.checking else None, None
        if self.far and outermost and holds_unknown(integral.body):
            far = self.far.part(integral, owners, count, self.sampler, self.first, perturbations)
        integral, inner = (far.near, far.sites) if far else (integral, owners)
        return self._sum(
            integral, self.sampler.rule(integral, inner, count), inner, rows, shape, outermost, far
        )

    def _linear(self, integral: Integral, sites: Sites, rows: Array) -> Node | None:
        """Return the node for a linear integral as a sum of matrices, or None if it is not of that kind."""
        terms: list[Node] = []
        for sign, name, kernel in linear_terms(integral):
            if (matrix := kernel_matrix(kernel, sites, len(rows), self.sampler)) is None:
                return None
            self.nodes += matrix.nodes
            term = Linear(matrix, self.sampler.lowered.unknowns.index(name), rows)
            terms.append(term if sign > 0 else Apply("neg", (term,)))
        return Apply("+", tuple(terms)) if terms[1:] else next(iter(terms), None)

    def _sum(
        self,
        integral: Integral,
        rule: Rule,
        owners: Sites,
        rows: Array,
        shape: tuple[int, ...],
        outermost: bool,
        far: FarPart | None = None,
    ) -> Node:
        """Return the node that applies `rule`, with the panels that no free coefficient affects summed now.

        Raises:
            TooLargeError: If the nodes compiled so far would store more than `_MOST_BYTES`.
        """
        self.divergent += rows[rule.divergent].tolist()
        self.nodes += rule.weights.size
        free, count = np.full(len(rule.panels), holds_unknown(integral.body)), len(rows)
        perturbations, slopes = (
            self.checking.perturbations if self.checking else None,
            far.slopes if far else None,
        )
        # A double integral's past is far cheaper to evaluate once for each perturbation than to
        # differentiate.
        probed = outermost and self.sampler.lowered.evolves and contains(integral.body, Integral)
        if (
            self.first
            and (not self.checking or (probed and perturbations is not None))
            and evaluates_along(integral)
        ):
            middles = rule.nodes.each(lambda part: part[:, part.shape[1] // 2])
            free &= self.sampler.mesh[0].locate(middles) >= self.first // cells_across(self.sampler.mesh)
        fixed, rounding = (
            (far.values, np.hypot(far.rounding, rule.doubt / EPS))
            if far
            else (np.zeros(count), rule.doubt / EPS)
        )
        if not free.all():
            terms = rule.weights[~free] * rule.values[~free]
            fixed = fixed + np.bincount(rule.row[~free], terms.sum(axis=1), count)
            rounding = np.hypot(rounding, norms_by(rule.row[~free], terms, count))
            if perturbations is not None and holds_unknown(integral.body):
                slopes = FarDerivatives(
                    self._handed_on(integral, rule.of(~free), owners, perturbations), [], np.zeros(count)
                )
            rule = rule.of(free)
        fixed, rounding = fixed.reshape(shape), rounding.reshape(shape)
        if not (free.any() or (slopes and not far)):
            return Constant(fixed, np.abs(fixed) + 2 * rounding if outermost else None)
        factor = unknown_factor(integral.body)
        self._bytes += (
            8
            * (1 + _arrays_kept(factor) + bool(self.checking and self.sampler.lowered.causal))
            * rule.weights.size
        )
        if self._bytes > _MOST_BYTES:
            raise TooLargeError
        inside = {**take(owners, rule.row), integral.variable: rule.nodes}
        ends = place_nodes(rule.panels, np.array([-1.0, 1.0]))[0] if self.traced else rule.nodes
        self._panels.append(({**inside, integral.variable: ends}, rule.weights))
        body = self._node(factor, inside, rows[rule.row], {}, outermost=False, known=rule.parts)
        self._panels.pop()
        continued = outermost and integral.variable != CAPUTO_VARIABLE
        return Sum(
            body,
            rule.weights * rule.kernel,
            rule.row,
            fixed,
            rounding if outermost else None,
            continued,
            (slopes, rows) if slopes else None,
        )

    def _handed_on(self, integral: Integral, past: Rule, owners: Sites, perturbations: Array) -> Array:
        """Return the change of the integrals over `past` under each perturbation, as (rows, perturbations).

        It is computed by forward differences, with a step of `_PROBED` relative to the unknowns.
        """
        factor, known = unknown_factor(integral.body), self.sampler.field.coefficients
        inside, shape = flattened({**take(owners, past.row), integral.variable: past.nodes})
        sites, again = distinct_rows(inside, factor)
        node = Compiler(self.sampler, 0, None, None, False)._node(
            factor, sites, np.arange(again.max() + 1), {}, False
        )
        changes, before = np.zeros((len(past.doubt), len(perturbations))), node(ForwardPass(known))
        for change, perturbation in zip(changes.T, perturbations, strict=True):
            if share := relative(magnitudes(perturbation), magnitudes(known)).max():
                moved = known.copy()
                moved[: len(perturbation)] += _PROBED / share * perturbation
                terms = past.weights * past.kernel * (node(ForwardPass(moved)) - before)[again].reshape(shape)
                change += np.bincount(past.row, terms.sum(axis=1), len(change)) * share / _PROBED
        return changes
