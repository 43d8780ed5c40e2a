description: The equilibrium bid in a contest that each player wins with a chance in proportion to the bid.
domain: [0, 1]
equation: v*int(b(s)/(b(s) + b(v))^2, s, 0, 1) = 1
initial_guess: v^2/(1 + 4*v^2)
solver: {tolerance: 1e-8}
