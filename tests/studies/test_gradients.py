"""Gradients of a solution in its parameters, against closed forms and `gradcheck`."""

from math import exp, log, pi

import pytest
import torch
from scipy.special import digamma, gamma

import ldnn_cli

DECAY = {"domain": [0, 2], "parameters": {"k": 1, "a": 1}, "equation": "y(x) = a - k*int(y(s), s, 0, x)"}
STRING = {"parameters": {"c": 1}, "solve_for": ["m"], "conditions": "y(0) = y(1) = 0"}


def tensor(value):
    return torch.tensor(
        value, dtype=torch.complex128 if isinstance(value, complex) else torch.float64, requires_grad=True
    )


@pytest.mark.parametrize(
    ("source", "value", "formula", "wanted"),
    [
        (DECAY, 0.7, "y(2)", -2 * exp(-1.4)),
        (DECAY, 0.0, "int(y(s), s, 0, 2)", -2),
        (DECAY, 2.0, "root(y(x) - 0.5, x, 0, 2)", -log(2) / 4),
        (DECAY, 2.0, "argmax(x*y(x), x, 0, 2)", -1 / 4),
        ({**DECAY, "domain": [0, "inf"]}, 2.0, "int(y(s), s, 0, inf)", -1 / 4),
        ({**DECAY, "equation": "y(x) = a*x"}, 3.0, "k^2*y(1)", 6),
        ({**DECAY, "parameters": {"k": 1, "a": "k^2"}}, 1.0, "y(1)", 1 / exp(1)),
        (
            {"parameters": {"k": 1}, "domain": [0, "k"], "equation": "y(x) = 1 + int(y(s), s, 0, k)/4"},
            2.0,
            "y(k)",
            1,
        ),
        (
            {"parameters": {"k": 0.5}, "equation": "y' = heaviside(x - k)", "conditions": "y(0) = 0"},
            0.4,
            "y(1)",
            -1,
        ),
        (
            {"parameters": {"k": 0.5}, "equation": "y' = where(y < k, 1, 2)", "conditions": "y(0) = 0"},
            0.4,
            "y(1)",
            -1,
        ),
        (
            {"parameters": {"k": 1}, "domain": [0, 2], "equation": "y' = -y(x - k)", "history": 1},
            1.2,
            "y(2)",
            -0.8,
        ),
        (
            {"parameters": {"k": 0.5}, "equation": "caputo(y, k) = 1", "conditions": "y(0) = 0"},
            0.5,
            "y(1)",
            -digamma(1.5) / gamma(1.5),
        ),
        ({"parameters": {"k": 0.5}, "equation": "int(y(s)/(x - s)^k, s, 0, x) = 1"}, 0.25, "y(1)", 0.5**0.5),
        (
            {
                "parameters": {"k": 2},
                "solve_for": ["r"],
                "equation": "y' = r*y",
                "conditions": ["y(0) = 1", "y(1) = k"],
            },
            3.0,
            "r + y(0.5)",
            1 / 3 + 0.5 / 3**0.5,
        ),
        ({"parameters": {"k": 2}, "solve_for": ["u"], "equation": "u^2 = k"}, 4.0, "u", 0.25),
        (
            {
                "parameters": {"k": 2},
                "solve_for": ["L"],
                "domain": [0, "L"],
                "equation": "y' = y",
                "conditions": ["y(0) = 1", "y(L) = k"],
            },
            3.0,
            "L",
            1 / 3,
        ),
        ({**STRING, "parameters": {"k": 1}, "equation": "-k*y'' = m*y"}, 2.0, "m", pi**2),
        (
            {
                "parameters": {"k": 1},
                "domain": {"x": [0, 1], "t": [0, 0.1]},
                "equation": "u_t = k*u_xx",
                "conditions": ["u(x, 0) = sin(pi*x)", "u(0, t) = 0", "u(1, t) = 0"],
            },
            1.0,
            "u(0.5, 0.1)",
            -(pi**2) / 10 * exp(-(pi**2) / 10),
        ),
        ({**DECAY, "data": {"x": [1.0, 2.0], "y": [3.0, 3.0]}, "fit": ["a"]}, 0.0, "a", 4.5),
    ],
)
def test_closed_forms(source, value, formula, wanted):
    k = tensor(value)
    ldnn_cli.solve(source, parameters={"k": k}).evaluate(formula).backward()
    assert k.grad.item() == pytest.approx(wanted, rel=1e-6)


def test_gradcheck_of_values_outputs_and_points():
    problem = ldnn_cli.load(
        {
            **DECAY,
            "equation": "y(x) = a + k*int(cos(x*s)*sin(y(s)), s, 0, 2)",
            "outputs": {"area": "int(y(s)^2, s, 0, 2)"},
        }
    )

    def solved(k, a, x):
        solution = ldnn_cli.solve(problem, parameters={"k": k, "a": a}, method="spectral", tolerance=1e-13)
        return solution(x), solution(x, derivative=1), solution.outputs["area"]["value"]

    assert torch.autograd.gradcheck(
        solved, (tensor(0.3), tensor(1.0), tensor([0.3, 1.1])), atol=1e-6, rtol=1e-6
    )


def test_gradcheck_of_a_complex_parameter_and_of_a_mode():
    def wave(k):
        return ldnn_cli.solve(
            {"parameters": {"k": "i"}, "equation": "y' = k*y", "conditions": "y(0) = 1"},
            parameters={"k": k},
            method="spectral",
        )([0.5, 1])

    def mode(c):
        solution = ldnn_cli.solve(
            {**STRING, "equation": "-y'' + c*x*y = m*y"}, parameters={"c": c}, method="spectral"
        )
        return solution.parameters["m"], solution([0.2, 0.7])

    assert torch.autograd.gradcheck(wave, tensor(0.3 + 1j), eps=1e-5)
    assert torch.autograd.gradcheck(mode, tensor(20.0), eps=1e-4, atol=1e-7, rtol=1e-5)


def test_each_mode_has_its_gradient():
    c = tensor(2.0)
    modes = ldnn_cli.solve({**STRING, "equation": "-c*y'' = m*y"}, parameters={"c": c}, solutions=2).solutions
    assert [torch.autograd.grad(each.parameters["m"], c)[0].item() for each in modes] == pytest.approx(
        [pi**2, 4 * pi**2]
    )


def test_the_end_of_a_domain_that_moves():
    length = tensor(2.0)
    source = {"parameters": {"L": 1}, "domain": [0, "L"], "equation": "y(x) = x*L"}
    ldnn_cli.solve(source, parameters={"L": length})([1.0, 2.0]).sum().backward()
    assert length.grad.item() == pytest.approx(3, rel=1e-4)


def test_an_optimiser_finds_a_parameter(folder):
    logarithm = torch.zeros(1, requires_grad=True)  # float32, as torch's default is
    optimiser, solution = torch.optim.LBFGS([logarithm], line_search_fn="strong_wolfe"), None

    def loss():
        nonlocal solution
        optimiser.zero_grad()
        solution = ldnn_cli.solve(DECAY, parameters={"k": logarithm.exp()}, start=solution)
        value = (solution(1.0) - 0.5) ** 2
        value.backward()
        return value

    optimiser.step(loss)
    assert logarithm.exp().item() == pytest.approx(log(2), rel=1e-3)
    solution.save("a.ldnn")
    solution.plot()
    assert "converged" in repr(solution) and not torch.is_tensor(ldnn_cli.load_solution("a.ldnn")(1.0))


def test_only_a_tensor_gives_tensors_and_only_once():
    assert not torch.is_tensor(ldnn_cli.solve(DECAY, parameters={"k": 0.5})(1.0))
    k = tensor(0.5)
    (first,) = torch.autograd.grad(ldnn_cli.solve(DECAY, parameters={"k": k})(1.0) ** 2, k, create_graph=True)
    with pytest.raises(RuntimeError, match="once_differentiable"):
        first.backward()
