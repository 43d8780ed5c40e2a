"""The panels of an infinite range of integration, from its cut-off outward."""

import itertools
from collections.abc import Callable

import numpy as np

from ldnn_cli.collocation.enclosure.stretches import FARTHEST, halve, lengths, make_stretches, spans
from ldnn_cli.collocation.quadrature.panels import Range
from ldnn_cli.expression.numeric import Array

_RUNGS = (0.0, 1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 25.0, 55.0, 120.0)  # log(distance / first distance)
_NEGLIGIBLE = 1e-17
_TIGHT_SPAN = 2.0  # a panel this many times e long has an enclosure worth believing


def far_panels(
    span: Range, density: Callable[[Array], Array], bound: Callable[[Array], Array], size: Array
) -> tuple[Array, Array]:
    """Panels until the integrand has died away for good, and the rows where it never does.

    `density` samples the integrand on panels, and `bound` encloses its magnitude there.
    """
    parts, unending = [], np.zeros(len(size), bool)
    length = span.high.beyond(span.low)[:, 0]
    for direction, cut_off, is_open in ((-1, span.low, span.open_low), (1, span.high, span.open_high)):
        rows, ladder, beyond = np.flatnonzero(is_open), [make_stretches(0)], [make_stretches(0)]
        lost, seen = np.zeros(len(size), bool), size.astype(float)
        for rung, following in itertools.pairwise(_RUNGS):
            step = direction * length[rows]
            panels = make_stretches(
                len(rows),
                row=rows,
                anchor=cut_off.anchor[rows, 0] - step,
                start=step * np.exp(rung),
                stop=step * np.exp(following),
                logarithmic=True,
            )
            values = np.abs(density(panels))
            # Far out, inf*0 is NaN. That is harmless once what came before it has died away.
            finite = np.asarray(np.isfinite(values).all(axis=1))
            last = np.take_along_axis(
                values, np.maximum(np.isfinite(values).cumprod(axis=1).sum(axis=1) - 1, 0)[:, None], 1
            )[:, 0]
            lost[rows[~finite & ~(np.fmax(values[:, 0], last) <= _NEGLIGIBLE * seen[rows])]] = True
            ladder.append(panels[finite])
            seen[rows[finite]] += values[finite].mean(axis=1)
            alive = finite & (values[:, -4:].max(axis=1) > _NEGLIGIBLE * seen[rows])
            rest = panels[~alive]
            rest["start"], rest["stop"] = (
                np.where(finite[~alive], rest["stop"], rest["start"]),
                direction * FARTHEST * np.minimum(np.abs(rest["start"]), 1.0),
            )
            beyond.append(rest[np.abs(rest["start"]) < FARTHEST])
            rows = rows[alive]
        lost[rows] = True
        panels, rest = (part[~lost[part["row"]]] for part in map(np.concatenate, (ladder, beyond)))
        late = _late_panels(rest, bound, _NEGLIGIBLE * seen)
        parts += [panels, late[np.isfinite(density(late)).all(axis=1)]]
        unending |= lost
    return np.concatenate(parts), unending


def _late_panels(panels: Array, bound: Callable[[Array], Array], negligible: Array) -> Array:
    """The parts of these panels on which the integrand may come back to life."""
    # What has not died by the very end is a held value's remainder, which no cut-off would settle.
    last = panels.copy()
    last["start"] = last["stop"] / 2
    found, panels = (
        [panels[:0]],
        panels[~(bound(last) * lengths(last) > negligible[last["row"]]) | np.isinf(bound(last))],
    )
    while len(panels):
        panels = panels[bound(panels) * lengths(panels) > negligible[panels["row"]]]
        tight = spans(panels) <= _TIGHT_SPAN
        found.append(panels[tight])
        panels = np.concatenate(halve(panels[~tight]))
    return np.concatenate(found)
