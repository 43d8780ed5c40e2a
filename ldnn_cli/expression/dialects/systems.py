"""The spellings of Mathematica, Maple, SymPy and MATLAB. A rule that does not fit leaves its word alone."""

import re
from collections.abc import Callable, Container
from dataclasses import replace
from itertools import pairwise

from ldnn_cli.expression.dialects.derivatives import differentiated, too_high
from ldnn_cli.expression.dialects.splicing import (
    Tokens,
    after_primes,
    depth_change,
    filled,
    group_end,
    is_name,
    listed,
    split,
    whole_number,
)
from ldnn_cli.expression.functions import constant_named, function_named
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.scope import Scope, with_subscript
from ldnn_cli.files import limits

# From the word, its arguments, and whether they stand in square brackets.
Rule = Callable[[Token, list[Tokens], bool], Tokens | None]

# Maple's and Mathematica's options that only say how to compute an integral.
_OPTION = re.compile(
    r"numeric( = true)?|(method|epsilon|digits) = (?!.*\.\.).*"
    r"|(Method|AccuracyGoal|PrecisionGoal|WorkingPrecision|MaxRecursion|MinRecursion) - > .*"
)
_MATHEMATICA = {"Integrate", "NIntegrate", "Derivative", "Piecewise", "Sum", "Identity"}


def without_systems(tokens: Tokens, scope: Scope, taken: Container[str]) -> Tokens:
    """Rewrite the notation of Mathematica, Maple, SymPy and MATLAB. Names in `taken` are the user's."""
    tokens = _with_round_calls(tokens, scope, taken)
    for at in reversed(range(len(tokens))):
        if tokens[at].kind == "name" and tokens[at].text not in taken:
            _rewrite(tokens, at, scope)
    return _without_methods(tokens)


def without_quadrature_options(text: str) -> str:
    """Replace MATLAB's options such as 'ArrayValued', true by blanks, so that offsets hold."""
    option = r""",\s*(['"])(?:ArrayValued|AbsTol|RelTol)\1\s*,\s*[-\w.]+"""
    return re.sub(option, lambda found: " " * len(found[0]), text)


def with_plain_greek(text: str) -> str:
    """Respell Mathematica's \\[Lambda] as lambda, padded with blanks so that offsets hold."""

    def spelt(found: re.Match[str]) -> str:
        return (found[2] if found[1] else found[2].lower()).rjust(len(found[0]))

    return re.sub(r"\\\[(Capital)?(?:Curly)?([A-Z][a-z]+)\]", spelt, text)


def _rewrite(tokens: Tokens, at: int, scope: Scope) -> None:
    word = tokens[at]
    is_method = at and tokens[at - 1].is_sign(".")
    if word.text == "S" and _is_exact_fraction(tokens, at):
        del tokens[at]
        return
    if is_method or _partial_operator(tokens, at, scope) or _derivative_operator(tokens, at, scope):
        return
    if _indexed_logarithm(tokens, at):
        return
    rule = _RULES.get(word.text.lower() if len(word.text) > 1 else word.text)
    if rule and (end := group_end(tokens, at + 1)) and all(args := listed(tokens[at + 1 : end])):
        if rule is _derivative and is_name(args[0]):  # else it may be an unknown that is called D or diff
            name = args[0][0].text
            if name in scope.variables and len(args) > 2:  # a formula's argument, which takes no primes
                args[0] = filled("(#)", word, args[0])
            elif name in scope.variables or (len(args) == 1 and name not in scope.functions):
                return
        if found := rule(word, args, tokens[at + 1].is_sign("[")):
            tokens[at:end] = found


def _is_exact_fraction(tokens: Tokens, at: int) -> bool:
    """Return whether this S is that of SymPy's S(1)/3, in a text that has no other use for S."""

    def fits(start: int) -> bool:
        return bool(
            re.fullmatch(r"S\([0-9]+\)/[0-9]+", "".join(token.text for token in tokens[start : start + 6]))
        )

    return all(fits(start) for start, token in enumerate(tokens) if token.text == "S") and at > 0


def _indexed_logarithm(tokens: Tokens, at: int) -> bool:
    """Rewrite Maple's log[10](x) in place if it stands at `at`, and return whether it did."""
    middle = tokens[at].text == "log" and tokens[at + 1].is_sign("[") and group_end(tokens, at + 1)
    end = middle and tokens[middle].is_sign("(") and not tokens[middle].spaced and group_end(tokens, middle)
    if middle and end:
        tokens[at:end] = filled("log(#, #)", tokens[at], tokens[middle:end], tokens[at + 1 : middle])
    return bool(end)


def _with_round_calls(tokens: Tokens, scope: Scope, taken: Container[str]) -> Tokens:
    """Rewrite y[x] as y(x), given evidence that the text is Mathematica's: y[1 - x] may be a product."""
    tokens, brackets, other = list(tokens), dict[str, list[int]](), set(scope.parameters)
    for at, token in enumerate(tokens):
        if token.kind == "name":
            end = after_primes(tokens, at + 1)
            if tokens[end].is_sign("[") and not tokens[end].spaced:
                brackets.setdefault(token.text, []).append(end)
            else:
                other.add(token.text)
    ends = {at: group_end(tokens, at) or 0 for places in brackets.values() for at in places}
    doubled = any(token.is_sign("==") for token in tokens)

    def holds_a_point(at: int) -> bool:
        names = [token.text for token in tokens[at : ends[at]] if token.kind == "name"]
        is_a_pair = len(scope.axes) == len(listed(tokens[at : ends[at]])) == 2
        return (
            ends[at] == at + 3
            or is_a_pair
            or (doubled and all(n in scope.parameters or constant_named(n) for n in names))
        )

    lone = {name for name, places in brackets.items() if any(map(holds_a_point, places))} - {
        *scope.parameters
    }
    capitals = any(len(name) > 2 and name.istitle() and function_named(name) for name in brackets)
    if not (lone or brackets.keys() & _MATHEMATICA or (doubled and any(map(function_named, brackets)))):
        return _with_spaced_products(tokens) if capitals else tokens
    for name in lone | (brackets.keys() - other):
        special = name.lower() in _RULES or name in _RULES or (function_named(name) and len(name) > 2)
        for at in () if special and name not in taken else brackets[name]:
            if (end := ends[at]) and tokens[end - 1].is_sign("]"):
                tokens[at], tokens[end - 1] = (
                    replace(tokens[at], text="("),
                    replace(tokens[end - 1], text=")"),
                )
    surely = any(not function_named(name) for name in lone) or bool(brackets.keys() & _MATHEMATICA)
    powers = [following.is_sign("^") for token, following in pairwise(tokens) if token.text == "E"]
    if "E" not in taken and all(powers) and (surely or not doubled):
        tokens = [replace(token, text="e") if token.text == "E" else token for token in tokens]
    return _with_spaced_products(tokens) if surely or capitals else tokens


def _with_spaced_products(tokens: Tokens) -> Tokens:
    """Insert the * that Mathematica implies after a quotient, where 1/a b is b/a."""
    for at in reversed([at for at, token in enumerate(tokens) if token.is_sign("/")]):
        end = _factor_end(tokens, at + 1)
        is_bare_function = end == at + 2 and function_named(tokens[at + 1].text)  # as in 1/sin x
        follows = tokens[end].spaced and (tokens[end].kind in ("name", "number") or tokens[end].is_sign("("))
        if follows and not is_bare_function and tokens[end].text not in ("and", "or"):
            tokens.insert(end, Token("sign", "*", tokens[end].offset))
    return tokens


def _factor_end(tokens: Tokens, start: int) -> int:
    """Return where a number, a name or a bracket ends, with its primes, arguments and powers."""
    while True:
        if tokens[start].kind == "end":
            return start
        end = after_primes(tokens, group_end(tokens, start) or start + 1)
        while not tokens[end].spaced and (beyond := group_end(tokens, end)):
            end = beyond
        if not tokens[end].is_sign("^"):
            return end
        start = end + 1 + tokens[end + 1].is_sign("-")


def _range(spec: Tokens) -> list[Tokens] | None:
    """Return the variable and the limits in {s, a, b}, (s, a, b) or s = a..b, or else None."""
    if len(entries := listed(spec)) != 3:
        name, *rest = split(spec, "=")
        entries = [name, *split(rest[0], "..")] if len(rest) == 1 else []
    return entries if len(entries) == 3 and is_name(entries[0]) and all(entries) else None


def _over_ranges(function: str) -> Rule:
    """Return the rule that rewrites other systems' integrals or sums as calls of `function`."""

    def rule(word: Token, args: list[Tokens], square: bool) -> Tokens | None:
        while (
            len(args) > 2
            and _range(args[1])
            and _OPTION.fullmatch(" ".join(token.text for token in args[-1]))
        ):
            args = args[:-1]
        body, *specs = args
        if (
            len(args) == 3
            and function == "int"
            and "".join(token.text for token in args[2]) == "PrincipalValue->True"
        ):
            return _over_ranges("pv")(word, args[:2], square)
        if len(args) == 3 and is_name(specs[0]) and len(limits_ := listed(specs[1])) == 2:
            return filled(f"{function}(#, #, #, #)", word, body, specs[0], *limits_)
        if len(args) == 3 and body[0].is_sign("@") and group_end(body, 1) == 4 and is_name(body[2:3]):
            return filled(f"{function}(#, #, #, #)", word, body[4:], body[2:3], *specs)
        ranges = [found for spec in specs if (found := _range(spec))]
        if not specs or len(ranges) < len(specs):
            return None
        for parts in ranges[::-1] if square else ranges:  # Mathematica lists the outermost first
            body = filled(f"{function}(#, #, #, #)", word, body, *parts)
        return body

    return rule


def _derivative(word: Token, args: list[Tokens], square: bool) -> Tokens | None:
    """Rewrite diff(y, x) and its relatives, or return None if the arguments fit none of them.

    A second derivative may have x, x or x, 2 or x$2 or {x, 2}. MATLAB has diff(y) and diff(y, 2).
    """
    operand, *specs = args
    if len(specs) == 1 and (order := whole_number(specs[0])) and is_name(operand):
        return filled("#" + "'" * order, word, operand)
    if not specs:
        end = after_primes(operand, 1)
        named = is_name(operand[:1]) and len(operand) - end in (0, 3) and word.text == "diff"
        return filled("#'#", word, operand[:end], operand[end:]) if named else None
    steps: list[tuple[Token, int]] = []
    for spec in specs:
        variable, *count = listed(spec) or split(spec, "$")
        if steps and not count and (order := whole_number(variable)):
            steps[-1] = steps[-1][0], order
        elif is_name(variable) and len(count) < 2 and (order := whole_number(count[0]) if count else 1):
            steps.append((variable[0], order))
        else:
            return None
    if sum(order for _, order in steps) > limits.DERIVATIVE_ORDER:
        raise too_high(word.offset)
    for by, order in steps:
        operand = differentiated(operand, by, order, word)
    return operand


def _derivative_operator(tokens: Tokens, at: int, scope: Scope) -> bool:
    """Rewrite Derivative[2][y][x], D(y)(x) or (D@@2)(y)(x) in place, and return whether one was here."""
    word, start, order = tokens[at], at, None
    following = [token.text for token in tokens[at + 1 : at + 5]]
    if word.text == "Derivative" and following[:1] == ["["] and following[2:] == ["]", "["]:
        order, at = whole_number(tokens[at + 2 : at + 3]), at + 4
    elif word.text == "D" and following[:2] == ["@", "@"] and following[3:] == [")"] and at:
        order, start, at = whole_number(tokens[at + 3 : at + 4]), at - 1, at + 5
    elif word.text == "D":
        order, at = 1, at + 1
    name = tokens[at + 1 : at + 2]
    if not (
        order and group_end(tokens, at) == at + 3 and is_name(name) and name[0].text not in scope.variables
    ):
        return False
    if not (end := group_end(tokens, at + 3)):
        return False
    tokens[start:end] = filled("#" + "'" * order + "(#)", word, name, tokens[at + 4 : end - 1])
    return True


def _partial_operator(tokens: Tokens, at: int, scope: Scope) -> bool:
    """Rewrite Derivative[1, 0][u][0, t] or D[1](u)(0, t) in place, and return whether one was here."""
    word = tokens[at]
    if not (len(scope.axes) > 1 and word.text in ("Derivative", "D") and tokens[at + 1].is_sign("[", "(")):
        return False
    start = group_end(tokens, at + 1) or at
    counts, name = (
        [whole_number(entry) for entry in listed(tokens[at + 1 : start])],
        tokens[start + 1 : start + 2],
    )
    end = group_end(tokens, start) == start + 3 and is_name(name) and group_end(tokens, start + 3)
    orders = (
        [count or 0 for count in counts] if word.text == "Derivative" else [counts.count(k) for k in (1, 2)]
    )
    if not end or None in counts or len(orders) != len(scope.axes) or not any(orders):
        return False
    marked = replace(name[0], text=with_subscript(name[0].text, orders, scope.axes))
    tokens[at:end] = filled("#(#)", word, [marked], tokens[start + 4 : end - 1])
    return True


def _without_methods(tokens: Tokens) -> Tokens:
    """Rewrite SymPy's y(x).diff(x)."""
    at = 1
    while at < len(tokens) - 2:
        if tokens[at].is_sign(".") and tokens[at + 1].text == "diff" and (end := group_end(tokens, at + 2)):
            start, depth = at - 1, depth_change(tokens[at - 1])
            while depth and start:
                start -= 1
                depth += depth_change(tokens[start])
            while start and tokens[start - 1].is_sign("'"):
                start -= 1
            start -= bool(start and tokens[start].kind != "name" and tokens[start - 1].kind == "name")
            args = [tokens[start:at], *listed(tokens[at + 2 : end])]
            if all(args) and (found := _derivative(tokens[at + 1], args, False)):
                tokens[start:end], at = found, start + len(found) - 1
        at += 1
    return tokens


def branches(cases: list[tuple[Tokens, Tokens]], otherwise: Tokens, at: Token) -> Tokens:
    """Return nested `where` calls that give the value of the first (value, condition) pair that holds."""
    for value, condition in cases[::-1]:
        always = is_name(condition) and condition[0].text in ("True", "true", "otherwise", "else")
        otherwise = (
            filled("(#)", at, value) if always else filled("where(#, #, #)", at, condition, value, otherwise)
        )
    return otherwise


def _piecewise(word: Token, args: list[Tokens], square: bool) -> Tokens | None:
    """Rewrite a piecewise function in Mathematica's, SymPy's or Maple's order of arguments."""
    zero = filled("0", word)
    if square:
        pairs, otherwise = list(map(listed, listed(args[0]))), args[1] if len(args) == 2 else zero
    elif len(listed(args[0])) == 2:
        pairs, otherwise = list(map(listed, args)), zero
    else:
        pairs = [[value, condition] for condition, value in zip(args[::2], args[1::2], strict=False)]
        otherwise = args[-1] if len(args) % 2 else zero
    if not pairs or any(len(pair) != 2 or not all(pair) for pair in pairs) or (square and len(args) > 2):
        return None
    return branches([(value, condition) for value, condition in pairs], otherwise, word)


def _template(text: str, only_square: bool = False, reverse: bool = False) -> Rule:
    def rule(word: Token, args: list[Tokens], square: bool) -> Tokens | None:
        fits = len(args) == text.count("#") and (square or not only_square)
        return filled(text, word, *args[:: -1 if reverse else 1]) if fits else None

    return rule


def _joined(sign: str) -> Rule:
    def rule(word: Token, args: list[Tokens], square: bool) -> Tokens | None:
        return filled(f"({sign.join(['(#)'] * len(args))})", word, *args) if len(args) > 1 else None

    return rule


_RULES: dict[str, Rule] = {
    **dict.fromkeys(("int", "integrate", "integral", "nintegrate", "quad", "quadgk"), _over_ranges("int")),
    **dict.fromkeys(("sum", "summation", "symsum", "add"), _over_ranges("sum")),
    **dict.fromkeys(("diff", "derivative", "D"), _derivative),
    "piecewise": _piecewise,
    "eq": _template("# = #"),
    "if": _template("where(#, #, #)"),
    "boole": _template("where(#, 1, 0)", only_square=True),
    "identity": _template("(#)", only_square=True),
    "evalf": _template("(#)"),
    "rational": _template("((#)/(#))"),
    "and": _joined("&"),
    "or": _joined("∨"),
    "log": _template("log(#, #)", only_square=True, reverse=True),  # Mathematica has the base first
}
