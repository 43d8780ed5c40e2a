"""Split text into tokens, mapping the spellings of PDFs, MATLAB and NumPy to one vocabulary."""

import math
import re
import unicodedata
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Literal

from ldnn_cli.expression.functions import BUILT_IN
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError

Kind = Literal["number", "name", "sign", "end"]

_SIGNS = {
    **{sign: sign for sign in ("**", "<=", ">=", "==", "!=", "''", "..", *"+-*/^()[]{},<>=|'√!&∨;@$.")},
    "&&": "&",
    "∧": "&",
    ".^": "^",
    ".*": "*",
    "./": "/",
    "~=": "!=",
    "≤": "<=",
    "≥": ">=",
    "⩽": "<=",
    "⩾": ">=",
    "≠": "!=",
    **dict.fromkeys("−–—‐‑‒", "-"),
    **dict.fromkeys("·×⋅∙∗•", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("′’´ʹ", "'"),
    **dict.fromkeys('″"”', "''"),
    "‴": "'''",
    "⁗": "''''",
    "ˆ": "^",
    "∣": "|",
}
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ˣˢᵗⁿᵏᵃᵇ", "0123456789+-()xstnkab", strict=True))
_INVISIBLE = "\u200b\u200c\u200d\u2060\u2061\u2062\ufeff\u00ad"
_HINTS = {
    "%": "write mod(u, m) for a remainder",
    "∇": "write the derivatives out, as in u_xx + u_yy",
    ":": "an equation has a plain =, and a definition goes under 'functions:', as in f(x): x^2",
}
_LONGEST_MIXED = 20  # letters of a name such as αB
_NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^.])[0-9]*)?|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?")
_NORMAL = re.compile(r"(?:(?:scipy|sp|stats|st)\.)*norm\.(pdf|cdf)(?=\()")
_NAME = re.compile(r"(?:(?:numpy|np|math|torch|scipy|special|stats|sympy|sp)\.)*([^\W\d]\w*)")


@dataclass(frozen=True)
class Token:
    kind: Kind
    text: str
    offset: int
    spaced: bool = False  # white space stands before it

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs


def check_length(source: str) -> None:
    if len(source) > limits.EXPRESSION_CHARACTERS:
        raise ExpressionError(
            f"the expression is longer than {limits.EXPRESSION_CHARACTERS} characters", "shorten it", 0
        )


def is_blank(char: str) -> bool:
    return char.isspace() or char in _INVISIBLE


def tokenize(source: str, declared: Container[str] = ()) -> list[Token]:
    """Return the tokens of a text, and then an end token. `declared` names are not split at Greek letters."""
    check_length(source)
    text = plain_letters(source)
    tokens: list[Token] = []
    at, spaced = 0, False
    while at < len(text):
        if is_blank(text[at]):
            at, spaced = at + 1, True
            continue
        found, end = read_at(text, at, declared)
        tokens += [Token(kind, word, at, spaced and not i) for i, (kind, word) in enumerate(found)]
        at, spaced = end, False
    return [*tokens, Token("end", "", len(text))]


def spelled_name(word: str) -> str | None:
    """Return a declared name as expressions spell it (λ is lambda), or None if it is not one name."""
    try:
        tokens = tokenize(word)
    except ExpressionError:
        return None
    if [token.kind for token in tokens] == ["name", "end"]:
        return tokens[0].text
    if indexed := indexed_name(tokens, 0) if len(tokens) == 5 else None:
        return indexed
    mixed = plain_letters(word).strip()  # of Greek and Latin letters, and so kept as it is
    return mixed if mixed.isidentifier() and len(mixed) <= _LONGEST_MIXED else None


def indexed_name(tokens: Sequence[Token], at: int) -> str | None:
    """Return the name u1 for u[1], if that stands here."""
    name, *index = tokens[at : at + 4]
    is_indexed = (
        len(index) == 3 and index[0].is_sign("[") and index[1].text.isdigit() and index[2].is_sign("]")
    )
    return name.text + index[1].text if name.kind == "name" and is_indexed and not index[0].spaced else None


def plain_letters(source: str) -> str:
    return "".join(map(_plain_letter, source))


def _plain_letter(char: str) -> str:
    """Return an italic, full-width or subscript character as one plain character, so that offsets hold."""
    if char.isascii() or char in _SIGNS or char in _SUPERSCRIPTS:
        return char
    plain = unicodedata.normalize("NFKC", char)
    raised = unicodedata.decomposition(char).startswith("<super>")
    return plain if len(plain) == 1 and not raised else char


def read_at(text: str, at: int, declared: Container[str]) -> tuple[list[tuple[Kind, str]], int]:
    """Return the tokens that start at offset `at`, and the offset at which they end."""
    char = text[at]
    if number := _NUMBER.match(text, at):
        digits = re.sub("[−–]", "-", number[0])
        if math.isinf(float(digits)):
            raise ExpressionError(f"{digits[:30]} is too large for double precision", "rescale it", at)
        return [("number", digits)], number.end()
    for sign in (text[at : at + 2], char):
        if sign in _SIGNS:
            meant = _SIGNS[sign]
            return [("sign", part) for part in (meant if meant[0] == "'" else [meant])], at + len(sign)
    if char in _SUPERSCRIPTS:
        end = at
        while end < len(text) and text[end] in _SUPERSCRIPTS:
            end += 1
        raised = "".join(_SUPERSCRIPTS[letter] for letter in text[at:end])
        return [("sign", "^"), *_bracketed(raised, at)], end
    if unicodedata.decomposition(char).startswith("<fraction>") and not text[at - 1 : at].isdigit():
        return _bracketed(unicodedata.normalize("NFKC", char), at), at + 1
    if normal := _NORMAL.match(text, at):
        return [("name", f"{BUILT_IN}norm{normal[1]}")], normal.end()
    if char == "∞":
        return [("name", "inf")], at + 1
    if (name := _NAME.match(text, at)) and (word := _first_word(name[1])):
        for end in range(min(len(name[1]), _LONGEST_MIXED), len(word), -1):
            if name[1][:end] in declared:
                return [("name", name[1][:end])], name.start(1) + end
        return [("name", _spelled(word))], name.start(1) + len(word)
    raise ExpressionError(f"cannot read the character {char!r}", _HINTS.get(char, "remove or retype it"), at)


def _bracketed(text: str, at: int) -> list[tuple[Kind, str]]:
    try:
        return [(token.kind, token.text) for token in tokenize(f"({text})")[:-1]]
    except ExpressionError as error:
        raise ExpressionError(error.message, error.fix, at) from None


def _greek(char: str) -> str | None:
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, ""))
    if not found:
        return None
    name = found[2].lower().replace("lamda", "lambda")
    return name if found[1] == "SMALL" else name.capitalize()


def _first_word(run: str) -> str:
    """Return the first name in a run of letters.

    A Greek letter, with any index, is a name by itself, so that 2πx is a product.
    """
    if _greek(run[0]):
        index = re.match(r"_[A-Za-z0-9_]*|[0-9]*", run[1:])
        return run[0] + (index[0] if index else "")
    for end, char in enumerate(run):
        if not char.isascii() and (_greek(char) or unicodedata.category(char) not in ("Ll", "Lu", "Lo")):
            return run[:end]
    return run


def _spelled(word: str) -> str:
    if any(char in "ﬀﬁﬂ" for char in word):
        word = unicodedata.normalize("NFKC", word)
    return (_greek(word[0]) or word[0]) + word[1:]


def with_decimal_point(text: str) -> str:
    """Respell a lone number that has a decimal comma, such as 0,5. Other text is returned as it is."""
    found = re.fullmatch(r"\s*([-+−]?)([0-9]+),([0-9]+)([eE][-+]?[0-9]+)?\s*", text)
    if not found:
        return text
    if len(found[3]) == 3 and len(found[2]) <= 3 and int(found[2]) and not found[4]:
        fix = f"write {text.replace(',', '.')} or {text.replace(',', '')}"
        raise ExpressionError("this comma may mark decimals or thousands", fix, text.index(","))
    return text.replace(",", ".")
