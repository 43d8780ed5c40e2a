"""The panels of a solution's figure. Each function draws on the axes that it is given."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from ldnn_cli.baselines.run import Run
from ldnn_cli.expression.generated_names import as_numbers, whole_name
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.points import uniform_points
from ldnn_cli.report.figure_choices import View
from ldnn_cli.report.plots.style import COLOURS, DASHES, as_text, finish, line_points
from ldnn_cli.solver.solution import Smoothed, Solution

# ------------------------------------------------------------------------------------------------------------
# One variable: values, errors or residuals, and the loss.

_STAGES = {"adam": "Adam", "lbfgs": "L-BFGS", "gauss-newton": "Gauss-Newton", "newton": "Newton"}
_METHODS = {
    "ldnn": "LDNN",
    "fnn": "FNN",
    "adm": "ADM",
    "spectral": "spectral",
}  # in the order of their colours
_DECADES = 1e3  # what spans this ratio may get a logarithmic axis
_MOST_MARKS = 2000  # markers in a panel; more are thinned out or rasterised
_BODY = 0.9  # the share of the domain, away from a singularity, whose values set the vertical range


def member_label(member: Solution, index: int) -> str:
    sought = (member.problem.written or member.problem).solve_for
    found = ", ".join(f"{name} = {as_numbers(member.result.parameters)[name]:.6g}" for name in sought)
    return (found or f"solution {index + 1}") + f" ({member.status})" * (not member.converged)


def _spans_decades(values: Array, noise: float) -> bool:
    """Return whether a linear axis would flatten much of these curves, which a logarithmic one can show.

    That is so if they are positive, and one of them stays below a thousandth of the largest value over a
    fifth of the way, where it is still well above its error.
    """
    peak = np.fmax.reduce(values, axis=None, initial=0.0)
    telling = values > 100 * noise * np.fmax.reduce(np.abs(values), axis=0, initial=0.0)
    low = (telling & (values < peak / _DECADES)).mean(axis=0).max() > 0.2
    return bool(low and telling.mean(axis=0).min() > 0.9 and not (values < -100 * noise * peak).any())


def _x_scale(solution: Solution, view: View) -> str:
    """Return the scale of the variable. By default it is logarithmic if the domain is positive and spans
    decades, and most of the solution's change falls into its first hundredth.
    """
    (low, high), estimate = solution.extent[0], solution.error_estimate
    if view.xscale != "auto" or not 0 < _DECADES * low <= high or estimate is None:
        return "log" if view.xscale == "log" and high > 0 else "linear"
    values = solution.table(x := np.geomspace(low, high, 201)[:, None])
    changes = np.nan_to_num(np.abs(np.diff(np.log(values) if (values > 0).all() else values, axis=0)))
    return "log" if (changes[x[1:, 0] < high / 100].sum(axis=0) > changes.sum(axis=0) / 3).any() else "linear"


def _curve_points(solution: Solution, view: View) -> Array:
    """Return the points for a curve in one variable, spread evenly on the scale that it is drawn on."""
    points = line_points(solution)
    if _x_scale(solution, view) != "log" or not len(points := points[points > 0]):
        return line_points(solution)
    return np.union1d(points, np.geomspace(points[0], points[-1], 301))[:, None]


def _set_scales(
    axes: Axes, solution: Solution, view: View, curves: Callable[[Array], Array] | None = None
) -> None:
    """Choose the scale of the variable, and that of the values if these `curves` are what the panel shows."""
    axes.set_xscale(_x_scale(solution, view))
    if curves is None or view.yscale == "linear":
        return
    low, high = _curve_points(solution, view)[[0, -1], 0]
    values = curves((np.geomspace if axes.get_xscale() == "log" else np.linspace)(low, high, 201)[:, None])
    spans = solution.result.succeeded and _spans_decades(values, solution.error_estimate or 1.0)
    spans &= not (
        solution.problem.data and (solution.problem.data.values <= 0).any()
    )  # It could not show those.
    if (values > 0).any() and (view.yscale == "log" or spans):
        axes.set_yscale("log", nonpositive="mask")


def several_values(axes: Axes, solution: Solution, view: View) -> None:
    problem, derivative = solution.problem, view.derivative
    _set_scales(
        axes, solution, view, lambda x: np.hstack([each.table(x, derivative) for each in solution.members])
    )
    for index, member in enumerate(solution.members):
        points, colour = _curve_points(member, view), COLOURS[index % len(COLOURS)]
        for unknown, column in enumerate(member.table(points, derivative).T):
            label = member_label(member, index) + f", {problem.unknowns[unknown]}" * (
                len(problem.unknowns) > 1
            )
            dash = DASHES[(unknown + index // len(COLOURS)) % len(DASHES)]
            axes.plot(points[:, 0], column, color=colour, linestyle=dash, label=" " + as_text(label))
    name = problem.unknowns[0] + "'" * derivative if len(problem.unknowns) == 1 else ""
    finish(axes, "Solutions", problem.variables[0], name)


def several_residuals(axes: Axes, solution: Solution, view: View) -> None:
    _set_scales(axes, solution, view)
    for index, member in enumerate(solution.members):
        _residual_curve(axes, member, _curve_points(member, view), COLOURS[index % len(COLOURS)])
    _logarithmic(axes)
    finish(axes, "Absolute residual", solution.problem.variables[0])


def numbers(axes: Axes, solution: Solution) -> None:
    """Plot the parameters solved for, in a problem that has no unknown function."""
    places = range(1, len(solution.solutions) + 1)
    for index, name in enumerate(solution.problem.solve_for):
        found = [member.result.parameters[name] for member in solution.solutions]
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


def _method_colour(run: Run) -> str:
    return COLOURS[list(_METHODS).index(run.result.method)]


def _style(runs: Sequence[Run], index: int, unknown: int) -> dict[str, Any]:
    if len(runs) == 1:
        return {
            "color": COLOURS[unknown % len(COLOURS)],
            "linestyle": DASHES[unknown // len(COLOURS) % len(DASHES)],
        }
    return {"color": _method_colour(runs[index]), "linestyle": DASHES[unknown % len(DASHES)]}


def _cut_off(axes: Axes, solution: Solution, body: tuple[float, float], derivative: int) -> None:
    """Limit the vertical axis, so that a spike does not flatten the values on the interval `body`."""
    usual = solution.table(uniform_points([body], 101), derivative)
    low, high, every = np.nanmin(usual), np.nanmax(usual), solution.table(line_points(solution), derivative)
    # A spike may go beyond the usual values by four times their range.
    if 0 < (room := 4.0 * (high - low)) < np.inf and axes.get_yscale() == "linear":
        margin = 0.1 * (high - low)
        axes.set_ylim(max(np.nanmin(every) - margin, low - room), min(np.nanmax(every) + margin, high + room))


def _data_and_band(axes: Axes, solution: Solution, points: Array, columns: Sequence[int]) -> None:
    """Plot the observations of these columns, and the band of a fitted curve."""
    if (data := solution.problem.data) and len(shown := np.flatnonzero(np.isin(data.unknown, columns))):
        shown = shown[:: 1 + len(shown) // _MOST_MARKS]
        spread = None if data.sigma is None else data.sigma[shown]
        style = {"fmt": ".", "color": "0.4", "markersize": 4, "linewidth": 0.6, "label": "data"}
        axes.errorbar(data.points[shown, 0], data.values[shown], spread, **style)  # type: ignore[arg-type]
    if solution.tangents and (band := solution.band_table(points)) is not None:
        values = solution.columns(points)
        for k in columns:
            label, (low, high) = (
                None if k != columns[0] else "95% band",
                (values[:, k] + sign * band[:, k] for sign in (-1, 1)),
            )
            if axes.get_yscale() == "log":  # A band that reaches zero ends well below the curve.
                low = np.maximum(low, values[:, k][values[:, k] > 0].min(initial=np.inf) / 10)
            axes.fill_between(
                points[:, 0], low, high, color=COLOURS[k % len(COLOURS)], alpha=0.25, linewidth=0, label=label
            )


def output_column(axes: Axes, solution: Solution, name: str, view: View) -> None:
    """Plot an output that depends on the variable, for each solution, with any data and band."""
    index, points = list(solution.problem.columns).index(name), _curve_points(solution, view)
    _set_scales(axes, solution, view, lambda x: solution.columns(x, [name]))
    _data_and_band(axes, solution, points, [index])
    for k, member in enumerate(solution.solutions):
        colour = COLOURS[(k if len(solution.members) > 1 else index) % len(COLOURS)]
        axes.plot(points[:, 0], member.columns(points, [name])[:, 0], color=colour)
    finish(axes, as_text(name[:40]), solution.problem.variables[0])


def phase_portrait(axes: Axes, solution: Solution, view: View) -> None:
    """Plot one column against another, with a dot where the variable starts."""
    for index, member in enumerate(solution.solutions):
        points = line_points(member)[:, 0]
        first, second = member.columns(
            np.union1d(points, np.linspace(points[0], points[-1], 3000))[:, None], view.phase
        ).T
        axes.plot(first, second, "o-", markevery=[0], markersize=4, color=COLOURS[index % len(COLOURS)])
    finish(axes, "Phase portrait", *view.phase)


def values(axes: Axes, solution: Solution, runs: Sequence[Run], view: View) -> None:
    """Plot each run's solution or its derivative, with any data, band and exact solution."""
    problem, derivative, points = solution.problem, view.derivative, _curve_points(solution, view)
    _set_scales(axes, solution, view, lambda x: solution.table(x, derivative))
    if not derivative:
        _data_and_band(axes, solution, points, range(len(problem.unknowns)))
    for index, run in enumerate(runs):
        assert run.approximation
        found = solution.table(points, derivative) if derivative else run.approximation(points)
        for unknown, column in enumerate(found.T):
            axes.plot(
                points[:, 0],
                column,
                label=_label(solution, run, runs, unknown),
                zorder=9 - index,
                linewidth=1.3 + 1.6 * index,  # so that curves which coincide all show
                scaley=not index,
                **_style(runs, index, unknown),
            )
        if not index:  # a baseline that diverges must not flatten the solution
            axes.set_ylim(axes.get_ylim())
    start, end = points[[0, -1], 0]
    if solution.result.cause == "blow-up":
        _cut_off(axes, solution, (start, start + _BODY * (end - start)), derivative)
        axes.axvline(end, color="0.4", linestyle=":", linewidth=0.9, label=f"blow-up near {end:.6g}")
    elif (
        solution.result.succeeded
        and axes.get_xscale() == "linear"
        and any(power.exponent < 0 for power in problem.singular_weights)
    ):
        inset = (1 - _BODY) / 2 * (end - start)
        _cut_off(axes, solution, (start + inset, end - inset), derivative)
    if problem.exact and not derivative:
        marks = (np.geomspace if axes.get_xscale() == "log" else np.linspace)(points[0], points[-1], 21)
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
    """Replace what is not positive by NaN, because a logarithmic scale cannot show it."""
    return np.where(values > 0, values, np.nan)


def errors(axes: Axes, solution: Solution, runs: Sequence[Run], view: View) -> None:
    """Plot the first that applies: the data's residuals, the error, the difference from the LDNN, the
    residual.
    """
    problem, data, points = solution.problem, solution.problem.data, _curve_points(solution, view)
    _set_scales(axes, solution, view)
    if data and (problem.fit or not problem.exact):
        sigma = data.deviations(model := data.modelled(solution.columns, names := list(problem.columns)))
        miss = (data.values - model) / (1.0 if sigma is None else sigma)
        for unknown in np.unique(data.unknown):
            marked = np.flatnonzero(data.unknown == unknown)[:: 1 + len(miss) // _MOST_MARKS]
            label = " " + as_text(names[unknown]) if len(names) > 1 else None
            axes.plot(
                data.points[marked, 0],
                miss[marked],
                ".",
                markersize=4,
                color=COLOURS[unknown % len(COLOURS)],
                label=label,
            )
        axes.axhline(0, color="black", linewidth=0.7)
        return finish(
            axes,
            "Residuals of the data",
            problem.variables[0],
            "data minus solution" + ", over sigma" * (sigma is not None),
        )
    title, curves = "Absolute error", []
    if problem.exact:
        curves = [(index, run, solution.exact(points)) for index, run in enumerate(runs)]
    elif len(runs) > 1:
        title, curves = (
            "Difference from the LDNN",
            [(index, run, solution.table(points)) for index, run in enumerate(runs) if index],
        )
    else:
        title = "Absolute residual"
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
        low, high = axes.get_ylim()
        # Show two decades at least, so that rounding errors look as small as they are.
        axes.set_ylim(low, max(high, 100.0 * low))


def loss(axes: Axes, runs: Sequence[Run]) -> None:
    """Plot the loss against the step: by stage for one run, and by method for several. A fit shows its misfit
    in each trial instead.
    """
    trained = [run for run in runs if run.losses]
    if trials := [misfit for run in trained[:1] for stage, misfit in run.losses if stage == "fit"]:
        axes.plot(range(1, len(trials) + 1), _positive(np.array(trials)), ".-", color=COLOURS[0])
        axes.set_yscale("log" if max(trials) > 10 * min(trials) > 0 else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return finish(axes, "Misfit", "trial", "root mean square of the residuals")
    for run in trained:
        stages, losses = (
            np.array([stage for stage, _ in run.losses]),
            _positive(np.array([value for _, value in run.losses])),
        )
        steps = np.arange(1, len(losses) + 1)
        if len(runs) > 1:
            axes.plot(
                steps,
                losses,
                color=_method_colour(run),
                linewidth=0.9,
                label=_METHODS.get(run.result.method, run.result.method),
            )
            continue
        axes.plot(steps, losses, color="0.75", linewidth=0.6)
        for colour, stage in (pair for pair in zip(COLOURS, _STAGES, strict=False) if pair[1] in stages):
            in_stage = stages == stage
            axes.plot(
                steps[in_stage],
                losses[in_stage],
                ".",
                markersize=4 if len(steps) < 300 else 1.5,
                color=colour,
                label=_STAGES[stage],
                rasterized=len(steps) > _MOST_MARKS,
            )
    _logarithmic(axes)
    if len(runs) > 1 and trained:
        axes.set_xscale("log")
    return finish(axes, "Loss", "step")


# ------------------------------------------------------------------------------------------------------------
# Two variables: a heat map, profiles across it, and a map of the error or the residual.

_SHARES = np.array([0.0, 0.1, 0.25, 0.5, 1.0])  # of the time span; most of the change comes early
_POINTS, _RESIDUALS = 121, 25  # along each side of a map


def value_map(axes: Axes, solution: Solution, unknown: int, label: str) -> None:
    values = solution.table(uniform_points(solution.extent, _POINTS))[:, unknown]
    _heat_map(axes, solution, as_text(label), values, "viridis", None)


def output_in_a_plane(axes: Axes, solution: Solution, name: str) -> None:
    """Plot an output column as a map, or as a curve if it depends on only one of the two variables."""
    problem = solution.problem
    variable, *others = problem.outputs[whole_name(name)].variables
    if others:  # It may cost an integral at each point.
        values = solution.columns(uniform_points(solution.extent, 2 * _RESIDUALS), [name])[:, 0]
        return _heat_map(axes, solution, as_text(name[:40]), values, "viridis", None)
    line = line_points(solution, axis := problem.variables.index(variable))
    points = np.insert(line, 1 - axis, solution.extent[1 - axis][0], axis=1)
    axes.plot(line[:, 0], solution.columns(points, [name])[:, 0], color=COLOURS[0])
    return finish(axes, as_text(name[:40]), variable)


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


def profiles(axes: Axes, solution: Solution, unknown: int, view: View) -> None:
    """Plot sections at several times, or if there is no time at several values of the second variable."""
    evolution, variables = solution.lowered.evolution, solution.problem.variables
    along, direction = evolution or (1, 1)
    (start, end), line = solution.extent[along][::direction], line_points(solution, 1 - along)
    shares = _SHARES if evolution else np.linspace(0, 1, len(_SHARES))
    for share, colour in zip(shares, colormaps["viridis"](np.linspace(0, 0.9, len(shares))), strict=True):
        place = start * (1 - share) + end * share
        values = solution.table(np.insert(line, along, place, axis=1))[:, unknown]
        axes.plot(line[:, 0], values, color=colour, label=f" {as_text(variables[along])} = {place:.3g}")
    axes.set(xscale=view.xscale.replace("auto", "linear"), yscale=view.yscale.replace("auto", "linear"))
    finish(axes, "Profiles", variables[1 - along], solution.problem.unknowns[unknown])


# ------------------------------------------------------------------------------------------------------------
# A regularised solution: its values with their band, the fit to the data, and the L-curve.


def with_its_band(axes: Axes, solution: Solution, smoothed: Smoothed) -> None:
    problem, points = solution.problem, line_points(solution)
    floor = 0.0 if problem.regularization and problem.regularization.nonnegative else -np.inf
    for index, (y, band) in enumerate(zip(solution.table(points).T, smoothed.band_at(points).T, strict=True)):
        colour, name = COLOURS[index % len(COLOURS)], " " + as_text(problem.unknowns[index])
        axes.plot(points[:, 0], y, color=colour, label=name)
        label = None if index else "95% of the noise's effect"
        axes.fill_between(
            points[:, 0],
            np.maximum(y - band, floor),
            y + band,
            color=colour,
            alpha=0.25,
            linewidth=0,
            label=label,
        )
    for index, column in enumerate(solution.exact(points).T if problem.exact else ()):
        axes.plot(points[:, 0], column, "--", color="black", linewidth=0.8, label=None if index else "exact")
    finish(axes, "Solution", problem.variables[0])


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
    """Plot the size of the penalised term against the misfit, and mark the weight that was chosen."""
    # Far above the chosen size the curve only rises, so that part is left out.
    shown = [point for point in smoothed.curve if min(point) > 0 and point[1] <= 1e3 * smoothed.chosen[1]]
    if shown:
        curve.loglog(*np.array(shown).T, ".-", color=COLOURS[0], markersize=3)
        curve.plot(*smoothed.chosen, "o", color="black", fillstyle="none", label="the weight taken")
    finish(curve, "L-curve", "misfit", "penalised size")
