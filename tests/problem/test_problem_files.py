import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldnn_cli import ProblemError, load
from ldnn_cli.expression.printing import show
from ldnn_cli.files.yaml_document import from_yaml
from ldnn_cli.problem.builder import build
from ldnn_cli.report.problem_text import kind_of
from tests.conftest import write

pytestmark = pytest.mark.usefixtures("folder")

CLEAN = "name: café\ndomain: [0, 2]\ng: 1 + x\nvolterra:\n  xi: 0.5\n  kernel: x - s\n  nonlinearity: y**2\n"
READ = "y(x) = (1 + x) + 0.5*int((x - s)*y(s)**2, s, 0, x)"
GROWTH = "equation: y(x) = 1 + int(y(s), s, 0, x)\n"


def read(text):
    return load(write("problem.yaml", text))


def complaint(text):
    with pytest.raises(ProblemError) as caught:
        read(text)
    return str(caught.value)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        f"```yaml\n{CLEAN}```\n",
        CLEAN.replace("  ", "\u00a0\u00a0"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace("\n", "\t\n"),
        CLEAN.replace("volterra", "Volterra").replace("g:", "G:").replace("xi", "ξ"),
        CLEAN.replace("0.5", "0,5"),
        CLEAN.replace("0.5", "5e-1"),
        CLEAN.replace("y**2", "y(s)²"),
        CLEAN.replace("1 + x", ">\n  1 +\n  x"),
        CLEAN.replace("x - s", "“x - s”"),
        "---\n# a comment\n" + CLEAN + "...\n",
    ],
)
def test_ordinary_files_read_as_the_clean_one(content):
    problem = read(content)
    assert (problem.name, problem.domain, show(problem.equations[0])) == ("café", ((0, 2),), READ)


def test_scalars_mean_what_the_author_meant():
    problem = read(
        "name: no\nparameters:\n  a: 010\n  b: 1/3\n  c: 1e-8\n  on: 2*a\ndomain: [-.inf, pi/2]\n"
        + GROWTH
        + "solver: {seed: 010, adapt: no, tolerance: 10^-8}"
    )
    assert problem.name == "no"
    assert problem.parameters == {"a": 10, "b": 1 / 3, "c": 1e-8, "on": 20}
    assert problem.domain == ((-math.inf, math.pi / 2),)
    assert (problem.settings.seed, problem.settings.adapt, problem.settings.tolerance) == (10, False, 1e-8)


@pytest.mark.parametrize(
    ("text", "variables", "unknowns"),
    [
        ("equation: x(t) = t(1 - t) + int(x(τ), τ, 0, t)", ("t",), ("x",)),
        ("equation: int(φ(s), s, 0, r) = sin(r)", ("r",), ("phi",)),
        (
            'equations: ["y1\'(t) = y2(t)", "y2\'(t) = -y1(t)"]\nconditions: [y1(0) = 0, y2(0) = 1]',
            ("t",),
            ("y1", "y2"),
        ),
        ('equations: ["y1\' = y2", "y2\' = -y1"]\nconditions: [y1(0) = 0, y2(0) = 1]', ("x",), ("y1", "y2")),
        ("equations: [S' = -S*E, E' = S*E]\nconditions: [S(0) = 1, E(0) = 1]", ("x",), ("S", "E")),
        ("equation: y(x) = y1(x + 1) + j0(x) + int(y(s), s, 0, x)", ("x",), ("y",)),
        ("equation: caputo(u, 0.5) = t\nconditions: u(0) = 0", ("t",), ("u",)),
        ("equation: y = 1 + int(y(t), t, 0, x)", ("x",), ("y",)),
        (
            "parameters: {e: 2, gamma: 3, λ: 4}\nequation: y(x) = e^x + gamma*Gamma(x) + lambda*y(0)",
            ("x",),
            ("y",),
        ),
    ],
)
def test_names_are_inferred(text, variables, unknowns):
    problem = read(text)
    assert (problem.variables, problem.unknowns) == (variables, unknowns)


def test_several_terms_of_each_kind():
    problem = read("domain: [-1, 3]\nvolterra: [{kernel: x}, {xi: 2}]\nfredholm: [{nonlinearity: sin(y)}]")
    wanted = "y(x) = int(x*y(s), s, -1, x) + 2*int(y(s), s, -1, x) + int(sin(y(s)), s, -1, 3)"
    assert show(problem.equations[0]) == wanted


def test_set_carries_on_to_derived_parameters_and_the_domain():
    path = write("p.yaml", "parameters: {b: 2*a, a: 1}\ndomain: [0, b]\n" + GROWTH)
    assert load(path, {"a": 3}).domain == ((0, 6),)
    with pytest.raises(ProblemError, match="no parameter 'c'"):
        load(path, {"c": 3})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no problem"),
        ("name: only", "no equation"),
        (CLEAN + "g: x", "duplicate key 'g', first given on line 3"),
        (CLEAN + "G: x", "duplicate key 'G'"),
        (CLEAN.replace("kernel", "kernal"), "did you mean 'kernel'"),
        (CLEAN + "tolerance: 1e-8", "under 'solver:'"),
        (CLEAN + "solver: {tolerence: 1e-8}", "did you mean 'tolerance'"),
        (CLEAN + "solver: {tolerance: -1}", "line 8: tolerance cannot be -1"),
        (CLEAN + "solver: {layers: [1, 100000, 4, 1]}", "512"),
        (CLEAN + GROWTH, "mixed"),
        (CLEAN + "---\n" + CLEAN, "second document"),
        (CLEAN.replace("0.5", "1,000"), "decimals or thousands"),
        (CLEAN.replace("[0, 2]", "[0, 1,5]"), "comma"),
        (CLEAN.replace("[0, 2]", "[2, 0]"), "reversed"),
        (CLEAN.replace("x - s", ""), "no value"),
        (CLEAN + "fredholm:", "no value"),
        (CLEAN.replace("x - s", "|x - s|"), "quotes"),
        (CLEAN.replace("1 + x", "!!python/object/apply:os.getcwd []"), "tags"),
        (CLEAN.replace("1 + x", "s"), "unknown name 's'"),
        (CLEAN.replace("1 + x", "sqrt(-1)"), "not a real number"),
        ("volterra: {xi: 0,5, kernel: 1}", "write 0.5"),
        ("volterra: {kernel: min(x, s)}", "cut this expression"),
        ("equations: [y(x) = int(y(s), s, 0, x)]", "cut this expression"),
        ("parameters: {a: b, b: a}\n" + GROWTH, "defined by each other"),
        ("parameters: {gamma: 2}\nequation: y(x) = gamma(1 - x)", "both a parameter and a function"),
        ("equation: y(x) = 1 + k*int(y(s), s, 0, x)", "unknown name 'k'"),
        ("equation: y(x) = 1 + int(K(x, s)*y(s), s, 0, x)", "unknown function 'K'"),
        ("parameters: {k: 1}\nequation: y(x) = int(y(k), k, 0, 1)", "already in use"),
        ("equation: y''(x) = y(x)\nconditions: y(0) = 1", "2 condition(s) needed"),
        (GROWTH + "conditions: y(0) = 1", "0 condition(s) needed"),
        ("equation: y'(x) = y(x)\nconditions: y(x) = 1", "cannot depend on the variable"),
        ("equation: y'(x) = y(x)\nconditions: y(2) = 1", "beyond the end"),
        ("equation: y(x) = y(x - 1)/2", "history"),
        ("equation: y(x) = int(y(s), s, 0, inf)", "beyond the end"),
        ("equation: y(x) = int(1, s, 0, y(x))", "limit that holds an unknown"),
        ("equation: caputo(y, 4.5) = 1", "caputo of order 4.5"),
        ("equation: y'''''(x) = 1", "order 4"),
        ("domain: {x: [0, 1], t: [0, 1]}\nequation: u'(x, t) = 1", "which variable it is for"),
        ("domain: {x: [0, inf], t: [0, inf]}\nequation: u(x, t) = 1", "infinite in both"),
        ("domain: {x: [0, 1], t: [0, 1], z: [0, 1]}\nequation: u(x, t, z) = 1", "3 variables"),
        (GROWTH + "breakpoints: [2]", "outside the domain"),
        (GROWTH + "exact: {u: 1}", "not an unknown"),
        (GROWTH + "data: nowhere.csv", "nowhere.csv"),
        ("parameters: {L: 1}\ndomain: [0, L]\nfit: [L]\n" + GROWTH, "sets the domain"),
        ("g: " + "[" * 5000, "levels"),
        (
            "a: &a [1, 1, 1, 1, 1, 1]\n"
            + "".join(
                f"{b}: &{b} [{', '.join(['*' + a] * 9)}]\n"
                for a, b in zip("abcdefgh", "bcdefghi", strict=True)
            ),
            "aliases",
        ),
        ("g: &loop [*loop]", "aliases"),
        ("#" * 1_000_001, "larger than"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not a text file"),
    ],
    ids=lambda value: repr(value)[-40:],
)
def test_bad_files_are_refused_with_the_cause(text, words):
    assert words in complaint(text)


def test_every_fault_comes_at_once_with_a_caret():
    message = complaint(
        "domian: [0, 1]\ng: exp(x\nvolterra:\n  kernel: x - z\n  nonlinearity: >\n    y +\n    sinn(y)\n"
    )
    assert [line.split(":")[0] for line in message.split("\n") if line.startswith("problem")] == [
        f"problem.yaml, line {n}" for n in (1, 2, 4, 7)
    ]
    assert "      kernel: x - z\n                  ^\n" in message
    assert "        sinn(y)\n        ^\n" in message


KEYS = [
    "g",
    "equation",
    "domain",
    "volterra",
    "parameters",
    "solver",
    "exact",
    "conditions",
    "fit",
    "kernel",
    "unknowns",
    "history",
    "breakpoints",
]
PARTS = [*(f"\n{key}: " for key in KEYS), *"[]{},:-'\"&*#|>?1xy ", "\n  ", "\n- ", "y(x) = 1", "k: ", "null"]


@settings(max_examples=700)
@given(
    st.sampled_from(["", GROWTH, CLEAN]),
    st.lists(st.sampled_from(PARTS), max_size=12).map("".join) | st.text(max_size=20),
)
def test_any_yaml_gives_a_problem_or_a_problem_error(start, text):
    with contextlib.suppress(ProblemError):
        assert build(from_yaml(start + text, "f"), "f", lambda name: b"").equations


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("exp3", "nonlinear Volterra-Fredholm, second kind"),
        ("abel", "linear Volterra, first kind, weakly singular"),
        ("beam", "nonlinear Fredholm integro-differential, order 4"),
        ("half-line", "linear Fredholm, second kind, infinite domain"),
        ("fractional-relaxation", "linear differential, fractional of order 0.5"),
    ],
)
def test_kinds(name, kind):
    assert kind_of(load(name)) == kind
