"""The `Problem`, which is all that the rest of the package knows of a problem file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

from ldnn_cli.expression.generated_names import IM, RE
from ldnn_cli.expression.scope import Scope
from ldnn_cli.expression.tree import Equation, Expr, Integral, Sampled, Symbol, Unknown, walk
from ldnn_cli.problem.settings import Settings

if TYPE_CHECKING:
    from ldnn_cli.problem.observations import Observations
    from ldnn_cli.problem.samples import SampledFunction
    from ldnn_cli.problem.surfaces import SampledSurface

Interval = tuple[float, float]


@dataclass(frozen=True)
class Regularization:
    """The options of Tikhonov regularisation. A noise or a weight of None is left to the solver."""

    noise: float | None = None  # its standard deviation in the known side
    nonnegative: bool = False
    order: int = 0  # of the derivative that is penalised
    weight: float | None = None


@dataclass(frozen=True)
class Output:
    """A formula of the solution. It is a number, or else a column if it has free `variables`."""

    text: str
    as_written: Expr
    tree: Expr  # with named formulas and earlier outputs written out
    parts: tuple[Expr, ...]  # its real part, and its imaginary part if it has one
    variables: tuple[str, ...]


@dataclass(frozen=True)
class Expectation:
    """A value that a number must have, as `expect:` states it."""

    name: str
    quantity: Output | None  # None for the misfit to the data
    solution: int  # the index of the solution or mode
    text: str
    value: complex
    tolerance: complex  # of the real and of the imaginary part
    follows_parameters: bool  # its value is a formula of them, and so holds whatever they are


@dataclass(frozen=True)
class SingularWeight:
    """A factor |x - point|^exponent on an unknown. `collocation.operators.singular_weights` applies it."""

    unknown: str
    point: float
    side: int  # 1 if it acts to the right of the point, and -1 to the left
    exponent: float
    length: float  # distances are measured in this
    inner: bool = False  # the domain goes on at the other side, where the factor is 1
    levels_off: bool = False  # toward 1, beyond `length`
    spare: bool = False  # no solution is free at this end, so the equation gets one more point there
    doubt: float = 0.0  # in the exponent

    @property
    def is_a_seam(self) -> bool:
        """Whether the pole of a periodic Cauchy kernel leaves the domain here, to return at the other end."""
        return self.inner and not self.exponent

    def moved(self, old: Interval, new: Interval) -> "SingularWeight":
        """Return the weight after the domain has changed. One that sits at an end moves with it."""
        ends, ratio = dict(zip(old, new, strict=True)), (new[1] - new[0]) / (old[1] - old[0])
        length = self.length * (ratio if math.isfinite(ratio) else 1)
        return replace(self, point=ends.get(self.point, self.point), length=length)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A parsed and checked problem. It is immutable, and is made by `load` and not by its constructor.

    A complex problem is held as a real system for the real and imaginary parts of its unknowns.

    Args:
        name: The file's `name`, or else the stem of its path.
        description: The file's `description`.
        variables: The names of the independent variables.
        domain: The interval of each variable. An end may be infinite.
        unknowns: The names of the unknown functions.
        parameters: The value of each parameter; a start value, if it is fitted or solved for.
        equations: The equations, as pairs of expression trees.
        conditions: The conditions, with those that 'periodic' or a history implies.
        history: For each unknown that has one, the formula of its values before the domain.
        breakpoints: For each variable, the points at which the file asks to split the domain.
        initial_guess: For each unknown that has one, the formula from which the iteration starts.
        exact: For each unknown that has one, the formula of the exact solution.
        functions: The functions that are given by samples, by name.
        data: The observations of the unknowns, if there are any.
        fit: The parameters to fit to `data`.
        settings: The settings under `solver:`.
        source: The keys of the file. With `attachments`, they suffice to read the problem again anywhere.
        attachments: The bytes of the tables that the file names.
        cautions: Warnings on notation that may have been meant otherwise.
        solve_for: The unknown parameters, which are found with the solution.
        unstarted: Those of `solve_for` to which the file gives no start value.
        definitions: The formulas of the parameters that are defined by others.
        shaping: The parameters whose values are built into the problem, as in the domain or the history.
        bounds: The intervals to which fitted parameters are confined.
        regularization: The options under `regularize:`, if it is on.
        singular_weights: The singular weights that the solver has chosen.
        scope: The names that the problem's formulas may use.
        as_written: For each equation that calls named formulas, its form before they were written out.
        outputs: The formulas of the solution to report, by name.
        expectations: The values that the solution must have.
        written: For a complex problem, the problem as it was stated; otherwise None.
        periodic: The indices of the variables in which the unknowns are periodic.
        rewritings: What was made of the equations in reading them, in words and formulas.
        splits_free_term: Whether the solver has chosen to let the network hold y minus the free term.
    """

    name: str
    description: str
    variables: tuple[str, ...]
    domain: tuple[Interval, ...]
    unknowns: tuple[str, ...]
    parameters: Mapping[str, float]
    equations: tuple[Equation, ...]
    conditions: tuple[Equation, ...]
    history: Mapping[str, Expr]
    breakpoints: tuple[tuple[float, ...], ...]
    initial_guess: Mapping[str, Expr]
    exact: Mapping[str, Expr]
    functions: Mapping[str, "SampledFunction"]
    data: "Observations | None"
    fit: tuple[str, ...]
    settings: Settings
    source: Mapping[str, Any]
    attachments: Mapping[str, bytes]
    cautions: tuple[str, ...] = ()
    solve_for: tuple[str, ...] = ()
    unstarted: frozenset[str] = frozenset()
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    shaping: frozenset[str] = frozenset()
    bounds: Mapping[str, Interval] = field(default_factory=dict)
    regularization: Regularization | None = None
    singular_weights: tuple[SingularWeight, ...] = ()
    scope: Scope = field(default_factory=Scope)
    as_written: Mapping[Equation, Equation] = field(default_factory=dict)
    outputs: Mapping[str, Output] = field(default_factory=dict)
    expectations: tuple[Expectation, ...] = ()
    written: "Problem | None" = None
    periodic: tuple[int, ...] = ()
    rewritings: tuple[str, ...] = ()
    splits_free_term: bool = False

    def __repr__(self) -> str:
        return f"<Problem {self.outline}>"

    @property
    def outline(self) -> str:
        """The name, unknowns and domain in one line, such as 'exp1', y(x) on [0, 1]."""
        unknowns = ", ".join(
            f"{name}({', '.join(self.variables)})" for name in (self.written or self).unknowns
        )
        domain = " x ".join(f"[{low:g}, {high:g}]" for low, high in self.domain)
        return repr(self.name) + f", {unknowns} on {domain}" * bool(unknowns)

    @property
    def is_complex(self) -> bool:
        return self.written is not None

    @property
    def columns(self) -> dict[str, Expr]:
        """The real functions that a table shows, by name: the unknowns, and then the outputs that vary."""
        found: dict[str, Expr] = {
            name: Unknown(name, tuple(map(Symbol, self.variables))) for name in self.unknowns
        }
        for name, output in self.outputs.items():
            names = [RE + name, IM + name] if len(output.parts) > 1 else [name]
            found |= zip(names, output.parts, strict=True) if output.variables else ()
        return found

    @property
    def surfaces(self) -> dict[str, "SampledSurface"]:
        """The functions that are given by tables in two arguments, by name."""
        functions = ((each.name, each.parts[0].function) for each in self.scope.externals)
        return {
            name: cast("SampledSurface", function) for name, function in functions if function.is_tabulated
        }

    @property
    def callables(self) -> list[str]:
        """The names of the functions that are Python callables."""
        return [each.name for each in self.scope.externals if each.name not in self.surfaces]

    @property
    def sampled_axes(self) -> dict[str, "SampledFunction"]:
        """All samples along one argument: the `functions`, and each of the `surfaces` along each
        of its two.
        """
        tables = (
            (each.parts[0], self.surfaces[each.name])
            for each in self.scope.externals
            if each.name in self.surfaces
        )
        return {
            **self.functions,
            **{
                routine.argument_name(k): along
                for routine, table in tables
                for k, along in enumerate(table.along)
            },
        }

    @property
    def warnings(self) -> list[str]:
        """What the user should know about how the problem and its tables were read."""
        # A regularised equation reads its known side only at the samples, however that is interpolated.
        trees = (equation.residual for equation in self.equations)
        integrals = (node for tree in trees for node in walk(tree) if isinstance(node, Integral))
        kernels = {
            node.name for integral in integrals for node in walk(integral) if isinstance(node, Sampled)
        }
        found = list(self.cautions)
        for name, function in self.functions.items():
            found += function.warnings
            found += function.interpolation_warnings if name in kernels or not self.regularization else ()
            found += [
                f"The error estimate holds for {name} as interpolated by {function.description} "
                f"through its {len(function.points)} samples, not for what they were sampled from."
            ] * (not self.regularization)
        for name, surface in self.surfaces.items():
            found += surface.warnings
            found.append(
                f"The error estimate holds for {name} as interpolated by {surface.description} "
                f"through its {surface.sample_count} samples, not for what they were sampled from."
            )
        found += [
            f"{name} is a Python callable, so it was only sampled. The error estimate would not show "
            "a feature of it that lies between the samples. Give any jumps under 'breakpoints'."
            for name in self.callables
        ]
        return [*found, *(self.data.warnings if self.data else ())]
