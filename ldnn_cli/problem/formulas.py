"""Read the formulas under `functions:`, and tell them from the names of files of samples."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ldnn_cli.expression.dialects.definitions import plain_name, split_anonymous, split_head, without_patterns
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.expansion import parse_formula
from ldnn_cli.expression.functions import constant_named, function_named
from ldnn_cli.expression.inference import free_names, spells_the_unit
from ldnn_cli.expression.lexer import spelled_name, with_decimal_point
from ldnn_cli.expression.scope import Formula, Scope
from ldnn_cli.expression.tree import Expr, Unknown, free_symbols, walk
from ldnn_cli.problem.fields import Fields
from ldnn_cli.problem.schema import InPython, Samples

_FILE_NAME = re.compile(r".*\.(?!(?:pi|e|inf)$)[A-Za-z]\w*")  # unlike np.pi


def function_name(key: str) -> str:
    """Return the name in a key such as K(x, s)."""
    word = plain_name(split_head(key)[0])
    return spelled_name(word) or word


def sort_functions(
    written: Mapping[str, str | Samples | InPython],
    parameters: tuple[str, ...],
    is_file: Callable[[str], bool],
    fields: Fields,
) -> tuple[dict[str, str], dict[Formula, str]]:
    """Return the key of each table or callable by its name, and the key of each formula by its `Formula`."""
    sampled, formulas = dict[str, str](), dict[Formula, str]()
    for key, entry in written.items():
        path = ("functions", key)
        name = fields.name(path, function_name(key), key=True)
        if not isinstance(entry, str) or _FILE_NAME.fullmatch(entry) or is_file(entry):
            sampled[name] = key
            continue
        listed, (anonymous, text) = split_head(key)[1], split_anonymous(entry)
        if listed and anonymous:
            fields.complain(path, "the arguments are listed twice", f"write {name}: {entry}", key=True)
        if not text.strip():
            fields.complain(path, "this function has no formula", "write one; in YAML a # starts a comment")
        given = [word.strip() for word in anonymous or listed]
        words = without_patterns(given, text)
        if words != given:  # Only Mathematica has patterns, so the body is read in its notation.
            text = f"Identity[{text.rstrip('; ')}]"
        arguments = tuple(fields.name(path, plain_name(word), key=True) for word in words)
        if len(set(arguments)) < len(arguments):
            fields.complain(path, "two arguments have the same name", "rename one of them", key=True)
        formulas[Formula(name, arguments, fields.attempt(path, text, with_decimal_point) or "0")] = key
    scope = Scope(parameters=parameters, sampled=tuple(sampled), formulas=tuple(formulas))
    return sampled, {_with_arguments(formula, key, scope, fields): key for formula, key in formulas.items()}


def _with_arguments(formula: Formula, key: str, scope: Scope, fields: Fields) -> Formula:
    """Return the formula with its arguments. If none are listed, its one free name is the argument."""
    path, inside = ("functions", key), replace(scope, variables=formula.arguments)
    tokens = fields.attempt(path, formula.text, lambda text: translate(text, inside))
    if tokens is None:
        return formula._replace(text="0")
    if formula.arguments:
        return formula
    fields.inferred.add(key)
    names = [tokens[at].text for at in free_names(tokens) if not spells_the_unit(tokens, at)]
    free = [
        n for n in dict.fromkeys(names) if not (n in scope.names or function_named(n) or constant_named(n))
    ]
    values = {tokens[at].text for at in free_names(tokens) if not tokens[at + 1].is_sign("(", "'")}
    free = [name for name in free if name in values] or free or ["x"]
    if len(free) > 1:
        fix = (
            f"write {key}({', '.join(free)}): for a function of all, or give some a value under 'parameters:'"
        )
        fields.complain(path, f"this formula has {len(free)} free names", fix, key=True)
    return formula._replace(arguments=tuple(free))


def check_formulas(formulas: Mapping[Formula, str], scope: Scope, fields: Fields) -> None:
    """Parse each formula where it is defined, so that a fault in it is not reported again at every use."""
    before = len(fields.document.faults)
    for formula, key in formulas.items():
        body = fields.attempt(("functions", key), formula.text, partial(_parsed, formula, scope))
        fields.cautions += _unused_arguments(formula, body) if body and key not in fields.inferred else ()
    if len(fields.document.faults) > before:
        fields.document.raise_faults()
    for formula in formulas:
        fields.note(formula.text, replace(scope, variables=(*scope.variables, *formula.arguments)))


def _unused_arguments(formula: Formula, body: Expr) -> list[str]:
    used = free_symbols(body) | {node.name for node in walk(body) if isinstance(node, Unknown)}
    return [
        f"The function {formula.name} never uses its argument {name}. Check how its formula spells it."
        for name in formula.arguments
        if name not in used
    ]


def _parsed(formula: Formula, scope: Scope, text: str) -> Expr:
    return parse_formula(formula._replace(text=text), scope)
