import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special

import ldnn_cli
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.field import Field, interpolate, levelled
from ldnn_cli.collocation.basis.legendre import gauss
from ldnn_cli.collocation.basis.mesh import Axis, axis_of, pieces_of
from ldnn_cli.collocation.operators.collocation import collocation_grids
from ldnn_cli.collocation.operators.discretisation import Discretisation, on_grids
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import Sampler, bare_sampler
from ldnn_cli.collocation.operators.system import System
from ldnn_cli.collocation.quadrature.rule import Fineness, Rule
from ldnn_cli.expression.numeric import numpy_function
from ldnn_cli.expression.tree import Integral, Number, Symbol, Unknown, call
from ldnn_cli.network.functions import torch_function
from ldnn_cli.network.models import Interpolant, LegendreBasis
from ldnn_cli.problem.examples import examples
from ldnn_cli.problem.unknown_parameters import changes_discretisation
from ldnn_cli.solver.turning import Turn
from tests.catalogue import SOLVABLE, case
from tests.expression.test_functions import PRIMITIVES

CATALOGUE = {**SOLVABLE, **{name: name for name in examples()}}
CPU = torch.device("cpu")


def smooth(x, outputs, domain):
    """Quadratics of size about 0.6, for NumPy and for torch."""
    t = sum((x[:, k] - low) / (high - low) for k, (low, high) in enumerate(domain))[:, None] / len(domain)
    steps = np.arange(outputs) if isinstance(x, np.ndarray) else torch.arange(outputs, dtype=x.dtype)
    return 0.5 + 0.1 * t + 0.2 * t * t / (1 + steps)


def smooth_field(lowered, mesh, terms):
    box = [axis.anchors[[0, -1]].tolist() for axis in mesh]

    def function(points):
        return smooth(np.column_stack([point.total() for point in points]), len(lowered.unknowns), box)

    return Field(mesh, interpolate(function, mesh, terms))


def assert_same(found, wanted, tolerance):
    size = np.abs(wanted[np.isfinite(wanted)]).max(initial=1e-3)
    assert np.isfinite(wanted).any()
    np.testing.assert_allclose(found.detach(), wanted, rtol=0, atol=tolerance * size)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_solver_s_residual_and_gradient_are_those_of_the_numpy_system(name):
    problem = ldnn_cli.load(CATALOGUE[name])
    lowered = lower(
        problem, tuple(own for own in problem.solve_for if not changes_discretisation(problem, own))
    )
    plane = len(lowered.variables) > 1
    lowered = Turn.of(lowered).problem(lowered) if plane else lowered
    mesh = []
    for axis in bare_sampler(lowered).mesh:
        near, far = pieces_of(axis)[0].cut([pieces_of(axis)[0].at(0.2)])
        mesh.append(axis_of([near, far._replace(singular_point=near.left)]))
    terms = 5 if plane else 8
    with np.errstate(all="ignore"):
        field = smooth_field(lowered, mesh, terms)
        sampler, grids = Sampler(lowered, field, Fineness(10)), collocation_grids(lowered, mesh, 0, terms)
        wanted = System(sampler, grids, 0).derivatives(field.coefficients)
        residual = ldnn_cli.Residual(on_grids(sampler, grids))
    coefficients = torch.tensor(field.coefficients, requires_grad=True)
    network = Interpolant(LegendreBasis(lowered, mesh, terms, CPU), coefficients)
    found = torch.cat([residual(network), *network.jumps()])
    assert_same(found, wanted.residual, 1e-10)
    weights = np.random.default_rng(0).normal(size=len(found))
    (gradient,) = torch.autograd.grad(found, coefficients, torch.tensor(weights))
    assert_same(gradient, levelled(np.tensordot(weights, wanted.jacobian, 1), lowered.parameter_count), 1e-10)


@pytest.mark.parametrize("name", sorted(CATALOGUE.keys() - {"superconducting-gap"}))  # it has no function
def test_any_model_s_residual_is_that_of_the_numpy_operators(name):
    problem = ldnn_cli.load(CATALOGUE[name])
    if not np.isfinite(problem.domain).all():
        with pytest.raises(ldnn_cli.ProblemError, match="finite domain"):
            ldnn_cli.Residual(problem)
        return
    problem = replace(problem, solve_for=(), fit=())
    low, high = np.array(problem.domain).T
    points = low + (high - low) * np.array([[0.131, 0.77], [0.613, 0.29], [0.871, 0.56]])[:, : len(low)]
    residual, lowered = ldnn_cli.Residual(problem, points), lower(problem)
    found = residual(lambda x: smooth(x, len(problem.unknowns), problem.domain))
    with np.errstate(all="ignore"):
        sampler = Sampler(lowered, smooth_field(lowered, bare_sampler(lowered).mesh, 3), Fineness(20))
        sites = {variable: Anchored(points[:, [k]]) for k, variable in enumerate(problem.variables)}
        wanted = np.concatenate([np.resize(sampler.value(tree, sites), 3) for tree in lowered.residuals])
    assert_same(found[: len(wanted)], wanted, 1e-9)
    assert len(found) >= len(wanted) + len(problem.conditions)


SOLUTIONS = {
    "exp1": ("exp1", torch.exp, 1e-14),
    "a kink": ("exp2", torch.cos, 1e-14),
    "a kernel that is infinite at 0": ("exp4", lambda x: x**2 + 0.5, 1e-14),
    "a root": (case("y(x) = sqrt(x) + pi*x/2 - int(y(s)/sqrt(x - s), s, 0, x)"), torch.sqrt, 1e-14),
    "a fractional order": (case("caputo(y, 0.5) = sqrt(pi)/2", conditions=["y(0) = 0"]), torch.sqrt, 1e-13),
    "unbounded": (case("int(y(s)/sqrt(x - s), s, 0, x) = pi"), torch.rsqrt, 1e-13),
    "a pole, and unbounded where the floats are coarse": (
        case("pv(y(s)/(s - x), s, -1, 1) = pi", domain=(-1, 1), conditions=["int(y(s), s, -1, 1) = 0"]),
        lambda x: x / ((1 - x) * (1 + x)).sqrt(),
        1e-4,
    ),
    "strongly unbounded": (case("y = x^-0.8 - 5 + int(y(s), s, 0, 1)"), lambda x: x**-0.8, 1e-12),
    "a jump": (
        case("y(x) = heaviside(x - 0.3) - 0.7 + int(y(s), s, 0, 1)"),
        lambda x: (x >= 0.3).double(),
        1e-14,
    ),
    "a delay": (
        case("y'(x) = -y(x - 1)", domain=(0, 2), history="1", conditions=["y(0) = 1"]),
        lambda x: 1 - x + (x - 1).relu() ** 2 / 2,
        1e-14,
    ),
    "fourth order": (
        case("y''''(x) = y(x)", conditions=["y(0) = 0", "y'(0) = 1", "y''(0) = 0", "y'''(1) = -cos(1)"]),
        torch.sin,
        1e-14,
    ),
    "complex": (case("y(x) = 1 + i*int(y(s), s, 0, x)"), lambda x: torch.exp(1j * x), 1e-14),
    "partial": (
        {
            "domain": {"x": [0, "pi"], "t": [0, 1]},
            "equation": "u_t = int(u_xx(x, r), r, 0, t)",
            "conditions": ["u(x, 0) = sin(x)", "u(0, t) = 0", "u_x(pi, t) = -cos(t)"],
        },
        lambda p: p[:, 0].sin() * p[:, 1].cos(),
        1e-14,
    ),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_the_exact_solution_leaves_no_residual_and_another_function_does(name):
    source, solution, tolerance = SOLUTIONS[name]
    residual = ldnn_cli.Residual(source)
    assert residual(solution).abs().max() < tolerance
    assert residual(lambda x: 1.1 * solution(x)).abs().max() > 1e-3
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert ldnn_cli.Residual(source)(solution).abs().max() < tolerance


@pytest.mark.parametrize("name", ["abel", "love", "memory", "fractional-relaxation", "kerr-pulse", "goursat"])
def test_a_solution_s_network_is_a_model(name):
    solution = ldnn_cli.solve(name)
    assert ldnn_cli.Residual(solution.problem, quadrature=48)(solution.network).abs().max() < 1e-7


@pytest.mark.parametrize(
    "source",
    [
        "exp2",
        "beam",
        "predator-prey",
        "fractional-relaxation",
        "delayed-logistic",
        "heat-memory",
        SOLVABLE["special functions"],
        SOLVABLE["running sums"],
        case("y(x) = where(y(x) > 0.58, sqrt(y(x) - 0.58), 1) + where(x < 0.5, 0, log(x - 0.5)*y(x))"),
    ],
)
def test_gradcheck(source):
    problem = ldnn_cli.load(source)
    residual = ldnn_cli.Residual(problem, points=8 // len(problem.variables))

    def of(weights):
        return residual(lambda x: weights[0] * smooth(x, len(problem.unknowns), problem.domain) ** weights[1])

    weights = torch.tensor([1.1, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(of, weights)


@pytest.mark.parametrize(("name", "args"), PRIMITIVES)
def test_every_function_has_its_value_and_two_derivatives(name, args):
    orders = [torch.tensor(float(order), dtype=torch.float64) for order in args[:-1]]
    u = torch.tensor([0.3, 0.7], dtype=torch.float64) + (name == "acosh")

    def function(u):
        return torch_function(name)(*orders, u)

    np.testing.assert_allclose(function(u), numpy_function(name)(*args[:-1], u.numpy()), rtol=1e-14)
    assert torch.autograd.gradcheck(function, u.requires_grad_())
    assert name in ("sign", "floor") or torch.autograd.gradgradcheck(function, u)


def test_nodes_and_weights_are_buffers():
    residual = ldnn_cli.Residual("exp1", points=[0.5], quadrature=20)
    buffers = {
        name.rpartition(".")[2]: value for name, value in residual.named_buffers() if value.numel() == 20
    }
    t, weights = gauss(20)
    np.testing.assert_allclose(buffers["points"].ravel(), (t + 1) / 4, rtol=1e-14)
    np.testing.assert_allclose(buffers["weights"].ravel(), weights / 4, rtol=1e-14)
    assert residual.points.tolist() == [[0.5]] and not list(residual.parameters())


def test_what_pytorch_users_do_with_a_module():
    residual = ldnn_cli.Residual("exp1", points=torch.ones(1, 1, requires_grad=True))
    slope = torch.func.grad(lambda a: residual(lambda x: a * x).sum())(torch.tensor(2.0, dtype=torch.float64))
    assert slope.item() == pytest.approx(1 - 3 * 2**2 / 4)
    with pytest.raises(AttributeError):
        residual.points = torch.zeros(1, 1)
    assert list(ldnn_cli.Residual("growth-fit").state_dict()) == ["numbers"]
    with_derivatives = ldnn_cli.Residual("memory")
    with pytest.raises(ldnn_cli.ProblemError, match="vectorize"):
        torch.func.grad(lambda a: with_derivatives(lambda x: a * x).sum())(slope)
    with pytest.raises(ldnn_cli.ProblemError, match=r"solution\.network"):
        residual(ldnn_cli.solve("exp1"))
    with pytest.raises(ldnn_cli.ProblemError, match="reshape"):
        ldnn_cli.LDNN([1, 4, 1], [0, 1])(torch.zeros(5, dtype=torch.float64))


def test_unknown_numbers_are_parameters():
    source = case("y(x) = 1 + k*int(y(s), s, 0, x)", conditions=["y(1) = exp(2)"], solve_for=["k"])
    residual = ldnn_cli.Residual({**source, "parameters": {"k": 1.5}}, points=[1.0])
    (k,) = residual.parameters()
    residual(lambda x: torch.exp(2 * x))[0].backward()
    assert k is residual.numbers and k.tolist() == [1.5]
    assert k.grad.item() == pytest.approx(-math.expm1(2) / 2, rel=1e-14)
    algebraic = ldnn_cli.Residual({"parameters": {"u": 2}, "solve_for": ["u"], "equation": "gamma(u) = 3"})
    algebraic(None).sum().backward()
    assert algebraic.numbers.grad.item() == pytest.approx(special.digamma(2))


def test_the_translation_takes_any_number_of_variables():
    names = tuple(f"x{k}" for k in range(12))

    class GaussRules(Sampler):
        def rule(self, integral, rows, count, over_gaps=False):
            (t, weights), upper = gauss(4), self.value(integral.upper, rows)
            panels, ones = np.rec.fromarrays([np.arange(count)], names="row"), np.ones((count, 4))
            nodes = Anchored(upper * (t + 1) / 2)
            return Rule(panels, nodes, upper * weights / 2, ones, ones, *np.zeros((2, count)))

    lowered = replace(lower(ldnn_cli.load("exp1")), variables=names, domain=((0.0, 1.0),) * 12)
    mesh = [Axis.of([(0.0, 0.0), (1.0, 0.0)])] * 12
    read = Unknown("y", (*map(Symbol, names[:-1]), Symbol("s")), (1, 0))
    tree = call("neg", Integral(read, "s", Number(0.0), Symbol(names[-1])))
    x = np.random.default_rng(0).uniform(size=(5, 12))
    rows = [(tree, {name: Anchored(x[:, [k]]) for k, name in enumerate(names)})]
    residual = ldnn_cli.Residual(Discretisation(GaussRules(lowered, Field(mesh, x), Fineness(4)), rows))
    np.testing.assert_allclose(
        residual(lambda p: p.prod(dim=1)).detach(), -x[:, 1:].prod(axis=1) * x[:, -1] / 2
    )


@pytest.mark.parametrize(
    ("source", "keywords", "model", "words"),
    [
        ("half-line", {}, None, "finite domain"),
        (case("y(x) = 1 + int(y(s)/(x - s), s, 0, x)"), {}, None, "diverges"),
        (
            case(
                "y(x) = int(y(s), s, 0, b) + 1",
                conditions=["y(0) = 2"],
                solve_for=["b"],
                parameters={"b": 0.4},
            ),
            {},
            None,
            "'b' stands in a limit",
        ),
        ("exp1", {"points": [2.0]}, None, "outside the domain"),
        ("exp1", {"points": 0}, None, "whole number"),
        ("exp1", {"quadrature": 2.5}, None, "whole number"),
        ("exp1", {}, torch.nn.Linear(1, 1), r"model.double\(\)"),
        ("exp1", {}, lambda x: x.repeat(1, 2), r"return the shape \(50, 1\)"),
        ("exp1", {}, lambda x: x.numpy(), "not a tensor"),
        ("exp1", {}, lambda x: 1j * x, "of complex numbers"),
        ("memory", {}, lambda x: x.detach(), "cannot differentiate"),
    ],
)
def test_what_it_cannot_do_is_named(source, keywords, model, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        ldnn_cli.Residual(source, **keywords)(model)
