"""An integration variable with a prime, as in the physicists' K(x, x') y(x') dx'."""

from collections.abc import Container, Iterator
from dataclasses import replace

from ldnn_cli.expression.dialects.derivatives import DIFFERENTIAL
from ldnn_cli.expression.dialects.splicing import Tokens, after_primes, group_end, split
from ldnn_cli.expression.functions import function_named


def with_primed_names(tokens: Tokens, taken: Container[str], functions: Container[str]) -> Tokens:
    """Where x' is integrated over, it is the name x_prime throughout."""
    dummies = {(name, primes) for name, primes in _dummies(tokens, taken) if name not in functions}
    merged, at = Tokens(), 0
    while at < len(tokens):
        token, end = tokens[at], after_primes(tokens, at + 1)
        if (token.text, end - at - 1) in dummies:
            token, at = replace(token, text=token.text + "_prime" * (end - at - 1)), end - 1
        merged.append(token)
        at += 1
    return merged


def _dummies(tokens: Tokens, taken: Container[str]) -> Iterator[tuple[str, int]]:
    is_within_integral = False
    for at, token in enumerate(tokens[:-2]):
        is_within_integral |= token.is_sign(r"\int", r"\pv")
        is_a_factor = token.text in taken and tokens[at + 1].spaced
        if is_within_integral and token.text in ("d", DIFFERENTIAL) and not is_a_factor:
            end = after_primes(tokens, at + 2)
            has_argument = tokens[end].is_sign("(") and not tokens[end].spaced
            found = [] if has_argument else tokens[at + 1 : end]
        elif function_named(token.text) in ("int", "pv") and (closing := group_end(tokens, at + 1)):
            found = [*split(tokens[at + 2 : closing - 1], ","), []][1]
        else:
            continue
        if len(found) > 1 and found[0].kind == "name" and after_primes(found, 1) == len(found):
            yield found[0].text, len(found) - 1
