# There is no unknown function here, only the number under solve_for.
description: The gap of a BCS superconductor at temperature T, in units of the Debye energy.
parameters: {g: 0.3, T: 0.02, Delta: 0.1}
solve_for: [Delta]
functions:
  E(xi): sqrt(xi^2 + Delta^2)
equation: 1 = g*int(tanh(E(xi)/(2*T))/E(xi), xi, 0, 1)
