"""The problem inside a model of format 1, read as it was when the model was trained.

Release 1.0 misread a few spellings. A problem file now gets the right reading, but a saved network
solves the old one, which is therefore spelt out.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ldnn_cli.expression.functions import function_named, yields
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import reread
from ldnn_cli.problem.model import Problem

_FORMULAS = ("equation", "equations", "conditions", "g", "volterra", "fredholm")
_UNITS = ("i", "I", "j", "J")  # with no other candidate, one of these was taken for the variable
_RAISED_ORDER = re.compile("⁽([⁰¹²³⁴⁵⁶⁷⁸⁹]+)⁾")
_BEFORE_A_SQUARE_BRACKET = re.compile(r"([^\W\d]\w*)['′″‴]*(?=\[)")


def reread_format_1(source: Mapping[str, Any], attachments: Mapping[str, bytes], label: str) -> Problem:
    source = {key: _respelt(value) if key in _FORMULAS else value for key, value in source.items()}
    problem, ends = reread(source, attachments, label), source.get("domain", ["0", "1"])
    for variable in _UNITS if problem.is_complex else ():
        with suppress(ProblemError):
            if not (found := reread({**source, "domain": {variable: ends}}, attachments, label)).is_complex:
                return found
    return problem


def _respelt(value: Any) -> Any:
    """y⁽²⁾ was a square, and y[x] a product."""
    if isinstance(value, Mapping):
        return {key: _respelt(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_respelt(own) for own in value]
    if isinstance(value, str):
        return _BEFORE_A_SQUARE_BRACKET.sub(_as_a_factor, _RAISED_ORDER.sub(r"\1", value))
    return value


def _as_a_factor(found: re.Match[str]) -> str:
    was_a_function = function_named(found[1]) and not yields(found[1])
    return found[0] if was_a_function else f"{found[0]} "
