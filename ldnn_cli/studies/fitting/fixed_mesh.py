"""Cheap trials of a fit, on the discretisation of one solution.

The fitted parameters p become constant unknowns of the collocation system, each with the condition that it
has its trial value. So the equations are compiled and the quadrature is built only once. A trial is then
Newton's method from the last one, and the tangents dy/dp are F′⁻¹ times a unit change of those conditions.

There is no error estimate here. A trial only guides the search, whose outcome is solved for in full.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.field import Field, magnitudes, relative, resized, tail
from ldnn_cli.collocation.basis.mesh import cell_count
from ldnn_cli.collocation.events.thresholds import has_jump_events
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import undamped_newton
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.loading import stepped
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import parameter_as_unknown
from ldnn_cli.solver.derived import State
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.discrete import system_at
from ldnn_cli.studies.unknown_parameters import Task, with_values

_MOST_COEFFICIENTS = 1200  # Beyond, a march is cheaper than a few factorisations of the whole.
_RESOLVED = 1e-6  # of the solution, for its last coefficients: that is accurate enough to guide a search
_STEP = 1e-5  # It balances the truncation of a central difference against rounding.


def can_fix_the_mesh(solution: Solution) -> bool:
    """Return whether a solution's discretisation also serves for other values of its fitted parameters."""
    problem, lowered = solution.problem, solution.lowered
    size = cell_count(solution.mesh) * solution.space.training_terms * len(problem.unknowns)
    is_plain = (
        len(problem.variables) == 1
        and lowered.bounded
        and not (problem.singular_weights or problem.is_complex)
    )
    return (
        is_plain
        and size <= _MOST_COEFFICIENTS
        and not (problem.definitions or Task(problem, problem.fit).moving)
        and not has_jump_events(lower(problem, problem.fit))
    )


class FixedMesh:
    """The observed values as a function of the fitted parameters. `observed` takes them from a solution."""

    def __init__(
        self, solution: Solution, observed: Callable[[State], Array], settings: Settings, context: Context
    ) -> None:
        self._problem, self._observed, self._mesh = solution.problem, observed, solution.mesh
        names, lowered = self._problem.fit, lower(self._problem, self._problem.fit)
        pinned = (parameter_as_unknown(name, lowered.domain) for name in names)
        self.values = np.array([self._problem.parameters[name] for name in names])
        series = resized(solution.series.coefficients, solution.space.training_terms, 1)
        field = with_values(Field(self._mesh, series), self.values)
        self._system = system_at(
            replace(lowered, conditions=(*lowered.conditions, *pinned)), field, settings, context
        )
        self._pins = np.eye(self._system.size)[self._system.condition_rows][-len(names) :]
        self._coefficients, self._tangents = (
            field.coefficients,
            np.zeros((len(names), *field.coefficients.shape)),
        )

    def model(self, values: Array) -> Array | None:
        """Return the observed values for these parameters, or None if Newton's method fails or the mesh does
        not resolve the solution.
        """
        system, count, tangents = self._system, len(values), self._tangents

        def step(coefficients: Array) -> tuple[Array, float] | None:
            nonlocal tangents
            found = system.derivatives(coefficients)
            linear = Linearised(system, found.jacobian, coefficients)
            solved = linear.solve(np.vstack([values @ self._pins - found.residual, self._pins]))
            following, tangents = coefficients + solved[0], solved[1:]
            size = relative(magnitudes(solved[0]), magnitudes(following))[:-count].max()
            return (following, float(size)) if np.isfinite(solved).all() else None

        start = self._coefficients + np.tensordot(values - self.values, self._tangents, 1)
        start[:, -count:, 0] = values
        # Convergence is quadratic, so a last step of this size leaves only rounding.
        found, converged = undamped_newton(start, step, 1e-8, most=12, contraction=1.0)
        series = found[:, :-count]
        if (
            not converged
            or relative(tail(series, series.shape[-1] - 4, 1), magnitudes(series)).max() > _RESOLVED
        ):
            return None
        self.values, self._coefficients, self._tangents = values.copy(), found, tangents
        return self._seen(found)

    def jacobian(self) -> Array:
        """Return the derivatives of the observed values in the parameters, at the last trial that
        succeeded.
        """
        columns = []
        for tangent in self._tangents:
            # The step changes neither an unknown nor the parameter by more than its share.
            rates = relative(magnitudes(tangent), magnitudes(self._coefficients))
            step = _STEP / (
                rates[np.isfinite(rates) & (magnitudes(self._coefficients) > 0)].max(initial=0.0) or 1.0
            )
            after, before = (self._seen(self._coefficients + signed * tangent) for signed in (step, -step))
            columns.append((after - before) / (2 * step))
        return np.stack(columns, axis=1)

    def _seen(self, coefficients: Array) -> Array:
        count = len(self.values)
        values = dict(zip(self._problem.fit, coefficients[0, -count:, 0].tolist(), strict=True))
        # Only an output can hold a parameter, and a new problem would be lowered again.
        problem = stepped(self._problem, values) if self._problem.outputs else self._problem
        return self._observed(State(problem, Field(self._mesh, coefficients[:, :-count])))
