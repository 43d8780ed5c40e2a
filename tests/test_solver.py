import numpy as np
import pytest
import torch
from scipy import integrate, special

import ldnn_cli
from benchmarks.manufactured import KINDS
from benchmarks.reliability import trial, true_error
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


@pytest.mark.parametrize("name", ["exp1", "exp2", "exp3", "exp4"])
def test_each_stage_lowers_its_loss(name):
    stages = ldnn_cli.solve(name).result.stages
    assert [stage["name"] for stage in stages] == ["adam", "lbfgs", "gauss-newton"]
    assert all(stage["steps"] > 0 and stage["loss"] < 0.7 * stage["initial_loss"] for stage in stages)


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


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_manufactured_problems(seed):
    outcome = trial(seed)
    assert outcome.converged
    assert not outcome.false_claim


def test_errors_fall_geometrically_with_the_width():
    source = case("y(x) = 1 - int(y(s)**2, s, 0, x)", "1/(1 + x)")
    runs = [
        ldnn_cli.solve(source, strict=False, adapt=False, layers=[1, width, 8, 1]) for width in (4, 8, 12)
    ]
    errors = np.array([run.result.relative_error for run in runs])
    # The pole at -1 gives the rate 3 + sqrt(8) for each degree.
    np.testing.assert_allclose((errors[:-1] / errors[1:]) ** 0.25, 3 + np.sqrt(8), rtol=0.15)
    assert all(
        run.status == "inaccurate" and 1 < run.error_estimate / run.result.relative_error < 5 for run in runs
    )


def test_the_layer_widens_by_itself():
    assert ldnn_cli.solve("love", layers=[1, 4, 8, 1], tolerance=1e-6).result.layers[1] > 4


def test_a_wrong_exact_changes_the_errors_and_no_value():
    right, wrong = (
        ldnn_cli.solve(case("y(x) = 1 + int(y(s), s, 0, x)", exact)) for exact in ("exp(x)", "cos(x)")
    )
    assert right.report().values == wrong.report().values
    assert right.error_estimate == wrong.error_estimate
    assert right.errors.max < 1e-14 < 1 < wrong.errors.max
    assert "differs from 'exact'" in wrong.result.warnings[0]


def test_supervised_training_sees_exact_and_says_so():
    short = {"strict": False, "preset": "paper", "adam_steps": 60, "lbfgs_steps": 150}
    seen, unseen = ldnn_cli.solve("exp1", **short), ldnn_cli.solve("exp1", supervised=False, **short)
    assert (seen.result.supervised, unseen.result.supervised) == (True, False)
    assert seen.result.layers == [1, 10, 30, 20, 10, 1]
    assert [stage["name"] for stage in seen.result.stages] == ["adam", "lbfgs"]
    assert seen.errors.max < unseen.errors.max / 10
    assert not unseen.converged


def test_the_seed_fixes_the_numbers():
    first, again, other = (ldnn_cli.solve("exp1", seed=seed).report().values for seed in (3, 3, 4))
    assert first == again != other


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


def test_a_time_limit_keeps_the_best_answer():
    solution = ldnn_cli.solve("pendulum", strict=False, time_limit=1e-6)
    assert (solution.status, solution.result.cause) == ("failed", "time-limit")
    assert np.isfinite(solution(0.0))


def test_values_stop_where_the_solution_blows_up():
    solution = ldnn_cli.solve(
        case("y(x) = 1 + int(y(s)**2, s, 0, x)", domain=(0, 2)), strict=False, tolerance=1e-6
    )
    np.testing.assert_allclose(solution([0.5, 0.99, 1.5]), [2, 100, np.nan], rtol=1e-6)


def test_a_jump_takes_the_side_that_its_comparison_says():
    for sign, value in (("<=", 1), ("<", 2)):
        assert ldnn_cli.solve(case(f"y(x) = where(x {sign} 0.3, 1, 2)"))(0.3) == pytest.approx(value)


def test_a_narrow_pulse_in_the_solution():
    solution = ldnn_cli.solve(case("y(x) = where((x - 0.371)**2 < 1e-12, 2, 1)"))
    assert solution([0.37099, 0.371, 0.37101]) == pytest.approx([1, 2, 1])


def test_continuation_finds_what_newton_misses():
    source = case("y(x) = 3 - 40*int(x*atan(y(s)), s, 0, 1)")
    solution = ldnn_cli.solve(source)
    mean = integrate.quad(lambda s: np.arctan(solution(s)), 0, 1, epsabs=1e-13)[0]
    assert solution(1.0) == pytest.approx(3 - 40 * mean, abs=1e-9)


def test_spectral_has_no_hidden_layers():
    solution = ldnn_cli.solve("exp3", method="spectral")
    assert (solution.result.layers, [stage["name"] for stage in solution.result.stages]) == (
        [1, 16, 1],
        ["newton"],
    )
    assert solution.errors.max < 1e-13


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
