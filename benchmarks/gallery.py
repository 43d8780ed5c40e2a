"""The gallery of bundled problems, and the manual's pictures: python -m benchmarks.gallery"""

from pathlib import Path

import ldnn_cli
from ldnn_cli.expression.printing import show
from ldnn_cli.problem.examples import PAPER_EXPERIMENTS, examples
from ldnn_cli.problem.model import Problem
from ldnn_cli.report.problem_text import kind_of

DOCS = Path(__file__).parents[1] / "docs"
DOTS_AN_INCH = 80
# Each problem goes under the first heading with a word of its kind.
SECTIONS = {
    "Partial derivatives and two variables": ("partial", "two variables"),
    "Eigenvalues and unknown numbers": ("eigenproblem", "solved for", "equation for"),
    "First kind and principal values": ("first kind", "principal"),
    "Derivatives and delays": ("differential",),
    "Volterra and Fredholm equations": ("",),
}
MEASURED, PAPER = "Measurements", "Experiments of the paper"
PICTURES = {"fit": "growth-fit", "regularized": "decay-spectrum"}
HEAD = """# Gallery

Find the problem nearest your own, copy it with `ldnn examples NAME --copy .`, and edit it.
Each picture is that of `ldnn solve NAME --plot FILE --panels solution`.
`make gallery` writes this page from [the files](../problems).
"""


def section(problem: Problem) -> str:
    if problem.name in PAPER_EXPERIMENTS:
        return PAPER
    if problem.data or problem.regularization:
        return MEASURED
    return next(title for title, words in SECTIONS.items() if any(word in kind_of(problem) for word in words))


def entry(problem: Problem) -> str:
    stated, picture = problem.written or problem, f"images/gallery/{problem.name}.png"
    ldnn_cli.solve(problem).plot(panels="solution").savefig(DOCS / picture, dpi=DOTS_AN_INCH)
    lines = "\n".join(show(each, problem.variables) for each in (*stated.equations, *stated.conditions))
    description = problem.description.replace("|", r"\|")
    return (
        f"### [{problem.name}](../problems/{problem.name}.yaml)\n\n{description}\n\n"
        f"```text\n{lines}\n```\n\n![{kind_of(problem)}]({picture})\n"
    )


def main() -> None:
    (DOCS / "images" / "gallery").mkdir(exist_ok=True)
    problems, titles = list(map(ldnn_cli.load, examples())), [*reversed(SECTIONS), MEASURED, PAPER]
    contents = "".join(f"- [{title}](#{title.lower().replace(' ', '-')})\n" for title in titles)
    parts = [HEAD, contents]
    for title in titles:
        parts += [f"## {title}\n", *(entry(problem) for problem in problems if section(problem) == title)]
    (DOCS / "gallery.md").write_text("\n".join(parts), encoding="utf-8")
    for picture, name in PICTURES.items():
        ldnn_cli.solve(name).plot(DOCS / "images" / f"{picture}.png")
    ldnn_cli.solve("heat-memory").plot(DOCS / "images" / "heat.png", panels="solution")


if __name__ == "__main__":
    main()
