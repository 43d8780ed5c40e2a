"""The problem that a command's arguments stand for."""

from pathlib import Path

from ldnn_cli.files.errors import refuse
from ldnn_cli.problem.loading import load, load_on
from ldnn_cli.problem.model import Problem


def check_one_source(
    has_file: bool, equations: list[str] | None, belonging_to_them: list[str] | None, example: str
) -> None:
    if has_file == bool(equations) or (has_file and belonging_to_them):
        raise refuse(
            "give either a problem file, or -e with its --condition and --solve-for", f"try {example}"
        )


def from_file(file: str | Path, domain: str | None, values: dict[str, str]) -> Problem:
    return load_on(file, _ends(domain) if domain else None, values)


def typed(
    equations: list[str] | None,
    conditions: list[str] | None,
    domain: str | None,
    values: dict[str, str],
    sought: list[str] | None,
) -> Problem:
    keys = {
        "equations": equations,
        "conditions": conditions,
        "domain": _ends(domain or "0,1"),
        "solve_for": sought,
    }
    return load({"name": "equation", **keys, "parameters": values})


def _ends(domain: str) -> list[str]:
    return [end.strip() for end in domain.strip("[] ").replace(":", ",").split(",")]
