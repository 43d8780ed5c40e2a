"""`Solution`: a trained network with its verdict."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.basis.field import Field
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.part_names import as_numbers
from ldnn_cli.files.errors import refuse
from ldnn_cli.files.limits import DERIVATIVE_ORDER
from ldnn_cli.network.archive import Record, write_archive
from ldnn_cli.network.piecewise import PiecewiseLDNN
from ldnn_cli.operators.lowered import Lowered
from ldnn_cli.operators.lowering import lower
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.points import checked_points, uniform_points
from ldnn_cli.problem.powers import powers_of
from ldnn_cli.solver.error_measures import exact_values, residuals_at
from ldnn_cli.solver.extent import visible_part
from ldnn_cli.solver.isolation import isolated
from ldnn_cli.solver.result import Errors, Result
from ldnn_cli.solver.smoothing import Smoothed
from ldnn_cli.solver.weights import weighted_peak
from ldnn_cli.training.window import verification_terms
from ldnn_cli.verification.estimate import network_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Orders = int | tuple[int, int]

_POINTS_AT_ONCE = 16_384
_TABLE_POINTS = {1: 11, 2: 5}
_MOST_RESIDUALS = 200
_ENTRY_KEYS = ("status", "message", "error_estimate", "relative_error", "parameters", "values")
_DEAR_POINTS_AT_ONCE = 2048  # for derivatives, and in two variables


@dataclass(frozen=True, eq=False)
class Solution:
    """Call it for values. `network` is the torch module behind them, `result` the facts of the run."""

    problem: Problem
    network: PiecewiseLDNN
    result: Result
    losses: list[tuple[str, float]] = field(default_factory=list, repr=False)  # stage and loss of each step
    report_seconds: float = field(default=math.inf, repr=False)  # for the integrals of one column of a report
    members: tuple["Solution", ...] = field(default=(), repr=False)  # if several solutions were asked for
    smoothed: Smoothed | None = field(default=None, repr=False)  # if it is regularised

    def __post_init__(self) -> None:
        rows = [
            [
                self.problem.unknowns.index(own.unknown),
                own.point,
                own.side,
                own.exponent,
                own.length,
                own.levels_off,
            ]
            for own in self.problem.powers
            if own.exponent
        ]
        self.network.powers = self.network.pieces.scale.new_tensor(rows).reshape(-1, 6)

    @property
    def solutions(self) -> list["Solution"]:
        """All that were found, each with its own status and estimate."""
        return list(self.members) or [self]

    @property
    def parameters(self) -> dict[str, float | complex]:
        return as_numbers(self.result.parameters)

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        return self.result.message

    @property
    def error_estimate(self) -> float | None:
        return self.result.error_estimate

    @property
    def errors(self) -> Errors | None:
        return self.result.errors

    @property
    def fitted(self) -> dict[str, dict[str, float | None]]:
        return self.result.fitted or {}

    def __repr__(self) -> str:
        sought = (*(self.problem.written or self.problem).solve_for, *self.problem.fit)
        facts = [
            self.status + (f" ({self.result.cause})" if self.result.cause else ""),
            *([] if self.error_estimate is None else [f"relative error estimate {self.error_estimate:.1e}"]),
            *(f"{name} = {self.parameters[name]:.10g}" for name in sought),
            *[f"first of {len(self.members)} solutions"] * (len(self.members) > 1),
        ]
        return f"<Solution {self.problem.outline}: {', '.join(facts)}>"

    def __call__(self, points: ArrayLike, derivative: Orders = 0) -> Array:
        """Values shaped as the points, with a last axis for the unknowns if there are several.

        In two variables the points' last axis holds the two coordinates, and `derivative` two orders.
        """
        values = self.table(checked_points(points, self.problem), derivative)
        values = values.view(complex) if self.problem.is_complex else values
        shape = np.shape(points) if len(self.problem.variables) == 1 else np.shape(points)[:-1]
        if values.shape[1] == 1:
            return values.reshape(shape)
        return values.reshape(*(shape[:1] if shape[1:] == (1,) else shape), values.shape[1])

    def table(self, points: Array, derivative: Orders = 0) -> Array:
        """(points, variables) to (points, unknowns), in bounded memory."""
        self.check_derivative(derivative)
        values = np.empty((len(points), len(self.problem.unknowns)))
        size = _DEAR_POINTS_AT_ONCE if derivative or len(self.problem.variables) > 1 else _POINTS_AT_ONCE
        with isolated():
            for start in range(0, len(points), size):
                block = torch.tensor(points[start : start + size], dtype=torch.float64)
                found = _differentiate(self.network, block, derivative) if derivative else self.network(block)
                values[start : start + size] = found.cpu().numpy() + 0.0  # no negative zero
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
        """The network as the operators see it."""
        with isolated():
            pieces = self.network.pieces
            return Field(self.network.mesh, network_series(pieces, verification_terms(pieces.architecture)))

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

        def values(points: Array) -> Array:  # without the powers, which may be infinite
            return self.series([Anchored(points[:, 0])]) if self.problem.powers else self.table(points)

        return visible_part(self.lowered, self.network.mesh, values)

    def exact(self, points: Array) -> Array:
        with isolated():
            return exact_values(self.problem, self.lowered, points, time.perf_counter() + self.report_seconds)

    def residuals(self, points: Array) -> Array:
        """The network's largest residual over the equations, at (points, variables)."""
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
            powers_of(self.problem.powers, name)
            for name in self.problem.unknowns[:: 1 + self.problem.is_complex]
        ]
        return np.array(
            [
                math.inf
                if any(power.exponent < 0 for power in own)
                else abs(weighted_peak(Field(self.series.mesh, series), self.problem.is_complex, own))
                for series, own in zip(each, powers, strict=True)
            ]
        )

    def default_points(self, count: int | None = None) -> Array:
        if not self.problem.unknowns:
            return np.zeros((0, len(self.extent)))
        return uniform_points(self.extent, count or _TABLE_POINTS[len(self.extent)])

    def report(self, points: Array | None = None, derivative: int = 0, residuals: bool = False) -> Result:
        """`result` with the values at some points, and beside them `exact` or, if asked, the residuals."""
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
        band = self.smoothed.band_at(points).T.tolist() if self.smoothed and not derivative else None
        return replace(
            self.result,
            band=dict(zip(names, band, strict=True)) if band else None,
            solutions=[member._entry(points, derivative) for member in self.members] or None,
            points=dict(zip(problem.variables, points.T.tolist(), strict=True)),
            values=dict(zip(names, self.table(points, derivative).T.tolist(), strict=True)),
            exact=exact and {name: exact[name] for name in problem.exact},
            residuals=self.residuals(points).tolist() if wanted else None,
        )

    def _entry(self, points: Array, derivative: int) -> dict[str, Any]:
        own = self.report(points, derivative)
        return {key: getattr(own, key) for key in _ENTRY_KEYS}

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        panels: str | Sequence[str] = (),
        derivative: int = 0,
    ) -> "Figure":
        """The figure of `--plot`, also written to `path` if that is given.

        `panels` picks among "solution", "error" and "loss".
        """
        from ldnn_cli.report.plots.solution_figure import figure_of

        self.check_derivative(derivative)
        return figure_of(self, None if path is None else Path(path), panels, derivative)

    def _record(self) -> Record:
        losses = [[stage, loss] for stage, loss in self.losses if math.isfinite(loss)]
        powers = [asdict(own) for own in self.problem.powers if math.isfinite(own.point)]  # others are 1
        return {
            "problem": dict(self.problem.source),
            "result": self.result.to_json(),
            "losses": losses,
            "powers": powers,
            "smoothed": self.smoothed and asdict(self.smoothed),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write weights, layout, problem and result to one file, which `load_solution` reads."""
        members = [(own.network, {**own._record(), "losses": []}) for own in self.members]
        write_archive(Path(path), [(self.network, self._record()), *members], self.problem.attachments)


def _differentiate(network: PiecewiseLDNN, points: torch.Tensor, orders: Orders) -> torch.Tensor:
    with torch.enable_grad():
        values, columns = network(points.requires_grad_()), []
        for column in values.unbind(1):
            for axis in (axis for axis, order in enumerate(np.ravel(orders)) for _ in range(order)):
                (slope,) = torch.autograd.grad(
                    column.sum() + 0 * points.square().sum(), points, create_graph=True
                )
                column = slope[:, axis]
            columns.append(column.detach())
    return torch.stack(columns, dim=1).where(~values.isnan().cpu(), math.nan)


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `solution` is the best answer found."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"{self.solution.result.name}: {self.solution.message}"
