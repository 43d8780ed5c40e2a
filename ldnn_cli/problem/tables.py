"""Measurements: observations of the unknowns, and functions given by samples."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.csv_table import Table, read_table
from ldnn_cli.files.errors import refuse

_SIGMAS = ("sigma", "std", "sd", "stderr", "error", "err", "uncertainty")
_ROUNDED = 1e-12  # of an end of the domain, by which a point may lie beyond it


@dataclass(frozen=True, eq=False)
class Observations:
    """One entry for each observed value, sorted by unknown and then by point."""

    points: Array  # (n, variables)
    unknown: Array  # (n,) indices into the problem's unknowns
    values: Array
    sigma: Array | None
    warnings: tuple[str, ...]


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
        bump = (
            jumps * np.maximum(widths[1:], widths[:-1]) ** self.degree / {1: 1, 3: 24, 5: 2000}[self.degree]
        )
        return np.pad(bump / (np.abs(self.values).max() or 1.0), 1)


def _skipped(file: str, count: int) -> tuple[str, ...]:
    return (f"{file}: skipped {count} missing value(s)",) if count else ()


def _labels(table: Table) -> list[str]:
    """Column names without units or arguments: 'y(x) [m]' is y."""
    cells = table.header.cells if table.header and table.named else []
    bare = [
        re.sub(r"\s*[(\[/].*", "", re.sub(r"(?i)^(sigma|σ)\s*[( ](\w+)\)?", r"sigma_\2", c)) for c in cells
    ]
    return [spelled_name(cell) or cell for cell in bare]


def _column(
    table: Table, labels: Sequence[str], names: Sequence[str], others: Sequence[str] = ()
) -> int | None:
    """The column with one of `names`; letter case counts only where it tells columns apart."""
    found = [i for i, label in enumerate(labels) if label in names] or [
        i for i, label in enumerate(labels) if label.lower() in map(str.lower, names) and label not in others
    ]
    if len(found) > 1 and table.header:
        raise table.fault(table.header, found[1], f"a second column for '{names[0]}'", "keep one")
    return found[0] if found else None


def _reported(labels: Sequence[str]) -> list[int]:
    """The columns that --output writes beside an unknown, which are no measurements."""
    found = [(index, *label.rpartition("_")[::2]) for index, label in enumerate(labels)]
    return [
        index
        for index, name, what in found
        if name in labels and (what in ("exact", "band") or (what == "error" and f"{name}_exact" in labels))
    ]


def _only_values(labels: Sequence[str]) -> int | None:
    """The second column, in what --output wrote of one unknown."""
    return 1 if len(labels) > 2 and _reported(labels) == list(range(2, len(labels))) else None


def _sample_columns(table: Table, name: str, variables: Sequence[str]) -> list[int]:
    """Of the variable and of the function's values."""
    labels, columns = _labels(table), table.unnamed_columns
    named = _column(table, labels, [name])
    if len(columns) > 2 and labels[:1] == [""]:  # a row index
        columns = columns[1:]
    if len(columns) == 2:
        first, second = (bool(labels) and labels[own].lower() in map(str.lower, variables) for own in columns)
        return columns[:: -1 if named == columns[0] or (named is None and second and not first) else 1]
    if named := named or _only_values(labels):
        own = _column(table, labels, variables) if len(variables) == 1 else None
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
        points[keep], values[keep], degree, table.warnings + _skipped(file, len(cells) - len(complete))
    )


def _layout(
    table: Table, variables: Sequence[str], unknowns: Sequence[str]
) -> tuple[list[int], dict[int, tuple[int, int | None]]]:
    """The variables' columns, and for each observed unknown its column and its sigma's."""
    names = [*variables, *unknowns]
    expected = f"name the columns in a first row: {', '.join(names)} and, if known, sigma"
    if table.header is None or not table.named:
        if len(own := table.unnamed_columns) != len(names):
            raise table.fault(
                table.row(0), table.width - 1, "without a header the columns are ambiguous", expected
            )
        return own[: len(variables)], {i: (place, None) for i, place in enumerate(own[len(variables) :])}
    labels = _labels(table)
    for index in _reported(labels):
        labels[index] = ""
    places = [_column(table, labels, [name], names) for name in names]
    for name, place in zip(variables, places, strict=False):
        if place is None:
            raise table.fault(table.header, 0, f"no column is named '{name}'", expected)
    shared = _column(table, labels, [name for name in _SIGMAS if name not in names], names)
    observed = {}
    for index, (name, place) in enumerate(zip(unknowns, places[len(variables) :], strict=True)):
        spellings = [form for s in _SIGMAS for form in (f"{s}_{name}", f"{name}_{s}")]
        sigma = _column(table, labels, spellings)
        if place is not None:
            observed[index] = (place, shared if sigma is None else sigma)
    if not observed:
        raise table.fault(
            table.header, 1, f"no column is named after an unknown ({', '.join(unknowns)})", expected
        )
    if len({sigma is None for _, sigma in observed.values()}) > 1:
        raise table.fault(
            table.header, 0, "only some unknowns have a sigma", "give one for each, or for none"
        )
    return [place for place in places[: len(variables)] if place is not None], observed


def _unit(table: Table, column: int, names: Sequence[str]) -> str:
    """As the header states it: 'y [mV]', 'y (mV)', 'y / mV', or in a row below. The x of y(x) is none."""
    assert table.header is not None
    cell = table.header.cells[column]
    found = re.search(r"\[(.*)\]$|\(([^()]*)\)$|/(.*)", cell)
    unit = "".join((found[found.lastindex or 0] if found else "").split())
    if unit and not set(unit.split(",")) <= set(names):
        return unit
    return "".join(table.units[column : column + 1])


def read_observations(
    content: bytes,
    file: str,
    variables: Sequence[str],
    unknowns: Sequence[str],
    domain: Sequence[tuple[float, float]],
) -> Observations:
    # In two steps, so that a long table's text is gone before its numbers are copied.
    columns, warnings = _observed(
        read_table(content, file, [*variables, *unknowns]), variables, unknowns, domain
    )
    missing, observed = sum(len(own[0]) for own in columns.values()), list(columns)
    rows = [_sorted(columns.pop(unknown)) for unknown in observed]
    if not len(entries := rows[0] if len(rows) == 1 else np.concatenate(rows)):
        raise refuse("every value is missing", "add observations", file)
    return Observations(
        entries[:, : len(variables)],
        np.repeat(observed, list(map(len, rows))),
        entries[:, len(variables)],
        entries[:, -1] if entries.shape[1] > len(variables) + 1 else None,
        (*_skipped(file, missing - len(entries)), *warnings),
    )


def _observed(
    table: Table, variables: Sequence[str], unknowns: Sequence[str], domain: Sequence[tuple[float, float]]
) -> tuple[dict[int, list[Array]], tuple[str, ...]]:
    """For each observed unknown the columns of the variables, its values and any sigma. Then warnings."""
    where, observed = _layout(table, variables, unknowns)
    used = sorted({*where, *(column for pair in observed.values() for column in pair if column is not None)})
    cells = dict(zip(used, table.numbers(used).T, strict=True))

    def reject(bad: Array, column: int, message: str, fix: str) -> None:
        if bad.any():
            raise table.fault(table.row(int(bad.argmax())), column, message, fix)

    for column, (low, high) in zip(where, domain, strict=True):
        outside = (cells[column] < low - _ROUNDED * abs(low)) | (cells[column] > high + _ROUNDED * abs(high))
        reject(outside, column, f"this point lies outside the domain [{low:g}, {high:g}]", "widen the domain")
        np.clip(cells[column], low, high, out=cells[column])
    sigmas = list(dict.fromkeys(sigma for _, sigma in observed.values() if sigma is not None))
    for sigma in sigmas:
        fix = "correct it, or remove the row; rename the column if it is no standard deviation"
        reject(cells[sigma] <= 0, sigma, "sigma must be positive", fix)
    columns = {
        index: [cells[own] for own in (*where, *pair) if own is not None] for index, pair in observed.items()
    }
    on_units = _on_the_units(table, observed.values(), [*variables, *unknowns])
    return columns, (*table.warnings, *_on_the_columns(table, used, sigmas), *on_units)


def _sorted(columns: list[Array]) -> Array:
    """The complete rows, by the first column and then by the others."""
    rising = (columns[0][1:] > columns[0][:-1]).all()
    order = np.arange(len(columns[0])) if rising else np.lexsort(columns[::-1])
    order = order[~np.logical_or.reduce([np.isnan(column) for column in columns])[order]]
    rows = np.empty((len(order), len(columns)))
    for target, column in zip(rows.T, columns, strict=True):
        target[:] = column[order]
    return rows


def _on_the_columns(table: Table, used: Sequence[int], sigmas: Sequence[int]) -> Iterator[str]:
    names, labels = table.header.cells if table.header and table.named else [], _labels(table)
    if guessed := [names[column] for column in sigmas if "sigma" not in labels[column].lower()]:
        yield (
            f"{table.file}: the column(s) {', '.join(guessed)} serve as sigma, the standard deviation that "
            "weighs each row. If that is not meant, rename them"
        )
    if ignored := [name for column, name in enumerate(names) if name and column not in used]:
        yield f"{table.file}: ignored the column(s) {', '.join(ignored)}"


def _on_the_units(
    table: Table, pairs: Iterable[tuple[int, int | None]], names: Sequence[str]
) -> Iterator[str]:
    for values, sigma in pairs:
        if sigma is not None:
            own, stated = _unit(table, values, names), _unit(table, sigma, names)
            if stated and stated != own and (own or stated == "%"):
                yield (
                    f"{table.file}: sigma is headed '{stated}', but is taken in the units of the values. "
                    "Unless those are the same, convert it, or the standard errors are wrong"
                )
