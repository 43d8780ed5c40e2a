"""Adaptive Gauss-Legendre quadrature of one integral, for all rows of an equation at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled, norms_by
from ldnn_cli.collocation.basis.formulas import is_formula, is_long, may_cancel
from ldnn_cli.collocation.basis.legendre import EPS, basis, gauss, projection, widest_gap
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import NEAREST, halve, lengths, place_nodes, spans
from ldnn_cli.collocation.enclosure.unresolved_terms import can_hide, find_unresolved_terms
from ldnn_cli.collocation.quadrature.panels import Range, far_panels, first_panels, integration_range
from ldnn_cli.expression.calculus import derivative, known_factor, unknown_factor
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Call, Expr, Integral, Sampled, Unknown, contains, signed_terms, walk

# ------------------------------------------------------------------------------------------------------------
# The part of an integral between a singular point and the innermost panel, which is called a tip.

_NEAREST_TWO = [0, 3]  # the two nodes of a tip from which the exponent is estimated
# An exponent this close to -1 is taken as a simple pole. That of a principal value is measured less far in.
_FLAT, _FLAT_IF_PRINCIPAL = 1e-8, 1e-4
_TELLING = 1e-9  # of the integral's size
_JUMP = 10.0  # times an unmatched residue, estimates its effect on the integral over a piece


def finish_tips(
    integral: Integral,
    tips: Array,
    nodes: Anchored,
    values: Array,
    sites: Sites,
    evaluator: Evaluator,
    size: Array,
) -> tuple[Array, Array, Array]:
    """Account for the part of the integral between each tip and its singular point.

    The integrand is fitted by C d^(p - 1) at two nodes, where d is the distance from the point. For p > 0 the
    missing part is C a^p / p, where the tip starts at d = a. A simple pole, p = 0, gets its finite part C log
    a, so that its two sides add up to the principal value. Residues that fail to cancel only because the
    unknown jumps slightly between pieces count as an error, and not as divergence.

    Returns:
        The weight to add to each tip's first node; and for each row, whether the integral diverges, and
        the error that unmatched residues and the exponent's rounding may cause.
    """
    rows, distance, start = tips["row"], np.abs(nodes.distance[:, _NEAREST_TWO]), np.abs(tips["start"])
    mass, inside = values[:, _NEAREST_TWO] * distance, take(sites, rows)

    def for_smooth_unknowns() -> Array:
        ends = {**inside, integral.variable: nodes._replace(distance=nodes.distance[:, _NEAREST_TWO])}
        return np.asarray(evaluator.smoothed().value(integral.body, ends) * distance)

    power, flat = _power(mass, distance), _FLAT_IF_PRINCIPAL if integral.principal else _FLAT
    if integral.principal:  # the Jacobian needs the pole also where the present residue is zero
        usual = _power(for_smooth_unknowns(), distance) if contains(integral.body, Unknown) else power
        power = np.where(np.abs(usual) > flat, power, 0.0)
    converges, is_pole = power > flat, np.abs(power) <= flat
    rest = distance[:, 0] * np.where(is_pole, np.log(start), (start / distance[:, 0]) ** power / power)

    def unmatched(residues: Array) -> Array:
        counted = np.where(is_pole, residues if integral.principal else np.abs(residues), 0.0)
        return np.abs(np.bincount(rows, counted, len(size)))

    left_over = unmatched(mass[:, 0])
    divergent = left_over > _TELLING * size
    if divergent.any() and contains(integral.body, Unknown):
        divergent &= unmatched(for_smooth_unknowns()[:, 0]) > _TELLING * size
    divergent[rows[~converges & ~is_pole & (np.abs(mass[:, 0]) > _TELLING * size[rows])]] = True
    rest = np.where((converges | is_pole) & np.isfinite(rest), rest, 0.0)
    # The exponent is known to a round-off or so, and the missing part is inversely proportional to it.
    doubt = np.bincount(
        rows, np.where(converges, np.nan_to_num(EPS / power * np.abs(rest * values[:, 0])), 0.0), len(size)
    )
    return rest, divergent, _JUMP * left_over + doubt


def _power(mass: Array, distance: Array) -> Array:
    """Return the exponent p in mass = C distance^p, from the two columns of each."""
    return np.asarray(np.log(np.abs(mass[:, 1] / mass[:, 0])) / np.log(distance[:, 1] / distance[:, 0]))


# ------------------------------------------------------------------------------------------------------------
# What a rule may miss: between its nodes, and beside a jump whose place is rounded.

_FINEST_SWITCH = 1e-15  # of the range: a switch or a singular point is not sought more closely
_BESIDE = 64  # at this many times the uncertainty of a switch's position, its side is certain


def hidden_part(
    integral: Integral, panels: Array, sites: Sites, evaluator: Evaluator, gap: float, extent: Array
) -> Array:
    """Bound the part of the integral that features between the nodes of each panel may contribute.

    The bound comes from interval arithmetic, and is infinite where an inner integral needs more samples.
    `gap` is the widest gap between nodes as a fraction of a panel, and `extent` the length of the range of
    integration.
    """
    hidden = np.zeros(len(panels))
    if not len(panels):
        return hidden
    # The nodes of a logarithmic panel crowd toward its far end, where most of its length is.
    sides, gaps = {integral.variable: panels}, {integral.variable: gap * np.sqrt(spans(panels))}
    located = lengths(panels) < _FINEST_SWITCH * np.minimum(
        extent, 1 + np.abs(panels["anchor"] + panels["start"])
    )
    for unresolved_term in find_unresolved_terms(Ranges(evaluator, sides, sites), integral.body, gaps):
        exact = located
        if (
            contains(unresolved_term.argument, Unknown) and len(evaluator.mesh) == 1
        ):  # an unknown's rounding is relative to its piece
            widths = evaluator.mesh[0].widths_at(
                Anchored(panels["anchor"], panels["offset"], panels["stop"] / 2)
            )
            exact = located | (lengths(panels) < _FINEST_SWITCH * widths)
        hidden += np.where(unresolved_term.abrupt & exact, 0.0, unresolved_term.effect * lengths(panels))
    if contains(integral.body, Integral):
        scan = Scan(evaluator, sides, gaps, sites, first_cut_only=True)
        scan.search_integrals(integral.body)
        hidden[(scan.cut | scan.exhausted) & ~located] = np.inf
    return hidden


def misplaced_part(
    integral: Integral, sites: Sites, span: Range, function: Expr, positions: Array, evaluator: Evaluator
) -> Array:
    """Return each row's error from cutting the panels at the rounded `positions` of a switch.

    It is half the integrand's jump times the uncertainty of the position. That is one float, or, if the
    switch's `function` contains an unknown, its rounding error over its derivative where this is larger.
    """
    rows, columns = np.nonzero((positions > span.low.anchor) & (positions < span.high.anchor))
    if not len(rows):
        return np.zeros(len(positions))
    middle, step = np.tile(positions[rows, columns], 2), np.spacing(np.abs(positions[rows, columns]))
    if contains(function, Unknown):
        there = {**take(sites, rows), integral.variable: Anchored(positions[rows, columns, None])}
        size = sum(np.abs(evaluator.value(term, there)) for _, term in signed_terms(function))
        doubt = EPS * size / np.abs(evaluator.value(derivative(function, integral.variable), there))
        step = np.fmax(step, np.minimum(doubt, span.high.beyond(span.low)[rows] / _BESIDE)[:, 0])
    beside = Anchored((middle + _BESIDE * np.append(-step, step))[:, None])
    values = evaluator.value(integral.body, {**take(sites, np.tile(rows, 2)), integral.variable: beside})
    before, after = np.broadcast_to(values, (len(middle), 1)).reshape(2, -1)
    return np.bincount(rows, np.nan_to_num(np.abs(after - before), posinf=0) * step / 2, len(positions))


# ------------------------------------------------------------------------------------------------------------
# The rule.

_MOST_HALVINGS = 70
_MOST_NEW_PANELS = 1024  # for each row
_MOST_NEW_NODES = 4_000_000
_MOST_NODES = 8_000_000  # of one rule; evaluating it takes some twenty floats for each
_WORTH_PRUNING = 1.5  # panels a row
_ALGEBRAIC = ("+", "neg", "*", "/", "**", "sqrt", "log", "sin", "cos")
_SMALLEST = 1e-295  # below, underflow leaves only noise to resolve
_SHALLOWER = 0.3  # at a pole, each e-fold of depth cancels between the two sides and leaves its rounding
_LONG_RANGE = 1e6  # beyond this the floats near s = x may be too coarse for the kernel
_JUST_INSIDE = 1 - 2e-11  # a panel's ends, clear of a switch that was rounded onto them
_LEAST_ROW = 1e-6  # of the largest row's integral
_USUAL_ROUNDING = 100.0  # round-offs of a running bound, which the estimate's model of rounding covers
_NUDGE = 1e-6  # of the unknowns, whose effect is linear and well above rounding


class TooLargeError(Exception):
    """The discretisation would not fit in reasonable memory."""


@dataclass(frozen=True)
class Fineness:
    """The parameters of a quadrature rule.

    Training and the error estimate use different values, so that their quadrature errors differ too.
    """

    nodes: int
    resolution: float = 1e-8  # size of a panel's last Legendre coefficients; the rule's error is its square
    depth: float = 200.0  # nodes come within exp(-depth) of a singular point
    reach: float = 1.0  # an infinite range is cut off this many domain lengths out
    open_ended: bool = False  # the unknowns are only held constant beyond their last piece
    detail: float = 1e-12  # of a sampled function's size: smaller wiggles are not looked for
    wary: bool = True  # whether to search between the nodes, which a mere initial guess does not need


@dataclass(frozen=True)
class Rule:
    """A composite quadrature rule for many rows, with the integrand's values at its nodes.

    `panels` is an array of `STRETCH` records, each of which names its row.
    """

    panels: Array
    nodes: Anchored  # (panels, nodes)
    weights: Array
    kernel: Array  # the integrand's known factor at the nodes
    values: Array  # the whole integrand there
    doubt: Array  # for each row, the part of the integral that could not be resolved
    divergent: Array  # for each row
    parts: Mapping[Expr, Array] = field(
        default_factory=dict
    )  # the integrand's other costly formulas at the nodes

    def of(self, kept: Array) -> "Rule":
        """Return the rule restricted to the `kept` panels."""
        parts = (
            self.panels[kept],
            self.nodes.at(kept),
            self.weights[kept],
            self.kernel[kept],
            self.values[kept],
        )
        return Rule(
            *parts, self.doubt, self.divergent, {tree: each[kept] for tree, each in self.parts.items()}
        )

    @cached_property
    def row(self) -> Array:
        return np.ascontiguousarray(self.panels["row"])

    def integrals(self) -> Array:
        """Return the quadrature sum of each row."""
        return np.bincount(self.row, (self.weights * self.values).sum(axis=1), len(self.doubt)).astype(float)


@cache
def smoothness_tests(count: int) -> tuple[Array, Array]:
    """Return sample points in [-1, 1], and a matrix (count + 2, 5) from values there to error indicators.

    The points are the Gauss nodes and one just inside each end. The indicators are the last three Legendre
    coefficients, and a quarter of the interpolant's error at each outer point. The latter reveal a layer too
    thin to reach any node.
    """
    ends = np.array([-1.0, 1.0]) * _JUST_INSIDE
    tests = np.zeros((count + 2, 5))
    tests[1:-1, :3] = projection(count)[-3:].T
    tests[1:-1, 3:] = (basis(ends, count) @ projection(count)).T / 4
    tests[0, 3] = tests[-1, 4] = -1 / 4
    return np.concatenate([ends[:1], gauss(count)[0], ends[1:]]), tests


def build_rule(integral: Integral, sites: Sites, rows: int, evaluator: Evaluator, fineness: Fineness) -> Rule:
    """Return an adaptive composite Gauss-Legendre rule for the integral, for each of the `rows` at `sites`.

    It starts from `first_panels`, and `far_panels` on an infinite range. A panel is halved while it fails
    `smoothness_tests`, or while `hidden_part` shows that its nodes may miss a feature. What remains
    unresolved when the budget runs out is reported in the rule's `doubt`. `finish_tips` then adds the parts
    next to singular points.

    Raises:
        TooLargeError: If more than `_MOST_NODES` nodes would be evaluated at once.
    """
    local_nodes, tests = smoothness_tests(fineness.nodes)
    weights, kernel, rest = (
        gauss(fineness.nodes)[1],
        known_factor(integral.body),
        unknown_factor(integral.body),
    )
    # The error of a tabulated integral is carried along as that of a formula is.
    cancels = may_cancel(integral.body) or any(
        isinstance(node, Integral) and not contains(node, Unknown) for node in walk(rest)
    )
    costly = _costly_parts(rest)
    kinds, seen = 2 + cancels + len(costly), np.zeros(rows)

    def sample(panels: Array, evaluator: Evaluator = evaluator) -> tuple[Array, Array]:
        """Return the samples as (panels, kinds, nodes), and the integrand times ds/dt.

        The kinds are the kernel and the integrand. If that may cancel, its rounding error in round-offs times
        ds/dt and the `costly` formulas follow.
        """
        if not len(panels):
            return np.zeros((0, kinds, len(local_nodes))), np.zeros((0, len(local_nodes)))
        if len(panels) * len(local_nodes) > _MOST_NODES:
            raise TooLargeError
        evaluator.check_time()
        nodes, stretch = place_nodes(panels, local_nodes)
        inside, values = (
            {**take(sites, panels["row"]), integral.variable: nodes},
            np.empty((len(panels), kinds, len(local_nodes))),
        )
        if cancels:
            other, error = evaluator.with_rounding(rest, inside)
            harmless = partial(
                _harmless,
                filled(np.abs(other) * stretch, nodes.shape),
                panels["row"],
                seen,
                fineness.resolution**2,
            )
            known, known_error = evaluator.with_rounding(kernel, inside, harmless)
            values[:, 2] = (np.abs(known) * error + np.abs(other) * known_error) * stretch
            for k, part in enumerate(costly, 3):
                values[:, k] = evaluator.value(part, inside)
        else:
            known, other = evaluator.value(kernel, inside), evaluator.value(rest, inside)
        values[:, 0], values[:, 1] = known, known * other
        return values, values[:, 1] * stretch

    def sizes(panels: Array, density: Array) -> Array:
        """Return the integral of the integrand's magnitude over these panels, for each row."""
        each = np.abs(density[:, 1:-1]) @ weights
        return np.bincount(panels["row"], np.where(np.isfinite(each), each, 0.0), rows)

    def bound(panels: Array, part: Expr = integral.body) -> Array:
        ranges = Ranges(evaluator, {integral.variable: panels}, take(sites, panels["row"]), sharp=False)
        return np.broadcast_to(ranges.plain(part).largest, len(panels))

    span = integration_range(integral, sites, rows, evaluator, fineness.reach)
    extent = span.high.beyond(span.low)[:, 0]
    long = bool(span.open_low.any() or span.open_high.any() or (extent > _LONG_RANGE).any())
    depth = fineness.depth * (_SHALLOWER if integral.principal else 1.0)
    panels, switches = first_panels(integral, sites, span, evaluator, depth, fineness.nodes, at_sites=long)
    if len(panels) > _WORTH_PRUNING * rows and _may_vanish(kernel):  # a narrow kernel is zero on most of them
        panels = panels[~(bound(panels, kernel) < _SMALLEST)]
    values, density = sample(panels)
    divergent = np.zeros(rows, bool)
    if span.open_low.any() or span.open_high.any():
        far, unending = far_panels(span, lambda outer: sample(outer)[1], bound, sizes(panels, density))
        panels, values, density = map(
            np.concatenate, zip((panels, values, density), (far, *sample(far)), strict=True)
        )
        divergent |= unending & (not fineness.open_ended)
    may_hide = fineness.wary and (can_hide(integral.body) or contains(integral.body, Integral))
    done: list[tuple[Array, Array]] = []
    settled_size, doubt, sensitivity = np.zeros((3, rows))
    allowance = min(_MOST_NEW_PANELS * rows, _MOST_NEW_NODES // len(local_nodes))
    for halvings in range(_MOST_HALVINGS + 1):
        miss, height = np.abs(density @ tests).max(axis=1), np.abs(density).max(axis=1)
        size = settled_size + sizes(panels, density)
        # A row whose integral is tiny beside the others may hold nothing but the unknown's rounding.
        size = np.maximum(size, max(_LEAST_ROW * size.max(initial=0.0), _SMALLEST))
        if not halvings:
            initial, initial_density = panels, density
        elif halvings == 2 and contains(integral.body, Unknown):
            # A row in which the unknown cancels, as y - 1 does where y is 1, may also hold only rounding.
            sensitivity = (
                sizes(initial, sample(initial, evaluator.nudged(_NUDGE))[1] - initial_density) / _NUDGE
            )
        rough = (height > _SMALLEST) & (
            miss
            > np.maximum(
                fineness.resolution * np.sqrt(height) * np.sqrt(size[panels["row"]]),
                2 * EPS * sensitivity[panels["row"]],
            )
        )
        if cancels:
            # Such a formula has other roots, as x^2 - s^2 has. In a logarithmic panel's coordinate they lie
            # pi off the axis, so the error falls only by this factor from the last coefficients on.
            fall = np.exp(-2 * np.pi * fineness.nodes / spans(panels))
            rough |= (height > _SMALLEST) & (
                miss * fall
                > 8 * max(fineness.resolution**2, EPS / 2) * np.maximum(size, sensitivity)[panels["row"]]
            )
            rough &= miss > EPS * values[:, 2].max(axis=1)  # Halving would not remove noise.
        if may_hide:  # what is rough is halved in any case, but what looks smooth may hide something
            calm = np.flatnonzero(~rough & (lengths(panels) > 4 * NEAREST))
            owner, gap = panels["row"][calm], widest_gap(fineness.nodes)
            hidden = hidden_part(integral, panels[calm], take(sites, owner), evaluator, gap, extent[owner])
            rough[calm] = hidden > 2 * EPS * np.maximum(size[owner], sensitivity[owner])
            miss[calm] = np.minimum(hidden, size[owner])
        allowance -= 2 * rough.sum()
        if allowance < 0 or halvings == _MOST_HALVINGS:
            doubt += np.bincount(panels["row"][rough], miss[rough], rows)
            rough[:] = False
        smooth = ~rough if rough.any() else slice(None)
        done.append((panels[smooth], values[smooth, :, 1:-1]))
        settled_size += sizes(panels[smooth], density[smooth])
        if not rough.any():
            break
        panels = np.concatenate(halve(panels[rough]))
        values, density = sample(panels)
    panels, values = done[0] if len(done) == 1 else map(np.concatenate, zip(*done, strict=True))
    for function, positions in switches:
        doubt += misplaced_part(integral, sites, span, function, positions, evaluator)
    nodes, stretch = place_nodes(panels, local_nodes[1:-1])
    weighted = stretch * weights
    if cancels:  # The errors at the nodes are independent, and each is well within its bound.
        lost = np.where(values[:, 2] > _USUAL_ROUNDING * np.abs(values[:, 1] * stretch), values[:, 2], 0.0)
        doubt += EPS / 8 * norms_by(panels["row"], lost * weights, rows)
    tips = np.flatnonzero(panels["tip"])
    if len(tips):
        extra, steep, unmatched = finish_tips(
            integral, panels[tips], nodes.at(tips), values[tips, 1], sites, evaluator, settled_size
        )
        weighted[tips, 0] += extra
        divergent, doubt = divergent | steep, doubt + unmatched
    return Rule(
        panels,
        nodes,
        weighted * span.sign[panels["row"], None],
        values[:, 0],
        values[:, 1],
        doubt,
        divergent,
        {part: values[:, k] for k, part in enumerate(costly, 3)},
    )


@lru_cache(maxsize=256)
def _may_vanish(kernel: Expr) -> bool:
    """Return whether the kernel may be zero on a whole panel, which powers and roots cannot be."""
    return any(isinstance(node, Call) and node.name not in _ALGEBRAIC for node in walk(kernel)) or contains(
        kernel, Sampled
    )


def _costly_parts(tree: Expr) -> tuple[Expr, ...]:
    """Return the formulas among the terms and factors of a tree that are too costly to evaluate again."""
    if is_formula(tree):
        return (tree,) * (is_long(tree) and may_cancel(tree))
    args = tree.args if isinstance(tree, Call) else ()
    return tuple(dict.fromkeys(part for arg in args for part in _costly_parts(arg)))


def _harmless(factor: Array, row: Array, seen: Array, share: float, kernel: Array, error: Array) -> Array:
    """Mark the nodes at which a kernel's rounding error is nothing beside its row's integral, as in a tail.

    The integrand times ds/dt is the kernel times `factor`. `seen` holds a lower bound on the integral of its
    magnitude for each row, and is raised in place. `share` is the rule's own relative error.
    """
    if np.shape(kernel) != factor.shape:
        return np.zeros(np.shape(kernel), bool)
    certain = np.nan_to_num(factor * (np.abs(kernel) - error), nan=0.0, posinf=0.0).clip(min=0)
    np.maximum(seen, np.bincount(row, np.median(certain, axis=1), len(seen)), out=seen)
    return np.asarray(error * factor < 20 * max(share, EPS / 2) * seen[row, None])
