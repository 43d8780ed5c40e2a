"""Turn LaTeX's commands, braces and scripts into plain tokens.

An integral or a sum keeps its sign and its limits, and `translation.py` finds how far it reaches.
"""

from collections.abc import Container
from dataclasses import replace

from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL
from ldnn_cli.expression.dialects.splicing import Tokens, filled, group_end, listed, split, too_deep
from ldnn_cli.expression.dialects.systems import branches
from ldnn_cli.expression.functions import function_named
from ldnn_cli.expression.lexer import Token
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

_DOTS = {r"\dot": 1, r"\ddot": 2, r"\dddot": 3, r"\ddddot": 4}
_ACCENTS = (r"\hat", r"\bar", r"\tilde", r"\widehat", r"\widetilde", r"\overline")
_FONTS = (r"\mathrm", r"\mathit", r"\mathbf", r"\mathcal", r"\boldsymbol", r"\mathop")
_DOMAIN = "remove this, and give the equation's interval under 'domain:'"
_CONJUGATE = "write conj(u) if the complex conjugate of u is meant"
_FIXES = {
    r"\in": _DOMAIN,
    r"\forall": _DOMAIN,
    r"\\": "put each equation on a line of its own, in a list under 'equations:'",
    r"\iint": r"write two integrals, each with its limits: \int_0^1 \int_0^1 ... ds\,dt",
    r"\over": r"put braces around the fraction, or write \frac{a}{b}",
    r"\begin{array}": r"write \begin{cases} value & condition \\ ... \end{cases}",
    **dict.fromkeys((r"\bmod", r"\mod", r"\pmod"), "write mod(u, m)"),
    r"\pm": "choose one of the two signs",
    **dict.fromkeys((r"\nabla", r"\triangle"), "write the derivatives out, as in u_{xx} + u_{yy}"),
}
_OF_AN_ORDER = {
    "E": "write mittag_leffler(a, u) for the Mittag-Leffler function",
    **{kind: f"write bessel{kind.lower()}(n, u) for the Bessel function" for kind in "JYIK"},
}


def without_commands(tokens: Tokens, taken: Container[str]) -> Tokens:
    return [*_Reader(tokens[:-1], tokens[-1], taken, 0).read(), tokens[-1]]


def with_bracketed_arguments(tokens: Tokens, scope: Scope) -> Tokens:
    """Bracket the argument in \\cos 2\\pi x or \\sin s\\,y(s): any constants, and then one other name."""
    tokens, constants = list(tokens), (*scope.parameters, "pi")

    def is_function(token: Token) -> bool:
        return token.kind == "name" and token.text not in scope.names and bool(function_named(token.text))

    for at in reversed(range(len(tokens) - 1)):
        if not is_function(tokens[at]):
            continue
        start = end = (tokens[at + 1].is_sign("^") and group_end(tokens, at + 2)) or at + 1
        while tokens[end].kind == "number" or tokens[end].text in constants:
            end += 1
        if tokens[end].kind != "name" or is_function(tokens[end]):
            continue
        following = tokens[end + 1]
        called = following.kind == "name" and (is_function(following) or tokens[end + 2].is_sign("(", "'"))
        if called or following.kind == "end" or following.is_sign(*"+-=,)]"):
            tokens[start : end + 1] = filled("(#)", tokens[start], tokens[start : end + 1])
    return tokens


class _Reader:
    """Translates one run of LaTeX tokens. Each group in braces gets a reader of its own."""

    def __init__(self, tokens: Tokens, end: Token, taken: Container[str], depth: int) -> None:
        if depth > limits.EXPRESSION_DEPTH:
            raise too_deep(end)
        self.tokens, self.taken, self.depth = [*tokens, replace(end, kind="end", text="")], taken, depth
        self.at = 0
        self.out: Tokens = []

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def inner(self, tokens: Tokens) -> Tokens:
        return _Reader(tokens, self.next, self.taken, self.depth + 1).read()

    def read(self) -> Tokens:
        while (token := self.next).kind != "end":
            self.at += 1
            self.out += self.translated(token) if token.kind == "sign" else [token]
        return self.out

    def translated(self, token: Token) -> Tokens:
        match token.text:
            case "{":
                self.at -= 1
                inside = self.argument(token)
                # Square brackets, because these are never taken for the argument of an unknown.
                whole = not inside or inside[0].text == DIFFERENTIAL or group_end(inside, 0) == len(inside)
                name = len(inside) == 1 and (inside[0].text == "d" or self.next.is_sign(*"_^('{"))
                return inside if whole or name else filled("[#]", token, inside)
            case "^":
                return self.superscript(token)
            case "_":
                return self.subscript(token)
            case "&":
                return []
            case r"\frac":
                top, bottom = self.argument(token, digit=True), self.argument(token, digit=True)
                if len(numbers := [*self.out[-1:], *top, *bottom]) == 3 and all(
                    n.text.isdigit() for n in numbers
                ):
                    fix = r"put + or \cdot before the fraction"
                    raise ExpressionError("this may be a mixed number or a product", fix, token.offset)
                return _fraction(token, top, bottom)
            case r"\sqrt" if self.next.is_sign("["):
                index, inside = self.group(), self.argument(token, digit=True)
                if [part.text for part in index] == ["3"]:
                    return filled("cbrt(#)", token, inside)
                return filled("[(#)^(1/(#))]", token, inside, index)
            case r"\sqrt":
                return filled("sqrt(#)", token, self.argument(token, digit=True))
            case r"\int" | r"\pv" | r"\sum":
                return self.with_limits(token)
            case r"\begin{cases}":
                return self.cases(token)
        return self.decorated(token) if token.text.startswith("\\") else [token]

    def decorated(self, token: Token) -> Tokens:
        if token.text not in (*_DOTS, *_ACCENTS, *_FONTS):
            fix = _FIXES.get(token.text, "write this part in plain notation, which may be mixed with LaTeX")
            raise ExpressionError(f"cannot read the LaTeX command {token.text}", fix, token.offset)
        inside = self.argument(token)
        if not inside or inside[0].kind != "name" or len(inside) > 1:
            fix = _CONJUGATE if token.text in (r"\bar", r"\overline") else "put it on the name alone"
            raise ExpressionError(f"{token.text} belongs on one letter", fix, token.offset)
        if token.text in _ACCENTS:
            return [replace(inside[0], text=inside[0].text + token.text[1:].removeprefix("wide"))]
        return filled("#" + "'" * _DOTS.get(token.text, 0), token, inside)

    def group(self) -> Tokens:
        opening, end = self.next, group_end(self.tokens, self.at)
        if end is None:
            raise ExpressionError("this bracket is never closed", "close it", opening.offset)
        inside, self.at = self.tokens[self.at + 1 : end - 1], end - 1
        top, *bottom = split(inside, r"\over")
        is_fraction = len(bottom) == 1 and opening.is_sign("{")
        found = (
            _fraction(opening, self.inner(top), self.inner(bottom[0])) if is_fraction else self.inner(inside)
        )
        self.at += 1
        return found

    def argument(self, command: Token, digit: bool = False) -> Tokens:
        """Read a group or one token. With `digit`, take only the first digit of a number, as TeX does."""
        token = self.next
        if token.is_sign("{", "("):
            return self.group()
        if token.kind == "number" and len(token.text) > 1 and token.text.isdigit():
            if not digit:
                fix = f"write {{{token.text}}}, or {{{token.text[0]}}} {token.text[1:]}"
                raise ExpressionError("LaTeX takes only the first of these digits", fix, token.offset)
            self.tokens[self.at] = replace(token, text=token.text[1:], offset=token.offset + 1)
            return [replace(token, text=token.text[0])]
        if token.is_sign(r"\frac", r"\sqrt") and self.depth < limits.EXPRESSION_DEPTH:
            self.at, self.depth = self.at + 1, self.depth + 1
            found = self.translated(token)
            self.depth -= 1
            return found
        if token.kind not in ("name", "number") and not token.is_sign("'"):
            raise ExpressionError(
                f"{command.text} lacks an argument", "give it one in braces", command.offset
            )
        self.at += 1
        return [token]

    def superscript(self, sign: Token) -> Tokens:
        if self.next.is_sign("(", "-", "+"):  # plain notation
            return [sign]
        if any(token.is_sign("*") for token in self.tokens[self.at : self.at + 1 + self.next.is_sign("{")]):
            raise ExpressionError("cannot read this star", _CONJUGATE, sign.offset)
        inside = self.argument(sign)
        if inside and all(token.is_sign("'") for token in inside):
            return inside
        return filled("^(#)", sign, inside)

    def subscript(self, sign: Token) -> Tokens:
        inside, at = self.argument(sign), len(self.out) - 1
        while at > 0 and self.out[at].is_sign("'"):
            at -= 1
        if at >= 0 and self.out[at].is_sign("|"):
            return [sign, *filled("[#]", sign, inside)]
        index = "".join(token.text.replace(DIFFERENTIAL, "d") for token in inside if not token.is_sign(","))
        if at < 0 or self.out[at].kind != "name" or not index.replace("_", "").isalnum():
            fix = "put it directly after a name, before any power, with letters or digits in it"
            fix = _OF_AN_ORDER.get(self.out[at].text, fix) if at >= 0 else fix
            raise ExpressionError("cannot read this subscript", fix, sign.offset)
        name = self.out[at].text
        joined = f"{name}_{index}" not in self.taken and (name + index in self.taken or name == "log")
        self.out[at] = replace(self.out[at], text=name + index if joined else f"{name}_{index}")
        return []

    def with_limits(self, operator: Token) -> Tokens:
        found: dict[str, Tokens] = {}
        while (sign := self.next).is_sign("_", "^") and sign.text not in found:
            self.at += 1
            signs = [self.next] if self.next.is_sign("-", "+") else []
            self.at += len(signs)
            found[sign.text] = signs + self.argument(sign)
        if len(found) < 2 or not all(found.values()):
            example = r"\int_0^x y(s)\,ds" if operator.text != r"\sum" else r"\sum_{k=0}^{5} x^k"
            raise ExpressionError(
                "this needs both of its limits", f"write them as in {example}", operator.offset
            )
        return [operator, *filled("[#][#]", operator, found["_"], found["^"])]

    def cases(self, opening: Token) -> Tokens:
        ends = [at for at in range(self.at, len(self.tokens)) if self.tokens[at].is_sign(r"\end{cases}")]
        rows = (
            [split(row, "&") for row in split(self.tokens[self.at : ends[0]], r"\\") if row] if ends else []
        )
        if not rows or any(len(row) != 2 for row in rows):
            fix = r"write each row as value & condition \\, and close with \end{cases}"
            raise ExpressionError("cannot read these cases", fix, opening.offset)
        self.at = ends[0] + 1
        cells = [[self.inner(_without_membership(_unpunctuated(cell))) for cell in row] for row in rows]
        found = branches([(value, condition) for value, condition in cells], filled("0", opening), opening)
        return filled("[#]", opening, found)


def _unpunctuated(cell: Tokens) -> Tokens:
    return cell[:-1] if cell and cell[-1].is_sign(",", ".", ";") else cell


def _without_membership(cell: Tokens) -> Tokens:
    """Rewrite x \\in [a, b) as a <= x < b."""
    name, *interval = split(cell, r"\in")
    if len(interval) != 1 or len(ends := listed(interval[0])) != 2:
        return cell
    signs = ("<=" if bracket.is_sign("[", "]") else "<" for bracket in (interval[0][0], interval[0][-1]))
    return filled("# {} # {} #".format(*signs), cell[0], ends[0], name, ends[1])


def _fraction(command: Token, top: Tokens, bottom: Tokens) -> Tokens:
    if len(bottom) > 1 and top and {top[0].text, bottom[0].text} <= {"d", DIFFERENTIAL}:
        top, bottom = ([replace(part[0], text=DIFFERENTIAL), *part[1:]] for part in (top, bottom))
        return filled("#/#", command, top, bottom)
    return filled("[(#)/(#)]", command, top, bottom)
