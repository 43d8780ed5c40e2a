"""A function given by a table of samples, and the choice of its interpolant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.csv_table import Table, read_table
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.columns import column_labels, column_named, reported_columns, skipped
from ldnn_cli.problem.schema import Samples

# By the order of a derivative that jumps at a knot: the jump, over what a polynomial misses of it.
_BUMP = {1: 1, 2: 8, 3: 24, 5: 2000}


@dataclass(frozen=True, eq=False)
class SampledFunction:
    """The not-a-knot spline of this `degree` through the samples, or SciPy's monotone cubic, PCHIP.

    On a logarithmic axis it is a piecewise polynomial in log(x + c). The shift c is the first positive
    sample point if there is a sample at zero, and otherwise zero.
    """

    points: Array
    values: Array
    degree: int
    warnings: tuple[str, ...] = ()  # about its table
    interpolation_warnings: tuple[str, ...] = ()
    monotone: bool = False
    logarithmic: bool = False

    @property
    def description(self) -> str:
        method = "monotone cubics (PCHIP)" if self.monotone else f"a spline of degree {self.degree}"
        return method + " on a logarithmic axis" * self.logarithmic

    @property
    def smoothness(self) -> int:
        """The highest derivative that is continuous."""
        return 1 if self.monotone else self.degree - 1

    @property
    def _shift(self) -> float:
        return 0.0 if self.points[0] else float(self.points[1])

    def _coordinate(self, x: Array) -> Array:
        return np.log(x + self._shift) if self.logarithmic else x

    @cached_property
    def _polynomials(self) -> Any:
        from scipy.interpolate import PchipInterpolator, make_interp_spline  # slow to import

        knots = self._coordinate(self.points)
        if self.monotone:
            return PchipInterpolator(knots, self.values)
        return make_interp_spline(knots, self.values, k=self.degree)

    def __call__(self, x: Array, order: int = 0) -> Array:
        x = np.clip(x, self.points[0], self.points[-1])
        if not self.logarithmic:
            return np.asarray(self._polynomials(x, order))
        # With u = log(x + c) and D = d/du, the n-th derivative is (x + c)^-n D (D - 1) ... (D - n + 1).
        u, operator = self._coordinate(x), polyfromroots(np.arange(order))
        terms = (factor * self._polynomials(u, k) for k, factor in enumerate(operator) if factor)
        return np.asarray(sum(terms) / (x + self._shift) ** order)

    @cached_property
    def roughness(self) -> Array:
        """For each sample, how far the interpolant departs there from a single polynomial, relative to the
        largest sample. It is computed from the jumps of the derivatives.
        """
        knots = self._coordinate(self.points)
        widths, inner = np.diff(knots), knots[1:-1]
        bumps = np.zeros(len(inner))
        for order in range(self.smoothness + 1, self.degree + 1):
            jumps = self._polynomials(inner, order) - self._polynomials(np.nextafter(inner, -np.inf), order)
            largest = np.abs(jumps).max(axis=tuple(range(1, jumps.ndim)))  # over the lines of a table
            bumps += largest * np.maximum(widths[1:], widths[:-1]) ** order / _BUMP[order]
        return np.pad(bumps / (np.abs(self.values).max() or 1.0), 1)

    @cached_property
    def excursion(self) -> tuple[float, float] | None:
        """The point and the value at which the interpolant overshoots its samples most, or None if it does
        not.
        """
        widths = np.diff(self.points)
        x = self.points[:-1, None] + widths[:, None] * np.array([0.25, 0.5, 0.75])
        near = np.lib.stride_tricks.sliding_window_view(np.pad(self.values, 1, mode="reflect"), 4)
        low, high, found = near.min(axis=1, keepdims=True), near.max(axis=1, keepdims=True), self(x)
        beyond = np.maximum(low - found, found - high)
        least = np.minimum(np.ptp(self.values), np.trapezoid(np.abs(self.values), self.points) / widths)
        rounding = 1e-12 * np.abs(self.values).max()
        # A smooth peak rises above its four nearest samples by at most a third of their range, even with only
        # three samples to a period, so half of it is an overshoot. Less than 1% of the samples' range or
        # integral is the ringing that any spline has in a flat tail.
        beyond[beyond <= np.maximum(0.5 * (high - low), 0.01 * least[:, None]) + rounding] = 0
        if beyond.any() and self.degree == 5:
            # Smooth samples with a gap may rightly call for a peak in it, and then the cubic spline has it
            # too. Beside a step or across decades, the two differ by far more than a quarter of the
            # overshoot.
            beyond[np.abs(found - replace(self, degree=3)(x)) < 0.25 * beyond] = 0
        return (float(x.flat[beyond.argmax()]), float(found.flat[beyond.argmax()])) if beyond.any() else None

    def distance(self, other: "SampledFunction") -> float:
        """Return the largest difference from another interpolant midway between the samples, over
        their size.
        """
        x = self.points[:-1] + np.diff(self.points) / 2
        return float(np.abs(self(x) - other(x)).max() / (np.abs(self.values).max() or 1.0))

    def alternative(self) -> dict[str, str]:
        """Return the keys that ask for another reasonable interpolant, with which to compare this one."""
        axis = {"axis": "log" if self.logarithmic else "linear"}
        if self.monotone:
            is_sound = len(self.points) > 3 and not replace(self, monotone=False).excursion
            return {"degree": "3" if is_sound else "1", **axis}
        if self.degree == 1 or self.excursion:
            return {"interpolation": "pchip", **axis}
        return {"degree": str(self.degree - 2 if self.degree == 5 or len(self.points) < 6 else 5), **axis}


def _is_spaced_by_decades(points: Array) -> bool:
    """Return whether the points span two decades or more, and are spaced more evenly in their logarithm."""
    positive = points[points > 0]
    # Over fewer than two decades, a logarithmic axis changes little.
    if points[0] < 0 or len(positive) < 3 or np.log10(positive[-1] / positive[0]) < 2.0:
        return False
    gaps, ratios = np.diff(positive), np.diff(np.log(positive))
    return bool(ratios.max() / ratios.mean() < gaps.max() / gaps.mean())


def _interpolant(points: Array, values: Array, asked: Samples, name: str) -> SampledFunction:
    """Return the spline, or PCHIP if that is asked for, or if nothing is and the spline overshoots its
    samples.
    """
    if asked.axis == "log" and points[0] < 0:
        raise refuse("a logarithmic axis cannot hold negative points", "use axis: linear", asked.file)
    degree = max(odd for odd in (1, 3, 5) if odd <= int(asked.degree) and odd < len(points))
    spline = SampledFunction(points, values, degree, logarithmic=asked.axis == "log")
    logarithmic = _is_spaced_by_decades(points) if asked.axis == "auto" else spline.logarithmic
    pchip = SampledFunction(points, values, 3, monotone=True, logarithmic=logarithmic)
    if asked.interpolation == "pchip":
        return pchip
    if degree == 1 or not spline.excursion:
        return spline
    fault = "{} leaves the samples of {}: it reaches {:.3g} at {:.3g}".format(
        spline.description.capitalize(), name, *spline.excursion[::-1]
    )
    if asked.interpolation == "spline" or "degree" in asked.model_fields_set:
        return replace(spline, interpolation_warnings=(f"{fault}. Consider 'interpolation: pchip'.",))
    return replace(
        pchip, interpolation_warnings=(f"{fault}. So {name} is interpolated by {pchip.description}.",)
    )


def _only_values(labels: Sequence[str]) -> int | None:
    """Return 1, the column of the values, if the table is what --output wrote for one unknown; otherwise
    None.
    """
    return 1 if len(labels) > 2 and reported_columns(labels) == list(range(2, len(labels))) else None


def _sample_columns(table: Table, name: str, variables: Sequence[str]) -> list[int]:
    """Return the column of the variable and the column of the function's values."""
    labels, columns = column_labels(table, variables, [name]), table.unnamed_columns
    named = column_named(table, labels, [name])
    if len(columns) > 2 and labels[:1] == [""]:  # a row index
        columns = columns[1:]
    if len(columns) == 2:
        first, second = (
            bool(labels) and labels[column].lower() in map(str.lower, variables) for column in columns
        )
        return columns[:: -1 if named == columns[0] or (named is None and second and not first) else 1]
    if named := named or _only_values(labels):
        of_the_variable = column_named(table, labels, variables) if len(variables) == 1 else None
        return [columns[0] if of_the_variable is None else of_the_variable, named]
    fix = f"keep two columns, or put the variable first and name the column of values '{name}'"
    raise table.fault(table.header or table.row(0), 2, "it is ambiguous which columns to use", fix)


def read_function(
    content: bytes, asked: Samples, name: str, variables: Sequence[str] = ()
) -> SampledFunction:
    """Read a table of samples and return their interpolant. Missing values and repeated rows are skipped."""
    file = asked.file
    table = read_table(content, file, [name, *variables], asked.sheet)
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
    notes = [*table.warnings, *skipped(file, len(cells) - len(complete))]
    notes += [f"{file}: skipped {repeated.sum()} row(s) that repeat another"] * bool(repeated.any())
    with np.errstate(all="ignore"):
        function = _interpolant(points[keep], values[keep], asked, name)
    return replace(function, warnings=tuple(notes))
