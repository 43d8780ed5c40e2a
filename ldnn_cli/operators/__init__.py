"""The paper's second network: pieces, quadrature and interpolation, giving a residual and its Jacobian."""
