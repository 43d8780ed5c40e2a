"""Check the panels, the axes and the file type of a figure, before the work and without importing
matplotlib.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ldnn_cli.files.errors import did_you_mean, refuse

if TYPE_CHECKING:
    from ldnn_cli.problem.model import Problem

PANELS = ("solution", "error", "loss")


def chosen_panels(texts: str | Sequence[str]) -> Sequence[str]:
    """Return the named panels in the order given, or all panels if none is named."""
    names = re.findall(r"[^\s,]+", (texts if isinstance(texts, str) else ",".join(texts)).lower())
    for name in (name for name in names if name not in PANELS):
        raise refuse(f"there is no panel '{name}'", did_you_mean(name, PANELS) or f"use {', '.join(PANELS)}")
    return list(dict.fromkeys(names)) or PANELS


def check_ending(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise refuse("a figure is a .png, .svg or .pdf file", "change its ending", str(path))


class View(NamedTuple):
    """What the panels of a solution's values show, and on which axes."""

    derivative: int = 0
    xscale: str = "auto"
    yscale: str = "auto"
    phase: tuple[str, ...] = ()  # two columns, to draw the second against the first

    @classmethod
    def of(
        cls, problem: "Problem", derivative: int, xscale: str, yscale: str, phase: str | Sequence[str]
    ) -> "View":
        """Return the view that the user's choices describe, or refuse them."""
        for scale in {xscale, yscale} - {"auto", "linear", "log"}:
            raise refuse(f"there is no scale '{scale}'", "use linear, log or auto")
        names = tuple(
            name.strip() for name in (phase.split(",") if isinstance(phase, str) else phase) if name
        )
        if names and len(problem.variables) > 1:
            raise refuse("a phase portrait needs a problem in one variable", "leave it out")
        if names and (len(names) != 2 or not {*names} <= problem.columns.keys()):
            fix = (
                f"name two of {', '.join(problem.columns)}; for a derivative, add an output such as v: y'(x)"
            )
            raise refuse(f"cannot draw a phase portrait of '{','.join(names)}'", fix)
        return cls(derivative, xscale, yscale, names)
