"""What all figures share: their look, their labels, and how they reach a file."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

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


@contextmanager
def own_style() -> Iterator[None]:
    """Apply ldnn's style, whatever the user's matplotlibrc says, such as that LaTeX should set the text."""
    with style.context(["default", _STYLE]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


class Drawing(Figure):
    """A figure that keeps its style when it is saved later, or shown in a notebook."""

    def savefig(self, *args: Any, **keywords: Any) -> None:
        with own_style():
            super().savefig(*args, **keywords)

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            self.savefig(file, format=path.suffix[1:].lower(), dpi=200)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


@contextmanager
def drawing(width: float, height: float) -> Iterator[Drawing]:
    with own_style():
        yield Drawing(figsize=(width, height), layout="constrained")


def as_text(text: str) -> str:
    """Escape text so that matplotlib does not read it as mathematics."""
    return printable(text).replace("$", r"\$")


def heading(name: str, status: str) -> str:
    return as_text(name[:80] + f" ({status})" * (status != "converged"))


def finish(axes: Axes, title: str, x_label: str, y_label: str = "") -> None:
    """Give a panel its title, labels and grid, and a legend below it if that is not too long."""
    axes.set(title=title, xlabel=as_text(x_label), ylabel=as_text(y_label))
    axes.grid(alpha=0.25, linewidth=0.5)
    if 0 < len(labels := axes.get_legend_handles_labels()[1]) <= 12:
        # Leave 0.4 inches for the ticks and the label.
        below = axes.transAxes + ScaledTranslation(0, -0.4, axes.figure.dpi_scale_trans)
        # About 60 characters fit under a panel, and a key takes the room of 6.
        columns = max(60 // (max(map(len, labels)) + 6), 1)
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=columns,
            frameon=False,
            columnspacing=1.0,
        )


def line_points(solution: Solution, axis: int = 0) -> Array:
    """Return points for a curve: uniform ones, and more on each piece so that layers and peaks show."""
    (low, high), edges = solution.extent[axis], solution.mesh[axis].positions.total()
    reach = solution.function.reach(axis)  # a march may have stopped short
    low, high = (max(low, reach[0]), min(high, reach[1])) if reach[0] < reach[1] else (low, high)
    extra = np.linspace(edges[:-1], edges[1:], max(2, min(12, 4000 // len(edges)))).ravel()
    return np.union1d(
        np.linspace(low, high, 401), extra[(extra > low + 1e-9 * (high - low)) & (extra < high)]
    )[:, None]
