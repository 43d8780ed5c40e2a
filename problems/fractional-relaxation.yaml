description: Relaxation of half order, as in viscoelastic materials.
domain: [0, 4]
equation: caputo(y, 0.5) = -y(t)
conditions:
  - y(0) = 1
exact: exp(t)*erfc(sqrt(t))
