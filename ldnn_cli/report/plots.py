"""Figures: the solution, its error or residual, and the loss. Two variables become heat maps."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ldnn_cli.baselines.run import Run
from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import printable
from ldnn_cli.files.writing import replacing
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.solver.solution import Solution

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_STAGES = {"adam": "Adam", "lbfgs": "L-BFGS", "gauss-newton": "Gauss-Newton", "newton": "Newton"}
_METHODS = {"ldnn": "LDNN", "fnn": "FNN", "adm": "ADM"}
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
}
_MOST_MARKS = 2000


def write_plot(path: Path, rows: Sequence[tuple[Solution, Sequence[Run]]], derivative: int = 0) -> None:
    """A row of panels for each problem, with a curve for each run."""
    with rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        heights = [len(s.problem.unknowns[:4]) if len(s.problem.variables) > 1 else 1 for s, _ in rows]
        figure = Figure(figsize=(11, 3.3 * sum(heights)), layout="constrained")
        parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
        for part, height, (solution, runs) in zip(parts, heights, rows, strict=True):
            status = "" if solution.converged else f" ({solution.status})"
            part.suptitle(_text(solution.result.name[:80] + status), fontweight="bold")
            ran = [run for run in runs if run.approximation]
            for unknown, (values, errors, loss) in enumerate(part.subplots(height, 3, squeeze=False)):
                if len(solution.problem.variables) > 1:
                    _heat_maps(values, errors, solution, unknown)
                else:
                    points = _line_points(solution)
                    _values(values, solution, ran, points, derivative)
                    _errors(errors, solution, ran, points)
                _losses(loss, ran)
                loss.set_visible(not unknown)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=200)


def _text(text: str) -> str:
    return printable(text).replace("$", r"\$")


def _line_points(solution: Solution) -> Array:
    """Uniform points, and more on narrow pieces so that layers and peaks show."""
    (low, high), edges = solution.extent[0], solution.network.mesh[0].positions.total()
    extra = np.linspace(edges[:-1], edges[1:], max(2, min(12, 4000 // len(edges)))).ravel()
    return np.union1d(
        np.linspace(low, high, 401), extra[(extra > low + 1e-9 * (high - low)) & (extra < high)]
    )[:, None]


def _label(solution: Solution, run: Run, runs: Sequence[Run], unknown: int) -> str:
    method = _METHODS.get(run.result.method, run.result.method) + " (diverged)" * (
        run.result.cause == "diverged"
    )
    if len(solution.problem.unknowns) == 1:
        return method
    return " " + _text(solution.problem.unknowns[unknown]) + (f", {method}" if len(runs) > 1 else "")


def _finish(axes: Axes, title: str, x_label: str, y_label: str = "") -> None:
    axes.set(title=title, xlabel=_text(x_label), ylabel=_text(y_label))
    axes.grid(alpha=0.25, linewidth=0.5)
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 12:
        axes.legend(framealpha=0.85, edgecolor="none")


def _style(runs: Sequence[Run], index: int, unknown: int) -> dict[str, Any]:
    colour, dash = (index, unknown) if len(runs) > 1 else (unknown, 0)
    return {"color": _COLOURS[colour % len(_COLOURS)], "linestyle": _DASHES[dash % len(_DASHES)]}


def _values(axes: Axes, solution: Solution, runs: Sequence[Run], points: Array, derivative: int) -> None:
    problem, data = solution.problem, solution.problem.data
    if data and not derivative:
        shown = slice(None, None, 1 + len(data.values) // _MOST_MARKS)
        spread = None if data.sigma is None else data.sigma[shown]
        axes.errorbar(
            data.points[shown, 0],
            data.values[shown],
            spread,
            fmt=".",
            color="0.4",
            markersize=4,
            linewidth=0.6,
            label="data",
        )
    for index, run in enumerate(runs):
        assert run.approximation
        values = solution.table(points, derivative) if derivative else run.approximation(points)
        for unknown, column in enumerate(values.T):
            axes.plot(
                points[:, 0],
                column,
                label=_label(solution, run, runs, unknown),
                zorder=9 - index,
                scaley=not index,
                **_style(runs, index, unknown),
            )
        if not index:  # a baseline that diverges must not flatten the solution
            axes.set_ylim(axes.get_ylim())
    if problem.exact and not derivative:
        marks = uniform_points(solution.extent, 21)
        for unknown, column in enumerate(solution.exact(marks).T):
            axes.plot(
                marks[:, 0],
                column,
                "o",
                color="black",
                fillstyle="none",
                markersize=4,
                markeredgewidth=0.8,
                zorder=10,
                label=None if unknown else "exact",
            )
    name = problem.unknowns[0] + "'" * derivative if len(problem.unknowns) == 1 else ""
    _finish(
        axes, f"Derivative of order {derivative}" if derivative else "Solution", problem.variables[0], name
    )


def _positive(values: Array) -> Array:
    """Without the zeros, which a logarithmic scale cannot show."""
    return np.where(values > 0, values, np.nan)


def _errors(axes: Axes, solution: Solution, runs: Sequence[Run], points: Array) -> None:
    problem, data = solution.problem, solution.problem.data
    if data and (problem.fit or not problem.exact):
        miss = data.values - solution.table(data.points)[np.arange(len(data.values)), data.unknown]
        for unknown in np.unique(data.unknown):
            own = np.flatnonzero(data.unknown == unknown)[:: 1 + len(miss) // _MOST_MARKS]
            label = _text(problem.unknowns[unknown]) if len(problem.unknowns) > 1 else None
            axes.plot(
                data.points[own, 0],
                miss[own],
                ".",
                markersize=4,
                color=_COLOURS[unknown % len(_COLOURS)],
                label=label,
            )
        axes.axhline(0, color="black", linewidth=0.7)
        return _finish(axes, "Residuals of the data", problem.variables[0], "data minus solution")
    title, curves = "Absolute error", []
    if problem.exact:
        curves = [(index, run, solution.exact(points)) for index, run in enumerate(runs)]
    elif len(runs) > 1:
        title, curves = (
            "Difference from the LDNN",
            [(index, run, solution.table(points)) for index, run in enumerate(runs) if index],
        )
    else:
        title, points = "Residual", points[:: 1 + len(points) // 400]
        axes.plot(points[:, 0], _positive(solution.residuals(points)), color=_COLOURS[0], linewidth=0.8)
    for index, run, truth in curves:
        assert run.approximation
        for unknown, column in enumerate(np.abs(run.approximation(points) - truth).T):
            shown = np.isfinite(_positive(column))
            axes.plot(
                points[shown, 0],
                column[shown],
                linewidth=0.8,
                label=_label(solution, run, runs, unknown),
                **_style(runs, index, unknown),
            )
    _logarithmic(axes)
    return _finish(axes, title, problem.variables[0])


def _logarithmic(axes: Axes) -> None:
    if any(np.any(np.asarray(line.get_ydata(), dtype=float) > 0) for line in axes.lines):
        axes.set_yscale("log")


def _losses(axes: Axes, runs: Sequence[Run]) -> None:
    trained = [(index, run) for index, run in enumerate(runs) if run.losses]
    for index, run in trained:
        stages, losses = (
            np.array([stage for stage, _ in run.losses]),
            _positive(np.array([loss for _, loss in run.losses])),
        )
        steps = np.arange(1, len(losses) + 1)
        if len(runs) > 1:
            axes.plot(
                steps,
                losses,
                color=_COLOURS[index],
                linewidth=0.9,
                label=_METHODS.get(run.result.method, run.result.method),
            )
            continue
        axes.plot(steps, losses, color="0.75", linewidth=0.6)
        for colour, stage in zip(_COLOURS, dict.fromkeys(stages), strict=False):
            own = stages == stage
            axes.plot(
                steps[own],
                losses[own],
                ".",
                markersize=4 if len(steps) < 300 else 1.5,
                color=colour,
                label=_STAGES[stage],
                rasterized=len(steps) > _MOST_MARKS,
            )
    _logarithmic(axes)
    if len(runs) > 1 and trained:
        axes.set_xscale("log")
    _finish(axes, "Loss", "step")


def _heat_maps(values: Axes, errors: Axes, solution: Solution, unknown: int) -> None:
    problem, name = solution.problem, solution.problem.unknowns[unknown]
    points = uniform_points(solution.extent, 81)
    field = solution.table(points)[:, unknown]
    if name in problem.exact:
        title, miss = "Absolute error", np.abs(field - solution.exact(points)[:, unknown])
    else:
        title, miss = "Residual", solution.residuals(uniform_points(solution.extent, 25))
    positive = miss[miss > 0]
    norm = LogNorm(positive.min(), 1.01 * positive.max()) if len(positive) else None
    miss = np.maximum(miss, positive.min()) if len(positive) else miss
    for axes, heading, shown, colours, scale in (
        (values, _text(name), field, "viridis", None),
        (errors, title, miss, "magma", norm),
    ):
        count = round(len(shown) ** 0.5)
        lines = [np.linspace(*ends, count) for ends in solution.extent]
        image = axes.pcolormesh(
            *lines, shown.reshape(count, count).T, cmap=colours, norm=scale, rasterized=True
        )
        axes.figure.colorbar(image, ax=axes)
        axes.set(
            title=heading,
            xlabel=_text(problem.variables[0]),
            ylabel=_text(problem.variables[1]),
            xlim=solution.extent[0],
            ylim=solution.extent[1],
        )
