"""What a rule may miss: between its nodes, and beside a jump whose place is rounded."""

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.collocation.enclosure.ranges import Ranges
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import lengths, spans
from ldnn_cli.collocation.enclosure.suspects import find_suspects
from ldnn_cli.collocation.quadrature.panels import Range
from ldnn_cli.expression.calculus import derivative
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, Integral, Unknown, contains, signed_terms

_FINEST_SWITCH = 1e-15  # of the range: a switch or a singular point is not sought more closely
_BESIDE = 64  # such doubts from a switch, at which the integrand is surely on one side


def hidden_part(
    integral: Integral, panels: Array, sites: Sites, evaluator: Evaluator, gap: float, extent: Array
) -> Array:
    """How much of the integral may lie unseen between the nodes of each panel."""
    hidden = np.zeros(len(panels))
    if not len(panels):
        return hidden
    # The nodes of a logarithmic panel crowd toward its far end, where most of its length is.
    sides, gaps = {integral.variable: panels}, {integral.variable: gap * np.sqrt(spans(panels))}
    located = lengths(panels) < _FINEST_SWITCH * np.minimum(
        extent, 1 + np.abs(panels["anchor"] + panels["start"])
    )
    for suspect in find_suspects(Ranges(evaluator, sides, sites), integral.body, gaps):
        exact = located
        if contains(suspect.argument, Unknown) and len(evaluator.mesh) == 1:  # it is rounded as its piece is
            widths = evaluator.mesh[0].widths_at(
                Anchored(panels["anchor"], panels["offset"], panels["stop"] / 2)
            )
            exact = located | (lengths(panels) < _FINEST_SWITCH * widths)
        hidden += np.where(suspect.abrupt & exact, 0.0, suspect.effect * lengths(panels))
    if contains(integral.body, Integral):
        scan = Scan(evaluator, sides, gaps, sites, first_cut_only=True)
        scan.search_integrals(integral.body)
        hidden[(scan.cut | scan.exhausted) & ~located] = np.inf
    return hidden


def misplaced_part(
    integral: Integral, sites: Sites, span: Range, function: Expr, positions: Array, evaluator: Evaluator
) -> Array:
    """The effect of cutting as far from where the integrand jumps as rounding leaves that place in doubt."""
    rows, columns = np.nonzero((positions > span.low.anchor) & (positions < span.high.anchor))
    if not len(rows):
        return np.zeros(len(positions))
    middle, step = np.tile(positions[rows, columns], 2), np.spacing(np.abs(positions[rows, columns]))
    if contains(function, Unknown):
        there = {**take(sites, rows), integral.variable: Anchored(positions[rows, columns, None])}
        size = sum(np.abs(evaluator.value(term, there)) for _, term in signed_terms(function))
        doubt = EPS * size / np.abs(evaluator.value(derivative(function, integral.variable), there))
        step = np.fmax(step, np.minimum(doubt, span.high.beyond(span.low)[rows] / _BESIDE)[:, 0])
    beside = Anchored((middle + _BESIDE * np.append(-step, step))[:, None])
    values = evaluator.value(integral.body, {**take(sites, np.tile(rows, 2)), integral.variable: beside})
    before, after = np.broadcast_to(values, (len(middle), 1)).reshape(2, -1)
    return np.bincount(rows, np.nan_to_num(np.abs(after - before), posinf=0) * step / 2, len(positions))
