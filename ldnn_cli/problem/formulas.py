"""The entries under `functions:` that are formulas, as against files of samples."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ldnn_cli.expression.arguments import parse_formula
from ldnn_cli.expression.dialects.translation import translate
from ldnn_cli.expression.functions import constant_named, function_named
from ldnn_cli.expression.inference import free_names, spells_the_unit
from ldnn_cli.expression.lexer import with_decimal_point
from ldnn_cli.expression.scope import Formula, Scope
from ldnn_cli.expression.tree import Expr
from ldnn_cli.problem.fields import Fields
from ldnn_cli.problem.schema import Samples

_HEAD = re.compile(r"([^()\[\]]*)[(\[](.*)[)\]]\s*")
_FILE_NAME = re.compile(r".*\.(?!(?:pi|e|inf)$)[A-Za-z]\w*")  # unlike np.pi


def sort_functions(
    written: Mapping[str, str | Samples],
    parameters: tuple[str, ...],
    is_file: Callable[[str], bool],
    fields: Fields,
) -> tuple[dict[str, str], dict[Formula, str]]:
    """The key of each sampled function, and of each formula."""
    sampled, formulas = dict[str, str](), dict[Formula, str]()
    for key, entry in written.items():
        path, head = ("functions", key), _HEAD.fullmatch(key)
        name = fields.name(path, head[1] if head else key, key=True)
        if isinstance(entry, Samples) or _FILE_NAME.fullmatch(entry) or is_file(entry):
            sampled[name] = key
            continue
        arguments = tuple(fields.name(path, word, key=True) for word in head[2].split(",")) if head else ()
        if len(set(arguments)) < len(arguments):
            fields.complain(path, "two arguments have the same name", "rename one of them", key=True)
        formulas[Formula(name, arguments, fields.attempt(path, entry, with_decimal_point) or "0")] = key
    scope = Scope(parameters=parameters, sampled=tuple(sampled), formulas=tuple(formulas))
    return sampled, {_with_arguments(formula, key, scope, fields): key for formula, key in formulas.items()}


def _with_arguments(formula: Formula, key: str, scope: Scope, fields: Fields) -> Formula:
    """Where the key lists none, the one free name is the argument."""
    path, inside = ("functions", key), replace(scope, variables=formula.arguments)
    tokens = fields.attempt(path, formula.text, lambda text: translate(text, inside))
    if tokens is None:
        return formula._replace(text="0")
    if formula.arguments:
        return formula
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
    """Each where it is defined, so that a fault in one is not reported at every use."""
    before = len(fields.document.faults)
    for formula, key in formulas.items():
        fields.attempt(("functions", key), formula.text, partial(_parsed, formula, scope))
    if len(fields.document.faults) > before:
        fields.document.raise_faults()
    for formula in formulas:
        fields.note(formula.text, replace(scope, variables=(*scope.variables, *formula.arguments)))


def _parsed(formula: Formula, scope: Scope, text: str) -> Expr:
    return parse_formula(formula._replace(text=text), scope)
