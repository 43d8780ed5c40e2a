# C is the capacitance in units of 4*epsilon0*radius. `expect` makes this file a regression test.
description: The capacitance of two coaxial discs that are one radius apart, checked against its known value.
domain: [-1, 1]
parameters: {gap: 1}
equation: f(x) = 1 + gap/pi*int(f(t)/(gap^2 + (x - t)^2), t, -1, 1)
outputs:
  C: int(f(t), t, 0, 1)
expect:
  C: 1.820785
  f(1) - f(-1): 0 +- 1e-10
