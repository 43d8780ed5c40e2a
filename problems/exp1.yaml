description: The paper's first experiment, a Volterra equation with a cubic term.
domain: [0, 1]
g: exp(x) - exp(3*x)/3 + 1/3
volterra:
  kernel: 1
  nonlinearity: y**3
exact: exp(x)
