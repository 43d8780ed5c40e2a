description: The paper's second experiment, whose kernel has a kink at s = x.
domain: [0, 1]
g: 1 + sin(x)**2
fredholm:
  kernel: where(s <= x, -3*sin(x - s), 0)
  nonlinearity: y**2
exact: cos(x)
