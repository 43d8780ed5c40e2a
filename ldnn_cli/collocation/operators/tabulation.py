"""Tables of the integrals that hold no unknown, so that each is computed once and not at every node around
it.

A table is a piecewise Legendre series in the logarithms of the integral's one or two free variables, or of
their difference if it depends on nothing else. So it is graded toward zero and toward infinity, and needs no
range. It grows on demand. A cell is fitted once it has been asked for more points than a fit takes, and is
halved if the fit is not resolved. Any other point is integrated directly, so a table never costs much more
than it saves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import along_axes, basis, gauss, projection, tensor_grid, widest_gap
from ldnn_cli.collocation.enclosure.evaluator import Evaluator, Sites, take
from ldnn_cli.collocation.enclosure.scan import Scan
from ldnn_cli.collocation.enclosure.stretches import make_stretches, spans
from ldnn_cli.expression.calculus import depends_on_a_difference, simplify
from ldnn_cli.expression.harmonics import fourier_terms
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.rounding import Bounded
from ldnn_cli.expression.tree import ZERO, Integral, Unknown, contains, free_symbols, substitute

Integrate = Callable[[Integral, Sites, int], Bounded]  # for so many rows

_TERMS = {1: 24, 2: 12}  # in each variable, by the number of variables
_OCTAVES = 4  # that a first cell spans in each variable
_MOST_HALVINGS = 36  # The nodes of a smaller cell would be only a few floats apart.


@dataclass(eq=False)
class _Cell:
    """A box between `low` and `high`, which are of one sign, with the series that was fitted on it."""

    low: Array
    high: Array
    halvings: int = 0
    asked: int = 0
    series: Array | None = None
    size: float = 0.0
    error: float = np.inf
    relative_error: float = np.inf  # zero if the error is only that of the quadrature
    axis: int = 0  # along which it is least resolved
    halves: list["_Cell"] = field(default_factory=list)

    def halved(self) -> list["_Cell"]:
        if not self.halves:
            middle = self.low * np.sqrt(self.high / self.low)
            chosen = np.arange(len(middle)) == self.axis
            ends = (
                (self.low, np.where(chosen, middle, self.high)),
                (np.where(chosen, middle, self.low), self.high),
            )
            self.halves = [_Cell(*each, self.halvings + 1) for each in ends]
        return self.halves

    def values(self, points: Array) -> Array:
        assert self.series is not None
        t = 2 * np.log(points / self.low) / np.log(self.high / self.low) - 1
        found = basis(t[:, 0], len(self.series)) @ self.series
        return np.asarray(
            found if t.shape[1] == 1 else (found * basis(t[:, 1], len(self.series))).sum(axis=1)
        )


class Table:
    """The table of one integral."""

    def __init__(self, integral: Integral) -> None:
        self.original, self.names = integral, sorted(free_symbols(integral))
        self.of_a_difference = depends_on_a_difference(integral)
        reduced = simplify(substitute(integral, {self.names[1]: ZERO})) if self.of_a_difference else integral
        assert isinstance(reduced, Integral)
        self.integral, self.variables = reduced, self.names[: 1 if self.of_a_difference else 2]
        self._least_share = 0.0 if fourier_terms(integral) else 1e-3  # Such a one has no more digits there.
        self._first_cells: dict[tuple[int, ...], _Cell] = {}

    def __call__(self, sites: Sites, accuracy: float, integrate: Integrate, evaluator: Evaluator) -> Bounded:
        """Return the integral and its error for each row of the sites, to this relative accuracy."""
        columns = [sites[name] for name in self.names]
        points = (
            columns[0].beyond(columns[1])
            if self.of_a_difference
            else np.hstack([each.total() for each in columns])
        )
        value, error = np.full((2, len(points)), np.nan)
        waiting, is_direct = self._by_first_cell(points), np.ones(len(points), bool)
        while waiting:
            evaluator.check_time()
            for cell, rows in waiting:
                cell.asked += len(rows)
            cost = _TERMS[points.shape[1]] ** points.shape[1]
            self._fit(
                [cell for cell, _ in waiting if cell.series is None and cell.asked > cost],
                accuracy,
                integrate,
                evaluator,
            )
            fitted, waiting = [(cell, rows) for cell, rows in waiting if cell.series is not None], []
            for cell, rows in fitted:
                if cell.relative_error <= accuracy:
                    value[rows], error[rows] = cell.values(points[rows]), cell.error
                    # Beside a zero the series has few digits, and a root or a divisor would need them.
                    is_direct[rows] = np.abs(value[rows]) < self._least_share * cell.size
                elif cell.halvings < _MOST_HALVINGS:
                    halves = cell.halved()
                    inner = np.abs(points[rows, cell.axis]) <= abs(halves[0].high[cell.axis])
                    waiting += [
                        pair for pair in zip(halves, (rows[inner], rows[~inner]), strict=True) if len(pair[1])
                    ]
        if len(rows := np.flatnonzero(is_direct)):
            value[rows], error[rows] = integrate(self.original, take(sites, rows), len(rows))
        return value, error

    def _by_first_cell(self, points: Array) -> list[tuple[_Cell, Array]]:
        """Return the first cells that hold any of the points, each with the rows of its points."""
        rows = np.flatnonzero(((np.abs(points) > 1e-290) & (np.abs(points) < 1e303)).all(axis=1))
        places = (np.frexp(points[rows])[1] - 1) // _OCTAVES
        keys = (2 * places + (points[rows] < 0)) @ 2048 ** np.arange(points.shape[1])
        order = np.argsort(keys, kind="stable")
        found = []
        for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else ():
            low = np.copysign(2.0 ** (_OCTAVES * places[group[0]]), points[rows[group[0]]])
            found.append(
                (self._first_cells.setdefault(tuple(low), _Cell(low, low * 2**_OCTAVES)), rows[group])
            )
        return found

    def _fit(
        self, cells: Sequence[_Cell], accuracy: float, integrate: Integrate, evaluator: Evaluator
    ) -> None:
        """Interpolate the integral at the Gauss points of each cell, and judge each fit by its last two
        terms.
        """
        if not cells:
            return
        count, terms = len(self.variables), _TERMS[len(self.variables)]
        low, high = (np.array([getattr(cell, end) for cell in cells])[:, None] for end in ("low", "high"))
        nodes = (low * (high / low) ** ((tensor_grid(gauss(terms)[0], count) + 1) / 2)).reshape(-1, count)
        sites = {name: Anchored(nodes[:, [axis]]) for axis, name in enumerate(self.variables)}
        values, errors = (
            part.reshape(len(cells), -1) for part in integrate(self.integral, sites, len(nodes))
        )
        series = along_axes(projection(terms), values, count).reshape(len(cells), *[terms] * count)
        for cell, each, size, noise in zip(
            cells, series, np.abs(values).max(axis=1), errors.max(axis=1), strict=True
        ):
            tails = [np.abs(each.take([-2, -1], axis)).sum() for axis in range(count)]
            cell.series, cell.size, cell.error = (
                each,
                size,
                sum(tails) + 3 * noise,
            )  # 3 is about the Lebesgue constant.
            cell.axis = int(np.argmax(tails)) if np.isfinite(cell.error) else cell.halvings % count
            if np.isfinite(cell.error):
                cell.relative_error = 0.0 if sum(tails) <= 10 * count * noise else sum(tails) / size
        self._search([cell for cell in cells if cell.relative_error <= accuracy], evaluator)

    def _search(self, cells: Sequence[_Cell], evaluator: Evaluator) -> None:
        """Reject each fit whose integrand may have a feature between its nodes, by interval arithmetic."""
        if not cells:
            return
        low, high = (np.array([getattr(cell, end) for cell in cells]) for end in ("low", "high"))
        sides = {
            name: make_stretches(len(cells), start=low[:, axis], stop=high[:, axis], logarithmic=True)
            for axis, name in enumerate(self.variables)
        }
        gap = widest_gap(_TERMS[len(sides)])
        scan = Scan(
            evaluator,
            sides,
            {name: gap * np.sqrt(spans(side)) for name, side in sides.items()},
            first_cut_only=True,
        )
        scan.search_integrals(self.integral)
        for index in np.flatnonzero(scan.cut | scan.exhausted).tolist():
            cells[index].relative_error, cells[index].axis = np.inf, int(np.abs(high / low)[index].argmax())


def can_be_tabulated(integral: Integral) -> bool:
    """Return whether an integral holds no unknown, and has one or two free variables."""
    return (
        type(integral) is Integral
        and 1 <= len(free_symbols(integral)) <= 2
        and not contains(integral, Unknown)
    )


@lru_cache(maxsize=32)
def table_of(integral: Integral, *functions: object) -> Table:
    """Return the table of an integral, which also depends on the sampled `functions` of its problem."""
    return Table(integral)
