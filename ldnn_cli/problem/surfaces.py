"""A function of two arguments that is given by a table on a grid, and interpolated by a tensor-product
spline.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.csv_table import Table, is_number, read_table
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.columns import column_labels, column_named
from ldnn_cli.problem.samples import SampledFunction


@dataclass(frozen=True, eq=False)
class SampledSurface:
    """The tensor product of not-a-knot splines through the table, or its partial derivative of these
    `orders`.

    `along` holds the table as a function of each argument in turn, which gives the knots and their roughness.
    """

    along: tuple[SampledFunction, SampledFunction]
    warnings: tuple[str, ...] = ()
    orders: tuple[int, ...] = (0, 0)
    is_tabulated, is_singular = True, False

    @property
    def description(self) -> str:
        return f"a tensor-product spline of degree {min(each.degree for each in self.along)}"

    @property
    def sample_count(self) -> int:
        return self.along[0].values.size

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import NdBSpline, make_interp_spline  # slow to import

        first, second = self.along
        rows = make_interp_spline(first.points, first.values, k=first.degree)
        both = make_interp_spline(second.points, rows.c.T, k=second.degree)
        return NdBSpline((rows.t, both.t), both.c.T, (first.degree, second.degree))

    def __call__(self, *args: Any) -> Array:
        inside = (np.clip(arg, *each.points[[0, -1]]) for arg, each in zip(args, self.along, strict=True))
        return np.asarray(self._spline(np.stack(np.broadcast_arrays(*inside), axis=-1), nu=self.orders))

    def partial(self, index: int) -> "SampledSurface":
        return replace(self, orders=tuple(order + (k == index) for k, order in enumerate(self.orders)))

    def alternative(self) -> dict[str, str]:
        """Return the keys that ask for another reasonable interpolant, with which to compare this one."""
        return {"degree": {5: "3", 3: "1", 1: "3"}[min(each.degree for each in self.along)]}

    def distance(self, other: "SampledSurface") -> float:
        """Return the largest difference from another interpolant midway between the samples, over
        their size.
        """
        middles = np.meshgrid(*(each.points[:-1] + np.diff(each.points) / 2 for each in self.along))
        return float(
            np.abs(self(*middles) - other(*middles)).max() / (np.abs(self.along[0].values).max() or 1.0)
        )


@lru_cache(maxsize=8)  # A fit reads its problem again for each trial.
def read_surface(
    content: bytes, file: str, sheet: str | None, arguments: tuple[str, ...], degree: int
) -> SampledSurface:
    """Read a table with a row for each pair of arguments, or a matrix with the arguments in its margins."""
    table = read_table(content, file, arguments, sheet)
    axes, values = (
        _from_rows(table, arguments)
        if table.width == 3 or _has_named_columns(table, arguments)
        else _from_matrix(table)
    )
    if min(map(len, axes)) < 2 or any(np.isnan(axis).any() or len(set(axis)) < len(axis) for axis in axes):
        raise refuse("each argument needs at least two values, all different", "correct the table", file)
    for i, j in np.argwhere(np.isnan(values))[:1]:
        raise refuse(
            f"there is no value at ({axes[0][i]:g}, {axes[1][j]:g})",
            "give one at every point of a grid; continue a Volterra kernel smoothly above the diagonal",
            file,
        )
    values, axes = values[np.ix_(*map(np.argsort, axes))], [np.sort(axis) for axis in axes]
    first, second = (
        SampledFunction(axis, lines, max(odd for odd in (1, 3, 5) if odd <= degree and odd < len(axis)))
        for axis, lines in zip(axes, (values, values.T), strict=True)
    )
    unused = table.width > 3 and _has_named_columns(table, arguments)
    note = f"{file}: the values are in the first column that is no argument, and later ones are ignored"
    return SampledSurface((first, second), (*table.warnings, *[note] * unused))


def _has_named_columns(table: Table, arguments: tuple[str, ...]) -> bool:
    return {*arguments} <= {*column_labels(table, arguments, [])}


def _from_rows(table: Table, arguments: tuple[str, ...]) -> tuple[list[Array], Array]:
    """Read three columns: the two arguments and the value, in that order unless the header names the
    arguments.
    """
    labels = column_labels(table, arguments, [])
    named = [
        column for name in arguments if (column := column_named(table, labels, [name], arguments)) is not None
    ]
    columns = [*named, min({0, 1, 2} - {*named})] if len(named) == 2 else [0, 1, 2]
    cells = table.numbers(columns)
    for row, column in np.argwhere(np.isnan(cells[:, :2]))[:1].tolist():
        raise table.fault(table.row(row), columns[column], "this argument is missing", "fill it in")
    (first, i), (second, j) = (np.unique(column, return_inverse=True) for column in cells.T[:2])
    if len(first) * len(second) > 2 * len(cells):
        raise refuse(
            "these points do not form a grid",
            "give a value at every pair of the two arguments' values",
            table.file,
        )
    values = np.full((len(first), len(second)), np.nan)
    values[i, j] = cells[:, 2]
    for row in np.flatnonzero((values[i, j] != cells[:, 2]) & ~np.isnan(values[i, j]))[:1]:
        raise table.fault(
            table.row(int(row)), columns[2], "a later row has another value at this point", "keep one"
        )
    return [first, second], values


def _from_matrix(table: Table) -> tuple[list[Array], Array]:
    """Read a matrix whose first column holds the first argument, and whose first row holds the second."""
    fix = "give three columns, or a matrix with the arguments' values in its first column and its first row"
    if table.width < 3:
        raise refuse("this is not a table in two arguments", fix, table.file)
    if table.header is None and not is_number(corner := (top := table.row(0)).cells[0]) and corner:
        table = replace(
            table, text=table.text.replace(top.text, top.text.replace(corner, "0", 1), 1)
        )  # a label
    cells = table.numbers(list(range(table.width)))
    if table.header is None:
        if cells[0, 0] and not np.isnan(cells[0, 0]):
            raise table.fault(table.row(0), 0, "this corner holds a value, so the matrix has no margins", fix)
        return [cells[1:, 0], cells[0, 1:]], cells[1:, 1:]
    try:
        second = np.array([float(cell.replace(",", ".")) for cell in table.header.cells[1:]])
    except ValueError:
        raise table.fault(
            table.header, 1, "this row does not hold the values of the second argument", fix
        ) from None
    return [cells[:, 0], second], cells[:, 1:]
