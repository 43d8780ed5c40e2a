"""Text in any notation to the tokens of the one grammar."""

from collections.abc import Sequence
from dataclasses import replace

from ldnn_cli.expression.dialects.big_operators import without_big_operators
from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL, with_arabic_order, without_leibniz
from ldnn_cli.expression.dialects.latex import with_bracketed_arguments, without_commands
from ldnn_cli.expression.dialects.latex_lexer import is_latex, latex_tokens
from ldnn_cli.expression.dialects.primed import with_primed_names
from ldnn_cli.expression.dialects.splicing import Tokens, check_depth
from ldnn_cli.expression.dialects.systems import with_plain_greek, without_quadrature_options, without_systems
from ldnn_cli.expression.lexer import Token, check_length, tokenize
from ldnn_cli.expression.scope import Scope

_CONNECTIVES = {"and": "&", "or": "∨"}


def translate(text: str, scope: Scope, hidden: Sequence[str] = ()) -> Tokens:
    """The names in `scope`, and those `hidden`, are the user's own and never notation."""
    check_length(text)
    text = without_quadrature_options(with_plain_greek(text))
    taken = frozenset((*scope.names, *hidden))
    if is_latex(text):
        tokens = latex_tokens(text, taken)
        check_depth(tokens)
        tokens = with_primed_names(without_commands(tokens, taken), taken, scope.functions)
        tokens = without_big_operators(
            without_leibniz(with_arabic_order(tokens, taken), taken, scope.axes), taken
        )
        tokens = with_bracketed_arguments(tokens, scope)
        return [replace(token, text="d") if token.text == DIFFERENTIAL else token for token in tokens]
    tokens = tokenize(text, taken)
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
