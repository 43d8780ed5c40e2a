# The straight rod and two mirror images. `ldnn trace buckled-rod --parameter load=0:50` marks the
# loads at which it can buckle.
description: The angle along a clamped rod under more than its first buckling load, with three solutions.
domain: [0, 1]
parameters: {load: 12}
equation: theta''(x) + load*sin(theta(x)) = 0
conditions:
  - theta(0) = 0
  - theta(1) = 0
solver: {solutions: 3}
