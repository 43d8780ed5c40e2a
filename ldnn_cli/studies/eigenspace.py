"""Train and verify the modes of one eigenvalue, or of several that are too close to tell apart.

A multiple eigenvalue leaves a single mode undetermined, so its modes are trained as one system,
A(m_k) y_k + sum over j of c_jk A'(m_k) y_j = 0. The numbers m_k and c_jk make up the operator's matrix on the
space of the y_k. If that is a multiple of the identity, so is the eigenvalue multiple. If not, its
eigenvectors tell the modes apart, and each is trained by itself.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.basis.field import Field
from ldnn_cli.basis.legendre import gauss, tensor_grid
from ldnn_cli.basis.mesh import Mesh, cell_points
from ldnn_cli.basis.peaks import signed_peak
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, ZERO, Expr, Number, Unknown, call, map_reads
from ldnn_cli.expression.variation import variation
from ldnn_cli.operators.lowering import Lowered, with_numbers
from ldnn_cli.operators.sampler import Sampler
from ldnn_cli.planning.spectrum import WIDTHS
from ldnn_cli.problem.model import Interval, Problem
from ldnn_cli.problem.numbers import is_homogeneous, scaling_conditions
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import number_read
from ldnn_cli.quadrature.rule import Fineness
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.moving import Stretch
from ldnn_cli.studies.numbers import Found, Task, solve_task, with_values
from ldnn_cli.studies.pencil import Pencil
from ldnn_cli.studies.spectrum import Cluster
from ldnn_cli.training.log import Log
from ldnn_cli.training.window import Start

_LARGEST_CLUSTER = 5  # it has the square of so many numbers
_VANISHES = 1e-6  # a condition's response to a mode, beside that to the mode's terms added in magnitude
_EVEN_ENOUGH = 0.1  # the least of the responses to the modes of a cluster, beside the largest
_SAME = 1 / 4  # of the tolerance: eigenvalues so close count as one
_SPARE_TERMS = 4


@dataclass(frozen=True)
class Mode:
    solution: Solution
    aim: float  # the pencil's number, as it was started
    value: float  # and as it was found
    field: Field
    family: object  # shared by the modes of a multiple eigenvalue


@dataclass(frozen=True)
class _Anchors:
    """Points at which the modes of a cluster are held in proportion."""

    unknowns: Array
    points: Array  # (modes, variables)
    values: Array  # (modes, points)
    domain: Sequence[Interval]

    @classmethod
    def of(cls, modes: Array, mesh: Mesh, domain: Sequence[Interval]) -> "_Anchors":
        from scipy.linalg import qr  # slow to import

        fields = [Field(mesh, mode) for mode in modes]
        points = cell_points(mesh, tensor_grid(gauss(fields[0].terms)[0], len(mesh)))
        values = np.array([field(points).ravel() for field in fields])
        chosen = qr(values, mode="r", pivoting=True)[1][: len(modes)]
        index, unknowns = np.divmod(chosen, modes.shape[2])
        return cls(
            unknowns, np.column_stack([point.total()[index] for point in points]), values[:, chosen], domain
        )

    def conditions(self, mode: int, lowered: Lowered) -> list[Expr]:
        """The first fixes the mode's size."""
        stretches = list(map(Stretch, self.domain, lowered.domain))
        reads = [
            Unknown(
                lowered.unknowns[unknown],
                tuple(own.tree(Number(x)) for own, x in zip(stretches, point.tolist(), strict=True)),
            )
            for unknown, point in zip(self.unknowns, self.points, strict=True)
        ]
        values, top = self.values[mode].tolist(), int(np.abs(self.values[mode]).argmax())
        ratios = [
            call("+", read, call("*", Number(-value / values[top]), reads[top]))
            for read, value in zip(reads, values, strict=True)
            if read != reads[top]
        ]
        return [call("+", reads[top], Number(-values[top])), *ratios]


def _name(name: str, *indices: int) -> str:
    return name if indices == (0,) else name + "%" + ".".join(map(str, indices))


def _together(lowered: Lowered, anchors: _Anchors, scaled_by_user: bool, unit: float) -> Lowered:
    """The system of all the modes. Each c_jk has `unit` added, since it should be zero."""
    (*functions, number), count = lowered.unknowns, len(anchors.values)
    homogeneous = [tree for tree in lowered.conditions if is_homogeneous(tree, functions)]
    scaling = [tree for tree in lowered.conditions if tree not in homogeneous]

    def copy(tree: Expr, mode: int, eigenvalue: int) -> Expr:
        return map_reads(
            tree,
            lambda read: replace(read, name=_name(read.name, eigenvalue if read.name == number else mode)),
        )

    def coupled(tree: Expr, k: int) -> Expr:
        slope = variation(tree, lambda read: ONE if read.name == number else ZERO) if count > 1 else ZERO
        shares = {
            j: call("+", number_read(_name(number, j, k), lowered.domain), Number(-unit))
            for j in range(count)
            if j != k
        }
        return simplify(
            call(
                "+",
                ZERO,
                copy(tree, k, k),
                *(call("*", share, copy(slope, j, k)) for j, share in shares.items()),
            )
        )

    conditions: list[Expr] = []
    for k in range(count):
        size, *ratios = anchors.conditions(k, lowered)
        own = (*(scaling if scaled_by_user else [size]), *ratios)
        conditions += [*(coupled(tree, k) for tree in homogeneous), *(copy(tree, k, k) for tree in own)]
    system = replace(
        lowered,
        unknowns=tuple(_name(name, k) for k in range(count) for name in functions),
        residuals=tuple(coupled(tree, k) for k in range(count) for tree in lowered.residuals),
        conditions=tuple(conditions),
        orders=lowered.orders[:-1] * count,
        governs=tuple(k * len(functions) + own for k in range(count) for own in lowered.governs),
        first_kind=lowered.first_kind * count,
        numbers=0,
    )
    names = [
        *(_name(number, k) for k in range(count)),
        *(_name(number, *pair) for pair in itertools.permutations(range(count), 2)),
    ]
    return with_numbers(system, dict.fromkeys(names, unit))


@dataclass(frozen=True)
class Eigenspaces:
    problem: Problem
    pencil: Pencil
    settings: Settings
    log: Log

    @property
    def _number(self) -> str:
        return self.problem.solve_for[0]

    @property
    def _sign(self) -> float:
        return -1.0 if self.problem.parameters[self._number] < 0 else 1.0

    def _in_m(self, lowered: Lowered) -> Lowered:
        return self.pencil.in_m(lowered, self._sign)

    def modes(self, cluster: Cluster, mesh: Mesh, unit: float) -> list[Mode]:
        """`unit` is a typical eigenvalue."""
        if len(cluster.values) > _LARGEST_CLUSTER:
            return self._singly(cluster, mesh, unit)
        aim = float(cluster.values.mean()) if self.pencil.tangent_at is None else self.pencil.tangent_at
        scaled = self._scaled_by_the_condition(cluster.modes, mesh, aim)
        found = self._trained(
            cluster.modes if scaled is None else scaled, mesh, aim, unit, scaled is not None
        )
        if scaled is not None and not found.usable:
            unscaled = self._trained(cluster.modes, mesh, aim, unit, False)
            found, scaled = (unscaled, None) if unscaled.usable else (found, scaled)
        count = len(cluster.values)
        matrix = np.diag([found.values[_name(self._number, k)] for k in range(count)])
        for pair in itertools.permutations(range(count), 2):
            matrix[pair] = found.values[_name(self._number, *pair)] - _coupling_unit(aim, unit)
        spread = np.abs(matrix - np.eye(count) * matrix[0, 0]).sum(axis=1).max() / found.sizes[self._number]
        if found.usable and spread > _SAME * self.settings.tolerance:
            return self._told_apart(found, matrix, unit)
        if count > 1:
            found = found.with_errors(lambda errors: errors + 2 * spread, self._settings(scaled is not None))
        return [self._mode(found, k, count, aim, scaled is not None) for k in range(count)]

    def _singly(self, cluster: Cluster, mesh: Mesh, unit: float) -> list[Mode]:
        parts = zip(cluster.values[:, None], cluster.modes[:, None], strict=True)
        return [mode for part in parts for mode in self.modes(Cluster(*part), mesh, unit)]

    def _told_apart(self, found: Found, matrix: Array, unit: float) -> list[Mode]:
        values, shares = np.linalg.eig(matrix)
        series = found.field.coefficients[:, : len(matrix) * len(self.problem.unknowns)]
        modes = np.tensordot(shares.real.T, np.array(np.split(series, len(matrix), axis=1)), 1)
        problem = self.problem if self.pencil.exact else found.problem
        again, order = replace(self, problem=problem), np.argsort(values.real)
        gaps = np.diff(values.real[order]) > _SAME * self.settings.tolerance * found.sizes[self._number]
        groups = np.split(order, np.flatnonzero(gaps) + 1) if gaps.any() else order[:, None]
        clusters = [Cluster(values.real[own], modes[own]) for own in groups]
        if not self.pencil.exact:
            again = replace(again, pencil=replace(self.pencil, tangent_at=float(values.real.mean())))
        return [mode for cluster in clusters for mode in again.modes(cluster, found.field.mesh, unit)]

    def _settings(self, scaled_by_user: bool) -> Settings:
        """Dividing a mode by its largest value may double its error."""
        return self.settings.model_copy(
            update={"tolerance": self.settings.tolerance / (1 if scaled_by_user else 2)}
        )

    def _trained(self, modes: Array, mesh: Mesh, aim: float, unit: float, scaled_by_user: bool) -> Found:
        anchors, count, coupling = (
            _Anchors.of(modes, mesh, self.problem.domain),
            len(modes),
            _coupling_unit(aim, unit),
        )
        task = Task(
            self.problem,
            (self._number,),
            lambda lowered: _together(self._in_m(lowered), anchors, scaled_by_user, coupling),
            {_name(self._number, k): unit for k in range(count)} if self.pencil.exact else {},
        )
        field = with_values(
            Field(mesh, np.concatenate(modes, axis=1)), [aim] * count + [coupling] * (count * count - count)
        )
        width = max(
            own
            for own in WIDTHS[len(mesh)]
            if own <= max(field.terms - _SPARE_TERMS // len(mesh), WIDTHS[len(mesh)][0])
        )
        self.log.tell(f"the mode near {self._number} = {self.pencil.eigenvalue(aim, self._sign):.6g}")
        return solve_task(task, self._settings(scaled_by_user), self.log, Start(field, width))

    def _scaled_by_the_condition(self, modes: Array, mesh: Mesh, aim: float) -> Array | None:
        """None if there is no such condition, or no multiple of these modes meets it."""
        if not scaling_conditions(self.problem):
            return None
        lowered = self._in_m(Task(self.problem, (self._number,)).lowered(self.settings.tolerance))
        (tree,) = (tree for tree in lowered.conditions if not is_homogeneous(tree, self.problem.unknowns))

        def miss(mode: Array) -> float:
            field = with_values(Field(mesh, mode), [aim])
            return float(Sampler(lowered, field, Fineness(field.terms + _SPARE_TERMS)).value(tree, {}).item())

        at_zero = miss(0 * modes[0])
        responses = np.array([miss(mode) - at_zero for mode in modes])
        if np.abs(responses).min() < _EVEN_ENOUGH * np.abs(responses).max():
            mirror = responses / np.linalg.norm(responses) - len(modes) ** -0.5
            modes = np.tensordot(
                np.eye(len(modes)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror), modes, 1
            )
        scaled = []
        for mode in modes:
            mode = mode * np.sign(signed_peak(Field(mesh, mode)))
            mode = mode if (miss(mode) - at_zero) * at_zero < 0 else -mode
            once, twice = (np.float64(miss(factor * mode) - at_zero) for factor in (1, 2))
            signs = np.resize([1.0, 1.0, -1.0], mode.shape[-1])
            reference = max(abs(miss(np.abs(mode) * own) - at_zero) for own in (1.0, signs))
            scaled.append(mode * (-at_zero / once) ** (1 / np.log2(twice / once)))
            if not (abs(once) > _VANISHES * reference and np.isfinite(scaled[-1]).all() and scaled[-1].any()):
                return None
        return np.array(scaled)

    def _mode(self, found: Found, index: int, count: int, aim: float, scaled_by_user: bool) -> Mode:
        size, name = len(self.problem.unknowns), _name(self._number, index)
        field = Field(found.field.mesh, found.field.coefficients[:, index * size : (index + 1) * size])
        outputs, value = np.eye(size, found.field.coefficients.shape[1], index * size), found.values[name]
        own = found
        if not scaled_by_user:
            outputs, own = (
                outputs / (signed_peak(field) or 1.0),
                found.with_errors(lambda errors: 2 * errors, self.settings),
            )
        eigenvalue = (
            self.pencil.eigenvalue(value, self._sign) if self.pencil.exact else found.values[self._number]
        )
        label = self._number + f"^{self.pencil.power}" * (self.pencil.power > 1)
        own = replace(
            own,
            values={self._number: eigenvalue},
            zeros={label: found.zeros[name]} if name in found.zeros else {},
        )
        solution = own.solution(self.settings, self.log, outputs)
        at = f"{self._number} = {eigenvalue:.6g}"
        notes = [
            f"{at} is an eigenvalue of {count} modes, to within the tolerance; "
            "any combination of them is one too."
        ] * (count > 1 and own.converged)
        if scaling_conditions(self.problem) and not scaled_by_user and own.usable:
            notes.append(
                f"No multiple of the mode at {at} meets the extra condition, so its largest value is 1."
            )
        solution = replace(
            solution, result=replace(solution.result, warnings=[*solution.result.warnings, *notes])
        )
        return Mode(solution, aim, value, field, found)


def _coupling_unit(aim: float, unit: float) -> float:
    return abs(aim) if abs(aim) > _VANISHES**2 * unit else unit
