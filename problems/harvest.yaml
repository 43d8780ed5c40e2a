description: The rate of harvest that leaves half of a population with a memory of its crowding.
domain: [0, 5]
solve_for: [rate]
equation: y'(t) = y(t)*(1 - rate - int(exp(s - t)*y(s), s, 0, t))
conditions:
  - y(0) = 1
  - y(5) = 1/2
