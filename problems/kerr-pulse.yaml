description: A wave whose phase turns at the rate of its own intensity, while a memory of it damps it.
domain: [0, 6]
parameters: {loss: 0.2 + 0.1i}
equation: psi'(t) = i*|psi(t)|^2*psi(t) - loss*int(exp(s - t)*psi(s), s, 0, t)
conditions: psi(0) = 2
