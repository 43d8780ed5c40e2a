import csv
import re
from pathlib import Path

import numpy as np
import pytest

import ldnn_cli
from tests.conftest import write


def test_tables_lose_no_digits_at_80_columns(ldnn):
    outcome = ldnn("solve", "exp1", columns=80)
    assert outcome.status == 0
    assert max(map(len, outcome.out.splitlines())) <= 80
    for words in (
        "int(y(s)**3, s, 0, x)",
        "2.718281828459045",
        "L2 train",
        "gauss-newton",
        "converged: error estimate",
    ):
        assert words in outcome.out


def test_wide_tables_split_rather_than_cut(ldnn):
    equations = [word for k in range(6) for word in ("-e", f"u{k}(x) = {k + 1}/7 + x*0")]
    out = ldnn("solve", *equations, "--at", "0", columns=80).out
    assert max(map(len, out.splitlines())) <= 80
    assert len(re.findall(r"0\.\d{16}", out)) == 6


def test_without_exact_the_table_shows_residuals(ldnn):
    out = ldnn("solve", "love").out
    assert "residual" in out
    assert "L2" not in out


def test_output_has_every_digit(ldnn):
    ldnn("solve", "exp1", "--output", "values.csv", "--points", "500")
    table = np.genfromtxt("values.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "y_exact", "y_error")
    np.testing.assert_array_equal(table["y"], ldnn_cli.solve("exp1")(table["x"]))
    np.testing.assert_allclose(table["x"], np.linspace(0, 1, 500), atol=1e-15)


@pytest.mark.parametrize(
    ("name", "file", "start"),
    [
        ("exp1", "a.png", b"\x89PNG"),
        ("goursat", "a.pdf", b"%PDF"),
        ("predator-prey", "a.svg", b"<?xml"),
        ("half-line", "a.png", b"\x89PNG"),
        ("growth-fit", "a.png", b"\x89PNG"),
    ],
)
def test_plots(ldnn, name, file, start):
    assert ldnn("solve", name, "--plot", file).status == 0
    assert Path(file).read_bytes().startswith(start)


def test_a_name_is_not_read_as_mathematics_in_a_plot(ldnn):
    path = write("p.yaml", "name: $\\frac$ 方程\nequation: y(x) = int(y(s), s, 0, x)")
    assert ldnn("solve", path, "--plot", "a.png").status == 0


def test_users_text_stays_text_in_every_format(ldnn):
    path = write("p.yaml", 'name: "=a|b_$\\\\x{%}<i>[red]"\nequation: y(x) = 1 + int(y(s), s, 0, x)')
    text = {
        form: ldnn("compare", path, "-b", "spectral", "--format", form).out
        for form in ("table", "markdown", "latex", "csv")
    }
    assert "=a|b_$\\x{%}<i>[red]" in text["table"]
    assert r"=a\|b\_\$\\x{%}&lt;i&gt;\[red\]" in text["markdown"]
    assert r"=a\textbar{}b\_\$\textbackslash{}x\{\%\}\textless{}i" in text["latex"]
    assert list(csv.reader(text["csv"].splitlines()))[1][0] == "'=a|b_$\\x{%}<i>[red]"
