"""The names of real and imaginary parts. No user can spell them, and each Im follows its real part.

An unknown y becomes "Re y" and "Im y". A parameter k keeps its name for its real part.
"""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

RE, IM = "Re ", "Im "


def is_imaginary(name: str) -> bool:
    return name.startswith(IM)


def whole_name(name: str) -> str:
    return name.removeprefix(RE).removeprefix(IM)


def taken_apart(by_part: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The real and the imaginary parts, each by the name of the whole."""
    real, imaginary = (
        {whole_name(name): value for name, value in by_part.items() if is_imaginary(name) == wanted}
        for wanted in (False, True)
    )
    return real, imaginary


def put_together(real: Mapping[str, T], imaginary: Mapping[str, T], prefix: str) -> dict[str, T]:
    """The reverse, with this `prefix` before a real part."""
    parts: dict[str, T] = {}
    for name, value in real.items():
        parts |= {prefix + name: value, IM + name: imaginary[name]} if name in imaginary else {name: value}
    return parts


def as_numbers(by_part: Mapping[str, float]) -> dict[str, float | complex]:
    real, imaginary = taken_apart(by_part)
    return {
        name: complex(value, imaginary[name]) if name in imaginary else value for name, value in real.items()
    }
