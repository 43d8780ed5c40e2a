"""The `Solution` that programs get: formulas of it, a fit's statistics, gradients and its figure."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ldnn_cli.expression.generated_names import as_numbers
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Symbol, Unknown
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Output
from ldnn_cli.problem.points import checked_points
from ldnn_cli.problem.python_objects import is_tensor, real_array
from ldnn_cli.report.figure_choices import View
from ldnn_cli.solver import solution as plain
from ldnn_cli.solver.derived import State, Tangent, whole
from ldnn_cli.solver.solution import Orders

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor

    from ldnn_cli.network.implicit import Dependence


class Tensors(NamedTuple):
    """The real parameters that were given as tensors, and the solution's tangent in each."""

    given: Mapping[str, "Tensor"]
    tangent: Callable[[str], Tangent | None]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(plain.Solution):
    """The solver's solution, with what programs compute from it.

    If a parameter was given as a tensor, its values are tensors that can be differentiated in that parameter.
    """

    tensors: Tensors | None = None

    def __call__(self, points: ArrayLike, derivative: Orders = 0) -> Any:
        """Evaluate the network.

        Args:
            points: A number or an array. In two variables its last axis holds the two coordinates.
            derivative: The order of the derivative, or in two variables a pair of orders.

        Returns:
            An array shaped as the points, with a last axis for the unknowns if there are several.
        """
        if not self.tensors:
            return super().__call__(points, derivative)
        from ldnn_cli.network.implicit import products

        given: Any = points
        places = given.numpy(force=True) if is_tensor(given) else given
        values, table = super().__call__(places, derivative), checked_points(places, self.problem)
        orders = np.resize(derivative, table.shape[1])
        first, second = [*orders.tolist(), 0][:2]
        trees = [
            Unknown(name, tuple(map(Symbol, self.problem.variables)), (first, second))
            for name in self.problem.unknowns
        ]

        def on_state(state: State) -> Array:
            arguments = dict(zip(self.problem.variables, table.T, strict=True))
            return self._shaped(state.values(trees, arguments), places)

        def in_the_points(gradient: Array) -> Array:
            rates = (
                plain.Solution.__call__(self, places, tuple(orders + step))
                for step in np.eye(len(orders), dtype=int)
            )
            return np.stack(
                [products(gradient, rate).reshape(len(table), -1).sum(axis=1) for rate in rates], axis=1
            )

        return self._differentiable(values, on_state, *[(given, in_the_points)] * is_tensor(given))

    def _differentiable(
        self, values: Array, quantity: Callable[[State], Array], *others: "Dependence"
    ) -> Any:
        """Return the `values` of a quantity, as a tensor if a parameter was one."""
        if not self.tensors:
            return values
        from ldnn_cli.network.implicit import attached, products

        tangent_in = self.tensors.tangent

        @cache
        def derivative(name: str) -> Array:
            if name in (*self.problem.solve_for, *self.problem.fit):  # The tensor was only a start value.
                return np.zeros(np.shape(values))
            if (tangent := tangent_in(name) if self.has_answer else None) is None:
                fix = "the solve must succeed, and have an isolated solution for nearby values too"
                raise refuse(f"the solution has no derivative in {name}", fix, self.problem.name)
            found, half = tangent.derivative(quantity), tangent.step / 2
            # A point at an end of the domain lies outside it on one side, if that end moves.
            for side in (Tangent(self.state, tangent.after, half), Tangent(tangent.before, self.state, half)):
                found = (
                    np.where(np.isnan(found), side.derivative(quantity), found)
                    if np.isnan(found).any()
                    else found
                )
            return found

        def pullback(name: str, gradient: Array) -> Array:
            return np.asarray(products(gradient, derivative(name)).sum())

        dependences = [(tensor, partial(pullback, name)) for name, tensor in self.tensors.given.items()]
        return attached(np.asarray(values), [*dependences, *others])

    def evaluate(self, formula: str, /, **arguments: ArrayLike) -> Any:
        """Return a formula of the solution, written as under `outputs:`.

        Args:
            formula: Such as "int(y(s)*cos(k*s), s, 0, 1)". It may use the problem's outputs.
            **arguments: A number or an array for each free name in it, the domain's variables included.

        Returns:
            An array shaped as the arguments, broadcast together. It is NaN where the formula has no value.
        """
        output, columns, shape = self._formula(formula, arguments)
        if not self.has_answer:
            raise refuse(f"this solution has failed: {self.message}", "mend that first", self.problem.name)

        def on_state(state: State) -> Array:
            return whole(state.values(output.parts, columns)).reshape(shape)

        return self._differentiable(
            self.estimated(output, columns, with_errors=False).values.reshape(shape)[()], on_state
        )

    def error_of(self, formula: str, /, **arguments: ArrayLike) -> Array:
        """Return the absolute error estimate of what `evaluate` gives for the same arguments, or NaN for
        none.
        """
        output, columns, shape = self._formula(formula, arguments)
        return self.estimated(output, columns).errors.reshape(shape)[()]

    def _formula(
        self, text: str, arguments: Mapping[str, ArrayLike]
    ) -> tuple[Output, dict[str, Array], tuple[int, ...]]:
        """Return a parsed formula, its arguments as flat arrays, and their common shape."""
        from ldnn_cli.problem.outputs import read_formula

        if not isinstance(text, str):
            raise refuse(
                f"a formula is text, and not a {type(text).__name__}", 'write it as in "y(0.5)"', "evaluate"
            )
        given = {
            spelled_name(name) or name: real_array(value, f"evaluate: {name}")
            for name, value in arguments.items()
        }
        output = read_formula(self.problem, text, given)
        try:
            arrays = np.broadcast_arrays(*given.values())
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in given.items())
            raise refuse(
                f"these shapes do not broadcast: {shapes}", "for a grid, pass a[:, None] and b", "evaluate"
            ) from None
        return output, dict(zip(given, map(np.ravel, arrays), strict=True)), arrays[0].shape if arrays else ()

    def with_outputs(self, formulas: Sequence[str]) -> "Solution":
        """Return the solution with further outputs, each given as for --evaluate."""
        from ldnn_cli.problem.outputs import with_further_outputs
        from ldnn_cli.solver.outputs import with_output_values

        first, *members = (
            replace(each, problem=with_further_outputs(each.problem, formulas))
            for each in (self, *self.members)
        )
        return cast(Solution, with_output_values(replace(first, members=tuple(members))))

    @property
    def outputs(self) -> dict[str, dict[str, Any]]:
        """The `value` and the absolute `error_estimate` of each output that is a number, as in the JSON
        result.
        """
        entries = {name: dict(entry) for name, entry in (self.result.outputs or {}).items()}
        for name, entry in entries.items() if self.tensors else ():
            for key, part in zip(("value", "imaginary"), self.problem.outputs[name].parts, strict=False):
                if entry[key] is not None:
                    entry[key] = self._differentiable(np.array(entry[key]), partial(_number, part))
        return entries

    @property
    def parameters(self) -> dict[str, Any]:
        """The values of all parameters, including those that were fitted or solved for."""

        def value_of(name: str, state: State) -> Array:
            return np.array(as_numbers(state.problem.parameters)[name])

        values = as_numbers(self.result.parameters)
        if not self.tensors:
            return values
        return {
            name: self._differentiable(np.array(value), partial(value_of, name))
            for name, value in values.items()
        }

    @property
    def covariance(self) -> Array | None:
        """The covariance of the fitted parameters in the order of `fit`, with NaN for one that rests on a
        bound.
        """
        return None if self.result.covariance is None else np.array(self.result.covariance, float)

    @property
    def correlation(self) -> Array | None:
        """Their correlation coefficients."""
        return None if self.result.correlation is None else np.array(self.result.correlation, float)

    def band(self, points: ArrayLike, output: str | None = None) -> Array:
        """Return the half-width of the pointwise 95% confidence band of a fitted or a regularised solution.

        Args:
            points: As for calling the solution, whose shape the band has too.
            output: The name of one unknown or output column, whose band to give in place of the unknowns'.
        """
        names = list(self.problem.unknowns if self.smoothed else self.problem.columns)
        if (band := self.band_table(checked_points(points, self.problem))) is None:
            raise refuse(
                "this solution has no band",
                "only a fit that has succeeded has one, or a regularised solution",
                self.problem.name,
            )
        if output is None:
            return self._shaped(band[:, : len(self.problem.unknowns)], points)
        if output not in names:
            raise refuse(
                f"there is no column '{output}'", f"use one of {', '.join(names)}", self.problem.name
            )
        return band[:, names.index(output)].reshape(np.shape(points)[: None if len(self.mesh) == 1 else -1])

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        panels: str | Sequence[str] = (),
        derivative: int = 0,
        xscale: str = "auto",
        yscale: str = "auto",
        phase: str | Sequence[str] = (),
    ) -> "Figure":
        """Return the figure of `--plot`.

        Args:
            path: A .png, .svg or .pdf file to write it to as well.
            panels: Any of "solution", "error" and "loss". The default is all three.
            derivative: The order of the derivative to draw, in one variable.
            xscale: "linear", "log" or "auto", for the variable.
            yscale: The same for the values. "auto" is logarithmic where they span decades.
            phase: Two unknowns or output columns, to draw the second against the first.
        """
        from ldnn_cli.report.plots.solution_figure import figure_of  # matplotlib is slow to import

        self.check_derivative(derivative)
        return figure_of(
            self,
            None if path is None else Path(path),
            panels,
            View.of(self.problem, derivative, xscale, yscale, phase),
        )


def _number(tree: Expr, state: State) -> Array:
    return np.asarray(state.values([tree], {})[0, 0])
