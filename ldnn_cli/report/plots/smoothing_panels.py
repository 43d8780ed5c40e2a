"""The panels of a regularised solution: itself with its band, the fit to the data, and the L-curve."""

import numpy as np
from matplotlib.axes import Axes

from ldnn_cli.report.plots.style import COLOURS, as_text, finish, line_points
from ldnn_cli.solver.solution import Smoothed, Solution

_DECADES = 1e3  # samples that span this ratio get a logarithmic axis
_CORNER = 1e3  # times the chosen size, beyond which the curve only rises


def with_its_band(values: Axes, solution: Solution, smoothed: Smoothed) -> None:
    problem, points = solution.problem, line_points(solution)
    floor = 0.0 if problem.regularization and problem.regularization.nonnegative else -np.inf
    for index, (y, band) in enumerate(zip(solution.table(points).T, smoothed.band_at(points).T, strict=True)):
        colour, name = COLOURS[index % len(COLOURS)], " " + as_text(problem.unknowns[index])
        values.plot(points[:, 0], y, color=colour, label=name)
        label = None if index else "95% of the noise's effect"
        values.fill_between(
            points[:, 0],
            np.maximum(y - band, floor),
            y + band,
            color=colour,
            alpha=0.25,
            linewidth=0,
            label=label,
        )
    for index, column in enumerate(solution.exact(points).T if problem.exact else ()):
        values.plot(
            points[:, 0], column, "--", color="black", linewidth=0.8, label=None if index else "exact"
        )
    finish(values, "Solution", problem.variables[0])


def fit_to_the_samples(fit: Axes, solution: Solution, smoothed: Smoothed) -> None:
    for index, (data, model) in enumerate(zip(smoothed.data, smoothed.fit, strict=True)):
        fit.plot(smoothed.samples, data, ".", color="0.4", markersize=3, label=None if index else "data")
        fit.plot(smoothed.samples, model, color=COLOURS[index % len(COLOURS)], label=None if index else "fit")
    if (
        0
        < _DECADES * smoothed.samples[0]
        < smoothed.samples[-1]
        > _DECADES**0.5 * np.median(smoothed.samples)
    ):
        fit.set_xscale("log")
    finish(fit, "Fit", solution.problem.variables[0])


def l_curve(curve: Axes, solution: Solution, smoothed: Smoothed) -> None:
    shown = [point for point in smoothed.curve if min(point) > 0 and point[1] <= _CORNER * smoothed.chosen[1]]
    if shown:
        curve.loglog(*np.array(shown).T, ".-", color=COLOURS[0], markersize=3)
        curve.plot(*smoothed.chosen, "o", color="black", fillstyle="none", label="the weight taken")
    finish(curve, "L-curve", "misfit", "penalised size")
