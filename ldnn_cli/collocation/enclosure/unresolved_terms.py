"""The calls in an expression that the samples of a box may fail to resolve.

Sums and products of resolved functions are resolved too, so only a function call can hide a feature. For a
call f(u), the enclosures of u, f(u) and f'(u) bound the change of f(u) between two neighbouring samples. If
that may exceed twice the range of f(u), the nearest sample says nothing, and the call is possibly unresolved.
Its effect on the whole expression is bounded on the way up the tree, so that a tail that has decayed can be
ignored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.formulas import cancels_on_the_diagonal, is_removable
from ldnn_cli.collocation.enclosure.ranges import Ranges, switch_function
from ldnn_cli.collocation.enclosure.stretches import lengths, spans
from ldnn_cli.expression.calculus import outer_derivative, slope
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.intervals import Interval, enclosure
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import (
    JUMPS,
    ONE,
    Call,
    Expr,
    Integral,
    Number,
    Sampled,
    Symbol,
    Unknown,
    call,
    children,
    contains,
    free_symbols,
    walk,
)

# ------------------------------------------------------------------------------------------------------------
# Powers, roots and logarithms on logarithmic sides, where the samples may resolve even a steep one.
#
# 1/(1 + x**2) falls by many decades on such a side, but only by a bounded factor from one sample to the next.


def exponent(outer: Expr) -> float | None:
    """Return the magnitude of the exponent if the call is a constant power, and None for most other calls.

    A quotient, a square root and a logarithm count as first powers.
    """
    match outer:
        case Call("**", (_, Number(power))):
            return abs(power)
        case Call("/" | "sqrt" | "log" | "log1p", _):
            return 1.0
    return None


def folds(ranges: Ranges, node: Expr, name: str, gaps: Mapping[str, Array]) -> Array:
    """Bound the change of log|node| between neighbouring samples along the side `name`, for each box.

    The bound is infinite where `node` may vanish, or where no rule applies.
    """
    names, unbounded = ranges.moving(node), np.full(len(ranges), np.inf)
    if name not in names:
        return np.zeros(len(ranges))
    if all(slope(node, each) is not None for each in names) and not contains(node, Unknown):
        side, values = ranges.sides[name], ranges.values(node)
        distance = np.abs(ranges.points(names, 3)[name].distance)
        step = np.where(
            side["logarithmic"][:, None], np.sqrt(spans(side))[:, None] * distance, lengths(side)[:, None]
        )
        found = gaps[name] * ranges.slope(node, name).largest * (step / np.abs(values)).max(axis=1)
        return np.where(ranges.plain(node).smallest > 0, found, np.inf)
    if not isinstance(node, Call):  # an unknown changes by no more than across the whole box
        bounds = ranges.plain(node)
        return np.where(bounds.smallest > 0, np.log(bounds.largest / bounds.smallest), unbounded)
    parts = [folds(ranges, arg, name, gaps) for arg in node.args]
    if node.name in ("*", "/", "neg", "abs", "sqrt"):
        return np.asarray(sum(parts))
    if node.name == "+":  # terms of one sign cannot cancel
        terms = [ranges.plain(arg) for arg in node.args]
        rising, falling = (np.ones(len(ranges), bool) for _ in range(2))
        for term in terms:
            rising, falling = rising & (term.low >= 0), falling & (term.high <= 0)
        return np.where(rising | falling, np.max(parts, axis=0), np.inf)
    power = exponent(node) if node.name == "**" else None
    return unbounded if power is None else power * parts[0]


# ------------------------------------------------------------------------------------------------------------
# All other functions.

# A call is too steep if it may change by this many times its range from one sample to the next, which is once
# its range on the way to the nearer sample.
_STEEP = 2.0
_SAMPLES_A_PIECE = 4.0  # gaps that should fit in each piece of an unknown or a sampled function
_MILD_POWER = 4  # whole powers up to this are taken as products
_SLOT = Symbol(temporary("u"))


@dataclass(frozen=True)
class UnresolvedTerm:
    """A call or an unknown that may vary too fast for the samples, with a bound on its effect."""

    argument: Expr
    steep: Array  # (sides, boxes): the directions in which it is too steep
    change_per_gap: Array  # (sides, boxes): its argument's change between samples, over that one's range
    effect: Array  # (boxes,): by how much the whole expression may depart from what its samples show
    abrupt: Array  # (boxes,): it switches or is singular in the box


@dataclass
class Search:
    """A cached search of an expression tree for possibly unresolved terms, on the boxes of `ranges`.

    `gaps` holds, for each side, the widest gap between samples as a fraction of the box.
    """

    ranges: Ranges
    gaps: Mapping[str, Array]
    _changes: dict[Expr, Array] = field(default_factory=dict)
    _steepnesses: dict[tuple[Expr, Expr], tuple[Array, Interval, Array]] = field(default_factory=dict)
    _found: dict[Expr, list[UnresolvedTerm]] = field(default_factory=dict)

    def unresolved_terms(self, node: Expr) -> list[UnresolvedTerm]:
        """Return the possibly unresolved terms within `node`, each with its effect on `node`."""
        if not can_hide(node) or not self.ranges.moving(node):
            return []
        if node not in self._found:
            inherited = [
                replace(unresolved_term, effect=self._passed_on(node, index, unresolved_term.effect))
                for index, child in enumerate(children(node))
                for unresolved_term in self.unresolved_terms(child)
            ]
            self._found[node] = [each for each in inherited + self._own(node) if each.effect.any()]
        return self._found[node]

    def _own(self, node: Expr) -> list[UnresolvedTerm]:
        """Return `node` itself as a possibly unresolved term, or an empty list.

        An unknown or a sampled function is one if a box reaches several of its pieces with too few samples in
        each. A switch is one if its branch is undecided in the box, and a smooth function if it is too steep.
        """
        ranges, calm = self.ranges, np.zeros(len(self.ranges), bool)
        if isinstance(node, Unknown | Sampled):
            if ranges.evaluator.piecewise(node).low.size == 1:
                return []
            overlap = ranges.overlap(node)
            if (overlap.count == 1).all():
                return []
            paces = [
                self.change_per_gap(arg) * crowding
                for arg, crowding in zip(children(node), overlap.crowding, strict=True)
            ]
            steep = (_SAMPLES_A_PIECE * np.max(paces, axis=0) > 1) & (overlap.count > 1)
            return self._unresolved_term(children(node)[0], steep, overlap.values.width, calm)
        if not isinstance(node, Call):
            return []
        if (function := switch_function(node)) is not None:
            side = ranges.side_taken(node)
            undecided = side.holds(0.0) & (side.width > 0)
            change_per_gap = self.change_per_gap(function)
            steep = undecided & (change_per_gap >= change_per_gap.max(axis=0) / 4) & (change_per_gap > 0)
            jumps = node.name in JUMPS
            size = 1.0 if jumps else 2 * np.minimum(-side.low, side.high)
            return self._unresolved_term(function, steep, size, undecided)
        if (part := _function_of(node)) is None or is_removable(node) or _is_singular_on_the_diagonal(node):
            return []
        if self._is_a_mild_power(node):
            return []
        outer, argument = part
        steepness, values, rate = self._steepness(outer, argument)
        steep = self.change_per_gap(argument) * steepness > _STEEP
        if steep.any() and not contains(argument, Unknown, Integral):
            steep &= ~self._is_singular_at_the_anchor(outer, argument)
        if steep.any() and not contains(argument, Integral):
            steep &= ~(self._folds(outer, argument) < _STEEP)
        if not steep.any():
            return []
        size = _times(values.width, ranges.plain(node.args[0]).largest) if node.name == "/" else values.width
        u = ranges.narrowed(argument)
        central = _enclosed(_rate(outer), Interval(*np.clip(u, -1.0, 1.0))).largest
        return self._unresolved_term(
            argument, steep, size, np.isinf(rate) & (np.isfinite(u.width) | np.isinf(central))
        )

    def _is_a_mild_power(self, node: Call) -> bool:
        """Return whether the call is a power of an affine function, with a small exponent that varies.

        That is monotone in both, and its root is known, so it hides nothing.
        """
        if node.name != "**" or not free_symbols(node.args[1]):
            return False
        is_affine = all(slope(node.args[0], name) is not None for name in self.ranges.sides)
        return is_affine and bool((self.ranges.plain(node.args[1]).largest <= _MILD_POWER).all())

    def _unresolved_term(
        self, argument: Expr, steep: Array, size: Array | float, abrupt: Array
    ) -> list[UnresolvedTerm]:
        return [
            UnresolvedTerm(
                argument, steep, self.change_per_gap(argument), np.where(steep.any(axis=0), size, 0.0), abrupt
            )
        ]

    def _steepness(self, outer: Expr, argument: Expr) -> tuple[Array, Interval, Array]:
        """Return the steepness max|f'(U)| width(U) / width(f(U)), the enclosure f(U), and max|f'(U)|.

        Here f is `outer` and U encloses the `argument`. The steepness is at least 1.
        """
        if (outer, argument) not in self._steepnesses:
            u = self.ranges.narrowed(argument)
            values, rate = _enclosed(outer, u), _enclosed(_rate(outer), u).largest
            width = values.width
            steepness = np.where(np.isinf(rate) | np.isinf(width), np.inf, u.width * (rate / width))
            self._steepnesses[outer, argument] = (
                np.where(width > 0, np.fmax(steepness, 1.0), 1.0),
                values,
                rate,
            )
        return self._steepnesses[outer, argument]

    def _folds(self, outer: Expr, argument: Expr) -> Array:
        """Bound the e-folds by which a power changes between samples, as (sides, boxes).

        The bound is infinite on a side that is not logarithmic, and for any other function.
        """
        power, sides = exponent(outer), self.ranges.sides
        found = np.full((len(sides), len(self.ranges)), np.inf)
        for k, (name, side) in enumerate(sides.items() if power else ()):
            if (logarithmic := side["logarithmic"]).any():
                found[k, logarithmic] = (
                    max(power or 1.0, 1.0) * folds(self.ranges, argument, name, self.gaps)[logarithmic]
                )
        return found

    def _is_singular_at_the_anchor(self, outer: Expr, argument: Expr) -> Array:
        """Mark the boxes in which `outer` is singular at the anchor and has its extreme at the box's end.

        Such a power or logarithm looks the same on every scale, so it hides nothing between the samples.
        """
        ranges = self.ranges
        anchors = {}
        for name, side in ranges.sides.items():
            anchor, offset = (
                np.column_stack([side[part], np.where(side["whole"], side[f"end_{part}"], side[part])])
                for part in ("anchor", "offset")
            )
            anchors[name] = Anchored(anchor, offset, np.zeros((1, 1)))
        there = ranges.evaluator.value(argument, {**ranges.sites, **anchors}) * np.ones((len(ranges), 2))
        low, high = (np.reshape(end, (-1, 1)) for end in ranges.narrowed(argument))
        # Far from the origin an infinite slope is only overflow.
        singular = (np.abs(there) <= 1) & ~np.isfinite(
            _enclosed(_rate(outer), Interval(there, there)).largest
        )
        nearest = np.abs(ranges.values(argument)[:, None] - there[..., None]).min(axis=2)
        return np.asarray((singular & (np.maximum(low - there, there - high) >= nearest / 2)).any(axis=1))

    def change_per_gap(self, node: Expr) -> Array:
        """Return the fraction of its range by which `node` may change between samples, as (sides, boxes)."""
        if node not in self._changes:
            self._changes[node] = self._change_per_gap(node)
        return self._changes[node]

    def _change_per_gap(self, node: Expr) -> Array:
        """Compute `change_per_gap` without its cache, by the chain rule.

        A variable changes by its gap. A function multiplies its argument's change by its steepness, and an
        unknown multiplies it by the number of its waves in the box.
        """
        ranges, names = self.ranges, self.ranges.moving(node)
        nothing = np.zeros(len(ranges))
        if not isinstance(node, Call | Unknown | Sampled) or not names:
            return np.array(
                [self.gaps[name] + nothing if name in names else nothing for name in ranges.sides]
            )
        if not isinstance(node, Call):
            overlap = ranges.overlap(node)
            waves = np.clip(overlap.waves * np.minimum(overlap.crowding, 1.0), 1.0, None)
            return np.asarray(
                np.max(
                    [self.change_per_gap(a) * w for a, w in zip(children(node), waves, strict=True)], axis=0
                )
            )
        paces = [self.change_per_gap(arg) for arg in node.args]
        if (part := _function_of(node)) is not None:
            inner = self.change_per_gap(part[1])
            steepness = self._steepness(*part)[0]
            # A call that is too steep is reported itself. Its steepness is not passed on, or else every call
            # that contains it would be reported too.
            steep = inner.max(axis=0) * steepness > _STEEP
            pace = inner * np.where(steep, 1.0, steepness)
            if steep.any():
                changes = self._folds(*part)
                pace = np.where(steep & (changes < _STEEP), np.maximum(pace, np.minimum(changes, 1.0)), pace)
            paces = [pace, paces[0]] if node.name == "/" else [pace]
        elif node.name in ("+", "*") and len(names) > 1:
            moves = [
                self._passed_on(node, i, ranges.plain(arg).width + nothing) for i, arg in enumerate(node.args)
            ]
            shares = np.nan_to_num(np.array(moves) / np.sum(moves, axis=0), nan=1.0)
            return np.asarray((np.array(paces) * shares[:, None]).sum(axis=0))
        return np.asarray(np.max(paces, axis=0))

    def _passed_on(self, node: Expr, index: int, change: Array) -> Array:
        """Bound the change of `node` if its argument `index` changes by at most `change`."""
        ranges = self.ranges
        if not isinstance(node, Call):
            return np.where(change > 0, ranges.plain(node).width, 0.0)
        other = node.args[1 - index] if len(node.args) == 2 else ONE
        if node.name in ("+", "neg"):
            return change
        if node.name == "*":
            return _times(change, ranges.plain(other).largest)
        if node.name == "/" and index == 0:
            return _times(change, 1 / ranges.narrowed(other).smallest)
        if node.name == "where" and index:
            test = ranges.plain(node.args[0])
            return np.where(test.largest > 0 if index == 1 else test.holds(0.0), change, 0.0)
        if node.name in ("abs", "min", "max"):
            return np.asarray(np.fmin(change, ranges.plain(node).width))
        if (part := _function_of(node)) is not None and node.args[index] == part[1]:
            _, values, rate = self._steepness(*part)
            moved = np.fmin(_times(change, rate), values.width)
            return _times(moved, ranges.plain(other).largest) if node.name == "/" else np.asarray(moved)
        return np.where(change > 0, ranges.plain(node).width, 0.0)


def _times(change: Array, factor: Array) -> Array:
    """Return change * factor, with zero where that is NaN, as for 0 * inf or an undefined factor."""
    product = change * factor
    return np.where(np.isnan(product), 0.0, product)


@lru_cache(maxsize=4096)
def _function_of(node: Call) -> tuple[Expr, Expr] | None:
    """Split a smooth nonlinear call into an outer function of `_SLOT` and its argument, or return None.

    A quotient gives the reciprocal of its denominator, and a power a**b with a variable b gives exp(b
    log|a|).
    """
    first, last = node.args[0], node.args[-1]
    if (
        node.name in ("+", "neg", "*", "where")
        or switch_function(node) is not None
        or isinstance(node.name, Routine)
    ):
        return None
    if node.name == "/":
        return None if isinstance(last, Number) else (call("/", ONE, _SLOT), last)
    if node.name == "**":
        if isinstance(last, Number):
            return call("**", _SLOT, last), first
        return call("exp", _SLOT), call("*", last, call("log", call("abs", first)))
    return Call(node.name, (*node.args[:-1], _SLOT)), last


@lru_cache(maxsize=4096)
def _is_singular_on_the_diagonal(node: Call) -> bool:
    """Return whether the call or its argument is singular at s = x, where a formula cancels to zero.

    Enclosures of such a 0/0 are unbounded however small the box is. It is left to the samples, for the
    quadrature knows where the diagonal is, and a power of a distance shows from afar.
    """
    if (part := _function_of(node)) is None or not cancels_on_the_diagonal(part[1], node):
        return False
    at_zero = _enclosed(_rate(part[0]), Interval(np.float64(0), np.float64(0)))
    inner = (each for each in walk(part[1]) if isinstance(each, Call))
    return (
        bool(exponent(part[0]))
        or not np.isfinite(at_zero.largest)
        or any(map(_is_singular_on_the_diagonal, inner))
    )


@lru_cache(maxsize=1024)
def _rate(outer: Call) -> Expr:
    """Return an expression in `_SLOT` whose magnitude bounds that of the derivative of `outer`."""
    if outer.name in ("/", "**"):
        power = -1.0 if outer.name == "/" else outer.args[1].value  # type: ignore[union-attr]
        return call("*", Number(power), call("**", _SLOT, Number(power - 1)))
    return _RATES.get(outer.name) or outer_derivative(outer)


# Derivatives in forms that use the argument once, where the usual ones enclose badly.
_RATES: dict[str, Expr] = {
    "tanh": call("**", call("cosh", _SLOT), Number(-2.0)),
    "besselj1": call("max", call("abs", call("besselj0", _SLOT)), call("abs", call("besselj1", _SLOT))),
    "besseli1": call("besseli0", _SLOT),
    "erfcx": call(
        "*",
        call("erfcx", _SLOT),
        call("max", call("*", Number(-3.0), _SLOT), call("/", Number(2.0), call("max", _SLOT, ONE))),
    ),
}


def _enclosed(tree: Expr, u: Interval) -> Interval:
    """Return the natural interval extension of an expression in `_SLOT`, over the interval `u`."""
    return enclosure(tree, {_SLOT.name: u})


def _is_an_abel_kernel(tree: Expr) -> bool:
    """Return whether a tree is (x - s)^p with |p| < 1.

    It is monotone, and every rule is graded toward its singular point. Where that meets a limit of the
    integral, the integrand at the limit is searched by itself.
    """
    match tree:
        case Call("sqrt", (Call("+", (Symbol(), Call("neg", (Symbol(),)))),)):
            return True
        case Call("**", (Call("+", (Symbol(), Call("neg", (Symbol(),)))), Number(power))):
            return abs(power) < 1
    return False


@lru_cache(maxsize=4096)
def can_hide(tree: Expr) -> bool:
    """Return whether `tree` may have a feature between samples.

    Polynomials of low degree in the variables and in integrals cannot, since integrals are searched
    separately. An unknown of one plain variable counts as a polynomial, because boxes and panels end where
    its pieces do. A routine has no enclosure by which a feature could be found.
    """
    if isinstance(tree, Unknown | Sampled):
        return isinstance(tree, Sampled) or len(tree.args) > 1 or not isinstance(tree.args[0], Symbol)
    if not isinstance(tree, Call):
        return False
    last = tree.args[-1]
    if _is_an_abel_kernel(tree) or (tree.name == "/" and _is_an_abel_kernel(last)):
        return tree.name == "/" and can_hide(tree.args[0])
    mild = isinstance(last, Number) and (
        tree.name == "/" or (tree.name == "**" and last.value in range(_MILD_POWER + 1))
    )
    return any(map(can_hide, tree.args)) or not (
        mild or tree.name in ("+", "neg", "*") or isinstance(tree.name, Routine)
    )


def find_unresolved_terms(ranges: Ranges, tree: Expr, gaps: Mapping[str, Array]) -> list[UnresolvedTerm]:
    """Return the terms of `tree` that samples with these `gaps` may not resolve on the boxes of `ranges`.

    A cheap first pass encloses the unknowns by their ranges over whole pieces, and clears most boxes. Sharper
    enclosures are used only if it reports a term that involves an unknown or a sampled function.
    """
    if contains(tree, Unknown, Sampled):
        blunt = Ranges(ranges.evaluator, ranges.sides, ranges.sites, sharp=False)
        found = Search(blunt, gaps).unresolved_terms(tree)
        if not any(contains(unresolved_term.argument, Unknown, Sampled) for unresolved_term in found):
            return found
    return Search(ranges, gaps).unresolved_terms(tree)
