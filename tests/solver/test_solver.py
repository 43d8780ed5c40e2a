import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import integrate, special

import ldnn_cli
from benchmarks.reliability import true_error
from ldnn_cli.problem.examples import examples
from tests.catalogue import SOLVABLE, UNSOLVABLE, case


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("name", "limit"), [("exp1", 3e-12), ("exp2", 5e-14), ("exp3", 5e-14), ("exp4", 5e-14)]
)
def test_the_papers_experiments(name, limit, seed):
    solution = ldnn_cli.solve(name, seed=seed)
    assert solution.result.relative_error < limit
    assert not solution.result.supervised


@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable_equations(name):
    solution = ldnn_cli.solve(SOLVABLE[name])
    if SOLVABLE[name]["exact"] == "0":
        assert not solution(np.linspace(0, 1, 5)).any()
    else:
        assert true_error(solution) <= min(
            solution.result.tolerance, max(10 * solution.error_estimate, 1e-14)
        )


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_unsolvable_equations_name_the_cause(name):
    source, cause, words = UNSOLVABLE[name]
    with pytest.raises(ldnn_cli.ConvergenceError, match=words) as caught:
        ldnn_cli.solve(source)
    assert caught.value.solution.result.cause == cause


def test_a_wrong_exact_changes_the_errors_and_no_value():
    right, wrong = (
        ldnn_cli.solve(case("y(x) = 1 + int(y(s), s, 0, x)", exact)) for exact in ("exp(x)", "cos(x)")
    )
    assert right.report().values == wrong.report().values
    assert right.error_estimate == wrong.error_estimate
    assert right.errors.max < 1e-14 < 1 < wrong.errors.max
    assert "differs from 'exact'" in wrong.result.warnings[0]


def test_torch_is_left_as_it_was():
    torch.set_num_threads(2)
    state = torch.random.get_rng_state()
    ldnn_cli.solve("exp2")([0.5])
    assert (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()) == (
        torch.float32,
        2,
        True,
    )
    assert torch.equal(state, torch.random.get_rng_state())


def test_a_time_limit_keeps_the_best_answer(counter_clock):
    solution = ldnn_cli.solve("pendulum", strict=False, time_limit=1e-6)
    assert (solution.status, solution.result.cause) == ("failed", "time-limit")
    assert np.isfinite(solution(0.0))


def test_shapes_of_values():
    assert ldnn_cli.solve("exp2")(0.5).shape == ()
    assert ldnn_cli.solve(SOLVABLE["named like Bessel"])([0.1, 0.2, 0.3]).shape == (3, 2)
    plane = ldnn_cli.solve(SOLVABLE["one direction"])
    assert plane([[0.5, 1.0]]) == pytest.approx([0.5 * np.e])
    with pytest.raises(ldnn_cli.ProblemError, match="outside the domain"):
        plane([[0.5, 1.5]])


@pytest.mark.parametrize("name", [name for name in examples() if ldnn_cli.load(name).exact])
def test_bundled_problems_match_their_exact_solutions(name):
    assert true_error(ldnn_cli.solve(name)) < 1e-10


def ode(slope, start, end):
    return integrate.solve_ivp(slope, (0, end), start, method="DOP853", rtol=1e-13, atol=1e-16).y[0, -1]


def test_love_against_nystrom():
    t, w = special.roots_legendre(80)
    matrix = np.eye(80) - 0.5 / np.pi * w / (0.25 + (t[:, None] - t) ** 2)
    np.testing.assert_allclose(ldnn_cli.solve("love")(t), np.linalg.solve(matrix, np.ones(80)), rtol=1e-10)


def test_chandrasekhar_has_the_known_mean():
    solution = ldnn_cli.solve("chandrasekhar")
    assert integrate.quad(solution, 0, 1, epsabs=1e-12)[0] == pytest.approx(
        2 * (1 - np.sqrt(0.2)) / 0.8, rel=1e-10
    )


def test_bratu_has_a_second_branch():
    hot = ldnn_cli.solve({**ldnn_cli.load("bratu").source, "initial_guess": "12*x*(1 - x)"})
    theta = 4 * np.arccosh(np.exp(hot(0.5) / 2))
    assert theta > 5
    assert theta**2 / (2 * np.cosh(theta / 4) ** 2) == pytest.approx(
        hot.problem.parameters["lambda"], rel=1e-9
    )


@pytest.mark.parametrize(
    ("name", "slope", "start", "end"),
    [
        ("pendulum", lambda t, y: [y[1], -np.sin(y[0])], [2.5, 0], 30),
        (
            "predator-prey",
            lambda t, y: [y[0] * (1 - y[0] / 4 - y[1]), y[1] * (y[2] - 1), 2 * (y[0] - y[2])],
            [2, 0.5, 0],
            15,
        ),
        (
            "epidemic",
            lambda t, y: [-2.5 * y[0] * y[2], 2.5 * y[0] * y[2] - y[1], y[1] - y[2]],
            [1, 1e-4, 0],
            30,
        ),
    ],
)
def test_bundled_problems_against_their_differential_equations(name, slope, start, end):
    value = ldnn_cli.solve(name).table(np.array([[end]], dtype=float))[0, 0]
    assert value == pytest.approx(ode(slope, start, end), abs=1e-9)


def test_delayed_logistic_by_steps():
    wanted = 0.5 * np.exp(0.9) * np.exp(1.8 * (1 - 0.5 * np.expm1(0.9) / 0.9))
    assert ldnn_cli.solve("delayed-logistic")(2.0) == pytest.approx(wanted, rel=1e-11)


def test_the_zero_solution_comes_with_a_warning():
    (warning,) = ldnn_cli.solve(case("y(x) = int(x*s*y(s)**2, s, 0, 1)")).result.warnings
    assert "identically zero" in warning
    assert "initial_guess" in warning
    assert not ldnn_cli.solve(case("y(x) = 1e-200*x")).result.warnings


@pytest.mark.parametrize(
    "source",
    [
        case(
            "y(x) = 1 + int((y(s) - y(1))/(1 - s), s, 0, 3)/9 + exp(-x)",
            "1 + exp(-x) + int((exp(-s) - exp(-1))/(1 - s), s, 0, 3)/9",
            (0, 3),
        ),
        case("int(y(s), s, x, inf) = 1/x", "1/x^2", (1, "inf")),
    ],
)
def test_what_only_looks_divergent_or_ill_posed_is_solved(source):
    solution = ldnn_cli.solve(source)
    assert solution.status == "converged"
    assert solution.result.relative_error < 1e-10


@pytest.mark.parametrize(
    ("bound", "causes"), [({"adapt": False}, {"unresolved"}), ({"max_pieces": 1}, {"size", "stuck"})]
)
def test_no_cause_is_named_without_evidence(bound, causes):
    """(2x/3)^1.5 solves it, so a run that is held back must not blame the equation.

    The start is degenerate, and the seed decides whether a first piece is ever accepted.
    """
    solution = ldnn_cli.solve(
        case("y(x) = int(y(s)**(1/3), s, 0, x)", initial_guess="x"), strict=False, **bound
    )
    assert solution.status == "failed"
    assert solution.result.cause in causes


def test_a_run_that_is_held_to_one_piece_blames_that_bound():
    source = case("y(x) = 1 - int((x - s)*y(s), s, 0, x)", "cos(x)", (0, 200))
    solution = ldnn_cli.solve(source, strict=False, max_pieces=1)
    assert (solution.status, solution.result.cause) == ("failed", "size")
    assert ldnn_cli.solve(source).converged


def test_work_that_cannot_finish_in_time_gives_no_values(counter_clock):
    source = case("y(x) = 1 + int(int(int(sin(900*x*s*r*q)*y(q), q, 0, 1), r, 0, 1), s, 0, 1)")
    solution = ldnn_cli.solve(source, strict=False, time_limit=0.01)
    assert (solution.status, solution.result.cause) == ("failed", "time-limit")
    assert np.isnan(solution(0.5))
    assert np.isnan(solution.report(residuals=True).residuals).all()


@pytest.mark.parametrize("width", [4, 8, 16])
@pytest.mark.parametrize("name", ["hidden spike", "peak of a product", "unstable start", "deep dip"])
def test_an_estimate_of_a_crippled_run_holds_or_is_withheld(name, width):
    solution = ldnn_cli.solve(SOLVABLE[name], strict=False, adapt=False, layers=[1, width, 8, 1])
    assert solution.status == "failed" or true_error(solution) < 10 * solution.error_estimate
    assert solution.result.cause == "unresolved"


@pytest.mark.parametrize(
    "text", ["10^400*y(x) = 1", "y(x) = exp(1000) + x", "y(x) = int(y(s)/0, s, 0, x) + 1/0"]
)
def test_a_constant_that_overflows_is_bad_input(text):
    with pytest.raises(ldnn_cli.ProblemError, match="overflows"):
        ldnn_cli.load({"equation": text})


@pytest.mark.parametrize(
    ("equation", "end", "words"),
    [
        ("y = 1 + int(y(s)^2, s, 0, x)", 2, "with an estimated error of"),
        ("y = cos(x) - 9*sin(x) + 9*int(y(s), s, 0, x)", 20, "with no error estimate"),
    ],
)
def test_values_that_end_early_carry_an_estimate_or_say_that_they_have_none(equation, end, words):
    message = ldnn_cli.solve({"equation": equation, "domain": [0, end]}, strict=False).message
    assert words in message.partition("Values are given up to")[2]


def test_every_blas_keeps_to_one_thread():
    program = (
        "import ldnn_cli, threadpoolctl\n"
        "def look(_):\n"
        "    import scipy.linalg\n"
        "    pools = threadpoolctl.threadpool_info()\n"
        "    print(*(own['num_threads'] for own in pools if own['user_api'] == 'blas'))\n"
        "ldnn_cli.solve('exp2', progress=look)"
    )
    environment = {**os.environ, "OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert set(subprocess.check_output([sys.executable, "-c", program], env=environment).split()) == {b"1"}
