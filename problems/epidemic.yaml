# S is the share still susceptible. Infectiousness at age a of an infection is R0*a*exp(-a).
description: The Kermack-McKendrick epidemic, with infectiousness that depends on time since infection.
domain: [0, 30]
parameters: {R0: 2.5, seed: 1e-4}
equation: log(S(t)) = -R0*seed*(1 - (1 + t)*exp(-t)) - R0*int((t - s)*exp(s - t)*(1 - S(s)), s, 0, t)
initial_guess: 1
