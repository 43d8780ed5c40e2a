"""The error of a convergence study against the width."""

from ldnn_cli.baselines.convergence import Convergence
from ldnn_cli.report.convergence_table import ERROR_LABELS
from ldnn_cli.report.plots.style import COLOURS, Drawing, as_text, drawing, finish

# Geometric convergence is a straight line on the first, and algebraic convergence on the second.
_PANELS = {"linear": "Semilogarithmic", "log": "Double logarithmic"}


def convergence_figure(study: Convergence) -> Drawing:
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
