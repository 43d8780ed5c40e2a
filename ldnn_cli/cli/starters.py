"""ldnn init, ldnn examples and ldnn schema: ways to a first problem file."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ldnn_cli.files.errors import did_you_mean, refuse
from ldnn_cli.files.writing import make_folder
from ldnn_cli.problem.examples import examples as bundled

_STARTER = """\
# Solve this with `ldnn solve FILE`; `ldnn check FILE` shows how it was read.
description: A nonlinear Volterra equation.
domain: [0, 2]                # [0, inf] is a half-line; {x: [0, 1], t: [0, 2]} has two variables

parameters: {k: 1}            # change one for a run with --set k=2

# An integral is int(integrand, s, lower, upper). For a system, write `equations:` and a list.
equation: y(x) = 1 - k*int(y(s)^2, s, 0, x)

# With y'(x) or caputo(y, 0.5) in the equation, give a condition for each order:
# conditions:
#   - y(0) = 1

exact: 1/(1 + k*x)            # optional, and used only to report errors; remove it if you change the equation
# initial_guess: 1            # picks one where there are several solutions

solver:
  tolerance: 1e-10            # the largest error, relative to the solution's size
"""


def _create(path: Path, content: bytes) -> None:
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise refuse("this already exists, and was left as it is", "choose another name", str(path)) from None
    except OSError as error:
        raise refuse(
            f"cannot write here: {error.strerror}", "choose a folder that exists", str(path)
        ) from None
    print(f"Wrote {path}")


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Never overwritten.")] = Path("problem.yaml"),
) -> int:
    """Write a commented starter file."""
    _create(file, _STARTER.encode())
    return 0


def examples(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Print or copy just these.")
    ] = None,
    copy: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Copy them, with their data, into this folder.")
    ] = None,
) -> int:
    """List the bundled problems, print some, or copy them out."""
    from rich.console import Console

    from ldnn_cli.problem.loading import load
    from ldnn_cli.report.table import Table
    from ldnn_cli.report.terminal import print_tables

    known = bundled()
    names = [name.removesuffix(".yaml") for name in names or ()]
    for name in names:
        if name not in known:
            raise refuse(
                f"there is no example '{name}'", did_you_mean(name, known) or "list them with ldnn examples"
            )
    chosen = [known[name] for name in names or known]
    if copy:
        files = {
            copy / name: content
            for file in chosen
            for name, content in {file.name: file.read_bytes(), **load(file).attachments}.items()
        }
        if clashes := [
            path.name
            for path, content in files.items()
            if path.exists() and (path.is_dir() or path.read_bytes() != content)
        ]:
            raise refuse(
                f"nothing was copied, as that would overwrite {', '.join(clashes)}",
                "choose another folder",
                str(copy),
            )
        make_folder(copy)
        for path, content in files.items():
            if not path.exists():
                _create(path, content)
    elif names:
        print("---\n".join(file.read_text(encoding="utf-8") for file in chosen), end="")
    else:
        notes = ["Solve one with ldnn solve NAME; copy one out with ldnn examples NAME --copy DIR."]
        print_tables(
            Console(),
            [
                Table(
                    "Bundled problems",
                    ["name", "description"],
                    [[file.stem, load(file).description] for file in chosen],
                    notes=notes,
                )
            ],
        )
    return 0


def schema() -> int:
    """Print the JSON Schema of problem files, for editors."""
    from ldnn_cli.problem.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
    return 0
