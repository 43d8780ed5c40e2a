"""The exponent q with which a solution behaves like d^q at the distance d from a singular point.

Trial powers are substituted into the equation. Points are anchored, so it can be evaluated at d = 1e-100.
There a single power dominates, and the slope of log|value| against log d gives its exponent to rounding
level.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.formulas import cancels_on_the_diagonal
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import bare_sampler
from ldnn_cli.collocation.operators.singular_weights import factor_of, weight, weights_on
from ldnn_cli.collocation.quadrature.breakpoints import breakpoints_of
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.calculus import derivative, partial, simplify
from ldnn_cli.expression.complex_parts import negated, plus
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    free_symbols,
    map_unknowns,
    signed_terms,
    substitute,
    walk,
)
from ldnn_cli.problem.model import SingularWeight
from ldnn_cli.problem.poles import TYPICAL
from ldnn_cli.problem.unknown_parameters import evaluations

# Distances from the point, as fractions of the domain. The second set is for equations whose terms underflow
# at the first.
_DEPTHS = (np.array([1e-190, 1e-150, 1e-110]), np.array([1e-45, 1e-35, 1e-25]))
_DEPTH, _FURTHER, _FINE = 1e-100, 1024.0, Fineness(40, 1e-11, wary=False)
_CLEAN = 1e-6  # the most that two log-log slopes of a pure power differ; a logarithmic factor gives 1e-3
_DOUBT, _DOUBT_UNDER_A_POLE = 1e-15, 3e-14  # the uncertainty of an exponent that is not a fraction
_ROUND, _LARGEST_DENOMINATOR = 1e-13, 1000  # an exponent this near a fraction is rounded to it
_TRIALS, _STEEP_TRIALS = (-0.6, -0.4), (1.8, 2.2)
_NOISE = 16 * EPS
_MOST_STEPS, _ARRIVED = 10, 1e-13
_WEAK = 0.2  # a power with a smaller exponent does not dominate a constant to rounding level at _DEPTH
_LEAST = 1e-3  # an exponent of smaller magnitude is treated as zero
_UNDERFLOWING = 1e-290  # below, a value has lost digits
_AROUND = 0.1  # the relative distance from an exponent of the two trials that confirm it


def _nearest_fraction(exponent: float) -> float:
    return float(Fraction(exponent).limit_denominator(_LARGEST_DENOMINATOR))


def _rounded(exponent: float) -> float:
    """Return the nearest fraction with a small denominator if it is within `_ROUND`, or else the exponent."""
    is_round = math.isfinite(exponent) and abs(_nearest_fraction(exponent) - exponent) < _ROUND
    return _nearest_fraction(exponent) if is_round else exponent


@dataclass(frozen=True)
class Probe:
    """The local analysis on one side of one point, for an unknown or the two parts of a complex one.

    `side` is 1 to the right of the point and -1 to its left.
    """

    lowered: Lowered
    names: tuple[str, ...]
    point: float
    side: int
    known: Sequence[SingularWeight] = ()  # of the other unknowns
    deadline: float = math.inf

    @property
    def length(self) -> float:
        low, high = self.lowered.domain[0]
        return high - low if self.lowered.bounded else 1.0

    @property
    def inner(self) -> bool:
        return self.point not in self.lowered.domain[0]

    @property
    def equations(self) -> list[Expr]:
        """The residuals of the equations that are paired with these unknowns."""
        pairs = zip(self.lowered.residuals, self.lowered.governs, strict=True)
        return [tree for tree, unknown in pairs if self.lowered.unknowns[unknown] in self.names]

    def singular_weights(self, exponent: float, spare: bool = False) -> list[SingularWeight]:
        """Return the singular weight with this exponent for each of the unknowns.

        On a half-line the weights tend to 1 toward infinity, because the network must tend to a constant
        there.
        """
        place = self.point, self.side, exponent, self.length, self.inner
        is_round = abs(_nearest_fraction(exponent) - exponent) <= EPS
        doubt = 0.0 if is_round else _DOUBT_UNDER_A_POLE if self.names[0] in self.lowered.cauchy else _DOUBT
        return [SingularWeight(name, *place, not self.lowered.bounded, spare, doubt) for name in self.names]

    def _distance(self, x: Expr) -> Expr:
        return factor_of(SingularWeight("", self.point, self.side, 1.0, self.length), x)

    def _with(self, tree: Expr, trial: Mapping[str, Expr]) -> Expr:
        """Substitute the `trial` functions, and for any other unknown a constant times its weight."""
        x = Symbol(self.lowered.variables[0])

        def evaluation(node: Unknown) -> Expr:
            found = trial.get(node.name) or call(
                "*", Number(TYPICAL), weight(weights_on(self.known, node.name), x)
            )
            for _ in range(node.order):
                found = derivative(simplify(found), x.name)
            return substitute(found, {x.name: node.args[0]})

        return simplify(map_unknowns(tree, evaluation))

    def _power(self, exponent: float) -> Expr:
        """Return the trial function d^exponent, which is zero on the other side of an interior point."""
        distance = self._distance(Symbol(self.lowered.variables[0]))
        power = call("**", distance, Number(exponent))
        return call("where", call(">", distance, ZERO), power, ZERO) if self.inner else power

    def _sites(self, depths: Array) -> dict[str, Anchored]:
        offsets = self.side * self.length * depths[:, None]
        return {self.lowered.variables[0]: Anchored(np.full(offsets.shape, self.point), offsets).settled()}

    def _values(self, trees: Sequence[Expr], depths: Array) -> Array:
        """Return the trees at these relative distances from the point, as (trees, depths)."""
        sampler, sites = (
            replace(bare_sampler(self.lowered, self.deadline), fineness=_FINE),
            self._sites(depths),
        )
        return np.array([sampler.value(tree, sites) + np.zeros((len(depths), 1)) for tree in trees])[..., 0]

    def _slope(self, sizes: Callable[[Array], Array]) -> float | None:
        """Return the exponent q for which sizes(d) is proportional to d^q, from three tiny distances d.

        The result is infinite if the sizes vanish, and None if they follow no pure power.
        """
        for depths in _DEPTHS:
            found = sizes(depths)
            if np.isfinite(found).all() and found.min() > _UNDERFLOWING:
                slopes = np.diff(np.log(found / found[1])) / np.diff(np.log(depths))
                return float(slopes[0]) if abs(slopes[0] - slopes[1]) < _CLEAN else None
        return None if found.any() else math.inf

    def _slope_of(self, trees: Sequence[Expr], trial: Mapping[str, Expr]) -> float | None:
        """Return the exponent of the 2-norm of `trees`, with the `trial` functions substituted."""
        tried = [self._with(tree, trial) for tree in trees]
        return self._slope(lambda depths: np.hypot.reduce(np.abs(self._values(tried, depths))))

    def _forcing(self, depths: Array) -> Array:
        """Return the size of the terms without this unknown, counting rounding noise as zero.

        At an interior point of a first-kind equation, it is the size of their jump across the point.
        """
        sampler, found = bare_sampler(self.lowered, self.deadline), []
        jumps = self.inner and all(self.lowered.first_kind)
        for tree in self.equations:
            free = plus(
                *(
                    term if sign > 0 else negated(term)
                    for sign, term in signed_terms(tree)
                    if not evaluations(term, self.names)
                )
            )
            value, rounding = sampler.with_rounding(free := self._with(free, {}), self._sites(depths))
            value = value - sampler.value(free, self._sites(-depths)) if jumps else value
            found.append(
                np.where(np.abs(value) <= _NOISE * rounding, 0.0, value) + np.zeros((len(depths), 1))
            )
        return np.asarray(np.hypot.reduce(np.abs(found))[:, 0])

    def forced(self, may_vanish: bool) -> tuple[float, bool] | None:
        """Return the exponent that dominant balance with the forcing gives, or None if there is none.

        It lies in (-1, 0), or may be positive if the solution `may_vanish`. The flag that comes with it says
        whether the balance is with the terms that are free of the unknown.
        """
        if (free := self._slope(self._forcing)) is None:
            return None
        exponent, driven = self._balance(_TRIALS, free)
        if -1 + _LEAST < exponent < -_LEAST:
            return exponent, driven == free
        # Which part of an integral dominates depends on a positive exponent, so the result is confirmed by
        # trials close to it.
        exponent, driven = self._balance(_STEEP_TRIALS, free) if may_vanish else (math.inf, free)
        if (
            _LEAST < exponent < math.inf
            and self._balance(((1 - _AROUND) * exponent, (1 + _AROUND) * exponent), free)[0] == exponent
        ):
            return exponent, driven == free
        return None

    def _balance(self, trials: tuple[float, float], free: float) -> tuple[float, float]:
        """Return the exponent q at which the dominant term balances the forcing, and the forcing's exponent.

        With y = d^q each term has an exponent that is affine in q, and the two `trials` determine it. The
        forcing has the exponent `free`. At an end of the domain, a term whose exponent does not depend on q
        counts as forcing too.
        """
        terms = (
            term for tree in self.equations for _, term in signed_terms(tree) if evaluations(term, self.names)
        )
        laws = []
        for term in terms:
            first, second = (
                self._slope_of([term], dict.fromkeys(self.names, self._power(q))) for q in trials
            )
            if first is not None and second is not None and first + second < math.inf:
                laws.append((first, _rounded((second - first) / (trials[1] - trials[0]))))
        driven = min([free, *(slope for slope, rate in laws if abs(rate) < _LEAST and not self.inner)])
        found = [trials[0] + (driven - slope) / rate for slope, rate in laws if abs(rate) >= _LEAST]
        return _rounded(max(found, default=math.inf)), driven

    def _symbol(self, exponent: float, order: int) -> Array:
        """Return the matrix (equations, parts) of the coefficients of d^exponent in the equations.

        Each column is for one part of the unknown, chosen so that its derivative of this `order` is
        d^exponent.
        """
        columns = []
        for name in self.names:
            trial = {**dict.fromkeys(self.names, ZERO), name: self._power(exponent + order)}
            tried = [self._with(tree, trial) for tree in self.equations]
            near, far = self._values(tried, _DEPTH * np.array([1.0, _FURTHER])).T
            if exponent > -_WEAK:  # so that the constant part cancels
                near = (near - far) / (1 - _FURTHER**exponent)
            columns.append(near / _DEPTH**exponent / math.prod(exponent + k + 1 for k in range(order)))
        return np.array(columns).T

    def free_under_a_pole(self, order: int) -> complex | None:
        """Return the exponent q in (-1, 0) of a homogeneous solution of a Cauchy singular equation.

        The matrix `_symbol` is singular at q, which is found by the secant method in cot(pi q). The symbol of
        the plain Cauchy kernel is linear in that variable. An iterate that turns complex is returned at once,
        and None means that no exponent was found.
        """
        exponents: list[complex] = list(_TRIALS)
        symbols = [self._symbol(q, order) for q in _TRIALS]
        with suppress(np.linalg.LinAlgError, ZeroDivisionError):
            for _ in range(_MOST_STEPS):
                before, last = (1 / math.tan(math.pi * q.real) for q in exponents[-2:])
                steps = np.linalg.eigvals(
                    np.linalg.solve((symbols[-1] - symbols[-2]) / (last - before), symbols[-1])
                )
                exponents.append(complex(np.arctan(-(last - steps[0])) / np.pi - 0.5))
                if not -1 + _LEAST < exponents[-1].real < -_LEAST:
                    break
                if abs(exponents[-1].imag) > _CLEAN:
                    return exponents[-1]
                if abs(exponents[-1] - exponents[-2]) < _ARRIVED:
                    return _rounded(exponents[-1].real)
                symbols.append(self._symbol(exponents[-1].real, order))
        return None

    def free_under_a_weak_kernel(self) -> float | None:
        """Return the exponent of a homogeneous solution of a weakly singular first-kind equation, or None.

        Let the kernel be a|x - s|^-alpha toward the end and b|x - s|^-alpha away from it. Then the exponent
        is -p, where a sin(pi (alpha + p)) = b sin(pi p). A symmetric logarithmic kernel gives -1/2.
        """
        depths = _DEPTHS[0]
        toward, away = (self._kernel(depths, sign) for sign in (-1, 1))
        part = int(np.abs(away[:, 0]).argmax())  # of a complex equation
        toward, away = toward[part], away[part]
        steps = np.diff(away) / np.diff(np.log(depths))
        if abs(steps[0] - steps[1]) < _CLEAN * abs(steps[0]):  # a logarithm
            return -0.5 if abs(toward[0] / away[0] - 1) < _CLEAN else None
        alpha = self._slope(lambda distances: np.abs(self._kernel(distances, 1)[part]))
        if alpha is None or not _LEAST < (alpha := _rounded(-alpha)) < 1 - _LEAST:
            return None
        ratio = toward[0] / away[0]
        p = math.atan2(ratio * math.sin(math.pi * alpha), 1 - ratio * math.cos(math.pi * alpha)) / math.pi
        return -_rounded(p) if _LEAST < p < 1 - _LEAST else None

    def _kernel(self, depths: Array, sign: int) -> Array:
        """Return each equation's kernel for the first unknown, as (equations, depths).

        It is evaluated with x at the distance d from the point, and s at the distance d (1 + sign/2).
        """
        sampler, sites, variable = (
            bare_sampler(self.lowered, self.deadline),
            self._sites(depths),
            self.lowered.variables[0],
        )
        s, found = self._sites(depths * (1 + sign / 2))[variable], []
        for tree in self.equations:
            total = np.zeros((len(depths), 1))
            for node in {part for part in walk(tree, into_integrals=False) if isinstance(part, Integral)}:
                evaluation = Unknown(self.names[0], (Symbol(node.variable),))
                kernel = self._with(call("*", partial(tree, node), partial(node.body, evaluation)), {})
                low, high = (np.sign(s.beyond(sampler.exact(end, sites))) for end in (node.lower, node.upper))
                total = total + np.where(
                    low != high, sampler.value(kernel, {**sites, node.variable: s}) * low, 0.0
                )
            found.append(total[:, 0])
        return np.array(found)

    def feels_the_other_end(self, principal: bool = False) -> bool:
        """Return whether a kernel is singular for x at this end and s at the other, as a periodic one is.

        With `principal`, only principal values count.
        """
        if self.inner or not self.lowered.bounded:
            return False
        sampler, variable = bare_sampler(self.lowered, self.deadline), self.lowered.variables[0]
        other = Anchored(np.full((1, 1), self.lowered.domain[0][self.side > 0]), 0.0, np.zeros((1, 1)))
        integrals = (node for tree in self.equations for node in walk(tree) if isinstance(node, Integral))
        return any(
            sampler.value(
                mark.function, {variable: Anchored(np.full((1, 1), self.point)), node.variable: other}
            )
            == 0
            for node in integrals
            for mark in (breakpoints_of(node.body, node.variable) if node.principal or not principal else ())
            if mark.kind == "singular" and free_symbols(mark.function) == {variable, node.variable}
            if principal or cancels_on_the_diagonal(mark.function, mark.function)
        )
