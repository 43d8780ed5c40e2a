description: How many neutrons a collision must yield to keep a slab critical, and the flux in it.
parameters: {width: 2}
domain: [0, width]
solve_for: [c]
equation: phi(x) = c/2*int(expint(1, |x - s|)*phi(s), s, 0, width)
