description: A system of prey u and predators v, whose growth follows the prey eaten in the past.
domain: [0, 15]
equations:
  - u'(t) = u(t)*(1 - u(t)/4 - v(t))
  - v'(t) = v(t)*(int(2*exp(2*(s - t))*u(s), s, 0, t) - 1)
conditions:
  - u(0) = 2
  - v(0) = 0.5
