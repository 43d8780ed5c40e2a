"""The modes of one eigenvalue, or of several close ones, as one system.

A multiple eigenvalue leaves a single mode undetermined, so its modes are trained together,
A(m_k) y_k + sum over j of c_jk A'(m_k) y_j = 0. The numbers m_k and c_jk make up the operator's matrix on the
space of the y_k. If that is a multiple of the identity, so is the eigenvalue multiple. If not, its
eigenvectors tell the modes apart.

A value is a tuple of trees here: one, or in a complex problem two.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid
from ldnn_cli.collocation.basis.mesh import Mesh, cell_points
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import with_numbers
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.complex_parts import pair_product, plus, times
from ldnn_cli.expression.generated_names import auxiliary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import ONE, ZERO, Expr, Number, Unknown, map_reads
from ldnn_cli.expression.variation import variation
from ldnn_cli.problem.model import Interval
from ldnn_cli.problem.structure import number_read
from ldnn_cli.studies.eigenproblems.pencil import held_and_scaling
from ldnn_cli.studies.moving import Stretch

Value = Sequence[Expr]


def copy_name(name: str, *indices: int) -> str:
    return name if indices == (0,) else auxiliary(name, ".".join(map(str, indices)))


def _product(a: Value, b: Value) -> Value:
    return pair_product(a, b) if len(b) > 1 else (times(a[0], b[0]),)


def _sum(*values: Value) -> list[Expr]:
    return [simplify(plus(*parts)) for parts in zip(*values, strict=False)]


def _constant(value: complex) -> Value:
    return Number(value.real), Number(value.imag)


@dataclass(frozen=True)
class Anchors:
    """Points at which the modes of a cluster are held in proportion."""

    unknowns: Array
    points: Array  # (modes, variables)
    values: Array  # (modes, points)
    domain: Sequence[Interval]

    @classmethod
    def of(cls, modes: Array, mesh: Mesh, domain: Sequence[Interval]) -> "Anchors":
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
        """The one that fixes the mode's size, with its phase as the last part; and the ratios."""
        stretches, parts = list(map(Stretch, self.domain, lowered.domain)), lowered.numbers
        reads = [
            [
                Unknown(
                    name, tuple(own.tree(Number(x)) for own, x in zip(stretches, point.tolist(), strict=True))
                )
                for name in lowered.unknowns[parts * unknown : parts * (unknown + 1)]
            ]
            for unknown, point in zip(self.unknowns, self.points, strict=True)
        ]
        values, top = self.values[mode].tolist(), int(np.abs(self.values[mode]).argmax())
        ratios = [
            part
            for read, value in zip(reads, values, strict=True)
            if read != reads[top]
            for part in _sum(read, _product(_constant(-value / values[top]), reads[top]))
        ]
        return _sum(_product(_constant(1 / values[top]), reads[top]), _constant(-1.0)), ratios


def joint_system(lowered: Lowered, anchors: Anchors, scaled_by_user: bool, unit: float) -> Lowered:
    """Each c_jk has `unit` added, since it should be zero."""
    functions, number = lowered.unknowns[: lowered.function_count], lowered.unknowns[lowered.function_count :]
    count, (held, scaling) = len(anchors.values), held_and_scaling(lowered)

    def copy(trees: Value, mode: int, eigenvalue: int) -> list[Expr]:
        def renamed(read: Unknown) -> Unknown:
            return replace(read, name=copy_name(read.name, eigenvalue if read.name in number else mode))

        return [map_reads(tree, renamed) for tree in trees]

    def coupling(trees: Value, j: int, k: int) -> Value:
        slope = [variation(tree, lambda read: ONE if read.name == number[0] else ZERO) for tree in trees]
        share = [number_read(copy_name(name, j, k), lowered.domain) for name in number]
        return _product(_sum(share, _constant(-unit)), copy(slope, j, k))

    def coupled(trees: Sequence[Expr], k: int) -> list[Expr]:
        values = (trees[start : start + len(number)] for start in range(0, len(trees), len(number)))
        return [
            part
            for own in values
            for part in _sum(copy(own, k, k), *(coupling(own, j, k) for j in range(count) if j != k))
        ]

    conditions: list[Expr] = []
    for k in range(count):
        size, ratios = anchors.conditions(k, lowered)
        size = [*scaling, *size[len(scaling) :]] if scaled_by_user else size
        conditions += [*coupled(held, k), *copy([*size, *ratios], k, k)]
    system = replace(
        lowered,
        unknowns=tuple(copy_name(name, k) for k in range(count) for name in functions),
        residuals=tuple(tree for k in range(count) for tree in coupled(lowered.residuals, k)),
        conditions=tuple(conditions),
        orders=lowered.orders[: len(functions)] * count,
        governs=tuple(k * len(functions) + own for k in range(count) for own in lowered.governs),
        first_kind=lowered.first_kind * count,
        numbers=0,
    )
    indices = [*((k,) for k in range(count)), *itertools.permutations(range(count), 2)]
    return with_numbers(system, {copy_name(name, *own): unit for own in indices for name in number})
