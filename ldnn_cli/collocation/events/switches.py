"""Event location: the points at which an unknown makes `where`, `abs`, `min` or the like switch.

Up to an event, the equation is solved with each switch frozen on one branch. That solution is smooth across
the event, which is therefore found as a root of the event function, as in an ODE solver. The step then ends
there, and what is left of the distance between the two enters the error estimate.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.field import Field, denoised
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.mesh import JUST_INSIDE, Edge
from ldnn_cli.collocation.enclosure.ranges import switch_function
from ldnn_cli.collocation.operators.lowered import Lowered, leads_locally
from ldnn_cli.collocation.operators.sampler import Sampler, holds_unknown
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.breakpoints import find_roots
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    COMPARISONS,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Symbol,
    call,
    contains,
    free_symbols,
    map_children,
    signed_terms,
    walk,
)

FrozenSwitches = tuple[
    tuple[Expr, float], ...
]  # what changes sign at each switch, and the sign that it is given


def _can_freeze(integral: Integral, lowered: Lowered) -> bool:
    """Return whether the integral runs from the start of the domain to x and contains no other integral."""
    start = Number(lowered.domain[0][0])
    return (integral.lower, integral.upper) == (start, Symbol(lowered.variables[0])) and not contains(
        integral.body, Integral
    )


@lru_cache(maxsize=16)
def event_functions(lowered: Lowered) -> list[tuple[Expr, str]]:
    """Return the event functions, each with its one variable.

    An event function depends on the unknowns, and changes sign where a switch that can be frozen changes
    branch.
    """
    found = []
    for tree in lowered.residuals if len(lowered.variables) == 1 else ():
        outer = list(walk(tree, into_integrals=False))
        integrals = [node for node in outer if isinstance(node, Integral) and _can_freeze(node, lowered)]
        for nodes, variable in (
            (outer, lowered.variables[0]),
            *((walk(node.body), node.variable) for node in integrals),
        ):
            two_sided = (node for node in nodes if not (isinstance(node, Call) and node.name == "floor"))
            functions = filter(None, map(switch_function, two_sided))
            found += [
                (f, variable)
                for f in functions
                if holds_unknown(f) and free_symbols(f) == {variable} and not contains(f, Integral)
            ]
    return list(dict.fromkeys(found))


@lru_cache(maxsize=16)
def with_switches_frozen(lowered: Lowered, frozen: FrozenSwitches, start: float) -> Lowered:
    """Return the problem with each switch in `frozen` fixed on the branch of the given sign.

    An integral over the past is split at `start`, and its switches are frozen only from there on.
    """
    signs = dict(frozen)

    def freeze(node: Expr) -> Expr:
        if isinstance(node, Integral):
            if not _can_freeze(node, lowered) or (body := freeze(node.body)) == node.body:
                return node
            ahead = replace(node, body=simplify(body), lower=Number(start))
            return (
                ahead if node.lower == Number(start) else call("+", replace(node, upper=Number(start)), ahead)
            )
        function, node = switch_function(node), map_children(node, freeze)
        if function not in signs or not isinstance(node, Call) or node.name == "floor":
            return node
        sign = Number(signs[function])
        if node.name in ("min", "max"):
            return node.args[(sign.value > 0) == (node.name == "min")]
        if node.name in COMPARISONS:
            return call(node.name, sign, ZERO)
        return call("*", sign, node.args[0]) if node.name == "abs" else sign

    return (
        replace(lowered, residuals=tuple(simplify(freeze(tree)) for tree in lowered.residuals))
        if frozen
        else lowered
    )


# ------------------------------------------------------------------------------------------------------------
# Locating the events during a march.

_MOST_TRIES = 6  # with switches frozen, on one piece; more mean that it slides along a switch
_AT_AN_EDGE, _JUST_BEYOND = 1e-15, 1e-7  # of a piece; so far, one step of Newton's method is exact
# A root so many roundings from the start, within these shares of a piece, is the last switch again.
_ROUNDINGS, _AT_THE_START = 100.0, (1e-11, 1e-5)
_DROWNING = 100.0  # times the threshold
_NEAR_AN_END = 0.999


def _blur(sampler: Sampler, function: Expr, variable: str) -> float:
    """How far rounding on the piece before the last one can move a switch at the edge between them."""
    axis = sampler.mesh[0]
    before = {variable: axis.points(np.full((3, 1), max(len(axis) - 2, 0)), np.linspace(-1, 1, 3)[:, None])}
    size = max(np.abs(sampler.value(term, before)).max() for _, term in signed_terms(function))
    start = axis.points(np.array([[len(axis) - 1]]), np.array([[-JUST_INSIDE]]))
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
    """Locates the first event on a piece that was trained with all switches frozen."""

    def __init__(self, lowered: Lowered) -> None:
        self.lowered, self.watching = lowered, False  # it starts to watch once an attempt has missed
        self._signs: dict[Expr, float] = {}
        self._due: list[Expr] = []  # those that switch at the end of the present piece
        self._tries = 0  # on this piece

    def frozen(self, lowered: Lowered) -> FrozenSwitches:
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
        """For this piece, on which a side frozen may be one that has no solution."""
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
        due = (pair for pair in event_functions(self.lowered) if pair[0] in self._due)
        if any(_is_drowned(sampler, *pair, low, event) for pair in due):
            self._due, event = [], low / 2 + event / 2
        return float(event), 0.0

    def passed(self, field: Field, at_an_event: bool) -> None:
        """The last piece of `field` is finished."""
        if self.watching and self._tries >= _MOST_TRIES:
            self._observe(field, _NEAR_AN_END)
        for function in self._due if at_an_event else ():
            self._signs[function] *= -1
        self._due, self._tries = [], 0


# ------------------------------------------------------------------------------------------------------------
# The sliver between an edge and the point at which the event that it stands for really happens.
#
# A derivative has the wrong side's value there. No sample falls into it, but its length follows from how far
# the switch's function is from zero at the edge, and the flatter that crosses, the longer it is.

_INSIDE = 1 - 1e-9  # in a piece's own coordinate
_LONGEST = 1e-6  # of a piece: a switch further from an edge is for the samples to find
_IN_DOUBT = 10.0  # times its error: so near to zero, the function may have crossed it
_TERM_ROUNDINGS = (
    3.0  # of the function's terms; two of them for the clearance that lowering gives a threshold
)
_MAGNIFIED = 1e4  # so that a perturbation shows above the rounding of what it changes


@dataclass(frozen=True)
class Slivers:
    """The jumps that the true solution makes at the edges, as residuals of the continuity conditions."""

    misplaced: Array
    rounding: Array  # of unknown sign
    handed_on: Array  # (perturbations, rows): as the errors of the finished pieces move the switch


def find_slivers(sampler: Sampler, system: System, perturbations: Array | None) -> Slivers | None:
    """Return the jumps that misplaced events cause, or None if there is no event at an edge.

    If an event lies a distance d beyond its edge, the highest derivative has the wrong branch over d. The
    next lower one then jumps by d times the jump of the highest.
    """
    lowered, field, axis = sampler.lowered, sampler.field, sampler.mesh[0]
    functions = [function for function, name in event_functions(lowered) if name in lowered.variables]
    right = np.arange(max(system.first, 1), len(axis))
    if not (functions and len(right) and max(lowered.orders)):
        return None
    each = np.array([_delays(sampler, function, right, perturbations) for function in functions])
    delays = np.take_along_axis(each, np.abs(each).argmax(axis=0)[None], axis=0)[0]
    jumps = np.zeros((len(delays), system.size))
    for equation, unknown in enumerate(lowered.governs):
        if (order := lowered.orders[unknown]) and leads_locally(lowered, equation):
            series = denoised(field.coefficients[:, unknown])
            before, after = (
                (axis.at_an_end(pieces, t, field.terms, order) * series[pieces]).sum(axis=1)
                for pieces, t in ((right - 1, 1.0), (right, -1.0))
            )
            jumps[:, system.last_continuity_rows(unknown)] = (before - after) * delays
    return Slivers(jumps[0], jumps[1], jumps[2:]) if jumps.any() else None


def _delays(sampler: Sampler, function: Expr, right: Array, perturbations: Array | None) -> Array:
    """How far a switch lies beyond the left edge of each of these pieces, or zero if it is elsewhere.

    Further rows hold the rounding of that, and its change under each perturbation.
    """
    (variable,), field, widths = sampler.lowered.variables, sampler.field, sampler.mesh[0].widths[right - 1]
    points = field.mesh[0].points(right - 1, np.full(len(right), _INSIDE))

    def at(tree: Expr, sampler: Sampler = sampler) -> Array:
        return filled(sampler.value(tree, {variable: points.at(np.s_[:, None])}), (len(right), 1))[:, 0]

    value, rate = at(function), at(derivative(function, variable))
    misses = [
        value + rate * field.mesh[0].positions.at(right).beyond(points),
        _TERM_ROUNDINGS * EPS * np.abs([at(term) for _, term in signed_terms(function)]).sum(axis=0),
    ]
    for perturbation in () if perturbations is None else perturbations:
        moved = field.coefficients.copy()
        moved[: len(perturbation)] += _MAGNIFIED * perturbation
        misses.append((at(function, replace(sampler, field=Field(field.mesh, moved))) - value) / _MAGNIFIED)
    there = np.abs(misses[0]) < np.maximum(
        _LONGEST * np.abs(rate) * widths, _IN_DOUBT * np.abs(misses[1:]).max(axis=0)
    )
    extent = field.mesh[0].widths.sum()
    return np.where(there, np.nan_to_num(-np.array(misses) / rate).clip(-extent, extent), 0.0)
