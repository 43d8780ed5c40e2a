"""What all figures share: their look, their labels, and how they reach a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import printable
from ldnn_cli.files.writing import replacing
from ldnn_cli.solver.solution import Solution

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
}
_LONGEST_LEGEND = 12


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Figure]:
    with rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=200)


def as_text(text: str) -> str:
    return printable(text).replace("$", r"\$")


def heading(name: str, status: str) -> str:
    return as_text(name[:80] + f" ({status})" * (status != "converged"))


def finish(axes: Axes, title: str, x_label: str, y_label: str = "") -> None:
    axes.set(title=title, xlabel=as_text(x_label), ylabel=as_text(y_label))
    axes.grid(alpha=0.25, linewidth=0.5)
    if 0 < len(axes.get_legend_handles_labels()[0]) <= _LONGEST_LEGEND:
        axes.legend(framealpha=0.85, edgecolor="none")


def line_points(solution: Solution, axis: int = 0) -> Array:
    """Uniform points, and more on narrow pieces so that layers and peaks show."""
    (low, high), edges = solution.extent[axis], solution.network.mesh[axis].positions.total()
    extra = np.linspace(edges[:-1], edges[1:], max(2, min(12, 4000 // len(edges)))).ravel()
    return np.union1d(
        np.linspace(low, high, 401), extra[(extra > low + 1e-9 * (high - low)) & (extra < high)]
    )[:, None]
