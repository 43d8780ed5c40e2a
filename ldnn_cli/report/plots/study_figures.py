"""The figures of a convergence study, and of a branch: its bifurcation diagram and the solutions along it."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ldnn_cli.baselines.convergence import Convergence
from ldnn_cli.expression.numeric import Array
from ldnn_cli.report.plots.style import COLOURS, Drawing, as_text, drawing, finish, heading, line_points
from ldnn_cli.report.study_tables import ERROR_LABELS, measures
from ldnn_cli.studies.branches.branch import Trace

# Geometric convergence is a straight line on the first, and algebraic convergence on the second.
_PANELS = {"linear": "Semilogarithmic", "log": "Double logarithmic"}


def convergence_figure(study: Convergence) -> Drawing:
    """Return the error against the width, on semilogarithmic and on double logarithmic axes."""
    shown = [row for row in study.rows if row.error and row.error > 0]
    widths = [row.width for row in study.rows]
    with drawing(9, 3.8) as figure:
        figure.suptitle(as_text(study.rows[0].result.name[:80]), fontweight="bold")
        for axes, (scale, title) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
            axes.semilogy([row.width for row in shown], [row.error for row in shown], "o-", color=COLOURS[0])
            axes.set_xscale(scale)
            axes.set_xticks(widths, list(map(str, widths)))
            axes.set_xticks([], minor=True)
            finish(axes, title, "width of the Legendre layer", ERROR_LABELS[study.measure])
    return figure


def trace_figure(trace: Trace, points: Array | None) -> Drawing:
    """Return the bifurcation diagram of the `measures`, and in one variable some solutions along it."""
    problem = trace.problem
    with_profiles = bool(problem.unknowns) and len(problem.variables) == 1
    with drawing(5 + 5 * with_profiles, 4.2) as figure:
        figure.suptitle(heading(problem.name, trace.status), fontweight="bold")
        diagram, *others = figure.subplots(1, 1 + with_profiles, squeeze=False)[0]
        _diagram(diagram, trace, points)
        for axes in others:
            _profiles(axes, trace)
    return figure


def _diagram(axes: Axes, trace: Trace, points: Array | None) -> None:
    solved = [(mark, measures(mark.solution, points)) for mark in trace.marks if mark.solution]
    names, along = list(solved[0][1]), np.array([mark.parameter for mark, _ in solved])
    heights = np.array([list(entries.values()) for _, entries in solved])
    for index, name in enumerate(names):
        label = " " + as_text(name) if len(names) > 1 else None
        axes.plot(
            along, heights[:, index], ".-", markersize=4, color=COLOURS[index % len(COLOURS)], label=label
        )
    for row in np.flatnonzero([mark.kind == "fold" for mark, _ in solved]):
        label = f"fold at {along[row]:.10g}"
        axes.plot([along[row]] * len(names), heights[row], "o", color="black", fillstyle="none", label=label)
    for index, value in enumerate(trace.branch_points):
        axes.axvline(value, color="0.4", linestyle=":", label=None if index else "possible branch point")
    finish(axes, "Branch", trace.parameter, names[0] if len(names) == 1 else "")


def _profiles(axes: Axes, trace: Trace) -> None:
    branch, problem = trace.branch, trace.problem
    for share in np.linspace(0, 1, min(8, len(branch))):
        solution = branch[round(share * (len(branch) - 1))]
        points = line_points(solution)
        label = " " + as_text(f"{trace.parameter} = {solution.result.parameters[trace.parameter]:.4g}")
        axes.plot(
            points[:, 0], solution.table(points)[:, 0], color=colormaps["viridis"](0.9 * share), label=label
        )
    finish(axes, "Solutions along it", problem.variables[0], problem.unknowns[0])
