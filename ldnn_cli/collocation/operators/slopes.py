"""Gathers what pulling slopes back through the nodes has found, by row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldnn_cli.collocation.operators.nodes import Evaluation, Read, Running
from ldnn_cli.expression.numeric import Array

_LOCAL, _ELSEWHERE, _MASS, _FADED = range(4)


@dataclass(frozen=True)
class Checking:
    """What verification wants to know of the rows, besides their Jacobian."""

    probes: Array | None = None  # (probes, cells, unknowns, terms): changes of the finished pieces
    rates: Array | None = None  # for each row of the equations, that of a growing mode


@dataclass(frozen=True)
class Couplings:
    """Each row's sensitivity to the derivatives by the first variable alone, as (rows, unknowns, orders)."""

    local: Array  # at the row's own point
    elsewhere: Array  # summed over all other points
    mass: Array  # and summed there in magnitude
    faded: Array  # the same for a mode that grows at the given rates, and so was smaller in the past


class Slopes:
    def __init__(
        self,
        rows: int,
        shape: tuple[int, ...],
        first: int,
        orders: int,
        checking: Checking | None,
        check_time: Callable[[], None],
    ) -> None:
        """`shape` is that of the coefficients of the cells from `first` on."""
        self._first, self._checking, self._check_time = first, checking, check_time
        self._probes = checking.probes if checking else None
        self.jacobian = np.zeros((rows, *shape))
        self.handed_on = np.zeros(
            (rows, 0 if self._probes is None else len(self._probes))
        )  # each row's change under each probe
        self._couplings = np.zeros((rows, 4, shape[1], orders))

    @property
    def couplings(self) -> Couplings:
        return Couplings(*self._couplings.swapaxes(0, 1))

    def _own_couplings(self, unknown: int, order: int) -> Array:
        return self._couplings[:, :, unknown, min(order, self._couplings.shape[-1] - 1)]

    def add(self, state: Evaluation) -> None:
        for read, slope in state.reads:
            self._check_time()
            self._add_read(read, slope)
        for far, rows, slope in state.far:
            self.handed_on[rows] += slope[:, None] * far.handed_on
            for unknown, order, signed, size in far.couplings:
                assert self._checking and self._checking.rates is not None
                mass = np.abs(slope) * size
                faded = mass * np.exp(-self._checking.rates[rows] * far.lags)
                self._own_couplings(unknown, order)[rows, _ELSEWHERE:] += np.column_stack(
                    [slope * signed, mass, faded]
                )
        for running, slope in state.running:
            self._add_running(running, slope, state)

    def _add_read(self, read: Read, slope: Array) -> None:
        def by_row(terms: Array) -> Array:
            return np.bincount(read.rows, terms.sum(axis=1), len(self.jacobian))

        self.handed_on += read.reader.accumulate(
            self.jacobian, read.rows, slope, read.unknown, self._first, self._probes
        )
        if read.across:
            return
        own = self._own_couplings(read.unknown, read.order)
        if read.local:
            own[read.rows, _LOCAL] += slope[:, 0]
        elif self._checking:
            own[:, _ELSEWHERE] += by_row(slope)
            own[:, _MASS] += by_row(size := np.abs(slope))
            own[:, _FADED] += by_row(size if read.fading is None else size * read.fading)

    def _add_running(self, running: Running, slope: Array, state: Evaluation) -> None:
        from scipy.sparse import csr_array  # slow to import

        gaps, inner = running.gaps, Evaluation(state.coefficients, with_rounding=True, tape=state.tape)
        running.parts.pull(inner, np.ones((len(gaps), 1)))
        state.overshoot = max(state.overshoot, inner.overshoot)
        parts = Slopes(
            len(gaps),
            self.jacobian.shape[1:],
            self._first,
            self._couplings.shape[-1],
            self._checking,
            self._check_time,
        )
        parts.add(inner)

        def add_sums(target: Array, weights: Array, sums: Array) -> None:
            matrix = csr_array((weights, (running.rows, gaps.last)), shape=(len(target), len(gaps)))
            target += (matrix @ sums.reshape(len(gaps), target[0].size)).reshape(target.shape)

        add_sums(self.jacobian, slope, parts.jacobian.cumsum(axis=0))
        if self._checking:
            add_sums(self.handed_on, slope, parts.handed_on.cumsum(axis=0))
            add_sums(self._couplings[:, _ELSEWHERE], slope, parts._couplings[:, _ELSEWHERE].cumsum(axis=0))
            add_sums(self._couplings[:, _MASS], np.abs(slope), parts._couplings[:, _MASS].cumsum(axis=0))
            rates = self._checking.rates
            folds = (0.0 if rates is None else rates.min()) * (gaps.ends - gaps.ends[-1])[:, None, None]
            faded = np.exp(np.logaddexp.accumulate(np.log(parts._couplings[:, _FADED]) + folds) - folds)
            add_sums(
                self._couplings[:, _FADED],
                np.abs(slope) * (1.0 if running.fading is None else running.fading),
                faded,
            )
