# Animals on a ring diffuse, breed, and compete with those around them (a nonlocal Fisher equation).
# Competition at a distance turns a slight unevenness into a crowd with empty land around it.
description: A population with nonlocal competition on a periodic domain, which forms a pattern.
domain: {x: [0, 2*pi], t: [0, 8]}
parameters: {D: 0.1}
functions:
  K(x, s): (1 - cos(x - s))/(2*pi)
equation: u_t = D*u_xx + u*(1 - int(K(x, s)*u(s, t), s, 0, 2*pi))
conditions:
  - u(x, 0) = 1 - cos(x)/10
  - periodic
