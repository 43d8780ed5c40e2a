description: Prandtl's lifting line, the circulation along an elliptic wing.
domain: [-4, 4]
parameters: {alpha: 0.1}
functions:
  chord(y): sqrt(1 - y^2/16)
equation: G(y) = pi*chord(y)*(alpha - pv(G'(s)/(y - s), s, -4, 4)/(4*pi))
conditions: G(-4) = G(4) = 0
exact: pi*alpha/(1 + pi/16)*chord(y)
