import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.special import eval_legendre

import ldnn_cli
from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.newton.context import Context
from ldnn_cli.network.ldnn import LegendreLayer, StackedLDNN, legendre_each
from ldnn_cli.network.training import NetworkTrainer
from ldnn_cli.network.weights import ACTIVATIONS, Architecture
from ldnn_cli.problem.settings import Settings


def test_neuron_k_applies_p_k_to_its_own_input():
    rng = np.random.default_rng(1)
    weight, bias, t = (
        rng.uniform(-1, 1, (1, 1, 9)),
        rng.uniform(-0.3, 0.3, (1, 1, 9)),
        rng.uniform(-1, 1, (1, 5, 1)),
    )
    values = LegendreLayer(torch.tensor(weight), torch.tensor(bias))(torch.tensor(t))
    np.testing.assert_allclose(values.detach(), eval_legendre(np.arange(9), weight * t + bias), atol=1e-14)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("gain", [1.0, 1e-6])
def test_training_gradient_is_that_of_the_forward_pass(activation, gain):
    network = StackedLDNN(
        Architecture(1, 6, (5, 4), 2, activation, gain), 2, torch.Generator().manual_seed(0)
    )
    network.legendre.bias.data += 0.1 * (gain == 1)
    network.scale *= 3
    trainer = NetworkTrainer(network, Settings(), Context.start())
    direct = (
        network(torch.tensor(gauss(trainer.terms)[0][:, None])).mT @ torch.tensor(projection(trainer.terms)).T
    )
    wanted = torch.autograd.grad(direct.square().sum(), trainer.weights)
    found = torch.autograd.grad(trainer.series().square().sum(), trainer.weights)
    torch.testing.assert_close(
        [g.flatten() for g in found], [g.flatten() for g in wanted], rtol=1e-11, atol=1e-12
    )


def test_the_layer_keeps_its_digits_at_high_degree():
    z = torch.linspace(-1, 1, 41, dtype=torch.float64)[:, None].expand(-1, 100)
    np.testing.assert_allclose(legendre_each(z), eval_legendre(np.arange(100), z.numpy()), atol=2e-13)
    at_roots = torch.zeros(2, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(legendre_each, at_roots)


def test_the_public_network_is_the_one_that_the_solver_trains():
    trained = ldnn_cli.solve("exp4", preset="deep").network
    model, pieces = ldnn_cli.LDNN([1, 10, 30, 20, 10, 1], [(0, 1)]), trained.pieces
    assert sum(weight.numel() for weight in model.parameters()) == pieces.frozen().parameter_count
    with torch.no_grad():
        for own, theirs in zip(model.parameters(), pieces.tensors(), strict=False):
            own.copy_(theirs.reshape(own.shape))
        x = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        torch.testing.assert_close(model(x) * pieces.scale[0], trained(x), rtol=1e-13, atol=0)


def test_the_public_network_takes_any_number_of_variables():
    torch.manual_seed(0)
    model = ldnn_cli.LDNN([12, 6, 8, 2], [(-3, 5)] * 12)
    x = 8 * torch.rand(50, 12, dtype=torch.float64) - 3
    z = model.legendre((x - 1) / 4).detach().numpy()
    first = torch.tensor(eval_legendre(np.arange(6), z))
    assert np.abs(z).max() <= 1
    torch.testing.assert_close(model(x), model.dense[1](model.dense[0](first).tanh()))


@pytest.mark.parametrize(
    ("layers", "domain"),
    [
        ([1, 1], [0, 1]),
        ([1, 0, 1], [0, 1]),
        ([2, 4, 1], [0, 1]),
        ([1, 4, 1], [0, np.inf]),
        ([1, 4, 1], [1, 0]),
    ],
)
def test_the_public_network_refuses_what_does_not_fit(layers, domain):
    with pytest.raises(ldnn_cli.ProblemError, match="Fix"):
        ldnn_cli.LDNN(layers, domain)


def test_reported_values_are_the_papers_network():
    solution = ldnn_cli.solve("exp3")
    weights = {name: tensor[0].numpy() for name, tensor in solution.network.pieces.state_dict().items()}
    x = np.linspace(0, 1, 7)
    layer = eval_legendre(
        np.arange(16), weights["legendre.weight"] * (2 * x[:, None] - 1) + weights["legendre.bias"]
    )
    for index in range(2):
        layer = np.tanh(1e-6 * (layer @ weights[f"weights.{index}"].T + weights[f"biases.{index}"])) / 1e-6
    by_hand = (layer @ weights["weights.2"].T + weights["biases.2"]) * weights["scale"]
    np.testing.assert_allclose(solution(x), by_hand[:, 0], atol=1e-14)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *(
            (name, {})
            for name in ("predator-prey", "fractional-relaxation", "aerofoil", "half-line", "heat-memory")
        ),
        *(
            ("exp4", {"gain": 1, "activation": name, "tolerance": 1e-3, "gauss_newton_steps": 8})
            for name in ACTIVATIONS
        ),
        ("goursat", {"preset": "deep", "layers": [2, 4, 8, 1], "gauss_newton_steps": 1, "lbfgs_steps": 9}),
    ],
)
def test_values_and_derivatives_in_numpy_are_those_of_the_torch_module(name, settings):
    solution = ldnn_cli.solve(name, strict=False, **settings)
    low, high = np.array(solution.extent).T
    points = low + (high - low) * np.array([[0.001, 0.4], [0.3, 0.9], [0.97, 0.2]])[:, : len(low)]
    x, orders = torch.tensor(points, requires_grad=True), [0] * len(low)
    values = solution.network(x)[:, -1]
    for step in range(5):
        wanted = values.detach().numpy()
        found = solution.table(points, tuple(orders))[:, -1]
        np.testing.assert_allclose(found, wanted, rtol=1e-8 if step else 1e-13, atol=1e-12 * 100**step)
        orders[step % len(low)] += 1
        values = torch.autograd.grad(values.sum(), x, create_graph=True)[0][:, step % len(low)]


def test_neither_the_series_nor_a_saved_network_needs_torch(folder):
    ldnn_cli.solve("exp2").save("model")
    program = (
        "import sys; from ldnn_cli.cli.main import app\n"
        "for words in ('eval model --derivative 2 -o y.csv', 'solve decay-spectrum --method spectral', "
        "'solve karhunen-loeve --method spectral', 'solve exp1 --method spectral --save other'):\n"
        "    assert not app(words.split(), standalone_mode=False)\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


@pytest.mark.parametrize("name", ["exp3", "pendulum", "goursat"])
def test_a_value_does_not_depend_on_the_other_points(name):
    solution = ldnn_cli.solve(name)
    points = np.random.default_rng(0).uniform(
        *np.array(solution.problem.domain).T, (3000, len(solution.problem.variables))
    )
    together = solution.table(points)
    for rows in (slice(5, 6), slice(100, 171), slice(None, None, 7)):
        np.testing.assert_array_equal(solution.table(points[rows]), together[rows])


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation_converges(activation):
    assert ldnn_cli.solve("exp4", activation=activation).errors.max < 1e-13


def test_an_ordinary_gain_trains_too():
    solution = ldnn_cli.solve("exp4", gain=1, tolerance=1e-5)
    assert solution.result.relative_error < solution.error_estimate <= 1e-5


@pytest.mark.parametrize(("name", "published"), [("exp1", 4.0e-9), ("exp3", 1.7e-8)])
def test_the_deep_preset_beats_the_paper_on_the_residual_alone(name, published):
    solution = ldnn_cli.solve(name, preset="deep", seed=1)
    result, layer = solution.result, solution.network.pieces.legendre
    assert (result.layers, result.pieces, result.supervised) == ([1, 10, 30, 20, 10, 1], 1, False)
    assert all(stage["steps"] for stage in result.stages) and len(result.stages) == 3
    assert (layer.weight[..., 1:] != 1).all() and (layer.bias[..., 1:] != 0).all()
    assert result.errors.max < 1e-9 and result.errors.l2_test < published
    assert result.relative_error <= result.error_estimate


@pytest.mark.parametrize(
    "source",
    [
        {"equations": ["u = 1 + int(v(s), s, 0, x)", "v = -int(u(s), s, 0, x)"], "exact": {"u": "cos(x)"}},
        {
            "domain": {"x": [0, 1], "t": [0, 1]},
            "equation": "u(x, t) = x + t - x^2/2 - x*t + int(u(s, t), s, 0, x)",
            "exact": "x + t",
            "solver": {"layers": [2, 4, 12, 1]},
        },
    ],
)
def test_every_weight_trains_in_a_system_and_in_two_variables(source):
    solution = ldnn_cli.solve(source, gain=1, adapt=False, tolerance=1e-6, gauss_newton_steps=8)
    assert solution.result.relative_error <= solution.error_estimate


def test_the_deep_preset_points_to_the_default_where_it_is_lost():
    solution = ldnn_cli.solve({"equation": "y = 1 + 15*int(y(s), s, 0, x)"}, preset="deep", strict=False)
    assert (solution.status, solution.result.cause) == ("failed", "stuck")
    assert "the default gain and preset" in solution.message


def test_regularising_at_an_ordinary_gain_heeds_the_time_limit(counter_clock):
    source = {"equation": "int(exp(x*s)*y(s), s, 0, 1) = (exp(x + 1) - 1)/(x + 1)", "regularize": True}
    result = ldnn_cli.solve(source, preset="deep", layers=[1, 4, 4, 1], time_limit=0.5, strict=False).result
    assert (result.status, result.cause) == ("failed", "time-limit")
    # Training began, and it stopped within a few readings of the limit.
    assert result.stages and result.seconds < 0.75
