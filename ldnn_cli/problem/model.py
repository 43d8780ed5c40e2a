"""A problem as everything after the reader knows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ldnn_cli.expression.tree import Equation, Expr, Integral, Sampled, walk
from ldnn_cli.problem.powers import Power
from ldnn_cli.problem.settings import Settings

if TYPE_CHECKING:
    from ldnn_cli.problem.observations import Observations
    from ldnn_cli.problem.samples import SampledFunction

Interval = tuple[float, float]


@dataclass(frozen=True)
class Regularization:
    noise: float | None = None  # its standard deviation in the known side
    nonnegative: bool = False
    order: int = 0  # of the derivative that is penalised
    weight: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    name: str
    description: str
    variables: tuple[str, ...]
    domain: tuple[Interval, ...]  # one interval for each variable
    unknowns: tuple[str, ...]
    parameters: Mapping[str, float]
    equations: tuple[Equation, ...]
    conditions: tuple[Equation, ...]
    history: Mapping[str, Expr]
    breakpoints: tuple[tuple[float, ...], ...]  # for each variable
    initial_guess: Mapping[str, Expr]
    exact: Mapping[str, Expr]
    functions: Mapping[str, "SampledFunction"]
    data: "Observations | None"
    fit: tuple[str, ...]
    settings: Settings
    # Enough to read the problem again anywhere: its keys, and the bytes of the files they name.
    source: Mapping[str, Any]
    attachments: Mapping[str, bytes]
    cautions: tuple[str, ...] = ()  # on spellings that may have been meant otherwise
    solve_for: tuple[str, ...] = ()  # their values under `parameters` are start values
    unstarted: frozenset[str] = frozenset()  # those of them that the file gives no value
    definitions: Mapping[str, Expr] = field(default_factory=dict)  # of the parameters that use others
    shaping: frozenset[str] = frozenset()  # the parameters that the domain or the history depends on
    bounds: Mapping[str, Interval] = field(default_factory=dict)  # of fitted parameters
    regularization: Regularization | None = None
    powers: tuple[Power, ...] = ()  # that the solver has chosen
    # A complex problem is held in real and imaginary parts, and this is how it was stated.
    written: "Problem | None" = None

    def __repr__(self) -> str:
        return f"<Problem {self.outline}>"

    @property
    def outline(self) -> str:
        """Such as 'exp1', y(x) on [0, 1]."""
        unknowns = ", ".join(
            f"{name}({', '.join(self.variables)})" for name in (self.written or self).unknowns
        )
        domain = " x ".join(f"[{low:g}, {high:g}]" for low, high in self.domain)
        return repr(self.name) + f", {unknowns} on {domain}" * bool(unknowns)

    @property
    def is_complex(self) -> bool:
        return self.written is not None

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
        return [*found, *(self.data.warnings if self.data else ())]
