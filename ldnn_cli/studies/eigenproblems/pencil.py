"""An eigenproblem as an operator polynomial, or pencil: A(m) y = 0 with A(m) = A_0 + m A_1 + ... + m^d A_d.

The number m is the eigenvalue or a power of it, such as k². An equation that depends on the eigenvalue in any
other way is replaced by its linearisation about the start value.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.calculus import simplify, variation
from ldnn_cli.expression.generated_names import IM, is_imaginary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Call,
    Expr,
    Integral,
    Number,
    Unknown,
    call,
    children,
    free_symbols,
    map_unknowns,
)
from ldnn_cli.problem.structure import parameter_as_unknown
from ldnn_cli.problem.unknown_parameters import evaluations, is_homogeneous

Powers = dict[int, Expr]

_HIGHEST_DEGREE = 4
_SMOOTHING = 0.5  # orders of derivative that an integral is taken to undo; any share of one ranks alike


def _sum(parts: Sequence[Powers]) -> Powers:
    return {k: call("+", ZERO, *(part[k] for part in parts if k in part)) for k in set().union(*parts)}


def _product(left: Powers, right: Powers) -> Powers:
    return _sum([{j + k: call("*", a, b)} for j, a in left.items() for k, b in right.items()])


def _powers(node: Expr, name: str) -> Powers:
    """Return the coefficient of each power of the parameter `name`. Raises ValueError if it enters in another
    way.
    """
    if not evaluations(node, (name,)):
        return {} if node == ZERO else {0: node}
    match node:
        case Unknown():
            return {1: ONE}
        case Integral(body):
            return {k: replace(node, body=part) for k, part in _powers(body, name).items()}
        case Call("+", args):
            return _sum([_powers(arg, name) for arg in args])
        case Call("neg", (arg,)):
            return {k: call("neg", part) for k, part in _powers(arg, name).items()}
        case Call("*", (left, right)):
            return _product(_powers(left, name), _powers(right, name))
        case Call("/", (top, bottom)):
            ((power, divisor),) = _powers(bottom, name).items()
            return {k - power: call("/", part, divisor) for k, part in _powers(top, name).items()}
        case Call("where", (test, *branches)) if not evaluations(test, (name,)):
            chosen, other = (_powers(branch, name) for branch in branches)
            return {
                k: call("where", test, chosen.get(k, ZERO), other.get(k, ZERO)) for k in {*chosen, *other}
            }
        case Call("**", (base, Number(exponent))) if exponent in range(2, _HIGHEST_DEGREE + 1):
            return _product(
                _powers(base, name), _powers(simplify(call("**", base, Number(exponent - 1))), name)
            )
        case Call("**", (base, Number(exponent))) if exponent.is_integer():
            ((power, factor),) = _powers(base, name).items()
            return {power * int(exponent): call("**", factor, Number(exponent))}
    raise ValueError(name)


def _order(tree: Expr) -> float:
    """Return the order of a linear operator as a differential one. The higher it is, the more it amplifies a
    fast oscillation.
    """
    if isinstance(tree, Unknown):
        return sum(tree.orders) if free_symbols(tree) else -math.inf
    return max(map(_order, children(tree)), default=-math.inf) - _SMOOTHING * isinstance(tree, Integral)


def homogeneous_and_scaling(lowered: Lowered) -> tuple[list[Expr], list[Expr]]:
    """Split the conditions into the homogeneous ones, which any multiple of a mode meets, and those that
    normalise it.
    """
    functions, conditions = lowered.unknowns[: lowered.function_count], list(lowered.conditions)
    if not is_imaginary(functions[-1]):
        conditions.sort(key=lambda tree: not is_homogeneous(tree, functions))
    return conditions[: lowered.needed_conditions], conditions[lowered.needed_conditions :]


@dataclass(frozen=True)
class Pencil:
    """The operators A_0, ..., A_d, each as a set of equations with its homogeneous conditions."""

    operators: list[Lowered]  # for each power of m, without the number and the scaling condition
    power: int = 1  # m is the eigenvalue to this power
    tangent_at: complex | None = None  # if so, m is the distance from here

    @classmethod
    def of(cls, lowered: Lowered, start: complex, exact: bool) -> "Pencil":
        """Read the pencil off the equations, or linearise them about `start` if they are no polynomial or
        `exact` is false.

        A complex problem is analytic in its eigenvalue, so its dependence on the real part tells all.
        """
        functions, name = lowered.unknowns[: lowered.function_count], lowered.unknowns[lowered.function_count]
        trees = [*lowered.residuals, *homogeneous_and_scaling(lowered)[0]]

        def term(parts: Sequence[Expr]) -> Lowered:
            simple, count = tuple(map(simplify, parts)), len(functions)
            return replace(
                lowered,
                unknowns=functions,
                orders=lowered.orders[:count],
                parameter_count=0,
                residuals=simple[:count],
                conditions=simple[count:],
                part_of=replace(lowered, conditions=tuple(trees[count:])),
            )

        def with_values(tree: Expr, values: Mapping[str, float]) -> Expr:
            return map_unknowns(
                tree,
                lambda evaluation: (
                    Number(values[evaluation.name]) if evaluation.name in values else evaluation
                ),
            )

        try:
            found = (
                [_powers(simplify(with_values(tree, {IM + name: 0.0})), name) for tree in trees]
                if exact
                else []
            )
        except ValueError:
            found = []
        rows = [{k - min(powers): part for k, part in powers.items()} for powers in found]
        power = math.gcd(*(k for row in rows for k in row))
        if power and (degree := max(map(max, rows)) // power) <= _HIGHEST_DEGREE:
            return cls([term([row.get(k * power, ZERO) for row in rows]) for k in range(degree + 1)], power)
        slopes = [
            variation(tree, lambda evaluation: ONE if evaluation.name == name else ZERO) for tree in trees
        ]
        at_the_start = {name: start.real, IM + name: start.imag}
        return cls(
            [term([with_values(tree, at_the_start) for tree in part]) for part in (trees, slopes)],
            tangent_at=start,
        )

    @property
    def exact(self) -> bool:
        """Whether the pencil is the problem itself, and not a linearisation of it."""
        return self.tangent_at is None

    @property
    def is_complex(self) -> bool:
        return is_imaginary(self.operators[0].unknowns[-1])

    def roots(self, m: Array) -> Array:
        """Return all the complex eigenvalues that have the power m, along a new last axis."""
        turns = np.exp(2j * np.pi * np.arange(self.power) / self.power)
        return np.asarray((m + 0j)[..., None] ** (1 / self.power) * turns)

    def eigenvalue(self, m: float, sign: float) -> float:
        """Return the real eigenvalue whose power is m. Where both signs will do, it has that of `sign`."""
        return math.copysign(abs(m) ** (1 / self.power), m if self.power % 2 else sign)

    def in_m(self, lowered: Lowered, sign: float) -> Lowered:
        """Rewrite the whole problem with m as its unknown parameter, in which a double root at zero is a
        simple one.
        """
        if self.is_complex or not self.exact:
            return lowered
        functions, m = lowered.unknowns[:-1], parameter_as_unknown(lowered.unknowns[-1], lowered.domain)
        root = call("**", call("abs", m), Number(1 / self.power))
        eigenvalue = (
            m if self.power == 1 else call("*", call("sign", m) if self.power % 2 else Number(sign), root)
        )
        trees = tuple(
            simplify(
                call("+", *(call("*", call("**", m, Number(float(k))), part) for k, part in enumerate(parts)))
            )
            for parts in zip(*((*term.residuals, *term.conditions) for term in self.operators), strict=True)
        )
        scaling = (
            map_unknowns(tree, lambda evaluation: eigenvalue if evaluation == m else evaluation)
            for tree in homogeneous_and_scaling(lowered)[1]
        )
        return replace(
            lowered, residuals=trees[: len(functions)], conditions=(*trees[len(functions) :], *scaling)
        )

    @property
    def accumulation(self) -> Literal["infinity", "zero"] | None:
        """The accumulation point of the eigenvalues, if the orders of the operators tell it.

        It is infinity if A_0 has the higher order, as in -y'' = m y, and zero if A_d has, as in K y = m y
        with an integral operator K.
        """
        pairs = zip(self.operators[0].residuals, self.operators[-1].residuals, strict=True)
        leads = {
            math.copysign(1, gap)
            for low, high in pairs
            if high != ZERO and abs(gap := _order(low) - _order(high)) > 0
        }
        return None if len(leads) != 1 else "infinity" if leads == {1} else "zero"
