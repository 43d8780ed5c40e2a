"""Event location during a march: a blow-up, an extinction, or a switch that depends on the unknowns.

The equations that hold up to and after an event are in `operators.events`.
"""

import math

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import Edge
from ldnn_cli.collocation.operators.events import Held, event_functions, roots_of_unknowns
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown
from ldnn_cli.collocation.quadrature.breakpoints import find_roots
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, signed_terms

# ------------------------------------------------------------------------------------------------------------
# What a march is heading for: a blow-up, or the arrival of a root's argument at zero.
#
# A power of the distance D to a point ahead has f''/f' - f'/f = 1/D, whatever the power is. So the end of the
# last piece tells how far the next may go.

INSIDE = 1 - 1e-12  # in a piece's own coordinate, where it cannot be taken for its neighbour
_LEVEL, _LOWEST_LEVEL = 0.1, 1e-14  # of a piece's accuracy, but above rounding
_ALMOST = 1e5  # levels above zero
_BLURRED = 1e3  # levels, below which rounding may hide the distance
_ARRIVING = 3.0  # lengths of the last piece; what only decays has no point so near
_AGREEMENT = 0.25  # between the distances that two sets of derivatives give, for a power


def distance_ahead(value: Array, slope: Array, curvature: Array) -> Array:
    """Return D = 1/(f''/f' - f'/f), or infinity if the point lies behind."""
    rate = curvature / slope - slope / value
    return np.where(rate > 0, 1 / rate, np.inf)


def distance_to_blow_up(field: Field) -> float:
    """Return the distance from the end of the field to a blow-up, or infinity if none is in sight.

    D is computed from f, f', f'' and again from f', f'', f'''. The two agree only if f behaves like a power.
    """
    axis = field.mesh[0]
    ends = np.concatenate([axis.at_an_end(np.array([-1]), 1.0, field.terms, order) for order in range(4)])
    derivatives = ends @ field.coefficients[-1].T
    near, far = distance_ahead(*derivatives[:3]), distance_ahead(*derivatives[1:])
    rising = derivatives[1] * derivatives[2] > 0
    return float(far[rising & (np.abs(near / far - 1) < _AGREEMENT)].min(initial=math.inf))


class Extinctions:
    """Watches the arguments of roots, and smooths each root whose argument has all but arrived at zero."""

    def __init__(self) -> None:
        self._largest: dict[Expr, float] = {}
        self._levels: dict[Expr, float] = {}

    def levels(self) -> tuple[tuple[Expr, float], ...]:
        return tuple(self._levels.items())

    def distance(self, lowered: Lowered, field: Field, accuracy: float) -> float:
        """Return the distance from the end of `field` to the next point at which such an argument
        vanishes.
        """
        nearest, sampler = math.inf, Sampler(lowered, field, Fineness(field.terms))
        for argument, variable in roots_of_unknowns(lowered):
            t, rate = np.array([-1.0, 1.0]), derivative(argument, variable)
            # Just inside the last piece, which the edge itself need not count as.
            ends = {
                variable: field.mesh[0]
                .points(np.full(2, len(field.mesh[0]) - 1), t * INSIDE)
                .at(np.s_[:, None])
            }
            value, slope, curvature = (
                filled(sampler.value(tree, ends), (2, 1))
                for tree in (argument, rate, derivative(rate, variable))
            )
            largest = self._largest[argument] = max(self._largest.get(argument, 0.0), value.max())
            level = largest * max(_LEVEL * accuracy, _LOWEST_LEVEL)
            ahead = distance_ahead(value, slope, curvature)[1, 0]
            if slope[1, 0] < 0 and value[1, 0] > _BLURRED * self._levels.get(argument, 0.0):
                nearest = min(nearest, ahead)
                if value[1, 0] < _ALMOST * level and ahead < _ARRIVING * field.mesh[0].widths[-1]:
                    self._levels.setdefault(argument, level)
        return nearest


# ------------------------------------------------------------------------------------------------------------
# Events at which the unknowns of a march make the equation switch.

_MOST_TRIES = 6  # with switches held, on one piece; more mean that it slides along a switch
_AT_AN_EDGE, _JUST_BEYOND = 1e-15, 1e-7  # of a piece; so far, one step of Newton's method is exact
# A root so many roundings from the start, within these shares of a piece, is the last switch again.
_ROUNDINGS, _AT_THE_START = 100.0, (1e-11, 1e-5)
_DROWNING = 100.0  # times the threshold
_NEAR_AN_END = 0.999


def _blur(sampler: Sampler, function: Expr, variable: str) -> float:
    """How far rounding on the piece before the last one can move a switch at their joint."""
    axis = sampler.mesh[0]
    before = {variable: axis.points(np.full((3, 1), max(len(axis) - 2, 0)), np.linspace(-1, 1, 3)[:, None])}
    size = max(np.abs(sampler.value(term, before)).max() for _, term in signed_terms(function))
    start = axis.points(np.array([[len(axis) - 1]]), np.array([[-INSIDE]]))
    rate = np.abs(sampler.value(derivative(function, variable), {variable: start})).max()
    share = _ROUNDINGS * EPS * size / rate / axis.widths[-1] if len(axis) > 1 else 0.0
    return float(np.clip(np.nan_to_num(share), *_AT_THE_START) * axis.widths[-1])


def _is_drowned(sampler: Sampler, function: Expr, variable: str, low: float, event: float) -> bool:
    """Whether the values before a threshold are so large that their rounding hides the crossing."""
    ends = {variable: Anchored(np.array([[low], [event]]))}
    known = (term for _, term in signed_terms(function) if not holds_unknown(term))
    threshold = max((np.abs(sampler.value(term, ends)).min() for term in known), default=0.0)
    size, rate = (
        np.abs(filled(sampler.value(tree, ends), (2, 1)))
        for tree in (function, derivative(function, variable))
    )
    return bool(threshold and size[0, 0] > _DROWNING * (threshold + rate[1, 0] * (event - low)))


class Switches:
    """Locates the first event on a piece that was trained with all switches held."""

    def __init__(self, lowered: Lowered) -> None:
        self.lowered, self.watching = lowered, False  # it starts to watch once an attempt has missed
        self._signs: dict[Expr, float] = {}
        self._due: list[Expr] = []  # those that switch at the end of the present piece
        self._tries = 0  # on this piece

    def held(self, lowered: Lowered) -> Held:
        """Of the switches that are left in `lowered`, once roots have been softened."""
        self.lowered = lowered
        left = (
            [function for function, _ in event_functions(lowered)]
            if self.watching and self._tries < _MOST_TRIES
            else []
        )
        return tuple((function, self._signs.setdefault(function, 1.0)) for function in left)

    def start_watching(self, field: Field) -> bool:
        """With the sides on which the last piece of `field` starts. False if there is nothing new in that."""
        new, self.watching = bool(event_functions(self.lowered)) and not self.watching, True
        if new:
            self._observe(field, -_NEAR_AN_END)
        return new

    def _observe(self, field: Field, t: float) -> None:
        sampler, axis = Sampler(self.lowered, field, Fineness(field.terms)), field.mesh[0]
        point = axis.points(np.array([[len(axis) - 1]]), np.array([[t]]))
        for function, variable in event_functions(self.lowered):
            self._signs[function] = -1.0 if sampler.value(function, {variable: point}).item() < 0 else 1.0

    def let_go(self) -> None:
        """For this piece, on which a side held may be one that has no solution."""
        self._tries = _MOST_TRIES

    def review(self, field: Field, room: float) -> Edge | bool:
        """On the last piece of `field`: True if a sign was wrong, or else the first switch, if any is due.

        One that is just beyond the piece counts too, if there is `room` for that.
        """
        axis, sampler = field.mesh[0], Sampler(self.lowered, field, Fineness(field.terms))
        low, high = (sum(axis.edge(index)) for index in (-2, -1))
        margin, reach = (
            max(_AT_AN_EDGE * (high - low), 4 * math.ulp(high)),
            min(_JUST_BEYOND * (high - low), room),
        )
        firsts, wrong = {}, False

        def at(place: float) -> Anchored:
            return Anchored(np.full((1, 1), place))

        for function, variable in event_functions(self.lowered):
            roots = find_roots(function, variable, {}, at(low), at(high), sampler).total()
            again = max(margin, _blur(sampler, function, variable))
            first = roots[(roots > low + again) & (roots < high - margin)].min(initial=high)
            if (
                sampler.value(function, {variable: at(low / 2 + first / 2)}).item() * self._signs[function]
                < 0
            ):
                self._signs[function], wrong = -self._signs[function], True
            value, rate = (
                sampler.value(tree, {variable: at(high)})
                for tree in (function, derivative(function, variable))
            )
            beyond = -(value / rate).item()
            firsts[function] = (
                first if first < high else high + beyond if margin < beyond < reach else math.inf
            )
        event = min(firsts.values())
        self._tries += wrong or math.isfinite(event)
        if wrong or math.isinf(event):
            return wrong
        self._due = [function for function, first in firsts.items() if first == event]
        thrown = (pair for pair in event_functions(self.lowered) if pair[0] in self._due)
        if any(_is_drowned(sampler, *pair, low, event) for pair in thrown):
            self._due, event = [], low / 2 + event / 2
        return float(event), 0.0

    def passed(self, field: Field, at_an_event: bool) -> None:
        """The last piece of `field` is finished."""
        if self.watching and self._tries >= _MOST_TRIES:
            self._observe(field, _NEAR_AN_END)
        for function in self._due if at_an_event else ():
            self._signs[function] *= -1
        self._due, self._tries = [], 0
