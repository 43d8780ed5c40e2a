"""What lies nearer a singular point than any node."""

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Integral, Unknown, contains

_NEAREST_TWO = [0, 3]  # nodes that show the power
_FLAT = 1e-4  # a power of the distance so near -1 is a simple pole
_TELLING = 1e-9  # of the integral's size
_JUMP = 10.0  # times a residue that is not matched: what it may do to the integral on the scale of a piece


def finish_tips(
    integral: Integral,
    tips: Array,
    nodes: Anchored,
    values: Array,
    sites: Sites,
    evaluator: Evaluator,
    size: Array,
) -> tuple[Array, Array, Array]:
    """More weight for each tip's first node; and for each row, whether it diverges, and a doubt.

    An integrable tip is added as a power law. A simple pole gets its finite part, so that its two sides add
    up to the principal value. A pole that only the small jumps between pieces leave over counts as a doubt.
    """
    rows, distance, start = tips["row"], np.abs(nodes.distance[:, _NEAREST_TWO]), np.abs(tips["start"])
    mass, inside = values[:, _NEAREST_TWO] * distance, take(sites, rows)

    def for_smooth_unknowns() -> Array:
        ends = {**inside, integral.variable: nodes._replace(distance=nodes.distance[:, _NEAREST_TWO])}
        return np.asarray(evaluator.smoothed().value(integral.body, ends) * distance)

    power = _power(mass, distance)
    if integral.principal:  # the Jacobian needs the pole also where the present residue is zero
        usual = _power(for_smooth_unknowns(), distance) if contains(integral.body, Unknown) else power
        power = np.where(np.abs(usual) > _FLAT, power, 0.0)
    converges, is_pole = power > _FLAT, np.abs(power) <= _FLAT
    rest = distance[:, 0] * np.where(is_pole, np.log(start), (start / distance[:, 0]) ** power / power)

    def unmatched(residues: Array) -> Array:
        own = np.where(is_pole, residues if integral.principal else np.abs(residues), 0.0)
        return np.abs(np.bincount(rows, own, len(size)))

    left_over = unmatched(mass[:, 0])
    divergent = left_over > _TELLING * size
    if divergent.any() and contains(integral.body, Unknown):
        divergent &= unmatched(for_smooth_unknowns()[:, 0]) > _TELLING * size
    divergent[rows[~converges & ~is_pole & (np.abs(mass[:, 0]) > _TELLING * size[rows])]] = True
    return np.where((converges | is_pole) & np.isfinite(rest), rest, 0.0), divergent, _JUMP * left_over


def _power(mass: Array, distance: Array) -> Array:
    return np.asarray(np.log(np.abs(mass[:, 1] / mass[:, 0])) / np.log(distance[:, 1] / distance[:, 0]))
