description: Scattering in a half-space, a Wiener-Hopf equation on a half-line.
domain: [0, inf]
equation: y(x) = 2*exp(-2*x) + int(3/4*exp(-2*abs(x - s))*y(s), s, 0, inf)
exact: 8/3*exp(-x)
