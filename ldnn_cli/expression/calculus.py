"""Symbolic calculus on trees: constant folding, derivatives, and first variations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache

from ldnn_cli.expression.functions import CONSTANTS, TABLE, arguments_of
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import (
    COMPARISONS,
    JUMPS,
    ONE,
    ZERO,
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
    map_children,
    map_unknowns,
    signed_terms,
    substitute,
    walk,
)

_NUDGE = 2.0**-50  # four round-offs, relative


def bind(node: Expr, parameters: Mapping[str, float], variables: tuple[str, ...] = ()) -> Expr:
    """Return the simplified tree with numbers in place of the parameters and named constants."""
    numbers = {
        name: Number(value, Symbol(name) if name in ("pi", "e") and name not in parameters else None)
        for name, value in {**CONSTANTS, **parameters}.items()
        if name not in variables
    }
    return simplify(substitute(node, numbers))


def constant_value(node: Expr, parameters: Mapping[str, float]) -> float:
    """Return the value of a constant expression, or NaN if the expression is not constant."""
    bound = bind(node, parameters)
    return bound.value if isinstance(bound, Number) else math.nan


@cache
def template(text: str, function: str) -> Expr:
    """Parse a formula from the function table, with that function's arguments as its variables."""
    names = tuple(arguments_of(function))
    return bind(parse_expression(text, Scope(variables=names)), {}, names)


def row_formula(text: str, node: Call) -> Expr:
    """Return a formula from the function table with the arguments of one call put in."""
    return substitute(template(text, node.name), dict(zip(arguments_of(node.name), node.args, strict=True)))


def outer_derivative(node: Call) -> Expr:
    """Return f′(u) for a call f(u) of a primitive function, where u is its last argument."""
    found = row_formula(TABLE[node.name].slope, node)
    return simplify(found) if len(node.args) > 1 else found


def has_valid_orders(node: Call) -> bool:
    """Return whether the orders and parameters of a special function are constants that it accepts.

    These are all its arguments but the last. Any other call is valid.
    """
    row, orders = TABLE.get(node.name), [arg.value for arg in node.args[:-1] if isinstance(arg, Number)]
    if not (row and (row.slope or row.roots)):
        return True
    if len(orders) < len(node.args) - 1 or not all(map(math.isfinite, orders)):
        return False
    accepted = not row.accepts or simplify(row_formula(row.accepts, node)) != ZERO
    return accepted and (not row.whole or orders[0].is_integer())


def _factored(node: Call) -> Expr:
    """Return an orthogonal polynomial as c ∏(u - root), which is stable and needs no enclosure of its own."""
    from ldnn_cli.expression.special import factored  # SciPy is slow to import

    row, (degree, *others) = (
        TABLE[node.name],
        (arg.value for arg in node.args[:-1] if isinstance(arg, Number)),
    )
    leading, roots = factored(row.routine, row.roots, int(degree), *others)
    factors: list[Expr] = [Number(leading), *(call("+", node.args[-1], Number(-root)) for root in roots)]
    while len(factors) > 1:
        factors = [*factors[2:], call("*", *factors[:2])]
    return factors[0]


def _is_piecewise_constant(node: Expr) -> bool:
    """Return whether a tree is piecewise constant, and has not been through `_nudged_up` yet."""
    if not isinstance(node, Call):
        return isinstance(node, Number)
    return node.name in JUMPS or (
        Number(_NUDGE) not in node.args and all(map(_is_piecewise_constant, node.args))
    )


def _nudged_up(steps: Expr) -> Expr:
    """Add four round-offs, so that floor does not lose 1 where rounding falls short of a whole number.

    An example is log(1000)/log(10).
    """
    # The size is capped, since four round-offs of a far larger number would be a real fraction.
    nudge = call("*", Number(_NUDGE), call("min", call("abs", steps), Number(1e9)))
    return simplify(call("+", steps, nudge))


def _folded(node: Call) -> Number:
    """Return the number that a call of numbers stands for, in higher precision if floats lose
    digits of it.
    """
    import numpy as np  # too slow to import for a syntax error

    from ldnn_cli.expression.numeric import evaluate
    from ldnn_cli.expression.rounding import ROUND_OFF, UNDERFLOW, with_error

    numbers = [arg for arg in node.args if isinstance(arg, Number)]
    if (
        isinstance(node.name, Routine)
        or node.name in JUMPS
        or any(math.isinf(arg.value) and arg.is_exact for arg in numbers)
    ):
        return Number(float(evaluate(node, {})))
    errors = [arg.error or (0.0 if arg.is_exact else ROUND_OFF * abs(arg.value)) for arg in numbers]
    with np.errstate(all="ignore"):
        value, error = map(float, with_error(node.name, [np.float64(arg.value) for arg in numbers], errors))  # type: ignore[misc]
    # A constant's error is the same at every point and does not average out, so little of it is allowed.
    if error > 200 * ROUND_OFF * abs(value) or math.isinf(error):
        from ldnn_cli.expression.balls import accurate_constant

        if (accurate := accurate_constant(node)) is not None and math.isfinite(accurate):
            value, error = accurate, ROUND_OFF * abs(accurate) + UNDERFLOW * (0 < abs(accurate) < UNDERFLOW)
    if math.isinf(value) and math.isnan(error):  # as log(0), which is infinite and has not overflowed
        return Number(value)
    if math.isinf(value) or abs(value) < UNDERFLOW <= error:
        # What has underflowed is not zero, and a later factor may bring it back.
        return Number(value or math.copysign(5e-324, value), node, error, node)
    is_plain = not any(errors) and Number(value).is_exact and node.name in ("+", "neg", "*")
    return Number(value) if is_plain and abs(value) < 2**40 else Number(value, node, error)


def singular_factors(node: Call) -> list[Expr]:
    """Return the expressions at whose zeros this call is singular, such as the factors of a divisor."""
    first, last = node.args[0], node.args[-1]
    if (row := TABLE.get(node.name)) and row.singular:
        found = [simplify(row_formula(text, node)) for text in row.singular.split("; ")]
    else:
        whole = isinstance(last, Number) and last.value.is_integer() and last.value >= 0
        found = [last] if node.name == "/" else [first] if node.name == "**" and not whole else []
    return [factor for each in found for factor in vanishing_factors(each)]


def along(tree: Expr, variables: Sequence[str]) -> tuple[Expr, str]:
    """Return the tree with all these variables moved by the same step, and the name of that step."""
    step = temporary("step of " + variables[0])
    return substitute(tree, {name: call("+", Symbol(name), Symbol(step)) for name in variables}), step


@lru_cache(maxsize=256)
def depends_on_a_difference(integral: Integral) -> bool:
    """Return whether an integral has two free variables, and stays the same when both move by one step."""
    names = sorted(free_symbols(integral))

    def is_unchanged(node: Expr) -> bool:
        if slope(node, step) == ZERO:
            return True
        return isinstance(node, Call | Integral | Sampled) and all(map(is_unchanged, children(node)))

    if len(names) != 2:
        return False
    shifted, step = along(integral, names)
    return is_unchanged(shifted)


def without_sign(tree: Expr) -> tuple[int, Expr]:
    """Return ±1 and the product that is left when the negations among its factors are taken out."""
    match tree:
        case Call("neg", (inner,)):
            sign, rest = without_sign(inner)
            return -sign, rest
        case Call("*" | "/" as name, (a, b)):
            (first, a), (second, b) = without_sign(a), without_sign(b)
            return first * second, simplify(call(name, a, b))
        case Number(-1):
            return -1, ONE
    return 1, tree


def vanishing_factors(tree: Expr) -> list[Expr]:
    """Return simpler expressions whose zeros include those of `tree`."""
    match tree:
        case Call("*", (a, b)):
            return vanishing_factors(a) + vanishing_factors(b)
        case Call(
            "neg" | "abs" | "sign" | "sqrt" | "/" | "**" | "sinh" | "tanh" | "atan" | "erf" | "expm1", (a, *_)
        ):
            return vanishing_factors(a)
        case Call("exp" | "cosh", _) | Number():
            return []
    return [tree]


def always_positive(node: Expr) -> bool:
    """Return whether an expression is a positive constant plus terms that are never negative."""
    is_a_sum = isinstance(node, Call) and node.name == "+" and never_negative(node)
    return is_a_sum and any(isinstance(term, Number) and term.value for term in children(node))


def never_negative(node: Expr) -> bool:
    """Return whether the form of a real expression shows that it is nonnegative."""
    match node:
        case Number(value):
            return value >= 0
        case Call("**", (base, Number(power))):
            return power % 2 == 0 or never_negative(base)
        case Call("+" | "*" | "/", args):
            return all(map(never_negative, args))
    return isinstance(node, Call) and node.name in ("abs", "exp", "cosh", "sqrt")


def simplify(node: Expr) -> Expr:
    """Fold constants, expand shorthand functions and polynomials, and apply the identities of 0 and 1."""
    if not isinstance(node, Call):
        return map_children(node, simplify)
    # A result is marked, as trees are built up from simplified parts. A cache would confuse equal numbers
    # that were folded from different formulas.
    if "_is_simplified" in node.__dict__:
        return node
    found = _simplified(Call(node.name, tuple(map(simplify, node.args))))
    found.__dict__["_is_simplified"] = True
    return found


def _simplified(node: Call) -> Expr:
    """Simplify a call whose arguments have been simplified."""
    if (row := TABLE.get(node.name)) and row.means:
        return simplify(row_formula(row.means, node))
    if row and row.roots and has_valid_orders(node):
        return simplify(_factored(node))
    if node.name == "floor" and _is_piecewise_constant(node.args[0]):
        node = call("floor", _nudged_up(node.args[0]))
    if all(isinstance(arg, Number) for arg in node.args) and has_valid_orders(node):
        return _folded(node)
    match node:
        case Call("+", args) if ZERO in args:
            terms = tuple(arg for arg in args if arg != ZERO)
            return Call("+", terms) if len(terms) > 1 else terms[0]
        case Call("*", (Number(0), _) | (_, Number(0))) | Call("/", (Number(0), _)):
            return ZERO
        case Call("*", (Number(1), other)) | Call("*" | "/" | "**", (other, Number(1))):
            return other
        case Call("**", (_, Number(0))):
            return ONE
        case Call("**", (Number(math.e), exponent)):
            return call("exp", exponent)
        case Call("where", (Number(test), chosen, otherwise)):
            return Number(test) if math.isnan(test) else chosen if test else otherwise
    return node


@lru_cache(maxsize=1024)
def at_limits(tree: Expr, integral: Integral) -> list[Expr]:
    """Return a part of an integrand at each finite limit, or just itself if the variable is not in it."""
    if integral.variable not in free_symbols(tree):
        return [tree]
    limits = [
        end
        for end in (integral.lower, integral.upper)
        if not (isinstance(end, Number) and math.isinf(end.value))
    ]
    return [without_cancelling_terms(simplify(substitute(tree, {integral.variable: end}))) for end in limits]


def without_cancelling_terms(tree: Expr) -> Expr:
    """Cancel a - a, a/a and integrals from a to a, whose two a's other steps would treat as independent."""
    tree = map_children(tree, without_cancelling_terms)
    if type(tree) is Integral and tree.lower == tree.upper:
        return ZERO
    if isinstance(tree, Call) and tree.name == "/" and tree.args[0] == tree.args[1]:
        return ONE
    terms = signed_terms(tree)
    for sign, term in terms:
        if (-sign, term) in terms:
            terms.remove((sign, term))
            terms.remove((-sign, term))
            return without_cancelling_terms(
                simplify(call("+", ZERO, *(t if s > 0 else call("neg", t) for s, t in terms)))
            )
    return simplify(tree)


@lru_cache(maxsize=1024)
def known_factor(tree: Expr) -> Expr:
    """Return the product of those factors of `tree` that hold no unknown and no integral."""
    if not contains(tree, Unknown, Integral):
        return tree
    if isinstance(tree, Call) and tree.name in ("*", "/", "neg"):
        return simplify(Call(tree.name, tuple(map(known_factor, tree.args))))
    return ONE


@lru_cache(maxsize=1024)
def unknown_factor(tree: Expr) -> Expr:
    """Return the product of the factors that `known_factor` leaves out."""
    if not contains(tree, Unknown, Integral):
        return ONE
    if isinstance(tree, Call) and tree.name == "neg":
        return unknown_factor(tree.args[0])
    if isinstance(tree, Call) and tree.name in ("*", "/"):
        return simplify(Call(tree.name, tuple(map(unknown_factor, tree.args))))
    return tree


@lru_cache(maxsize=256)
def partial(tree: Expr, part: Expr) -> Expr:
    """Return the derivative of `tree` by a subtree, where that stands outside other integrals."""
    mark = Symbol(temporary("part"))

    def marked(node: Expr) -> Expr:
        return mark if node == part else node if isinstance(node, Integral) else map_children(node, marked)

    def unmarked(node: Expr) -> Expr:
        return part if node == mark else map_children(node, unmarked)

    return unmarked(derivative(marked(tree), mark.name))


def difference(a: Expr, b: Expr) -> Expr:
    return simplify(call("+", a, call("neg", b)))


@lru_cache(maxsize=4096)
def derivative(node: Expr, variable: str) -> Expr:
    """Return the derivative of a tree whose parameters are bound, valid away from its jumps and kinks.

    The derivative of an integral that depends on the variable is NaN.
    """
    return simplify(_derivative(node, variable))


@lru_cache(maxsize=4096)
def slope(node: Expr, variable: str) -> Expr | None:
    """Return the coefficient of `variable` if the tree is affine in it, and otherwise None."""
    if not _is_affine(node, variable):
        return None
    return derivative(node, variable)


def _is_affine(node: Expr, variable: str) -> bool:
    if isinstance(node, Symbol) or variable not in free_symbols(node):
        return True
    match node:
        case Call("+" | "neg", args):
            return all(_is_affine(arg, variable) for arg in args)
        case Call("*" | "/", (varying, fixed)) if variable not in free_symbols(fixed):
            return _is_affine(varying, variable)
        case Call("*", (fixed, varying)) if variable not in free_symbols(fixed):
            return _is_affine(varying, variable)
    return False


def _derivative(node: Expr, variable: str) -> Expr:
    def d(part: Expr) -> Expr:
        return _derivative(part, variable)

    if variable not in free_symbols(node):
        return ZERO
    match node:
        case Symbol():
            return ONE
        case Unknown(_, args):
            terms = tuple(call("*", node.differentiated(axis), d(arg)) for axis, arg in enumerate(args))
            return Call("+", terms) if len(terms) > 1 else terms[0]
        case Sampled(name, arg, order):
            return call("*", Sampled(name, arg, order + 1), d(arg))
        case Call(Routine() as routine, args):
            return call(
                "+", ZERO, *(call("*", Call(routine.partial(k), args), d(arg)) for k, arg in enumerate(args))
            )
        case Call("+" | "neg" | "re" | "im" | "conj" as name, args):
            return Call(name, tuple(map(d, args)))
        case Call("arg", (u,)):
            return call("im", call("/", d(u), u))
        case Call("*", (a, b)):
            return call("+", call("*", d(a), b), call("*", a, d(b)))
        case Call("/", (a, b)):
            return call("+", call("/", d(a), b), call("neg", call("/", call("*", a, d(b)), call("*", b, b))))
        case Call("**", (a, b)):
            lowered = call("*", b, call("**", a, call("+", b, Number(-1.0))))
            return call("+", call("*", lowered, d(a)), call("*", call("*", node, call("log", a)), d(b)))
        case Call("where", (test, a, b)):
            return call("where", test, d(a), d(b))
        case Call("min" | "max" as name, (a, b)):
            return call("where", call("<" if name == "min" else ">", a, b), d(a), d(b))
        case Call(name, args):
            return ZERO if name in COMPARISONS else call("*", outer_derivative(node), d(args[-1]))
    return Number(math.nan)


def explicit(tree: Expr) -> tuple[Unknown, Expr] | None:
    """Solve c·y + f = 0 for y, if the residual has that form with a constant c ≠ 0 and a known f.

    Here y is a single evaluation of an unknown. Return y and -f/c, or else None.
    """
    evaluations = {node for node in walk(tree) if isinstance(node, Unknown)}
    if len(evaluations) != 1 or evaluations.isdisjoint(walk(tree, into_integrals=False)):
        return None
    rate = derivative(map_unknowns(tree, lambda _: Symbol(temporary("y"))), temporary("y"))
    if not isinstance(rate, Number) or not abs(rate.value) > 0:
        return None
    return evaluations.pop(), simplify(call("/", call("neg", map_unknowns(tree, lambda _: ZERO)), rate))


def variation(tree: Expr, direction: Callable[[Unknown], Expr]) -> Expr:
    """Return the first variation (Gateaux derivative) of a lowered tree.

    Each evaluation of an unknown is perturbed by `direction` of it. The contribution of a jump that moves
    with the unknown is left out.
    """
    if isinstance(tree, Unknown):
        return direction(tree)
    if not contains(tree, Unknown):
        return ZERO
    if isinstance(tree, Integral):
        body = variation(tree.body, direction)
        return ZERO if body == ZERO else replace(tree, body=body)
    assert isinstance(tree, Call)
    slots = {temporary(index): arg for index, arg in enumerate(tree.args) if contains(arg, Unknown)}
    outer = call(
        tree.name,
        *(Symbol(temporary(k)) if temporary(k) in slots else arg for k, arg in enumerate(tree.args)),
    )
    terms = (
        call("*", substitute(derivative(outer, slot), slots), variation(arg, direction))
        for slot, arg in slots.items()
    )
    return simplify(call("+", ZERO, *terms))
