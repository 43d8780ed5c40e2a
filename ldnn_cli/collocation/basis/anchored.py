"""Numbers that keep their distance from a nearby point exactly.

At s = x - 1e-40 a float cannot tell s from x, yet (x - s)**-0.9 still has 1e-4 of its integral
closer in than that. So a number is held as three parts, each small beside the one before:

    anchor + offset + distance

The anchor is a float such as an end of the domain, the offset places an edge or a collocation point
beside it, and the distance places a quadrature node beside that. Arithmetic carries the change that
each part causes, so in x - s or 1 - s/x the large parts cancel exactly and the
small one survives. Any other function of such numbers is the business of `formulas`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.expression.numeric import Array, numpy_function
from ldnn_cli.expression.tree import COMPARISONS

_CANCELLED = 16 * EPS  # a sum this small relative to its terms is rounding error, and counts as zero
CLOSE = 1e-4  # an offset is stored separately only while it is below this fraction of its anchor


class Anchored(NamedTuple):
    """An array of numbers, each held as the unevaluated sum anchor + offset + distance.

    The parts broadcast against each other. A part that is the Python float 0.0 is absent, and arithmetic
    skips it.
    """

    anchor: Any
    offset: Any = 0.0
    distance: Any = 0.0

    @property
    def plain(self) -> bool:
        """Whether the offset and the distance are both absent, so that the anchor is the whole number."""
        return _absent(self.offset) and _absent(self.distance)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast(*self).shape

    def total(self) -> Array:
        """Return the sum of the three parts, rounded to floats."""
        return np.asarray(_plus(_plus(self.anchor, self.offset), self.distance))

    def each(self, change: Callable[[Array], Array]) -> "Anchored":
        """Return the result of applying `change`, such as indexing or reshaping, to each array part."""
        return Anchored(*[change(part) if getattr(part, "ndim", 0) else part for part in self])

    def at(self, index: Any) -> "Anchored":
        return self.each(lambda part: part[index])

    def settled(self) -> "Anchored":
        """Return the same numbers with the distance added to the offset.

        An offset of at least `CLOSE` times its anchor is added to the anchor in turn, as one float is then
        accurate enough.
        """
        if self.plain:
            return self
        small = _plus(self.offset, self.distance)
        close = np.abs(small) < CLOSE * np.abs(self.anchor)
        offset = np.where(close, small, 0.0)
        return Anchored(np.where(close, self.anchor, self.anchor + small), offset if offset.any() else 0.0)

    def reanchored(self, anchor: Array) -> "Anchored":
        """Return these settled points, measured from `anchor` where their anchors nearly equal it.

        The difference of the two anchors moves into the offset, where `add` does not discard it as rounding
        error.
        """
        shift = self.anchor - anchor
        near = np.abs(shift) <= 4 * _CANCELLED * np.abs(anchor)
        return Anchored(np.where(near, anchor, self.anchor), self.offset + np.where(near, shift, 0.0))

    def sort_key(self) -> Array:
        """Return keys that order the points to more than the precision of a float.

        A key is complex, with the rounded sum as its real part and the rounding error as its imaginary part.
        NumPy orders complex numbers lexicographically.
        """
        small = _plus(self.offset, self.distance)
        high = np.asarray(self.anchor + small)
        key = high.astype(complex)
        key.imag = np.where(np.isfinite(high), (self.anchor - high) + small, 0.0)
        return key

    def beyond(self, other: "Anchored") -> Array:
        """Return self - other as floats, subtracting part by part so that equal anchors cancel exactly."""
        near = _plus(self.anchor - other.anchor, self.offset - other.offset)
        return np.asarray(_plus(near, self.distance - other.distance))


def join(points: Sequence[Anchored], axis: int = -1) -> Anchored:
    """Concatenate settled points."""
    anchors = [np.asarray(point.anchor) for point in points]
    offsets = [filled(point.offset, anchor.shape) for point, anchor in zip(points, anchors, strict=True)]
    return Anchored(np.concatenate(anchors, axis), np.concatenate(offsets, axis))


def some_rows(sites: Mapping[str, Anchored], rows: Array | slice) -> dict[str, Anchored]:
    """Return these rows of the sites, in whose arrays a single row stands for all."""
    return {
        name: point.each(lambda part: part[rows] if len(part) > 1 else part) for name, point in sites.items()
    }


def _absent(part: Any) -> bool:
    return type(part) is float and part == 0.0


def _plus(a: Any, b: Any) -> Any:
    return b if _absent(a) else a if _absent(b) else a + b


def _times(a: Any, b: Any) -> Any:
    return 0.0 if _absent(a) or _absent(b) else a * b


def _cancelling_sum(a: Any, b: Any) -> Any:
    """Return a + b, or exactly zero where the sum is below `_CANCELLED` times |a|."""
    if _absent(a) or _absent(b):
        return _plus(a, b)
    total = a + b
    return np.where(np.abs(total) < _CANCELLED * np.abs(a), 0.0, total)


def add(a: Anchored, b: Anchored) -> Anchored:
    """Return a + b part by part. Unless both are plain, parts that cancel to rounding level give zero."""
    if a.plain and b.plain:
        return Anchored(a.anchor + b.anchor)
    return Anchored(
        _cancelling_sum(a.anchor, b.anchor),
        _cancelling_sum(a.offset, b.offset),
        _plus(a.distance, b.distance),
    )


def _sum(terms: Sequence[Anchored]) -> Anchored:
    """Return the sum of the terms, with compensated summation (TwoSum) of three or more anchors.

    In x - s - c the rounding error of x - s would shift a narrow kernel. So that error is added back, unless
    the anchors have cancelled.
    """
    total = reduce(add, terms)
    if len(terms) < 3:
        return total
    running, lost = terms[0].anchor, 0.0
    for term in terms[1:]:
        before, running = running, running + term.anchor
        taken = running - before
        lost = lost + (before - (running - taken)) + (term.anchor - taken)
    kept = np.isfinite(lost) & (total.anchor != 0) & (total.anchor == running)
    return total._replace(anchor=total.anchor + np.where(kept, lost, 0.0))


def negate(a: Anchored) -> Anchored:
    return Anchored(*(_times(part, -1.0) for part in a))


def multiply(a: Anchored, b: Anchored) -> Anchored:
    """Return a * b, with the changes that the offsets and the distances cause as its offset and distance."""
    a_near, b_near = _plus(a.anchor, a.offset), _plus(b.anchor, b.offset)
    offset = _cancelling_sum(_times(a.anchor, b.offset), _times(a.offset, b_near))
    distance = _plus(_times(a_near, b.distance), _times(a.distance, _plus(b_near, b.distance)))
    return Anchored(a.anchor * b.anchor, offset, distance)


def divide(a: Anchored, b: Anchored) -> Anchored:
    """Return a / b. A divisor in parts is inverted by 1/(u + h) - 1/u = -h / (u (u + h))."""
    if b.plain:
        return Anchored(np.divide(a.anchor, b.anchor), *(0.0 if _absent(p) else p / b.anchor for p in a[1:]))
    return multiply(a, _smooth(b, np.reciprocal, lambda u, h: -h / u / (u + h)))


def _smooth(u: Anchored, function: Callable[[Any], Any], change: Callable[[Any, Any], Any]) -> Anchored:
    """Return f(u) for a smooth `function` f, given change(v, h) = f(v + h) - f(v).

    The increments that the offset and the distance cause stay separate parts while they are less than half
    the value, or the value is zero. Elsewhere f is evaluated at the summed argument.
    """
    point, parts = u.anchor, [function(u.anchor)]
    for step in u[1:]:
        if _absent(step):
            parts.append(0.0)
            continue
        increment, value = change(point, step), reduce(_plus, parts)
        small = (np.abs(increment) < 0.5 * np.abs(value)) | (
            (value == 0) & (np.abs(step) < 0.5 * np.abs(point)) & np.isfinite(increment)
        )
        point = point + step
        whole = function(point)
        parts = [np.where(small, parts[0], whole), *(_only(small, part) for part in parts[1:])]
        parts.append(_only(small, increment))
    return Anchored(*parts)


def _only(mask: Array, part: Any) -> Any:
    return part if _absent(part) else np.where(mask, part, 0.0)


def _choose(mask: Array, a: Anchored, b: Anchored) -> Anchored:
    pairs = zip(a, b, strict=True)
    return Anchored(*(0.0 if _absent(p) and _absent(q) else np.where(mask, p, q) for p, q in pairs))


def _defined(test: Array, chosen: Anchored, *sources: Anchored) -> Anchored:
    """Return `chosen`, with NaN wherever one of the `sources` of the test is NaN.

    A test that is NaN only because it subtracts two infinities leaves the choice as it is.
    """
    if not np.isnan(test).any():
        return chosen
    undefined = reduce(np.logical_or, (np.isnan(source.total()) for source in sources))
    return chosen._replace(anchor=np.where(undefined, np.nan, chosen.anchor))


def apply(name: str, *args: Anchored) -> Anchored:
    """Return the function `name` of the expression language, applied to anchored arguments.

    Arithmetic and the piecewise functions take account of the small parts. Any other
    function is evaluated at the rounded sums.
    """
    function = numpy_function(name)
    if all(arg.plain for arg in args):
        return Anchored(function(*(arg.anchor for arg in args)))
    first, last = args[0], args[-1]
    match name:
        case "+":
            return _sum(args)
        case "neg":
            return negate(first)
        case "*":
            return multiply(first, last)
        case "/":
            return divide(first, last)
        case "**" if last.plain:
            p = last.anchor
            return _smooth(
                first, lambda u: np.power(u, p), lambda u, h: np.power(u, p) * np.expm1(p * np.log1p(h / u))
            )
        case "abs":
            return _choose(first.total() < 0, negate(first), first)
        case "floor":
            nearest = np.rint(first.total())
            return Anchored(nearest - (add(first, Anchored(-nearest)).total() < 0))
        case "min" | "max":
            excess = add(first, negate(last)).total()
            return _defined(excess, _choose((excess < 0) == (name == "min"), first, last), first, last)
        case "where":
            return _defined(first.total(), _choose(first.total() != 0, args[1], last), first)
        case _ if name in COMPARISONS:
            return Anchored(function(add(first, negate(last)).total(), 0.0))
    return Anchored(function(*(arg.total() for arg in args)))
