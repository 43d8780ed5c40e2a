# The double layer D with density mu is harmonic inside the curve, and tends to (K - 1/2) mu on it.
# The boundary values are those of exp(x)*cos(y), so that is the field inside.
description: Laplace's equation inside a five-armed curve, by the double-layer potential.
domain: [0, 2*pi]
functions:
  R(t): 1 + 0.3*cos(5*t)
  X(t): R(t)*cos(t)
  Y(t): R(t)*sin(t)
  D(x, y, s): ((x - X(s))*Y'(s) - (y - Y(s))*X'(s))/(2*pi*((x - X(s))^2 + (y - Y(s))^2))
equation: int(D(X(t), Y(t), s)*mu(s), s, 0, 2*pi) - mu(t)/2 = exp(X(t))*cos(Y(t))
outputs:
  field: int(D(0.3, 0.2, s)*mu(s), s, 0, 2*pi)
expect:
  field - exp(0.3)*cos(0.2): 0 +- 1e-10
