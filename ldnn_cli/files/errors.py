"""What is wrong with the user's input, where, and how to mend it."""

import difflib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_EXCERPT = 100  # characters of a long line shown around the caret
_INDENT = "    "  # of an excerpt


@dataclass(frozen=True)
class Place:
    """A spot in the input. `line` counts from 1, `column` from 0 within `text`."""

    file: str = ""
    line: int | None = None
    column: int | None = None
    text: str = ""


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the input, with its place and a suggested fix."""

    message: str
    fix: str = ""
    place: Place = Place()

    def __str__(self) -> str:
        place = self.place
        where = ", ".join(filter(None, [place.file, f"line {place.line}" if place.line else ""]))
        lines = [f"{where}: {self.message}" if where else self.message]
        if place.text.strip():
            start = max(0, (place.column or 0) - _EXCERPT // 2) if len(place.text) > _EXCERPT else 0
            lines.append(_INDENT + place.text[start : start + _EXCERPT].replace("\t", " "))
            if place.column is not None:
                lines.append(_INDENT + " " * (place.column - start) + "^")
        if self.fix:
            lines.append(f"  Fix: {self.fix}")
        return "\n".join(printable(line) for line in lines)


class ProblemError(ValueError):
    """The input cannot be read or used.

    Args:
        *faults: Everything that was found wrong, each with a `message`, a `fix` and a `place`. They are kept
            in the attribute `faults`.
    """

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class ExpressionError(ValueError):
    """A fault at `offset` in one expression, not yet placed in its file."""

    def __init__(self, message: str, fix: str = "", offset: int | None = None) -> None:
        super().__init__(message)
        self.message, self.fix, self.offset = message, fix, offset


def refuse(message: str, fix: str = "", file: str = "") -> ProblemError:
    """Return a `ProblemError` with one fault, for the caller to raise."""
    return ProblemError(Fault(message, fix, Place(file)))


def without_excerpts(faults: str) -> str:
    """Return the text of some faults on one line, without the quoted input and its carets."""
    lines = (line.strip() for line in faults.split("\n") if not line.startswith(_INDENT))
    return "; ".join(filter(None, lines)).replace("; Fix:", ". Fix:")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a question that suggests the nearest known word, or "" if none is near."""
    by_lower = {name.lower(): name for name in known}
    # From this similarity on, a word is a likely slip.
    near = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    return f"did you mean '{by_lower[near[0]]}'?" if near else ""


def printable(text: str) -> str:
    """Replace line breaks, and characters that would control a terminal or break XML, by spaces."""
    unsafe = ("Cc", "Cs", "Cn", "Zl", "Zp")
    return "".join(" " if unicodedata.category(char) in unsafe else char for char in text)
