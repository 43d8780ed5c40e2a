import numpy as np
import pytest

from ldnn_cli import load
from ldnn_cli.collocation.basis.anchored import Anchored
from ldnn_cli.collocation.basis.threads import isolated
from ldnn_cli.collocation.estimate.symbol import frozen_rows, grows
from ldnn_cli.collocation.operators.lowering import lower
from ldnn_cli.collocation.operators.sampler import bare_sampler

FIRST, SECOND = ["y(0) = 1"], ["y(0) = 1", "y'(0) = 0"]


@pytest.mark.parametrize(
    ("equations", "conditions", "rate"),
    [
        ("y' = 1e9*y", FIRST, 1e9),
        ("y' = -1e9*y", FIRST, 0),
        ("y'' = -1e8*y", SECOND, 0),
        ("y'' = 100*y' - 1e8*y", SECOND, 50),
        ("y'' = -1e6*y' + 1e8*y", SECOND, 100),
        ("y(x) = 1 + 1e7*int(y(s), s, 0, x)", [], 1e7),
        ("y(x) = 1 - 1e7*int(y(s), s, 0, x)", [], 0),
        ("y(x) = 1 - int((2e4 + 1e8*(x - s))*y(s), s, 0, x)", [], 0),
        ("y(x) = 1 + 30*int(y(s)/sqrt(x - s), s, 0, x)", [], 900 * np.pi),
        ("y(x) = 1 - 1e4*int(y(s)/sqrt(x - s), s, 0, x)", [], 0),
        ("caputo(y, 0.5) = 20*y(x)", FIRST, 400),
        ("caputo(y, 1.5) = -1e4*y(x)", SECOND, 0),
        ("y'(x) = -2000*y(x - 0.001)", FIRST, 172.8),
        ("y'(x) = -1000*y(x - 0.001)", FIRST, 0),
        ("y(x) = 2*y(x - 0.01)", [], 100 * np.log(2)),
        ("int((1 - 200*(x - s))*y(s), s, 0, x) = x", [], 200),
        ("int(sin(x - s)*y(s), s, 0, x) = x**2", [], 0),
        (["u' = 300*v", "v' = 300*u"], ["u(0) = 1", "v(0) = 0"], 300),
    ],
)
def test_the_fastest_growth_is_bracketed(equations, conditions, rate):
    history = {"history": 1} if "x - 0.0" in equations else {}
    lowered = lower(load({"equations": equations, "conditions": conditions, **history}))
    with isolated():
        (reads,) = frozen_rows(bare_sampler(lowered), Anchored(np.array([0.9])))
        assert not grows(reads, max(1.5 * rate, 20), 1e-16, lowered)
        assert grows(reads, max(rate / 1.5, 20), 1e-16, lowered) == bool(rate)
