"""The leading eigenpairs of the collocation matrices, on a mesh that resolves them.

These eigenvalues serve as initial guesses, and as a check that no mode was skipped.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.adaptivity.hp_refinement import divided
from ldnn_cli.collocation.basis.field import Field, as_complex, interpolate, largest, ripple, tail, term_count
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_count
from ldnn_cli.collocation.estimate.off_grid import cell_scan
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.window import fineness
from ldnn_cli.collocation.operators.linearised import Linearised
from ldnn_cli.collocation.operators.lowered import Lowered, centre, skeleton
from ldnn_cli.collocation.operators.sampler import Sampler
from ldnn_cli.expression.calculus import partial
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Number, Unknown, walk
from ldnn_cli.problem.settings import Settings
from ldnn_cli.studies.discrete import system_at
from ldnn_cli.studies.eigenproblems.pencil import Pencil

# ------------------------------------------------------------------------------------------------------------
# A first mesh for a spectrum that shows the places where a mode may be confined.
#
# Such a mode is no error in any other, so their error estimates would not reveal it.

_LAYER = 20.0  # e-folds of a mode on the piece that is cut out for it
_LENIENCE = 2  # times a piece's terms, for the points that a feature must slip between
_MOST_PIECES = 24  # beyond, the matrix is too large to be worth it before any mode is known


def with_features(pencil: Pencil, mesh: Mesh, terms: int, settings: Settings, context: Context) -> Mesh:
    """Cut the mesh at the boundary layers that the conditions imply, and until no well or peak of a
    coefficient can hide on a piece.
    """
    lowered = pencil.operators[0]
    mesh = _cut_at_layers(lowered, mesh) if len(mesh) == 1 else mesh
    # The solver refines a finite domain wherever its first mode shows a feature, so less is asked here.
    points = _LENIENCE * terms if lowered.bounded else terms // 2
    while cell_count(mesh) < _MOST_PIECES:
        field = Field(mesh, np.ones((cell_count(mesh), len(lowered.unknowns), 1)))
        sampler = Sampler(lowered, field, fineness(lowered, settings, terms, False), context.clock.deadline)
        scan = cell_scan(sampler, 0, points, outline=True)
        for tree in (tree for term in pencil.operators for tree in term.residuals):
            scan.search(skeleton(tree))
        if not scan.cut.any():
            break
        mesh = divided(mesh, 2, scan.cut)
    return mesh


def _cut_at_layers(lowered: Lowered, mesh: Mesh) -> Mesh:
    edges = mesh[0].anchors
    cuts = [
        cut
        for point, length in _layers(lowered)
        for cut in (point - _LAYER * length, point + _LAYER * length)
        if edges[0] < cut < edges[-1] and 2 * _LAYER * length < np.abs(edges[edges != point] - point).min()
    ]
    return [Axis.of((edge, 0.0) for edge in np.union1d(edges, cuts))]


def _layers(lowered: Lowered) -> Iterator[tuple[float, float]]:
    """Yield each point at which a Robin condition ties two derivatives, with the length that their
    coefficients set.
    """
    for tree in lowered.conditions:
        evaluations = sorted(
            {node for node in walk(tree) if isinstance(node, Unknown)},
            key=lambda evaluation: evaluation.order,
        )
        for low, high in itertools.combinations(evaluations, 2):
            match low.args[0], partial(tree, low), partial(tree, high):
                case Number(point), Number(a), Number(b) if (
                    low.args == high.args and low.order < high.order and a * b
                ):
                    yield point, abs(b / a) ** (1 / (high.order - low.order))


# ------------------------------------------------------------------------------------------------------------
# The matrix eigenproblem.

LARGEST = 1500  # matrix, whose eigenvalues take some seconds
BASIS_SIZES = {1: (24, 36), 2: (12, 18, 24, 32)}  # by the number of variables
_SMALL = 350  # a matrix that costs next to nothing
_SHARP, _RESOLVED = 1e-4, 2e-2  # a mode's last terms: what is aimed at while that is cheap, and what will do
_PATIENCE = 3  # refinements that resolve no further mode
_ASIDE = 0.7317  # of a typical eigenvalue: a shift that no problem has for an eigenvalue
_BESIDE_THE_START = 1.0137
_LOST = 1e-13  # of the dominant eigenvalue or its inverse: beyond, there is only rounding
_EMPTY = 1e-8  # of the largest row: a smaller one says nothing about a typical eigenvalue
_FAR = 100.0  # times a typical eigenvalue, or its inverse
_NEAR, _BLUR = 1e-6, 10.0  # eigenvalues so close, or within so many squares of their tails, may be one
_LEAST_SIZE = 1e-4  # of the typical eigenvalue, for one that may be zero
_OUTWARD, _FURTHER_PIECES = 3.0, 3  # toward an infinite end
_SETTLED = 1e-3  # of a mode, on its outermost piece
_SHIFTED = 0.1  # by which the eigenvalue of the slowest unresolved mode may be off
_TIE = 1e-7


@dataclass(frozen=True)
class Cluster:
    """Eigenvalues too close to be told apart here. Usually it is one."""

    values: Array
    modes: Array  # (modes, cells, unknowns, terms), orthogonal; both are complex if the pencil is


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of the matrices on one mesh. `clusters` holds the leading ones that are resolved, in
    order.
    """

    mesh: Mesh
    terms: int
    clusters: list[Cluster]
    values: Array  # all of them
    unit: float  # a typical eigenvalue
    complex_ones: int  # that rank before the last cluster
    exhausted: bool  # there are no more, to rounding
    rough: Array  # (cells,) on which the wanted modes are not sharp

    @property
    def count(self) -> int:
        return sum(len(cluster.values) for cluster in self.clusters)


@dataclass(frozen=True)
class Eigensolver:
    """Solves the matrix eigenproblem of a pencil, on ever finer meshes."""

    pencil: Pencil
    distance: Callable[[Array], Array] | None  # from the start value, if there is one
    start: float  # in terms of the pencil's own number, or the real part of that
    settings: Settings
    context: Context

    def leading(self, mesh: Mesh, terms: int, count: int) -> Spectrum:
        """Return the spectrum with the first `count` modes resolved, if the size of the matrices allows that.

        The number of terms is raised first, and then the cells on which a mode is rough are halved.
        """
        best, idle = self._on(mesh, terms, count), 0
        spectrum = best
        while spectrum.rough.any() and not self.context.clock.expired:
            wider = [more for more in BASIS_SIZES[len(mesh)] if more > terms]
            mesh, terms = (mesh, wider[0]) if wider else (divided(mesh, 2, spectrum.rough), terms)
            size, enough = self.size(mesh, terms), best.count >= count
            may_give_up = enough or (size > _SMALL and best.count > 0)  # not while there is no mode at all
            if size > (_SMALL if enough else LARGEST) or (idle >= _PATIENCE and may_give_up):
                break
            self.context.log.tell(f"eigenvalues of a matrix of order {size}")
            spectrum = self._on(mesh, terms, count)
            idle = 0 if spectrum.count > best.count else idle + 1
            best = spectrum
        return best

    def size(self, mesh: Mesh, terms: int) -> int:
        """Return the order of the companion matrix on this mesh. A complex one has a row for both parts."""
        degree = len(self.pencil.operators) - 1
        unknowns = len(self.pencil.operators[0].unknowns) // (1 + self.pencil.is_complex)
        return int(cell_count(mesh) * terms ** len(mesh) * unknowns * degree)

    def reaching_out(self, mesh: Mesh) -> Mesh:
        """Lengthen the mesh toward infinity, far enough to tell the modes that decay from those of a
        continuous spectrum.
        """
        lowered = self.pencil.operators[0]
        if lowered.bounded:
            return mesh
        edges, middle = mesh[0].anchors.tolist(), centre(lowered)
        for side in [side for side in (0, -1) if np.isinf(lowered.domain[0][side])] * _FURTHER_PIECES:
            edges.insert(len(edges) * -side, middle + _OUTWARD * (edges[side] - middle))
        return [Axis.of((edge, 0.0) for edge in edges)]

    def _eigenpairs(self, mesh: Mesh, terms: int) -> tuple[Array, Array, float]:
        """Return all finite eigenvalues of the collocation matrices, their modes, and the size of a typical
        eigenvalue.

        The method is shift and invert. With a shift s and u = (m - s)/|s|, the pencil is B_0 + u B_1 + ... +
        u^d B_d, and 1/u is an eigenvalue of the companion matrix with the first block row -B_0⁻¹B_k. Unlike
        A_d, B_0 is regular in spite of the rows of the conditions, and inverting it copes with pieces of any
        size.
        """
        from scipy.linalg import eig  # slow to import

        unknowns = len(self.pencil.operators[0].unknowns)
        whole = [Axis.of([axis.edge(0), axis.edge(-1)]) for axis in mesh]
        smooth = Field(whole, np.tile(ripple(terms ** len(mesh)), (1, unknowns, 1)))
        field = Field(mesh, interpolate(smooth, mesh, terms))
        systems = [system_at(term, field, self.settings, self.context) for term in self.pencil.operators]
        matrices = [system.derivatives(field.coefficients).jacobian for system in systems]
        for matrix in matrices[1:]:
            matrix[systems[0].continuity_rows] = 0.0  # continuity is stated once
        low, high = (
            np.abs(np.tensordot(matrix, field.coefficients, 3)) for matrix in (matrices[0], matrices[-1])
        )
        # A narrow kernel leaves most rows empty.
        smoother = low if self.pencil.accumulation == "zero" else high
        present = (low > 0) & (high > 0) & (smoother > _EMPTY * smoother.max())
        ratios, degree = (low / high)[present], len(matrices) - 1
        unit = float(np.median(ratios) ** (1 / degree)) if len(ratios) else 1.0
        shift = (
            _BESIDE_THE_START * self.start
            if self.distance and abs(self.start) > _LEAST_SIZE * unit
            else -_ASIDE * unit
        )
        for lowest in range(degree):  # Horner's rule, for the polynomial in (m - shift)/|shift|
            for k in range(degree - 1, lowest - 1, -1):
                matrices[k] += shift * matrices[k + 1]
        linear, size = Linearised(systems[0], matrices[0], field.coefficients), len(matrices[0])
        blocks, shape = [], field.coefficients.shape
        for k, matrix in enumerate(matrices[1:]):
            real_parts = matrix[:, :, :: 1 + self.pencil.is_complex]  # the response to i times them follows
            solved = linear.solve(real_parts.reshape(size, -1).T)
            solved = as_complex(solved) if self.pencil.is_complex else solved
            blocks.append(-solved.reshape(len(solved), -1).T * abs(shift) ** (k + 1))
            shape = solved.shape[1:]
        size = len(blocks[0])
        companion = np.vstack([np.hstack(blocks), np.eye((degree - 1) * size, degree * size)])
        inverses, vectors = eig(np.nan_to_num(companion, posinf=0.0, neginf=0.0), overwrite_a=True)
        finite = np.abs(inverses) > _LOST * np.abs(inverses).max()
        modes = vectors[:size, finite].T.reshape(-1, *shape)
        return shift + abs(shift) / inverses[finite], modes, unit

    def _ranks(self, values: Array, settled: Array, unit: float) -> tuple[Array, Array]:
        """Return a rank for each eigenvalue, smaller for the more dominant, and mark those that stand above
        rounding.

        The dominant ones are those nearest the start value if there is one, and else those farthest from the
        accumulation point.
        """
        middle, accumulation = np.median(np.abs(values)), self.pencil.accumulation
        accumulation = accumulation or (
            "infinity" if middle > _FAR * unit else "zero" if middle < unit / _FAR else None
        )
        away = np.abs(
            values - (0.0 if accumulation else np.median(values.real) + 1j * np.median(values.imag))
        )
        above_rounding = (
            np.ones(len(values), bool) if accumulation == "infinity" else away > _LOST * max(away.max(), unit)
        )
        if accumulation == "infinity" and away[~settled].min(initial=np.inf) < away[settled].min(
            initial=np.inf
        ):
            away = values.real * np.sign(np.median(values.real))  # below a continuum the ground state leads
        ranks = self.distance(values) if self.distance else away if accumulation == "infinity" else 1 / away
        below = values.imag < -np.abs(values) * _NEAR, values.real < -np.abs(values) * _NEAR
        return ranks * (1 + _TIE * (below[0] / 2 + below[1])), above_rounding

    def _with_margins(self, values: Array, ranks: Array, tails: Array) -> Array:
        """A mode that is not resolved ranks as well as it might once it is.

        Between the dominant mode and a start value it ranks first, as the faster ones behind it are absent.
        """
        accumulation = self.pencil.accumulation
        if not (accumulation and self.pencil.operators[0].bounded):
            return ranks
        sign, lost = 1 if accumulation == "infinity" else -1, tails > _RESOLVED
        best = values * (1 - _SHIFTED) ** sign
        if self.distance:
            before = np.abs(best) ** sign < (abs(self.start) or np.finfo(float).tiny) ** sign
            return np.where(lost, np.where(before, -1.0, np.minimum(ranks, self.distance(best))), ranks)
        return np.where(lost, ranks * (1 - _SHIFTED), ranks)

    def _on(self, mesh: Mesh, terms: int, count: int) -> Spectrum:
        """Compute the spectrum on one mesh, and gather its leading eigenvalues into clusters.

        A mode counts as resolved if its last Legendre coefficients are small. On a finite domain, no cluster
        is taken after an unresolved mode, as that might be skipped.
        """
        lowered, variables = self.pencil.operators[0], len(mesh)
        values, modes, unit = self._eigenpairs(mesh, terms)
        rough, clusters, complex_ones = np.zeros(cell_count(mesh), bool), list[Cluster](), 0
        if not len(values):
            return Spectrum(mesh, terms, [], values, unit, 0, True, ~rough)
        settled = np.ones(len(values), bool)
        sizes = largest(modes, variables).max(axis=(1, 2))[:, None]
        tails = tail(modes, terms * 5 // 6, variables).max(axis=2) / sizes
        for side in (side for side in (0, -1) if np.isinf(lowered.domain[0][side])):
            settled &= np.abs(modes[:, side, :, 1:]).sum(axis=-1).max(axis=1) < _SETTLED * sizes[:, 0]
        ranks, waiting = self._ranks(values, settled, unit)
        # `waiting` marks the eigenvalues that are in no cluster yet. `blocked` is set by an unresolved mode.
        waiting, counted, blocked = waiting & settled, 0, False
        ranks = self._with_margins(values, ranks, tails.max(axis=1))
        for index in np.argsort(ranks):
            if not waiting[index] or counted >= count:
                continue
            # The error of an eigenvalue is about the square of its mode's, and those within it form a
            # cluster.
            least = _LEAST_SIZE * unit * (self.pencil.accumulation != "zero")
            uncertainty = max(_NEAR, _BLUR * min(tails[index].max(), _RESOLVED) ** 2) * max(
                abs(values[index]), least
            )
            members = np.flatnonzero(waiting & (np.abs(values - values[index]) <= 2 * uncertainty))
            waiting[members], rough = False, rough | (tails[members] > _SHARP).any(axis=0)
            if tails[members].max() > _RESOLVED:
                counted, blocked = counted + len(members), lowered.bounded
            elif self.pencil.is_complex:
                counted += len(members)
                clusters += (
                    [] if blocked else [Cluster(values[members], _basis(modes[members], len(members), mesh))]
                )
            elif abs(values[index].imag) > uncertainty or (
                self.pencil.power % 2 == 0 and values[index].real < -uncertainty
            ):
                complex_ones += len(members) * (not blocked)
            else:
                counted += len(members)
                parts = np.concatenate([modes[members].real, modes[members].imag])
                clusters += (
                    [] if blocked else [Cluster(values[members].real, _basis(parts, len(members), mesh))]
                )
        return Spectrum(mesh, terms, clusters, values, unit, complex_ones, counted < count, rough)


def _basis(parts: Array, count: int, mesh: Mesh) -> Array:
    """Return `count` functions that span the same space as `parts`, orthogonal in L² and with a largest value
    of 1.
    """
    squares = 1 / (2 * np.arange(term_count(parts, len(mesh))) + 1)
    squares, areas = (
        (squares, mesh[0].widths)
        if len(mesh) == 1
        else (np.outer(squares, squares).ravel(), np.outer(mesh[0].widths, mesh[1].widths).ravel())
    )
    weighted = (parts * np.sqrt(areas[:, None, None] * squares)).reshape(len(parts), -1)
    basis = np.tensordot(np.linalg.svd(weighted, full_matrices=False)[0][:, :count].conj().T, parts, 1)
    return np.asarray(basis / largest(basis, len(mesh)).max(axis=(1, 2))[:, None, None, None])
