# -u'' = lambda*exp(u) with u = 0 at both ends, through its Green's function. It has two solutions
# for lambda below 3.5138 and none above. `--solutions 2` gives both, and
# `ldnn trace bratu --parameter lambda=0:4` follows them round the fold where they meet.
description: Bratu's equation for the temperature of a reacting slab.
domain: [0, 1]
parameters:
  theta: 3
  lambda: theta^2/(2*cosh(theta/4)^2)
equation: u(x) = lambda*int((min(x, s) - x*s)*exp(u(s)), s, 0, 1)
exact: 2*log(cosh(theta/4)/cosh(theta*(x - 1/2)/2))
