"""Evaluate a known formula to full accuracy, wherever floats cancel, overflow or underflow in it.

1. The formula is evaluated in floats, with a running error bound. Its affine parts, such as x - s, are
   evaluated in anchored arithmetic, which is exact however near the two points are.
2. At the points where the bound shows lost digits, the formula's sums are evaluated again in ball arithmetic,
   with as many bits as it takes. If that is not enough, the whole formula is.
3. What even that cannot give keeps its float and its bound, which enters the error estimate.

A formula in which nothing can cancel needs no bound, unless a part of it is huge.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis import anchored
from ldnn_cli.collocation.basis.anchored import Anchored, some_rows
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.expression.calculus import never_negative, slope, vanishing_factors
from ldnn_cli.expression.numeric import Array, evaluate, numpy_function
from ldnn_cli.expression.rounding import (
    DELICATE,
    ROUND_OFF,
    UNDERFLOW,
    Bounded,
    is_elementary,
    program,
    with_error,
)
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import (
    COMPARISONS,
    JUMPS,
    Call,
    Expr,
    Number,
    Symbol,
    free_symbols,
    signed_terms,
)

Sites = Mapping[str, Anchored]
Harmless = Callable[[Array, Array], Array]

# In round-offs. The bound is some ten times the error, so twelve digits are left. What is lost enters the
# estimate, and a lower threshold would take every large argument of a sine for a loss.
_LOST = 16000.0
_SWITCHING = (*COMPARISONS, "min", "max", "floor")
_BLOCK = 8000  # points that are evaluated together, so that all steps' results stay in the processor's cache
_HUGE = 1e100  # A larger factor may be about to overflow, or to bring back one that has underflowed.
_MOST_REMEMBERED = 2_000_000  # values, which take 50 MB with their points and their bounds
# These overflow only where the formula is infinite, or where an argument did.
_BOUNDED = ("+", "neg", "*", "/", "abs", "sqrt", "sin", "cos", "log", "where", "sign", *_SWITCHING)


@lru_cache(maxsize=16384)
def is_formula(tree: Expr) -> bool:
    """Return whether a tree holds only numbers, variables and built-in functions."""
    if isinstance(tree, Call):
        return not isinstance(tree.name, Routine) and all(map(is_formula, tree.args))
    return isinstance(tree, Number | Symbol)


@lru_cache(maxsize=16384)
def _is_affine(tree: Expr) -> bool:
    return all(isinstance(slope(tree, name), Number) for name in free_symbols(tree))


def _is_exact(node: Expr) -> bool:
    """Return whether anchored arithmetic evaluates this sum or switch of affine terms without loss."""
    return isinstance(node, Call) and node.name in ("+", *_SWITCHING) and all(map(_is_affine, node.args))


@lru_cache(maxsize=16384)
def may_cancel(tree: Expr) -> bool:
    """Return whether floats may lose many digits in a tree. Its parts that are no formula do not count."""
    if isinstance(tree, Number):
        return not (tree.is_exact or 1 / _HUGE < abs(tree.value) < _HUGE or tree.value == 0)
    if not isinstance(tree, Call) or _is_exact(tree):
        return False
    first, last = tree.args[0], tree.args[-1]
    here = (
        (tree.name == "+" and not all(map(never_negative, tree.args)))
        or tree.name in _SWITCHING
        # sin(x - s) is accurate at s = x. A sine's other zeros matter where its argument is scaled, as in
        # sin(pi*s).
        or (tree.name in DELICATE and not (tree.name in ("sin", "cos") and _is_exact(first)))
        or (
            tree.name == "**"
            and not (abs(last.value) < 100 if isinstance(last, Number) else _is_exact(first))
        )
    )
    return (here and is_formula(tree)) or any(map(may_cancel, tree.args))


def anchored_values(tree: Expr, sites: Sites) -> Anchored:
    """Return a formula as anchored numbers. Only arithmetic and switches keep the small parts apart."""
    if isinstance(tree, Symbol):
        return sites[tree.name]
    if isinstance(tree, Number):
        return Anchored(np.asarray(tree.value))
    assert isinstance(tree, Call)
    if tree.name == "+" and _is_rational(tree):  # as one sum, however it is bracketed
        terms = ((sign, anchored_values(term, sites)) for sign, term in signed_terms(tree))
        return anchored.apply("+", *(term if sign > 0 else anchored.negate(term) for sign, term in terms))
    if _is_rational(tree):
        return anchored.apply(tree.name, *(anchored_values(arg, sites) for arg in tree.args))
    return Anchored(values_of(tree, sites))


@lru_cache(maxsize=16384)
def _is_rational(tree: Expr) -> bool:
    if not isinstance(tree, Call):
        return True
    whole_power = tree.name == "**" and isinstance(tree.args[1], Number) and tree.args[1].value.is_integer()
    return (whole_power or tree.name in ("+", "neg", "*", "/", "abs", "where", *_SWITCHING)) and all(
        map(_is_rational, tree.args)
    )


@lru_cache(maxsize=4096)
def cancels_on_the_diagonal(tree: Expr, whole: Expr) -> bool:
    """Return whether a formula in two variables is zero where they are equal, in a `whole` that may cancel.

    That is so for the distance between two points of a curve. Every factor of the formula must vanish.
    """
    both = dict.fromkeys(free_symbols(tree), np.array([0.37, 0.83]))  # Nothing is special at these.
    return (
        len(both) == 2
        and is_formula(tree)
        and may_cancel(whole)
        and not any(evaluate(factor, both).any() for factor in vanishing_factors(tree))
    )


@lru_cache(maxsize=4096)
def is_removable(node: Expr) -> bool:
    """Return whether a formula is a quotient with a finite limit where all factors of its divisor vanish.

    The place is sought at the root of an affine divisor, at the origin, and on the diagonal of two variables.
    """
    if not (isinstance(node, Call) and node.name == "/" and is_formula(node)):
        return False
    factors, names = vanishing_factors(node.args[1]), sorted(free_symbols(node.args[1]))
    if not (factors and 1 <= len(names) <= 2):
        return False
    place = dict.fromkeys(free_symbols(node), 0.37)  # Nothing is special there.
    if len(names) == 1:
        rate, at_zero = slope(factors[0], names[0]), float(evaluate(factors[0], {names[0]: 0.0}))
        place[names[0]] = -at_zero / rate.value if isinstance(rate, Number) and rate.value else 0.0
    if any(abs(evaluate(factor, place)) > 0 for factor in factors):
        return False
    sites = {name: Anchored(np.full((1, 1), value)) for name, value in place.items()}
    sites[names[0]] = sites[names[0]]._replace(distance=np.array([[1e-25, 1e-30]]))
    with np.errstate(all="ignore"):
        near, nearer = values_of(node, sites).ravel()
    return bool(abs(nearer - near) < 1e-6 * abs(near))


def values_of(tree: Expr, sites: Sites) -> Array:
    """Return the values of a formula at the sites, to at least twelve digits."""
    if may_cancel(tree):
        return values_and_errors(tree, sites)[0]
    values: list[Array] = []
    for node, operands in program(tree, _is_exact):
        if not (operands and isinstance(node, Call)):
            values.append(anchored_values(node, sites).total())
            continue
        values.append(numpy_function(node.name)(*[values[k] for k in operands]))
        if node is not tree and node.name not in _BOUNDED and (np.abs(values[-1]) > _HUGE).any():
            return values_and_errors(tree, sites)[0]
    return np.asarray(values[-1])


def is_long(tree: Expr) -> bool:
    """Return whether a formula takes much longer to evaluate than its values take to look up."""
    return len(program(tree)) >= 20


_remembered: dict[Any, Bounded] = {}


def values_and_errors(tree: Expr, sites: Sites, harmless: Harmless | None = None) -> Bounded:
    """Return the values of a formula at the sites, and bounds on their rounding errors.

    `harmless` takes the values and bounds in floats, and marks the points whose errors cannot matter.
    The latest results for long formulas are kept, as both parts of a complex equation have the same kernels.
    """
    if harmless or not is_long(tree):
        return _values_and_errors(tree, sites, harmless)
    parts = (np.asarray(part) for name in sorted(free_symbols(tree)) for part in sites[name])
    key = (tree, *((part.shape, part.tobytes()) for part in parts))
    if (found := _remembered.get(key)) is None:
        if len(_remembered) > 200 or sum(value.size for value, _ in _remembered.values()) > _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = _values_and_errors(tree, sites, None)
    return found[0].copy(), found[1].copy()


def _values_and_errors(tree: Expr, sites: Sites, harmless: Harmless | None) -> Bounded:
    value, error = _in_floats(tree, sites, {})
    lost = _lost(value, error)
    if harmless and lost.any():
        lost = lost & ~harmless(value, error)
    if lost.any():
        shape = np.shape(value)
        value, error, lost = (np.array(np.atleast_2d(part)) for part in (value, error, lost))
        sites = {name: sites[name].each(np.atleast_2d) for name in sorted(free_symbols(tree))}
        for point in sites.values():
            lost &= np.isfinite(point.anchor)
        # Special functions are dear in ball arithmetic, and it is mostly their arguments that lost digits.
        for parts in dict.fromkeys([_cancelling_parts(tree), (tree,)]):
            if not (parts and len(rows := np.flatnonzero(lost.any(axis=1)))):
                continue
            chosen, wanted = some_rows(sites, rows), lost[rows]
            found, bound = _in_floats(
                tree, chosen, {part: _recomputed(part, chosen, wanted) for part in parts}
            )
            better = wanted & (bound < error[rows])
            value[rows], error[rows] = (
                np.where(better, found, value[rows]),
                np.where(better, bound, error[rows]),
            )
            # What the parts leave is mostly a zero of the whole, so it takes a digit more to go on.
            lost[rows] &= _lost(value[rows], error[rows] / 10)
        value, error = value.reshape(shape), error.reshape(shape)
    return value, np.where(np.isfinite(error), error, ROUND_OFF * np.abs(value))


def _in_floats(tree: Expr, sites: Sites, known: Mapping[Expr, Bounded]) -> Bounded:
    """Return a formula's values and their running error bounds, given those of some `known` parts."""
    shape = np.broadcast(0, *(part for name in free_symbols(tree) for part in sites[name])).shape
    if len(shape) != 2 or shape[0] * shape[1] < 2 * _BLOCK or shape[0] == 1:
        return _block_in_floats(tree, sites, known)
    value, error = np.empty((2, *shape))
    sites, step = (
        {name: sites[name].each(np.atleast_2d) for name in free_symbols(tree)},
        1 + _BLOCK // shape[1],
    )
    for rows in (slice(start, start + step) for start in range(0, shape[0], step)):
        given = {part: (pair[0][rows], pair[1][rows]) for part, pair in known.items()}
        value[rows], error[rows] = _block_in_floats(tree, some_rows(sites, rows), given)
    return value, error


def _block_in_floats(tree: Expr, sites: Sites, known: Mapping[Expr, Bounded]) -> Bounded:
    values, errors = list[Array](), list[Any]()
    for node, operands in program(tree, _is_exact, tuple(known)):
        error: Any
        if operands and isinstance(node, Call):
            value, error = with_error(node.name, [values[k] for k in operands], [errors[k] for k in operands])
        elif node in known:
            value, error = known[node]
        else:
            value = (parts := anchored_values(node, sites)).total()
            # A number such as 2 or 0.75 is exact, and so are a comparison and a variable that is one float.
            if isinstance(node, Call):
                is_exact = node.name in JUMPS
            else:
                is_exact = node.is_exact if isinstance(node, Number) else parts.plain
            error = 0.0 if is_exact else ROUND_OFF * np.abs(value)
            if isinstance(node, Number) and node.out_of_range:
                value, error = np.where(np.isinf(value), value, 0.0), node.error
        values.append(value)
        errors.append(error)
    return np.asarray(values[-1]), filled(errors[-1], np.shape(values[-1]))


def _lost(value: Array, error: Array) -> Array:
    """Mark the values that have lost too many digits.

    Beside a simple zero a value has few digits of its own, but that does no harm. So the error must also be
    large beside the size that the formula certainly reaches on both sides, within three points of the array.
    """
    lost = error > _LOST * ROUND_OFF * np.abs(value) + 1e6 * UNDERFLOW
    if lost.any():
        size = np.nan_to_num(np.abs(value) - error, nan=0.0, posinf=0.0).clip(min=0)
        lines = size.reshape(-1, size.shape[-1]) if size.ndim and size.shape[-1] > 1 else size.reshape(1, -1)
        padded, count = np.pad(lines, ((0, 0), (3, 3))), lines.shape[1]
        before, after = (
            reduce(np.maximum, (padded[:, k : k + count] for k in ks)) for ks in ((0, 1, 2), (4, 5, 6))
        )
        lost &= error > _LOST * ROUND_OFF * np.minimum(before, after).reshape(size.shape)
    return np.asarray(lost | np.isinf(error))


@lru_cache(maxsize=4096)
def _cancelling_parts(tree: Expr) -> tuple[Expr, ...]:
    """Return the parts of a formula in which digits may be lost, and which hold no special function.

    They are its outermost sums, and the delicate functions that hold no such sum.
    """
    if not (isinstance(tree, Call) and may_cancel(tree)):
        return ()
    inner = tuple(dict.fromkeys(part for arg in tree.args for part in _cancelling_parts(arg)))
    loses = tree.name == "+" or (tree.name in DELICATE and not inner)
    return (tree,) if loses and is_elementary(tree) else inner


def _recomputed(part: Expr, sites: Sites, lost: Array) -> Bounded:
    """Return a part of a formula, in higher precision wherever both it and the formula have `lost` digits."""
    from ldnn_cli.collocation.basis.high_precision import recomputed  # Few problems need flint.

    sites = {name: point for name, point in sites.items() if name in free_symbols(part)}
    value, error = _in_floats(part, sites, {})
    # The whole adds up its parts' errors, so these are held to less.
    return recomputed(part, sites, (value, error), lost & ~(error < _LOST / 16 * ROUND_OFF * np.abs(value)))
