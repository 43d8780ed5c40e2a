"""Refine the modes of one eigenvalue, or of a cluster of close ones, by the solver's own loop.

The eigenvalue becomes an unknown parameter, and a normalisation becomes one more condition. That nonlinear
system is solved, and its error is estimated, like any other.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.adaptivity.decay import WIDTHS
from ldnn_cli.collocation.basis.field import Field, as_complex, in_parts, peak
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid
from ldnn_cli.collocation.basis.mesh import Mesh, cell_points
from ldnn_cli.collocation.basis.stretch import Stretch
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import with_unknown_parameters
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.collocation.operators.singular_weights import weighted_peak, weights_on
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.calculus import simplify, variation
from ldnn_cli.expression.complex_parts import pair_product, plus, times
from ldnn_cli.expression.generated_names import as_numbers, auxiliary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, ZERO, Expr, Number, Unknown, map_unknowns
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import parameter_as_unknown
from ldnn_cli.problem.unknown_parameters import scaling_conditions
from ldnn_cli.solver.loop import Solved, as_solution
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.eigenproblems.pencil import Pencil, homogeneous_and_scaling
from ldnn_cli.studies.eigenproblems.spectrum import Cluster
from ldnn_cli.studies.unknown_parameters import Task, solve_task, with_values

# ------------------------------------------------------------------------------------------------------------
# The modes of one eigenvalue, or of several close ones, as one system.
#
# A multiple eigenvalue leaves a single mode undetermined, so its modes are trained together, A(m_k) y_k + sum
# over j of c_jk A'(m_k) y_j = 0. The numbers m_k and c_jk make up the operator's matrix on the space of the
# y_k. If that is a multiple of the identity, so is the eigenvalue multiple. If not, its eigenvectors tell the
# modes apart.
#
# A value is a tuple of trees here: one, or in a complex problem two.

Value = Sequence[Expr]


def copy_name(name: str, *indices: int) -> str:
    """Return the name of an unknown in the mode with this index, or with two indices that of c_jk."""
    return name if indices == (0,) else auxiliary(name, ".".join(map(str, indices)))


def _product(a: Value, b: Value) -> Value:
    return pair_product(a, b) if len(b) > 1 else (times(a[0], b[0]),)


def _sum(*values: Value) -> list[Expr]:
    return [simplify(plus(*parts)) for parts in zip(*values, strict=False)]


def _constant(value: complex) -> Value:
    return Number(value.real), Number(value.imag)


@dataclass(frozen=True)
class Normalisation:
    """The points at which the modes of a cluster are normalised, and the values that each mode has there."""

    unknowns: Array
    points: Array  # (modes, variables)
    values: Array  # (modes, points)
    domain: Sequence[Interval]

    @classmethod
    def of(cls, modes: Array, mesh: Mesh, domain: Sequence[Interval]) -> "Normalisation":
        """Choose one point for each mode by QR factorisation with column pivoting, so that the modes' values
        there are well conditioned.
        """
        from scipy.linalg import qr  # slow to import

        points = cell_points(mesh, tensor_grid(gauss(Field(mesh, modes[0]).terms)[0], len(mesh)))
        values = np.array([Field(mesh, mode.real)(points).ravel() for mode in modes])
        if np.iscomplexobj(modes):
            values = values + 1j * np.array([Field(mesh, mode.imag)(points).ravel() for mode in modes])
        chosen = qr(values, mode="r", pivoting=True)[1][: len(modes)]
        index, unknowns = np.divmod(chosen, modes.shape[2])
        return cls(
            unknowns, np.column_stack([point.total()[index] for point in points]), values[:, chosen], domain
        )

    def conditions(self, mode: int, lowered: Lowered) -> tuple[Value, list[Expr]]:
        """Return the condition that fixes a mode's size, with its phase as the last part, and those that fix
        the ratios of its values.
        """
        stretches, parts = list(map(Stretch, self.domain, lowered.domain)), lowered.parameter_count
        evaluations = [
            [
                Unknown(
                    name,
                    tuple(
                        stretch.tree(Number(x)) for stretch, x in zip(stretches, point.tolist(), strict=True)
                    ),
                )
                for name in lowered.unknowns[parts * unknown : parts * (unknown + 1)]
            ]
            for unknown, point in zip(self.unknowns, self.points, strict=True)
        ]
        values, top = self.values[mode].tolist(), int(np.abs(self.values[mode]).argmax())
        ratios = [
            part
            for evaluation, value in zip(evaluations, values, strict=True)
            if evaluation != evaluations[top]
            for part in _sum(evaluation, _product(_constant(-value / values[top]), evaluations[top]))
        ]
        return _sum(_product(_constant(1 / values[top]), evaluations[top]), _constant(-1.0)), ratios


def joint_system(
    lowered: Lowered, normalisation: Normalisation, scaled_by_user: bool, unit: float
) -> Lowered:
    """Return the equations for all modes of a cluster together, with their normalising conditions.

    The unknown for each c_jk is c_jk + `unit`, as c_jk should be zero and would have no relative error.
    """
    functions, number = lowered.unknowns[: lowered.function_count], lowered.unknowns[lowered.function_count :]
    count, (held, scaling) = len(normalisation.values), homogeneous_and_scaling(lowered)

    def copy(trees: Value, mode: int, eigenvalue: int) -> list[Expr]:
        def renamed(evaluation: Unknown) -> Unknown:
            return replace(
                evaluation, name=copy_name(evaluation.name, eigenvalue if evaluation.name in number else mode)
            )

        return [map_unknowns(tree, renamed) for tree in trees]

    def coupling(trees: Value, j: int, k: int) -> Value:
        slope = [
            variation(tree, lambda evaluation: ONE if evaluation.name == number[0] else ZERO)
            for tree in trees
        ]
        share = [parameter_as_unknown(copy_name(name, j, k), lowered.domain) for name in number]
        return _product(_sum(share, _constant(-unit)), copy(slope, j, k))

    def coupled(trees: Sequence[Expr], k: int) -> list[Expr]:
        values = (trees[start : start + len(number)] for start in range(0, len(trees), len(number)))
        return [
            part
            for value in values
            for part in _sum(copy(value, k, k), *(coupling(value, j, k) for j in range(count) if j != k))
        ]

    conditions: list[Expr] = []
    for k in range(count):
        size, ratios = normalisation.conditions(k, lowered)
        size = [*scaling, *size[len(scaling) :]] if scaled_by_user else size
        conditions += [*coupled(held, k), *copy([*size, *ratios], k, k)]
    system = replace(
        lowered,
        unknowns=tuple(copy_name(name, k) for k in range(count) for name in functions),
        residuals=tuple(tree for k in range(count) for tree in coupled(lowered.residuals, k)),
        conditions=tuple(conditions),
        orders=lowered.orders[: len(functions)] * count,
        governs=tuple(k * len(functions) + unknown for k in range(count) for unknown in lowered.governs),
        first_kind=lowered.first_kind * count,
        parameter_count=0,
    )
    indices = [*((k,) for k in range(count)), *itertools.permutations(range(count), 2)]
    return with_unknown_parameters(
        system, {copy_name(name, *index): unit for index in indices for name in number}
    )


# ------------------------------------------------------------------------------------------------------------
# Solving that system.

_LARGEST_CLUSTER = 5  # it has the square of so many numbers
_VANISHES = 1e-6  # a condition's response to a mode, beside that to the mode's terms added in magnitude
_EVEN_ENOUGH = 0.1  # the least of the responses to the modes of a cluster, beside the largest
_SAME = 1 / 4  # of the tolerance: eigenvalues so close count as one
_SPARE_TERMS = 4


@dataclass(frozen=True)
class Mode:
    """One refined eigenpair."""

    solution: Solution
    aim: complex  # the pencil's number, as it was started
    value: complex  # and as it was found
    field: Field
    family: object  # shared by the modes of a multiple eigenvalue


@dataclass(frozen=True)
class Eigenspaces:
    """Refines clusters of approximate eigenpairs to the tolerance."""

    problem: Problem
    pencil: Pencil
    settings: Settings
    context: Context

    @property
    def _number(self) -> str:
        return self.problem.solve_for[0]

    @property
    def _sign(self) -> float:
        return -1.0 if self.problem.parameters[self._number] < 0 else 1.0

    def _in_m(self, lowered: Lowered) -> Lowered:
        return self.pencil.in_m(lowered, self._sign)

    def _eigenvalue(self, m: complex) -> complex:
        return m if self.pencil.is_complex else self.pencil.eigenvalue(m.real, self._sign)

    def _field(self, mesh: Mesh, series: Array) -> Field:
        return Field(mesh, in_parts(series + 0j) if self.pencil.is_complex else series)

    def modes(self, cluster: Cluster, mesh: Mesh, unit: float) -> list[Mode]:
        """Return the refined modes of a cluster. `unit` is the size of a typical eigenvalue.

        A complex eigenvalue is solved for as it stands, and not as the power m.
        """
        pencil = self.pencil
        if not pencil.is_complex or pencil.power == 1:
            return self._of_a_cluster(cluster, mesh, unit)
        roots = pencil.roots(cluster.values.mean())
        root = roots[np.abs(roots - as_numbers(self.problem.parameters)[self._number]).argmin()]
        modes = self._of_a_cluster(
            Cluster(np.full(len(cluster.values), root), cluster.modes), mesh, unit ** (1 / pencil.power)
        )
        return [replace(mode, aim=mode.aim**pencil.power, value=mode.value**pencil.power) for mode in modes]

    def _of_a_cluster(self, cluster: Cluster, mesh: Mesh, unit: float) -> list[Mode]:
        """Solve the joint system. If its matrix is a multiple of the identity within the tolerance, the
        eigenvalue is multiple; if not, the cluster is split.
        """
        if len(cluster.values) > _LARGEST_CLUSTER:
            return self._singly(cluster, mesh, unit)
        aim = cluster.values.mean().item() if self.pencil.tangent_at is None else self.pencil.tangent_at
        scaled = self._scaled_by_the_condition(cluster.modes, mesh, aim)
        found = self._trained(
            cluster.modes if scaled is None else scaled, mesh, aim, unit, scaled is not None
        )
        if scaled is not None and not found.usable:
            unscaled = self._trained(cluster.modes, mesh, aim, unit, False)
            found, scaled = (unscaled, None) if unscaled.usable else (found, scaled)
        count, values = len(cluster.values), as_numbers(found.values)
        matrix = np.diag([values[copy_name(self._number, k)] for k in range(count)])
        for pair in itertools.permutations(range(count), 2):
            matrix[pair] = values[copy_name(self._number, *pair)] - _coupling_unit(aim, unit)
        spread = np.abs(matrix - np.eye(count) * matrix[0, 0]).sum(axis=1).max() / found.sizes[self._number]
        if found.usable and spread > _SAME * self.settings.tolerance:
            return self._told_apart(found, matrix, unit)
        if count > 1:
            found = found.with_errors(lambda errors: errors + 2 * spread, self._settings(scaled is not None))
        return [self._mode(found, k, count, aim, scaled is not None) for k in range(count)]

    def _singly(self, cluster: Cluster, mesh: Mesh, unit: float) -> list[Mode]:
        """Refine each mode of a cluster by itself."""
        parts = zip(cluster.values[:, None], cluster.modes[:, None], strict=True)
        return [mode for part in parts for mode in self._of_a_cluster(Cluster(*part), mesh, unit)]

    def _told_apart(self, found: Solved, matrix: Array, unit: float) -> list[Mode]:
        """Diagonalise the operator's matrix on a cluster, and refine each group of equal
        eigenvalues again.
        """
        values, shares = np.linalg.eig(matrix)
        series = found.field.coefficients[:, : len(matrix) * len(self.problem.unknowns)]
        if self.pencil.is_complex:
            series = as_complex(series)
        else:
            values, shares = values.real, shares.real
        modes = np.tensordot(shares.T, np.array(np.split(series, len(matrix), axis=1)), 1)
        problem = self.problem if self.pencil.exact else found.problem
        along = values.real if np.ptp(values.real) >= np.ptp(values.imag) else values.imag
        again, order = replace(self, problem=problem), np.argsort(along)
        gaps = np.abs(np.diff(values[order])) > _SAME * self.settings.tolerance * found.sizes[self._number]
        groups = np.split(order, np.flatnonzero(gaps) + 1) if gaps.any() else order[:, None]
        clusters = [Cluster(values[group], modes[group]) for group in groups]
        if not self.pencil.exact:
            again = replace(again, pencil=replace(self.pencil, tangent_at=values.mean().item()))
        return [mode for cluster in clusters for mode in again._of_a_cluster(cluster, found.field.mesh, unit)]

    def _settings(self, scaled_by_user: bool) -> Settings:
        """Return the settings for a solve. Dividing a mode by its largest value may double its error, so the
        tolerance is then halved.
        """
        return self.settings.model_copy(
            update={"tolerance": self.settings.tolerance / (1 if scaled_by_user else 2)}
        )

    def _parts(self, values: Sequence[complex]) -> list[float]:
        return [part for value in values for part in (value.real, value.imag)[: 1 + self.pencil.is_complex]]

    def _trained(self, modes: Array, mesh: Mesh, aim: complex, unit: float, scaled_by_user: bool) -> Solved:
        """Solve the joint system, starting from these modes and the eigenvalue `aim`."""
        normalisation, count = Normalisation.of(modes, mesh, self.problem.domain), len(modes)
        coupling = _coupling_unit(aim, unit)
        task = Task(
            self.problem,
            self.problem.solve_for,
            lambda lowered: joint_system(self._in_m(lowered), normalisation, scaled_by_user, coupling),
            {copy_name(self._number, k): unit for k in range(count)} if self.pencil.exact else {},
        )
        numbers = self._parts([aim] * count + [coupling] * (count * count - count))
        field = with_values(self._field(mesh, np.concatenate(modes, axis=1)), numbers)
        width = max(
            standard
            for standard in WIDTHS[len(mesh)]
            if standard <= max(field.terms - _SPARE_TERMS // len(mesh), WIDTHS[len(mesh)][0])
        )
        self.context.log.tell(f"the mode near {self._number} = {self._eigenvalue(aim):.6g}")
        return solve_task(task, self._settings(scaled_by_user), self.context, Start(field, width))

    def _scaled_by_the_condition(self, modes: Array, mesh: Mesh, aim: complex) -> Array | None:
        """Scale the modes so that they meet the user's normalising condition. Return None if there is none,
        or no multiple meets it.

        If the condition hardly responds to one mode of a cluster, a Householder reflection first mixes them
        so that it responds to all alike.
        """
        if not scaling_conditions(self.problem):
            return None
        lowered = self._in_m(Task(self.problem, self.problem.solve_for).lowered(self.settings.tolerance))

        def miss(mode: Array) -> np.complex128:
            field = with_values(self._field(mesh, mode), self._parts([aim]))
            sampler = Sampler(lowered, field, Fineness(field.terms + _SPARE_TERMS))
            return np.complex128(
                *(sampler.value(tree, {}).item() for tree in homogeneous_and_scaling(lowered)[1])
            )

        def own_kind(values: Array) -> Array:
            return values if self.pencil.is_complex else values.real

        at_zero = miss(0 * modes[0])
        responses = np.array([miss(mode) - at_zero for mode in modes])
        if np.abs(responses).min() < _EVEN_ENOUGH * np.abs(responses).max():
            modes = (modes.T * own_kind(np.exp(-1j * np.angle(responses)))).T
            mirror = np.abs(responses) / np.linalg.norm(responses) - len(modes) ** -0.5
            modes = np.tensordot(
                np.eye(len(modes)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror), modes, 1
            )
        scaled = []
        for mode in modes:
            mode = mode / own_kind(np.array(peak(self._field(mesh, mode), self.pencil.is_complex)))
            mode = mode if ((miss(mode) - at_zero) / at_zero).real < 0 else -mode
            once, twice = (miss(factor * mode) - at_zero for factor in (1, 2))
            signs = np.resize([1.0, 1.0, -1.0], mode.shape[-1])
            reference = max(abs(miss(np.abs(mode) * pattern) - at_zero) for pattern in (1.0, signs))
            scaled.append(mode * own_kind(np.array(-at_zero / once)) ** (1 / np.log2(abs(twice / once))))
            if not (abs(once) > _VANISHES * reference and np.isfinite(scaled[-1]).all() and scaled[-1].any()):
                return None
        return np.array(scaled)

    def _mode(self, found: Solved, index: int, count: int, aim: complex, scaled_by_user: bool) -> Mode:
        """Take one mode out of the joint solution as a `Solution`. Unless the user normalises it, its largest
        value becomes 1.
        """
        size, name, is_complex = (
            len(self.problem.unknowns),
            copy_name(self._number, index),
            self.pencil.is_complex,
        )
        field = Field(found.field.mesh, found.field.coefficients[:, index * size : (index + 1) * size])
        outputs, values = (
            np.eye(size, found.field.coefficients.shape[1], index * size),
            as_numbers(found.values),
        )
        judged, value = found, values[name]
        if not scaled_by_user:
            factor = 1 / (
                weighted_peak(
                    field, is_complex, weights_on(found.problem.singular_weights, self.problem.unknowns[0])
                )
                or 1.0
            )
            turn = (
                [[factor.real, -factor.imag], [factor.imag, factor.real]] if is_complex else [[factor.real]]
            )
            outputs = np.kron(np.eye(size // len(turn)), turn) @ outputs
            # The largest value has the mode's error too, so dividing by it may double that.
            judged = found.with_errors(lambda errors: 2 * errors, self.settings)
        eigenvalue = self._eigenvalue(value) if self.pencil.exact else values[self._number]
        label = self._number + f"^{self.pencil.power}" * (self.pencil.power > 1 and not is_complex)
        judged = replace(
            judged,
            values=dict(zip(self.problem.solve_for, self._parts([eigenvalue]), strict=True)),
            zeros={label: found.zeros[name]} if name in found.zeros else {},
        )
        solution = as_solution(judged, self.settings, self.context, outputs)
        at = f"{self._number} = {eigenvalue:.6g}"
        notes = [
            f"{at} is an eigenvalue of {count} modes, to within the tolerance; "
            "any combination of them is one too."
        ] * (count > 1 and judged.converged)
        if scaling_conditions(self.problem) and not scaled_by_user and judged.usable:
            notes.append(
                f"No multiple of the mode at {at} meets the extra condition, so its largest value is 1."
            )
        solution = replace(
            solution, result=replace(solution.result, warnings=[*solution.result.warnings, *notes])
        )
        return Mode(solution, aim, value, field, found)


def _coupling_unit(aim: complex, unit: float) -> float:
    """Return the size against which the c_jk are measured: that of the eigenvalue, or of a typical one if it
    is zero.
    """
    return abs(aim) if abs(aim) > _VANISHES**2 * unit else unit
