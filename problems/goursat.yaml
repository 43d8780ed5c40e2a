# The Goursat problem u_xt = u, with u = exp(x) and exp(t) on the two axes.
description: A wave given on two characteristics, a Volterra equation in two variables.
domain: {x: [0, 1], t: [0, 1.5]}
equation: u(x, t) = exp(x) + exp(t) - 1 + int(int(u(s, r), r, 0, t), s, 0, x)
exact: exp(x + t)
