"""A power of the distance from a point, by which the network's output is multiplied.

With it a bounded network stands for a solution that is unbounded there, or that vanishes like a root.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

from ldnn_cli.expression.generated_names import origin
from ldnn_cli.expression.tree import ONE, ZERO, Expr, Number, call


@dataclass(frozen=True)
class Power:
    unknown: str
    point: float
    side: int  # 1 if it acts to the right of the point, and -1 to the left
    exponent: float
    length: float  # distances are measured in this
    inner: bool = False  # the domain goes on at the other side, where the factor is 1
    levels_off: bool = False  # toward 1, beyond `length`
    spare: bool = False  # no solution is free at this end, so the equation gets one more point there
    doubt: float = 0.0  # in the exponent

    @property
    def is_a_seam(self) -> bool:
        """Where a periodic pole leaves the domain at one end and comes back at the other."""
        return self.inner and not self.exponent

    def tree(self, x: Expr) -> Expr:
        distance = call("+", *((x, Number(-self.point)), (Number(self.point), call("neg", x)))[self.side < 0])
        unit = call("+", distance, Number(self.length)) if self.levels_off else Number(self.length)
        factor = call("**", call("/", distance, unit), Number(self.exponent))
        return call("where", call(">", distance, ZERO), factor, ONE) if self.inner else factor


def powers_of(powers: Sequence[Power], name: str) -> list[Power]:
    """A study's copy of an unknown has its name and then a % sign."""
    return [power for power in powers if power.unknown == origin(name)]


def weight(powers: Sequence[Power], x: Expr) -> Expr:
    factors = [power.tree(x) for power in powers if power.exponent]
    return reduce(lambda a, b: call("*", a, b), factors) if factors else ONE


def moved_along(
    powers: Sequence[Power], old: tuple[float, float], new: tuple[float, float]
) -> tuple[Power, ...]:
    """With the ends of the domain."""
    ends, ratio = dict(zip(old, new, strict=True)), (new[1] - new[0]) / (old[1] - old[0])
    return tuple(
        replace(
            power,
            point=ends.get(power.point, power.point),
            length=power.length * (ratio if math.isfinite(ratio) else 1),
        )
        for power in powers
    )
