import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from matplotlib import rc_context

import ldnn_cli
from ldnn_cli.report.plots.style import COLOURS, Drawing
from tests.conftest import COMMAND, interruptible, run_process, write

BLOW_UP = {"domain": [0, 2], "equation": "y(x) = 1 + int(y(s)^2, s, 0, x)"}


def test_watching_survives_bad_input_and_follows_the_tables(folder):
    def next_round():
        return "".join(iter(lambda: process.stderr.readline().partition("Watching")[0], ""))

    write("p.yaml", "equation: y(x) = 1 +")
    with interruptible("solve", "p.yaml", "--watch", "-q", "--at", "0", "--output", "y.csv") as process:
        try:
            assert "Error" in next_round()
            write("p.yaml", "functions: {f: f.csv}\nequation: y(x) = f(x) + int(y(s), s, 0, x)")
            assert "cannot read" in next_round()
            for value in (2, 30):
                write("f.csv", f"0,{value}\n1,{value}\n")
                next_round()
                assert np.loadtxt("y.csv", delimiter=",", skiprows=1)[1] == pytest.approx(value)
            write("sub/g.data", "0,1\n1,oops\n")
            write("p.yaml", "functions: {f: sub/g.data}\nequation: y(x) = f(x)")
            assert "Error" in next_round()
            write("sub/g.data", "0,7\n1,7\n")
            assert "Error" not in next_round()
        finally:
            os.killpg(process.pid, signal.SIGINT)
        assert process.stderr.read() == "Interrupted.\n"
    assert process.returncode == 130


def test_a_figure_depends_on_no_setting_of_matplotlib(folder):
    write("matplotlibrc", "text.usetex: True\nsavefig.bbox: tight\n")
    outcome = run_process(
        "solve", "exp2", "--plot", "y.png", MPLBACKEND="module://matplotlib_inline.backend_inline", PATH=""
    )
    assert (outcome.status, Path("y.png").read_bytes()[:4]) == (0, b"\x89PNG")
    assert run_process("solve", "exp2", "--plot", "y.svg", MPLBACKEND="inline").status == 0


@pytest.mark.parametrize("words", [["solve", "exp2"], ["compare", "exp2", "-b", "spectral"]])
def test_a_figure_that_fails_costs_nothing_else(ldnn, monkeypatch, words):
    monkeypatch.setattr(Drawing, "savefig", lambda *_, **__: 1 / 0)
    outcome = ldnn(*words, "--plot", "y.png", "--output", "y.csv")
    assert (outcome.status, os.listdir()) == (2, ["y.csv"])
    assert "converged" in outcome.out
    assert "y.png: this file could not be made" in outcome.err


def test_panels_legends_and_fitted_values():
    solution = ldnn_cli.solve("growth-fit")
    with rc_context({"text.usetex": True}):
        figure = solution.plot(panels="loss, solution")
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert [axes.get_title() for axes in figure.axes] == ["Misfit", "Solution"]
    misfit, curve = figure.axes
    assert misfit.get_legend() is None  # It has one line, which its title names.
    assert curve.get_legend().get_window_extent().y1 < curve.bbox.y0
    assert "±" in figure.subfigs[0].get_suptitle()
    assert "k = " in repr(solution)
    with pytest.raises(ldnn_cli.ProblemError, match="did you mean 'error'"):
        solution.plot(panels=["errors"])


def test_a_blow_up_does_not_flatten_the_plot():
    solution = ldnn_cli.solve(BLOW_UP, strict=False)
    (axes,) = solution.plot(panels="solution").axes
    assert 10 < axes.get_ylim()[1] < 100
    assert axes.get_xlim()[1] < 1.1
    assert repr(solution) == "<Solution 'problem', y(x) on [0, 2]: failed (blow-up)>"


def test_a_method_keeps_its_colour(ldnn):
    assert ldnn("compare", "exp2", "-b", "spectral", "--plot", "y.svg", "--panels", "solution").status == 0
    drawn = Path("y.svg").read_text()
    assert [colour.lower() in drawn for colour in COLOURS[:4]] == [True, False, False, True]


def test_formats_for_pasting(ldnn):
    latex = ldnn("solve", "-e", "y(x) = int(y(s), s, 0, x)", "--format", "latex").out
    assert "$0$" in latex
    assert "0.0\\times" not in latex
    assert "converged" in latex
    compared = ldnn("compare", "exp2", "-b", "spectral", "--format", "latex").out.splitlines()
    assert [line for line in compared if "caption" in line][-1] == "\\caption{exp2: summary.}"
    assert "| x | exact | predicted | abs. error |" in ldnn("solve", "exp2", "--format", "markdown").out
    assert ldnn("solve", "exp2", "--format", "csv", "--output", "y.csv").out == Path("y.csv").read_text()


def test_text_stays_text_in_a_workbook(ldnn):
    for file, name in (("a.yaml", "=1+1"), ("b.yaml", "007")):
        write(file, f'name: "{name}"\nequation: y(x) = 1 + int(y(s), s, 0, x)')
    assert ldnn("batch", "*.yaml", "--at", "1", "-j", "1", "--output", "all.xlsx").status == 0
    _, *rows = openpyxl.load_workbook("all.xlsx").active.iter_rows()
    assert [(row[1].value, row[1].data_type) for row in rows] == [("=1+1", "s"), ("007", "s")]
    assert rows[0][3].value == pytest.approx(np.e)
    assert "will not be what its ending says" in ldnn("solve", "exp2", "--output", "y.xls").err


def test_a_message_is_said_once(folder):
    words = [*COMMAND, "solve", "-e", BLOW_UP["equation"], "--domain", "0,2"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.stdout + done.stderr).count("blows up") == 1
    assert "equation: failed" in done.stderr
