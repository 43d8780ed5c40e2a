"""Start values for further solutions: Newton's method from many starts, repelled by the solutions known.

Deflation (Farrell, Birkisson and Funke) multiplies the residual by the product of 1 + 1/distance² over those
solutions. Its Newton step is the plain one times a number.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, interpolate, magnitudes, relative, tail
from ldnn_cli.collocation.basis.mesh import Mesh, cell_count
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import newton_step
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.generated_names import is_imaginary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.settings import Settings
from ldnn_cli.studies.discrete import system_at

_AMPLITUDES = (1.0, 4.0, 16.0, 100.0)  # times the first solution's size
_IN_ANY_UNITS = (2.0, 12.0)  # and absolute ones
_WAVES = 4  # half-waves in a start, at most
_MOST_STEPS, _MOST_HALVINGS = 40, 6  # from one start
_LONGEST_STEP = 2.0  # times the size of the start and of the present iterate
_CONVERGED, _SAME = 1e-7, 1e-4  # relative
_UNRESOLVED = 0.1  # a root with such a tail belongs to the mesh, not to the equation
# The search ends after so many steps for each solution wanted, or fewer where they cost more than this.
_STEPS, _FURTHER_STEPS, _CHEAP = 1000, 100, 1e5
_SHARE_OF_TIME = 0.5


class Search:
    def __init__(
        self, lowered: Lowered, centre: Field, known: Sequence[Field], settings: Settings, context: Context
    ) -> None:
        """It works on the mesh of `centre`, and starts around that."""
        self._lowered, self._centre, self._context = lowered, centre, context
        self._system = system_at(lowered, centre, settings, context)
        self._roots = [interpolate(field, centre.mesh, centre.terms) for field in known]
        cost = max((self._system.nodes + self._system.size**2) / _CHEAP, 1.0)
        self._steps_left = (_STEPS + _FURTHER_STEPS * (settings.solutions or 1)) / cost
        self._until = context.clock.elapsed + _SHARE_OF_TIME * (
            context.clock.time_limit - context.clock.elapsed
        )
        self._random = np.random.default_rng(settings.seed)

    @property
    def _exhausted(self) -> bool:
        return self._steps_left < 0 or self._context.clock.elapsed > self._until

    def __iter__(self) -> Iterator[Field]:
        centre = self._centre
        for start in self._starts():
            while not self._exhausted and (root := self._root_from(start)) is not None:
                self._roots.append(root)
                if (
                    relative(
                        tail(root, centre.terms * 3 // 4, len(centre.mesh)), self._system.scales(root)
                    ).max()
                    > _UNRESOLVED
                ):
                    break
                self._context.log.tell(f"searching: {len(self._roots)} candidate(s)")
                yield Field(centre.mesh, root)

    def _starts(self) -> Iterator[Array]:
        """Around each solution in turn, as others tend to lie further out."""
        count, lowered = self._centre.coefficients.shape[1], self._lowered
        shapes = [_wave(self._centre.mesh, waves, self._centre.terms) for waves in range(_WAVES + 1)]
        is_number = (np.arange(count) >= lowered.function_count)[:, None]
        has_phases = any(map(is_imaginary, lowered.unknowns))
        for turn in itertools.count():
            if self._exhausted or turn > len(self._roots):
                return
            centre = self._roots[turn - 1] if turn else self._centre.coefficients
            if turn and np.allclose(centre, self._centre.coefficients):
                continue
            size = np.where(self._system.scales(centre) > 0, self._system.scales(centre), 1.0)
            amplitudes = [
                *(factor * size for factor in _AMPLITUDES),
                *(np.full(count, own) for own in _IN_ANY_UNITS),
            ]
            for (k, shape), amplitude, sign in itertools.product(enumerate(shapes), amplitudes, (1, -1)):
                shares = (
                    self._random.uniform(-1, 1, count) if (k or has_phases) and count > 1 else np.ones(count)
                )
                yield centre + (sign * shares * amplitude)[:, None] * np.where(is_number, shapes[0], shape)

    def _repulsion(self, coefficients: Array, step: Array, scale: Array) -> float:
        """The factor that deflation puts on a step."""
        slope = 0.0
        for root in self._roots:
            own = np.where((sizes := self._system.scales(root)) > 0, sizes, scale)[:, None] * np.sqrt(
                len(root)
            )
            away = (coefficients - root) / own
            square = np.sum(away * away)
            slope -= 2 * np.sum(away * step / own) / (square * (1 + square))
        return float(np.nan_to_num(1 / np.float64(1 - slope), nan=1.0))

    def _root_from(self, start: Array) -> Array | None:
        coefficients, scale = start, np.where(self._system.scales(start) > 0, self._system.scales(start), 1.0)
        for _ in range(_MOST_STEPS):
            self._steps_left -= 1
            if (
                self._exhausted
                or (step := newton_step(self._system, coefficients, regularised=False)) is None
            ):
                return None
            root = coefficients + step.correction
            root = root * (magnitudes(root) > _CONVERGED**2 * scale)[:, None]
            if (
                magnitudes(step.correction)
                <= _CONVERGED * np.maximum(self._system.scales(root), _CONVERGED * scale)
            ).all():
                size = np.maximum(self._system.scales(root), _CONVERGED * scale)
                return (
                    None
                    if any((magnitudes(root - known) <= _SAME * size).all() for known in self._roots)
                    else root
                )
            change = step.correction * self._repulsion(coefficients, step.correction, scale)
            change /= max(
                (magnitudes(change) / (scale + magnitudes(coefficients))).max() / _LONGEST_STEP, 1.0
            )
            for _ in range(_MOST_HALVINGS):
                if np.isfinite(self._system.residual(coefficients + change)).all():
                    break
                change /= 2
            coefficients = coefficients + change
        return None


def _wave(mesh: Mesh, waves: int, terms: int) -> Array:
    """A constant, or so many half-waves that vanish at the ends. Uneven pieces count alike."""
    counts = [len(axis) for axis in mesh]

    def values(points: list[Anchored]) -> Array:
        found = np.ones(cell_count(mesh) * terms ** len(mesh))
        for axis, point, count in zip(mesh, points, counts, strict=True):
            pieces = axis.locate(point)
            found *= (
                np.sin(waves * np.pi * (pieces + (axis.local(point, pieces) + 1) / 2) / count)
                if waves
                else 1.0
            )
        return found[:, None]

    return interpolate(values, mesh, terms)
