"""The ways in which other systems write the definition of a function: its name, arguments and body."""

import re
from collections.abc import Sequence

from ldnn_cli.expression.dialects.latex import without_commands
from ldnn_cli.expression.dialects.latex_lexer import is_latex, latex_tokens
from ldnn_cli.expression.lexer import spelled_name
from ldnn_cli.files.errors import ExpressionError

_WORD = r"\\?[^\W\d]\w*"
_LIST = rf"\s*({_WORD}(?:\s*,\s*{_WORD})*)\s*"
_HEAD = re.compile(r"([^()\[\]]*?)(?:\\left)?[(\[](.*?)(?:\\right)?[)\]]\s*")
_ANONYMOUS = re.compile(
    rf"\s*(?:@\s*\({_LIST}\)"  # MATLAB
    rf"|lambda\s{_LIST}:"  # Python
    rf"|function\s*\({_LIST}\)"  # R
    rf"|[({{]?{_LIST}[)}}]?\s*(?:\|?->|→|↦|\\mapsto\b))"  # Maple, Julia, Mathematica and mathematics
)
_PATTERN = re.compile(r"(.*[^_])_(?:Real|Integer|Complex)?(?:\?\w+)?")  # as in t_ or t_?NumericQ
_DEFINED = rf"(?<![\w\\])({_WORD}(?:\([^()]*\)|\[[^\[\]]*\])?)\s*"


def split_definitions(text: str) -> list[tuple[int, str, str]]:
    """Return the offset, the head and the body of each definition such as f[x_] := x^2 in this text.

    YAML joins lines that have no key, so there may be several. Only the first may have a plain = sign.
    """
    first = re.match(_DEFINED + "(?::?=(?!=)|<-)", text)
    heads = [first, *re.compile(_DEFINED + ":=").finditer(text, first.end())] if first else []
    ends = [*(head.start() for head in heads[1:]), len(text)]
    return [
        (head.start(), head[1], text[head.end() : end].strip().rstrip(":;"))
        for head, end in zip(heads, ends, strict=False)
    ]


def split_head(head: str) -> tuple[str, list[str]]:
    """Return the name and the arguments of a head such as K(x, s), as they are written."""
    # YAML cuts f = lambda x: ... at its colon.
    found = _HEAD.fullmatch(head := head.strip("$ ")) or re.fullmatch(r"(\w+)\s*=\s*lambda\s(.*)", head)
    return (found[1], found[2].split(",")) if found else (head, [])


def split_anonymous(text: str) -> tuple[list[str], str]:
    """Return the arguments of an anonymous function such as @(x, s) x - s, if it is one, and its body.

    Blanks stand for what is taken off, so that a fault in the body keeps its place.
    """
    text = re.sub(r"^\s*:?=", lambda sign: " " * len(sign[0]), text)
    found = _ANONYMOUS.match(text)
    if not found:
        return [], text
    return found[found.lastindex or 0].split(","), " " * found.end() + text[found.end() :]


def without_patterns(arguments: Sequence[str], body: str) -> list[str]:
    """Mathematica's t_ stands for t, unless the body itself has a name t_."""
    names = []
    for word in map(str.strip, arguments):
        pattern = _PATTERN.fullmatch(word)
        is_used = re.search(rf"(?<!\w){re.escape(word)}(?!\w)", body)
        names.append(pattern[1] if pattern and not is_used else word)
    return names


def plain_name(word: str) -> str:
    """Return a name in LaTeX, such as \\mu_{0}, as expressions know it. Any other word stays as it is."""
    if spelled_name(word) or not is_latex(word):
        return word
    try:
        *tokens, _ = without_commands(latex_tokens(word, ()), ())
    except ExpressionError:
        return word
    return tokens[0].text if [token.kind for token in tokens] == ["name"] else word
