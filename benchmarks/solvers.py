"""Each solver as a function from a case and a level of effort to its values. None if it cannot state it."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import CubicSpline

import ldnn_cli
from benchmarks.cases import Case

_GRADING = 2.0  # of pycaputo's mesh


def with_ldnn(case: Case, tolerance: float, method: str) -> np.ndarray:
    return ldnn_cli.solve(case.source, tolerance=tolerance, method=method)(case.points())


def with_pinnies(case: Case, epochs: int) -> np.ndarray | None:
    """A [1, 10, 10, 1] tanh network, 20 nodes, rate 0.1; 100 nodes on the long interval.

    The library fixes float32.
    """
    if case.caputo:
        return None
    import pinnies

    torch.set_default_dtype(torch.float32)
    pinnies.set_seed(0)
    nodes, domain = 100 if case.end > 10 else 20, (0, case.end)

    class Line(pinnies.Volterra1D):
        def residual(self) -> list[torch.Tensor]:
            y = self.predict(self.x)
            inside = case.kernel(torch, self.X, self.T) * self.predict_on_T() ** case.power
            residual = y - case.g(torch, self.x) - self.quad(inside, 0, self.x)
            if case.fredholm:
                residual = residual - self.quad(case.fredholm(torch, self.X, self.X.T) * y.T, 0, case.end)
            if case.initial is None:
                return [residual]
            return [residual + self.diff(y, self.x), self.predict(torch.zeros(1, 1)) - case.initial]

    class Plane(pinnies.Fredholm2D):
        def residual(self) -> list[torch.Tensor]:
            u = self.predict(self.x).reshape(self.N, self.N)
            inside = case.kernel(torch, self.X, self.Y, self.S, self.T) * u
            integral = self.quad(self.quad(inside, *domain), *domain)
            return [(u - case.g(torch, self.X[..., 0, 0], self.Y[..., 0, 0]) - integral).reshape(-1, 1)]

    class Heat(pinnies.Fredholm2D):
        """On its grid of nodes, with its Gauss rule mapped to the past of each."""

        def residual(self) -> list[torch.Tensor]:
            x, t = (own[:, None].detach().requires_grad_() for own in self.x.T)
            u, (shares, weights) = self.predict(torch.hstack([x, t])), map(torch.tensor, leggauss(self.N))
            r = t * (shares.float() + 1) / 2
            past = self.predict(torch.stack([x.expand_as(r), r], dim=2).reshape(-1, 2)).reshape(r.shape)
            memory = (case.kernel(torch, t, r) * past) @ weights.float()[:, None] * t / 2
            start, *ends = (
                self.predict(torch.hstack(pair)) for pair in ([x, 0 * t], [0 * x, t], [1 + 0 * x, t])
            )
            return [self.diff(u, t) - self.diff(self.diff(u, x), x) - memory, start - case.g(torch, x), *ends]

    solver = (
        (Heat if case.heat else Plane)((domain, domain), 10) if case.two_variables else Line(domain, nodes)
    )
    layers = [torch.nn.Linear(1 + case.two_variables, 10), torch.nn.Linear(10, 10), torch.nn.Linear(10, 1)]
    solver.model = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh(), layers[2])
    solver.solve(epochs, learning_rate=0.1)
    return solver.predict(torch.tensor(case.points(), dtype=torch.float32)).detach().numpy()


def with_deepxde(case: Case, steps: int) -> np.ndarray | None:
    """Its `IDE` class in float64: three tanh layers of 20, trained by L-BFGS."""
    if case.fredholm or case.two_variables or case.caputo:
        return None
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde

    deepxde.config.set_default_float("float64")
    deepxde.config.set_random_seed(0)
    deepxde.optimizers.set_LBFGS_options(maxiter=steps)

    def residual(x: torch.Tensor, y: torch.Tensor, weights: np.ndarray) -> torch.Tensor:
        left = y - case.g(torch, x) + (0 if case.initial is None else deepxde.grad.jacobian(y, x))
        return left[: len(weights)] - torch.as_tensor(weights) @ y**case.power

    interval, nodes = deepxde.geometry.TimeDomain(0, case.end), 50 if case.end > 10 else 20
    conditions = []
    if case.initial is not None:
        conditions = [deepxde.icbc.IC(interval, lambda x: case.initial, lambda _, at_start: at_start)]
    data = deepxde.data.IDE(
        interval,
        residual,
        conditions,
        nodes,
        partial(case.kernel, np),
        num_domain=nodes,
        num_boundary=2 * len(conditions),
    )
    model = deepxde.Model(data, deepxde.nn.FNN([1, 20, 20, 20, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS")
    model.train()
    return model.predict(case.points())


def with_voles(case: Case, steps: int) -> np.ndarray | None:
    """Linear convolution equations, on 5 Radau nodes (its most) and an even or a graded mesh."""
    if not case.convolution:
        return None
    import voles

    mesh = np.linspace(0, case.end, steps + 1)
    options = {
        "kernel": lambda u: case.kernel(np, u, 0 * u),
        "g": partial(case.g, np),
        "coll_nodes": voles.radau_iia_nodes(5),
        "return_function": True,
    }
    if case.singularity:
        mesh = voles.optimal_graded_mesh(alpha=case.singularity, T=case.end, M=steps, order=5)
        options["kernel_singularity"] = {0.0: case.singularity}
    if case.initial is None:
        _, solution = voles.function_solve_VIE_2(mesh_breakpoints=mesh, **options)
    else:
        _, solution = voles.function_solve_VIDE(
            a=lambda t: -1 + 0 * t, soln_init_value=case.initial, mesh_breakpoints=mesh, **options
        )
    return solution(case.points()[:, 0])


def with_pycaputo(case: Case, steps: int) -> np.ndarray | None:
    """Its trapezoidal rule on a graded mesh. A spline in x**order joins the values at its steps."""
    if not case.caputo:
        return None
    from pycaputo import controller, derivatives, events, stepping
    from pycaputo.fode.caputo import Trapezoidal

    method = Trapezoidal(
        ds=(derivatives.CaputoDerivative(case.caputo),),
        control=controller.make_graded_controller(0.0, case.end, steps, r=_GRADING),
        source=partial(case.g, np),
        source_jac=None,
        y0=(np.array([float(case.initial)]),),
    )
    first = case.end * steps**-_GRADING
    done = [each for each in stepping.evolve(method, dtinit=first) if isinstance(each, events.StepCompleted)]
    x, y = np.array([(each.t, each.y.item()) for each in done]).T
    x, distinct = np.unique(x, return_index=True)
    return CubicSpline(x**case.caputo, y[distinct])(case.points()[:, 0] ** case.caputo)


class Solver(NamedTuple):
    run: Callable[[Case, Any], np.ndarray | None]
    efforts: tuple[float, ...]  # rising
    repeats: int = 3


_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
SOLVERS = {
    "ldnn": Solver(partial(with_ldnn, method="ldnn"), _TOLERANCES),
    "ldnn spectral": Solver(partial(with_ldnn, method="spectral"), _TOLERANCES),
    "voles": Solver(with_voles, (6, 12, 25, 50, 100, 200, 400, 800)),
    "pycaputo": Solver(with_pycaputo, (100, 400, 1600, 3200, 6400), repeats=1),
    "PINNIES": Solver(with_pinnies, (3, 30), repeats=1),
    "DeepXDE": Solver(with_deepxde, (1000,), repeats=1),
}
