description: The vorticity along a thin cambered aerofoil. Kutta's condition keeps it bounded at the trailing edge.
domain: [-1, 1]
parameters: {alpha: 0.1, camber: 0.04}
equation: pv(w(s)/(x - s), s, -1, 1)/(2*pi) = alpha + 4*camber*x
conditions: w(1) = 0
exact: 2*alpha*sqrt((1 - x)/(1 + x)) + 8*camber*sqrt(1 - x^2)
