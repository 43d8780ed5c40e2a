"""The expression tree that every field of a problem is parsed into."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from ldnn_cli.expression.routines import Routine

MultiIndex = tuple[int, int]  # the order of a derivative in each of the two possible variables


@dataclass(frozen=True)
class Number:
    value: float
    # A constant that was folded remembers its formula, from which more digits can be had, and its rounding
    # error.
    folded_from: "Expr | None" = field(default=None, compare=False, repr=False)
    error: float = field(default=0.0, compare=False, repr=False)
    # The same formula if floats cannot hold its value, so that two such numbers do not pass for equal.
    out_of_range: "Expr | None" = field(default=None, repr=False)

    @property
    def is_exact(self) -> bool:
        """Whether it is a short binary fraction such as 2 or 0.75, which a float holds as it was meant."""
        return self.folded_from is None and (
            math.isinf(self.value) or (abs(self.value) < 2**53 and (self.value * 1024).is_integer())
        )


@dataclass(frozen=True)
class Symbol:
    """A variable, an integration variable, a parameter or a named constant."""

    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function. `+` takes any number of terms; `a - b` is `a + neg(b)`."""

    name: str
    args: tuple["Expr", ...]

    def __hash__(self) -> int:
        """Cache the hash, because trees are the keys of many caches and a hash visits every node."""
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.name, self.args))

    def __reduce__(self) -> tuple[type["Call"], tuple[str, tuple["Expr", ...]]]:
        return Call, (self.name, self.args)  # another process hashes strings differently


@dataclass(frozen=True)
class Unknown:
    """An unknown function or one of its derivatives, evaluated at `args`."""

    name: str
    args: tuple["Expr", ...]
    orders: MultiIndex = (0, 0)

    @property
    def order(self) -> int:
        """The order of the derivative in the first argument, which is all that one variable has."""
        return self.orders[0]

    def differentiated(self, axis: int, times: int = 1) -> "Unknown":
        orders = list(self.orders)
        orders[axis] += times
        return Unknown(self.name, self.args, (orders[0], orders[1]))


@dataclass(frozen=True)
class Sampled:
    """A function given by a table of samples."""

    name: str
    arg: "Expr"
    order: int = 0


@dataclass(frozen=True)
class Integral:
    """The integral of `body` over `variable` from `lower` to `upper`."""

    body: "Expr"
    variable: str
    lower: "Expr"
    upper: "Expr"
    principal: bool = False  # Cauchy's principal value


@dataclass(frozen=True)
class Search(Integral):
    """An extremum of `body`, its place, or its leftmost root, for `variable` between `lower` and `upper`.
    A limit is taken at `lower`.

    It binds its variable as an integral does, and occurs only in the formulas of a finished solution.
    """

    goal: str = "maximum"  # one of SEARCHES


SEARCHES = ("maximum", "minimum", "argmax", "argmin", "root", "limit")


@dataclass(frozen=True)
class Caputo:
    """The Caputo fractional derivative of an unknown, taken from the left end of the domain."""

    operand: Unknown
    order: "Expr"
    axis: int = 0  # the argument that it acts on
    reach: tuple[float, float] = (math.nan, math.nan)  # of an order that varies, once that has been sampled


Expr = Number | Symbol | Call | Unknown | Sampled | Integral | Caputo

ZERO, ONE = Number(0.0), Number(1.0)
IMAGINARY = Symbol("1j")
FORMULA = "@"  # before the name of a formula in a tree; the first argument is its order of derivative
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
JUMPS = (*COMPARISONS, "sign", "floor")  # the calls that are constant between their jumps


@dataclass(frozen=True)
class Equation:
    left: Expr
    right: Expr

    @property
    def residual(self) -> Expr:
        return call("+", self.left, call("neg", self.right))


def call(name: str, *args: Expr) -> Call:
    return Call(name, args)


def children(node: Expr) -> tuple[Expr, ...]:
    match node:
        case Call() | Unknown():
            return node.args
        case Sampled():
            return (node.arg,)
        case Integral():
            return (node.body, node.lower, node.upper)
        case Caputo():
            return (node.operand, node.order)
    return ()


def map_children(node: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Return the node with `change` applied to each child; for `Caputo`, to its operand's arguments."""
    match node:
        case Call():
            return Call(node.name, tuple(map(change, node.args)))
        case Unknown():
            return Unknown(node.name, tuple(map(change, node.args)), node.orders)
        case Sampled():
            return replace(node, arg=change(node.arg))
        case Integral():
            return replace(node, body=change(node.body), lower=change(node.lower), upper=change(node.upper))
        case Caputo():
            operand = replace(node.operand, args=tuple(map(change, node.operand.args)))
            return replace(node, operand=operand, order=change(node.order))
    return node


def map_unknowns(node: Expr, change: Callable[[Unknown], Expr]) -> Expr:
    """Return the tree with `change` applied to each evaluation of an unknown."""
    if isinstance(node, Unknown):
        return change(node)
    return map_children(node, lambda child: map_unknowns(child, change)) if contains(node, Unknown) else node


def walk(node: Expr, into_integrals: bool = True) -> Iterator[Expr]:
    """Yield every node, parents first."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        if into_integrals or not isinstance(node, Integral):
            stack.extend(reversed(children(node)))


@lru_cache(maxsize=16384)
def contains(node: Expr, *kinds: type) -> bool:
    return any(isinstance(part, kinds) for part in walk(node))


@lru_cache(maxsize=16384)
def free_symbols(node: Expr) -> frozenset[str]:
    """Return the names of the symbols that no integral in the tree binds."""
    if isinstance(node, Symbol):
        return frozenset([node.name])
    if isinstance(node, Integral):
        inside = free_symbols(node.body) - {node.variable}
        return inside | free_symbols(node.lower) | free_symbols(node.upper)
    return frozenset().union(*map(free_symbols, children(node)))


def substitute(node: Expr, values: Mapping[str, Expr]) -> Expr:
    """Replace free symbols. The replacements must not use an integration variable's name."""
    if isinstance(node, Symbol):
        return values.get(node.name, node)
    if isinstance(node, Integral):
        inside = {name: value for name, value in values.items() if name != node.variable}
        lower, upper = substitute(node.lower, values), substitute(node.upper, values)
        return replace(node, body=substitute(node.body, inside), lower=lower, upper=upper)
    return map_children(node, lambda child: substitute(child, values))


def signed_terms(node: Expr, sign: int = 1) -> list[tuple[int, Expr]]:
    """Return the terms of nested sums and negations as (sign, term) pairs."""
    match node:
        case Call("+", terms):
            return [pair for term in terms for pair in signed_terms(term, sign)]
        case Call("neg", (term,)):
            return signed_terms(term, -sign)
    return [(sign, node)]


def calls_python(node: Expr) -> bool:
    """Return whether the tree calls a Python callable, which has no exact derivative."""
    names = (part.name for part in walk(node) if isinstance(part, Call))
    return any(isinstance(name, Routine) and not name.function.is_tabulated for name in names)


def has_nested_integrals(tree: Expr) -> bool:
    return any(isinstance(node, Integral) and contains(node.body, Integral) for node in walk(tree))
