"""Read the equations, from `equation:` or from the short form with the keys g, volterra and fredholm."""

import math
import re
from dataclasses import replace
from functools import partial, reduce

from ldnn_cli.expression.dialects.translation import indexed_names, translate
from ldnn_cli.expression.functions import function_named
from ldnn_cli.expression.inference import infer
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import (
    ONE,
    ZERO,
    Call,
    Equation,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    free_symbols,
)
from ldnn_cli.files import limits
from ldnn_cli.files.yaml_document import KeyPath
from ldnn_cli.problem.fields import Fields, entries
from ldnn_cli.problem.model import Interval
from ldnn_cli.problem.schema import ProblemFile, Term

Located = list[tuple[KeyPath, Equation]]

_CALL = re.compile(r"(\w+)\([-0-9.]+\)")
_NAMED_POINT = re.compile(r"[\w'′]\(\s*([^\W\d]\w*)\s*=(?!=)")
_DEFINITION = re.compile(r"((\w+)\([^\W\d]\w*(?:\s*,\s*[^\W\d]\w*)+\))\s*:?=(?!.*\b\2\()")  # K(x, s) = ...


def _texts(file: ProblemFile) -> list[tuple[KeyPath, str]]:
    return [*entries(file.equation, ("equation",)), *entries(file.equations, ("equations",))]


def infer_scope(file: ProblemFile, given: Scope, fields: Fields) -> Scope:
    """Return the scope `given`, completed with the variables and unknowns that the equations use."""
    if not (texts := _texts(file)):
        variables = given.variables or ("x",)
        return replace(
            given, variables=variables, unknowns=given.unknowns or ("y",), bare_at=variables, axes=variables
        )
    if len(texts) > limits.UNKNOWNS:
        fields.complain(
            ("equations",), f"there are more than {limits.UNKNOWNS} equations", "use fewer", key=True
        )
        fields.document.raise_faults()
    # What a condition starts with is an unknown, which tells diff(y) from an unknown called diff.
    starts = (_CALL.match(text) for _, text in entries(file.conditions, ()))
    hinted = replace(given, unknowns=given.unknowns or tuple(start[1] for start in starts if start))
    indexed = indexed_names([text for _, text in texts], hinted.names)
    first = [
        fields.attempt(path, text, partial(translate, scope=hinted, hidden=indexed)) or []
        for path, text in texts
    ]
    # A word that no notation accounts for in one place is the user's own everywhere.
    written = [token.text for tokens in first for token in tokens if token.kind == "name"]
    again = [
        fields.attempt(path, text, partial(translate, scope=hinted, hidden=written)) for path, text in texts
    ]
    if None in again:
        fields.document.raise_faults()
    if not given.unknowns and len(indexed) == len(texts):
        given = replace(given, unknowns=tuple(sorted(indexed, key=lambda name: (len(name), name))))
    equations = [tokens or [] for tokens in again]
    found = infer(equations, given, bool(file.solve_for), bool(file.conditions), hinted.unknowns)
    # Equations such as y' = -y name no variable, but a condition y(t = 0) = 1 does.
    named = {call[1] for _, text in entries(file.conditions, ()) for call in _NAMED_POINT.finditer(text)}
    if len(named) == 1 and not given.variables and not {*found.variables} & {*written}:
        variables = (spelled_name(*named) or found.variables[0],)
        return replace(found, variables=variables, bare_at=variables, axes=variables)
    return found


def read_equations(
    file: ProblemFile, scope: Scope, first: Interval, fields: Fields
) -> tuple[Located, Located]:
    """Return the equations that hold on the whole domain, and those that have no free variable.

    The latter are conditions for the unknown parameters, and are set apart only if there is a `solve_for`.
    """
    texts = _texts(file)
    short = [key for key in ("g", "volterra", "fredholm") if getattr(file, key)]
    if short and texts:
        fix = "use either 'equation:' or the keys g, volterra and fredholm"
        fields.complain((short[0],), "the short form and the general form are mixed", fix, key=True)
    elif short:
        return _short_form(file, scope, first, fields), []
    definitions = [(path, head) for path, text in texts if (head := _DEFINITION.match(text))]
    definitions = [(path, head) for path, head in definitions if not function_named(head[2])]
    for path, head in definitions if len(scope.variables) == 1 and len(texts) > 1 else ():
        fix = f"move it under 'functions:', and write {head[1]}: in place of {head[1]} ="
        fields.complain(path, "this defines a function, and is no equation for an unknown", fix)
        fields.document.raise_faults()
    parsed = [(path, fields.equation(path, text, scope)) for path, text in texts]
    read = [(path, equation) for path, equation in parsed if equation]
    on_parameters = [
        (path, equation)
        for path, equation in (read if file.solve_for else ())
        if not free_symbols(equation.residual) & {*scope.variables}
    ]
    equations = [each for each in read if each not in on_parameters]
    if len(scope.unknowns) != len(equations) and len(read) == len(parsed):
        message = f"there are {len(equations)} equation(s) for {len(scope.unknowns)} unknown(s)"
        fix = "write one equation for each unknown, and unknowns with their argument, as in y(x)"
        fields.complain(texts[0][0] if texts else (), message, fix)
    return equations, on_parameters


def _short_form(file: ProblemFile, scope: Scope, first: Interval, fields: Fields) -> Located:
    """Return the equation y(x) = g(x) + Σ xi ∫ kernel(x, s) nonlinearity(s, y(s)) ds.

    Each integral starts at the left end. It runs to x in a Volterra term and to the right end in a Fredholm
    term.
    """
    variables, unknowns = scope.variables, scope.unknowns
    if len(variables) > 1 or len(unknowns) > 1 or "s" in (*variables, *unknowns, *scope.parameters):
        message = "the short form has one variable and one unknown, and keeps the name s for integration"
        fields.complain(("g",), message, "write the problem under 'equation:'", key=True)
        return []
    x = Symbol(variables[0])
    lower, upper = (_limit(end) for end in first)
    terms = [] if file.g is None else [fields.expression(("g",), file.g, scope) or ZERO]
    inside = replace(scope, variables=(*variables, "s"), bare_at=("s",))
    for key, end in (("volterra", x), ("fredholm", upper)):
        terms += [
            _term(path, term, lower, end, scope, inside, fields)
            for path, term in entries(getattr(file, key), (key,))
        ]
    right = Call("+", tuple(terms)) if len(terms) > 1 else terms[0]
    where = next(key for key in ("volterra", "fredholm", "g") if getattr(file, key))
    return [((where,), Equation(Unknown(unknowns[0], (x,)), right))]


def _limit(value: float) -> Expr:
    size = Symbol("inf") if math.isinf(value) else Number(abs(value))
    return call("neg", size) if value < 0 else size


def _term(
    path: KeyPath, term: Term, lower: Expr, upper: Expr, outside: Scope, inside: Scope, fields: Fields
) -> Expr:
    """Return the tree of one term of the short form, leaving out factors that are 1."""

    def product(*factors: Expr | None) -> Expr:
        return reduce(lambda a, b: call("*", a, b), [f for f in factors if f and f != ONE] or [ONE])

    nonlinearity = term.nonlinearity if "nonlinearity" in term.model_fields_set else inside.unknowns[0]
    body = product(
        fields.expression((*path, "kernel"), term.kernel, inside),
        fields.expression((*path, "nonlinearity"), nonlinearity, inside),
    )
    return product(fields.expression((*path, "xi"), term.xi, outside), Integral(body, "s", lower, upper))
