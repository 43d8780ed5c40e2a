"""The paper's second network: a `Problem` on a mesh, giving a residual and its Jacobian."""
