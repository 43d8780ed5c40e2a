description: A hinged beam whose stretching stiffens it, a fourth-order integro-differential equation.
domain: [0, 1]
equation: w''''(x) - w''(x)*int(w'(s)^2, s, 0, 1) = 3*pi^4/2*sin(pi*x)
conditions:
  - w(0) = 0
  - w(1) = 0
  - w''(0) = 0
  - w''(1) = 0
exact: sin(pi*x)
