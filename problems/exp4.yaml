description: The paper's fourth experiment, whose kernel is infinite at x = 0.
domain: [0, 1]
g: -x**4/10 + 5*x**2/6 + 3/8
volterra:
  kernel: 1/(2*x)
  nonlinearity: y**2
exact: x**2 + 1/2
