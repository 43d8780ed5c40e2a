description: Fox and Li's modes of a laser between two flat mirrors; 1 - |lambda|^2 is the loss on a pass.
domain: [-1, 1]
parameters: {fresnel: 1}
solve_for: [lambda]
equation: sqrt(i*fresnel)*int(exp(-i*pi*fresnel*(x - s)^2)*u(s), s, -1, 1) = lambda*u(x)
solver: {solutions: 2}
