# Synthetic data: two peaks at s = -1.5 and 1, with noise of 0.002.
description: The spectrum of relaxation times behind a measured decay; s is the logarithm of the time.
domain: [-4, 3]
functions: {f: decay-spectrum.csv}
equation: int(exp(-t*exp(-s))*y(s), s, -4, 3) = f(t)
regularize: {noise: 0.002, nonnegative: true}
