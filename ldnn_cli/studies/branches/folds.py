"""What lies between two points of a branch: a fold, or perhaps a branch point.

At a fold the parameter turns back and the Jacobian's determinant changes sign. One without the other marks a
branch point. A fold solves Moore and Spence's system, F(y) = 0 and F'(y) v = 0, which is regular there.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.field import Field, magnitudes, relative
from ldnn_cli.collocation.newton.window import Start
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.expression.calculus import difference
from ldnn_cli.expression.generated_names import auxiliary, origin
from ldnn_cli.expression.numeric import Array
from ldnn_cli.expression.tree import JUMPS, Call, Expr, Number, Unknown, call, contains, walk
from ldnn_cli.expression.variation import variation
from ldnn_cli.studies.branches.curve import Curve, Point
from ldnn_cli.studies.numbers import Found, Task, solve_task

_NULL = "v"  # labels the auxiliary unknown that is an unknown plus its share of the null vector
_NULL_SIZE = 0.5  # of the unknown that it changes most, so that the sum does not vanish


def _halfway(curve: Curve, before: Point, after: Point, normal: Array) -> Point:
    """On the cubic through both: the chord could run onto a branch that crosses."""
    chord = after.field.coefficients - before.field.coefficients
    first, second = (
        own.slope * curve.along(own, chord, normal) / curve.along(own, own.slope, normal)
        for own in (before, after)
    )
    series = before.field.coefficients + chord / 2 + (first - second) / 8
    return replace(before, field=Field(before.field.mesh, series))


def narrowed(
    curve: Curve, before: Point, after: Point, normal: Array, side: Callable[[Point], float], halvings: int
) -> Point:
    """The last point from `before` on that has its `side`, by bisection. Both are on one mesh."""
    for _ in range(halvings):
        if (found := curve.corrected(_halfway(curve, before, after, normal), normal)) is None:
            break
        before, after = (found, after) if side(found) == side(before) else (before, found)
    return before


def _with_null_vector(lowered: Lowered, unknown: int, place: Array, amount: float) -> Lowered:
    """The last number is the parameter. The null vector has this `amount` in one unknown at one place."""
    count, varied = lowered.function_count, lowered.unknowns[:-1]
    shadows = tuple(auxiliary(name, _NULL) for name in varied)

    def null(read: Unknown) -> Expr:
        return (
            difference(replace(read, name=auxiliary(read.name, _NULL)), read)
            if read.name in varied
            else Number(0.0)
        )

    scaling = null(Unknown(varied[unknown], tuple(map(Number, place.tolist()))))
    return replace(
        lowered,
        unknowns=(*varied[:count], *shadows[:count], *lowered.unknowns[count:], *shadows[count:]),
        residuals=(*lowered.residuals, *(variation(tree, null) for tree in lowered.residuals)),
        conditions=(
            *lowered.conditions,
            *(variation(tree, null) for tree in lowered.conditions),
            call("+", scaling, Number(-amount)),
        ),
        orders=lowered.orders[:count] * 2 + (0,) * (2 * lowered.numbers - 1),
        governs=(*lowered.governs, *(count + index for index in lowered.governs)),
        first_kind=lowered.first_kind * 2,
        numbers=2 * lowered.numbers - 1,
    )


def _has_a_variation(task: Task, lowered: Lowered) -> bool:
    """A jump that moves has none as a tree, and the secant in a number is not exact enough for one."""
    nodes = (node for tree in (*lowered.residuals, *lowered.conditions) for node in walk(tree))
    jumps = any(isinstance(node, Call) and node.name in JUMPS and contains(node, Unknown) for node in nodes)
    return not (jumps or {*task.moving} & {*task.problem.solve_for})


def located_fold(curve: Curve, near: Point, width: int) -> Found | None:
    """None unless it could be trained and verified."""
    task = curve.task(curve.problem_at(near.parameter))
    lowered = task.lowered(curve.settings.tolerance)
    if not _has_a_variation(task, lowered):
        return None
    count, own, slope = lowered.function_count, near.field.coefficients, near.slope[:, :-1]
    sizes = magnitudes(own[:, :-1])
    shares = relative(magnitudes(slope), np.where(sizes > 0, sizes, 1.0))
    null, unknown = near.slope * _NULL_SIZE / shares.max(), int(shares.argmax())
    values = curve.rows(near, null)[unknown]
    probe = int(np.abs(values).argmax())
    shadow = (own + null)[:, :-1]
    series = np.concatenate([own[:, :count], shadow[:, :count], own[:, count:], shadow[:, count:]], axis=1)

    def extend(lowered: Lowered) -> Lowered:
        return _with_null_vector(lowered, unknown, curve.probes(lowered.domain)[probe], float(values[probe]))

    start = Start(Field(near.field.mesh, series), width, persistent=False)
    found = solve_task(replace(task, extend=extend), curve.settings, curve.context, start)
    if not found.usable:
        return None
    wanted = np.array([name != auxiliary(origin(name), _NULL) for name in found.solved.lowered.unknowns])
    return found.with_errors(lambda errors: errors * wanted, curve.settings)
