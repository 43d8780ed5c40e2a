"""The panels for two variables: a heat map, profiles across it, and a map of the error or the residual."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.report.plots.style import as_text, finish, line_points
from ldnn_cli.solver.solution import Solution

_SHARES = np.array([0.0, 0.1, 0.25, 0.5, 1.0])  # of the way, since most changes early
_POINTS, _RESIDUALS = 121, 25  # along each side of a map


def value_map(axes: Axes, solution: Solution, unknown: int, label: str) -> None:
    values = solution.table(uniform_points(solution.extent, _POINTS))[:, unknown]
    _heat_map(axes, solution, as_text(label), values, "viridis", None)


def error_map(axes: Axes, solution: Solution, unknown: int) -> None:
    problem, points = solution.problem, uniform_points(solution.extent, _POINTS)
    if problem.unknowns[unknown] in problem.exact:
        title, miss = "Absolute error", np.abs(solution.table(points) - solution.exact(points))[:, unknown]
    else:
        title, miss = "Absolute residual", solution.residuals(uniform_points(solution.extent, _RESIDUALS))
    positive = miss[(miss > 0) & np.isfinite(miss)]
    scale = LogNorm(positive.min(), 1.01 * positive.max()) if len(positive) else None
    _heat_map(axes, solution, title, np.maximum(miss, positive.min()) if scale else miss, "magma", scale)


def _heat_map(
    axes: Axes, solution: Solution, title: str, shown: Array, colours: str, scale: LogNorm | None
) -> None:
    count, (first, second) = round(len(shown) ** 0.5), map(as_text, solution.problem.variables)
    lines = [np.linspace(*ends, count) for ends in solution.extent]
    image = axes.pcolormesh(*lines, shown.reshape(count, count).T, cmap=colours, norm=scale, rasterized=True)
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xlabel=first, ylabel=second, xlim=solution.extent[0], ylim=solution.extent[1])


def profiles(axes: Axes, solution: Solution, unknown: int) -> None:
    """At several times, or if there is no time at several values of the second variable."""
    evolution, variables = solution.lowered.evolution, solution.problem.variables
    along, direction = evolution or (1, 1)
    (start, end), line = solution.extent[along][::direction], line_points(solution, 1 - along)
    shares = _SHARES if evolution else np.linspace(0, 1, len(_SHARES))
    for share, colour in zip(shares, colormaps["viridis"](np.linspace(0, 0.9, len(shares))), strict=True):
        place = start * (1 - share) + end * share
        values = solution.table(np.insert(line, along, place, axis=1))[:, unknown]
        axes.plot(line[:, 0], values, color=colour, label=f" {as_text(variables[along])} = {place:.3g}")
    finish(axes, "Profiles", variables[1 - along], solution.problem.unknowns[unknown])
