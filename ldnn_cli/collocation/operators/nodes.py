"""Operator nodes: maps from Legendre coefficients to the values of one subexpression, and their slopes.

A call evaluates a node. `vjp` then hands the slope of each row with respect to the node's values on to
its arguments. Each quadrature node feeds one row, so one such pass gives every entry of the Jacobian.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled, norms_by
from ldnn_cli.collocation.basis.interpolation import Reader
from ldnn_cli.collocation.quadrature.running import Gaps
from ldnn_cli.expression.calculus import template
from ldnn_cli.expression.functions import TABLE, arguments_of
from ldnn_cli.expression.numeric import Array, evaluate, numpy_function
from ldnn_cli.expression.tree import JUMPS, MultiIndex

# Where an unknown touches zero its approximation overshoots. So the argument of a root counts as zero
# down to this share of its largest value, and a guard of the estimate checks that the error explains the dip.
OVERSHOOT = 0.05


@dataclass
class Evaluation:
    """One pass through the nodes, and what pulling slopes back through them has found."""

    coefficients: Array  # (cells, unknowns, terms)
    integral_factor: float = 1.0  # the homotopy's parameter, by which the integrals are multiplied
    with_rounding: bool = False
    tape: dict[Any, Any] = field(default_factory=dict)  # what each node needs for its slopes
    reads: list[tuple["Read", Array]] = field(default_factory=list)  # each with the slope of its rows
    far: list[tuple["FarSlopes", Array, Array]] = field(default_factory=list)  # each with its rows too
    running: list[tuple["Running", Array]] = field(default_factory=list)
    rounding: Array | float = 0.0  # of the rows, in round-offs, from what holds no unknown
    overshoot: float = 0.0  # how far the argument of a root dips below zero, relative to its largest value

    def add_rounding(self, slope: Array, amount: Array) -> None:
        self.rounding = self.rounding + defined(np.abs(slope * amount))


def defined(slope: Array) -> Array:
    """Zero for NaN, which is what a branch not taken leaves."""
    undefined = np.isnan(slope)
    return np.where(undefined, 0.0, slope) if undefined.any() else slope


@dataclass(frozen=True, eq=False)
class Constant:
    value: Array
    rounding: Array | None = None
    varies = False

    def __call__(self, state: Evaluation) -> Array:
        return self.value

    def vjp(self, state: Evaluation, slope: Array) -> None:
        if self.rounding is not None:
            state.add_rounding(slope, self.rounding)


@dataclass(frozen=True, eq=False)
class Trace:
    """Where a read looks, and under an integral also the ends and the weights of its panels."""

    points: Anchored
    panel_ends: Anchored | None
    weights: Array
    last_argument: Anchored


@dataclass(frozen=True, eq=False)
class Read:
    """An unknown or one of its derivatives."""

    reader: Reader
    unknown: int
    orders: MultiIndex
    rows: Array  # the equation's row that each line belongs to
    outermost: bool
    local: bool  # it reads at the row's own point
    trace: Trace | None = None
    jitter: Array | None = None  # how far the rounding of its argument moves it, in round-offs
    fading: Array | None = None  # the weight of what it reads in a mode that grows at the row's given rate
    place: Array | None = None  # under an integral, where it reads along a variable that has no end
    varies = True

    @property
    def order(self) -> int:
        """The order of the derivative in the first variable."""
        return self.orders[0]

    def __call__(self, state: Evaluation) -> Array:
        key = self.reader, self.unknown
        if key not in state.tape:
            state.tape[key] = self.reader(state.coefficients[:, self.unknown])
        return state.tape[key]  # type: ignore[no-any-return]

    def vjp(self, state: Evaluation, slope: Array) -> None:
        if slope.shape[1] > self.reader.shape[1]:  # it stands still along a panel
            slope = defined(slope).sum(axis=1, keepdims=True)
        state.reads.append((self, filled(defined(slope), self.reader.shape)))


@dataclass(frozen=True, eq=False)
class Apply:
    name: str
    args: tuple["Node", ...]
    takes_root: bool = False

    @cached_property
    def varies(self) -> bool:
        return any(arg.varies for arg in self.args)

    def __call__(self, state: Evaluation) -> Array:
        args, dip = [arg(state) for arg in self.args], None
        if self.takes_root and (args[0] < 0).any():
            dip = -args[0] / np.abs(args[0]).max()
            args[0] = np.where((dip > 0) & (dip <= OVERSHOOT), 0.0, args[0])
        value: Array = numpy_function(self.name)(*args)
        state.tape[self] = args, value, dip
        return value

    def vjp(self, state: Evaluation, slope: Array) -> None:
        args, value, dip = state.tape[self]
        if self.name in JUMPS:
            return
        if dip is not None:
            state.overshoot = max(state.overshoot, float((dip * (slope != 0)).max()))
        for index, arg in enumerate(self.args):
            if arg.varies or (
                state.with_rounding and not (isinstance(arg, Constant) and arg.rounding is None)
            ):
                passed = _passed_on(self.name, index, slope, args, value)
                arg.vjp(state, passed if dip is None else np.where(dip > 0, 0.0, passed))


def _passed_on(name: str, index: int, slope: Array, args: list[Array], value: Array) -> Any:
    """`slope` times the derivative of a function's `value` by one of its arguments."""
    first, last = args[0], args[-1]
    match name:
        case "+":
            return slope
        case "neg":
            return -slope
        case "*":
            return slope * args[1 - index]
        case "/":
            return -slope * (value / last) if index else slope / last
        case "**":
            return slope * (value * np.log(first) if index else last * numpy_function(name)(first, last - 1))
        case "exp":
            return slope * value
        case "where":
            return np.where((first != 0) == (index == 1), slope, 0.0) * bool(index)
        case "min" | "max":
            return np.where(((first < last) == (name == "min")) != bool(index), slope, 0.0)
    return slope * evaluate(
        template(TABLE[name].slope, name), dict(zip(arguments_of(name), args, strict=True))
    )


@dataclass(frozen=True, eq=False)
class FarSlopes:
    """How the compressed part of an integral depends on the past, for each row."""

    handed_on: Array  # (rows, perturbations)
    couplings: list[tuple[int, int, Array, Array]]  # unknown, order, summed slopes and summed magnitudes
    lags: Array  # the least distance from it


@dataclass(frozen=True, eq=False)
class Sum:
    """An integral: weighted sums over panels, added to the part that can no longer change."""

    body: "Node"
    weights: Array  # (panels, nodes), times the integrand's known factor
    owners: Array  # (panels,)
    fixed: Array  # shaped as the result
    fixed_rounding: Array | None  # the rounding of the fixed part; None within another integral
    continued: bool
    far: tuple[FarSlopes, Array] | None = None  # with the equation's rows
    varies = True

    def by_owner(self, terms: Array) -> Array:
        return np.bincount(self.owners, terms.sum(axis=1), self.fixed.size).reshape(self.fixed.shape)

    def __call__(self, state: Evaluation) -> Array:
        terms = self.body(state) * self.weights
        total = self.fixed + self.by_owner(terms)
        if state.with_rounding and self.fixed_rounding is not None:
            own = norms_by(self.owners, terms, total.size).reshape(total.shape)
            state.tape[self] = 2 * np.hypot(self.fixed_rounding, own) + np.abs(total)
        return np.asarray(
            total * state.integral_factor if self.continued and state.integral_factor != 1 else total
        )

    def vjp(self, state: Evaluation, slope: Array) -> None:
        slope = slope * state.integral_factor if self.continued and state.integral_factor != 1 else slope
        if self in state.tape:
            state.add_rounding(slope, state.tape[self])
        if self.far:
            state.far.append((*self.far, filled(defined(slope), self.fixed.shape)[:, 0]))
        self.body.vjp(state, filled(slope, self.fixed.shape).reshape(-1, 1)[self.owners] * self.weights)


@dataclass(frozen=True, eq=False)
class Running:
    """An inner integral, as the running sum of the integrals over the gaps between its upper limits."""

    parts: "Node"  # its rows are the gaps
    gaps: Gaps
    rows: Array  # the equation's row for each upper limit
    shape: tuple[int, ...]
    fading: Array | None  # as for a `Read` at those limits
    varies = True

    def __call__(self, state: Evaluation) -> Array:
        return self.gaps.summed(self.parts(state)).reshape(self.shape)

    def vjp(self, state: Evaluation, slope: Array) -> None:
        slope = filled(defined(slope), self.shape).ravel()
        if state.with_rounding:  # each gap feeds many rows, so the Jacobian takes a second step
            state.running.append((self, slope))
        else:
            self.parts.vjp(state, np.bincount(self.gaps.last, slope)[::-1].cumsum()[::-1, None])


Node = Constant | Read | Apply | Sum | Running


# ------------------------------------------------------------------------------------------------------------
# Gathers what pulling slopes back through the nodes has found, by row.

_LOCAL, _ELSEWHERE, _MASS, _FADED = range(4)


@dataclass(frozen=True)
class Checking:
    """What the error estimate wants to know of the rows, besides their Jacobian."""

    perturbations: Array | None = (
        None  # (perturbations, cells, unknowns, terms): changes of the finished pieces
    )
    rates: Array | None = None  # for each row of the equations, that of a growing mode


@dataclass(frozen=True)
class Couplings:
    """Each row's sensitivity to the derivatives by the first variable alone, as (rows, unknowns, orders)."""

    local: Array  # at the row's own point
    elsewhere: Array  # summed over all other points
    mass: Array  # and summed there in magnitude
    faded: Array  # the same for a mode that grows at the given rates, and so was smaller in the past


class Slopes:
    def __init__(
        self,
        rows: int,
        shape: tuple[int, ...],
        first: int,
        orders: int,
        checking: Checking | None,
        check_time: Callable[[], None],
    ) -> None:
        """`shape` is that of the coefficients of the cells from `first` on."""
        self._first, self._checking, self._check_time = first, checking, check_time
        self._perturbations = checking.perturbations if checking else None
        self.jacobian = np.zeros((rows, *shape))
        self.handed_on = np.zeros(
            (rows, 0 if self._perturbations is None else len(self._perturbations))
        )  # each row's change under each perturbation
        self._couplings = np.zeros((rows, 4, shape[1], orders))

    @property
    def couplings(self) -> Couplings:
        return Couplings(*self._couplings.swapaxes(0, 1))

    def _own_couplings(self, unknown: int, order: int) -> Array:
        return self._couplings[:, :, unknown, min(order, self._couplings.shape[-1] - 1)]

    def add(self, state: Evaluation) -> None:
        for read, slope in state.reads:
            self._check_time()
            self._add_read(read, slope)
        for far, rows, slope in state.far:
            self.handed_on[rows] += slope[:, None] * far.handed_on
            for unknown, order, signed, size in far.couplings:
                assert self._checking and self._checking.rates is not None
                mass = np.abs(slope) * size
                faded = mass * np.exp(-self._checking.rates[rows] * far.lags)
                self._own_couplings(unknown, order)[rows, _ELSEWHERE:] += np.column_stack(
                    [slope * signed, mass, faded]
                )
        for running, slope in state.running:
            self._add_running(running, slope, state)

    def _add_read(self, read: Read, slope: Array) -> None:
        def by_row(terms: Array) -> Array:
            return np.bincount(read.rows, terms.sum(axis=1), len(self.jacobian))

        self.handed_on += read.reader.accumulate(
            self.jacobian, read.rows, slope, read.unknown, self._first, self._perturbations
        )
        if read.orders[1]:
            return
        own = self._own_couplings(read.unknown, read.order)
        if read.local:
            own[read.rows, _LOCAL] += slope[:, 0]
        elif self._checking:
            own[:, _ELSEWHERE] += by_row(slope)
            own[:, _MASS] += by_row(size := np.abs(slope))
            own[:, _FADED] += by_row(size if read.fading is None else size * read.fading)

    def _add_running(self, running: Running, slope: Array, state: Evaluation) -> None:
        from scipy.sparse import csr_array  # slow to import

        gaps, inner = running.gaps, Evaluation(state.coefficients, with_rounding=True, tape=state.tape)
        running.parts.vjp(inner, np.ones((len(gaps), 1)))
        state.overshoot = max(state.overshoot, inner.overshoot)
        parts = Slopes(
            len(gaps),
            self.jacobian.shape[1:],
            self._first,
            self._couplings.shape[-1],
            self._checking,
            self._check_time,
        )
        parts.add(inner)

        def add_sums(target: Array, weights: Array, sums: Array) -> None:
            matrix = csr_array((weights, (running.rows, gaps.last)), shape=(len(target), len(gaps)))
            target += (matrix @ sums.reshape(len(gaps), target[0].size)).reshape(target.shape)

        add_sums(self.jacobian, slope, parts.jacobian.cumsum(axis=0))
        if self._checking:
            add_sums(self.handed_on, slope, parts.handed_on.cumsum(axis=0))
            add_sums(self._couplings[:, _ELSEWHERE], slope, parts._couplings[:, _ELSEWHERE].cumsum(axis=0))
            add_sums(self._couplings[:, _MASS], np.abs(slope), parts._couplings[:, _MASS].cumsum(axis=0))
            rates = self._checking.rates
            folds = (0.0 if rates is None else rates.min()) * (gaps.ends - gaps.ends[-1])[:, None, None]
            faded = np.exp(np.logaddexp.accumulate(np.log(parts._couplings[:, _FADED]) + folds) - folds)
            add_sums(
                self._couplings[:, _FADED],
                np.abs(slope) * (1.0 if running.fading is None else running.fading),
                faded,
            )
