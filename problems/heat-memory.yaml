# A rod whose heat flux remembers earlier gradients, after Coleman and Gurtin. Its ends are kept cold.
# The hump decays as it would in any rod, but the memory makes it overshoot and swing.
description: Heat with memory, a partial integro-differential equation.
domain: {x: [0, 1], t: [0, 2]}
parameters: {k: 0.1, m: 2}
equation: u_t = k*u_xx + m*int(exp(r - t)*u_xx(x, r), r, 0, t)
conditions:
  - u(x, 0) = sin(pi*x)
  - u(0, t) = 0
  - u(1, t) = 0
