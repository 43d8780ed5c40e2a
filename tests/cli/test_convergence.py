import csv
import json
import math

import pytest

from tests.conftest import write


def results(ldnn, *words):
    outcome = ldnn("convergence", *words, "--json")
    assert outcome.status == 0
    return json.loads(outcome.out)["results"]


def test_a_smooth_solution_converges_geometrically(ldnn):
    rows = results(ldnn, "exp2", "--widths", "8,4,12")
    assert [(row["width"], row["layers"][1], row["pieces"]) for row in rows] == [
        (n, n, 1) for n in (4, 8, 12)
    ]
    errors = [row["errors"]["max"] for row in rows]
    assert errors == [row["error"] for row in rows] and 1e-4 < errors[0] < 1e-3 and errors[2] < 1e-14
    assert [row["status"] for row in rows] == ["inaccurate", "inaccurate", "converged"]
    assert (rows[0]["rate"], rows[1]["rate"]) == (None, pytest.approx(math.log2(errors[0] / errors[1])))


def test_a_power_converges_at_twice_its_exponent(ldnn):
    path = write("p.yaml", "equation: y(x) = x^1.5 + x^2.5/2.5 - int(y(s), s, 0, x)\nexact: x^1.5")
    rows = results(ldnn, path, "--widths", "16,32", "--method", "spectral")
    assert (rows[1]["weights"], rows[1]["rate"]) == (32, pytest.approx(3, abs=0.3))


def test_without_exact_the_estimate_stands_for_the_error(ldnn):
    rows = results(ldnn, "-e", "y = 1 - int(y(s), s, 0, x)", "--widths", "4,8")
    assert [(row["measure"], row["error"]) for row in rows] == [
        ("estimate", row["error_estimate"]) for row in rows
    ]
    assert 0 < rows[1]["error"] < 1e-8 < rows[0]["error"]


def test_without_estimates_the_widest_is_the_reference(ldnn):
    rows = results(ldnn, "love", "--widths", "8,16,32")
    assert [(row["measure"], row["error_estimate"]) for row in rows] == [("widest", None)] * 3
    assert rows[2]["error"] is None and 0 < rows[1]["error"] < 1e-4 < rows[0]["error"]


def test_the_formats_and_the_plot(ldnn, folder):
    table = ldnn("convergence", "exp2", "--widths", "4,8", "--plot", "c.svg").out
    assert all(word in table for word in ("width", "weights", "max abs. error", "rate", "seconds", "5.3e-04"))
    assert "</svg>" in (folder / "c.svg").read_text()
    assert r"$5.3\times10^{-4}$" in ldnn("convergence", "exp2", "--widths", "4", "--format", "latex").out
    rows = list(csv.DictReader(ldnn("convergence", "exp2", "--format", "csv").out.splitlines()))
    assert [row["width"] for row in rows] == ["4", "8", "12", "16"]


def test_an_equation_without_a_solution_fails(ldnn):
    outcome = ldnn("convergence", "-e", "y(x) = 1 + int(y(s), s, 0, 1)", "--widths", "4,8")
    assert outcome.status == 1 and "singular" in outcome.out


@pytest.mark.parametrize(
    "words",
    [["exp1", "--widths", text] for text in ("", "4;8", "0", "4.5", "9999")]
    + [["growth-fit"], ["decay-spectrum"], ["goursat", "--widths", "4,200"], []],
)
def test_bad_input(ldnn, words):
    outcome = ldnn("convergence", *words)
    assert outcome.status == 2 and "Fix" in outcome.err
