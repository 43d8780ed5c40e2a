"""Does the stated exact solution satisfy the equation? Published ones often do not."""

from dataclasses import replace

import numpy as np

from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.legendre import EPS
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.operators.lowering import bound_tree, lower
from ldnn_cli.collocation.operators.sampler import bare_sampler, finite_part
from ldnn_cli.expression.calculus import derivative, simplify
from ldnn_cli.expression.generated_names import temporary
from ldnn_cli.expression.printing import show
from ldnn_cli.expression.tree import Expr, Integral, Symbol, Unknown, map_children, signed_terms, substitute
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.points import uniform_points

_AGREEMENT = 1e-8  # of the equation's largest term
_ROUNDINGS = 100.0  # of the terms, which no misprint is as small as
_POINTS = {1: 23, 2: 5}  # along each variable
_INSETS = 0.013, 0.011  # of the domain; uneven, so that no point falls on a breakpoint
_LOOKED_AT = 5.0  # of a half-line


def exact_warnings(problem: Problem) -> list[str]:
    if not problem.exact or problem.fit or problem.regularization:
        return []
    if problem.solve_for:
        return [f"'exact' was not checked, because {problem.solve_for[0]} is not known before solving."]
    if missing := [name for name in problem.unknowns if name not in problem.exact]:
        return [f"'exact' was not checked, because it leaves out {', '.join(missing)}."]
    lowered = lower(replace(problem, splits_free_term=False) if problem.splits_free_term else problem)
    sampler = bare_sampler(lowered)
    ends = [finite_part(*interval, length=_LOOKED_AT) for interval in problem.domain]
    points = uniform_points(
        [(low + _INSETS[0] * (high - low), high - _INSETS[1] * (high - low)) for low, high in ends],
        _POINTS[len(ends)],
    )
    sites = {
        name: Anchored(column[:, None]) for name, column in zip(problem.variables, points.T, strict=True)
    }
    stated = [*problem.equations, *problem.conditions]
    labels = [
        "the real or imaginary part " * problem.is_complex + show(each, problem.variables) for each in stated
    ]
    warnings = []
    with isolated():
        size = max(
            np.abs(sampler.value(bound_tree(problem, tree), sites)).max() for tree in problem.exact.values()
        )
        for index, (written, tree) in enumerate(
            zip(labels, (*lowered.residuals, *lowered.conditions), strict=True)
        ):
            is_condition = index >= len(problem.equations)
            terms = [
                (sign, *sampler.with_rounding(_with_exact(problem, term), sites))
                for sign, term in signed_terms(tree)
            ]
            miss = np.abs(sum(sign * value for sign, value, _ in terms) + np.zeros((len(points), 1)))[:, 0]
            largest = max(size * is_condition, *(np.abs(value).max() for _, value, _ in terms))
            allowed = _AGREEMENT * largest + _ROUNDINGS * EPS * max(error.max() for *_, error in terms)
            if not np.isfinite(miss).all():
                warnings.append(f"'exact' could not be evaluated everywhere in {written}")
            elif miss.max() > allowed:
                at = ", ".join(
                    f"{n} = {v:.3g}" for n, v in zip(problem.variables, points[miss.argmax()], strict=True)
                )
                by = f"{miss.max():.2e}" + ("" if is_condition else f" at {at}")
                warnings.append(f"'exact' does not satisfy {written}: the sides differ by {by}. A misprint?")
    return warnings


def _with_exact(problem: Problem, tree: Expr) -> Expr:
    if not isinstance(tree, Unknown):
        return map_children(tree, lambda child: _with_exact(problem, child))
    known = _renamed(bound_tree(problem, problem.exact[tree.name]))
    for variable, order in zip(problem.variables, tree.orders, strict=False):
        for _ in range(order):
            known = derivative(known, variable)
    return simplify(substitute(known, dict(zip(problem.variables, tree.args, strict=True))))


def _renamed(tree: Expr) -> Expr:
    """With integration variables that cannot clash with the equation's."""
    tree = map_children(tree, _renamed)
    if not isinstance(tree, Integral):
        return tree
    name = temporary(f"{tree.variable}'")
    return replace(tree, body=substitute(tree.body, {tree.variable: Symbol(name)}), variable=name)
