description: Hutchinson's population, which feels its own size after a delay.
domain: [0, 10]
parameters: {r: 1.8}
equation: N'(t) = r*N(t)*(1 - N(t - 1))
history: 0.5
conditions:
  - N(0) = 0.5
