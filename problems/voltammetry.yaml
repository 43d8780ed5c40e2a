description: The current at an electrode under a linear sweep of its potential. It is unbounded at the start.
domain: [0, 15]
parameters: {lead: 5}
equation: int(current(s)/sqrt(t - s), s, 0, t) = 1/(1 + exp(lead - t))
