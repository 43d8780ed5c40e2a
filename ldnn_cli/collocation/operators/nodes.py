"""The computational graph of the residual, and its reverse-mode differentiation.

A node maps the Legendre coefficients to the values of one subexpression, and a call evaluates it. `vjp` is
the vector-Jacobian product. It takes the `adjoint`, the derivative of each row with respect to the
node's values, and passes it on to the node's arguments. Each quadrature node feeds only one row, so a single
reverse pass gives every entry of the Jacobian.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled, norms_by
from ldnn_cli.collocation.basis.interpolation import PointEvaluator
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.quadrature.running import Gaps
from ldnn_cli.expression.calculus import template
from ldnn_cli.expression.functions import TABLE, arguments_of
from ldnn_cli.expression.numeric import Array, evaluate, numpy_function
from ldnn_cli.expression.routines import Routine
from ldnn_cli.expression.tree import JUMPS, MultiIndex

# Where an unknown touches zero its approximation overshoots. So the argument of a root counts as zero
# down to this share of its largest value, and a guard of the estimate checks that the error explains the dip.
OVERSHOOT = 0.05


@dataclass
class ForwardPass:
    """The inputs and the tape of one forward pass, and the adjoints that the reverse pass collects."""

    coefficients: Array  # (cells, unknowns, terms)
    integral_factor: float = 1.0  # the homotopy's parameter, by which the integrals are multiplied
    with_rounding: bool = False
    tape: dict[Any, Any] = field(default_factory=dict)  # what each node stores for the reverse pass
    evaluations: list[tuple["Evaluation", Array]] = field(default_factory=list)  # each with its adjoint
    # Each with its rows and adjoint.
    far: list[tuple["FarDerivatives", Array, Array]] = field(default_factory=list)
    running: list[tuple["Running", Array]] = field(default_factory=list)
    linear: list[tuple["Linear", Array]] = field(default_factory=list)
    rounding: Array | float = 0.0  # each row's error from known terms and sums, in units of the round-off
    # How far the argument of a root dips below zero, relative to its largest value.
    negative_root_depth: float = 0.0

    def add_rounding(self, adjoint: Array, amount: Array) -> None:
        """Add |slope * amount|, the effect of a node's rounding error `amount`, to each row's error."""
        self.rounding = self.rounding + defined(np.abs(adjoint * amount))


def defined(adjoint: Array) -> Array:
    """Return `adjoint` with zero in place of NaN, which a branch that was not taken may leave."""
    undefined = np.isnan(adjoint)
    return np.where(undefined, 0.0, adjoint) if undefined.any() else adjoint


@dataclass(frozen=True, eq=False)
class Constant:
    """Values that do not depend on the free coefficients, with their error in units of the round-off."""

    value: Array
    rounding: Array | None = None
    varies = False

    def __call__(self, state: ForwardPass) -> Array:
        return self.value

    def vjp(self, state: ForwardPass, adjoint: Array) -> None:
        if self.rounding is not None:
            state.add_rounding(adjoint, self.rounding)


@dataclass(frozen=True, eq=False)
class Trace:
    """The points at which a `Evaluation` evaluates, and under an integral the panels' ends and weights."""

    points: Anchored
    panel_ends: Anchored | None
    weights: Array
    last_argument: Anchored


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The evaluation of an unknown, or of one of its derivatives, at fixed points.

    It is `outermost` if it stands under no integral.
    """

    evaluator: PointEvaluator
    unknown: int
    orders: MultiIndex
    rows: Array  # the equation's row that each line belongs to
    outermost: bool
    local: bool  # whether it is evaluated at the row's collocation point
    trace: Trace | None = None
    jitter: Array | None = None  # the error that its rounded argument causes, in units of the round-off
    # The factor exp(-rate * lag), the relative size at its points of a mode that grows at the row's rate.
    fading: Array | None = None
    place: Array | None = None  # under an integral, its argument along the unbounded variable
    varies = True

    @property
    def order(self) -> int:
        """The order of the derivative in the first variable."""
        return self.orders[0]

    def __call__(self, state: ForwardPass) -> Array:
        key = self.evaluator, self.unknown
        if key not in state.tape:
            state.tape[key] = self.evaluator(state.coefficients[:, self.unknown])
        return state.tape[key]  # type: ignore[no-any-return]

    def vjp(self, state: ForwardPass, adjoint: Array) -> None:
        if adjoint.shape[1] > self.evaluator.shape[1]:  # the value is constant along each panel
            adjoint = defined(adjoint).sum(axis=1, keepdims=True)
        state.evaluations.append((self, filled(defined(adjoint), self.evaluator.shape)))


@dataclass(frozen=True, eq=False)
class Apply:
    """A function of the expression language, applied elementwise to other nodes.

    If it `takes_root`, a first argument that is negative by at most `OVERSHOOT` of its largest magnitude
    counts as zero.
    """

    name: str
    args: tuple["Node", ...]
    takes_root: bool = False

    @cached_property
    def varies(self) -> bool:
        return any(arg.varies for arg in self.args)

    def __call__(self, state: ForwardPass) -> Array:
        args, dip = [arg(state) for arg in self.args], None
        if self.takes_root and (args[0] < 0).any():
            dip = -args[0] / np.abs(args[0]).max()
            args[0] = np.where((dip > 0) & (dip <= OVERSHOOT), 0.0, args[0])
        value: Array = numpy_function(self.name)(*args)
        state.tape[self] = args, value, dip
        return value

    def vjp(self, state: ForwardPass, adjoint: Array) -> None:
        args, value, dip = state.tape[self]
        if self.name in JUMPS:
            return
        if dip is not None:
            state.negative_root_depth = max(state.negative_root_depth, float((dip * (adjoint != 0)).max()))
        for index, arg in enumerate(self.args):
            if arg.varies or (
                state.with_rounding and not (isinstance(arg, Constant) and arg.rounding is None)
            ):
                passed = _passed_on(self.name, index, adjoint, args, value)
                arg.vjp(state, passed if dip is None else np.where(dip > 0, 0.0, passed))


def _passed_on(name: str, index: int, adjoint: Array, args: list[Array], value: Array) -> Any:
    """Return `adjoint` times the partial derivative of the function `name` in its argument `index`."""
    first, last = args[0], args[-1]
    match name:
        case Routine():
            return adjoint * name.partial(index).function(*args)
        case "+":
            return adjoint
        case "neg":
            return -adjoint
        case "*":
            return adjoint * args[1 - index]
        case "/":
            return -adjoint * (value / last) if index else adjoint / last
        case "**":
            return adjoint * (
                value * np.log(first) if index else last * numpy_function(name)(first, last - 1)
            )
        case "exp":
            return adjoint * value
        case "where":
            return np.where((first != 0) == (index == 1), adjoint, 0.0) * bool(index)
        case "min" | "max":
            return np.where(((first < last) == (name == "min")) != bool(index), adjoint, 0.0)
    return adjoint * evaluate(
        template(TABLE[name].slope, name), dict(zip(arguments_of(name), args, strict=True))
    )


@dataclass(frozen=True, eq=False)
class FarDerivatives:
    """The derivatives, for each row, of the part of an integral that lies over finished cells."""

    handed_on: Array  # (rows, perturbations)
    couplings: list[tuple[int, int, Array, Array]]  # unknown, order, summed derivatives and summed magnitudes
    lags: Array  # each row's distance from the compressed part


@dataclass(frozen=True, eq=False)
class Sum:
    """An integral as a quadrature sum over panels, plus a `fixed` part that no free coefficient affects.

    `owners` gives the entry of the result that each panel belongs to. If `continued`, the integral is
    multiplied by the homotopy parameter.
    """

    body: "Node"
    weights: Array  # (panels, nodes), times the integrand's known factor
    owners: Array  # (panels,)
    fixed: Array  # shaped as the result
    fixed_rounding: Array | None  # the rounding of the fixed part; None within another integral
    continued: bool
    far: tuple[FarDerivatives, Array] | None = None  # with the equation's rows
    varies = True

    def by_owner(self, terms: Array) -> Array:
        """Sum `terms` (panels, nodes) into the entries of the result that their panels belong to."""
        return np.bincount(self.owners, terms.sum(axis=1), self.fixed.size).reshape(self.fixed.shape)

    def __call__(self, state: ForwardPass) -> Array:
        terms = self.body(state) * self.weights
        total = self.fixed + self.by_owner(terms)
        if state.with_rounding and self.fixed_rounding is not None:
            term_norms = norms_by(self.owners, terms, total.size).reshape(total.shape)
            state.tape[self] = 2 * np.hypot(self.fixed_rounding, term_norms) + np.abs(total)
        return np.asarray(
            total * state.integral_factor if self.continued and state.integral_factor != 1 else total
        )

    def vjp(self, state: ForwardPass, adjoint: Array) -> None:
        adjoint = (
            adjoint * state.integral_factor if self.continued and state.integral_factor != 1 else adjoint
        )
        if self in state.tape:
            state.add_rounding(adjoint, state.tape[self])
        if self.far:
            state.far.append((*self.far, filled(defined(adjoint), self.fixed.shape)[:, 0]))
        self.body.vjp(state, filled(adjoint, self.fixed.shape).reshape(-1, 1)[self.owners] * self.weights)


@dataclass(frozen=True, eq=False)
class Running:
    """An inner integral, as the running sum of the integrals over the gaps between its upper limits."""

    parts: "Node"  # its rows are the gaps
    gaps: Gaps
    rows: Array  # the equation's row for each upper limit
    shape: tuple[int, ...]
    fading: Array | None  # `Evaluation.fading` at the upper limits
    varies = True

    def __call__(self, state: ForwardPass) -> Array:
        return self.gaps.summed(self.parts(state)).reshape(self.shape)

    def vjp(self, state: ForwardPass, adjoint: Array) -> None:
        adjoint = filled(defined(adjoint), self.shape).ravel()
        if state.with_rounding:  # each gap feeds many rows, so the Jacobian takes a second step
            state.running.append((self, adjoint))
        else:
            self.parts.vjp(state, np.bincount(self.gaps.last, adjoint)[::-1].cumsum()[::-1, None])


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """The integrals of a kernel K times each Legendre polynomial, with what else is needed of their rule."""

    entries: Array  # (rows, cells, terms)
    squares: Array  # (rows, cells): the sum of the squares of the weights times K
    mass: Array  # (rows,): the integral of |K|
    doubt: Array  # (rows,): the part of that which the rule could not resolve
    nodes: int


@dataclass(frozen=True, eq=False)
class Linear:
    """An outermost integral ∫ K(x, s) y(s) ds, as a matrix times the coefficients of y."""

    matrix: KernelMatrix
    unknown: int
    rows: Array
    varies = True

    def __call__(self, state: ForwardPass) -> Array:
        series, matrix = state.coefficients[:, self.unknown], self.matrix
        total = matrix.entries.reshape(len(self.rows), -1) @ series.ravel()
        if state.with_rounding:  # as in `Sum`, with the root mean square of y on each cell for its values
            unit = np.abs(series).sum(axis=1).max() or 1.0
            mean_squares = np.square(series / unit) @ (1 / (2 * np.arange(series.shape[1]) + 1))
            norms = unit * np.hypot(matrix.doubt / EPS, np.sqrt(matrix.squares @ mean_squares))
            state.tape[self] = (2 * norms + np.abs(total))[:, None]
        return np.asarray(total[:, None] * state.integral_factor)

    def vjp(self, state: ForwardPass, adjoint: Array) -> None:
        adjoint = filled(defined(adjoint * state.integral_factor), (len(self.rows), 1))
        if self in state.tape:
            state.add_rounding(adjoint, state.tape[self])
        state.linear.append((self, adjoint[:, 0]))


Node = Constant | Evaluation | Apply | Sum | Running | Linear


# ------------------------------------------------------------------------------------------------------------
# Assembly of the Jacobian from the adjoints of the reverse pass.

_LOCAL, _ELSEWHERE, _MASS, _FADED = range(4)


@dataclass(frozen=True)
class Checking:
    """The perturbations and growth rates for which the error estimate needs the rows' responses."""

    # (perturbations, cells, unknowns, terms): changes of the finished pieces.
    perturbations: Array | None = None
    rates: Array | None = None  # for each row of the equations, that of a growing mode


@dataclass(frozen=True)
class Couplings:
    """Each row's partial derivatives in the values of the unknowns, as (rows, unknowns, orders).

    The orders are those of derivatives in the first variable. Derivatives in the second are left out.
    """

    local: Array  # at the row's collocation point
    elsewhere: Array  # summed over all other points
    mass: Array  # and summed there in magnitude
    faded: Array  # the magnitudes weighted by exp(-rate * lag), as a growing mode was smaller in the past


class JacobianAssembly:
    """An accumulator for the Jacobian, the `Couplings` and the responses to perturbations of the past."""

    def __init__(
        self,
        rows: int,
        shape: tuple[int, ...],
        first: int,
        orders: int,
        checking: Checking | None,
        check_time: Callable[[], None],
    ) -> None:
        """Start from zero. `shape` is that of the coefficients of the cells from `first` on."""
        self._first, self._checking, self._check_time = first, checking, check_time
        self._perturbations = checking.perturbations if checking else None
        self.jacobian = np.zeros((rows, *shape))
        # Each row's change under each perturbation.
        self.handed_on = np.zeros((rows, 0 if self._perturbations is None else len(self._perturbations)))
        self._couplings = np.zeros((rows, 4, shape[1], orders))

    @property
    def couplings(self) -> Couplings:
        return Couplings(*self._couplings.swapaxes(0, 1))

    def _couplings_of(self, unknown: int, order: int) -> Array:
        return self._couplings[:, :, unknown, min(order, self._couplings.shape[-1] - 1)]

    def add(self, state: ForwardPass) -> None:
        """Add the contributions of all adjoints that a reverse pass has left in `state`."""
        for evaluation, adjoint in state.evaluations:
            self._check_time()
            self._add_evaluation(evaluation, adjoint)
        for far, rows, adjoint in state.far:
            self.handed_on[rows] += adjoint[:, None] * far.handed_on
            for unknown, order, signed, size in far.couplings:
                assert self._checking and self._checking.rates is not None
                mass = np.abs(adjoint) * size
                faded = mass * np.exp(-self._checking.rates[rows] * far.lags)
                self._couplings_of(unknown, order)[rows, _ELSEWHERE:] += np.column_stack(
                    [adjoint * signed, mass, faded]
                )
        for running, adjoint in state.running:
            self._add_running(running, adjoint, state)
        for linear, adjoint in state.linear:
            matrix, block = linear.matrix, slice(linear.rows[0], linear.rows[-1] + 1)
            self.jacobian[block, :, linear.unknown] += adjoint[:, None, None] * matrix.entries
            mass = np.abs(adjoint) * matrix.mass
            self._couplings_of(linear.unknown, 0)[block, _ELSEWHERE:] += np.column_stack(
                [adjoint * matrix.entries[..., 0].sum(axis=1), mass, mass]
            )

    def _add_evaluation(self, evaluation: Evaluation, adjoint: Array) -> None:
        def by_row(terms: Array) -> Array:
            return np.bincount(evaluation.rows, terms.sum(axis=1), len(self.jacobian))

        self.handed_on += evaluation.evaluator.accumulate(
            self.jacobian, evaluation.rows, adjoint, evaluation.unknown, self._first, self._perturbations
        )
        if evaluation.orders[1]:
            return
        couplings = self._couplings_of(evaluation.unknown, evaluation.order)
        if evaluation.local:
            couplings[evaluation.rows, _LOCAL] += adjoint[:, 0]
        elif self._checking:
            couplings[:, _ELSEWHERE] += by_row(adjoint)
            couplings[:, _MASS] += by_row(size := np.abs(adjoint))
            couplings[:, _FADED] += by_row(size if evaluation.fading is None else size * evaluation.fading)

    def _add_running(self, running: Running, adjoint: Array, state: ForwardPass) -> None:
        """Add the contribution of a running integral, whose adjoint at each upper limit is `adjoint`.

        The Jacobian of the integrals over the gaps is summed cumulatively, and then multiplied by the sparse
        matrix of the adjoints.
        """
        from scipy.sparse import csr_array  # slow to import

        gaps, inner = running.gaps, ForwardPass(state.coefficients, with_rounding=True, tape=state.tape)
        running.parts.vjp(inner, np.ones((len(gaps), 1)))
        state.negative_root_depth = max(state.negative_root_depth, inner.negative_root_depth)
        parts = JacobianAssembly(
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

        add_sums(self.jacobian, adjoint, parts.jacobian.cumsum(axis=0))
        if self._checking:
            add_sums(self.handed_on, adjoint, parts.handed_on.cumsum(axis=0))
            add_sums(self._couplings[:, _ELSEWHERE], adjoint, parts._couplings[:, _ELSEWHERE].cumsum(axis=0))
            add_sums(self._couplings[:, _MASS], np.abs(adjoint), parts._couplings[:, _MASS].cumsum(axis=0))
            rates = self._checking.rates
            folds = (0.0 if rates is None else rates.min()) * (gaps.ends - gaps.ends[-1])[:, None, None]
            faded = np.exp(np.logaddexp.accumulate(np.log(parts._couplings[:, _FADED]) + folds) - folds)
            add_sums(
                self._couplings[:, _FADED],
                np.abs(adjoint) * (1.0 if running.fading is None else running.fading),
                faded,
            )
