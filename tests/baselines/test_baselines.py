import json
import math

import numpy as np
import pytest

import ldnn_cli
from ldnn_cli.baselines import taylor
from ldnn_cli.baselines.comparison import compare
from ldnn_cli.expression.calculus import bind, derivative
from ldnn_cli.expression.numeric import evaluate
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from tests.catalogue import SOLVABLE
from tests.expression.test_functions import PRIMITIVES, written


def baseline(source, name):
    return compare(ldnn_cli.load(source), [name], {}, lambda text: None)[1][1].result


def test_adomian_polynomials_of_a_cube():
    y = taylor.Series.of(2.0, 3.0, 5.0, 7.0)
    cube = taylor.apply("**", y, taylor.Series.of(3.0))
    assert [cube[k] for k in range(4)] == [
        8,
        3 * 4 * 3,
        3 * 4 * 5 + 3 * 2 * 9,
        3 * 4 * 7 + 6 * 2 * 3 * 5 + 27,
    ]


@pytest.mark.parametrize(
    "text",
    [
        *(written(name, args) for name, args in PRIMITIVES if name != "acosh"),
        "acosh(1 + x)",
        "x**x",
        "x**-1.5",
        "max(x, x**2)/(1 + x)",
    ],
)
def test_series_match_derivatives(text):
    tree = bind(parse_expression(text, Scope(("x",))), {})
    series = taylor.expand(tree, {"x": taylor.Series.of(np.float64(0.6), 1.0)}, {})
    for k in range(4):
        assert series[k] == pytest.approx(
            evaluate(tree, {"x": 0.6}) / math.factorial(k), rel=1e-10, abs=1e-13
        )
        tree = derivative(tree, "x")


@pytest.mark.parametrize(
    ("name", "plain", "variant"),
    [("exp1", "diverges", "taylor"), ("exp2", "converges", "plain"), ("memory", "converges", "plain")],
)
def test_adm_says_which_variant_converges(name, plain, variant):
    result = baseline(name, "adm")
    assert result.message.startswith(f"Plain ADM {plain}")
    assert result.variant == variant
    assert result.errors.max < 1e-9


def test_adm_that_diverges_is_marked():
    result = baseline({"equation": "y(x) = 1 + 3*int(y(s), s, 0, 1)"}, "adm")
    assert (result.status, result.cause) == ("failed", "diverged")


def test_baselines_that_do_not_apply_say_why():
    assert "needs 'exact'" in baseline("love", "fnn").message
    assert baseline(SOLVABLE["vanishing kernel"], "adm").cause == "not-applicable"


def test_compare_gives_a_result_for_each_method(ldnn):
    outcome = ldnn("compare", "exp4", "--json", "--plot", "all.svg")
    results = {result["method"]: result for result in json.loads(outcome.out)["results"]}
    assert (outcome.status, list(results)) == (0, ["ldnn", "fnn", "adm", "spectral"])
    assert [result["supervised"] for result in results.values()] == [False, True, False, False]
    assert results["fnn"]["weights"] == pytest.approx(results["ldnn"]["weights"], rel=0.1)
    assert results["ldnn"]["errors"]["max"] < 1e-13 < results["fnn"]["errors"]["max"] < 1e-3
    assert results["adm"]["points"]["x"] == [0, 0.2, 0.4, 0.6, 0.8, 1]


def test_compare_takes_the_papers_four_by_default(ldnn):
    results = json.loads(ldnn("compare", "-b", "spectral", "--json").out)["results"]
    assert [result["name"] for result in results[::2]] == ["exp1", "exp2", "exp3", "exp4"]


def test_without_exact_estimates_stand_for_errors(ldnn):
    outcome = ldnn("compare", "love", "-b", "fnn", "-b", "spectral")
    assert outcome.status == 0
    assert "spectral rel. estimate" in outcome.out
    assert "does not apply" in outcome.out
