"""Text in any notation to the tokens of the one grammar."""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace

from ldnn_cli.expression.dialects.big_operators import without_big_operators
from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL, with_arabic_order, without_leibniz
from ldnn_cli.expression.dialects.latex import with_bracketed_arguments, without_commands
from ldnn_cli.expression.dialects.latex_lexer import is_latex, latex_tokens
from ldnn_cli.expression.dialects.primed import with_primed_names
from ldnn_cli.expression.dialects.splicing import Tokens, check_depth
from ldnn_cli.expression.dialects.systems import with_plain_greek, without_quadrature_options, without_systems
from ldnn_cli.expression.functions import function_named
from ldnn_cli.expression.lexer import Token, check_length, indexed_name, tokenize
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files.errors import ExpressionError

_CONNECTIVES = {"and": "&", "or": "∨"}


def translate(text: str, scope: Scope, hidden: Sequence[str] = ()) -> Tokens:
    """The names in `scope`, and those `hidden`, are the user's own and never notation."""
    check_length(text)
    text = without_quadrature_options(with_plain_greek(text))
    taken = frozenset((*scope.names, *hidden))
    if is_latex(text):
        tokens = _with_indexed_names(latex_tokens(text, taken), taken)
        check_depth(tokens)
        tokens = with_primed_names(without_commands(tokens, taken), taken, scope.functions)
        tokens = without_big_operators(
            without_leibniz(with_arabic_order(tokens, taken), taken, scope.axes), taken
        )
        tokens = with_bracketed_arguments(tokens, scope)
        return [replace(token, text="d") if token.text == DIFFERENTIAL else token for token in tokens]
    tokens = _with_indexed_names(tokenize(text, taken), taken)
    check_depth(tokens)
    if len(tokens) > 2 and tokens[-2].is_sign(";"):
        del tokens[-2]
    tokens = with_arabic_order(with_primed_names(tokens, taken, scope.functions), taken)
    tokens = without_systems(without_leibniz(tokens, taken, scope.axes), scope, taken)
    return [
        Token("sign", _CONNECTIVES[token.text], token.offset)
        if token.text in _CONNECTIVES and token.text not in taken and token.spaced and following.spaced
        else token
        for token, following in zip(tokens, [*tokens[1:], tokens[-1]], strict=True)
    ]


def indexed_names(texts: Sequence[str], taken: Container[str]) -> list[str]:
    """Return u1 and u2 if these texts have u[1] and u[2], and no u of any other form."""
    indexed, plain = dict[str, str](), set[str]()
    for text in texts:
        with suppress(ExpressionError):  # it is reported where the text is parsed
            tokens = latex_tokens(text, taken) if is_latex(text) else tokenize(text, taken)
            for at, token in enumerate(tokens):
                is_free = token.text not in taken and not function_named(token.text)
                if (name := indexed_name(tokens, at)) and is_free and token.text not in ("D", "Derivative"):
                    indexed[name] = token.text
                else:
                    plain.add(token.text)
    return [name for name, family in indexed.items() if family not in plain]


def _with_indexed_names(tokens: Tokens, taken: Container[str]) -> Tokens:
    """u[1] is the name u1 wherever that is known and u itself is not."""
    merged, at = Tokens(), 0
    while at < len(tokens):
        name = indexed_name(tokens, at)
        is_known = name in taken and tokens[at].text not in taken and not function_named(tokens[at].text)
        merged.append(replace(tokens[at], text=name) if name and is_known else tokens[at])
        at += 4 if is_known else 1
    return merged
