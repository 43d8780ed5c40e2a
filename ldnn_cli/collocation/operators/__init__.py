"""The collocation equations of a `Problem` on a mesh: their residual, Jacobian and linear solves."""
