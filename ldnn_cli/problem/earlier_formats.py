"""The problem inside a model of an earlier format, read as it was when the model was trained.

Releases 1.0 and 1.1 misread a few spellings and tables. A problem file now gets the right reading, but a
saved network solves the old one, which is therefore spelt out.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ldnn_cli.expression.dialects.definitions import split_head, without_patterns
from ldnn_cli.expression.functions import function_named, yields
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.files.reading import decode
from ldnn_cli.files.workbook import is_workbook, sheet_text
from ldnn_cli.problem.loading import reread
from ldnn_cli.problem.model import Problem

_RAISED_ORDER = re.compile("⁽([⁰¹²³⁴⁵⁶⁷⁸⁹]+)⁾")
_BEFORE_A_SQUARE_BRACKET = re.compile(r"([^\W\d]\w*)['′″‴]*(?=\[)")


def reread_stored(
    number: int, source: Mapping[str, Any], attachments: Mapping[str, bytes], label: str
) -> Problem:
    """Read the problem of a model whose format has this number."""
    if number <= 2:
        entries = source.get("functions", {}).items()
        functions = dict(_function_of_format_2(key, entry, attachments) for key, entry in entries)
        source = {**source, "functions": functions}
        attachments = {name: _table_of_format_2(content, name) for name, content in attachments.items()}
    return (_reread_format_1 if number == 1 else reread)(source, attachments, label)


def _function_of_format_2(key: str, entry: Any, attachments: Mapping[str, bytes]) -> tuple[str, Any]:
    """Restate an entry of `functions:` as format 2 read it: samples were always joined by a spline, and an
    argument t_ was a name of its own.
    """
    if isinstance(entry, Mapping) or entry in attachments:
        return key, {"degree": "5", **(entry if isinstance(entry, Mapping) else {"file": entry})}
    arguments = [word.strip() for word in split_head(key)[1]]
    for word, meant in zip(arguments, without_patterns(arguments, entry), strict=True):
        key = key if word == meant else re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", f"{word}unused", key)
    return key, entry


def _table_of_format_2(content: bytes, name: str) -> bytes:
    """Restate a table as format 2 read it: each line was a row, a leading # made a comment, and a header was
    cut at a prime or a slash.
    """
    text = sheet_text(content, name, looked_at=200)[0] if is_workbook(content) else decode(content, name)
    lines = re.sub(r'(?im)^([ \t"]*#)(?!n/a|nv|\s)', r"\1 ", text).split("\n")
    for index, line in enumerate(lines):
        line = line.replace('"', "") if line.count('"') % 2 else line
        is_numbers = re.match(r"[\s\"',;|]*[-+.]*[0-9]", line)
        lines[index] = line if is_numbers else re.sub(r"'|\s*/\s*\w+|(?<=\))[*^]\w+", "", line)
    return content if "\n".join(lines) == text and not is_workbook(content) else "\n".join(lines).encode()


def _reread_format_1(source: Mapping[str, Any], attachments: Mapping[str, bytes], label: str) -> Problem:
    """Read a problem as format 1 did, which had no complex numbers and could take i or j for the variable."""
    source = {
        key: _respelt(value)
        if key in ("equation", "equations", "conditions", "g", "volterra", "fredholm")
        else value
        for key, value in source.items()
    }
    problem, ends = reread(source, attachments, label), source.get("domain", ["0", "1"])
    # With no other candidate, one of these letters was taken for the variable.
    for variable in ("i", "I", "j", "J") if problem.is_complex else ():
        with suppress(ProblemError):
            if not (found := reread({**source, "domain": {variable: ends}}, attachments, label)).is_complex:
                return found
    return problem


def _respelt(value: Any) -> Any:
    """Restate formulas as format 1 read them: y⁽²⁾ was a square, and y[x] a product."""
    if isinstance(value, Mapping):
        return {key: _respelt(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_respelt(entry) for entry in value]
    if isinstance(value, str):
        return _BEFORE_A_SQUARE_BRACKET.sub(_as_a_factor, _RAISED_ORDER.sub(r"\1", value))
    return value


def _as_a_factor(found: re.Match[str]) -> str:
    was_a_function = function_named(found[1]) and not yields(found[1])
    return found[0] if was_a_function else f"{found[0]} "
