"""The flags that several commands share, with their parsing and their checks."""

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ldnn_cli.files.errors import printable, refuse
from ldnn_cli.files.writing import check_writable
from ldnn_cli.report.figure_choices import View, check_ending, chosen_panels

if TYPE_CHECKING:
    from ldnn_cli.problem.model import Problem

_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".mat", ".npy", ".h5", ".json")


class Format(StrEnum):
    table = "table"
    markdown = "markdown"
    latex = "latex"
    csv = "csv"


Form = Annotated[Format, typer.Option("--format", case_sensitive=False, help="How to print the tables.")]
Panels = Annotated[
    list[str] | None,
    typer.Option(metavar="NAMES", help="With --plot: any of solution, error and loss. Default: all."),
]
File = Annotated[
    str | None, typer.Argument(metavar="[FILE]", help="A problem file, or a bundled example's name.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
At = Annotated[
    str | None,
    typer.Option(metavar="POINTS", help="Points to report: 0,0.5,1, or 0.1:0.2,0.3:0.4 in two variables."),
]
Points = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Report N uniform points along each variable.")
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="FILE", help="Write the values at full precision, as CSV or .xlsx."
    ),
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a figure: .png, .svg or .pdf.")]
Evaluate = Annotated[
    list[str] | None,
    typer.Option("--evaluate", metavar="EXPR", help="Also report this formula of the solution; repeatable."),
]
XScale = Annotated[str, typer.Option("--xscale", metavar="SCALE", help="With --plot: linear, log or auto.")]
YScale = Annotated[str, typer.Option("--yscale", metavar="SCALE", help="The same for the values.")]
Phase = Annotated[
    str, typer.Option(metavar="U,V", help="With --plot: also draw V against U.", show_default=False)
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Override a parameter; repeatable.")
]

Equations = Annotated[
    list[str] | None,
    typer.Option("--equation", "-e", metavar="TEXT", help="An equation instead of a file; repeatable."),
]
Conditions = Annotated[
    list[str] | None,
    typer.Option("--condition", "-c", metavar="TEXT", help="With -e: a condition; repeatable."),
]
SolveFor = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="With -e: a number to find; repeatable.")
]
Domain = Annotated[
    str | None, typer.Option(metavar="A,B", help="The domain, in place of the file's or of 0,1.")
]

# Values pass as typed to the settings' own validation, so a flag and the `solver:` key read alike.
SETTINGS = {
    "tolerance": ("X", "Largest error, relative to the solution's size. Default 1e-10."),
    "solutions": ("N", "Look for up to N solutions, or the leading N modes."),
    "seed": ("N", "Seed of the initial weights. Default 0."),
    "method": ("NAME", "ldnn, or spectral for classical collocation."),
    "preset": ("NAME", "paper for the published recipe, or deep for its network on the residual alone."),
    "time_limit": ("SECONDS", "Report the best answer so far after this long. Default 300."),
    "layers": ("SIZES", "Inputs, Legendre neurons, hidden layers, outputs. Default 1,16,16,16,1."),
    "activation": ("NAME", "tanh, sin, atan, erf or sigmoid."),
    "gain": ("X", "Hidden layers compute f(gain*z)/gain. Default 1e-6."),
    "initial_scale": ("X", "Size of the initial weights that enter the first hidden layer. Default 1."),
    "quadrature": ("N", "Gauss-Legendre nodes on each panel of an integral."),
    "train_points": ("N", "Points at which Adam and L-BFGS see the residual."),
    "adam_steps": ("N", "Steps of Adam. Default 10."),
    "lbfgs_steps": ("N", "Most iterations of L-BFGS. Default 20, or 1000 without Gauss-Newton."),
    "gauss_newton_steps": ("N", "Most steps of Gauss-Newton. Default 40."),
    "learning_rate": ("X", "Adam's rate. Default 0.003."),
    "max_pieces": ("N", "Most pieces of the domain. Default 1000."),
    "device": ("NAME", "The torch device. Default cpu."),
    "adapt": ("", "Widen the Legendre layer and split the domain as needed. Default on."),
    "supervised": ("", "Let training see `exact` or `data`. Default off."),
}


def with_settings(*left_out: str) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Give a command a flag for each setting; it receives those that were used as `settings`."""
    names = [name for name in SETTINGS if name not in left_out]

    def flag(name: str) -> inspect.Parameter:
        metavar, text = SETTINGS[name]
        word = name.replace("_", "-")
        option = (
            typer.Option(f"--{word}", metavar=metavar, help=text)
            if metavar
            else typer.Option(f"--{word}/--no-{word}", help=text)
        )
        annotation = Annotated[str | None, option] if metavar else Annotated[bool | None, option]
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def decorate(command: Callable[..., int]) -> Callable[..., int]:
        @functools.wraps(command)
        def run(**arguments: Any) -> int:
            given = {name: value for name in names if (value := arguments.pop(name)) is not None}
            return command(**arguments, settings=given)

        its_own = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
        parameters = [*its_own, *map(flag, names)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def assignments(texts: Sequence[str] | None) -> dict[str, str]:
    """Return the values that --set gives, by name."""
    pairs = [[part.strip() for part in text.split("=", 1)] for text in texts or ()]
    for pair in pairs:
        if len(pair) != 2 or not all(pair):
            raise refuse(f"cannot read '{'='.join(pair)}'", "write --set k=2", "--set")
    return dict(pairs)


def check_one_source(
    has_file: bool, equations: list[str] | None, belonging_to_them: list[str] | None, example: str
) -> None:
    """Refuse arguments that give neither a file nor -e, or a file beside -e, --condition or --solve-for."""
    if has_file == bool(equations) or (has_file and belonging_to_them):
        raise refuse(
            "give either a problem file, or -e with its --condition and --solve-for", f"try {example}"
        )


def load_problem(
    file: str | Path | None,
    equations: list[str] | None,
    conditions: list[str] | None,
    solve_for: list[str] | None,
    domain: str | None,
    values: dict[str, str],
) -> "Problem":
    """Return the problem in `file`, or else the one typed with -e, with --domain and --set applied."""
    from ldnn_cli.problem.loading import load, load_on  # --help should not wait for the reader

    ends = [end.strip() for end in (domain or "0,1").strip("[] ").replace(":", ",").split(",")]
    if file:
        return load_on(file, ends if domain else None, values)
    keys = {"equations": equations, "conditions": conditions, "domain": ends, "solve_for": solve_for}
    return load({"name": "equation", **keys, "parameters": values})


def check_form(as_json: bool, formatted: bool) -> None:
    if as_json and formatted:
        raise refuse("--json and --format both choose the output", "use one of them")


def panels(texts: Sequence[str] | None, plot: Path | None) -> Sequence[str]:
    if texts and not plot:
        raise refuse("there is no figure to choose panels for", "add --plot FILE", "--panels")
    return chosen_panels(texts or ())


def view(problem: "Problem", plot: Path | None, xscale: str, yscale: str, phase: str) -> dict[str, Any]:
    """Check the choice of axes before any work, and return it as keywords of `Solution.plot`."""
    if not plot and (phase or {xscale, yscale} != {"auto"}):
        raise refuse("there is no figure to choose axes for", "add --plot FILE")
    View.of(problem, 0, xscale, yscale, phase)
    return {"xscale": xscale, "yscale": yscale, "phase": phase}


def check_outputs(*paths: Path | None, plot: Path | None = None) -> None:
    """Refuse, before any work, a file that could not be written, or that is one of those read so far."""
    if plot:
        check_ending(plot)
    for path in (path for path in paths if path and path.suffix.lower() in _NOT_WRITTEN):
        print(
            printable(f"Warning: {path} will not be what its ending says. Tables are CSV or .xlsx."),
            file=sys.stderr,
        )
    taken: set[Path] = set()
    for path in filter(None, (*paths, plot)):
        check_writable(path)
        if path.suffix.lower() in (".yaml", ".yml") and path.is_file():  # as after --markdown *.yaml
            raise refuse("this looks like a problem file", "give the output a name of its own", str(path))
        if path.resolve() in taken:
            raise refuse("this file is already another output", "choose another name", str(path))
        taken.add(path.resolve())
