description: The paper's third experiment, with a Volterra and a Fredholm term.
domain: [0, 1]
g: -x**6/30 + x**4/3 - x**2 + 5*x/3 - 5/4
volterra:
  kernel: x - s
  nonlinearity: y**2
fredholm:
  kernel: x + s
exact: x**2 - 2
