"""The points at which the solution may lose smoothness, found from the equation's expression tree."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.operators.lowered import Lowered, local_coefficients
from ldnn_cli.collocation.operators.sampler import BARE, Sampler, bare_sampler, finite_part, holds_unknown
from ldnn_cli.collocation.quadrature.breakpoints import arguments_of_functions, breakpoints_of, find_roots
from ldnn_cli.expression.calculus import difference, simplify
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    JUMPS,
    Call,
    Expr,
    Integral,
    Symbol,
    Unknown,
    call,
    free_symbols,
    substitute,
    walk,
)
from ldnn_cli.problem.structure import ASIDE, SMALLEST_PLACE

_SOURCE = temporary("p")  # the position of a breakpoint that is being propagated
_GENERATIONS = 14  # each integration makes a propagated breakpoint one order smoother
_MOST_TURNING_POINTS = 4
_FORESIGHT = 1e2  # how far along a half-line zeros without a closed form are sought in advance
# A spline's knot becomes an edge if its roughness exceeds this many tolerances, unless there are more than
# this many such knots.
_ROUGH, _MOST_ROUGH = 30.0, 2000
# The most propagated breakpoints in a march, and otherwise by the number of variables. Each costs a piece.
_MOST_ECHOES_MARCHED, _MOST_ECHOES = 400, {1: 24, 2: 2}
# Points closer than _SAME times their magnitude are merged. Near zero, the magnitude is taken to be at least
# _BESIDE_ZERO times the scale of the other points.
_SAME, _BESIDE_ZERO = 1e-13, 1e-3


def find_edges(lowered: Lowered, axis: int, tolerance: float, deadline: float = math.inf) -> Array:
    """Return the sorted interior points along one variable at which the mesh must have an edge.

    They are the user's breakpoints, the switches and singularities of the known functions, the turning points
    of a boundary-value problem, and the rough knots of sampled functions. These and the ends of the domain
    are then propagated through delays and kernels, as in the breakpoint tracking of delay equations.
    """
    if lowered.edges_known:
        return np.array(lowered.breakpoints[axis])
    found = _edges_found(lowered, axis, tolerance)
    if not found:
        found.append(_tracked(lowered, axis, tolerance, deadline))
    return found[0].copy()


@lru_cache(maxsize=8)
def _edges_found(lowered: Lowered, axis: int, tolerance: float) -> list[Array]:
    """Return the place in which `find_edges` keeps its result, which does not depend on the deadline."""
    return []


def _tracked(lowered: Lowered, axis: int, tolerance: float, deadline: float) -> Array:
    sampler, variable = bare_sampler(lowered, deadline), lowered.variables[axis]
    (low, high), marched = lowered.domain[axis], lowered.causal and not axis

    def zeros(function: Expr, name: str, sources: Array | None = None) -> Array:
        """Return the zeros of a known function inside the domain, with `_SOURCE` at each of `sources`."""
        if holds_unknown(function) or not free_symbols(function) <= {name, _SOURCE}:
            return np.zeros(0)
        sites = {} if sources is None else {_SOURCE: Anchored(sources[:, None])}
        shape = (1 if sources is None else len(sources), 1)
        ends = [Anchored(np.full(shape, end)) for end in finite_part(low, high, _FORESIGHT)]
        found = find_roots(function, name, sites, ends[0], ends[1], sampler).total().ravel()
        return found[(found > low) & (found < high)]

    edges = [np.array(lowered.breakpoints[axis])]
    for tree in (*lowered.residuals, *lowered.edge_conditions):
        marked = [(mark, variable) for mark in breakpoints_of(tree, variable)]
        if len(lowered.variables) == 1:  # a breakpoint of the integrand at a fixed s may give one at x = s
            integrals = [node for node in walk(tree) if isinstance(node, Integral)]
            marked += [
                (mark, node.variable)
                for node in integrals
                for mark in breakpoints_of(node.body, node.variable)
            ]
        edges += [zeros(mark.function, name) for mark, name in marked]
        if (
            max(lowered.orders_along(axis)) > 1 and not marched
        ):  # a layer may sit where a coefficient changes sign
            turning = np.concatenate(
                [np.zeros(0), *(zeros(factor, variable) for factor in local_coefficients(tree))]
            )
            edges += [turning] * (len(turning) <= _MOST_TURNING_POINTS)
        for argument, owner in arguments_of_functions(tree, variable):
            if isinstance(owner, str):
                function = lowered.functions[owner]
                rough = function.points[function.roughness > _ROUGH * tolerance]
                if 0 < len(rough) <= _MOST_ROUGH:
                    edges.append(zeros(difference(argument, Symbol(_SOURCE)), variable, rough))
    known = _distinct(np.concatenate(edges), np.array([low, high]))
    relations = list(
        dict.fromkeys(found for tree in lowered.residuals for found in _echoes(tree, variable, axis))
    )
    ends = np.array([end for end in (low, high) if math.isfinite(end)])
    fresh = np.concatenate([known, ends])
    # An argument that crosses an end has made a switch above. One that only touches it leaves no kink to pass
    # on.
    touches = [
        zeros(delay, variable, ends) for tree in lowered.residuals for delay in _delays(tree, variable, axis)
    ]
    known = np.append(known, _distinct(np.concatenate([ends, *touches]), np.append(known, [low, high])))
    most_edges = len(known) + (_MOST_ECHOES_MARCHED if marched else _MOST_ECHOES[len(lowered.variables)])
    for _ in range(most_edges if _keeps_kinks(lowered) else _GENERATIONS):
        if not (len(fresh) and relations):
            break
        echoes = np.concatenate([zeros(relation, variable, fresh) for relation in relations])
        fresh = _distinct(echoes, np.concatenate([known, [low, high]]))[: most_edges - len(known)]
        known = np.concatenate([known, fresh])
    return np.sort(known)


def _distinct(points: Array, known: Array) -> Array:
    """Return the sorted `points` strictly inside the range of `known`, without near duplicates.

    A point is dropped if it differs only by rounding from a known one or from the one before it.
    """
    kept: list[float] = []
    finite = known[np.isfinite(known)]
    size = min(np.ptp(known), np.abs(points).max(initial=0.0))
    for point in np.sort(points[(points > known.min()) & (points < known.max())]):
        if np.all(
            np.abs(np.append(finite, kept[-1:]) - point) > _SAME * max(abs(point), _BESIDE_ZERO * size)
        ):
            kept.append(float(point))
    return np.array(kept)


def _delays(tree: Expr, variable: str, axis: int) -> Iterator[Expr]:
    """Yield g(x) - p for each moved argument g of an unknown."""
    for argument, owner in arguments_of_functions(tree, variable):
        if owner == axis and argument != Symbol(variable):
            yield difference(argument, Symbol(_SOURCE))


def _echoes(tree: Expr, variable: str, axis: int) -> Iterator[Expr]:
    """Yield functions of x and p that vanish where a breakpoint at p causes another at x.

    For a delayed term y(g(x)) that is g(x) - p. For a kernel that is not smooth on h(x, s) = 0 it is h(x, p).
    """
    source = Symbol(_SOURCE)
    yield from _delays(tree, variable, axis)
    for node in walk(tree):
        if isinstance(node, Integral) and (Symbol(node.variable), axis) in arguments_of_functions(
            node.body, node.variable
        ):
            for mark in breakpoints_of(node.body, node.variable):
                if variable in free_symbols(mark.function):
                    yield simplify(substitute(mark.function, {node.variable: source}))


def _keeps_kinks(lowered: Lowered) -> bool:
    """Return whether the equation is of neutral type, so that propagated breakpoints get no smoother.

    That is so if a highest derivative occurs at a shifted argument outside the integrals.
    """
    variables = tuple(map(Symbol, lowered.variables))
    return any(
        isinstance(node, Unknown)
        and node.args != variables
        and node.order == lowered.orders[lowered.unknowns.index(node.name)]
        for tree in lowered.residuals
        for node in walk(tree, into_integrals=False)
    )


@lru_cache(maxsize=64)
def is_singular_at(lowered: Lowered, axis: int, point: float, with_diagonal: bool) -> bool:
    """Return whether a known function is singular when x and the integration variable equal `point`.

    A singularity that involves both, such as that of 1/sqrt(x - s), counts only `with_diagonal`.
    """
    sampler, variable = bare_sampler(lowered), lowered.variables[axis]
    for tree in (*lowered.residuals, *lowered.edge_conditions):
        for part, name in _parts(tree, variable):
            sites = dict.fromkeys((variable, name), Anchored(np.array([[point]]), 0.0, np.zeros((1, 1))))
            for mark in breakpoints_of(part, name):
                known = mark.kind == "singular" and free_symbols(mark.function) <= sites.keys()
                known &= with_diagonal or len(free_symbols(mark.function)) == 1
                if known and sampler.value(mark.function, sites).item() == 0:
                    return True
    return False


def _parts(tree: Expr, variable: str) -> list[tuple[Expr, str]]:
    """Return the equation and each of its integrands, paired with the variable that it is a function of."""
    return [
        (tree, variable),
        *((node.body, node.variable) for node in walk(tree) if isinstance(node, Integral)),
    ]


def switches(lowered: Lowered, field: Field, piece: int) -> Array:
    """Return the points within a piece of one variable at which the equation switches, also at events."""
    if len(field.mesh) > 1:
        return np.zeros(0)
    sampler, axis = Sampler(lowered, field, BARE), field.mesh[0]
    low, high = (Anchored(np.full((1, 1), sum(axis.edge(index)))) for index in (piece, piece + 1))
    found = [np.zeros(0)]
    for tree in lowered.residuals:
        for part, name in _parts(tree, lowered.variables[0]):
            for mark in breakpoints_of(part, name):
                if mark.kind == "switch" and free_symbols(mark.function) == {name}:
                    found.append(find_roots(mark.function, name, {}, low, high, sampler).total().ravel())
    return _distinct(np.concatenate(found), np.array([low.anchor.item(), high.anchor.item()]))


def belongs_left(lowered: Lowered, axis: int, edges: Array) -> Array:
    """Return, for each edge, whether a jump there takes its left-hand value, as where(x <= c, ...) does."""
    sampler, variable = bare_sampler(lowered), lowered.variables[axis]
    left = np.zeros(len(edges), bool)
    around = {
        variable: Anchored(
            edges[:, None]
            + np.spacing(np.abs(edges) + SMALLEST_PLACE)[:, None] * np.array([-ASIDE, 0, ASIDE])
        )
    }
    for node in walk(call("+", *lowered.residuals)):
        tests = isinstance(node, Call) and node.name in JUMPS and not holds_unknown(node)
        if tests and free_symbols(node) == {variable}:
            before, at, after = sampler.value(node, around).T
            left |= (at == before) & (at != after)
    return left
