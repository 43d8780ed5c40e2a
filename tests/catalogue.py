"""Equations with known answers, by what makes each of them hard."""

import math


def case(equation, exact=None, domain=(0, 1), conditions=(), tolerance=1e-10, **keys):
    return {
        "equations": equation,
        "exact": exact,
        "domain": domain,
        "conditions": conditions,
        "solver": {"tolerance": tolerance},
        **keys,
    }


ABEL = "y(x) = 1 - 2*sqrt(x) + int({}, s, 0, x)"
PLANE = {"x": [0, 1], "t": [0, 1]}

SOLVABLE = {
    # Scale, length and stiffness
    "huge": case("y(x) = 1e9 - int(y(s)**2/1e9, s, 0, x)", "1e9/(1 + x)", (0, 5)),
    "tiny": case("y(x) = 1e-12*x + int((s - x)*y(s), s, 0, x)", "1e-12*sin(x)", (0, 20)),
    "zero": case("y(x) = int(x*s*y(s), s, 0, 1)", "0"),
    "zero from a guess": case("y(x) = int(sin(y(s))/2, s, 0, 1)", "0", initial_guess=0.5),
    "far interval": case("y(x) = 1 + int(y(s), s, 1e6, x)", "exp(x - 1e6)", (1e6, 1e6 + 2)),
    "tiny interval": case("y(x) = 1 - 1e9*int(y(s), s, 0, x)", "exp(-1e9*x)", (0, 3e-9)),
    "growth over 80 orders": case("y(x) = 1 + int(y(s), s, 0, x)", "exp(x)", (0, 180)),
    "stiff": case("y(x) = 1 - 1e7*int(y(s), s, 0, x)", "exp(-1e7*x)"),
    "decay and regrowth": case("y'(x) = 2*(x - 6)*y(x)", "exp(x*(x - 12))", (0, 12), ["y(0) = 1"]),
    "backward": case("y(x) = 1 + int(y(s)**2, s, x, 20)", "1/(x - 19)", (19.5, 20)),
    "reversed limits": case("y(x) = 1 + int(y(s), s, x, 0)", "exp(-x)"),
    "oscillating solution": case("y(x) = cos(200*x) - x*sin(200)/200 + int(x*y(s), s, 0, 1)", "cos(200*x)"),
    "flat start": case("y(x) = exp(-1/x)*(1/x**2 - 1) + int(y(s), s, 0, x)", "exp(-1/x)/x**2"),
    "growth over the floats": case("y'(x) = y(x)", "exp(x - 600)", (0, 1290), ["y(0) = exp(-600)"], 1e-6),
    "decay from the largest floats": case("y'(x) = -y(x)", "1e300*exp(-x)", (0, 1300), ["y(0) = 1e300"]),
    "growth of an integral past 1e154": case("y(x) = 1e150 + int(y(s), s, 0, x)", "1e150*exp(x)", (0, 40)),
    "far interval with a wave": case(
        "y(x) = sin(x) + cos(x) - cos(1e7) + int(y(s), s, 1e7, x)", "sin(x)", (1e7, 1e7 + 1)
    ),
    "stiff chain": case(
        ["u' = -2e4*u", "v' = 2e4*u - v"],
        {"u": "exp(-2e4*x)", "v": "2e4/(2e4 - 1)*(exp(-x) - exp(-2e4*x))"},
        (0, 1e6),
        ["u(0) = 1", "v(0) = 0"],
    ),
    "stiff forcing": case("y' = -1e9*(y - cos(x)) - sin(x)", "cos(x) - exp(-1e9*x)", (0, 100), ["y(0) = 0"]),
    "power over thirty decades": case("y'(x) = y(x)/x/2", "sqrt(x)", (1, 1e30), ["y(1) = 1"]),
    "slow algebraic decay": case("y' = -0.1*y/(1 + x)", "(1 + x)**-0.1", (0, "inf"), ["y(0) = 1"]),
    "slow tail under an integral": case(
        "y(x) = (1 + x)**-1.2*(0.5 + int(y(s), s, 0, inf)/10)", "(1 + x)**-1.2", (0, "inf"), tolerance=1e-8
    ),
    "thin boundary layer": case("1e-12*y'' + y' = 0", "-expm1(-1e12*x)", conditions=["y(0) = 0", "y(1) = 1"]),
    "thin interior layer": case(
        "1e-9*y'' + (x - 0.3)*y' = 0", "erf((x - 0.3)/sqrt(2e-9))", (-1, 1), ["y(-1) = -1", "y(1) = 1"]
    ),
    "small power": case("y(x) = x**0.08 + x**1.08/1.08 - int(y(s), s, 0, x)", "x**0.08"),
    "slope beside a singular start": case(
        "caputo(y, 1.2) = gamma(2.2) + y(x) - 1 - x - x**1.2",
        "1 + x + x**1.2",
        (0, 1),
        ["y(0) = 1", "y'(0) = 1"],
        1e-12,
    ),
    "switch at no round point": case(
        "y(x) = 1 - int(where(y(s) > 0.437, y(s), 0.25), s, 0, x)",
        "where(x < -log(0.437), exp(-x), 0.437 - (x + log(0.437))/4)",
        (0, 2),
    ),
    "switch thrown again and again": case(
        "y'' = -sign(y)",
        "where(x < 1, (1 - x**2)/2, where(x < 3, ((x - 2)**2 - 1)/2, (1 - (x - 4)**2)/2))",
        (0, 4.7),
        ["y(0) = 0.5", "y'(0) = 0"],
    ),
    "rest at zero": case("y' = -y**(1/3)", "max(1 - 2*x/3, 0)**1.5", (0, 3), ["y(0) = 1"]),
    "rest of an integral": case(
        "y(x) = 1 - int(sqrt(y(s)), s, 0, x)", "max(1 - x/2, 0)**2", (0, 3), (), 1e-8
    ),
    "an unknown that underflows": case(
        ["u' = -1000*u", "v' = 1000*u - v"],
        {"u": "exp(-1000*x)", "v": "(exp(-x) - exp(-1000*x))/0.999"},
        (0, 10),
        ["u(0) = 1", "v(0) = 0"],
    ),
    "odd root from below": case("y' = -cbrt(y)", "-max(1 - 2*x/3, 0)**1.5", (0, 3), ["y(0) = -1"], 1e-8),
    "faint, long tail": case(
        "y(x) = exp(-x) + 1e-10*exp(-x/1e10) + exp(-x)*int(y(s), s, 0, inf)/2",
        "3*exp(-x) + 1e-10*exp(-x/1e10)",
        (0, "inf"),
        tolerance=1e-6,
    ),
    "layer at the start of a first kind": case(
        "int(y(s), s, 0, x) = x + 1e-16*tanh(1e16*x)", "1 + sech(1e16*x)**2"
    ),
    "stiff layer after a jump": case(
        "y(x) = 1 + 1e-2*(x > 0.5) - 1e8*int(y(s) - 1, s, 0, x)",
        "where(x > 0.5, 1 + 1e-2*exp(-1e8*(x - 0.5)), 1)",
        tolerance=1e-4,
    ),
    "switch far below the solution's size": case(
        ["u' = -u", "v' = (u < 1e-20)"],
        {"u": "exp(-x)", "v": "max(x - 20*log(10), 0)"},
        (0, 60),
        ["u(0) = 1", "v(0) = 0"],
        1e-3,
    ),
    "very small order": case(
        "caputo(y, 0.05) = gamma(1.05) + 1 + x**0.05 - y", "1 + x**0.05", (0, 1), ["y(0) = 1"], 1e-5
    ),
    "singular data of third order": case(
        "y''' = log(x)",
        "x**3*(log(x + 1e-300)/6 - 11/36)",
        (0, 1),
        ["y(0) = 0", "y'(0) = 0", "y(1) = -11/36"],
        1e-9,
    ),
    "running sums": case(
        "y(x) = 1 - int(int(int(y(q), q, 0, r), r, 0, s), s, 0, x)",
        "(exp(-x) + 2*exp(x/2)*cos(sqrt(3)*x/2))/3",
        (0, 14),
    ),
    # Kernels
    "narrow kernel": case(
        "y(x) = 1 - (erf(1e3*x) + erf(1e3*(1 - x)))/4 + int(500/sqrt(pi)*exp(-1e6*(x - s)**2)*y(s), s, 0, 1)",
        "1",
    ),
    "spike in s": case("y(x) = 1 + int(5e4/sqrt(pi)*exp(-1e10*(s - 0.37)**2)*y(s), s, 0, 1)", "2"),
    "thin memory": case("y(x) = 1 + int(5e7*exp(1e8*(s - x))*y(s), s, 0, x)", "2 - exp(-5e7*x)"),
    "oscillating kernel": case(
        "y(x) = 1 - (sin(300*x) + sin(300*(1 - x)))/300 + int(cos(300*(x - s))*y(s), s, 0, 1)", "1"
    ),
    "window": case(
        "y(x) = 1 - (min(1, x + 0.2) - max(0, x - 0.2)) + int(where(abs(x - s) < 0.2, y(s), 0), s, 0, 1)", "1"
    ),
    "curved switch": case("y(x) = x - x**4/2 + int(where(s < x**2, 1, 0)*y(s), s, 0, 1)", "x"),
    "curved switch in s": case("y(x) = x - x/2 + int(where(s**2 < x, 1, 0)*y(s), s, 0, 1)", "x"),
    "narrow curved window": case(
        "y(x) = 1 + int(where((s - 0.371)**2 < 1e-12, 2.5e5, 0)*y(s), s, 0, 1)", "2", tolerance=1e-8
    ),
    "narrow moving bump": case("y(x) = 1 + int(375*max(0, 1 - 1e6*(s - x/2 - 0.2)**2)*y(s), s, 0, 1)", "2"),
    "spike in the unknown": case(
        "y(x) = x + int(10*exp(-1e8*(y(s) - 0.371)**2), s, 0, 1)", "x + 1e-3*sqrt(pi)"
    ),
    "brief switch": case(
        "y'(x) = 1 + where(abs(y(x) - 0.371) < 1e-4, 1, 0)",
        "x + min(max(x - 0.3709, 0), 1e-4)",
        conditions=["y(0) = 0"],
    ),
    "many switches": case("y(x) = 1 + int(abs(sin(5*pi*s))*y(s), s, 0, 1)", "1/(1 - 2/pi)"),
    "switch on the unknown": case("y(x) = x - 0.3 - 0.29/2 + int(abs(y(s)), s, 0, 1)/2", "x - 0.3"),
    "saturation": case(
        "y(x) = 0.5 + int(min(y(s), 1), s, 0, x)", "where(x < log(2), exp(x)/2, 1 + x - log(2))", (0, 2)
    ),
    "relay": case("y(x) = int(where(y(s) < 1/3, 2, 1), s, 0, x)", "min(2*x, x + 1/6)"),
    "jump, closed on the left": case(
        "y(x) = where(x <= 0.5, 1, 2) - 0.75 + int(y(s), s, 0, 1)/2", "where(x <= 0.5, 1, 2)"
    ),
    "hidden spike": case(
        "y(x) = 1 + exp(-1e12*(x - 0.3701)**2) + int(0*x + y(s), s, 0, 0)", "1 + exp(-1e12*(x - 0.3701)**2)"
    ),
    "removable 0/0": case(
        "y(x) = 1 - (x - sin(x))/x**3 + int(y(s)*(1 - cos(s))/x**3, s, 0, x)", "1", (0, 2), tolerance=1e-8
    ),
    # Singular kernels, however spelt
    "power": case(ABEL.format("(x - s)**(-0.5)*y(s)"), "1"),
    "absolute value": case(ABEL.format("y(s)/sqrt(abs(s - x))"), "1"),
    "ratio": case(ABEL.format("y(s)/sqrt(x)/sqrt(1 - s/x)"), "1"),
    "squared twice": case(ABEL.format("y(s)*((x - s)**2)**(-0.25)"), "1"),
    "difference of squares": case("y(x) = 1 - pi/4 + int(y(s)/sqrt(x**2 - s**2), s, 0, x)/2", "1"),
    "difference of sines": case(
        "y(x) = 1 - 2*sqrt(sin(x)) + int(cos(s)*y(s)/sqrt(sin(x) - sin(s)), s, 0, x)", "1"
    ),
    "nearly divergent": case("y(x) = 1 + 100*x**0.01 - int((x - s)**(-0.99)*y(s), s, 0, x)", "1"),
    "power times logarithm": case(
        "y(x) = 1 - sqrt(x)*(2*log(x) - 4) + int(log(x - s)/sqrt(x - s)*y(s), s, 0, x)", "1"
    ),
    "singular in s": case("y(x) = 1 + int(y(s)/sqrt(s), s, 0, x)", "exp(2*sqrt(x))"),
    "singular at both ends": case("y(x) = 1 + int(y(s)/sqrt(1 - s**2), s, -1, 1)/(2*pi)", "2", (-1, 1)),
    "singular inside": case("y(x) = 1 + int(y(s)/sqrt(abs(s - 0.25)), s, 0, 1)/4", "1/(1 - (1 + sqrt(3))/4)"),
    "periodic logarithm": case(
        "y(x) = 2*cos(x) + int(log(abs(2*sin((x - s)/2)))*y(s), s, 0, 2*pi)/pi", "cos(x)", (0, "2*pi")
    ),
    "root away from zero": case(
        "y(x) = 1 - int(y(s)/sqrt(pi*(x - s)), s, 3, x)", "erfcx(sqrt(x - 3))", (3, 4)
    ),
    "power by logarithm": case(
        "y(x) = (x - 1.25)**0.25 + gamma(1.25)*gamma(0.125)/gamma(1.375)*(x - 1.25)**0.375"
        " - int(exp(-0.875*log(abs(s - x)))*y(s), s, 1.25, x)",
        "(x - 1.25)**0.25",
        (1.25, 1.5),
        tolerance=1e-4,
    ),
    "cusp inside": case(
        "y(x) = 1 + sqrt(abs(x - 0.794)) + int(y(s) - 1 - sqrt(abs(s - 0.794)), s, 0, x)",
        "1 + sqrt(abs(x - 0.794))",
        tolerance=1e-8,
    ),
    "root at the right end": case(
        "y(x) = sqrt(1 - x**2) - pi/8 + int(y(s), s, -1, 1)/4", "sqrt(1 - x**2)", (-1, 1)
    ),
    "tenth root": case("y(x) = x**0.1 - 0.5/1.1 + int(y(s), s, 0, 1)/2", "x**0.1", tolerance=1e-6),
    # Nonlinearities with a domain
    "root of a vanishing unknown": case(
        "y(x) = x**1.5 + x**1.75/1.75 - int(sqrt(y(s)), s, 0, x)", "x**1.5", tolerance=1e-8
    ),
    "root of a double zero": case("y(x) = x**2/2 + int(sqrt(y(s)), s, 0, x)", "x**2"),
    "untaken root": case(
        "y(x) = x - 0.5 - (2/3)*0.5**1.5/4 + int(where(y(s) > 0, sqrt(y(s)), 0), s, 0, 1)/4",
        "x - 0.5",
        tolerance=1e-8,
    ),
    "logarithm from a bad start": case("y(x) = exp(x) - 5 + int(10*log(y(s)), s, 0, 1)", "exp(x)"),
    "implicit": case("y(x)**2 = 4 + int(y(s), s, 0, x)", "2 + x/2", (0, 3)),
    "other branch": case("y(x) = 0.21 + int(y(s)**2, s, 0, 1)", "0.7", initial_guess=1),
    "near a fold": case("y(x) = 0.2499 + int(y(s)**2, s, 0, 1)", "0.49"),
    "strong absorption": case("y(x) = 10001 - 1e4*int(y(s)**5, s, 0, 1)", "1"),
    "special functions": case(
        "y(x) = 1 + x - besselj1(1 + x) - gamma(1 + x)"
        " + int(besselj0(y(s)) - besselj1(y(s))/y(s), s, 0, x) + gamma(y(x)) + besselj1(1)",
        "1 + x",
        (0, 0.5),
        initial_guess=1,
    ),
    # First kind
    "long first kind": case("int(exp(s - x)*y(s), s, 0, x) = sin(x)", "sin(x) + cos(x)", (0, 100)),
    "abel with a root": case("int(y(s)/sqrt(x - s), s, 0, x) = x", "2*sqrt(x)/pi", tolerance=1e-8),
    "vanishing kernel": case("int(sin(x - s)*y(s), s, 0, x) = x**2/2", "1 + x**2/2", (0, 2), tolerance=1e-8),
    "vanishing kernel, long": case(
        "int((x - s)*y(s), s, 0, x) = 1 - cos(x)", "cos(x)", (0, 60), tolerance=1e-6
    ),
    "nonlinear first kind": case("int(exp(x - s)*y(s)**2, s, 0, x) = exp(2*x) - exp(x)", "exp(x)"),
    # Derivatives
    "plain ODE": case("y'' = -y", "sin(x)", (0, 50), ["y(0) = 0", "y'(0) = 1"]),
    "fourth order, marching": case(
        "y''''(x) = y(x)", "cos(x)", (0, 8), ["y(0) = 1", "y'(0) = 0", "y''(0) = -1", "y'''(0) = 0"]
    ),
    "periodic": case(
        "y''(x) - y(x) = -2*cos(x) + int(y(s), s, 0, 2*pi)",
        "cos(x)",
        (0, "2*pi"),
        ["y(0) = y(2*pi)", "y'(0) = y'(2*pi)"],
    ),
    "integral condition": case("y'(x) = y(x)", "exp(x)", conditions=["int(y(s), s, 0, 1) = e - 1"]),
    "interior condition": case("y'(x) = -y(x)**2", "1/(1 + x)", (0, 3), ["y(1) = 1/2"]),
    "boundary layer": case("1e-6*y''(x) + y'(x) = 0", "1 - exp(-1e6*x)", conditions=["y(0) = 0", "y(1) = 1"]),
    "singular coefficient": case(
        "y''(x) + 2/x*y'(x) + y(x) = 0", "sin(x)/x", (0, 10), ["y(0) = 1", "y'(0) = 0"]
    ),
    "singular forcing": case(
        "y''(x) = 3/(4*sqrt(x))", "x**1.5", conditions=["y(0) = 0", "y'(0) = 0"], tolerance=1e-8
    ),
    "singular kernel on y'": case(
        "y'(x) + int(y'(s)/sqrt(x - s), s, 0, x) = 2*x + 8/3*x**1.5", "x**2", conditions=["y(0) = 0"]
    ),
    "derivative only inside": case(
        "int(y'(s)/sqrt(x - s), s, 0, x) + y(x) = 2*sqrt(x) + 1 + x", "1 + x", conditions=["y(0) = 1"]
    ),
    # Systems
    "scales apart": case(
        ["u' = 1e15*v", "v' = -1e-15*u"],
        {"u": "1e9*sin(x)", "v": "1e-6*cos(x)"},
        (0, 20),
        ["u(0) = 0", "v(0) = 1e-6"],
    ),
    "mixed orders, out of order": case(
        ["v(x) = int(u(s), s, 0, x)", "u''(x) = v(x) - u(x) - sin(x)"],
        {"u": "cos(x)", "v": "sin(x)"},
        (0, 3),
        ["u(0) = 1", "u'(0) = 0"],
    ),
    "named like Bessel": case(
        ["y1' = y2", "y2' = -y1"],
        {"y1": "sin(x)", "y2": "cos(x)"},
        (0, 2),
        ["y1(0) = 0", "y2(0) = 1"],
        unknowns=["y1", "y2"],
    ),
    # Fractional
    "order above one": case(
        "caputo(y, 1.5) + y(x) = 4*sqrt(x/pi) + x**2", "x**2", (0, 2), ["y(0) = 0", "y'(0) = 0"]
    ),
    "bagley-torvik": case(
        "y''(x) + caputo(y, 1.5) + y(x) = 1 + x", "1 + x", (0, 5), ["y(0) = 1", "y'(0) = 1"]
    ),
    "fractional boundary values": case(
        f"caputo(y, 1.5) = {math.gamma(2.5)}",
        "x**1.5 - x",
        conditions=["y(0) = 0", "y(1) = 0"],
        tolerance=1e-8,
    ),
    "fractional system": case(
        ["caputo(u, 0.5) = v(x)", "caputo(v, 0.5) = 1 + u(x) - x"],
        {"u": "x", "v": "2*sqrt(x/pi)"},
        (0, 1),
        ["u(0) = 0", "v(0) = 0"],
        1e-8,
    ),
    # Moved arguments
    "constant history": case(
        "y'(x) = -y(x - 1)",
        "1 - x + max(x - 1, 0)**2/2 - max(x - 2, 0)**3/6",
        (0, 3),
        ["y(0) = 1"],
        history=1,
    ),
    "conditions from the history": case("y''(x) = y(x - pi)", "cos(x)", (0, 5), history="cos(x)"),
    "jumps that never smooth": case(
        "y(x) = y(x - 1)/2 + 1", "where(x < 1, 1, where(x < 2, 1.5, 1.75))", (0, 2.5), history=0
    ),
    "moving window": case("y(x) = int(y(s), s, x - 1, x)/(1 - 1/e)", "exp(x)", (0, 3), history="exp(x)"),
    "endless past": case("y(x) = 2*int(exp(s - x)*y(s), s, -inf, x)", "exp(x)", (0, 3), history="exp(x)"),
    "autoconvolution": case("y(x) = exp(-x)*(1 - x) + int(y(x - s)*y(s), s, 0, x)", "exp(-x)", (0, 8)),
    "reflection": case("y(x) = x + (1 - x)/2 - y(1 - x)/2", "x"),
    "squared argument": case("y(x) = exp(x) - exp(x**2)/2 + y(x**2)/2", "exp(x)"),
    "point value": case("y(x) = x + y(1)/2", "x + 1"),
    "nested integrals": case("y(x) = 1 - int(int(y(r), r, 0, s), s, 0, x)", "cos(x)", (0, 12)),
    # Infinite domains
    "volterra on a half-line": case("y(x) = 1 - int(y(s), s, 0, x)", "exp(-x)", (0, "inf")),
    "constant limit": case("y'(x) = y(x)*(1 - y(x))", "1/(1 + exp(-x))", (0, "inf"), ["y(0) = 1/2"]),
    "algebraic decay": case(
        "y(x) = (1 - pi/4)/(1 + x**2) + int(y(s)/(1 + x**2), s, 0, inf)/2",
        "1/(1 + x**2)",
        (0, "inf"),
        tolerance=1e-8,
    ),
    "tail integral": case("y(x) = 3*exp(-x)/4 + int(exp(x - s)*y(s), s, x, inf)/2", "exp(-x)", (0, "inf")),
    "whole line": case(
        "y(x) = exp(-x**2) - exp(-x**2/2)*sqrt(pi/2)/4 + int(exp(-(x - s)**2)*y(s), s, -inf, inf)/4",
        "exp(-x**2)",
        ("-inf", "inf"),
    ),
    "left half-line": case("y(x) = 3*exp(x)/4 + int(exp(s - x)*y(s), s, -inf, x)/2", "exp(x)", ("-inf", 0)),
    "condition at infinity": case("y''(x) = y(x)", "exp(-x)", (0, "inf"), ["y(0) = 1", "y(inf) = 0"]),
    "late event": case(
        "y(x) = 1 + exp(-(x - 60)**2) - int(exp(-s)*(y(s) - 1), s, 0, inf)",
        "1 + exp(-(x - 60)**2)",
        (0, "inf"),
    ),
    "known infinite integral": case(
        "y(x) = int(exp(-s)*cos(x*s), s, 0, inf) - pi/8 + int(y(s), s, 0, 1)/2", "1/(1 + x**2)"
    ),
    "slow decay": case("y'(x) = -1e-25*y(x)", "exp(-1e-25*x)", (0, "inf"), ["y(0) = 1"], 1e-3),
    "far bump": case("y(x) = 1 + exp(-40*log(x/3e7)**2)", "1 + exp(-40*log(x/3e7)**2)", (0, "inf"), [], 1e-4),
    "late push": case(
        "y'(x) = 1e-20/(1 + (x/1e20)**2)**1.5", "1 + x/sqrt(1e40 + x**2)", (0, "inf"), ["y(0) = 1"], 1e-3
    ),
    "late bump under an integral": case(
        "y(x) = x + int(exp(-s) + exp(-100*log(s/1e20)**2)/s, s, 0, inf)", "x + 1 + sqrt(pi)/10"
    ),
    # What hides between the points, or in the linearised equation
    "layer of a long domain": case("y'(x) = exp(-3*x)", "(4 - exp(-3*x))/3", (0, 1e12), ["y(0) = 1"]),
    "peak of a product": case("y(x) = 1 + x**6*exp(-x)", "1 + x**6*exp(-x)", (0, 1e7), [], 1e-6),
    "two steps": case(
        *["y(x) = " * named + "x + tanh(1e7*(x - 0.6)) - tanh(1e7*(x - 0.60001))" for named in (1, 0)]
    ),
    "pulse in the history": case(
        "y(x) = 1 + y(x - 3)/2", "1 + exp(-1e7*(x - 1.3)**2)/2", (0, 2), history="exp(-1e7*(x + 1.7)**2)"
    ),
    "pulse in a rate, while tiny": case(
        ["u'(x) = 3e5*exp(-1e8*(x - 0.4)**2)*u(x)", "y(x) = 1 + u(x)"],
        {"y": "1 + 1e-23*exp(15*sqrt(pi)*(1 + erf(1e4*(x - 0.4))))"},
        conditions=["u(0) = 1e-23"],
        tolerance=1e-6,
    ),
    "deep dip": case("y'(x) = 2*x*y(x)", "exp(x**2 - 81)", (-9, 9), ["y(-9) = 1"], 1e-8),
    "dip within a piece": case(
        "y'(x) = 9.7*(x/67 - 0.5)*y(x)", "exp(4.85*x*(x/67 - 1))", (0, 67), ["y(0) = 1"], 1e-8
    ),
    "unstable start": case(
        "y'(x) = 200*(y(x) - 1)", "1 + exp(200*x)/2**32", (0, 1), ["y(0) = 1 + 2^(-32)"], 1e-3
    ),
    "beside a high resonance": case(
        "y''(x) + 4000*y(x) = (4000 - pi**2)*sin(pi*x)", "sin(pi*x)", conditions=["y(0) = 0", "y(1) = 0"]
    ),
    "growth to 1e200": case("y'(x) = y(x)", "exp(x)", (0, 460), ["y(0) = 1"], 1e-8),
    "root in a branch not taken": case(
        "y(x) = where(x > 0.5, sqrt(x - 0.25), 0.5)", "sqrt(max(x, 0.5) - 0.25)"
    ),
    "weak leading coefficient": case(
        "(x + 1e-9)**2*y'(x) = 1e-9", "2 - 1e-9/(x + 1e-9)", conditions=["y(0) = 1"], tolerance=1e-4
    ),
    "nearly no leading coefficient": case(
        "((x - 0.4)**2 + 1e-16)*(y(x) - 1) = 1e-16", "1 + 1e-16/((x - 0.4)**2 + 1e-16)", tolerance=1e-4
    ),
    "growing oscillation": case(
        "y''(x) - y'(x) + 400.25*(y(x) - 1) = 0",
        "1 + 1e-7*exp(x/2)*sin(20*x)",
        (0, 30),
        ["y(0) = 1", "y'(0) = 2e-6"],
        1e-2,
    ),
    "regrowth on a half-line": case(
        "y'(x) = sign(x - 30)*y(x)*(x < 60)", "exp(abs(min(x, 60) - 30) - 30)", (0, "inf"), ["y(0) = 1"], 1e-4
    ),
    "slope at infinity": case("y''(x) = y(x)", "exp(-x)", (0, "inf"), ["y(0) = 1", "y'(inf) = 0"]),
    "faint layer of a stiff integral": case(
        "y(x) = 1.0009 + 1e7*int(1 - y(s), s, 0, x)", "1 + 9e-4*exp(-1e7*x)", (0, "inf"), tolerance=1e-3
    ),
    "bump beside the start of a half-line": case(
        "y(x) = 1 + exp(-1000*log(x/5e-12)**2)", "1 + exp(-1000*log(x/5e-12)**2)", (0, "inf"), tolerance=1e-9
    ),
    # Two variables
    "one direction": case("u(x, t) = x + int(u(x, r), r, 0, t)", "x*exp(t)", PLANE),
    "volterra-fredholm": case(
        "u(x, t) = x*t - t**3/9 + int(int(u(s, r)**2, s, 0, 1), r, 0, t)", "x*t", PLANE
    ),
    "singular along t": case("u(x, t) = x*(1 - 2*sqrt(t)) + int(u(x, r)/sqrt(t - r), r, 0, t)", "x", PLANE),
    "kinked in both": case(
        "u(x, t) = 1 - (x**2 - x + 0.5)*(t**2 - t + 0.5)"
        " + int(int(abs(x - s)*abs(t - r)*u(s, r), r, 0, 1), s, 0, 1)",
        "1",
        PLANE,
    ),
    "waves in the plane": case(
        "u(x, t) = sin(30*x)*cos(3*t) - (1 - cos(30*x))/30*cos(3*t) + int(u(s, t), s, 0, x)",
        "sin(30*x)*cos(3*t)",
        PLANE,
        tolerance=1e-8,
    ),
    "ridge in the plane": case(
        "u(x, t) = 1/(1 + 4*(x - t)**2) - (atan(2) - log(5)/4)/2 + int(int(u(s, r), r, 0, 1), s, 0, 1)/2",
        "1/(1 + 4*(x - t)**2)",
        PLANE,
        tolerance=1e-8,
    ),
    "system in the plane": case(
        ["u(x, t) = x - x*t**2/2 + int(v(x, r)*x, r, 0, t)", "v(x, t) = t - 1/2 + int(u(s, t), s, 0, 1)"],
        {"u": "x", "v": "t"},
        PLANE,
    ),
}

UNSOLVABLE = {
    "pole": (case("y(x) = int(1 + y(s)**2, s, 0, x)", domain=(0, 3)), "blow-up", "1.5708"),
    "logarithmic blow-up": (case("y'(x) = exp(y(x))", None, (0, 2), ["y(0) = 0"]), "blow-up", "x = 1"),
    "vertical end": (case("y(x) = 1 - int(1/y(s), s, 0, x)"), "dead-end", "0.5"),
    "past a fold": (case("y(x) = 4*int((min(x, s) - x*s)*exp(y(s)), s, 0, 1)"), "no-solution", "0.87"),
    "just past a fold": (case("y(x) = 0.2500001 + int(y(s)**2, s, 0, 1)"), "no-solution", "No solution"),
    "eigenvalue, no solution": (case("y(x) = 1 + 3*int(x*s*y(s), s, 0, 1)"), "singular", "singular"),
    "eigenvalue, homogeneous": (
        case("y(x) = pi**2*int((min(x, s) - x*s)*y(s), s, 0, 1)"),
        "singular",
        "singular",
    ),
    "any constant at infinity": (
        case("y(x) = exp(-x)/2 + int(exp(x - s)*y(s), s, x, inf)", None, (0, "inf")),
        "singular",
        "singular",
    ),
    "root of a dip": (
        case("y(x) = (x - 0.5)**2 - 1e-3 + int(sqrt(y(s)), s, 0, 1)/1e6"),
        "undefined",
        "cannot be evaluated",
    ),
    "resonance": (
        case("y''(x) + y(x) = 0", None, (0, "pi"), ["y(0) = 0", "y(pi) = 0"]),
        "singular",
        "singular",
    ),
    "neumann": (case("y''(x) = cos(pi*x)", None, (0, 1), ["y'(0) = 0", "y'(1) = 0"]), "singular", "singular"),
    "divergent diagonal": (case("y(x) = 1 + int(y(s)/(x - s), s, 0, x)"), "divergent", "diverges"),
    "strongly divergent": (case("y(x) = 1 + int(y(s)/abs(x - s)**1.5, s, 0, 1)"), "divergent", "diverges"),
    "principal value": (case("y(x) = 1 + int(y(s)/(s - x), s, 0, 1)"), "divergent", "principal"),
    "divergent at infinity": (
        case("y(x) = int(1/(1 + s), s, 0, inf) + int(y(s), s, 0, x)"),
        "divergent",
        "diverges",
    ),
    "smoothing kernel": (
        case("int(exp(x*s)*y(s), s, 0, 1) = (exp(x + 1) - 1)/(x + 1)"),
        "ill-posed",
        "ill-posed",
    ),
    "inconsistent first kind": (case("int(y(s), s, 0, x) = 1 + x"), "unbounded", "x = 0"),
    "pole in the free term": (case("y(x) = 1/(1 - x) + int(y(s), s, 0, 0.5)/4"), "unbounded", "x = 1"),
    "not real": (case("y(x) = sqrt(0.5 - x) + int(y(s), s, 0, x)"), "undefined", "0.5"),
    "unstable": (
        case("y(x) = exp(-x)*2 - 1 + int(y(s), s, 0, x)", None, (0, 25)),
        "conditioning",
        "conditioning",
    ),
    "below rounding": (
        case("y(x) = 1 + int(x*s*y(s), s, 0, 1)", tolerance=1e-17),
        "conditioning",
        "conditioning",
    ),
    "nearly singular": (
        case("y(x) = x - 1/2 + 0.999999999*int(y(s), s, 0, 1)"),
        "conditioning",
        "conditioning",
    ),
    "high resonance": (
        case("y''(x) + 625*pi**2*y(x) = cos(pi*x)", None, (0, 1), ["y'(0) = 0", "y'(1) = 0"]),
        "singular",
        "singular",
    ),
    "oscillating null function": (
        case("y(x) = sin(pi*x) + 2*int(sin(44*pi*x)*sin(44*pi*s)*y(s), s, 0, 1)"),
        "singular",
        "singular",
    ),
    "a power can be added": (case("x*y(x) = x + 2.3*int(y(s), s, 0, x)"), "singular", "singular"),
    "undefined in a comparison": (case("y(x) = 1 + where(log(x - 2) < 0, 1, 2)"), "undefined", "evaluated"),
    "undefined in a sign": (case("y(x) = x + sign(log(y(x) - y(x) - 1))"), "undefined", "evaluated"),
    "undefined far out": (
        case("y(x) = 1 + exp(-x)*sqrt(1e9 - x)", None, (0, "inf"), tolerance=1e-4),
        "undefined",
        "evaluated",
    ),
    "growth is no blow-up": (case("y'(x) = y(x)", None, (0, 800), ["y(0) = 1"], 1e-4), "overflow", "range"),
    "slow growth": (case("y'(x) = 1e-15*y(x)", None, (0, "inf"), ["y(0) = 1"], 1e-3), "unsettled", "settle"),
    "slow drift": (case("y'(x) = 1e-9/(1 + x)", None, (0, "inf"), ["y(0) = 1"], 1e-3), "unsettled", "settle"),
    "slight slope": (
        case("y''(x) = 0", None, (0, "inf"), ["y(0) = 1", "y'(0) = 1e-9"], 1e-3),
        "unsettled",
        "settle",
    ),
    "a complex power can be added": (case("y(x) + 3*y(x/2) = 4"), "singular", "singular"),
    "free on a stretch": (case("max(abs(x - 0.4) - 0.1, 0)*(y(x) - 1) = 0"), "singular", "singular"),
    "a decaying mode is free": (
        case("y''(x) + 3*y'(x) + 2*y(x) = 2", None, (0, "inf"), ["y(0) = 1", "y(inf) = 1"]),
        "singular",
        "singular",
    ),
    "a decaying mode of an integral is free": (
        case("y(x) = 2*int(exp(x - s)*y(s), s, x, inf) - 1", None, (0, "inf")),
        "singular",
        "singular",
    ),
    "a mode trapped far out": (
        case(
            "y''(x) = (1 - 2*sech(x - 50)**2)*(y(x) - 1)",
            None,
            ("-inf", "inf"),
            ["y(-inf) = 1", "y(inf) = 1"],
        ),
        "singular",
        "singular",
    ),
    "faint logarithm": (case("y(x) = 1 + 1e-6*log(x)", tolerance=1e-2), "unresolved", "x = 0"),
    "faint pole of the slope": (
        case("x*y'(x) = 1e-8", None, (0, 1), ["y(0) = 1"], 1e-3),
        "unresolved",
        "x = 0",
    ),
    "narrow barrier": (
        case("y'(x) = 1 - 2*(abs(y(x) - 0.4) < 1e-9)", None, (0, 1), ["y(0) = 0"], 1e-4),
        "stuck",
        "0.4",
    ),
    "a root passes through zero": (
        case("y' = -1 - sqrt(y)", None, (0, 3), ["y(0) = 1"]),
        "dead-end",
        "0.613",
    ),
    "a root is held below zero": (
        case("y' = -1e-7 - sqrt(y)", None, (0, 3), ["y(0) = 1"]),
        "dead-end",
        "x = 2",
    ),
    "faint tail that diverges": (
        case("y(x) = exp(-x) + 1e-9/(1 + x) + exp(-x)*int(y(s), s, 0, inf)/2", None, (0, "inf"), (), 1e-4),
        "unsettled",
        "settle",
    ),
    "slowly reached switch": (
        case("y' = where(y < 0.5 + 2**-30, 2**-27, 1)", None, (0, 1), ["y(0) = 0.5"]),
        "conditioning",
        "conditioning",
    ),
    "never settles": (case("y'(x) = 1", None, (0, "inf"), ["y(0) = 0"]), "unsettled", "settle"),
    "oscillates for ever": (
        case("y(x) = 1 + int(sin(x)*exp(-s)*y(s), s, 0, inf)", None, (0, "inf")),
        "unsettled",
        "settle",
    ),
}
