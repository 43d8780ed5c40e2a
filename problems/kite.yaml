# The scattered wave is a double layer minus i*k times a single layer, which is uniquely solvable at every k.
# `forward` is its far-field pattern in the direction of the incident wave exp(i*k*x).
description: A plane wave scattered by a sound-soft kite, by the combined-field equation, with its far field.
parameters: {k: 1}
domain: [0, 2*pi]
functions:
  X(t): cos(t) + 0.65*(cos(2*t) - 1)
  Y(t): 1.5*sin(t)
  speed(s): sqrt(X'(s)^2 + Y'(s)^2)
  r(t, s): sqrt((X(t) - X(s))^2 + (Y(t) - Y(s))^2)
  normal(t, s): ((X(t) - X(s))*Y'(s) - (Y(t) - Y(s))*X'(s))/r(t, s)
  K(t, s): k/4*(i*normal(t, s)*hankel1(1, k*r(t, s)) + speed(s)*hankel1(0, k*r(t, s)))
equation: phi(t)/2 + int(K(t, s)*phi(s), s, 0, 2*pi) = -exp(i*k*X(t))
outputs:
  forward: sqrt(k/(8*pi*i))*int((Y'(s) + speed(s))*exp(-i*k*X(s))*phi(s), s, 0, 2*pi)
expect:
  re(forward): -1.62745750
  im(forward): 0.60222591
