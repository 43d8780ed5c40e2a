"""How a solution moves with one parameter, whatever that parameter's units and present value.

The derivative is dy/dp = -F'^-1 dF/dp, with dF/dp by a difference. Its step is found by its effect on y,
since a value of 0 or 1e-13 says nothing of the scale on which the parameter acts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, magnitudes, relative, resized
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.newton.window import fineness
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.singular_weights import weights_at
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.solution import Solution

_FIRST_STEP = 1e-5  # of the value
_TELLING = 1e5  # times the noise, for an effect with five good digits
_SPARE = 3.0  # times that, at which a step that was too short aims
_LARGEST_EFFECT = 1e-2  # of the solution, up to which it is near enough to linear
_BOLDEST, _MOST_TRIES = 1e8, 12  # the factor by which a step changes at once, and how often
_UNSEEN = 100.0  # times the noise: a smaller effect on what was observed is none
_PROPORTIONAL = 0.4  # by which half a step may miss half the effect; a square root does by 0.29
_MOST_TELLING = _LARGEST_EFFECT / 100  # leaves room between the two for noisy solves


class Effect(NamedTuple):
    """The change of the solution when the parameters are moved."""

    values: Array  # (points, unknowns): their change
    share: float  # the largest change anywhere, relative to its unknown


class Response(NamedTuple):
    """A way to compute the effect of a nearby problem, with the noise in it."""

    to: Callable[[Problem], Effect | None]  # a nearby problem; None if it cannot be had
    noise: float  # in a share


def linear_response(solution: Solution, points: Array, settings: Settings) -> Response | None:
    """Return the response -F'^-1 (F(y; p + h) - F(y; p)), which needs one factorisation for all
    parameters.
    """
    mesh, terms = solution.mesh, solution.space.training_terms
    field = Field(mesh, resized(solution.series.coefficients, terms, len(mesh)))

    def system(lowered: Lowered) -> System:
        grids = collocation_grids(solution.lowered, mesh, 0, terms)
        return System(Sampler(lowered, field, fineness(lowered, settings, terms, False)), grids, 0)

    central = system(solution.lowered)
    if (step := newton_step(central, field.coefficients)) is None:
        return None
    corrected = field.coefficients + step.correction  # on tiny pieces, derivatives need its digits
    residual, weights = central.residual(corrected), weights_at(solution.lowered, points[:, 0])

    def effect(nearby: Problem) -> Effect | None:
        if (lowered := lower(nearby)).orders != solution.lowered.orders:
            return None
        change = -step.linear.solve(system(lowered).residual(corrected) - residual)
        share = float((magnitudes(change) / step.linear.scale).max())
        values = Field(mesh, change)([Anchored(column) for column in points.T]) * weights
        return Effect(values, share) if np.isfinite(share) else None

    return Response(effect, EPS)


def solved_response(
    solution: Solution, points: Array, solve: Callable[[Problem], Solution | None]
) -> Response:
    """Return the response by further solves. That is for a march in two variables, whose slabs together are
    too many to linearise.
    """
    everywhere = np.concatenate([points, solution.default_points()])
    before = solution.table(everywhere)

    def effect(nearby: Problem) -> Effect | None:
        if (found := solve(nearby)) is None:
            return None
        change = found.table(everywhere) - before
        return Effect(change[: len(points)], float(relative(np.abs(change), solution.largest).max()))

    return Response(effect, max(solution.error_estimate or 0.0, EPS))


def slope(
    value: float,
    moved: Callable[[float], Effect | None],
    noise: float,
    observed: Callable[[Array], Array],
    sizes: Array,
) -> Array | None:
    """Return the derivative of the observed values in one parameter by central differences, or None if no
    step can be taken.

    The step is adjusted until its effect is well above the noise and still nearly linear. `moved` gives the
    effect of a step, and `sizes` are those of the observed unknowns.
    """
    first = step = _FIRST_STEP * (abs(value) or 1.0)
    telling, flat = min(_TELLING * noise, _MOST_TELLING), None
    for _ in range(_MOST_TRIES):
        sides = [(signed, effect) for signed in (step, -step) if (effect := moved(signed))]
        share = max((effect.share for _, effect in sides), default=np.inf)
        if telling <= share <= _LARGEST_EFFECT:
            break
        flat = 0 * observed(sides[0][1].values) if sides else flat
        # No further than need be: a small signal on a large baseline soon stops being linear.
        aim = _SPARE * telling if share < telling else np.sqrt(telling * _LARGEST_EFFECT)
        step *= np.clip(aim / share if share else np.inf, 1 / _BOLDEST, _BOLDEST)
    else:
        return flat
    changes = [observed(effect.values) for _, effect in sides]
    seen = max(relative(np.abs(change), sizes).max() for change in changes) > _UNSEEN * noise
    if step > first:  # an effect that only sets in far away is no slope here
        signed, effect = max(sides, key=lambda side: side[1].share)
        half = moved(signed / 2)
        seen &= half is not None and abs(effect.share / 2 - half.share) <= _PROPORTIONAL * half.share
    return np.asarray(
        np.mean([change / signed for change, (signed, _) in zip(changes, sides, strict=True)], axis=0) * seen
    )
