"""Figures: the solution, its error or residual, and the loss."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ldnn_cli.baselines.run import Run
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.report.plane_plots import plane_panels
from ldnn_cli.report.plot_style import COLOURS, DASHES, as_text, drawing, finish, heading, line_points
from ldnn_cli.report.smoothing_plot import smoothing_panels
from ldnn_cli.solver.solution import Solution

_STAGES = {"adam": "Adam", "lbfgs": "L-BFGS", "gauss-newton": "Gauss-Newton", "newton": "Newton"}
_METHODS = {"ldnn": "LDNN", "fnn": "FNN", "adm": "ADM"}
_MOST_MARKS = 2000


_MOST_MAPS = 4


def write_plot(path: Path, rows: Sequence[tuple[Solution, Sequence[Run]]], derivative: int = 0) -> None:
    """A row of panels for each problem, with a curve for each run, or for each of several solutions."""
    heights = [len(_maps(solution)) or 1 for solution, _ in rows]
    with drawing(path, 3.7 * max(_columns(solution) for solution, _ in rows), 3.3 * sum(heights)) as figure:
        parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
        for part, height, (solution, runs) in zip(parts, heights, rows, strict=True):
            part.suptitle(heading(solution.result.name, solution.status), fontweight="bold")
            ran = [run for run in runs if run.approximation]
            panels = part.subplots(height, _columns(solution), squeeze=False)
            for row, (values, *profiles, errors, loss) in enumerate(panels):
                if solution.smoothed and not derivative:
                    smoothing_panels(values, errors, loss, solution, solution.smoothed)
                    continue
                if not solution.problem.unknowns:
                    _numbers(values, solution)
                    errors.set_visible(False)
                elif maps := _maps(solution):
                    plane_panels(values, profiles[0], errors, *maps[row])
                elif len(solution.members) > 1:
                    _several(values, errors, solution, derivative)
                else:
                    points = line_points(solution)
                    _values(values, solution, ran, points, derivative)
                    _errors(errors, solution, ran, points)
                _losses(loss, ran)
                loss.set_visible(not row)


def _columns(solution: Solution) -> int:
    return 3 + bool(_maps(solution))


def _maps(solution: Solution) -> list[tuple[Solution, int, str]]:
    """In two variables: the solution, unknown and title of each heat map."""
    problem, several = solution.problem, len(solution.members) > 1
    return [
        (own, unknown, name + f", {_member_label(own, index)}" * several)
        for index, own in enumerate(solution.solutions)
        for unknown, name in enumerate(problem.unknowns[:_MOST_MAPS] * (len(problem.variables) > 1))
    ]


def _member_label(member: Solution, index: int) -> str:
    sought = (member.problem.written or member.problem).solve_for
    found = ", ".join(f"{name} = {member.parameters[name]:.6g}" for name in sought)
    return (found or f"solution {index + 1}") + f" ({member.status})" * (not member.converged)


def _several(values: Axes, errors: Axes, solution: Solution, derivative: int) -> None:
    problem = solution.problem
    for index, member in enumerate(solution.members):
        points, colour = line_points(member), COLOURS[index % len(COLOURS)]
        for unknown, column in enumerate(member.table(points, derivative).T):
            label = _member_label(member, index) + f", {problem.unknowns[unknown]}" * (
                len(problem.unknowns) > 1
            )
            dash = DASHES[(unknown + index // len(COLOURS)) % len(DASHES)]
            values.plot(points[:, 0], column, color=colour, linestyle=dash, label=" " + as_text(label))
        _residual_curve(errors, member, points, colour)
    name = problem.unknowns[0] + "'" * derivative if len(problem.unknowns) == 1 else ""
    finish(values, "Solutions", problem.variables[0], name)
    _logarithmic(errors)
    finish(errors, "Residual", problem.variables[0])


def _numbers(axes: Axes, solution: Solution) -> None:
    """Of a problem with no unknown function."""
    places = range(1, len(solution.solutions) + 1)
    for index, name in enumerate(solution.problem.solve_for):
        found = [own.result.parameters[name] for own in solution.solutions]
        axes.plot(places, found, "o", color=COLOURS[index % len(COLOURS)], label=" " + as_text(name))
    axes.set_xticks(places)
    finish(axes, "Solved for", "solution")


def _residual_curve(axes: Axes, solution: Solution, points: Array, colour: str) -> None:
    points = points[:: 1 + len(points) // 400]
    axes.plot(points[:, 0], _positive(solution.residuals(points)), color=colour, linewidth=0.8)


def _label(solution: Solution, run: Run, runs: Sequence[Run], unknown: int) -> str:
    method = _METHODS.get(run.result.method, run.result.method) + " (diverged)" * (
        run.result.cause == "diverged"
    )
    if len(solution.problem.unknowns) == 1:
        return method
    return " " + as_text(solution.problem.unknowns[unknown]) + (f", {method}" if len(runs) > 1 else "")


def _style(runs: Sequence[Run], index: int, unknown: int) -> dict[str, Any]:
    colour, dash = (index, unknown) if len(runs) > 1 else (unknown, 0)
    return {"color": COLOURS[colour % len(COLOURS)], "linestyle": DASHES[dash % len(DASHES)]}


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
    finish(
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
            label = as_text(problem.unknowns[unknown]) if len(problem.unknowns) > 1 else None
            axes.plot(
                data.points[own, 0],
                miss[own],
                ".",
                markersize=4,
                color=COLOURS[unknown % len(COLOURS)],
                label=label,
            )
        axes.axhline(0, color="black", linewidth=0.7)
        return finish(axes, "Residuals of the data", problem.variables[0], "data minus solution")
    title, curves = "Absolute error", []
    if problem.exact:
        curves = [(index, run, solution.exact(points)) for index, run in enumerate(runs)]
    elif len(runs) > 1:
        title, curves = (
            "Difference from the LDNN",
            [(index, run, solution.table(points)) for index, run in enumerate(runs) if index],
        )
    else:
        title = "Residual"
        _residual_curve(axes, solution, points, COLOURS[0])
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
    return finish(axes, title, problem.variables[0])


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
                color=COLOURS[index],
                linewidth=0.9,
                label=_METHODS.get(run.result.method, run.result.method),
            )
            continue
        axes.plot(steps, losses, color="0.75", linewidth=0.6)
        for colour, stage in zip(COLOURS, dict.fromkeys(stages), strict=False):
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
    finish(axes, "Loss", "step")
