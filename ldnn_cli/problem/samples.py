"""A function given by a table of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.csv_table import Table, read_table
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.columns import column_labels, column_named, reported_columns, skipped

_BUMP = {1: 1, 3: 24, 5: 2000}  # by degree: a jump in the top derivative over what a polynomial misses of it


@dataclass(frozen=True, eq=False)
class SampledFunction:
    points: Array
    values: Array
    degree: int
    warnings: tuple[str, ...]

    @cached_property
    def spline(self) -> Any:
        from scipy.interpolate import make_interp_spline  # slow to import

        return make_interp_spline(self.points, self.values, k=self.degree)

    def __call__(self, x: Array, order: int = 0) -> Array:
        return np.asarray(self.spline(np.clip(x, self.points[0], self.points[-1]), order))

    @cached_property
    def roughness(self) -> Array:
        """At each sample, how far the spline departs from one polynomial, relative to its size."""
        widths = np.diff(self.points)
        jumps = np.abs(np.diff(self(self.points[:-1] + widths / 2, self.degree)))
        bump = jumps * np.maximum(widths[1:], widths[:-1]) ** self.degree / _BUMP[self.degree]
        return np.pad(bump / (np.abs(self.values).max() or 1.0), 1)


def _only_values(labels: Sequence[str]) -> int | None:
    """The second column, in what --output wrote of one unknown."""
    return 1 if len(labels) > 2 and reported_columns(labels) == list(range(2, len(labels))) else None


def _sample_columns(table: Table, name: str, variables: Sequence[str]) -> list[int]:
    """Of the variable and of the function's values."""
    labels, columns = column_labels(table), table.unnamed_columns
    named = column_named(table, labels, [name])
    if len(columns) > 2 and labels[:1] == [""]:  # a row index
        columns = columns[1:]
    if len(columns) == 2:
        first, second = (bool(labels) and labels[own].lower() in map(str.lower, variables) for own in columns)
        return columns[:: -1 if named == columns[0] or (named is None and second and not first) else 1]
    if named := named or _only_values(labels):
        own = column_named(table, labels, variables) if len(variables) == 1 else None
        return [columns[0] if own is None else own, named]
    fix = f"keep two columns, or put the variable first and name the column of values '{name}'"
    raise table.fault(table.header or table.row(0), 2, "it is ambiguous which columns to use", fix)


def read_function(
    content: bytes, file: str, name: str, degree: int, variables: Sequence[str] = ()
) -> SampledFunction:
    table = read_table(content, file, [name, *variables])
    columns = _sample_columns(table, name, variables)
    cells = table.numbers(columns)
    complete = np.flatnonzero(~np.isnan(cells).any(axis=1))
    order = complete[np.argsort(cells[complete, 0], kind="stable")]
    points, values = cells[order].T
    repeated = np.diff(points) == 0
    if (clash := np.flatnonzero(repeated & (np.diff(values) != 0))).size:
        message = f"a second, different value at {points[clash[0]]:g}"
        raise table.fault(table.row(order[clash[0] + 1]), columns[1], message, "keep one, or their mean")
    keep = np.append(True, ~repeated)[: len(points)]
    if keep.sum() < 2:
        raise refuse("a function needs at least two samples", "add rows", file)
    degree = max(odd for odd in (1, 3, 5) if odd <= degree and odd < keep.sum())
    return SampledFunction(
        points[keep], values[keep], degree, table.warnings + skipped(file, len(cells) - len(complete))
    )
