"""The leading modes of an eigenproblem, checked for any that is skipped or repeated.

`pencil` writes the problem as a polynomial in its eigenvalue. `spectrum` solves that as a matrix
eigenproblem, for start values. `eigenspace` refines each mode to the tolerance with the solver's own loop.
That may find a feature which the matrices had missed. So if a mode needed a finer discretisation, the
spectrum is computed again on that, and any mode that has appeared there is refined too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.adaptivity.planner import Stop
from ldnn_cli.collocation.basis.field import Field, as_complex, interpolate, largest
from ldnn_cli.collocation.basis.mesh import Mesh
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.operators.lowered import Lowered, centre
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.generated_names import as_numbers
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import free_symbols
from ldnn_cli.problem.loading import as_complex_problem
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import is_causal
from ldnn_cli.problem.unknown_parameters import changes_discretisation, is_eigenproblem, scaling_conditions
from ldnn_cli.solver.loop import unsolved
from ldnn_cli.solver.solution import Solution
from ldnn_cli.solver.verdict import overruled
from ldnn_cli.studies.discrete import first_mesh
from ldnn_cli.studies.eigenproblems.eigenspace import Eigenspaces, Mode
from ldnn_cli.studies.eigenproblems.pencil import Pencil
from ldnn_cli.studies.eigenproblems.spectrum import (
    BASIS_SIZES,
    LARGEST,
    Cluster,
    Eigensolver,
    Spectrum,
    with_features,
)
from ldnn_cli.studies.unknown_parameters import Task

_MOST_SPECTRA = 3  # A second one seldom shows a new mode, and a third confirms that.
_FURTHER_REACHES = 2  # times that the mesh of a half-line is lengthened in search of a first mode
_FEWEST_TERMS = {1: 12, 2: 10}  # by the number of variables, for a spectrum that can show a skipped mode
_DISTINCT = 10.0  # times the two estimates
_STRAY = 1e-2  # from its eigenvalue: a mode that failed so far off was aimed at an artefact
_NEGLIGIBLE = 1e-7  # of a mode, on the pieces that training starts without


def find_modes(
    problem: Problem, count: int, settings: Settings, context: Context
) -> tuple[list[Solution], list[str]]:
    """Return up to `count` modes in the order of their rank, and the warnings that go with them."""
    name, task = problem.solve_for[0], Task(problem, problem.solve_for)
    start, lowered = as_numbers(problem.parameters)[name], task.lowered(settings.tolerance)
    pencil = Pencil.of(lowered, start, exact=not task.moving)
    solver = _eigensolver(pencil, None if name in problem.unstarted else start, settings, context)
    spaces, modes, spectrum = Eigenspaces(problem, pencil, settings, context), list[Mode](), None
    stop, notes = Stop("no-eigenvalue"), []
    if _is_initial_value_problem(problem):
        return [unsolved(problem, lowered, stop, settings, context)], []
    try:
        mesh, terms = (
            solver.reaching_out(first_mesh(lowered, settings, context)),
            BASIS_SIZES[len(lowered.domain)][0],
        )
        mesh = with_features(pencil, mesh, terms, settings, context)
        if solver.size(mesh, terms) > 2 * LARGEST:
            raise TooLargeError
        for repeat in range(_MOST_SPECTRA):
            spectrum = solver.leading(mesh, terms, count)
            for _ in range(
                0 if lowered.bounded or repeat else _FURTHER_REACHES
            ):  # a weakly bound mode is wide
                if not spectrum.clusters:
                    spectrum = solver.leading(mesh := solver.reaching_out(mesh), terms, count)
            if spectrum.complex_ones and is_eigenproblem(promoted := as_complex_problem(problem)):
                return find_modes(promoted, count, settings, context)
            before, modes = modes, _modes_of_the_spectrum(spectrum, modes, spaces, lowered) or modes
            finest = max(
                (mode.field for mode in modes if mode.solution.converged),
                key=lambda field: field.coefficients.size,
                default=None,
            )
            if finest is None or not pencil.exact:
                break  # There is no ranking to check.
            if repeat and all(any(mode is earlier for earlier in before) for mode in modes):
                break  # The finer spectrum has shown no new mode.
            mesh, terms = finest.mesh, max(finest.terms, spectrum.terms if len(finest.mesh[0]) == 1 else 0)
            if not lowered.bounded:  # a mode shows only well inside the pieces
                further = mesh[0].widths.sum() > spectrum.mesh[0].widths.sum()
                mesh = _joined(mesh, solver.reaching_out(mesh) if further else spectrum.mesh)
            while solver.size(mesh, terms) > LARGEST:
                if (terms := terms - 1) < _FEWEST_TERMS[len(mesh)]:
                    raise TooLargeError
            if (
                all(len(new) == len(old) for new, old in zip(mesh, spectrum.mesh, strict=True))
                and terms <= spectrum.terms
            ):
                break  # The modes needed no more than this spectrum had, so another would be the same.
        else:
            modes = [
                replace(mode, solution=_unconfirmed(mode.solution, Stop("unresolved"))) for mode in modes
            ]
    except (TimeoutError, TooLargeError) as error:
        stop = Stop("time-limit" if isinstance(error, TimeoutError) else "size")
        modes = [replace(mode, solution=_unconfirmed(mode.solution, stop)) for mode in modes]
    if not (modes := _without_repeats(modes)):
        return [unsolved(problem, lowered, stop, settings, context)], []
    if not pencil.exact:
        modes.sort(
            key=lambda mode: (
                not mode.solution.converged,
                abs(mode.value - start * (name not in problem.unstarted)),
            )
        )
        notes.append(
            f"The equation is no polynomial in {name}, so these modes are those found from "
            f"{name} = {start:g}. Others may lie between."
        )
    assert spectrum is not None
    return [mode.solution for mode in modes[:count]], [
        *notes,
        *_shortfalls(spectrum, len(modes), count, lowered, context),
    ]


def _unconfirmed(solution: Solution, stop: Stop) -> Solution:
    """Mark a mode whose error is known, but before which another may have been skipped."""
    if not solution.converged:
        return solution
    reason = {
        "time-limit": "the time limit is used up for that check",
        "size": "the mesh is too large for that check",
        "unresolved": "each finer mesh has shown further modes",
    }[stop.cause]
    message = f"This is a mode, but another may have been skipped before it: {reason}."
    result = overruled(solution.result, stop.cause, message, values_hold=True)
    return replace(solution, result=result)


def _is_initial_value_problem(problem: Problem) -> bool:
    """Return whether the equation is causal. It then has no isolated eigenvalue, although its matrices have
    many.
    """
    scaling = scaling_conditions(problem) or []
    held = tuple(condition for condition in problem.conditions if condition not in scaling)
    on_the_number = any(problem.solve_for[0] in free_symbols(condition.residual) for condition in held)
    others = replace(problem, conditions=held, parameters={**problem.parameters, problem.solve_for[0]: 1.0})
    return not (on_the_number or changes_discretisation(problem, problem.solve_for[0])) and is_causal(others)


def _eigensolver(pencil: Pencil, start: complex | None, settings: Settings, context: Context) -> Eigensolver:
    """Return the matrix eigensolver, which ranks eigenvalues by their distance from `start` if the user gave
    one.
    """
    distance: Callable[[Array], Array] | None = None
    if not pencil.exact:
        return Eigensolver(pencil, np.abs, 0.0, settings, context)
    if start is not None:

        def distance(m: Array) -> Array:
            if pencil.is_complex:
                return np.asarray(np.abs(pencil.roots(m) - start).min(axis=-1))
            roots = np.abs(m) ** (1 / pencil.power)
            return np.abs(
                m - start
                if pencil.power == 1
                else roots - abs(start)
                if pencil.power % 2 == 0
                else np.sign(m.real) * roots - start
            )

    return Eigensolver(pencil, distance, ((start or 0.0) ** pencil.power).real, settings, context)


def _modes_of_the_spectrum(
    spectrum: Spectrum, trained: list[Mode], spaces: Eigenspaces, lowered: Lowered
) -> list[Mode]:
    """Return a mode for each eigenvalue of the spectrum, in its order. Those not among the `trained` ones are
    refined now.
    """

    def belongs(mode: Mode, cluster: Cluster) -> bool:
        value = mode.value if mode.solution.status != "failed" else mode.aim
        nearest = spectrum.values[np.abs(spectrum.values - value).argmin()]
        nearest = nearest if spaces.pencil.is_complex else nearest.real
        strays = mode.solution.status == "failed" and abs(nearest - value) > _STRAY * abs(value)
        return nearest in cluster.values and not strays

    modes: list[Mode] = []
    for cluster in spectrum.clusters:
        members = [mode for mode in _without_repeats(trained) if belongs(mode, cluster)]
        if len(members) < len(cluster.values):
            if spaces.context.clock.expired and modes:
                break
            members = spaces.modes(*_trimmed(cluster, spectrum.mesh, lowered), spectrum.unit)
        descending = spaces.pencil.accumulation != "infinity"
        modes += sorted(members, key=lambda mode: abs(mode.value), reverse=descending)
    return modes


def _trimmed(cluster: Cluster, mesh: Mesh, lowered: Lowered) -> tuple[Cluster, Mesh]:
    """Drop the pieces toward infinity on which the modes have died away."""
    if lowered.bounded:
        return cluster, mesh
    present = np.flatnonzero(largest(cluster.modes, 1).max(axis=(0, 2)) > _NEGLIGIBLE)
    middle = np.searchsorted(mesh[0].anchors, centre(lowered))  # the pieces toward infinity lead away from it
    present = np.sort(np.append(present, np.clip([middle - 1, middle], 0, len(mesh[0]) - 1)))
    low, high = np.isinf(lowered.domain[0])
    first, stop = (
        max(present[0] - 1, 0) if low else 0,
        min(present[-1] + 2, len(mesh[0])) if high else len(mesh[0]),
    )
    return replace(cluster, modes=cluster.modes[:, first:stop]), [mesh[0].part(first, stop)]


def _joined(inner: Mesh, outer: Mesh) -> Mesh:
    """Continue a mesh toward infinity by the pieces that another has further out."""
    axis, edges = inner[0], outer[0].edges()
    before, after = (
        [edge for edge in edges if edge < axis.edge(0)],
        [edge for edge in edges if edge > axis.edge(-1)],
    )
    singular_points = [
        *[None] * len(before),
        *map(axis.singular_point, range(len(axis))),
        *[None] * len(after),
    ]
    return [axis.of([*before, *axis.edges(), *after], singular_points)]


def _without_repeats(modes: list[Mode]) -> list[Mode]:
    """Drop each mode that has the eigenvalue and the shape of an earlier one."""

    def repeats(mode: Mode, other: Mode) -> bool:
        doubt = _DISTINCT * sum(each.solution.error_estimate or 0.0 for each in (mode, other))
        return (
            mode.family is not other.family
            and abs(mode.value - other.value) <= doubt * abs(mode.value)
            and _parallel(mode.field, other.field, mode.solution.problem.is_complex)
        )

    return [
        mode for index, mode in enumerate(modes) if not any(repeats(mode, other) for other in modes[:index])
    ]


def _parallel(one: Field, other: Field, is_complex: bool) -> bool:
    """Return whether one field is nearly a multiple of the other."""
    both = np.stack([one.coefficients, interpolate(other, one.mesh, one.terms)])
    mine, theirs = (as_complex(both) if is_complex else both).reshape(2, -1)
    return bool(abs(np.vdot(mine, theirs)) > (1 - _STRAY) * np.linalg.norm(mine) * np.linalg.norm(theirs))


def _shortfalls(spectrum: Spectrum, found: int, count: int, lowered: Lowered, context: Context) -> list[str]:
    """Return the warnings that say why fewer modes were found than were asked for."""
    notes = [f"{spectrum.complex_ones} complex eigenvalue(s) rank among these, and are left out."] * bool(
        spectrum.complex_ones
    )
    if found >= count:
        return notes
    reason = (
        "The time limit is used up"
        if context.clock.expired
        else "No other mode was seen to settle toward infinity"
        if not lowered.bounded
        else "The other eigenvalues are lost in rounding"
        if spectrum.exhausted
        else "The next could not be resolved, and may belong to a continuous spectrum"
    )
    return [*notes, f"Only {found} of {count} modes were found. {reason}."]
