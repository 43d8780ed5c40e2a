"""Many lines of a CSV file at once, through NumPy's reader. What is not plain is left to be read by line."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ldnn_cli.files.csv_lines import BLANK, MISSING, is_comment, resembles_a_row
from ldnn_cli.files.decoding import plain

_FIRST, _LARGEST = 16_000, 200_000  # characters in a block; the first shows how the numbers are written
_PLAIN_SIGNS = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_MAY_BE_SKIPPED = re.compile(rf"\n[{BLANK}]*[\n#%/!]")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")


def blocks(text: str) -> Iterator[tuple[int, list[str]]]:
    """The lines of each block, and the number of its first."""
    start, number, mark = 0, 1, "\n" if "\n" in text else "\r"
    while start < len(text):
        stop = text.find(mark, start + (_LARGEST if start else _FIRST)) + 1 or len(text)
        block = plain(text[start:stop])
        lines = (block if block.isascii() else block.translate(_PLAIN_SIGNS)).removesuffix("\n").split("\n")
        yield number, lines
        start, number = stop, number + len(lines)


def plain_numbers(
    lines: list[str], delimiter: str, width: int, columns: Sequence[int], decimal_commas: bool
) -> NDArray[np.float64] | None:
    """(rows, columns), if reading line by line would give the same."""
    if _MAY_BE_SKIPPED.search("\n".join(["", *lines, ""])):
        if any(resembles_a_row(line, delimiter) for line in filter(is_comment, lines)):
            return None  # such a line must be read or counted
        lines = [line for line in lines if line.strip(BLANK) and not is_comment(line)]
    block = "\n".join(lines)
    if not lines or (decimal_commas and delimiter == ",") or not _is_as_wide(lines, delimiter, width):
        return None
    if decimal_commas:  # and a point among them must not pass
        block = block.replace(".", "¤").replace(",", ".")
    for mended in (False, True):
        block = _FORTRAN.sub("e", _with_nan(block, delimiter)) if mended else block
        with suppress(ValueError):
            values = np.loadtxt(
                block.split("\n"),
                delimiter=None if delimiter == " " else delimiter,
                comments=None,
                quotechar='"',
                usecols=columns,
                ndmin=2,
            )
            return values if len(values) == len(lines) and not np.isinf(values).any() else None
    return None


def _is_as_wide(lines: list[str], delimiter: str, width: int) -> bool:
    if delimiter == " ":
        return {len(line.split()) for line in lines} == {width}
    return max(line.rstrip(delimiter).count(delimiter) for line in lines) < width


def _with_nan(block: str, delimiter: str) -> str:
    words, edge = "|".join(map(re.escape, MISSING - {"", "."})), re.escape(delimiter) + r"\n"
    word = f"(?:{words})" if delimiter == " " else f" *(?:{words})? *"
    return re.sub(rf"(?i)([{edge}]){word}(?=[{edge}])", r"\1nan", f"\n{block}\n")[1:-1]
