"""The a posteriori error estimate, by defect correction.

A small residual at the collocation points says nothing about the points between them. So the equation
F(y) = 0 is discretised again, with more Legendre terms, other points and a finer quadrature rule, and two
steps of the simplified Newton method are taken from the approximation y:

    d1 = -F'(y)^-1 F(y),    d2 = -F'(y)^-1 F(y + d1).

To first order d1 + d2 is the error of y. The estimate is the sum of `TERMS`: that correction, and a term for
each part of the error that the finer discretisation cannot see either. It rests on assumptions, such as that
Newton's method contracts. Each of `GUARDS` tests one, and where that fails it withdraws the estimate or
rejects the solution.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.approximation import Approximation
from ldnn_cli.collocation.basis.field import denoised, largest, levelled, relative, tail, term_count
from ldnn_cli.collocation.basis.legendre import EPS, along_axes, degrees, inspection
from ldnn_cli.collocation.basis.mesh import cell_pieces
from ldnn_cli.collocation.estimate.half_line import HalfLine
from ldnn_cli.collocation.estimate.half_strip import HalfStrip
from ldnn_cli.collocation.estimate.infinite_domain import Beyond, truncation_error
from ldnn_cli.collocation.estimate.linear_response import LinearResponse, linear_response
from ldnn_cli.collocation.estimate.modes import Modes, check_modes
from ldnn_cli.collocation.estimate.off_grid import OffGridPoints, OffGridResiduals, find_off_grid_points
from ldnn_cli.collocation.estimate.slab_growth import resonant_growth
from ldnn_cli.collocation.events.extinction import is_pushed_below_zero, softened
from ldnn_cli.collocation.events.thresholds import has_jump_events, on_the_wrong_side
from ldnn_cli.collocation.newton.window import Window, fineness
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings

_LOGGER = logging.getLogger(__name__)

# If the corrected solution has at most half the error of y, then twice the correction bounds that error.
_SAFETY = 2.0
# An unknown may miss a threshold, or the zero of a root, by this many times its estimated error. The estimate
# is good to a small factor only, and a miss beyond ten times it cannot be put down to the error.
_EXPLICABLE = 10.0


@dataclass(frozen=True)
class Check:
    """What the estimate has found on a window.

    Sizes and errors are absolute, with shape (cells, unknowns).
    """

    series: Array  # the coefficients of the approximation, in the larger basis
    reference: Array  # the same after the two Newton steps
    perturbations: Array  # the responses to rounding errors and, last, to the residual at the off-grid points
    size: Array
    error: Array  # infinite where a guard has withdrawn the estimate
    rounding: Array  # the part of the error that no refinement removes
    local_rounding: Array  # the same without what earlier windows hand on
    truncation: Array  # the truncation indicator, by which the mesh is refined
    symptom: Array  # series whose high degrees show where in a cell the truncation error sits
    cuts: list[Array]  # for each variable, points beside features that the grid missed
    off_grid_residuals: OffGridResiduals
    modes: Modes
    beyond: Beyond
    residual: float
    divergent: bool

    @property
    def unsettled(self) -> Array:
        """Return, for each unknown, the error of truncating a half-line at the end of this window."""
        return self.beyond.change

    @property
    def relative_errors(self) -> Array:
        """The largest error of each unknown, with that of a truncated half-line, over its largest
        magnitude.
        """
        return relative(self.error.max(axis=0) + self.unsettled, self.size.max(axis=0))


@dataclass(frozen=True)
class DefectCorrection:
    """The two Newton steps on a window, and the quantities that the terms and the guards share."""

    approximation: Approximation
    window: Window
    tolerance: float
    sampler: Sampler  # the equation with the finer quadrature rule
    series: Array
    off_grid: OffGridPoints
    response: LinearResponse

    @property
    def lowered(self) -> Lowered:
        return self.sampler.lowered

    def largest(self, series: Array) -> Array:
        """Return the largest magnitude of each series on its cell."""
        return largest(series, self.window.space.variables)

    def tail(self, series: Array) -> Array:
        """Return the size of the terms that the approximation's own basis lacks."""
        return tail(series, self.window.space.width, self.window.space.variables)

    @cached_property
    def reference(self) -> Array:
        """The coefficients of y + d1 + d2."""
        return np.asarray(self.series + self.response.first_step + self.response.second_step)

    @cached_property
    def corrected(self) -> Sampler:
        """The equation at y + d1 + d2."""
        finished = self.window.past.reference if self.window.past else None
        field = self.window.field(finished, self.reference, self.window.space.estimate_terms)
        return replace(self.sampler, field=field)

    @cached_property
    def values(self) -> Array:
        """The approximation on a dense grid. For a network this is its forward pass, and not its series."""
        values = self.approximation.on_grid(inspection(self.window.space.estimate_terms)[0])
        count = self.lowered.function_count
        values[:, count:] = self.series[:, count:, :1]  # An unknown parameter is its constant term alone.
        return values

    @cached_property
    def size(self) -> Array:
        return self.lowered.paired(np.abs(self.values).max(axis=-1))

    @cached_property
    def evaluation_error(self) -> Array:
        """The rounding error of evaluating the approximation once.

        Rounding a logarithmic coordinate moves a point by as many units in the last place as the piece is
        bent.
        """
        mesh, first = self.window.mesh, self.window.first
        bends = sum(
            np.abs(axis.bends[pieces[first:]]) for axis, pieces in zip(mesh, cell_pieces(mesh), strict=True)
        )
        variation = np.abs(self.series[..., 1:]).sum(axis=-1)
        return np.asarray(EPS * (2 * self.size + np.reshape(bends, (-1, 1)) * variation))

    @cached_property
    def rounding(self) -> Array:
        """The response F'^-1 e to errors e of the size that rounding causes in each row of F."""
        return np.asarray(self.largest(self.response.perturbations[:-1]).max(axis=0) + self.evaluation_error)

    @cached_property
    def noise_in_tail(self) -> Array:
        """The size up to which a tail may be rounding alone.

        The factor 4 allows for the few samples taken.
        """
        return np.asarray(
            4 * self.tail(self.response.local_perturbations).max(axis=0) + 2 * self.evaluation_error
        )

    @cached_property
    def tails(self) -> tuple[Array, Array]:
        """The tails of the corrected solution, and of the response to the residual at the off-grid points."""
        return self.tail(self.reference), self.tail(self.response.off_grid_response)

    @cached_property
    def truncation(self) -> Array:
        """The part of the error that a wider basis or smaller cells would remove, where it
        exceeds the noise.
        """
        return np.asarray(sum(np.where(part > self.noise_in_tail, part, 0.0) for part in self.tails))

    @cached_property
    def shares(self) -> dict[str, Array]:
        return {name: term(self) for name, term in TERMS.items()}

    @cached_property
    def total(self) -> Array:
        """The sum of the terms. The two parts of a complex unknown both get the modulus of their errors."""
        return self.lowered.moduli(np.asarray(sum(self.shares.values())))

    @cached_property
    def not_contracting(self) -> Array:
        """The unknowns that fail |d2| <= |d1| / 2, without which d1 says nothing of the distance to a
        solution.

        This is Deuflhard's natural monotonicity test.
        """
        first, second = (
            self.lowered.paired(self.largest(step).max(axis=0))
            for step in (self.response.first_step, self.response.second_step)
        )
        # Steps that consist of rounding errors do not shrink, and need not.
        noise = 30 * self.rounding.max(axis=0) + 1e-13 * self.size.max(axis=0)
        return np.asarray(second > np.maximum(first / 2, noise))

    @cached_property
    def modes(self) -> Modes:
        doubt = _EXPLICABLE * np.where(self.not_contracting, np.inf, self.total)
        undecided = on_the_wrong_side(self.sampler, self.window.first, doubt)
        return check_modes(self.response.linearisation, self.off_grid.unsearched | undecided)


def _newton_correction(at: DefectCorrection) -> Array:
    """Return 2 max |y - (y + d1 + d2)| over a dense grid on each cell."""
    space = at.window.space
    corrected = along_axes(inspection(space.estimate_terms)[1], at.reference, space.variables)
    return np.asarray(_SAFETY * np.abs(at.values - corrected).max(axis=-1))


def _off_grid_residual(at: DefectCorrection) -> Array:
    """Return 2 max |F'^-1 s|, where s is what the Newton steps leave of the residual at the off-grid points.

    Those lie just inside each edge, and wherever interval arithmetic shows that a feature may have been
    missed.
    """
    return _SAFETY * at.largest(at.response.perturbations[-1])


def _algebraic_tail(at: DefectCorrection) -> Array:
    """Extrapolate the coefficients beyond the finer basis, where they decay only algebraically.

    The Legendre coefficients of x^p fall like k^-(2p + 1), so those from the degree n on add up to about n
    |c_n| / (2p). The exponent p is read from the fall between the degrees n/2 and n, and the sum is doubled.
    """
    width, variables = at.window.space.width, at.window.space.variables
    degree = degrees(term_count(at.reference, variables), variables)
    # Two neighbouring degrees are taken, as every other coefficient of an even or odd function is zero.
    middle, last = (
        np.abs(at.reference[..., (degree == k) | (degree == k + 1)]).max(axis=-1) for k in (width // 2, width)
    )
    exponent = np.maximum((np.log2(middle / last) - 1) / 2, 0.1)  # The floor keeps the sum finite.
    # A fall by more than 50 is taken as geometric, and within ten times the noise no fall can be measured.
    algebraic = (last > 0.02 * middle) & (at.tails[0] > 10 * at.noise_in_tail)
    # The off-grid residual shows the error at a singular end directly, except under a first-kind integral.
    margin = 3 if any(at.lowered.first_kind) else 1
    return np.where(algebraic, margin * width * last / exponent, 0.0)


def _parametric_resonance(at: DefectCorrection) -> Array:
    """Return the growth that a coefficient which oscillates in time may give to the unresolved waves."""
    return (resonant_growth(at.lowered, at.tolerance) - 1) * at.truncation


TERMS: dict[str, Callable[[DefectCorrection], Array]] = {
    "Newton correction": _newton_correction,
    "off-grid residual": _off_grid_residual,
    "rounding": lambda at: at.rounding,
    "algebraic tail": _algebraic_tail,
    "parametric resonance": _parametric_resonance,
}


def _is_beside_a_pole(at: DefectCorrection, _: Array) -> bool:
    """Detect false convergence near a pole, where F' is so large that F'^-1 r is small although r is not.

    The solution is displaced by many times the correction. If the linearisation holds, a Newton step leads
    back.
    """
    if at.window.extinctions:  # A root that has been smoothed at zero is meant to be steep there.
        return False
    out, back = at.response.displacement, at.response.way_back
    displaced, returned, missed = (at.largest(step).max(axis=0) for step in (out, back, out + back))
    least = 0.02  # of the displacement must be undone. Even at the zero of a square root, 0.03 is.
    measurable = EPS * at.size.max(axis=0) < least * displaced
    # Across a jump in the equation the step may go anywhere, so only its length is tested.
    fails = returned < least * displaced if has_jump_events(at.lowered) else missed > (1 - least) * displaced
    return bool((measurable & fails).any())


def _has_unresolved_modes(at: DefectCorrection, _: Array) -> Array:
    """Require that the cells resolve the solutions of the linearised equation, or else F'^-1 is
    itself wrong.
    """
    return at.modes.unresolved[:, None]


def _grows_toward_an_edge(at: DefectCorrection, _: Array) -> bool:
    """Detect an error that does not fall as the off-grid points approach a singular edge."""
    return at.response.off_grid_residuals.singular_at is not None


def _takes_the_root_of_a_negative(at: DefectCorrection, error: Array) -> bool:
    """Detect an argument of a root that is further below zero than the error explains.

    A slightly negative argument is treated as zero, so that a solution may touch zero.
    """
    explicable = _EXPLICABLE * max(error.max(), at.window.past.error if at.window.past else 0.0)
    return bool(
        at.response.negative_root_depth * at.largest(at.sampler.field.coefficients).max() > explicable
    )


def _passes_through_extinction(at: DefectCorrection, _: Array) -> bool:
    """Detect a solution that only the smoothing of a root lets continue below zero."""
    return is_pushed_below_zero(at.corrected, at.window.extinctions, at.window.first)


class Guard(NamedTuple):
    """A test of one assumption of the estimate.

    `fails` takes the estimate so far, and marks the cells and unknowns at which the assumption does not hold.
    Their estimate becomes infinite, which refinement may mend. If the guard `rejects`, the approximation is
    no solution at all.
    """

    fails: Callable[[DefectCorrection, Array], Array | bool]
    rejects: bool = False


GUARDS: dict[str, Guard] = {
    "no contraction": Guard(lambda at, _: at.not_contracting),
    "pole": Guard(_is_beside_a_pole, rejects=True),
    "unresolved modes": Guard(_has_unresolved_modes),
    "singular edge": Guard(_grows_toward_an_edge),
    "negative root": Guard(_takes_the_root_of_a_negative, rejects=True),
    "past extinction": Guard(_passes_through_extinction, rejects=True),
}


def defect_correction(
    lowered: Lowered, settings: Settings, window: Window, approximation: Approximation, deadline: float
) -> DefectCorrection | None:
    """Discretise the equation more finely and take the two Newton steps, or return None if F' fails there."""
    terms = window.space.estimate_terms
    # Roots are smoothed less than in training, so that the effect of smoothing them shows as an error.
    lowered = softened(lowered, window.extinctions, share=0.25)
    series = approximation.series(terms)
    series = levelled(denoised(series) if max(lowered.orders) > 1 else series, lowered.parameter_count)
    field = window.field(window.past.reference if window.past else None, series, terms)
    sampler = Sampler(lowered, field, fineness(lowered, settings, terms, estimating=True), deadline)
    off_grid = find_off_grid_points(sampler, window.first, terms)
    response = linear_response(sampler, window.first, off_grid, window.past)
    if response is None:
        return None
    return DefectCorrection(approximation, window, settings.tolerance, sampler, series, off_grid, response)


def estimate_error(
    lowered: Lowered,
    settings: Settings,
    window: Window,
    approximation: Approximation,
    deadline: float = np.inf,
) -> Check | None:
    """Estimate the error of an approximation on each cell of a window.

    Returns:
        None if the equation cannot be linearised at the approximation, or if a guard rejects that.
    """
    if (at := defect_correction(lowered, settings, window, approximation, deadline)) is None:
        return None
    error, failed = at.total, []
    for name, guard in GUARDS.items():
        if np.any(fails := guard.fails(at, error)):
            failed.append(name)
            if guard.rejects:
                _report(at, failed)
                return None
            error = np.where(fails, np.inf, error)
    _report(at, failed)

    response, (missing, off_grid_tail) = at.response, at.tails
    beyond = Beyond(np.zeros(window.space.unknowns))
    if not lowered.bounded:
        continued = HalfLine if window.space.variables == 1 else HalfStrip
        doubt = np.minimum(_SAFETY * at.truncation, error)
        beyond = truncation_error(continued(response.linearisation, at.corrected, doubt, settings.tolerance))
    return Check(
        series=at.series,
        reference=at.reference,
        perturbations=response.perturbations,
        size=at.size,
        error=error,
        rounding=at.rounding,
        local_rounding=at.largest(response.local_perturbations).max(axis=0),
        truncation=at.truncation,
        # The off-grid response is a cruder guide than the solution's own tail, unless it is far larger.
        symptom=np.where(
            (100 * missing >= off_grid_tail)[..., None], at.reference, response.off_grid_response
        ),
        cuts=at.off_grid.cuts(window.mesh, window.first, response.off_grid_residuals.findings),
        off_grid_residuals=response.off_grid_residuals,
        modes=at.modes,
        beyond=beyond,
        residual=response.residual,
        divergent=bool(response.linearisation.system.divergent),
    )


def _report(at: DefectCorrection, failed: list[str]) -> None:
    """Log each term's share where the relative error is largest, and the guards that have failed."""
    if not _LOGGER.isEnabledFor(logging.DEBUG):
        return
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(at.total / at.size.max(axis=0))
        worst = np.unravel_index(relative.argmax(), relative.shape)
        total = sum(share[worst] for share in at.shares.values())
        shares = [f"{name} {share[worst] / total if total else 0:.0%}" for name, share in at.shares.items()]
    axis = at.window.mesh[0]
    _LOGGER.debug(
        "estimate %.1e on [%.6g, %.6g], %d cell(s) of width %d: %s; guards that failed: %s",
        relative[worst],
        sum(axis.edge(at.window.first_piece)),
        sum(axis.edge(-1)),
        len(relative),
        at.window.space.width,
        ", ".join(shares),
        ", ".join(failed) or "none",
    )
