import numpy as np
import pytest
from scipy import integrate

import ldnn_cli
from ldnn_cli.network.residual import Quadrature
from tests.catalogue import case


@pytest.mark.parametrize("name", ["exp1", "exp2", "exp3", "exp4"])
def test_each_stage_lowers_its_loss(name):
    stages = ldnn_cli.solve(name).result.stages
    assert [stage["name"] for stage in stages] == ["adam", "lbfgs", "gauss-newton"]
    assert all(stage["steps"] > 0 and stage["loss"] < 0.7 * stage["initial_loss"] for stage in stages)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["exp1", "exp2", "exp3", "exp4"])
def test_adam_and_lbfgs_converge_without_gauss_newton(name, seed):
    result = ldnn_cli.solve(name, gauss_newton_steps=0, tolerance=1e-9, seed=seed).result
    assert [stage["name"] for stage in result.stages] == ["adam", "lbfgs"]
    assert result.relative_error < 1e-9


@pytest.mark.parametrize("preset", ["default", "deep", "paper"])
def test_every_preset_backpropagates_through_the_torch_quadrature(preset, monkeypatch):
    gradients, forward = [], Quadrature.forward

    def watched(self, model):
        integrals = forward(self, model)
        integrals.register_hook(gradients.append)
        return integrals

    monkeypatch.setattr(Quadrature, "forward", watched)
    settings = {"adam_steps": 5, "lbfgs_steps": 3, "gauss_newton_steps": 1, "adapt": False}
    stages = ldnn_cli.solve("exp2", strict=False, preset=preset, **settings).result.stages
    assert len(gradients) > stages[0]["steps"] + stages[1]["steps"] == 8


@pytest.mark.parametrize(("name", "published"), [("exp1", 4.9e-7), ("exp4", 4e-8)])
def test_the_paper_preset_meets_the_published_errors(name, published):
    solution, x = ldnn_cli.solve(name, preset="paper"), np.linspace(0, 1, 6)
    assert [stage["name"] for stage in solution.result.stages] == ["adam", "lbfgs"]
    assert np.abs(solution(x) - solution.exact(x[:, None])[:, 0]).max() < published


def test_supervised_training_sees_exact_and_says_so():
    short = {"strict": False, "preset": "paper", "adam_steps": 60, "lbfgs_steps": 150}
    seen, unseen = ldnn_cli.solve("exp1", **short), ldnn_cli.solve("exp1", supervised=False, **short)
    assert (seen.result.supervised, unseen.result.supervised) == (True, False)
    assert seen.result.layers == [1, 10, 30, 20, 10, 1]
    assert [stage["name"] for stage in seen.result.stages] == ["adam", "lbfgs"]
    assert seen.errors.max < unseen.errors.max / 10
    assert seen.status == "converged"
    assert (unseen.status, unseen.result.cause) == ("failed", "training")


def test_the_seed_fixes_the_numbers():
    first, again, other = (ldnn_cli.solve("exp1", seed=seed).report().values for seed in (3, 3, 4))
    assert first == again != other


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
