description: Love's equation for the field of two oppositely charged discs, a distance d apart.
domain: [-1, 1]
parameters: {d: 0.5}
equation: f(x) = 1 + d/pi*int(f(t)/(d^2 + (x - t)^2), t, -1, 1)
