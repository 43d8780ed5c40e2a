"""The first panels of an integral: cut at pieces and switches, and graded toward singular points.

A panel is the stretch from `start` to `stop` measured from an anchored point. A logarithmic panel
spaces its nodes evenly in the logarithm of that distance, which makes d**-alpha and log(d) smooth.
"""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.basis import anchored
from ldnn_cli.basis.anchored import Anchored
from ldnn_cli.expression.calculus import slope
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral
from ldnn_cli.quadrature.landmarks import arguments_read, landmarks
from ldnn_cli.quadrature.roots import Evaluator, Sites, find_roots, preimages, spread

PANEL = np.dtype(
    [
        ("row", np.int64),
        *((name, float) for name in ("anchor", "offset", "start", "stop", "end_anchor", "end_offset")),
        ("whole", bool),  # spans a full interval, whose right end is end_anchor + end_offset
        ("logarithmic", bool),
        ("tip", bool),  # its start is as near to a singular point as the rule goes
    ],
    align=True,
)
_RUNGS = (0.0, 2.5, 12.0, 55.0)  # panel ends, as log(farthest distance / distance)
_NEARLY_SINGULAR = 1 / 64  # of an interval's length


@dataclass(frozen=True)
class Range:
    """The limits of each row in increasing order, an infinite one replaced by a finite cut-off."""

    low: Anchored
    high: Anchored
    sign: Array
    open_low: Array
    open_high: Array


def make_panels(count: int, **columns: Array | float | bool) -> Array:
    panels = np.zeros(count, PANEL)
    for name, column in columns.items():
        panels[name] = column
    return panels


def integration_range(
    integral: Integral, sites: Sites, rows: int, evaluator: Evaluator, reach: float
) -> Range:
    lower, upper = (spread(evaluator.exact(end, sites), rows) for end in (integral.lower, integral.upper))
    backward = upper.beyond(lower) < 0
    low, high = (
        anchored.apply("where", Anchored(backward), *pair) for pair in ((upper, lower), (lower, upper))
    )
    open_low, open_high = np.isinf(low.anchor), np.isinf(high.anchor)
    if open_low.any() or open_high.any():
        # The cut-off lies beyond the pieces, the row's own point and every landmark in closed form.
        edges = evaluator.mesh[0].anchors
        origin = Anchored(np.float64(0.0))
        marks = [
            preimages(m.function, integral.variable, origin, sites, evaluator)
            for m in landmarks(integral.body, integral.variable)
        ]
        known = [low, high, Anchored(edges[None, [0, -1]]), *sites.values(), *filter(None, marks)]
        points = anchored.join([spread(point, rows) for point in known]).anchor
        points = np.where(np.isfinite(points), points, edges[0])
        first, last = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        margin = reach * (edges[-1] - edges[0]) + 1e-3 * (last - first) * (
            last - first > 1e3 * (edges[-1] - edges[0])
        )
        low = Anchored(np.where(open_low, first - margin, low.anchor), low.offset)
        high = Anchored(np.where(open_high, last + margin, high.anchor), high.offset)
    return Range(
        spread(low, rows),
        spread(high, rows),
        np.where(backward, -1.0, 1.0)[:, 0],
        open_low[:, 0],
        open_high[:, 0],
    )


def first_panels(
    integral: Integral, sites: Sites, span: Range, evaluator: Evaluator, depth: float
) -> tuple[Array, list[Array]]:
    """The panels, and the switches whose positions were rounded to a float, each as (rows, k)."""
    rows, variable = len(span.sign), integral.variable
    cuts, singular, rounded = [span.low, span.high], [], []
    for mark in landmarks(integral.body, variable):
        roots = find_roots(mark, variable, sites, span.low, span.high, evaluator)
        if not np.isnan(roots.anchor).all():
            cuts.append(roots)
            singular += [roots] if mark.kind == "singular" else []
            rounded += (
                [roots.anchor] if mark.kind == "switch" and slope(mark.function, variable) is None else []
            )
    for argument, owner in arguments_read(integral.body, variable):
        if (points := preimages(argument, variable, evaluator.knots(owner), sites, evaluator)) is not None:
            cuts.append(spread(points, rows))
    inner = anchored.join(cuts[2:] or cuts)
    for column in anchored.join(singular).anchor.T if singular else ():
        inner = inner.reanchored(column[:, None])
    panels = _intervals(anchored.join([span.low, span.high, inner]), span)
    return _graded(panels, anchored.join(singular), depth) if singular and len(panels) else panels, rounded


def _intervals(cuts: Anchored, span: Range) -> Array:
    keys = cuts.sort_key()
    inside = np.isfinite(cuts.anchor) & (cuts.beyond(span.low) >= 0) & (span.high.beyond(cuts) >= 0)
    order = np.argsort(np.where(inside, keys, np.inf), axis=1, kind="stable")
    anchor, offset, inside = (
        np.take_along_axis(part, order, axis=1) for part in (cuts.anchor, cuts.offset, inside)
    )
    length = np.diff(anchor, axis=1) + np.diff(offset, axis=1)
    row, column = np.nonzero(inside[:, 1:] & (length > 0))
    return make_panels(
        len(row),
        row=row,
        anchor=anchor[row, column],
        offset=offset[row, column],
        stop=length[row, column],
        end_anchor=anchor[row, column + 1],
        end_offset=offset[row, column + 1],
        whole=True,
    )


def _graded(panels: Array, singular: Anchored, depth: float) -> Array:
    """Replace each half of an interval that ends at or near a singular point by a ladder of panels."""
    points = singular.each(lambda part: part[panels["row"]])
    left = Anchored(panels["anchor"][:, None], panels["offset"][:, None])
    right = Anchored(panels["end_anchor"][:, None], panels["end_offset"][:, None])
    gaps = [np.where(gap >= 0, gap, np.inf) for gap in (left.beyond(points), points.beyond(right))]
    near = [gap.min(axis=1) < _NEARLY_SINGULAR * panels["stop"] for gap in gaps]
    affected = near[0] | near[1]
    parts = [panels[~affected]]
    for direction, gap, close, halves in zip((1, -1), gaps, near, halve(panels), strict=True):
        parts.append(halves[affected & ~close])
        index = np.flatnonzero(close)
        nearest = gap[index].argmin(axis=1)
        inner = gap[index, nearest]
        top = inner + panels["stop"][index] / 2
        bottom = np.where(inner > 0, inner, np.maximum(top * np.exp(-depth), 1e-300))
        for rung, following in zip(_RUNGS, (*_RUNGS[1:], np.inf), strict=True):
            outer = top * np.exp(-rung)
            ladder = make_panels(
                len(index),
                row=panels["row"][index],
                anchor=points.anchor[index, nearest],
                offset=points.offset[index, nearest],
                start=direction * np.maximum(bottom, top * np.exp(-following)),
                stop=direction * outer,
                logarithmic=True,
                tip=(inner == 0) & np.isinf(following),
            )
            parts.append(ladder[outer > bottom])
    return np.concatenate(parts)


def halve(panels: Array) -> tuple[Array, Array]:
    """Each panel's two halves. A whole interval's second half is measured from its own end."""
    start, stop, whole = panels["start"], panels["stop"], panels["whole"]
    geometric = np.sign(stop) * np.sqrt(np.abs(start)) * np.sqrt(np.abs(stop))
    middle = np.where(panels["logarithmic"], geometric, (start + stop) / 2)
    first, second = panels.copy(), panels.copy()
    first["stop"] = middle
    second["start"], second["stop"] = np.where(whole, 0.0, middle), np.where(whole, middle - stop, stop)
    for part in ("anchor", "offset"):
        second[part] = np.where(whole, panels[f"end_{part}"], panels[part])
    first["whole"] = second["whole"] = second["tip"] = False
    return first, second


def place_nodes(panels: Array, t: Array) -> tuple[Anchored, Array]:
    """The points at local coordinates `t` on each panel, and ds/dt there."""
    start, stop, share = panels["start"][:, None], panels["stop"][:, None], (t + 1) / 2
    distance = start + (stop - start) * share
    stretch = np.abs(stop - start) / 2
    if (logarithmic := panels["logarithmic"]).any():
        ratio = np.log(stop[logarithmic] / start[logarithmic])
        distance[logarithmic] = stop[logarithmic] * np.exp(ratio * (t - 1) / 2)
        stretch = np.repeat(stretch, len(t), axis=1)
        stretch[logarithmic] = np.abs(distance[logarithmic] * ratio) / 2
    offset = panels["offset"][:, None] if panels["offset"].any() else 0.0
    return Anchored(panels["anchor"][:, None], offset, distance), stretch
