import numpy as np

from ldnn_cli import load
from ldnn_cli.collocation.operators.breakpoints import find_edges
from ldnn_cli.collocation.operators.lowering import lower


def test_kinks_and_their_echoes_become_edges():
    source = {
        "domain": [0, 3.2],
        "equation": "y(x) = abs(x - 0.5) + int(y(s), s, max(0, x - 1), x)",
        "breakpoints": [3.1],
    }
    with np.errstate(all="ignore"):
        edges = find_edges(lower(load(source)), 0, 1e-10)
    np.testing.assert_allclose(edges, [0.5, 1, 1.5, 2, 2.5, 3, 3.1])
