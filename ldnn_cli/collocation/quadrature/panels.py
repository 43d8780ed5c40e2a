"""The initial panels of an integral: cut at edges and switches, and graded toward singular points."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.basis import anchored
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.formulas import may_cancel
from ldnn_cli.collocation.basis.legendre import basis, gauss, projection
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, spread, take
from ldnn_cli.collocation.enclosure.stretches import (
    FARTHEST,
    NEAREST,
    halve,
    lengths,
    make_stretches,
    spans,
    whole_stretches,
)
from ldnn_cli.collocation.quadrature.breakpoints import (
    arguments_of_functions,
    breakpoints_of,
    find_roots,
    preimages,
)
from ldnn_cli.expression.calculus import slope
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Integral, Unknown, contains, walk

# The edges of the graded panels, as fractions of the largest distance from the singular point. Panels with
# many nodes can be longer, so fewer will do.
_ELEMENTS, _LONG_ELEMENTS = np.exp([0.0, -2.5, -12.0, -55.0, -np.inf]), np.exp([0.0, -4.0, -33.0, -np.inf])
_MANY_NODES = 34
_NEARLY_SINGULAR = 1 / 64  # of an interval's length
_BESIDE_A_REMOVABLE_POINT = (
    1e-6  # Past a corner of a curve it is not removable, and halving would not find it.
)
_NEAR_A_SINGULAR_POINT = 1 / 2  # further off, a logarithmic piece's coordinate is as good as affine
_SHALLOW = 33.0  # e-folds, within which a logarithm has 1e-13 of its integral; the tip accounts for that
_WORTH_SIFTING = 16  # edges
_CLEAR = 1e-12  # of a position: well above its rounding
# If the cut-off must cover more than this many lengths of the mesh, the margin beyond it grows by the inverse
# of this number times the covered length.
_REMOTE = 1e3


@dataclass(frozen=True)
class Range:
    """The limits of each row in increasing order, with an infinite one replaced by a finite cut-off.

    `sign` is -1 where the limits were swapped, and `open_low` and `open_high` mark the infinite ones.
    """

    low: Anchored
    high: Anchored
    sign: Array
    open_low: Array
    open_high: Array


def integration_range(
    integral: Integral, sites: Sites, rows: int, evaluator: Evaluator, reach: float
) -> Range:
    """Return the limits of the integral for each row.

    An infinite one is cut off at least `reach` lengths of the mesh beyond the last known feature.
    """
    lower, upper = (spread(evaluator.exact(end, sites), rows) for end in (integral.lower, integral.upper))
    backward = upper.beyond(lower) < 0
    low, high = (
        anchored.apply("where", Anchored(backward), *pair) for pair in ((upper, lower), (lower, upper))
    )
    open_low, open_high = np.isinf(low.anchor), np.isinf(high.anchor)
    if open_low.any() or open_high.any():
        # The cut-off lies beyond the pieces, the row's own point and every breakpoint in closed form.
        axes = [
            owner
            for _, owner in arguments_of_functions(integral.body, integral.variable)
            if isinstance(owner, int)
        ]
        edges = evaluator.mesh[max(axes, default=0)].anchors
        origin = Anchored(np.float64(0.0))
        marks = [
            preimages(m.function, integral.variable, origin, sites, evaluator)
            for m in breakpoints_of(integral.body, integral.variable)
        ]
        known = [low, high, Anchored(edges[None, [0, -1]]), *sites.values(), *filter(None, marks)]
        points = anchored.join([spread(point, rows) for point in known]).anchor
        points = np.where(np.isfinite(points), points, edges[0])
        first, last = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        margin = reach * (edges[-1] - edges[0]) + (last - first) / _REMOTE * (
            last - first > _REMOTE * (edges[-1] - edges[0])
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
    integral: Integral,
    sites: Sites,
    span: Range,
    evaluator: Evaluator,
    depth: float,
    nodes: int,
    at_sites: bool,
) -> tuple[Array, list[tuple[Expr, Array]]]:
    """Return the initial panels of all rows, and the switches whose positions are only known as floats.

    Panels end at the integrand's breakpoints, and where an affine argument crosses an edge of the mesh or a
    knot. They are graded toward singular points, down to exp(-depth). `at_sites` also cuts at each row's
    point x, from which x - s is exact however large x is. Each switch comes as its function and its zeros,
    (rows, k).
    """
    rows, variable = len(span.sign), integral.variable
    cuts, rounded = [span.low, span.high], []
    centres: list[tuple[Anchored, float]] = []  # points to grade toward, and how near an interval must be
    cuts += [spread(point, rows) for point in sites.values() if at_sites]
    deepest = 0.0
    for mark in breakpoints_of(integral.body, variable):
        roots = find_roots(mark.function, variable, sites, span.low, span.high, evaluator)
        if not np.isnan(roots.anchor).all():
            cuts.append(roots)
            if mark.kind == "singular":
                needed = _needed_depths(integral, sites, span, roots, evaluator, depth)
                centres += [
                    (roots.at(np.s_[:, chosen]), reach)
                    for chosen, reach in (
                        (needed > 0, _NEARLY_SINGULAR),
                        (needed == 0, _BESIDE_A_REMOVABLE_POINT),
                    )
                    if chosen.any()
                ]
                deepest = max(deepest, needed.max())
            rounded += (
                [(mark.function, roots.anchor)]
                if mark.kind == "switch" and slope(mark.function, variable) is None
                else []
            )
    singular = [points for points, _ in centres]
    for argument, owner in arguments_of_functions(integral.body, variable):
        if (points := preimages(argument, variable, evaluator.knots(owner), sites, evaluator)) is not None:
            cuts.append(spread(_within(points, span), rows))
            if (origins := evaluator.singular_points(owner)) is not None:
                origins = preimages(argument, variable, origins, sites, evaluator) or origins
                centres.append((spread(origins, rows), _NEAR_A_SINGULAR_POINT))
                deepest = depth
    inner = anchored.join(cuts[2:] or cuts)
    for column in anchored.join(singular).anchor.T if singular else ():
        inner = inner.reanchored(column[:, None])
    panels = _intervals(anchored.join([span.low, span.high, inner]), span)
    if centres and len(panels):
        reaches = np.concatenate([np.full(points.shape[1], reach) for points, reach in centres])
        elements = _LONG_ELEMENTS if nodes >= _MANY_NODES else _ELEMENTS
        panels = _graded(panels, anchored.join([points for points, _ in centres]), reaches, deepest, elements)
    return panels, rounded


def _needed_depths(
    integral: Integral, sites: Sites, span: Range, roots: Anchored, evaluator: Evaluator, depth: float
) -> Array:
    """Return the e-folds of grading that each column of singular points needs, which is at most `depth`.

    Only an integrand that may cancel or holds a known integral is examined, as its nodes near such a point
    are dear. It is sampled on both sides of the point in one typical row. If it is smooth there, the
    singularity is removable and needs no grading. If it is as mild as a logarithm, `_SHALLOW` is enough.
    Should another row differ, its panels fail their tests and are halved.
    """
    needed, found = np.full(roots.shape[1], depth), np.isfinite(roots.anchor)
    inner = [node for node in walk(integral.body) if isinstance(node, Integral)]
    if not (may_cancel(integral.body) or inner) or any(contains(node, Unknown) for node in inner):
        return needed
    needed[~found.any(axis=0)] = 0.0
    columns = np.repeat(np.flatnonzero(found.any(axis=0)), 2)
    rows = np.array([np.flatnonzero(each)[each.sum() // 2] for each in found.T[columns]])
    shares = np.append((gauss(16)[0] + 1) / 128, np.exp([-_SHALLOW, -2 * _SHALLOW]))
    distance = span.high.beyond(span.low)[rows] * np.resize([1.0, -1.0], len(rows))[:, None] * shares
    beside = roots.at(np.s_[rows, columns, None])._replace(distance=distance)
    values = evaluator.smoothed().value(integral.body, {**take(sites, rows), integral.variable: beside})
    values = np.nan_to_num(filled(values, distance.shape), nan=0.0)  # It may be undefined on one side.
    size, series = np.abs(values[:, :16]).max(axis=1), values[:, :16] @ projection(16).T
    misses = np.append(series[:, -2:], values[:, 16:] - series @ basis(np.full(2, -1.0), 16).T, axis=1)
    is_smooth = np.abs(misses).max(axis=1) <= 1e-10 * size  # well above the samples' rounding
    is_mild = np.abs(values[:, 16:]).max(axis=1) <= 1e3 * size  # A logarithm grows by far less.
    each_side = np.where(is_smooth, 0.0, np.where(is_mild, min(_SHALLOW, depth), depth))
    needed[columns[::2]] = each_side.reshape(-1, 2).max(axis=1)
    return needed


def _within(points: Anchored, span: Range) -> Anchored:
    """Drop the columns of `points` that lie outside every row's range, as most do in a long march."""
    if points.shape[1] < _WORTH_SIFTING:
        return points
    places, low, high = points.total(), span.low.total().min(), span.high.total().max()
    margin = _CLEAR * max(abs(low), abs(high))
    near = ((places >= low - margin) & (places <= high + margin)).any(axis=0)
    return points.each(lambda part: part[:, near] if part.shape[1] > 1 else part) if near.any() else points


def _intervals(cuts: Anchored, span: Range) -> Array:
    """Return a panel between each two consecutive `cuts` (rows, k) that lie within their row's range."""
    keys = cuts.sort_key()
    inside = np.isfinite(cuts.anchor) & (cuts.beyond(span.low) >= 0) & (span.high.beyond(cuts) >= 0)
    order = np.argsort(np.where(inside, keys, np.inf), axis=1, kind="stable")
    anchor, offset, inside = (
        np.take_along_axis(part, order, axis=1) for part in (cuts.anchor, cuts.offset, inside)
    )
    length = np.diff(anchor, axis=1) + np.diff(offset, axis=1)
    row, column = np.nonzero(inside[:, 1:] & (length > 0))
    low, high = (Anchored(anchor[row, k], offset[row, k]) for k in (column, column + 1))
    return whole_stretches(row, low, high)


def _graded(panels: Array, singular: Anchored, reaches: Array, depth: float, elements: Array) -> Array:
    """Replace each half of an interval that ends at or near a singular point by logarithmic panels.

    Their edges lie at the fractions `elements` of the largest distance from that point. If the interval
    touches the point, the innermost panel is marked as a tip. A point is near within its share `reaches` of
    an interval's length. Only the integrand's own singular points grade an interval that touches them. At the
    origin of a logarithmic piece that interval lies in an affine piece, and at a removable point it is
    smooth.
    """
    points = singular.each(lambda part: part[panels["row"]])
    left = Anchored(panels["anchor"][:, None], panels["offset"][:, None])
    right = Anchored(panels["end_anchor"][:, None], panels["end_offset"][:, None])
    reach = panels["stop"][:, None] * reaches
    gaps = [
        np.where(np.where(reaches == _NEARLY_SINGULAR, gap >= 0, gap > 0) & (gap < reach), gap, np.inf)
        for gap in (left.beyond(points), points.beyond(right))
    ]
    near = [gap.min(axis=1) < np.inf for gap in gaps]
    affected = near[0] | near[1]
    parts = [panels[~affected]]
    for direction, gap, close, halves in zip((1, -1), gaps, near, halve(panels), strict=True):
        parts.append(halves[affected & ~close])
        index = np.flatnonzero(close)
        nearest = gap[index].argmin(axis=1)
        inner = gap[index, nearest]
        top = inner + panels["stop"][index] / 2
        # A tip must lie well within the distance to the next singular point.
        following = np.where(gap[index] > 0, gap[index], np.inf).min(axis=1)
        deepest = np.where(following < top * np.exp(-depth / 2), following, top) * np.exp(-depth)
        bottom = np.where(inner > 0, inner, np.maximum(deepest, NEAREST))
        ends = top[:, None] * elements
        interval, element = np.nonzero(ends[:, :-1] > bottom[:, None])
        parts.append(
            make_stretches(
                len(interval),
                row=panels["row"][index[interval]],
                anchor=points.anchor[index, nearest][interval],
                offset=points.offset[index, nearest][interval],
                start=direction * np.maximum(bottom[interval], ends[interval, element + 1]),
                stop=direction * ends[interval, element],
                logarithmic=True,
                tip=(inner[interval] == 0) & (ends[interval, element + 1] <= bottom[interval]),
            )
        )
    return np.concatenate(parts)


# ------------------------------------------------------------------------------------------------------------
# The panels of an infinite range of integration, from its cut-off outward.

_FAR_ELEMENTS = (0.0, 1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 25.0, 55.0, 120.0)  # log(distance / first distance)
_NEGLIGIBLE = 1e-17
_TIGHT_SPAN = 2.0  # on a panel of at most this many e-folds, an enclosure is tight enough to use


def far_panels(
    span: Range, density: Callable[[Array], Array], bound: Callable[[Array], Array], size: Array
) -> tuple[Array, Array]:
    """Return logarithmic panels beyond the cut-offs, and the rows whose integrand never becomes negligible.

    Panels are added outward until the integrand is negligible relative to the integral of its magnitude so
    far, which starts at `size`. Enclosures then search the rest of the range. `density` samples the integrand
    times ds/dt on panels, and `bound` gives an upper bound on the integrand's magnitude there.
    """
    parts, unending = [], np.zeros(len(size), bool)
    length = span.high.beyond(span.low)[:, 0]
    for direction, cut_off, is_open in ((-1, span.low, span.open_low), (1, span.high, span.open_high)):
        rows, outward, beyond = np.flatnonzero(is_open), [make_stretches(0)], [make_stretches(0)]
        lost, seen = np.zeros(len(size), bool), size.astype(float)
        for element, following in itertools.pairwise(_FAR_ELEMENTS):
            step = direction * length[rows]
            panels = make_stretches(
                len(rows),
                row=rows,
                anchor=cut_off.anchor[rows, 0] - step,
                start=step * np.exp(element),
                stop=step * np.exp(following),
                logarithmic=True,
            )
            values = np.abs(density(panels))
            # Far out, inf*0 is NaN. That is harmless once what came before it has died away.
            finite = np.asarray(np.isfinite(values).all(axis=1))
            last = np.take_along_axis(
                values, np.maximum(np.isfinite(values).cumprod(axis=1).sum(axis=1) - 1, 0)[:, None], 1
            )[:, 0]
            lost[rows[~finite & ~(np.fmax(values[:, 0], last) <= _NEGLIGIBLE * seen[rows])]] = True
            outward.append(panels[finite])
            seen[rows[finite]] += values[finite].mean(axis=1)
            alive = finite & (values[:, -4:].max(axis=1) > _NEGLIGIBLE * seen[rows])
            rest = panels[~alive]
            rest["start"], rest["stop"] = (
                np.where(finite[~alive], rest["stop"], rest["start"]),
                direction * FARTHEST * np.minimum(np.abs(rest["start"]), 1.0),
            )
            beyond.append(rest[np.abs(rest["start"]) < FARTHEST])
            rows = rows[alive]
        lost[rows] = True
        panels, rest = (part[~lost[part["row"]]] for part in map(np.concatenate, (outward, beyond)))
        late = _late_panels(rest, bound, _NEGLIGIBLE * seen)
        parts += [panels, late[np.isfinite(density(late)).all(axis=1)]]
        unending |= lost
    return np.concatenate(parts), unending


def _late_panels(panels: Array, bound: Callable[[Array], Array], negligible: Array) -> Array:
    """Return the parts of these panels on which enclosures cannot show the integral to be negligible.

    They are found by bisection, down to `_TIGHT_SPAN` e-folds.
    """
    # An integrand that is not negligible even at the very end comes from the constant value at which an
    # unknown is held beyond the mesh. No cut-off would settle that, so such panels are left out.
    last = panels.copy()
    last["start"] = last["stop"] / 2
    if (overflows := np.isinf(size := bound(last))).any():
        # Out there a mere square overflows, so the test is made where a fifth power does not.
        sooner = np.sign(last["stop"]) * np.maximum(
            np.abs(last["stop"]) ** (1 / 6), 2 * np.abs(panels["start"])
        )
        last["stop"] = np.where(overflows, sooner, last["stop"])
        last["start"] = last["stop"] / 2
        size = bound(last)
    found, panels = [panels[:0]], panels[~(size * lengths(last) > negligible[last["row"]]) | np.isinf(size)]
    while len(panels):
        panels = panels[bound(panels) * lengths(panels) > negligible[panels["row"]]]
        tight = spans(panels) <= _TIGHT_SPAN
        found.append(panels[tight])
        panels = np.concatenate(halve(panels[~tight]))
    return np.concatenate(found)
