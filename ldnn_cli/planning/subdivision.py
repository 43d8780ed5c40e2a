"""Meshes for the planner that trains all pieces together: the first one, and finer or longer ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ldnn_cli.basis.field import Field
from ldnn_cli.basis.mesh import Axis, Edge, Mesh, cell_pieces, gap, moved
from ldnn_cli.expression.numeric import Array
from ldnn_cli.network.ldnn import Architecture
from ldnn_cli.operators.breakpoints import finite_part
from ldnn_cli.operators.lowering import Lowered, centre
from ldnn_cli.planning.refinement import (
    SINGULAR_FALL,
    WIDTHS,
    Spectrum,
    graded_cuts,
    known_cuts,
    separated,
    wider,
)
from ldnn_cli.training.window import too_large
from ldnn_cli.verification.half_line import FARTHEST

_OUTWARD = 3.0  # each further piece of a half-line ends this many times as far out


class Subdivider:
    def __init__(self, lowered: Lowered, edges: Sequence[Array]) -> None:
        self.lowered, self.edges = lowered, edges
        # Only toward these is a piece graded: trouble just beyond any other edge looks the same.
        self._landmarks = [
            {(float(point), 0.0) for point in (*ends, *own)}
            for ends, own in zip(lowered.domain, edges, strict=True)
        ]
        self._gradings = 0

    def first_mesh(self) -> list[Axis]:
        mesh, middle = [], centre(self.lowered)
        for (low, high), edges in zip(self.lowered.domain, self.edges, strict=True):
            points = {*finite_part(low, high), *edges.tolist()}
            for end, unit in zip((low, high), finite_part(low, high), strict=True):
                if math.isinf(end):
                    marks = (edges - middle) / (unit - middle)
                    count = math.ceil(math.log(2.5 * marks.max(initial=1.0), _OUTWARD)) + 2
                    points |= {middle + (unit - middle) * _OUTWARD**k for k in range(count)}
            first, *inner, last = ((point, 0.0) for point in sorted(points))
            mesh.append(Axis.of([first, *separated(first, inner, last), last]))
        return mesh

    def extended(self, axis: Axis, count: int, reaches: tuple[float, float]) -> Axis:
        """With more pieces toward infinity: as far as `reaches` where they are known, or else `count`."""
        edges, middle = axis.edges(), centre(self.lowered)
        for side, end, reach in zip((0, -1), self.lowered.domain[0], reaches, strict=True):
            if math.isinf(end) and (reach or not any(reaches)):
                distance = edges[side][0] - middle
                needed = (
                    math.ceil(math.log(min(reach, FARTHEST) / abs(distance), _OUTWARD)) + 1
                    if reach
                    else count
                )
                added = [(middle + distance * _OUTWARD**k, 0.0) for k in range(1, max(needed, 1) + 1)]
                edges = edges + added if side else added[::-1] + edges
        return Axis.of(edges)

    def refined(
        self,
        field: Field,
        symptoms: Array,
        defects: Array,
        target: float,
        shape: Architecture,
        found: list[Array],
    ) -> tuple[Mesh, int]:
        """A mesh and a width on which every defect should meet the target, cut beside what was `found`."""
        variables, rough = shape.variables, _rough_pieces(field.mesh, symptoms, defects, target, shape)
        if not rough:
            return field.mesh, shape.width
        needed = max(spectrum.width_for(target) for spectrum in rough.values())
        wide = replace(shape, width=wider(shape.width, needed, variables))
        # In two variables a cut makes four cells of one, so widening gets the benefit of the doubt.
        promising = needed <= (1.15 if variables == 1 else 1.8) * wide.width
        if (
            shape.width < wide.width
            and promising
            and not any(map(len, found))
            and not too_large(wide, len(defects))
        ):
            return field.mesh, wide.width
        # Many pieces do best at a middling width, as the cost grows with the square of the total.
        middling = replace(shape, width=max(shape.width, WIDTHS[variables][2]))
        width = shape.width if too_large(middling, 2 * len(defects)) else middling.width
        if variables == 2 and width > WIDTHS[2][3]:  # there, wide networks on several cells cost too much
            width = WIDTHS[2][3]
        self._gradings += 1
        most = min(3**self._gradings, 20) if variables == 1 else 2
        aimed: dict[tuple[int, int], list[Edge]] = {}
        even: dict[tuple[int, int], list[Edge]] = {}
        for (axis, piece), spectrum in rough.items():
            if width > shape.width and spectrum.width_for(target) <= width and not len(found[axis]):
                continue
            left, right, landmarks = (
                field.mesh[axis].edge(piece),
                field.mesh[axis].edge(piece + 1),
                self._landmarks[axis],
            )
            cuts = known_cuts(self.lowered, field, axis, piece, found[axis], defects.max() < 0.1)
            landmarks.update(cuts)
            at_left, at_right = spectrum.troubled_ends()
            slow = spectrum.fall < SINGULAR_FALL
            ends = slow and at_left and left in landmarks, slow and at_right and right in landmarks
            if cuts := cuts or graded_cuts(left, right, ends, spectrum.grading(target, width, most)):
                aimed[axis, piece] = cuts
            else:
                even[axis, piece] = _even_cuts(left, right, 4 if spectrum.fall < 3 and variables == 1 else 2)
        # An unresolved layer of a differential equation spoils every piece, so it is cured first.
        spoilt = aimed and max(self.lowered.orders) and defects.max() > 0.3 and self._gradings <= 3
        return _with_cuts(field.mesh, aimed if spoilt else aimed | even), width


def _rough_pieces(
    mesh: Mesh, symptoms: Array, defects: Array, target: float, shape: Architecture
) -> dict[tuple[int, int], Spectrum]:
    """By axis and piece, the worst spectrum of those that miss the target."""
    rough: dict[tuple[int, int], Spectrum] = {}
    for axis, pieces in enumerate(cell_pieces(mesh)):
        for cell, unknown in enumerate(defects.argmax(axis=1)):
            spectrum = Spectrum.along(
                symptoms[cell, unknown], axis, shape.variables, shape.width, defects[cell, unknown]
            )
            key = axis, int(pieces[cell])
            if spectrum.defect > (rough[key].defect if key in rough else target):
                rough[key] = spectrum
    return rough


def _even_cuts(left: Edge, right: Edge, parts: int) -> list[Edge]:
    return separated(left, [moved(left, gap(left, right) * k / parts) for k in range(1, parts)], right)


def _with_cuts(mesh: Mesh, cuts: dict[tuple[int, int], list[Edge]]) -> Mesh:
    return [
        Axis.of(edge for piece, left in enumerate(axis.edges()) for edge in (left, *cuts.get((k, piece), [])))
        for k, axis in enumerate(mesh)
    ]


def divided(mesh: Mesh, parts: int, cells: Array | slice = slice(None)) -> Mesh:
    """With the pieces of these cells cut evenly."""
    pieces = [
        (k, i, axis)
        for k, (axis, own) in enumerate(zip(mesh, cell_pieces(mesh), strict=True))
        for i in set(own[cells])
    ]
    return _with_cuts(
        mesh, {(k, i): _even_cuts(axis.edge(i), axis.edge(i + 1), parts) for k, i, axis in pieces}
    )
