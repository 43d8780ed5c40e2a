"""Several solutions of a nonlinear equation, and the first one of an equation with unknown parameters."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.approximation import Space
from ldnn_cli.collocation.basis.field import Field, interpolate, largest, magnitudes, relative, tail
from ldnn_cli.collocation.basis.legendre import along_axes, inspection
from ldnn_cli.collocation.basis.mesh import Mesh, cell_count
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.collocation.newton.gauss_newton import newton_step, undamped_newton
from ldnn_cli.collocation.newton.starts import starts
from ldnn_cli.collocation.newton.window import Start, Window
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.quadrature.rule import TooLargeError
from ldnn_cli.expression.generated_names import is_imaginary
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import Equation, Integral, Number, Unknown, contains, walk
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.poles import cauchy_unknowns
from ldnn_cli.problem.settings import Settings
from ldnn_cli.problem.structure import bound_residual, fixed_axis
from ldnn_cli.solver.loop import Solved, as_solution, run
from ldnn_cli.solver.solution import Solution
from ldnn_cli.studies.discrete import first_mesh, system_at
from ldnn_cli.studies.unknown_parameters import Task, rough, solve_task, with_values

# ------------------------------------------------------------------------------------------------------------
# A start for an equation with unknown parameters: its solution where they are given.

_MOST_SHOTS = 12
_ON_TARGET = 1e-5  # of each number's unit, which is about what the rough solves can tell
_LONGEST = 0.5  # of its size or unit, for one step


def at_the_start_values(problem: Problem, settings: Settings, context: Context) -> Start | None:
    """Solve with the parameters fixed at their start values, keeping as many conditions as the derivatives
    need.

    Returns:
        None if that problem has no solution but zero.
    """

    def oddness(condition: Equation) -> tuple[bool, ...]:
        """Conditions along edges or at the left end are kept first, then those at the right."""
        tree = bound_residual(problem, condition)
        places = {node.args[0] for node in walk(tree) if isinstance(node, Unknown)}
        low, high = map(Number, problem.domain[0])
        at_a_point = fixed_axis(tree, problem.variables) is None
        return at_a_point, contains(tree, Integral) or not places, not places <= {low, high}, places != {low}

    if not problem.unknowns or cauchy_unknowns(problem):
        return None
    kept = sorted(problem.conditions, key=oddness)[: len(problem.conditions) - len(problem.solve_for)]
    fixed = replace(problem, conditions=tuple(kept))
    solved = run(fixed, lower(fixed), rough(settings), context)
    if solved.verdict.status == "failed" or not solved.field.coefficients.any():
        return None
    values = [problem.parameters[name] for name in problem.solve_for]
    return Start(with_values(solved.field, values), solved.width)


def aimed(task: Task, settings: Settings, context: Context) -> tuple[Task, Start | None]:
    """Bring the moving parameters near their values by shooting: Newton's method, with a rough solve for each
    step.

    Far from its own point, the secant in a fractional order would not even be a well-posed equation.
    """
    units = np.array([task.unit(name) for name in task.names])

    start, last = at_the_start_values(task.problem, settings, context), np.inf
    with suppress(ProblemError, TimeoutError, TooLargeError):
        for _ in range(_MOST_SHOTS if task.moving else 0):
            if start is None or context.clock.expired:
                break
            system = system_at(task.lowered(settings.tolerance), start.field, settings, context)
            step = newton_step(system, start.field.coefficients, regularised=False)
            if step is None or step.singular:
                break
            here, change = (
                series[0, -len(units) :, 0] for series in (start.field.coefficients, step.correction)
            )
            length = np.abs(change / np.maximum(np.abs(here), units)).max()
            if not _ON_TARGET < length < max(last, _LONGEST) * 2:  # The step is not worth its solve.
                break
            values = here + change * min(1.0, _LONGEST / length)
            problem = with_parameters(task.problem, dict(zip(task.names, values.tolist(), strict=True)))
            if (following := at_the_start_values(problem, settings, context)) is None:
                break
            task, start, last = replace(task, problem=problem), following, length
    return task, start


# ------------------------------------------------------------------------------------------------------------
# Start values for further solutions: Newton's method from many starts, repelled by the solutions known.
#
# Deflation (Farrell, Birkisson and Funke) multiplies the residual by the product of 1 + 1/distance² over
# those solutions. Its Newton step is the plain one times a number.

_AMPLITUDES = (1.0, 4.0, 16.0, 100.0)  # times the first solution's size
_IN_ANY_UNITS = (2.0, 12.0)  # and absolute ones
_WAVES = 4  # half-waves in a start, at most
_MOST_STEPS, _MOST_HALVINGS = 40, 6  # from one start
_LONGEST_STEP = 2.0  # times the size of the start and of the present iterate
_CONVERGED, _SAME = 1e-7, 1e-4  # relative
_UNRESOLVED = 0.1  # a root with such a tail belongs to the mesh, not to the equation
# The search ends after so many steps for each solution wanted, or fewer where they cost more than this.
_STEPS, _FURTHER_STEPS, _CHEAP = 1000, 100, 1e5
_SHARE_OF_TIME = 0.5


class Search:
    """Deflated Newton iterations from many start values. Iterating over it yields each new root."""

    def __init__(
        self, lowered: Lowered, centre: Field, known: Sequence[Field], settings: Settings, context: Context
    ) -> None:
        """Prepare a search on the mesh of `centre`, with start values around that field."""
        self._lowered, self._centre, self._context = lowered, centre, context
        self._system = system_at(lowered, centre, settings, context)
        self._roots = [interpolate(field, centre.mesh, centre.terms) for field in known]
        cost = max((self._system.nodes + self._system.size**2) / _CHEAP, 1.0)
        self._steps_left = (_STEPS + _FURTHER_STEPS * (settings.solutions or 1)) / cost
        self._until = context.clock.elapsed + _SHARE_OF_TIME * (
            context.clock.time_limit - context.clock.elapsed
        )
        self._random = np.random.default_rng(settings.seed)

    @property
    def _exhausted(self) -> bool:
        return self._steps_left < 0 or self._context.clock.elapsed > self._until

    def __iter__(self) -> Iterator[Field]:
        centre = self._centre
        for start in self._starts():
            while not self._exhausted and (root := self._root_from(start)) is not None:
                self._roots.append(root)
                if (
                    relative(
                        tail(root, centre.terms * 3 // 4, len(centre.mesh)), self._system.scales(root)
                    ).max()
                    > _UNRESOLVED
                ):
                    break
                self._context.log.tell(f"searching: {len(self._roots)} candidate(s)")
                yield Field(centre.mesh, root)

    def _starts(self) -> Iterator[Array]:
        """Yield sine waves of several amplitudes around each solution in turn, as others tend to lie further
        out.
        """
        count, lowered = self._centre.coefficients.shape[1], self._lowered
        shapes = [_wave(self._centre.mesh, waves, self._centre.terms) for waves in range(_WAVES + 1)]
        is_number = (np.arange(count) >= lowered.function_count)[:, None]
        has_phases = any(map(is_imaginary, lowered.unknowns))
        for turn in itertools.count():
            if self._exhausted or turn > len(self._roots):
                return
            centre = self._roots[turn - 1] if turn else self._centre.coefficients
            if turn and np.allclose(centre, self._centre.coefficients):
                continue
            size = np.where(self._system.scales(centre) > 0, self._system.scales(centre), 1.0)
            amplitudes = [
                *(factor * size for factor in _AMPLITUDES),
                *(np.full(count, absolute) for absolute in _IN_ANY_UNITS),
            ]
            for (k, shape), amplitude, sign in itertools.product(enumerate(shapes), amplitudes, (1, -1)):
                shares = (
                    self._random.uniform(-1, 1, count) if (k or has_phases) and count > 1 else np.ones(count)
                )
                yield centre + (sign * shares * amplitude)[:, None] * np.where(is_number, shapes[0], shape)

    def _repulsion(self, coefficients: Array, step: Array, scale: Array) -> float:
        """Return the factor 1/(1 - d·∇log M) by which deflation with the operator M multiplies the Newton
        step d.
        """
        slope = 0.0
        for root in self._roots:
            unit = np.where((sizes := self._system.scales(root)) > 0, sizes, scale)[:, None] * np.sqrt(
                len(root)
            )
            away = (coefficients - root) / unit
            square = np.sum(away * away)
            slope -= 2 * np.sum(away * step / unit) / (square * (1 + square))
        return float(np.nan_to_num(1 / np.float64(1 - slope), nan=1.0))

    def _root_from(self, start: Array) -> Array | None:
        """Run the deflated iteration, and return the root that it finds if that is a new one."""
        system = self._system
        scale = np.where(system.scales(start) > 0, system.scales(start), 1.0)

        def sizes(coefficients: Array) -> Array:
            return np.asarray(np.maximum(system.scales(coefficients), _CONVERGED * scale))

        def deflated_step(coefficients: Array) -> tuple[Array, float] | None:
            self._steps_left -= 1
            if self._exhausted or (step := newton_step(system, coefficients, regularised=False)) is None:
                return None
            root = coefficients + step.correction
            root = root * (magnitudes(root) > _CONVERGED**2 * scale)[:, None]
            if (size := float((magnitudes(step.correction) / sizes(root)).max())) < _CONVERGED:
                return root, size
            change = step.correction * self._repulsion(coefficients, step.correction, scale)
            change /= max(
                (magnitudes(change) / (scale + magnitudes(coefficients))).max() / _LONGEST_STEP, 1.0
            )
            for _ in range(_MOST_HALVINGS):  # The step must stay where the equation is defined.
                if np.isfinite(system.residual(coefficients + change)).all():
                    break
                change /= 2
            return coefficients + change, size

        root, converged = undamped_newton(start, deflated_step, _CONVERGED, _MOST_STEPS)
        is_known = any((magnitudes(root - known) <= _SAME * sizes(root)).all() for known in self._roots)
        return root if converged and not is_known else None


def _wave(mesh: Mesh, waves: int, terms: int) -> Array:
    """Return a constant, or so many half-waves that vanish at the ends. Uneven pieces count alike."""
    counts = [len(axis) for axis in mesh]

    def values(points: list[Anchored]) -> Array:
        found = np.ones(cell_count(mesh) * terms ** len(mesh))
        for axis, point, count in zip(mesh, points, counts, strict=True):
            pieces = axis.locate(point)
            found *= (
                np.sin(waves * np.pi * (pieces + (axis.local(point, pieces) + 1) / 2) / count)
                if waves
                else 1.0
            )
        return found[:, None]

    return interpolate(values, mesh, terms)


# ------------------------------------------------------------------------------------------------------------
# The search.

_TERMS = {1: 40, 2: 12}  # of the search, by the number of variables; other solutions are often steeper
_TERMS_ON_MANY, _MANY = 20, 3  # pieces
_FACTORS = (0.5, 2.0, 0.2, 5.0, -1.0)  # on the start value of a number that moves something
_MOST_REJECTED = 3
_DISTINCT = 30.0  # times the two estimates
_LEAST_DISTANCE = 1e-9
_TIE = 9  # digits in which two sizes agree
_CUT_SHORT = "The time limit cut the search for solutions short. Raise --time-limit to let it finish."


def first_solution(
    problem: Problem, settings: Settings, context: Context, given: Start | None = None
) -> Solved:
    """Solve once. With unknown parameters, start from the solution for their start values if there is one,
    and try other starts if that fails.
    """
    task = Task(problem, problem.solve_for)
    if given or not task.names:
        values = [problem.parameters[name] for name in task.names]
        return solve_task(
            task, settings, context, given and replace(given, field=with_values(given.field, values))
        )
    near, start = aimed(task, settings, context)
    found = solve_task(near, settings, context, start)
    if start and not (found.usable or context.clock.expired):
        found = solve_task(task, settings, context)
    if found.verdict.cause == "training" and not task.moving:  # a narrow peak may follow a number
        stepwise = solve_task(replace(task, stepwise=True), settings, context)
        found = stepwise if stepwise.converged else found
    if not found.usable and found.verdict.cause in ("stuck", "singular", "undefined", "divergent"):
        tried = zip(range(_MOST_REJECTED), _candidates(task, found, settings, context), strict=False)
        others = (solve_task(candidate, settings, context, start) for _, (candidate, start) in tried)
        return next((other for other in others if other.converged), found)
    return found


def _candidates(
    task: Task, first: Solved, settings: Settings, context: Context
) -> Iterator[tuple[Task, Start | None]]:
    """Yield starts for further solutions: by deflation, or from other values of the moving parameters."""
    if task.moving:
        for factor in _FACTORS:
            with suppress(ProblemError):
                values = {name: factor * (task.problem.parameters[name] or 1.0) for name in task.moving}
                problem = with_parameters(task.problem, values)
                yield aimed(replace(task, problem=problem), settings, context)
        return
    with suppress(TimeoutError, TooLargeError):
        lowered = task.lowered(settings.tolerance)
        mesh = first.field.mesh if first.usable else first_mesh(lowered, settings, context)
        mesh = [mesh[0].part(0, 1)] if lowered.causal else mesh  # its branches part at the start
        terms = _TERMS[len(mesh)] if len(mesh[0]) <= _MANY else min(_TERMS_ON_MANY, _TERMS[len(mesh)])
        window = Window(mesh, Space(len(mesh), terms, len(lowered.unknowns)))
        known = [first.field] * first.usable
        centre = (
            interpolate(first.field, mesh, terms)
            if known
            else next(starts(lowered, window, terms, context.clock.deadline, None))
        )
        for field in Search(lowered, Field(mesh, centre), known, settings, context):
            yield task, Start(field, terms * 3 // 5)


def _is_same(one: Solved, other: Solved) -> bool:
    """Return whether two solutions agree within their error estimates."""
    if one.problem.domain != other.problem.domain and not np.allclose(
        one.problem.domain, other.problem.domain
    ):
        return False
    mine, theirs = (interpolate(each.field, one.field.mesh, one.field.terms) for each in (one, other))
    doubt = _DISTINCT * sum(each.verdict.estimate or 0.0 for each in (one, other))
    variables = len(one.field.mesh)
    # Beside a jump the two meshes may disagree, so pieces count by their length.
    lengths = one.field.mesh[0].widths[:, None] / one.field.mesh[0].widths.max() if variables == 1 else 1.0
    distance = (largest(mine - theirs, variables) * lengths).max(axis=0)
    sizes = one.lowered.paired(np.maximum(magnitudes(mine), magnitudes(theirs)))
    return bool((distance <= max(doubt, _LEAST_DISTANCE) * sizes).all())


def _rank(field: Field, lowered: Lowered) -> tuple[float, ...]:
    """Order solutions by the largest magnitude of the functions, and then of the parameters. Of mirror images
    the positive one leads.
    """
    values = along_axes(inspection(field.terms)[1], field.coefficients, len(field.mesh))
    sizes, functions = lowered.moduli(values.swapaxes(1, 2)).max(axis=(0, 1)), lowered.function_count
    leading = (float(f"{part.max(initial=0.0):.{_TIE}g}") for part in np.split(sizes, [functions]))
    return *leading, -float(field.coefficients[0, :, 0].sum())


def find_solutions(
    problem: Problem, count: int, settings: Settings, context: Context, given: Start | None = None
) -> tuple[list[Solution], list[str]]:
    """Return up to `count` distinct solutions, smallest first, and the warnings that go with them."""
    task, first = Task(problem, problem.solve_for), first_solution(problem, settings, context, given)
    if count == 1 or first.lowered.linear:
        return [as_solution(first, settings, context)], []
    if context.clock.expired:
        return [as_solution(first, settings, context)], [_CUT_SHORT]
    lowered, kept, rejected = first.lowered, [first] * first.usable, list[Solved]()
    queue = sorted(
        _candidates(task, first, settings, context),
        key=lambda each: _rank(each[1].field, lowered) if each[1] else (),
    )
    for candidate, start in queue:
        smaller = (
            sum(_rank(each.field, lowered) < _rank(start.field, lowered) for each in kept) if start else 0
        )
        if context.clock.expired or len(rejected) >= _MOST_REJECTED or (smaller >= count and not task.moving):
            break
        found = solve_task(candidate, settings, context, start)
        if not found.converged:
            rejected += [found] * (not task.moving)
        elif not any(_is_same(found, each) for each in kept):
            kept.append(found)
    solutions = [
        as_solution(each, settings, context)
        for each in sorted(kept, key=lambda each: _rank(each.field, lowered))[:count]
    ]
    notes = [f"The search found {len(solutions)} solution(s). It cannot tell whether there are others."]
    notes += [_CUT_SHORT] * context.clock.expired
    notes += [
        f"A further candidate of size {_rank(each.field, lowered)[0 if problem.unknowns else 1]:.3g} "
        f"is left out. {each.verdict.message}"
        for each in rejected
        if not math.isnan(_rank(each.field, lowered)[0])
    ]
    return (
        (solutions, notes)
        if solutions
        else ([as_solution(first, settings, context)], [_CUT_SHORT] * context.clock.expired)
    )
