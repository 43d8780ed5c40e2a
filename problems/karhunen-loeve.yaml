description: The leading modes of a random field with an exponential covariance.
domain: [-1, 1]
parameters: {length: 1}
solve_for: [lambda]
equation: int(exp(-|x - s|/length)*y(s), s, -1, 1) = lambda*y(x)
solver: {solutions: 4}
