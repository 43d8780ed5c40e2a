"""The error of a convergence study against the width, on which geometric convergence is a straight line."""

from matplotlib.ticker import MaxNLocator

from ldnn_cli.baselines.convergence import Convergence
from ldnn_cli.report.convergence_table import ERROR_LABELS
from ldnn_cli.report.plots.style import COLOURS, Drawing, as_text, drawing, finish


def convergence_figure(study: Convergence) -> Drawing:
    shown = [row for row in study.rows if row.error and row.error > 0]
    with drawing(5, 3.8) as figure:
        axes = figure.subplots()
        axes.semilogy([row.width for row in shown], [row.error for row in shown], "o-", color=COLOURS[0])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        title = as_text(study.rows[0].result.name[:80])
        finish(axes, title, "width of the Legendre layer", ERROR_LABELS[study.measure])
    return figure
