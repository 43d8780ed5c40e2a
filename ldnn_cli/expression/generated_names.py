"""The names that the program makes up. No user can spell them, so they never clash with a user's names.

There are three kinds, and only this module knows how they are spelt:

- temporary symbols, such as a dummy variable of integration;
- auxiliary unknowns, which a study derives from a user's unknown, such as the second mode of an eigenproblem;
- real and imaginary parts. An unknown y becomes "Re y" and "Im y", and each Im follows its real part. A
  parameter k keeps its name for its real part.
"""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

RE, IM = "Re ", "Im "
_MARK = "%"  # The lexer refuses it.


def temporary(label: object) -> str:
    """Return the name of a temporary symbol. The same label gives the same name."""
    return f"{_MARK}{label}"


def is_temporary(name: str) -> bool:
    return name.startswith(_MARK)


def auxiliary(unknown: str, label: str) -> str:
    """Return the name of a further unknown that is derived from this one, and is as singular as it."""
    return f"{unknown}{_MARK}{label}"


def origin(name: str) -> str:
    """Return the unknown that an auxiliary one is derived from. Any other name is returned as it is."""
    return name.partition(_MARK)[0]


def is_imaginary(name: str) -> bool:
    return name.startswith(IM)


def whole_name(name: str) -> str:
    """Return the name of the complex quantity of which this is the real or the imaginary part."""
    return name.removeprefix(RE).removeprefix(IM)


def taken_apart(by_part: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """Return the real parts and the imaginary parts, each keyed by the name of the complex quantity."""
    real, imaginary = (
        {whole_name(name): value for name, value in by_part.items() if is_imaginary(name) == wanted}
        for wanted in (False, True)
    )
    return real, imaginary


def put_together(real: Mapping[str, T], imaginary: Mapping[str, T], prefix: str) -> dict[str, T]:
    """Undo `taken_apart`, with `prefix` before the real part of each complex quantity."""
    parts: dict[str, T] = {}
    for name, value in real.items():
        parts |= {prefix + name: value, IM + name: imaginary[name]} if name in imaginary else {name: value}
    return parts


def as_numbers(by_part: Mapping[str, float]) -> dict[str, float | complex]:
    """Return the values by name, with real and imaginary parts joined into complex numbers."""
    real, imaginary = taken_apart(by_part)
    return {
        name: complex(value, imaginary[name]) if name in imaginary else value for name, value in real.items()
    }
