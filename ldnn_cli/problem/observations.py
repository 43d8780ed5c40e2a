"""Observations of the unknowns or of output columns, read from a table."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.csv_table import Table, read_table
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.columns import column_labels, column_named, reported_columns, skipped, stated_unit

_SIGMAS = ("sigma", "std", "sd", "stderr", "error", "err", "uncertainty")
_ROUNDED = 1e-12  # of an end of the domain, by which a point may lie beyond it


@dataclass(frozen=True, eq=False)
class Observations:
    """The observed values, one entry for each, sorted by unknown and then by point."""

    points: Array  # (n, variables)
    unknown: Array  # (n,) indices into the problem's columns, which begin with its unknowns
    values: Array
    sigma: Array | None
    warnings: tuple[str, ...]
    are_counts: bool = False  # with Poisson's distribution

    def modelled(self, table: Callable[[Array, Sequence[str]], Array], names: Iterable[str]) -> Array:
        """Return the model's value for each observation. `table` evaluates the columns, which have these
        `names`.
        """
        found = np.empty(len(self.values))
        for index, name in enumerate(names):
            if (rows := self.unknown == index).any():
                found[rows] = table(self.points[rows], [name])[:, 0]
        return found

    def deviations(self, model: Array) -> Array | None:
        """Return the standard deviation of each observation beside these values of the model, if
        it is known.
        """
        # A mean that is all but zero must not blow up the rounding of a zero count.
        return np.sqrt(np.maximum(model, 1e-6)) if self.are_counts else self.sigma

    def quantile(self, fitted: int) -> float:
        """Return the multiple of a standard error that covers 95%, after so many parameters were fitted.

        It is that of Student's t if the noise is estimated from the residuals, and else the normal one.
        """
        from scipy.special import ndtri, stdtrit  # slow to import

        known = self.are_counts or self.sigma is not None
        return float(ndtri(0.975) if known else stdtrit(len(self.values) - fitted, 0.975))

    def of_the_first(self, count: int) -> "Observations | None":
        """Return the observations of the first so many columns, or None if there are none."""
        if not (kept := self.unknown < count).any():
            return None
        sigma = None if self.sigma is None else self.sigma[kept]
        return replace(
            self, points=self.points[kept], unknown=self.unknown[kept], values=self.values[kept], sigma=sigma
        )


def _layout(
    table: Table, variables: Sequence[str], unknowns: Sequence[str]
) -> tuple[list[int], dict[int, tuple[int, int | None]]]:
    """Return the variables' columns, and for each observed unknown those of its values and sigma."""
    names = [*variables, *unknowns]
    expected = f"name the columns in a first row: {', '.join(names)} and, if known, sigma"
    if table.header is None or not table.named:
        if len(unnamed := table.unnamed_columns) != len(names):
            raise table.fault(
                table.row(0), table.width - 1, "without a header the columns are ambiguous", expected
            )
        return unnamed[: len(variables)], {
            i: (place, None) for i, place in enumerate(unnamed[len(variables) :])
        }
    labels = column_labels(table, variables, unknowns)
    for index in reported_columns(labels):
        labels[index] = ""
    places = [column_named(table, labels, [name], names) for name in names]
    for name, place in zip(variables, places, strict=False):
        if place is None:
            raise table.fault(table.header, 0, f"no column is named '{name}'", expected)
    shared = column_named(table, labels, [name for name in _SIGMAS if name not in names], names)
    observed = {}
    for index, (name, place) in enumerate(zip(unknowns, places[len(variables) :], strict=True)):
        spellings = [form for s in _SIGMAS for form in (f"{s}_{name}", f"{name}_{s}")]
        sigma = column_named(table, labels, spellings)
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


def read_observations(
    content: bytes,
    file: str,
    variables: Sequence[str],
    unknowns: Sequence[str],
    domain: Sequence[tuple[float, float]],
    sheet: str | None = None,
    outputs: Sequence[str] = (),
    are_counts: bool = False,
) -> Observations:
    """Read the table under `data:`, skipping missing values. Raise a `ProblemError` if it cannot be used.

    A table with a header may observe the columns among the `outputs` too.
    """
    table = read_table(content, file, [*variables, *unknowns, *outputs], sheet)
    names = [*unknowns, *(outputs if table.header and table.named else ())]
    columns, warnings = _observed(table, variables, names, domain, are_counts)
    del table  # A long table's text is gone before its numbers are copied.
    missing, observed = sum(len(column[0]) for column in columns.values()), list(columns)
    rows = [_sorted(columns.pop(unknown)) for unknown in observed]
    if not len(entries := rows[0] if len(rows) == 1 else np.concatenate(rows)):
        raise refuse("every value is missing", "add observations", file)
    return Observations(
        entries[:, : len(variables)],
        np.repeat(observed, list(map(len, rows))),
        entries[:, len(variables)],
        entries[:, -1] if entries.shape[1] > len(variables) + 1 else None,
        (*skipped(file, missing - len(entries)), *warnings),
        are_counts,
    )


def _observed(
    table: Table,
    variables: Sequence[str],
    unknowns: Sequence[str],
    domain: Sequence[tuple[float, float]],
    are_counts: bool,
) -> tuple[dict[int, list[Array]], tuple[str, ...]]:
    """Return, for each observed unknown, the columns of the variables, its values and any sigma; and
    warnings.
    """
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
    for column, sigma in observed.values() if are_counts else ():
        fix = "give the counts themselves, or remove 'likelihood: poisson'"
        reject(
            (cells[column] < 0) | (cells[column] % 1 > 0), column, "a count is a whole number from 0 up", fix
        )
        if sigma is not None:
            fix = "remove this column, or remove 'likelihood: poisson'"
            raise table.fault(table.header or table.row(0), sigma, "counts have no sigma of their own", fix)
    for sigma in sigmas:
        fix = "correct it, or remove the row; rename the column if it is no standard deviation"
        reject(cells[sigma] <= 0, sigma, "sigma must be positive", fix)
    columns = {
        index: [cells[column] for column in (*where, *pair) if column is not None]
        for index, pair in observed.items()
    }
    on_units = _unit_warnings(table, observed.values(), [*variables, *unknowns])
    return columns, (*table.warnings, *_column_warnings(table, used, sigmas), *on_units)


def _sorted(columns: list[Array]) -> Array:
    """Return the rows that have no missing value, in lexicographic order."""
    rising = (columns[0][1:] > columns[0][:-1]).all()
    order = np.arange(len(columns[0])) if rising else np.lexsort(columns[::-1])
    order = order[~np.logical_or.reduce([np.isnan(column) for column in columns])[order]]
    rows = np.empty((len(order), len(columns)))
    for target, column in zip(rows.T, columns, strict=True):
        target[:] = column[order]
    return rows


def _column_warnings(table: Table, used: Sequence[int], sigmas: Sequence[int]) -> Iterator[str]:
    """Warn of columns that are taken for sigma by another name, and of columns that are ignored."""
    names = table.header.cells if table.header and table.named else []
    if guessed := [names[column] for column in sigmas if not re.search("(?i)sigma|σ", names[column])]:
        yield (
            f"{table.file}: the column(s) {', '.join(guessed)} serve as sigma, the standard deviation that "
            "weighs each row. If that is not meant, rename them"
        )
    if ignored := [name for column, name in enumerate(names) if name and column not in used]:
        yield f"{table.file}: ignored the column(s) {', '.join(ignored)}"


def _unit_warnings(
    table: Table, pairs: Iterable[tuple[int, int | None]], names: Sequence[str]
) -> Iterator[str]:
    """Warn where sigma is headed with another unit than its values."""
    for values, sigma in pairs:
        if sigma is not None:
            unit, stated = stated_unit(table, values, names), stated_unit(table, sigma, names)
            if stated and stated != unit and (unit or stated == "%"):
                yield (
                    f"{table.file}: sigma is headed '{stated}', but is taken in the units of the values. "
                    "Unless those are the same, convert it, or the standard errors are wrong"
                )
