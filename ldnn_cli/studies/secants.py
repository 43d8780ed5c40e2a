"""Unknown parameters that move something: a limit, a delay, an order, an end of the domain.

The operators are built for fixed places, so such a number p enters through a secant,
F(p0) + (p - p0)/h * (F(p0 + h) - F(p0)). That is the equation itself once p0 has come to equal p.
"""

from collections.abc import Mapping
from dataclasses import replace

from ldnn_cli.collocation.basis.stretch import Stretch
from ldnn_cli.collocation.operators.breakpoints import find_edges
from ldnn_cli.collocation.operators.lowered import Lowered
from ldnn_cli.collocation.operators.lowering import lower, with_unknown_parameters
from ldnn_cli.expression.calculus import simplify
from ldnn_cli.expression.tree import (
    ZERO,
    Expr,
    Integral,
    Number,
    Symbol,
    Unknown,
    call,
    map_children,
    signed_terms,
    walk,
)
from ldnn_cli.files.errors import ProblemError
from ldnn_cli.problem.loading import with_parameters
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.structure import parameter_as_unknown

SECANT = 1e-4  # h over p: each round gains at least four digits, and the secant's rounding stays small


def _on_the_domain_of(base: Lowered, other: Lowered, tree: Expr) -> Expr:
    """Rewrite one of the other problem's trees in the variables and the unknowns of `base`."""
    outward, inward = (
        list(map(Stretch, base.domain, other.domain)),
        list(map(Stretch, other.domain, base.domain)),
    )
    functions = base.unknowns[: base.function_count]

    def place(node: Expr, axis: int, axes: Mapping[str, int]) -> Expr:
        is_own = isinstance(node, Symbol) and axes.get(node.name) == axis
        return node if is_own else inward[axis].tree(rewritten(node, axes))

    def rewritten(node: Expr, axes: Mapping[str, int]) -> Expr:
        match node:
            case Symbol(name) if name in axes:
                return outward[axes[name]].tree(node)
            case Unknown(name) if name not in functions:
                return parameter_as_unknown(name, base.domain)
            case Unknown(name, args, (first, second)):
                evaluation = replace(
                    node, args=tuple(place(arg, axis, axes) for axis, arg in enumerate(args))
                )
                return call("*", Number(inward[0].ratio ** first * inward[-1].ratio ** second), evaluation)
            case Integral(body, variable, lower, upper):
                evaluations = (part.args for part in walk(body) if isinstance(part, Unknown))
                if along := [
                    args.index(Symbol(variable)) for args in evaluations if Symbol(variable) in args
                ]:
                    low, high = (place(end, along[0], axes) for end in (lower, upper))
                    inner = Integral(
                        rewritten(body, {**axes, variable: along[0]}), variable, low, high, node.principal
                    )
                    return call("*", Number(outward[along[0]].ratio), inner)
        return map_children(node, lambda child: rewritten(child, axes))

    same = base.domain == other.domain
    return (
        tree if same else simplify(rewritten(tree, {name: axis for axis, name in enumerate(base.variables)}))
    )


def _change(before: Expr, after: Expr) -> Expr:
    """Without the terms that the two share."""
    lost, gained = signed_terms(before), []
    for term in signed_terms(after):
        if term in lost:
            lost.remove(term)
        else:
            gained.append(term)
    terms = [*gained, *((-sign, term) for sign, term in lost)]
    return call("+", ZERO, *(term if sign > 0 else call("neg", term) for sign, term in terms))


def _nearby(
    problem: Problem, name: str, step: float, base: Lowered, plain: tuple[str, ...]
) -> tuple[float, Lowered]:
    """A step to the side on which the problem is still the same kind."""
    value = problem.parameters[name]
    try:
        other = lower(with_parameters(problem, {name: value + step}), plain)
        if other.orders == base.orders:
            return value + step - value, other
    except ProblemError:
        pass
    return value - step - value, lower(with_parameters(problem, {name: value - step}), plain)


def with_secants(
    problem: Problem, names: tuple[str, ...], sizes: Mapping[str, float], tolerance: float
) -> Lowered:
    """With all these `names` for unknown parameters. Those that move something have `sizes`."""
    plain = tuple(name for name in names if name not in sizes)
    base = lower(problem, plain)
    trees = [[tree] for tree in (*base.residuals, *base.conditions)]
    for name, size in sizes.items():
        step, other = _nearby(problem, name, SECANT * size, base, plain)
        share = call(
            "/",
            call("+", parameter_as_unknown(name, base.domain), Number(-problem.parameters[name])),
            Number(step),
        )
        for terms, tree in zip(trees, (*other.residuals, *other.conditions), strict=True):
            terms.append(call("*", share, _change(terms[0], _on_the_domain_of(base, other, tree))))
    summed = tuple(simplify(call("+", *terms)) for terms in trees)
    secants = replace(
        base,
        residuals=summed[: base.function_count],
        conditions=summed[base.function_count :],
        breakpoints=tuple(
            tuple(find_edges(base, axis, tolerance).tolist()) for axis in range(len(base.domain))
        ),
        edges_known=True,
    )
    lowered = with_unknown_parameters(secants, {name: problem.parameters[name] for name in sizes})
    return replace(lowered, unknowns=(*lowered.unknowns[: lowered.function_count], *names))
