"""Split LaTeX into tokens. Commands and braces are signs, and each letter of an unknown word is a name."""

import re
import unicodedata
from collections.abc import Container
from dataclasses import replace

from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL
from ldnn_cli.expression.dialects.splicing import Tokens, filled
from ldnn_cli.expression.functions import constant_named, function_named
from ldnn_cli.expression.lexer import Token, is_blank, plain_letters, read_at
from ldnn_cli.files.errors import ExpressionError

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|"
    "chi|psi|omega"
)
_LOOKS_LIKE_LATEX = re.compile(r"\\|[\^_]\{|^\s*\$|[∫⨍∑∂]")
_BLANK = re.compile(
    r"\\(?:begin|end)\{(?:equation|align|aligned|gather|multline|split|eqnarray|displaymath)\*?\}"
    r"|\\(?:tag|label|hspace)\*?\{[^{}]*\}|\\(?:left|right)\.|\\[,;:! ()\[\]]|[$~]"
    r"|\\(?:left|right|[Bb]igg?[lr]?|q?quad|displaystyle|textstyle|(?:no)?limits|nonumber|notag|rm|it|space)"
    r"(?![A-Za-z])"
)
_WORD = re.compile(r"\\(?:math(?:rm|it|sf|bf|op)|operatorname\*?|text(?:rm|it)?|mbox)\s*\{([\w\s,.]*)\}")
_COMMAND = re.compile(r"\\(?:begin|end)\{[a-z*]*\}|\\[A-Za-z]+|\\.|[{}_&∫∑∂]")
_PRINCIPAL = re.compile(
    r"(?:\\(?:math[a-z]+|text|operatorname)\s*\{\s*(?:[Pp]\.?\s*[Vv]\.?|P)\s*\}|[Pp]\.\s*[Vv]\.|PV)"
    r"(?:\s|\\[,;! ])*(?:\\int(?![A-Za-z])|∫)|\\(?:fint|dashint)(?![A-Za-z])|⨍"
)
_BRACED_ARRAY = re.compile(r"\\(?:\{|lbrace)\s*\\begin\{(?:array\}\s*\{[lcr]*|matrix)\}")
_LETTERS = re.compile(r"[A-Za-z]+")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_NAMES = {"infty": "inf", "ell": "l", "hbar": "hbar", "Re": "re", "Im": "im"}
_OPENERS = {r"\lfloor": "floor(", r"\lceil": "ceil("}
_WITH_EXPONENT = re.compile(r"([0-9][0-9.]{0,30})e([-+][0-9]+)")
_SIGNS = {
    **dict.fromkeys((r"\cdot", r"\times", r"\ast"), "*"),
    **dict.fromkeys((r"\le", r"\leq", r"\leqslant"), "<="),
    **dict.fromkeys((r"\ge", r"\geq", r"\geqslant"), ">="),
    **dict.fromkeys((r"\ne", r"\neq"), "!="),
    **dict.fromkeys((r"\vert", r"\lvert", r"\rvert", r"\mid"), "|"),
    **dict.fromkeys((r"\dfrac", r"\tfrac", r"\cfrac"), r"\frac"),
    **dict.fromkeys((r"\{", r"\lbrace", r"\lbrack"), "["),
    **dict.fromkeys((r"\}", r"\rbrace", r"\rbrack"), "]"),
    **dict.fromkeys((r"\rfloor", r"\rceil"), ")"),
    **dict.fromkeys(("∫", r"\intop"), r"\int"),
    "∑": r"\sum",
    r"\lt": "<",
    r"\gt": ">",
    r"\div": "/",
    r"\prime": "'",
    r"\begin{dcases}": r"\begin{cases}",
    **dict.fromkeys((r"\end{dcases}", r"\end{array}", r"\end{matrix}"), r"\end{cases}"),
}


def is_latex(text: str) -> bool:
    return bool(_LOOKS_LIKE_LATEX.search(text))


def is_command(word: str) -> bool:
    """Return whether a backslash before this word makes a common LaTeX command."""
    common = ("frac", "begin", "right", "bigg", "big", "text", "tag", "nonumber")
    return word in common or f"\\{word}" in _SIGNS or bool(_name_of(word))


def _name_of(command: str) -> str | None:
    letter = command.removeprefix("var")
    if _GREEK.fullmatch(letter.lower()):
        return letter
    return _NAMES.get(command) or (command if _is_function(command) else None)


def _is_function(word: str) -> bool:
    return (len(word) > 2 or word in ("ln", "Ei", "Si", "Ci")) and function_named(word) not in (
        None,
        "int",
        "sum",
    )


def latex_tokens(source: str, taken: Container[str]) -> Tokens:
    text, tokens = plain_letters(source), Tokens()
    at, spaced = 0, False
    while at < len(text):
        if blank := _BLANK.match(text, at) or is_blank(text[at]):
            spaced = spaced or blank is True or not re.match(r"\\(left|right|[Bb]ig)", blank[0])
            at = at + 1 if blank is True else blank.end()
            continue
        found, end = _read(source, text, at, taken)
        tokens += [replace(token, spaced=spaced and not index) for index, token in enumerate(found)]
        at, spaced = end, not found
    while tokens and tokens[-1].is_sign(",", ".", ";", r"\\"):  # the sentence's own
        tokens.pop()
    return [*tokens, Token("end", "", len(text))]


def _read(source: str, text: str, at: int, taken: Container[str]) -> tuple[Tokens, int]:
    if _is_subscript(source[at]):
        end = next((k for k in range(at, len(text)) if not _is_subscript(source[k])), len(text))
        inside = [replace(token, offset=at) for token in latex_tokens(text[at:end], taken)[:-1]]
        return [Token("sign", "_", at), Token("sign", "{", at), *inside, Token("sign", "}", at)], end
    if (mark := _PRINCIPAL.match(text, at)) and not any(word in taken for word in re.findall("PV?", mark[0])):
        return [Token("sign", r"\pv", at)], mark.end()
    if array := _BRACED_ARRAY.match(text, at):
        return [Token("sign", r"\begin{cases}", at)], array.end()
    if word := _WORD.match(text, at):
        content = word[1].strip(" ,.")
        if " " in content:
            raise ExpressionError("this is text, not mathematics", "remove it", at)
        # In the condition of a case, these words mean nothing.
        return [] if content in ("", "if", "for", "when") else [
            Token("name", DIFFERENTIAL if content == "d" else content, at)
        ], word.end()
    if command := _COMMAND.match(text, at):
        if command[0] in ("∂", r"\partial"):
            return [Token("name", DIFFERENTIAL, at)], command.end()
        if command[0] in _OPENERS:
            return filled(_OPENERS[command[0]], Token("sign", "", at)), command.end()
        name = None if command[0] == r"\sqrt" else _name_of(command[0][1:])
        token = Token("name", name, at) if name else Token("sign", _SIGNS.get(command[0], command[0]), at)
        return [token], command.end()
    if letters := _LETTERS.match(text, at):
        whole = _NAME.match(text, at)
        for found in (whole[0] if whole else "", letters[0]):
            if found in taken or _is_function(found) or constant_named(found) or found == "int":
                return [Token("name", found, at)], at + len(found)
        return [Token("name", char, at + k) for k, char in enumerate(letters[0])], letters.end()
    if number := _WITH_EXPONENT.match(text, at):
        fix = rf"write {number[1]}\cdot 10^{{{number[2]}}} or {number[1]} e {number[2]}"
        raise ExpressionError("this e may start an exponent, or be Euler's number", fix, at)
    # A Greek letter must leave its subscript alone.
    end = at + 1 if text[at].isalpha() and text[at + 1 : at + 2] == "_" else len(text)
    parts, end = read_at(text[:end] if end < len(text) else text, at, taken)
    return [Token(kind, word, at) for kind, word in parts], end


def _is_subscript(char: str) -> bool:
    return unicodedata.decomposition(char).startswith("<sub>")
