"""Split a complex expression into its real and imaginary parts, so that the solver meets only real ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import NamedTuple

from ldnn_cli.expression.calculus import constant_value, row_formula
from ldnn_cli.expression.functions import TABLE
from ldnn_cli.expression.generated_names import IM, RE
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import (
    COMPARISONS,
    IMAGINARY,
    ONE,
    ZERO,
    Call,
    Caputo,
    Expr,
    Integral,
    Number,
    Search,
    Symbol,
    Unknown,
    call,
    children,
    free_symbols,
    map_children,
)
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

Pair = tuple[Expr, Expr]
Around = tuple[Integral, ...]  # the integrals that a part stands in

ON_PARTS = ("re", "im", "conj", "arg")
_ORDERED = (*COMPARISONS, "min", "max", "sign", "floor")
# The principal branches, by way of exp and log.
_BY_OTHERS = {
    "expm1": "exp(u) - 1",
    "log1p": "log(1 + u)",
    "tan": "sin(u)/cos(u)",
    "tanh": "sinh(u)/cosh(u)",
    "sinh": "-1j*sin(1j*u)",
    "cosh": "cos(1j*u)",
    "asinh": "log(u + sqrt(1 + u**2))",
    "acosh": "log(u + sqrt(u + 1)*sqrt(u - 1))",
    "atanh": "(log(1 + u) - log(1 - u))/2",
    "asin": "-1j*asinh(1j*u)",
    "acos": "pi/2 - asin(u)",
    "atan": "-1j*atanh(1j*u)",
}
# What must not be negative for these to be real.
_REAL_WHERE = {"log1p": "1 + u", "acosh": "u - 1", **dict.fromkeys(("asin", "acos", "atanh"), "1 - u**2")}
_DEFINED_BY_THOSE = ("log10", "log2", "asec", "acsc", "acoth", "asech")


def plus(*terms: Expr) -> Expr:
    kept = tuple(term for term in terms if term != ZERO)
    return Call("+", kept) if len(kept) > 1 else kept[0] if kept else ZERO


def times(a: Expr, b: Expr) -> Expr:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else call("*", a, b)


def negated(a: Expr) -> Expr:
    return ZERO if a == ZERO else call("neg", a)


def pair_product(a: Sequence[Expr], b: Sequence[Expr]) -> Pair:
    """Return the real and imaginary parts of the product of two (real, imaginary) pairs."""
    return plus(times(a[0], b[0]), negated(times(a[1], b[1]))), plus(times(a[0], b[1]), times(a[1], b[0]))


def _raised(a: Expr, power: Expr) -> Expr:
    return a if a in (ZERO, ONE) or power == ONE else call("**", a, power)


class _Value(NamedTuple):
    """The complex expression scale·(re + i·im), where all three are real trees.

    The scale keeps a real kernel as one factor, in which the quadrature can find its singular points.
    """

    scale: Expr
    re: Expr = ONE
    im: Expr = ZERO

    @property
    def is_real(self) -> bool:
        return ZERO in (self.im, self.scale)

    @property
    def pair(self) -> Pair:
        return times(self.scale, self.re), times(self.scale, self.im)

    @property
    def square(self) -> Expr:
        """The squared modulus without the scale, re² + im²."""
        return plus(*(_raised(part, Number(2.0)) for part in self[1:]))

    def product(self, other: "_Value") -> "_Value":
        return _Value(times(self.scale, other.scale), *pair_product(self[1:], other[1:]))

    def over(self, other: "_Value") -> "_Value":
        if other.is_real:
            return self._replace(scale=call("/", self.scale, other.pair[0]))
        scale = call("/", self.scale, times(other.scale, other.square))
        return _Value(scale, *pair_product(self[1:], (other.re, negated(other.im))))

    def power(self, count: int) -> "_Value":
        """Return an integer power, by repeated squaring."""
        if count <= 1:
            return _Value(ONE).over(self.power(-count)) if count < 0 else self if count else _Value(ONE)
        scale, re, im = self.power(count // 2)
        two = Number(2.0)
        real = plus(_raised(re, two), negated(_raised(im, two)))
        squared = _Value(_raised(scale, two), real, times(two, times(re, im)))
        return squared.product(self) if count % 2 else squared

    def modulus(self, power: Expr = ONE) -> Expr:
        """Return |z|^power."""
        size = ONE if self.scale == ONE else _raised(call("abs", self.scale), power)
        half = Number(power.value / 2) if isinstance(power, Number) else call("/", power, Number(2.0))
        return times(size, _raised(self.square, half))


def _angle(re: Expr, im: Expr) -> Expr:
    """Return the argument of re + i·im, in (-π, π].

    The angle to the nearer half of the real axis is 2·atan(im/(|z| + |re|)), which is singular only at z = 0.
    """
    size = call("sqrt", _Value(ONE, re, im).square)
    acute = times(Number(2.0), call("atan", call("/", im, plus(size, call("abs", re)))))
    half_turn = call("where", call("<", im, ZERO), Number(-math.pi), Number(math.pi))
    return call("where", call(">", re, ZERO), acute, plus(half_turn, negated(acute)))


def _polar(size: Expr, angle: Expr) -> _Value:
    """Return size·exp(i·angle)."""
    return _Value(size) if angle == ZERO else _Value(size, call("cos", angle), call("sin", angle))


@lru_cache(maxsize=65536)
def _size(tree: Expr) -> int:
    return 1 + sum(map(_size, children(tree)))


@dataclass(frozen=True)
class Splitter:
    """Splits trees into real and imaginary parts, on the principal branch of each function.

    A parameter is complex if `values` holds its imaginary part too. Where `may_be_negative` says no, a root
    or logarithm stays the real one, which is undefined below zero.
    """

    values: Mapping[str, float]
    may_be_negative: Callable[[Expr, Around], bool]
    complex_unknowns: bool = False
    folded: set[str] = field(default_factory=set)  # the parameters that have gone into a number

    def pair(self, tree: Expr) -> Pair:
        """Return the real and the imaginary part of a tree."""
        return self._value(tree, ()).pair

    def _value(self, node: Expr, around: Around) -> _Value:
        found = self._split(node, around)
        if sum(map(_size, found)) > limits.EXPRESSION_PARTS:
            message = f"in real and imaginary parts, this has over {limits.EXPRESSION_PARTS:,} parts"
            raise ExpressionError(message, "give an inner part a name and an equation of its own")
        return _Value(found.pair[0]) if found.is_real else found

    def _real(self, node: Expr, around: Around, role: str) -> Expr:
        if not (found := self._value(node, around)).is_real:
            fix = "take re(...), im(...) or abs(...) of it; under diff, write abs(z)^2 as z*conj(z)"
            raise ExpressionError(f"{role} must be real, and here it is complex", fix)
        return found.scale

    def _split(self, node: Expr, around: Around) -> _Value:
        match node:
            case Symbol(name):
                if node == IMAGINARY:
                    return _Value(ONE, ZERO, ONE)
                return _Value(ONE, node, Symbol(IM + name)) if IM + name in self.values else _Value(node)
            case Integral(body, _, lower, upper):
                lower, upper = (self._real(end, around, "a limit") for end in (lower, upper))
                plain = replace(node, lower=lower, upper=upper)
                if isinstance(plain, Search):
                    return _Value(
                        replace(plain, body=self._real(body, (*around, plain), f"what '{plain.goal}' takes"))
                    )
                parts = self._value(body, (*around, plain)).pair
                return _Value(ONE, *(ZERO if part == ZERO else replace(plain, body=part) for part in parts))
            case Call():
                return self._call(node, around)
        plain_node = map_children(node, lambda part: self._real(part, around, "an argument or an order"))
        if not (self.complex_unknowns and isinstance(plain_node, Unknown | Caputo)):
            return _Value(plain_node)
        return _Value(ONE, *(_renamed(plain_node, prefix) for prefix in (RE, IM)))

    def _call(self, node: Call, around: Around) -> _Value:
        match node:
            case Call("**", (Call("abs", (inside,)), power)):  # without a root where the power is even
                base, exponent = self._value(inside, around), self._value(power, around)
                if exponent.is_real and not base.is_real:
                    return _Value(base.modulus(exponent.scale))
                size = call("abs", base.scale) if base.is_real else base.modulus()
                return self._power(_Value(size), exponent, around)
            case Call(name) if name in _DEFINED_BY_THOSE:
                return self._value(row_formula(TABLE[name].means, node), around)
            case Call("where", (test, *branches)):
                test = self._real(test, around, "a condition")
                parts = zip(*(self._value(branch, around).pair for branch in branches), strict=True)
                return _Value(
                    ONE,
                    *(
                        ZERO if {*branches} == {ZERO} else call("where", test, *branches)
                        for branches in parts
                    ),
                )
            case Call(name, args) if name in _ORDERED or isinstance(name, Routine):
                return _Value(call(name, *(self._real(arg, around, f"what '{name}' takes") for arg in args)))
        values = [self._value(arg, around) for arg in node.args]
        first, last = values[0], values[-1]
        match node.name:
            case "**":
                return self._power(first, last, around)
            case "sqrt" if not first.is_real or self.may_be_negative(first.scale, around):
                return self._power(first, _Value(Number(0.5)), around)
            case "log":
                return self._logarithm(first, around)
            case "re" | "im":
                return _Value(first.pair[node.name == "im"])
            case "conj":
                return first._replace(im=negated(first.im))
            case "arg":
                return _Value(self._angle_of(first, signed=True))
        if all(value.is_real for value in values):
            real = call(node.name, *(value.scale for value in values))
            if not (
                node.name in _REAL_WHERE
                and self.may_be_negative(row_formula(_REAL_WHERE[node.name], real), around)
            ):
                return _Value(real)
        return self._of_complex(node, values, around)

    def _of_complex(self, node: Call, values: Sequence[_Value], around: Around) -> _Value:
        """Split a call that has a complex argument or may have a complex value."""
        first, (re, im) = values[0], values[0].pair
        match node.name:
            case "+":
                return _Value(
                    ONE, *(plus(*parts) for parts in zip(*(value.pair for value in values), strict=True))
                )
            case "neg":
                return _Value(first.scale, negated(first.re), negated(first.im))
            case "*":
                return reduce(_Value.product, values)
            case "/":
                return first.over(values[1])
            case "abs":
                return _Value(first.modulus())
            case "exp":
                return _polar(ONE if re == ZERO else call("exp", re), im)
            case "sin" | "cos":
                sine, cosine = (ZERO, ONE) if re == ZERO else (call("sin", re), call("cos", re))
                same, other = (sine, cosine) if node.name == "sin" else (cosine, negated(sine))
                return _Value(ONE, times(same, call("cosh", im)), times(other, call("sinh", im)))
        if text := _BY_OTHERS.get(node.name) or TABLE[node.name].means:
            return self._value(row_formula(text, node), around)
        return self._constant(node, values)

    def _constant(self, node: Call, values: Sequence[_Value]) -> _Value:
        """Evaluate a special function of complex constants, and refuse one of a varying complex argument."""
        from ldnn_cli.expression.numeric import numpy_function

        args = [complex(*(constant_value(part, self.values) for part in value.pair)) for value in values]
        try:
            found = complex(numpy_function(node.name)(*(arg if arg.imag else arg.real for arg in args)))
        except TypeError:
            found = complex(math.nan)
        if not math.isfinite(abs(found)) or (not found.imag and TABLE[node.name].routine):
            fix = "only elementary functions take one that varies; write this one by functions of real values"
            raise ExpressionError(f"{node.name.lstrip('_')} of this complex value is not supported", fix)
        self.folded.update(free_symbols(node) & self.values.keys())
        return _Value(ONE, Number(found.real), Number(found.imag))

    def _angle_of(self, value: _Value, signed: bool) -> Expr:
        """Return the argument of a value. Its scale is taken to be positive unless `signed` is true."""
        if value.is_real:
            ahead, behind = ZERO, Number(math.pi)
            return call("where", call("<", value.scale, ZERO), behind, ahead) if signed else ahead
        if not signed or value.scale == ONE:
            return _angle(value.re, value.im)
        opposite = _angle(negated(value.re), negated(value.im))
        return call("where", call("<", value.scale, ZERO), opposite, _angle(value.re, value.im))

    def _logarithm(self, value: _Value, around: Around) -> _Value:
        signed = self.may_be_negative(value.scale, around)
        size = value.modulus() if signed or not value.is_real else value.scale
        return _Value(ONE, call("log", size), self._angle_of(value, signed))

    def _power(self, base: _Value, exponent: _Value, around: Around) -> _Value:
        if not exponent.is_real:
            re, im = exponent.product(self._logarithm(base, around)).pair
            return _polar(ONE if re == ZERO else call("exp", re), im)
        power, number = exponent.scale, constant_value(exponent.scale, self.values)
        if base.is_real and (number.is_integer() or not self.may_be_negative(base.scale, around)):
            return _Value(call("**", base.scale, power))
        # A small whole power is multiplied out. Any other goes by its modulus and argument.
        if number.is_integer() and abs(number) <= 16:
            self.folded.update(free_symbols(power) & self.values.keys())
            return base.power(int(number))
        angle = self._angle_of(base, self.may_be_negative(base.scale, around))
        return _polar(base.modulus(power), times(power, angle))


def _renamed(node: Unknown | Caputo, prefix: str) -> Expr:
    if isinstance(node, Unknown):
        return replace(node, name=prefix + node.name)
    return replace(node, operand=replace(node.operand, name=prefix + node.operand.name))
