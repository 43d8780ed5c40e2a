"""Both forms of problem file, read into one list of equations."""

import math
from dataclasses import replace
from functools import reduce

from ldnn_cli.expression.lexer import tokenize
from ldnn_cli.expression.scope import Scope, infer
from ldnn_cli.expression.tree import ONE, ZERO, Call, Equation, Expr, Integral, Number, Symbol, Unknown, call
from ldnn_cli.files import limits
from ldnn_cli.files.yaml_document import KeyPath
from ldnn_cli.problem.fields import Fields, entries
from ldnn_cli.problem.model import Interval
from ldnn_cli.problem.schema import ProblemFile, Term

Located = list[tuple[KeyPath, Equation]]


def read_equations(file: ProblemFile, given: Scope, first: Interval, fields: Fields) -> tuple[Located, Scope]:
    """The equations, and `given` completed with their variables and unknowns."""
    texts = [*entries(file.equation, ("equation",)), *entries(file.equations, ("equations",))]
    short = [key for key in ("g", "volterra", "fredholm") if getattr(file, key)]
    if short and texts:
        fix = "use either 'equation:' or the keys g, volterra and fredholm"
        fields.complain((short[0],), "the short form and the general form are mixed", fix, key=True)
    elif short:
        return _short_form(file, given, first, fields)
    if len(texts) > limits.UNKNOWNS:
        fields.complain(
            ("equations",), f"there are more than {limits.UNKNOWNS} equations", "use fewer", key=True
        )
        fields.document.raise_faults()
    tokens = [fields.attempt(path, text, tokenize) for path, text in texts]
    scope = infer([found or [] for found in tokens], given)
    if None in tokens:
        return [], scope
    parsed = [(path, fields.equation(path, text, scope)) for path, text in texts]
    if len(scope.unknowns) != len(texts) and all(equation for _, equation in parsed):
        message = f"there are {len(texts)} equation(s) for {len(scope.unknowns)} unknown(s)"
        fix = "write one equation for each unknown, and unknowns with their argument, as in y(x)"
        fields.complain(texts[0][0] if texts else (), message, fix)
    return [(path, equation) for path, equation in parsed if equation], scope


def _short_form(file: ProblemFile, given: Scope, first: Interval, fields: Fields) -> tuple[Located, Scope]:
    variables, unknowns = given.variables or ("x",), given.unknowns or ("y",)
    scope = replace(given, variables=variables, unknowns=unknowns, bare_at=variables)
    if len(variables) > 1 or len(unknowns) > 1 or "s" in (*variables, *unknowns, *given.parameters):
        message = "the short form has one variable and one unknown, and keeps the name s for integration"
        fields.complain(("g",), message, "write the problem under 'equation:'", key=True)
        return [], scope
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
    return [((where,), Equation(Unknown(unknowns[0], (x,)), right))], scope


def _limit(value: float) -> Expr:
    size = Symbol("inf") if math.isinf(value) else Number(abs(value))
    return call("neg", size) if value < 0 else size


def _term(
    path: KeyPath, term: Term, lower: Expr, upper: Expr, outside: Scope, inside: Scope, fields: Fields
) -> Expr:
    def product(*factors: Expr | None) -> Expr:
        return reduce(lambda a, b: call("*", a, b), [f for f in factors if f and f != ONE] or [ONE])

    nonlinearity = term.nonlinearity if "nonlinearity" in term.model_fields_set else inside.unknowns[0]
    body = product(
        fields.expression((*path, "kernel"), term.kernel, inside),
        fields.expression((*path, "nonlinearity"), nonlinearity, inside),
    )
    return product(fields.expression((*path, "xi"), term.xi, outside), Integral(body, "s", lower, upper))
