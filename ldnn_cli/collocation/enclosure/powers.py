"""Powers, roots and logarithms on logarithmic sides, where a steep one may still be seen in full.

1/(1 + x**2) falls by many decades on such a side, but only by a bounded factor from one sample to the next.
"""

from collections.abc import Mapping

import numpy as np

from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.stretches import lengths, spans
from ldnn_cli.expression.calculus import slope
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Call, Expr, Number, Unknown, contains


def exponent(outer: Expr) -> float | None:
    """The power that a call takes of its argument, a logarithm counting as the first."""
    match outer:
        case Call("**", (_, Number(power))):
            return abs(power)
        case Call("/" | "sqrt" | "log" | "log1p", _):
            return 1.0
    return None


def folds(ranges: Ranges, node: Expr, name: str, gaps: Mapping[str, Array]) -> Array:
    """The most e-folds by which `node` changes between samples along one side; infinite if it may vanish."""
    names, unbounded = ranges.moving(node), np.full(len(ranges), np.inf)
    if name not in names:
        return np.zeros(len(ranges))
    if all(slope(node, each) is not None for each in names) and not contains(node, Unknown):
        side, values = ranges.sides[name], ranges.values(node)
        distance = np.abs(ranges.points(names, 3)[name].distance)
        step = np.where(
            side["logarithmic"][:, None], np.sqrt(spans(side))[:, None] * distance, lengths(side)[:, None]
        )
        found = gaps[name] * ranges.slope(node, name).largest * (step / np.abs(values)).max(axis=1)
        return np.where(ranges.plain(node).smallest > 0, found, np.inf)
    if not isinstance(node, Call):  # an unknown changes by no more than across the whole box
        own = ranges.plain(node)
        return np.where(own.smallest > 0, np.log(own.largest / own.smallest), unbounded)
    parts = [folds(ranges, arg, name, gaps) for arg in node.args]
    if node.name in ("*", "/", "neg", "abs", "sqrt"):
        return np.asarray(sum(parts))
    if node.name == "+":  # terms of one sign cannot cancel
        terms = [ranges.plain(arg) for arg in node.args]
        rising, falling = (np.ones(len(ranges), bool) for _ in range(2))
        for term in terms:
            rising, falling = rising & (term.low >= 0), falling & (term.high <= 0)
        return np.where(rising | falling, np.max(parts, axis=0), np.inf)
    power = exponent(node) if node.name == "**" else None
    return unbounded if power is None else power * parts[0]
