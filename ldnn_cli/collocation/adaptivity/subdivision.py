"""Meshes for the planner that trains all pieces together: the first one, and finer or longer ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.cuts import known_cuts
from ldnn_cli.collocation.adaptivity.grading import Grader
from ldnn_cli.collocation.adaptivity.spectrum import MIDDLING_WIDTH, TELLING_DEFECT, WIDTHS, Spectrum, wider
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, cell_count, cell_pieces
from ldnn_cli.collocation.basis.pieces import FARTHEST, Piece, axis_of, ladder, pieces_of, separated
from ldnn_cli.collocation.estimate.half_line import Beyond
from ldnn_cli.collocation.newton.window import too_large
from ldnn_cli.collocation.operators.bare import finite_part
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.expression.numeric import Array

_OUTWARD = 3.0  # each of the first pieces of a half-line ends this many times as far out
_BEYOND_LANDMARKS = 2.5  # times the farthest, and a piece more
_LEAST_EXTENSION, _MOST_EXTENSION = 2.2, 10.0  # e-folds, and times those of the last extension
_LONGEST_EXTENSION = 7.0  # e-folds on one piece, across which an integral amplifies rounding by as many
_THINNEST_LAYER = 27.0  # e-folds
_SETTLED = 0.1  # of what is allowed
# A need this far beyond a new width is worth trying with it, by the number of variables. In two a cut makes
# four cells of one, so widening gets the benefit of the doubt.
_PROMISING = {1: 1.15, 2: 1.8}
_FLAT_FALL = 3.0  # a piece whose coefficients fall by less is cut in four
_FEW_CELLS, _MOST = 2, 0.75  # on more, the widest layer costs more than cutting does, unless most need it
_LARGEST_WAVE = 30.0  # defect
_ECHO, _ECHO_FALL = 0.3, 100.0  # of the worst defect, and the most that its coefficients fall by
_SPOILT = 0.3  # a defect with which one layer spoils all pieces
_MOST_CURES = 3  # rounds spent on such a layer alone

Rough = Mapping[tuple[int, int], Spectrum]  # by axis and piece


def span_to_settle(history: Sequence[tuple[float, float]]) -> float:
    """The e-folds to reach out by, from the distances reached so far and the excess at each.

    The excess is taken to go on falling by the same power of the distance.
    """
    if len(history) < 2 or not _SETTLED < history[-1][1] < history[-2][1] / 2 < math.inf:
        return _LEAST_EXTENSION * (1 + len(history) // 4)
    (near, before), (far, excess) = history[-2:]
    share = math.log(excess / _SETTLED) / math.log(before / excess)
    return max(min(share, _MOST_EXTENSION) * math.log(far / near), _LEAST_EXTENSION)


class Subdivider:
    def __init__(self, lowered: Lowered, edges: Sequence[Array]) -> None:
        self.lowered, self.edges, self._rounds = lowered, edges, 0
        self._extensions: tuple[list[tuple[float, float]], ...] = [], []
        self._graders = [Grader(lowered, k, [*lowered.domain[k], *own]) for k, own in enumerate(edges)]

    def first_mesh(self) -> list[Axis]:
        mesh, middle = [], centre(self.lowered)
        for (low, high), edges in zip(self.lowered.domain, self.edges, strict=True):
            points = {*finite_part(low, high), *edges.tolist()}
            for end, unit in zip((low, high), finite_part(low, high), strict=True):
                if math.isinf(end):
                    marks = (edges - middle) / (unit - middle)
                    count = math.ceil(math.log(_BEYOND_LANDMARKS * marks.max(initial=1.0), _OUTWARD)) + 2
                    points |= {middle + (unit - middle) * _OUTWARD**k for k in range(count)}
            first, *inner, last = ((point, 0.0) for point in sorted(points))
            mesh.append(Axis.of([first, *separated(first, inner, last), last]))
        return mesh

    def admits(self, mesh: Mesh) -> bool:
        """Whether another solve's mesh has the ends and the edges that this one needs."""
        return all(
            np.isin([*filter(math.isfinite, ends), *edges], axis.anchors).all()
            and ends[0] <= axis.anchors[0] <= axis.anchors[-1] <= ends[1]
            for ends, edges, axis in zip(self.lowered.domain, self.edges, mesh, strict=True)
        )

    def graded(self, mesh: Mesh) -> Mesh:
        """With a ladder at both sides of every edge, for layers too thin to show on any even piece."""
        longest = self._graders[0].longest_span
        return [
            axis_of(
                [
                    rung
                    for piece in pieces_of(mesh[0])
                    for rung in ladder(piece, (True, True), _THINNEST_LAYER, longest)
                ]
            )
        ]

    def extended(self, axis: Axis, beyond: Beyond, excess: float) -> Axis | None:
        """With logarithmic pieces toward infinity, as ending here leaves out `excess` times too much.

        None if they cannot reach as far as they must.
        """
        pieces, focus = pieces_of(axis), (centre(self.lowered), 0.0)
        longest = min(self._graders[self.lowered.open_axis].longest_span, _LONGEST_EXTENSION)
        wanted = (
            [bool(reach) for reach in beyond.reaches]
            if any(beyond.reaches)
            else [d > _SETTLED for d in beyond.drifts]
        )
        for side, end, reach in zip(
            (0, -1), self.lowered.domain[self.lowered.open_axis], beyond.reaches, strict=True
        ):
            if not math.isinf(end) or (any(wanted) and not wanted[side]):
                continue
            edge, history = axis.edge(side), self._extensions[side]
            if max(distance := abs(edge[0] - focus[0]), reach) >= FARTHEST:
                return None
            history[:] = [] if reach else [*history, (distance, excess)]
            span = math.log(_OUTWARD * max(reach / distance, 1.0)) if reach else span_to_settle(history)
            span = min(span, math.log(2 * FARTHEST / distance))
            far = (focus[0] + math.copysign(distance * math.exp(span), end), 0.0)
            added = Piece(edge, far, focus) if side else Piece(far, edge, focus)
            parts = added.divided(math.ceil(span / longest))
            pieces = pieces + parts if side else parts + pieces
        return axis_of(pieces)

    def refined(
        self, field: Field, rough: Rough, target: float, space: Space, found: list[Array]
    ) -> tuple[Mesh, int]:
        """A mesh and a width on which every defect should meet the target, cut beside what was `found`."""
        cells = len(field.coefficients)
        if not rough:
            return field.mesh, space.width
        if not any(map(len, found)) and (width := _width_that_will_do(rough, target, space, cells)):
            return field.mesh, width
        middling = replace(space, width=max(space.width, MIDDLING_WIDTH[space.variables]))
        width = space.width if too_large(middling, 2 * cells) else middling.width
        self._rounds += 1
        if space.variables == 1 and _is_a_wave(rough, cells):
            return divided(field.mesh, 2 if too_large(middling, 4 * cells) else 4), width
        worst, differential = (
            max(spectrum.defect for spectrum in rough.values()),
            space.variables == 1 and max(self.lowered.orders) > 0,
        )
        pieces = list(map(pieces_of, field.mesh))
        aimed: dict[tuple[int, int], list[Piece]] = {}
        even: dict[tuple[int, int], list[Piece]] = {}
        for (axis, index), spectrum in rough.items():
            cured = width > space.width and spectrum.width_for(target) <= width
            # A layer of a differential equation spoils other pieces too, and their spectra are flat.
            echo = differential and spectrum.fall < _ECHO_FALL and spectrum.defect / _ECHO < worst < _SPOILT
            if (cured or echo) and not len(found[axis]):
                continue
            piece, grader = pieces[axis][index], self._graders[axis]
            if cuts := known_cuts(self.lowered, field, axis, index, found[axis], worst):
                aimed[axis, index] = piece.cut(cuts)
                grader.landmarks.update(cuts)
            elif len(rungs := grader.ladder(piece, grader.ends(piece, spectrum), spectrum, target)) > 1:
                aimed[axis, index] = rungs
            else:
                even[axis, index] = piece.divided(
                    4 if spectrum.fall < _FLAT_FALL and space.variables == 1 else 2
                )
        # An unresolved layer of a differential equation spoils every piece, so it is cured first.
        spoilt = aimed and differential and worst > _SPOILT and self._rounds <= _MOST_CURES
        mesh = _replaced(field.mesh, aimed if spoilt else aimed | even)
        return mesh, width if space.variables == 1 else _affordable(
            replace(space, width=width), cell_count(mesh)
        )


def _affordable(space: Space, cells: int) -> int:
    """In two variables, at most this width. Wide networks on several cells cost too much."""
    modest = (own for own in WIDTHS[2][::-1] if not too_large(replace(space, width=own), 2 * cells))
    widths = range(min(space.width, max(next(modest, 0), WIDTHS[2][3])), WIDTHS[2][1], -1)
    return next(
        (own for own in widths if not too_large(replace(space, width=own), cells)),
        min(space.width, WIDTHS[2][1]),
    )


def _width_that_will_do(rough: Rough, target: float, space: Space, cells: int) -> int | None:
    """One that promises to meet the target with no more pieces."""
    needed = max(spectrum.width_for(target) for spectrum in rough.values())
    wide = replace(space, width=wider(space.width, needed, space.variables))
    if (
        space.variables == 1
        and wide.width == WIDTHS[1][-1]
        and cells > _FEW_CELLS
        and len(rough) < _MOST * cells
    ):
        return None
    if cells == 1 and too_large(wide, cells):  # many unknowns, for which pieces would soon be too many also
        fitting = (own for own in WIDTHS[space.variables] if not too_large(replace(space, width=own), cells))
        wide = replace(space, width=max(fitting, default=space.width))
    promising = space.width < wide.width and needed <= _PROMISING[space.variables] * wide.width
    return wide.width if promising and not too_large(wide, cells) else None


def _is_a_wave(rough: Rough, cells: int) -> bool:
    """Whether all the pieces miss alike, so that what they show of features and ends is chance."""
    lost = sum(TELLING_DEFECT < spectrum.defect < _LARGEST_WAVE for spectrum in rough.values())
    return cells > _FEW_CELLS and lost >= _MOST * cells


def rough_pieces(mesh: Mesh, symptoms: Array, defects: Array, target: float, space: Space) -> Rough:
    """The worst spectrum of each piece that misses the target."""
    rough: dict[tuple[int, int], Spectrum] = {}
    for axis, pieces in enumerate(cell_pieces(mesh)):
        for cell, unknown in enumerate(defects.argmax(axis=1)):
            spectrum = Spectrum.along(
                symptoms[cell, unknown], axis, space.variables, space.width, defects[cell, unknown]
            )
            key = axis, int(pieces[cell])
            if spectrum.defect > (rough[key].defect if key in rough else target):
                rough[key] = spectrum
    return rough


def _replaced(mesh: Mesh, parts: Mapping[tuple[int, int], list[Piece]]) -> Mesh:
    return [
        axis_of(
            [part for index, piece in enumerate(pieces_of(axis)) for part in parts.get((k, index), [piece])]
        )
        for k, axis in enumerate(mesh)
    ]


def divided(mesh: Mesh, parts: int, cells: Array | slice = slice(None)) -> Mesh:
    """With the pieces of these cells cut evenly."""
    chosen = zip(map(pieces_of, mesh), cell_pieces(mesh), strict=True)
    return _replaced(
        mesh,
        {(k, i): pieces[i].divided(parts) for k, (pieces, own) in enumerate(chosen) for i in set(own[cells])},
    )
