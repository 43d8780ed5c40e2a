"""`Solution`: a trained network with its verdict, and its way to and from a file."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import EPS, TINY
from ldnn_cli.collocation.basis.mesh import Mesh, cell_points
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.operators.free_terms import free_values, taken_out
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.singular_weights import weighted_peak, weights_on
from ldnn_cli.collocation.operators.tails import with_settled_tails
from ldnn_cli.expression.generated_names import as_numbers
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ZERO, Expr, Symbol, substitute
from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.files.limits import DERIVATIVE_ORDER
from ldnn_cli.network.archive import Record, damaged, read_archive, write_archive
from ldnn_cli.network.piecewise import PiecewiseNetwork
from ldnn_cli.problem.earlier_formats import reread_stored
from ldnn_cli.problem.model import Interval, Output, Problem, SingularWeight
from ldnn_cli.problem.points import checked_points, uniform_points
from ldnn_cli.solver.derived import Estimated, State, Tangent, disturbed, estimated
from ldnn_cli.solver.error_measures import exact_values, residuals_at
from ldnn_cli.solver.result import Errors, Result

if TYPE_CHECKING:
    from ldnn_cli.network.module import PiecewiseLDNN


@dataclass(frozen=True)
class Smoothed:
    """What a regularised solution keeps beside its network, for its band and its figure."""

    points: list[float]
    band: list[list[float]]  # for each unknown, its half-width at those
    samples: list[float]
    data: list[list[float]]  # for each equation, at those
    fit: list[list[float]]
    curve: list[list[float]]  # the misfit and the penalised size, by falling weight
    chosen: list[float]  # and at the weight that was taken

    def band_at(self, points: Array) -> Array:
        """Return the half-width of the band as (points, unknowns)."""
        return np.stack([np.interp(points[:, 0], self.points, widths) for widths in self.band], axis=1)


_SAMPLES = np.linspace(-1, 1, 17)[:, None]  # on each piece
_VISIBLE = 3e-3  # of a curve's range, which is about a line's width


def visible_part(lowered: Lowered, mesh: Mesh, solution: Callable[[Array], Array]) -> list[Interval]:
    """Return the domain with each infinite end replaced by a round number, beyond which the solution no
    longer changes visibly.
    """
    axis, middle = lowered.open_axis, centre(lowered)
    lines = [cell_points([each_axis], _SAMPLES)[0].total() for each_axis in mesh]
    points, grid = lines[axis], np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    values = solution(grid.reshape(-1, len(mesh)))
    values = np.moveaxis(values.reshape(*grid.shape[:-1], -1), axis, 0).reshape(
        len(points), -1, values.shape[1]
    )
    visible = _VISIBLE * lowered.paired(np.ptp(values, axis=0).max(axis=0))

    def end(limit: float, direction: int) -> float:
        moving = points[(np.abs(values - values[min(0, -direction)]) > visible).any(axis=(1, 2))]
        reach = float((direction * (moving - middle)).max(initial=0.0)) or 1.0
        unit = 10.0 ** math.floor(math.log10(reach))
        return limit if math.isfinite(limit) else middle + direction * unit * math.ceil(reach / unit)

    return [(end(low, -1), end(high, 1)) for low, high in lowered.domain]


Orders = int | tuple[int, int]

_POINTS_AT_ONCE = 16_384
_TABLE_POINTS = {1: 11, 2: 5}
_MOST_RESIDUALS = 200
_ENTRY_KEYS = ("status", "message", "error_estimate", "relative_error", "parameters", "values", "outputs")
_DEAR_POINTS_AT_ONCE = 2048  # for derivatives, and in two variables


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to a problem, which can be called for its values.

    `function` holds the trained networks behind them, and `result` the facts of the run.
    """

    problem: Problem
    function: PiecewiseNetwork
    result: Result
    losses: list[tuple[str, float]] = field(default_factory=list, repr=False)  # stage and loss of each step
    report_seconds: float = field(default=math.inf, repr=False)  # for the integrals of one column of a report
    members: tuple["Solution", ...] = field(default=(), repr=False)  # if several solutions were asked for
    smoothed: Smoothed | None = field(default=None, repr=False)  # if it is regularised
    tangents: tuple[Tangent, ...] = field(default=(), repr=False)  # for each fitted parameter

    @cached_property
    def network(self) -> "PiecewiseLDNN":
        """The same networks as a torch module from (n, variables) to (n, unknowns)."""
        from ldnn_cli.network.module import PiecewiseLDNN  # this imports torch

        return PiecewiseLDNN(self.function, self._singular_weights, self._free_terms)

    @property
    def _singular_weights(self) -> list[list[SingularWeight]]:
        return [weights_on(self.problem.singular_weights, name) for name in self.problem.unknowns]

    @property
    def _free_terms(self) -> list[Expr]:
        """For each unknown, the formula in u that is added to the network's output, if any is."""
        found, renamed = taken_out(self.problem), {self.problem.variables[0]: Symbol("u")}
        return [substitute(found.get(name, ZERO), renamed) for name in self.problem.unknowns if found]

    @property
    def mesh(self) -> Mesh:
        return self.function.mesh

    @property
    def space(self) -> Space:
        return self.function.weights.space

    @property
    def solutions(self) -> list["Solution"]:
        """All that were found, each with its own status and estimate."""
        return list(self.members) or [self]

    @property
    def parameters(self) -> dict[str, float | complex]:
        """The values of all parameters, including those that were fitted or solved for."""
        return as_numbers(self.result.parameters)

    @property
    def status(self) -> str:
        """One of "converged", "inaccurate", "failed" and "regularized"."""
        return self.result.status

    @property
    def converged(self) -> bool:
        """Whether the error estimate is within the tolerance."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        return self.result.message

    @property
    def error_estimate(self) -> float | None:
        """The largest estimated error of any unknown, relative to its largest magnitude, or None if there is
        no estimate.
        """
        return self.result.error_estimate

    @property
    def errors(self) -> Errors | None:
        """The true errors, if the problem states `exact`."""
        return self.result.errors

    @property
    def fitted(self) -> dict[str, dict[str, float | None]]:
        """The value and the standard error of each fitted parameter."""
        return self.result.fitted or {}

    def __repr__(self) -> str:
        sought = (*(self.problem.written or self.problem).solve_for, *self.problem.fit)
        facts = [
            self.status + (f" ({self.result.cause})" if self.result.cause else ""),
            *([] if self.error_estimate is None else [f"relative error estimate {self.error_estimate:.1e}"]),
            *(f"{name} = {as_numbers(self.result.parameters)[name]:.10g}" for name in sought),
            *[f"first of {len(self.members)} solutions"] * (len(self.members) > 1),
        ]
        return f"<Solution {self.problem.outline}: {', '.join(facts)}>"

    def __call__(self, points: ArrayLike, derivative: Orders = 0) -> Array:
        """Evaluate the network.

        Args:
            points: A number or an array. In two variables its last axis holds the two coordinates.
            derivative: The order of the derivative, or in two variables a pair of orders.

        Returns:
            An array shaped as the points, with a last axis for the unknowns if there are several.
        """
        return self._shaped(self.table(checked_points(points, self.problem), derivative), points)

    def _shaped(self, values: Array, points: ArrayLike) -> Array:
        """Return a table of the unknowns in the shape of the points that it is for."""
        values = np.ascontiguousarray(values).view(complex) if self.problem.is_complex else values
        shape = np.shape(points) if len(self.problem.variables) == 1 else np.shape(points)[:-1]
        if values.shape[1] == 1:
            return values.reshape(shape)
        return values.reshape(*(shape[:1] if shape[1:] == (1,) else shape), values.shape[1])

    def table(self, points: Array, derivative: Orders = 0) -> Array:
        """Evaluate the network at points of shape (n, variables), in bounded memory. The values have the
        shape (n, unknowns).
        """
        self.check_derivative(derivative)
        values = np.empty((len(points), len(self.problem.unknowns)))
        orders = np.resize(derivative, len(self.problem.variables)).tolist()
        size = _DEAR_POINTS_AT_ONCE if derivative or len(self.problem.variables) > 1 else _POINTS_AT_ONCE
        with isolated():
            for start in range(0, len(points), size):
                found = self.function(points[start : start + size], orders, self._singular_weights)
                if self.problem.splits_free_term:
                    found = found + free_values(self.problem, points[start : start + size, 0], orders[0])
                values[start : start + size] = found + 0.0  # no negative zero
        return values

    def check_derivative(self, derivative: Orders) -> None:
        orders = np.ravel(derivative)
        fits = len(orders) == len(self.problem.variables) or not orders.any()
        if not (fits and 0 <= orders.min() <= orders.max() <= DERIVATIVE_ORDER):
            fix = f"use 0 to {DERIVATIVE_ORDER} in one variable, and in two a pair of orders from Python"
            raise refuse(f"no derivative of order {derivative} is offered here", fix)

    @cached_property
    def lowered(self) -> Lowered:
        return lower(self.problem)

    @cached_property
    def series(self) -> Field:
        """The network as Legendre series, which is how the operators see it."""
        with isolated():
            return Field(self.mesh, self.function.weights.series(self.space.estimate_terms))

    @cached_property
    def whole_state(self) -> State:
        """The solution as Legendre series on its own mesh."""
        mesh = []
        for axis, layout in zip(self.mesh, self.function.layouts, strict=True):
            # A negligible offset leaves a jump's own point on the side that the network gives it to.
            belongs_left = (layout[2] > axis.anchors) & (axis.offsets == 0)
            mesh.append(replace(axis, offsets=np.where(belongs_left, TINY, axis.offsets)))
        return State(self.problem, Field(mesh, self.series.coefficients))

    @cached_property
    def state(self) -> State:
        """The solution as its formulas see it."""
        return self.settled(self.whole_state)

    def settled(self, state: State, factor: float = 1.0) -> State:
        """Return a state without the tails that lie within this multiple of the solution's error."""
        with isolated():
            level = factor * max(self.solutions[0].error_estimate or 0.0, EPS)
            return State(state.problem, with_settled_tails(state.lowered, state.field, level), level)

    @cached_property
    def _rougher(self) -> State:
        return self.settled(self.whole_state, 10.0)

    @cached_property
    def _disturbed(self) -> list[State]:
        estimate = self.solutions[0].error_estimate
        with isolated():
            return [] if estimate is None else disturbed(self.state, estimate, self.space.width)

    @property
    def has_answer(self) -> bool:
        """Whether formulas of the solution have values. Of several solutions, the first counts."""
        return self.solutions[0].result.is_an_answer

    def estimated(
        self,
        output: Output,
        arguments: Mapping[str, Array],
        deadline: float = math.inf,
        with_errors: bool = True,
    ) -> Estimated:
        """Return the values of a formula of the solution, with their absolute error estimates."""
        if not self.has_answer:
            return Estimated(*np.full((2, max([1, *map(len, arguments.values())])), np.nan))
        with isolated():
            return estimated(
                output, arguments, self.state, self._rougher, self._disturbed if with_errors else (), deadline
            )

    def columns(self, points: Array, names: Sequence[str] | None = None) -> Array:
        """Return the named unknowns and output columns at (points, variables), by default all of them."""
        unknowns, names = self.problem.unknowns, list(self.problem.columns if names is None else names)
        table, others = self.table(points), [name for name in names if name not in unknowns]
        found = dict(zip(unknowns, table.T, strict=True))
        if others:
            values, reached = (
                np.full((len(points), len(others)), np.nan),
                self.function.reaches(points) & self.has_answer,
            )
            values[reached] = self.state.table(
                points[reached], others, time.perf_counter() + self.report_seconds
            )
            found |= zip(others, values.T, strict=True)
        return np.column_stack([np.empty((len(points), 0)), *(found[name] for name in names)])

    def standard_errors(self, quantity: Callable[[State], Array]) -> Array:
        """Return the standard errors sqrt(gᵀCg) of a quantity of a fitted solution, by the delta method.

        Here g is its gradient in the fitted parameters, and C is their covariance. One that rests on a bound
        counts as known.
        """
        gradient = np.stack([tangent.derivative(quantity) for tangent in self.tangents], axis=-1)
        covariance = np.nan_to_num(np.array(self.result.covariance, float))
        return np.asarray(np.sqrt(np.einsum("...i,ij,...j", gradient, covariance, gradient).clip(min=0)))

    def band_table(self, points: Array) -> Array | None:
        """Return the half-width of the 95% band of each column at (points, variables), or None without a
        band.
        """
        if self.smoothed:
            return self.smoothed.band_at(points)
        if not self.tangents:
            return None
        spread = self.standard_errors(lambda state: state.table(points, list(self.problem.columns)))
        assert self.problem.data is not None
        free = sum(fit["standard_error"] is not None for fit in self.fitted.values())
        return np.asarray(self.problem.data.quantile(free) * spread)

    @cached_property
    def extent(self) -> list[Interval]:
        """The part of the domain worth showing: on a half-line, where the solution still visibly changes."""
        if len(self.members) > 1:
            ends = np.array([member.extent for member in self.members])
            return list(
                zip(ends[..., 0].min(axis=0).tolist(), ends[..., 1].max(axis=0).tolist(), strict=True)
            )
        if np.isfinite(self.problem.domain).all() or not self.problem.unknowns:
            return list(self.problem.domain)

        def values(points: Array) -> Array:  # without singular weights or a free term, which may be infinite
            is_modified = self.problem.singular_weights or self.problem.splits_free_term
            return self.series([Anchored(points[:, 0])]) if is_modified else self.table(points)

        return visible_part(self.lowered, self.mesh, values)

    def exact(self, points: Array) -> Array:
        with isolated():
            return exact_values(self.problem, self.lowered, points, time.perf_counter() + self.report_seconds)

    def residuals(self, points: Array) -> Array:
        """Return the network's largest residual over the equations, at points of shape (n, variables)."""
        with isolated():
            found, answered = np.full(len(points), np.nan), ~np.isnan(self.table(points)[:, 0])
            if answered.any():
                deadline = time.perf_counter() + self.report_seconds
                found[answered] = residuals_at(self.lowered, self.series, points[answered], deadline)
            return found

    @cached_property
    def largest(self) -> Array:
        """The largest magnitude of each unknown."""
        count = len((self.problem.written or self.problem).unknowns)
        each = np.split(self.series.coefficients, count, axis=1) if count else []
        powers = [
            weights_on(self.problem.singular_weights, name)
            for name in self.problem.unknowns[:: 1 + self.problem.is_complex]
        ]
        return np.array(
            [
                math.inf
                if any(power.exponent < 0 for power in weights)
                else abs(weighted_peak(Field(self.series.mesh, series), self.problem.is_complex, weights))
                for series, weights in zip(each, powers, strict=True)
            ]
        )

    def default_points(self, count: int | None = None) -> Array:
        if not self.problem.unknowns:
            return np.zeros((0, len(self.extent)))
        return uniform_points(self.extent, count or _TABLE_POINTS[len(self.extent)])

    def report(self, points: Array | None = None, derivative: int = 0, residuals: bool = False) -> Result:
        """Return `result` with the values at some points, as `--json` prints it.

        Args:
            points: An array of shape (n, variables). The default is a uniform grid.
            derivative: The order of the derivative to give in place of the values.
            residuals: Whether to add the residuals at the points, if the problem has no `exact`.
        """
        problem, points = self.problem, self.default_points() if points is None else points
        names = [name + "'" * derivative for name in problem.unknowns]
        exact = (
            dict(zip(names, self.exact(points).T.tolist(), strict=True))
            if problem.exact and not derivative
            else None
        )
        wanted = (
            residuals
            and bool(names)
            and not (exact or derivative or problem.regularization)
            and 0 < len(points) <= _MOST_RESIDUALS
        )
        band = None if derivative else self.band_table(points)
        values = self.table(points, derivative) if derivative else self.columns(points)
        names = names if derivative else list(problem.columns)
        return replace(
            self.result,
            band=None if band is None else dict(zip(names, band.T.tolist(), strict=False)),
            solutions=[member._entry(points, derivative) for member in self.members] or None,
            points=dict(zip(problem.variables, points.T.tolist(), strict=True)),
            values=dict(zip(names, values.T.tolist(), strict=True)),
            exact=exact and {name: exact[name] for name in problem.exact},
            residuals=self.residuals(points).tolist() if wanted else None,
        )

    def _entry(self, points: Array, derivative: int) -> dict[str, Any]:
        reported = self.report(points, derivative)
        return {key: getattr(reported, key) for key in _ENTRY_KEYS}

    def _record(self) -> Record:
        losses = [[stage, loss] for stage, loss in self.losses if math.isfinite(loss)]
        # Others are 1.
        powers = [asdict(power) for power in self.problem.singular_weights if math.isfinite(power.point)]
        return {
            "problem": dict(self.problem.source),
            "result": self.result.to_json(),
            "losses": losses,
            "powers": powers,
            "free_term": self.problem.splits_free_term,
            "smoothed": self.smoothed and asdict(self.smoothed),
            "tangents": [tangent.record() for tangent in self.tangents],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, the mesh, the problem and the result to the file `path`, which `load_solution`
        reads.
        """
        members = [(member.function, {**member._record(), "losses": []}) for member in self.members]
        write_archive(Path(path), [(self.function, self._record()), *members], self.problem.attachments)


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `solution` is the best answer found."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"{self.solution.result.name}: {self.solution.message}"


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read a saved solution. Raises `ProblemError` if the file is not one, or is damaged or too new."""
    parts, attachments = read_archive(Path(path))
    read = partial(reread_stored, parts[0][1]["format"])

    def restored(network: PiecewiseNetwork, record: Record) -> Solution:
        problem, shape = read(record["problem"], attachments, str(path)), network.weights.architecture
        problem = replace(
            problem,
            singular_weights=tuple(SingularWeight(**stored) for stored in record.get("powers", ())),
            splits_free_term=bool(record.get("free_term")),
        )
        if (shape.variables, shape.unknowns) != (len(problem.variables), len(problem.unknowns)):
            raise ValueError("the network does not match the problem")
        smoothed = Smoothed(**record["smoothed"]) if record.get("smoothed") else None
        losses = [(stage, loss) for stage, loss in record["losses"]]
        tangents = tuple(Tangent.from_record(each, problem) for each in record.get("tangents", ()))
        return Solution(
            problem, network, Result.from_json(record["result"]), losses, smoothed=smoothed, tangents=tangents
        )

    try:
        whole, *members = (restored(*part) for part in parts)
        return replace(whole, members=tuple(members))
    except ProblemError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(Path(path), error) from None
