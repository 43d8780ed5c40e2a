"""Fourier integrals to infinity, by Filon's method with Legendre series.

The panels are those on which the adaptive rule resolves the amplitude a alone. On each, a is expanded as Σ cₖ
Pₖ, and the wave is integrated exactly, by ∫ Pₖ(t) exp(iκt) dt = 2 iᵏ jₖ(κ) over [-1, 1]. So the cost does not
grow with the frequency. SciPy's rule for such integrals, QUADPACK's QAWF, extrapolates from the first
periods, and so would miss a peak of the amplitude further out.
"""

from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.broadcasting import filled
from ldnn_cli.collocation.basis.legendre import EPS, gauss, projection
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.collocation.enclosure.stretches import halve, lengths, place_nodes, spans
from ldnn_cli.collocation.quadrature.rule import Fineness, build_rule
from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.rounding import Bounded
from ldnn_cli.expression.tree import ONE, Expr, Integral, Symbol, call

# The amplitude is interpolated, and not only integrated, so its last coefficients must be near rounding.
_FINENESS = Fineness(32, resolution=1e-13)
_FAST = 8.0  # radians in half a panel, up to which the Gauss rule itself integrates the wave
_WIDEST_SPAN = 1.4  # e-folds, over which 32 terms in s itself follow a power of s to rounding


def fourier_integral(
    integral: Integral, amplitude: Expr, phase: Expr, sites: Sites, rows: int, evaluator: Evaluator
) -> Bounded:
    """Return the integral of amplitude × cos(phase) between the limits of `integral`, and its error.

    The error is infinite for a row whose amplitude does not decay.
    """
    from scipy.special import spherical_jn  # slow to import

    s, rate = integral.variable, derivative(phase, integral.variable)
    # At the frequency ω, the part beyond s adds about a(s)/ω. So this is the size that the rule should judge.
    damping = call("/", ONE, call("+", ONE, call("abs", call("*", rate, Symbol(s)))))
    rule = build_rule(
        replace(integral, body=simplify(call("*", amplitude, damping))), sites, rows, evaluator, _FINENESS
    )
    frequency = filled(evaluator.value(rate, sites), (rows, 1))[:, 0]

    def at(tree: Expr, panels: Array, t: Array) -> Array:
        inside = {**take(sites, panels["row"]), s: place_nodes(panels, t)[0]}
        return filled(evaluator.value(tree, inside), (len(panels), len(t)))

    # Beside a singular point the wave hardly turns, and the rule's own weights hold.
    t, turn = gauss(_FINENESS.nodes)[0], np.abs(frequency[rule.row]) * lengths(rule.panels)
    still = turn < np.exp(-spans(rule.panels) / 2)
    terms = rule.weights[still] * at(amplitude, rule.panels[still], t)
    near = (terms * np.cos(at(phase, rule.panels[still], t))).sum(axis=1)
    panels, sign = rule.panels[~still], np.sign(np.bincount(rule.row, rule.weights[:, -1], rows))
    while (long := spans(panels) > _WIDEST_SPAN).any():
        panels = np.concatenate([panels[~long], *halve(panels[long])])
    panels["logarithmic"] = False
    row, half, degrees = panels["row"], (panels["stop"] - panels["start"]) / 2, np.arange(len(t))
    amplitudes, middle, kappa = (
        at(amplitude, panels, t),
        at(phase, panels, np.zeros(1))[:, 0],
        frequency[row] * half,
    )
    series, fast = amplitudes @ projection(len(t)).T, np.abs(kappa) > _FAST
    waves = (amplitudes * np.exp(1j * kappa[:, None] * t)) @ gauss(len(t))[1]
    moments = (1j * np.sign(kappa[fast, None])) ** degrees * spherical_jn(degrees, np.abs(kappa[fast, None]))
    waves[fast] = 2 * (series[fast] * moments).sum(axis=1)
    waves *= sign[row] * np.abs(half)
    # Far out the phase is rounded, and the terms from the ends of neighbouring panels no longer cancel.
    size = np.abs(series).sum(axis=1) * np.abs(half) / (1 + np.abs(kappa))
    error = np.bincount(row, size * np.minimum(EPS * (2 + np.abs(middle)), 1.0), rows)
    error = error + rule.doubt + EPS * np.bincount(rule.row[still], np.abs(terms).sum(axis=1), rows)
    value = np.bincount(row, (waves * np.exp(1j * middle)).real, rows) + np.bincount(
        rule.row[still], near, rows
    )
    return value, np.where(rule.divergent, np.inf, error)
