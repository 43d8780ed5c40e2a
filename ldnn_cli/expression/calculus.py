"""The little algebra the solver needs on trees: derivatives, and folding of constants."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, lru_cache

from ldnn_cli.expression.functions import CONSTANTS, TABLE, arguments_of
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.parser import parse_expression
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
    contains,
    free_symbols,
    map_children,
    map_reads,
    signed_terms,
    substitute,
    walk,
)
from ldnn_cli.files.limits import POLYNOMIAL_DEGREE

_LIFT, _LARGEST_LIFTED = 2.0**-50, 1e9  # four round-offs, which far beyond that would be a real fraction


def bind(node: Expr, parameters: Mapping[str, float], variables: tuple[str, ...] = ()) -> Expr:
    """Put in the numbers for parameters and constants, and spell out shorthand functions."""
    numbers = {
        name: Number(value) for name, value in {**CONSTANTS, **parameters}.items() if name not in variables
    }
    return simplify(substitute(node, numbers))


def constant_value(node: Expr, parameters: Mapping[str, float]) -> float:
    """The number an expression stands for, or NaN if it is not one."""
    bound = bind(node, parameters)
    return bound.value if isinstance(bound, Number) else math.nan


@cache
def template(text: str, function: str) -> Expr:
    """A formula from a function's row, in that function's arguments."""
    names = tuple(arguments_of(function))
    return bind(parse_expression(text, Scope(variables=names)), {}, names)


def row_formula(text: str, node: Call) -> Expr:
    """The same for the arguments of one call."""
    return substitute(template(text, node.name), dict(zip(arguments_of(node.name), node.args, strict=True)))


def outer_derivative(node: Call) -> Expr:
    """f'(u) for a call f(u) of a primitive function, u being its last argument."""
    found = row_formula(TABLE[node.name].slope, node)
    return simplify(found) if len(node.args) > 1 else found


def has_valid_orders(node: Call) -> bool:
    """Whether all but the last argument of a primitive function or a polynomial are numbers that it takes."""
    row, orders = TABLE.get(node.name), [arg.value for arg in node.args[:-1] if isinstance(arg, Number)]
    if not (row and (row.slope or row.roots)):
        return True
    if len(orders) < len(node.args) - 1 or not all(map(math.isfinite, orders)):
        return False
    least = 0 if row.roots else -POLYNOMIAL_DEGREE
    return not row.whole or (orders[0].is_integer() and least <= orders[0] <= POLYNOMIAL_DEGREE)


def _factored(node: Call) -> Expr:
    """A polynomial as the product over its roots, which is stable and needs no enclosure of its own."""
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


def _takes_steps(node: Expr) -> bool:
    """Whether it is constant but for jumps, and has not been lifted yet."""
    if not isinstance(node, Call):
        return isinstance(node, Number)
    return node.name in JUMPS or (Number(_LIFT) not in node.args and all(map(_takes_steps, node.args)))


def _lifted(steps: Expr) -> Expr:
    """Above the whole number that it may have been rounded short of, as log(1000)/log(10) is."""
    lift = call("*", Number(_LIFT), call("min", call("abs", steps), Number(_LARGEST_LIFTED)))
    return simplify(call("+", steps, lift))


def simplify(node: Expr) -> Expr:
    node = map_children(node, simplify)
    if not isinstance(node, Call):
        return node
    if (row := TABLE.get(node.name)) and row.means:
        return simplify(row_formula(row.means, node))
    if row and row.roots and has_valid_orders(node):
        return simplify(_factored(node))
    if node.name == "floor" and _takes_steps(node.args[0]):
        node = call("floor", _lifted(node.args[0]))
    if all(isinstance(arg, Number) for arg in node.args) and has_valid_orders(node):
        from ldnn_cli.expression.numeric import evaluate  # NumPy is too slow to import for a syntax error

        return Number(float(evaluate(node, {})))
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
    """A part of an integrand as it looks from outside: itself, or its values at the finite limits."""
    if integral.variable not in free_symbols(tree):
        return [tree]
    limits = [
        end
        for end in (integral.lower, integral.upper)
        if not (isinstance(end, Number) and math.isinf(end.value))
    ]
    return [_cancelled(simplify(substitute(tree, {integral.variable: end}))) for end in limits]


def _cancelled(tree: Expr) -> Expr:
    """With a - a and a/a worked out, which intervals would take for two independent things."""
    tree = map_children(tree, _cancelled)
    if isinstance(tree, Call) and tree.name == "/" and tree.args[0] == tree.args[1]:
        return ONE
    terms = signed_terms(tree)
    for sign, term in terms:
        if (-sign, term) in terms:
            terms.remove((sign, term))
            terms.remove((-sign, term))
            return _cancelled(simplify(call("+", ZERO, *(t if s > 0 else call("neg", t) for s, t in terms))))
    return simplify(tree)


@lru_cache(maxsize=1024)
def known_factor(tree: Expr) -> Expr:
    """The product of those factors of `tree` that hold no unknown and no integral."""
    if not contains(tree, Unknown, Integral):
        return tree
    if isinstance(tree, Call) and tree.name in ("*", "/", "neg"):
        return simplify(Call(tree.name, tuple(map(known_factor, tree.args))))
    return ONE


@lru_cache(maxsize=1024)
def unknown_factor(tree: Expr) -> Expr:
    """What `known_factor` leaves."""
    if not contains(tree, Unknown, Integral):
        return ONE
    if isinstance(tree, Call) and tree.name == "neg":
        return unknown_factor(tree.args[0])
    if isinstance(tree, Call) and tree.name in ("*", "/"):
        return simplify(Call(tree.name, tuple(map(unknown_factor, tree.args))))
    return tree


@lru_cache(maxsize=256)
def partial(tree: Expr, part: Expr) -> Expr:
    """The derivative of `tree` by one of its parts, outside any other integral."""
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
    """The derivative of a bound tree away from its switches. An integral's is NaN."""
    return simplify(_derivative(node, variable))


@lru_cache(maxsize=4096)
def slope(node: Expr, variable: str) -> Expr | None:
    """The coefficient of `variable`, if the tree is affine in it."""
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
    """The one read of a residual and its value, if that is a constant times the read plus known terms."""
    reads = {node for node in walk(tree) if isinstance(node, Unknown)}
    if len(reads) != 1 or reads.isdisjoint(walk(tree, into_integrals=False)):
        return None
    rate = derivative(map_reads(tree, lambda _: Symbol(temporary("y"))), temporary("y"))
    if not isinstance(rate, Number) or not abs(rate.value) > 0:
        return None
    return reads.pop(), simplify(call("/", call("neg", map_reads(tree, lambda _: ZERO)), rate))


def variation(tree: Expr, direction: Callable[[Unknown], Expr]) -> Expr:
    """Of a lowered tree, if each read changes by its `direction`. A moving jump's share is left out."""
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
