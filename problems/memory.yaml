description: Decay with a fading memory, a first-order integro-differential equation.
domain: [0, 4]
equation: y'(x) + 3*y(x) = -int(exp(s - x)*y(s), s, 0, x)
conditions:
  - y(0) = 1
exact: (1 - x)*exp(-2*x)
