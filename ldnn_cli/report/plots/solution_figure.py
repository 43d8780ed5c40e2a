"""The figure of one or several problems: which panels it has, and where they stand."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from ldnn_cli.baselines.run import Run
from ldnn_cli.report.figure_choices import PANELS, View, check_ending, chosen_panels
from ldnn_cli.report.plots import solution_panels
from ldnn_cli.report.plots.style import Drawing, as_text, drawing, heading
from ldnn_cli.solver.solution import Solution

Panel = Callable[[Axes], None]
Row = dict[str, list[Panel]]  # by the name under which they are chosen


def solution_figure(
    problems: Sequence[tuple[Solution, Sequence[Run]]], panels: Sequence[str], view: View | None = None
) -> Drawing:
    """Return a figure with rows of panels for each problem, and a curve for each run or solution."""
    grids = [
        [
            [panel for name in panels for panel in row.get(name, ())]
            for row in _rows(solution, runs, view or View())
        ]
        for solution, runs in problems
    ]
    grids = [[row for row in grid if row] or [[]] for grid in grids]
    heights, columns = list(map(len, grids)), max(1, *(len(row) for grid in grids for row in grid))
    with drawing(3.7 * columns, 3.6 * sum(heights)) as figure:  # inches for a panel with its legend
        parts = figure.subfigures(len(grids), squeeze=False, height_ratios=heights)[:, 0]
        for part, grid, (solution, _) in zip(parts, grids, problems, strict=True):
            found = ", ".join(_numbers(solution))
            part.suptitle(
                heading(solution.result.name, solution.status) + f"\n{found}" * bool(found), wrap=True
            )
            for index, row in enumerate(grid):
                for column, panel in enumerate(row):
                    panel(part.add_subplot(len(grid), columns, index * columns + column + 1))
    return figure


def _numbers(solution: Solution) -> Iterator[str]:
    """Yield the fitted parameters, to the digits that their errors allow, and those solved for, as text."""
    for name, fit in solution.fitted.items():
        value, error = fit["value"] or 0.0, fit["standard_error"]
        digits = (
            math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2 if value and error else 6
        )
        yield as_text(f"{name} = {value:.{min(max(digits, 1), 8)}g}") + (f" ± {error:.2g}" if error else "")
    if len(solution.members) < 2 and solution.problem.solve_for and solution.status != "failed":
        yield as_text(solution_panels.member_label(solution, 0).partition(" (")[0])


def _rows(solution: Solution, runs: Sequence[Run], view: View) -> list[Row]:
    """Return the rows of panels that suit this kind of solution."""
    ran, problem, several = (
        [run for run in runs if run.approximation],
        solution.problem,
        len(solution.members) > 1,
    )
    loss: Row = {"loss": [partial(solution_panels.loss, runs=ran)]}
    if solution.smoothed and not view.derivative:
        drawn = solution_panels.with_its_band, solution_panels.fit_to_the_samples, solution_panels.l_curve
        return [
            {
                name: [partial(panel, solution=solution, smoothed=solution.smoothed)]
                for name, panel in zip(PANELS, drawn, strict=True)
            }
        ]
    if not problem.unknowns:
        return [{"solution": [partial(solution_panels.numbers, solution=solution)], **loss}]
    # Output columns have other units than the unknowns, and so panels of their own. Four are enough for a
    # row.
    outputs = [name for name in problem.columns if name not in problem.unknowns and not view.derivative][:4]
    if len(problem.variables) > 1:
        # Each unknown takes a row of panels, so only the first four are shown.
        first, *others = (
            _plane_row(
                member, unknown, view, name + f", {solution_panels.member_label(member, index)}" * several
            )
            for index, member in enumerate(solution.solutions)
            for unknown, name in enumerate(problem.unknowns[:4])
        )
        maps: list[Panel] = [
            partial(solution_panels.output_in_a_plane, solution=solution, name=name) for name in outputs
        ]
        return [first | loss, *others, {"solution": maps}]
    values: Panel = partial(solution_panels.values, solution=solution, runs=ran, view=view)
    errors: Panel = partial(solution_panels.errors, solution=solution, runs=ran, view=view)
    if several:
        values = partial(solution_panels.several_values, solution=solution, view=view)
        errors = partial(solution_panels.several_residuals, solution=solution, view=view)
    further: list[Panel] = [
        partial(solution_panels.output_column, solution=solution, name=name, view=view) for name in outputs
    ]
    phase: list[Panel] = [partial(solution_panels.phase_portrait, solution=solution, view=view)] * bool(
        view.phase
    )
    beside, below = (further, []) if len(further + phase) == 1 else ([], further)
    return [{"solution": [values, *phase, *beside], "error": [errors], **loss}, {"solution": below}]


def _plane_row(solution: Solution, unknown: int, view: View, label: str) -> Row:
    return {
        "solution": [
            partial(solution_panels.value_map, solution=solution, unknown=unknown, label=label),
            partial(solution_panels.profiles, solution=solution, unknown=unknown, view=view),
        ],
        "error": [partial(solution_panels.error_map, solution=solution, unknown=unknown)],
    }


def figure_of(solution: Solution, path: Path | None, panels: str | Sequence[str], view: View) -> Drawing:
    """Return the figure of one solution, and write it to `path` if there is one."""
    chosen = chosen_panels(panels)
    if path:
        check_ending(path)
    figure = solution_figure([(solution, [Run.of(solution)])], chosen, view)
    if path:
        figure.write(path)
    return figure
