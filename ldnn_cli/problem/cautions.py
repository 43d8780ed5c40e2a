"""Warnings about notation that is read in one way but may have been meant in another."""

import re
from collections.abc import Iterator

from ldnn_cli.expression.ambiguity import looks_inverted
from ldnn_cli.expression.dialects.splicing import group_end, listed, whole_number
from ldnn_cli.expression.functions import STEP, function_named
from ldnn_cli.files.limits import DERIVATIVE_ORDER
from ldnn_cli.problem.fields import Fields, Reading
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import highest_order

_VARIABLE_FIRST = {
    "log": "log(u, base)",
    "normpdf": "normpdf(u, mean, sd)",
    "normcdf": "normcdf(u, mean, sd)",
}


def cautions(problem: Problem, fields: Fields) -> tuple[str, ...]:
    """Return the warnings on how the problem was read, each once."""
    found, has_derivatives = list(fields.cautions), highest_order(problem) > 0
    for reading in fields.readings:
        found += [*_short_names(reading), *_inverses(reading), *_swapped_arguments(reading)]
        found += _powers(reading) if has_derivatives else ()
    found += _dashes(fields)
    found += _imaginary_units(problem, fields) if problem.is_complex else ()
    found += [
        f"Line {place.line} is in single quotes, where YAML reads two primes as one. Use double quotes."
        for place, typed in fields.document.quoted.items()
        if has_derivatives and typed[0] == "'" and re.search(r"\w''", typed[:-1])
    ]
    used = {token.text for reading in fields.readings for token in reading.tokens}
    found += [
        f"The parameter {name} is never used. Remove it, or check how the equation spells it."
        for name in (problem.written or problem).parameters
        if name not in used
    ]
    return tuple(dict.fromkeys(found))


def _imaginary_units(problem: Problem, fields: Fields) -> Iterator[str]:
    """Warn where i or I is read as the imaginary unit but may have been meant as a parameter or variable."""
    readings = [(token.text, reading.scope) for reading in fields.readings for token in reading.tokens]
    free = {word for word, scope in readings if word not in scope.names}
    if "I" in free:
        yield "I is read as the imaginary unit. Write i if that is meant, or define I under 'parameters:'."
    if "i" in free and problem.unknowns and not {*problem.variables} & {word for word, _ in readings}:
        yield "i is read as the imaginary unit. If it is the variable, write the unknown with it, as in y(i)."


def _short_names(reading: Reading) -> Iterator[str]:
    """Warn where an undefined short name is read as Heaviside's step or as a Bessel function."""
    for token in reading.tokens:
        word, function = token.text, function_named(token.text) or ""
        if word == STEP and word not in reading.scope.names:
            yield f"{word}(...) is read as Heaviside's step. If it is not, define it under 'functions:'."
        if len(word) == 2 and function.startswith("bessel") and word not in reading.scope.names:
            yield (
                f"{word}(...) is read as the Bessel function {function}. Write that name if it is meant; "
                f"if not, define {word} under 'parameters:' or 'functions:'."
            )


def _swapped_arguments(reading: Reading) -> Iterator[str]:
    """Warn of arguments that seem to be in Julia's order, which has the base of a logarithm, and the mean and
    the deviation of a distribution, first.
    """
    tokens = reading.tokens
    for at, token in enumerate(tokens):
        function = None if token.text in reading.scope.names else function_named(token.text)
        if function in _VARIABLE_FIRST and (end := group_end(tokens, at + 1)):
            first, *_, last = [*(args := listed(tokens[at + 1 : end])), args[-1]]
            if all(part.kind != "name" for part in first) and any(
                part.text in reading.scope.variables for part in last
            ):
                read = _VARIABLE_FIRST[function]
                yield f"The arguments are read as in {read}. Turn them round if that is not meant."


def _inverses(reading: Reading) -> Iterator[str]:
    """Warn that y^(-1)(...) is not read as an inverse function."""
    for at, token in enumerate(reading.tokens):
        if token.text in reading.scope.unknowns and looks_inverted(reading.tokens[at + 1 : at + 8]):
            yield (
                f"{token.text}^(-1)(...) is read as the bracket over {token.text}, and not as an inverse. "
                f"Write 1/{token.text}(...) for a reciprocal."
            )


def _powers(reading: Reading) -> Iterator[str]:
    """Warn that y^(n) without an argument is read as a power and not as a derivative."""
    tokens = reading.tokens
    for at, token in enumerate(tokens[:-5]):
        sign, *bracket, following = tokens[at + 1 : at + 6]
        typed = sign.is_sign("^", "**") and bracket[0].is_sign("(") and bracket[0].offset != sign.offset
        order = whole_number(bracket) if typed and bracket[2].is_sign(")") else None
        if (
            order
            and order <= DERIVATIVE_ORDER
            and token.text in reading.scope.unknowns
            and not following.is_sign("(")
        ):
            derivative = token.text + "'" * order
            yield (
                f"{token.text}^({order}) is read as a power. Write {derivative} for the derivative, "
                f"or {token.text}^{order} for the power."
            )


def _dashes(fields: Fields) -> Iterator[str]:
    """Warn where a value starts its line with a minus sign, which may have been meant as a YAML list item."""
    for key in ("conditions", "equation", "equations"):
        text, place = fields.document.data.get(key), fields.document.place((key,))
        if (
            isinstance(text, str)
            and text.startswith("-")
            and place.line
            and place.text.lstrip().startswith("-")
        ):
            yield (
                f"Line {place.line} is read with a minus sign. If its dash starts a list's item, "
                "put a space after the dash."
            )
