description: A pendulum released at rest from a wide angle, over several swings.
domain: [0, 30]
parameters: {start: 2.5}
equation: theta(t) = start - int((t - s)*sin(theta(s)), s, 0, t)
