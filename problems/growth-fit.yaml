# The data is synthetic: the solution for k = 2 and a = 0.2, plus normal noise of size 0.01.
description: Growth with memory, whose two constants are fitted to synthetic measurements.
domain: [0, 5]
parameters: {k: 1, a: 0.5}
equation: y(x) = a + k*int(exp(s - x)*y(s)*(1 - y(s)), s, 0, x)
data: growth-fit.csv
fit: [k, a]
