"""The LU factorisation of the Jacobian F', which gives Newton corrections and the effect of rounding."""

import itertools
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ldnn_cli.collocation.basis.field import magnitudes
from ldnn_cli.collocation.basis.legendre import EPS, TINY
from ldnn_cli.collocation.basis.mesh import cell_pieces
from ldnn_cli.collocation.basis.threads import on_all_cores
from ldnn_cli.collocation.operators.system import System, term_sizes
from ldnn_cli.expression.numeric import Array

# ------------------------------------------------------------------------------------------------------------
# LU factorisation with partial pivoting. A large matrix is factorised in place, a panel of columns at a time.
#
# That is the right-looking block algorithm of LAPACK, with two additions: it skips the zero blocks that a
# differential equation has, and it looks at the clock between panels.

_COLUMNS_AT_ONCE = 256  # of a large factorisation, between two looks at the clock
LARGEST_WHOLE_LU = 1000  # A larger matrix is worth more threads, and too large to keep a copy of.
_LARGEST_DENSE_LU = 4000  # It takes about a second, in which neither the time limit nor Ctrl-C is heard.
_SPARSE = 8  # picking out columns pays if they make up less than one part in so many
_ROWS_AT_ONCE = 512  # of an update, whose product would otherwise be a second copy of the matrix


def factorised(matrix: Array, check_time: Callable[[], None]) -> tuple[Array, Array]:
    """Return the factors and the pivots as `scipy.linalg.lu_factor` does. A large matrix is overwritten."""
    size = len(matrix)
    if size <= LARGEST_WHOLE_LU:
        factors, pivots, _ = lapack.dgetrf(matrix)
        return factors, pivots
    with on_all_cores():
        if size > _LARGEST_DENSE_LU or np.count_nonzero(matrix[::37]) < matrix[::37].size / 2:
            return _by_panels(matrix, check_time)
        _transpose(matrix)
        factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        return factors, pivots


def _product(a: Array, b: Array) -> Array:
    """Return a @ b by SciPy's BLAS.

    NumPy has another, and the idle threads of each would hinder the other's.
    """
    return np.asarray(blas.dgemm(1.0, b.T, a.T).T)


def _by_panels(matrix: Array, check_time: Callable[[], None]) -> tuple[Array, Array]:
    size, swaps = len(matrix), []
    for start in range(0, size, _COLUMNS_AT_ONCE):
        check_time()
        stop = min(start + _COLUMNS_AT_ONCE, size)
        rows = np.append(np.arange(start, stop), stop + np.flatnonzero(matrix[stop:, start:stop].any(axis=1)))
        panel, pivots, _ = lapack.dgetrf(matrix[rows, start:stop])
        order = rows.copy()
        for row, other in enumerate(pivots.tolist()):
            order[[row, other]] = order[[other, row]]
        matrix[rows[order != rows]] = matrix[order[order != rows]]
        matrix[rows, start:stop] = panel
        swaps.append(rows[pivots])
        if not len(used := np.flatnonzero(matrix[start:stop, stop:].any(axis=0))):
            continue
        columns: slice | Array = (
            stop + used if _SPARSE * len(used) < used[-1] else slice(stop, stop + used[-1] + 1)
        )
        matrix[start:stop, columns] = top = solve_triangular(
            panel[: stop - start],
            matrix[start:stop, columns],
            lower=True,
            unit_diagonal=True,
            check_finite=False,
        )
        top, panel = np.ascontiguousarray(top), np.ascontiguousarray(panel)
        for first in range(stop - start, len(rows), _ROWS_AT_ONCE):
            block, below = slice(first, first + _ROWS_AT_ONCE), rows[first : first + _ROWS_AT_ONCE]
            if not isinstance(columns, slice):
                matrix[np.ix_(below, columns)] -= _product(panel[block], top)
            elif below[-1] - below[0] < len(below):  # a slice spares the copy that a list of rows makes
                matrix[below[0] : below[-1] + 1, columns] -= _product(panel[block], top)
            else:
                matrix[below, columns] -= _product(panel[block], top)
    _transpose(matrix)  # LAPACK solves with columns that are contiguous
    return matrix.T, np.concatenate(swaps).astype(np.int32)


def _transpose(array: Array) -> None:
    """Transpose in place, in tiles that stay in the processor's cache. Most may hold only zeros."""
    tiles = [slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, len(array), _COLUMNS_AT_ONCE)]
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        upper, lower = array[rows, columns].copy(), array[columns, rows].copy()
        if upper.any() or lower.any():
            array[rows, columns], array[columns, rows] = lower.T, upper.T


# ------------------------------------------------------------------------------------------------------------
# The linearised equation.

_SINGULAR = 1e-3  # F' counts as singular if rounding alone moves the solution by this fraction of its size
_FAR = 1e6  # the ratio of two pieces' widths or sizes beyond which the rows need other weights
_LEAST_SHARE = 1e-250  # keeps the weights within range
_SAMPLES = 3  # of random rounding errors
_LEAST_PIVOT = EPS / 16  # replaces a zero pivot, so that a singular matrix shows as a huge rounding error
_UNDETERMINED = 1e-11  # of the largest singular value


@lru_cache(maxsize=64)
def random_signs(count: int, rows: int, seed: int) -> Array:
    """Return reproducible random entries +1 and -1, as (count, rows)."""
    return np.asarray(np.random.default_rng(seed).integers(2, size=(count, rows)) * 2.0 - 1)


class Linearised:
    """The equilibrated and factorised Jacobian F' of a `System`.

    `jacobian` has the shape (rows, cells, unknowns, terms), and is overwritten. It was taken at
    `coefficients`, which cover all cells. It is square once each unknown parameter has been given a single
    column. Columns are scaled by the size of their unknown, and rows by `_pivoting_weights`.
    """

    def __init__(self, system: System, jacobian: Array, coefficients: Array) -> None:
        self.shape, self._system, scale = jacobian.shape[1:], system, system.scales(coefficients)
        self.scale = np.where(scale > 0, scale, scale.max() if scale.any() else 1.0)
        row_sizes = (np.maximum(jacobian.max(axis=3), -jacobian.min(axis=3)) * self.scale).max(axis=(1, 2))
        self._has_empty_row = not row_sizes.all()
        self.finite = bool(np.isfinite(row_sizes).all())
        self.row_weights = 1 / np.where((row_sizes > TINY) & np.isfinite(row_sizes), row_sizes, 1.0)
        # Rows and columns are scaled in place: the matrix may be most of the memory in use.
        jacobian *= self.scale[:, None]
        self._matrix = self._packed(jacobian)
        present = system.scales(coefficients[system.first :])
        if system.first and len(system.field.mesh) == 1:
            present = np.maximum(present, np.abs(coefficients[system.first - 1].sum(axis=-1)))
        self._weights = self._pivoting_weights(jacobian, np.where(present > 0, present / self.scale, 1.0))
        self._matrix *= self._weights[:, None]
        large = len(jacobian) > LARGEST_WHOLE_LU  # then the factors overwrite it
        self._typical = self._typical_rounding() if large else None
        self.factors, self.pivots = factorised(self._matrix, system.check_time)
        diagonal = np.einsum("ii->i", self.factors)
        diagonal[diagonal == 0] = _LEAST_PIVOT
        self.pseudo_inverse: Array | None = None

    def _packed(self, slopes: Array) -> Array:
        """Reshape (rows, cells, unknowns, terms) to a matrix with one column for each free coefficient.

        An unknown parameter gets one column, the sum of those of its constant terms.
        """
        if not (numbers := self._system.parameter_count):
            return slopes.reshape(len(slopes), -1)
        return np.hstack(
            [slopes[:, :, :-numbers].reshape(len(slopes), -1), slopes[:, :, -numbers:, 0].sum(axis=1)]
        )

    def _unpacked(self, vectors: Array) -> Array:
        """Reshape solutions to (vectors, cells, unknowns, terms), with each parameter set on every cell."""
        if not (numbers := self._system.parameter_count):
            return vectors.reshape(len(vectors), *self.shape)
        result = np.zeros((len(vectors), *self.shape))
        result[:, :, :-numbers] = vectors[:, :-numbers].reshape(result[:, :, :-numbers].shape)
        result[:, :, -numbers:, 0] = vectors[:, None, -numbers:]
        return result

    @property
    def orientation(self) -> float:
        """The sign of the determinant."""
        swaps = np.count_nonzero(self.pivots != np.arange(len(self.pivots)))
        return float(np.sign(np.diagonal(self.factors)).prod() * (-1) ** int(swaps))

    @cached_property
    def _levels(self) -> Array:
        """The relative size that a function can have on each cell.

        It is 1 except on very wide cells toward infinity, where the function must be small for its integrals
        to stay bounded.
        """
        if not self._system.integrates_to_infinity:
            return np.ones(self.shape[0])
        return np.asarray(np.minimum(_FAR * self._system.unit / self._widths, 1.0))

    @cached_property
    def _widths(self) -> Array:
        """The width of each unfinished cell along the first variable."""
        mesh = self._system.field.mesh
        return np.asarray(mesh[0].widths[cell_pieces(mesh)[0][self._system.first :]])

    def _pivoting_weights(self, jacobian: Array, shares: Array) -> Array:
        """Return the row weights for partial pivoting, the inverse of each row's largest expected term.

        The terms are those of a smooth function of the size `_levels`, with each unknown at the fraction
        `shares` of its scale. Without this, a derivative on a tiny piece, a value far out, or an unknown that
        has decayed relative to the others would be found from a row that it hardly enters. If no such case
        arises, the weights are `row_weights`.
        """
        levels = self._levels[:, None] * np.maximum(shares / shares.max(), _LEAST_SHARE)
        widths, line = self._widths, len(self._system.field.mesh) == 1
        tiny = (
            line
            and self._system.carries_derivatives
            and widths.min() < min(widths.max(), self._system.unit) / _FAR
        )
        if not (tiny or self._levels.min() < 1 or levels.min() < 1 / _FAR):
            return self.row_weights
        varying = np.maximum(jacobian[..., 1:].max(axis=3), -jacobian[..., 1:].min(axis=3))
        varying *= np.minimum(widths / min(widths.max(), self._system.unit), 1.0)[:, None] if tiny else 1.0
        sizes = (np.maximum(np.abs(jacobian[..., 0]), varying) * levels).max(axis=(1, 2))
        return np.where((sizes > TINY) & np.isfinite(sizes), 1 / sizes, 1.0)

    def _typical_rounding(self) -> Array:
        """Return each row's rounding error for a generic function that varies on the scale of the domain."""
        mesh, terms, first = self._system.field.mesh, self._system.field.terms, self._system.first
        series = self._levels[:, None]
        for axis, pieces in zip(mesh, cell_pieces(mesh), strict=True):
            share = axis.widths[pieces[first:], None] / axis.widths[pieces[first] :].sum()
            decay = np.cumprod(np.hstack([np.ones_like(share), share / np.arange(2, 2 * terms, 2)]), axis=1)
            series = (series[:, :, None] * decay[:, None, :]).reshape(len(series), -1)
        smooth = np.repeat(series, self.shape[1] - self._system.parameter_count, axis=0)
        smooth = np.append(smooth, np.ones(self._system.parameter_count))
        return np.asarray(term_sizes(self._matrix, smooth) * EPS / self._weights)

    def inverse_times(self, columns: Array) -> Array:
        """Return M⁻¹ times these columns, for the scaled matrix M that was factorised."""
        if self.pseudo_inverse is not None:
            return np.asarray(self.pseudo_inverse @ columns)
        return np.asarray(lapack.dgetrs(self.factors, self.pivots, columns)[0])

    def solve(self, residuals: Array) -> Array:
        """Return F'^-1 r as (..., cells, unknowns, terms), for one residual r or a stack of them."""
        solved = self.inverse_times((residuals * self._weights).reshape(-1, len(self._weights)).T)
        return np.asarray(
            self._unpacked(solved.T).reshape(*residuals.shape[:-1], *self.shape) * self.scale[:, None]
        )

    def scalings(self, unit: Array) -> tuple[Array, Array]:
        """Return the factors on the rows and on the columns of the matrix M that was factorised.

        The sum of squares of columns * M⁻¹(rows * r) is that of F′⁻¹r in each unknown's `unit`, averaged
        over the cells.
        """
        squares = np.broadcast_to(np.square(self.scale / unit)[:, None], self.shape)
        return self._weights, np.sqrt(self._packed(squares[None])[0] / self.shape[0])

    def examine(self, residual: Array, noise: Array) -> tuple[Array, Array, bool]:
        """Return F'^-1 r, the response of each unknown to `noise` in the rows, and whether F' is singular.

        The response is the largest over a few random choices of signs. F' counts as singular if it has a zero
        row, or if typical rounding errors move every unknown function, or any unknown parameter, by
        `_SINGULAR` of its scale.
        """
        typical = self._typical_rounding() if self._typical is None else self._typical
        signs = random_signs(_SAMPLES, len(noise), seed=0)
        solved = self.solve(np.concatenate([residual[None], signs * noise, signs * typical]))
        response, usual = magnitudes(solved[1:]).reshape(2, _SAMPLES, -1).max(axis=1)
        functions, numbers = np.split(
            usual < _SINGULAR * self.scale, [len(usual) - self._system.parameter_count]
        )
        return solved[0], response, self._has_empty_row or not (functions.any() and numbers.all())

    def regularise(self) -> None:
        """Make later solves use the truncated-SVD pseudo-inverse, unless F' is large or not finite."""
        if self.finite and len(self._matrix) <= LARGEST_WHOLE_LU:
            self.pseudo_inverse = np.linalg.pinv(self._matrix, rcond=_UNDETERMINED)
