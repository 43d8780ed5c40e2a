"""Check the panels and the file type of a figure, before the work and without importing matplotlib."""

import re
from collections.abc import Sequence
from pathlib import Path

from ldnn_cli.files.errors import did_you_mean, refuse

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
