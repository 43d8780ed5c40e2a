"""Where the second network imposes a problem's equations, and which rules place its quadrature nodes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, denoised, interpolate, ripple
from ldnn_cli.collocation.basis.legendre import gauss, tensor_grid
from ldnn_cli.collocation.basis.mesh import Axis, Mesh, axis_of, cell_points, graded_mesh, pieces_of
from ldnn_cli.collocation.enclosure.evaluator import Sites
from ldnn_cli.collocation.operators.breakpoints import find_edges, is_singular_at
from ldnn_cli.collocation.operators.collocation import Grid
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import Sampler, bare_sampler
from ldnn_cli.collocation.quadrature.rule import Fineness
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Expr, free_symbols
from ldnn_cli.files import limits
from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.points import checked_points
from ldnn_cli.problem.unknown_parameters import changes_discretisation

# The defaults, by the number of variables. A double integral takes the square of both.
_POINTS, _NODES = {1: 50, 2: 12}, {1: 32, 2: 16}
# In e-folds. 75 leave out 1e-16 of the integral of x^-0.5, and 180 as much of that of x^-0.8.
_GRADED_DEPTH = {1: 180.0, 2: 75.0}


@dataclass(frozen=True)
class Discretisation:
    """The rows of a residual, with the `sampler` that evaluates known terms and builds quadrature rules.

    Each entry of `rows` is an equation or a condition with the points at which it is imposed, as a column
    for each variable. A condition at a single point has no columns. `numbers` holds the start values of
    the unknown parameters that the model does not supply. With `polynomial`, the model is a Legendre series
    on the sampler's mesh.
    """

    sampler: Sampler
    rows: Sequence[tuple[Expr, Sites]]
    numbers: Mapping[str, float] = field(default_factory=dict)
    polynomial: bool = False


def on_grids(sampler: Sampler, grids: Sequence[Grid]) -> Discretisation:
    """Return the rows of the solver's `System` on these grids, but for its continuity conditions."""
    lowered = sampler.lowered
    rows: list[tuple[Expr, Sites]] = []
    for index, grid in enumerate(grids):
        tree = grid.tree(lowered, index)
        columns = (point.each(lambda part: part[:, None]) for point in grid.points)
        rows.append((tree, dict(zip(lowered.variables, columns, strict=True))))
    return Discretisation(
        sampler, [*rows, *((tree, {}) for tree in lowered.point_conditions)], polynomial=True
    )


def for_any_model(problem: Problem, points: int | ArrayLike | None, quadrature: int | None) -> Discretisation:
    """Discretise a problem without knowing its solution. The arguments are those of `Residual`.

    The rules follow the kernels, and end their panels at the equation's breakpoints. They are graded
    toward each point at which the equation is singular, because the solution may be singular there too.
    """
    free = (*problem.solve_for, *problem.fit)
    _check_supported(problem, free)
    lowered, dimensions = lower(problem, free), len(problem.variables)
    nodes = _count(quadrature, _NODES[dimensions], 4, limits.QUADRATURE_NODES, "quadrature")
    mesh = [
        Axis.of((edge, 0.0) for edge in (low, *find_edges(lowered, axis, problem.settings.tolerance), high))
        for axis, (low, high) in enumerate(problem.domain)
    ]
    if points is not None and np.ndim(points):
        table = checked_points(points, problem)
        if not len(table):
            raise refuse("there are no points", "pass at least one, or their number", "points")
    else:
        count = _count(points, _POINTS[dimensions], 1, limits.TRAINING_POINTS, "points")
        gauss_points = cell_points(mesh, tensor_grid(gauss(count)[0], dimensions))
        table = np.column_stack([point.total() for point in gauss_points])
    rows = [
        *((tree, _columns(lowered.variables, table)) for tree in lowered.residuals[: len(problem.equations)]),
        *((tree, _columns_on_edge(tree, lowered.variables, table)) for tree in lowered.conditions),
    ]
    sampler = Sampler(lowered, _stand_in(lowered, _graded(lowered, mesh)), Fineness(nodes))
    return Discretisation(sampler, rows, {name: problem.parameters[name] for name in free})


def _check_supported(problem: Problem, free: Sequence[str]) -> None:
    if not np.isfinite(problem.domain).all():
        raise refuse(
            "Residual needs a finite domain",
            "cut the domain and its integrals off where the solution has settled, or use solve",
            problem.name,
        )
    for name in (name for name in free if changes_discretisation(problem, name)):
        raise refuse(
            f"'{name}' stands in a limit, an argument, an order, an exponent, the history or the domain, "
            "and Residual must know those in advance",
            "take it out of 'solve_for' or 'fit' so that it keeps its value, or use solve",
            problem.name,
        )


def _count(given: object, default: int, least: int, most: int, name: str) -> int:
    count = default if given is None else given
    if not (isinstance(count, int | np.integer) and least <= count <= most):
        raise refuse(f"{name} cannot be {given!r}", f"pass a whole number from {least} to {most}", "Residual")
    return int(count)


def _columns(variables: Sequence[str], table: Array) -> Sites:
    return {name: Anchored(table[:, [axis]]) for axis, name in enumerate(variables)}


def _columns_on_edge(condition: Expr, variables: Sequence[str], table: Array) -> Sites:
    """Project the points onto the edge along which a condition holds."""
    axes = [axis for axis, name in enumerate(variables) if name in free_symbols(condition)]
    return _columns([variables[axis] for axis in axes], np.unique(table[:, axes], axis=0)) if axes else {}


def _graded(lowered: Lowered, mesh: Mesh) -> Mesh:
    """Return the mesh with geometrically shrinking pieces toward every singular edge."""
    graded = []
    for index, axis in enumerate(mesh):
        pieces = []
        for piece in pieces_of(axis):
            left, right = (
                is_singular_at(lowered, index, edge[0], True) for edge in (piece.left, piece.right)
            )
            pieces += graded_mesh(piece, (left, right), _GRADED_DEPTH[len(mesh)], math.inf)
        graded.append(axis_of(pieces))
    return graded


def _stand_in(lowered: Lowered, mesh: Mesh) -> Field:
    """Return smooth functions in place of the unknowns, with which the rules sample each integrand.

    Their values lie between 0 and 1, where roots, logarithms and inverse sines are all defined.
    """
    terms, whole = 8, bare_sampler(lowered).mesh
    series = np.tile(ripple(terms ** len(mesh)) / 2, (1, len(lowered.unknowns), 1))
    return Field(mesh, denoised(interpolate(Field(whole, series), mesh, terms)))
