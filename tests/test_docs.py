import re
import runpy
import shlex
import shutil
import typing

import numpy as np
import pytest

import ldnn_cli
from ldnn_cli.collocation.adaptivity.planner import Cause
from ldnn_cli.problem.schema import ProblemFile
from ldnn_cli.problem.settings import Settings
from ldnn_cli.solver.result import Result
from tests.conftest import ROOT, write

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def examples(language):
    found = [(page, index, block) for page in PAGES for index, block in enumerate(blocks(page, language))]
    return [
        pytest.param(block, id=f"{page}-{index}") for page, index, block in found if "runs-on" not in block
    ]


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("block", examples("yaml"))
def test_problem_files(block):
    for table in (ROOT / "problems").glob("*.csv"):
        shutil.copy(table, ".")
    x = np.linspace(0, 2, 201)
    np.savetxt("forcing.csv", np.column_stack([x, np.cos(x)]))
    solution = ldnn_cli.solve(write("example.yaml", block))
    assert solution.status == ("regularized" if "regularize:" in block else "converged")
    if "exact:" in block:
        assert np.isfinite(solution.exact(solution.default_points()[1:-1])).all()
        assert solution.result.relative_error <= solution.result.tolerance


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("block", examples("python"))
def test_python(block, capsys):
    runpy.run_path(str(write("example.py", block)))
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_commands(page, ldnn):
    for line in "".join(blocks(page, "sh")).splitlines():
        command, *words = shlex.split(line, comments=True)
        assert command == "ldnn"
        assert ldnn(*words).status == 0, line


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, heading in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text(page)):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if heading:
            assert f"#-{heading}\n" in path.read_text(encoding="utf-8").lower().replace(" ", "-"), heading


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("troubleshooting.md", typing.get_args(Cause)),
        ("problem-files.md", ProblemFile.model_fields),
        ("commands.md", Settings.model_fields),
        ("commands.md", Result.__dataclass_fields__),
    ],
)
def test_references_are_complete(page, names):
    assert [name for name in names if f"`{name}`" not in text(page)] == []


def test_the_gallery_has_every_bundled_problem():
    shown = re.findall(r"^### \[([\w-]+)\]", text("gallery.md"), re.MULTILINE)
    assert sorted(shown) == sorted(path.stem for path in (ROOT / "problems").glob("*.yaml"))


def test_the_citation_names_this_release():
    assert f"\nversion: {ldnn_cli.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_a_spike_does_not_flatten_the_picture():
    solution = ldnn_cli.solve("voltammetry")
    assert solution.plot(panels="solution").axes[0].get_ylim()[1] < 6 * solution(np.arange(1.0, 15)).max()


def test_the_map_of_the_paper_names_code_that_exists():
    places = re.findall(r"((?:`\w+`(?:, | and )?)+) in `([\w/]+\.py)`", text("paper.md"))
    assert len(places) > 12
    for names, path in places:
        source = (ROOT / "ldnn_cli" / path).read_text(encoding="utf-8")
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"^(def|class) {name}\b", source, re.MULTILINE), name
