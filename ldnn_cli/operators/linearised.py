"""The linearised equation, factorised: it turns residuals into corrections and rounding into error."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ldnn_cli.basis.interpolation import as_tensor
from ldnn_cli.basis.legendre import EPS
from ldnn_cli.basis.mesh import cell_pieces
from ldnn_cli.operators.system import System, term_sizes

_SINGULAR = 1e-3  # rounding alone moves the solution by this share of its size
_LARGEST_SVD = 1000  # about a second, in which neither the time limit nor Ctrl-C is heard
_COLUMNS_AT_ONCE = 256  # of a larger factorisation, for the same reason
_LARGEST_WHOLE_LU = 2000


def magnitudes(coefficients: Tensor) -> Tensor:
    """A bound on each unknown over all cells, from (..., cells, unknowns, terms)."""
    return coefficients.abs().sum(dim=-1).amax(dim=-2)


def random_signs(count: int, rows: int, seed: int) -> Tensor:
    return as_tensor(np.random.default_rng(seed).choice([-1.0, 1.0], (count, rows)))


def _factorised(matrix: Tensor, check_time: Callable[[], None]) -> tuple[Tensor, Tensor]:
    """LU factors and pivots. A large matrix is overwritten, a panel of columns at a time."""
    size = len(matrix)
    if size <= _LARGEST_WHOLE_LU:
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        return factors, pivots
    swaps = []
    for start in range(0, size, _COLUMNS_AT_ONCE):
        check_time()
        stop = min(start + _COLUMNS_AT_ONCE, size)
        panel, pivots, _ = torch.linalg.lu_factor_ex(matrix[start:, start:stop])
        order = list(range(start, size))
        for row, other in enumerate((pivots - 1).tolist()):
            order[row], order[other] = order[other], order[row]
        moved = [row for row, source in enumerate(order, start) if row != source]
        matrix[moved] = matrix[[order[row - start] for row in moved]]
        matrix[start:, start:stop] = panel
        matrix[start:stop, stop:] = torch.linalg.solve_triangular(
            panel[: stop - start], matrix[start:stop, stop:], upper=False, unitriangular=True
        )
        matrix[stop:, stop:].addmm_(panel[stop - start :], matrix[start:stop, stop:], alpha=-1)
        swaps.append(pivots + start)
    return matrix.mT.contiguous().mT, torch.cat(swaps)


class Linearised:
    """`jacobian` is square: (rows, cells, unknowns, terms). `scale` is each unknown's usual size."""

    def __init__(self, system: System, jacobian: Tensor, scale: Tensor) -> None:
        self.shape = jacobian.shape[1:]
        self._system = system
        self.scale = torch.where(scale > 0, scale, scale.max() if scale.any() else 1.0)
        row_sizes = (
            torch.maximum(jacobian.amax(dim=3), -jacobian.amin(dim=3)).amax(dim=1) * self.scale
        ).amax(dim=1)
        self._has_empty_row = not bool(row_sizes.all())
        self.finite = bool(row_sizes.isfinite().all())
        self.row_weights = 1 / torch.where((row_sizes > 1e-300) & row_sizes.isfinite(), row_sizes, 1.0)
        self._typical = term_sizes(jacobian, self._smooth_function()) * EPS
        # Rows and columns are scaled in place: the matrix may be most of the memory in use.
        self._matrix = jacobian.mul_(self.scale[:, None]).flatten(1).mul_(self.row_weights[:, None])
        self._factors, self._pivots = _factorised(self._matrix, system.check_time)
        self._factors.diagonal().masked_fill_(self._factors.diagonal() == 0, EPS / 16)
        self._pseudoinverse: Tensor | None = None

    def _smooth_function(self) -> Tensor:
        """Coefficients like those of any function that varies on the scale of the domain."""
        mesh, terms = self._system.field.mesh, self._system.field.terms
        series = np.ones((self.shape[0], 1))
        for axis, pieces in zip(mesh, cell_pieces(mesh), strict=True):
            share = axis.widths[pieces[self._system.first :], None] / axis.widths[self._system.first :].sum()
            decay = np.cumprod(np.hstack([np.ones_like(share), share / np.arange(2, 2 * terms, 2)]), axis=1)
            series = (series[:, :, None] * decay[:, None, :]).reshape(len(series), -1)
        return as_tensor(series, self._system.device)[:, None] * self.scale[:, None]

    def solve(self, residuals: Tensor) -> Tensor:
        """F'^-1 r as coefficients, for one residual or a stack of them."""
        right = (residuals * self.row_weights).reshape(-1, len(self.row_weights)).T
        if self._pseudoinverse is None:
            solved: Tensor = torch.linalg.lu_solve(self._factors, self._pivots, right)
        else:
            solved = self._pseudoinverse @ right
        return solved.T.reshape(*residuals.shape[:-1], *self.shape) * self.scale[:, None]

    def response(self, noise: Tensor) -> Tensor:
        """How far errors of this size in the rows move each unknown."""
        signs = random_signs(3, len(noise), seed=0).to(noise.device)
        return magnitudes(self.solve(signs * noise)).amax(dim=0)

    def is_singular(self) -> bool:
        return self._has_empty_row or not bool((self.response(self._typical) < _SINGULAR * self.scale).any())

    def regularise(self) -> None:
        """From now on solve in the least-squares sense, leaving out what the equation does not fix."""
        if self.finite and len(self._matrix) <= _LARGEST_SVD:
            self._pseudoinverse = torch.linalg.pinv(self._matrix, rtol=1e-11)
