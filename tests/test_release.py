"""What the releases promise. Later releases may add to these lists, and never take from them."""

import inspect
import json
import typing

import numpy as np
import pytest
import torch
import typer.main

import ldnn_cli
from ldnn_cli.cli.main import app
from ldnn_cli.collocation.adaptivity.planner import Cause
from ldnn_cli.problem.schema import ProblemFile, Samples, Smoothing
from ldnn_cli.problem.settings import Settings
from tests.conftest import ROOT, write

STORED = ROOT / "tests" / "stored"
REPORTS = {
    f"format-{number}-{name}": report
    for number in (1, 2)
    for name, report in json.loads((STORED / f"format-{number}-reports.json").read_bytes()).items()
}
NEEDED = inspect.Parameter.empty

SETTINGS = (
    "tolerance seed method preset time_limit layers activation gain quadrature train_points adam_steps "
    "lbfgs_steps gauss_newton_steps learning_rate max_pieces device adapt supervised"
)
SETTING_FLAGS = " --".join(["", *SETTINGS.replace("_", "-").split(), "no-adapt", "no-supervised"])
FLAGS = {
    "solve": "--equation -e --condition -c --domain --set --at --points --json --output -o --plot --save "
    "--quiet -q --solve-for --solutions --format --panels --watch" + SETTING_FLAGS,
    "compare": "--baseline -b --format --set --at --points --json --output -o --plot --panels --quiet -q"
    + SETTING_FLAGS.replace(" --method", ""),
    "trace": "--parameter -p --equation -e --condition -c --solve-for --domain --set --at --points --json "
    "--output -o --plot --quiet -q" + SETTING_FLAGS,
    "batch": "--jobs -j --scheduler --sweep --warm --out --resume --format --junit --markdown --output -o "
    "--set --at --json --quiet -q --solutions" + SETTING_FLAGS,
    "eval": "--at --points --derivative --json --output -o --plot --format --panels",
    "check": "--set --equation -e --condition -c --domain --solve-for",
    "init": "",
    "examples": "--copy",
    "schema": "",
}
FILE_KEYS = (
    "name description domain parameters g volterra fredholm equation equations unknowns conditions history "
    "breakpoints initial_guess exact functions data fit solver solve_for complex regularize bounds"
)
RESULT_KEYS = (
    "format name method status message cause tolerance error_estimate residual supervised points values "
    "exact residuals errors relative_error stages seconds seed pieces layers weights parameters fitted "
    "misfit variant warnings solve_for solutions regularization band"
)
CAUSES = (
    "blow-up conditioning dead-end divergent ill-posed no-solution singular size time-limit training "
    "unbounded undefined unidentifiable unfitted unresolved unsettled no-eigenvalue discord unstable "
    "overflow stuck"
)


def lost(released, present):
    return set(released.split()) - set(present)


@pytest.mark.parametrize(
    ("function", "positional", "keywords"),
    [
        (ldnn_cli.load, {"source": NEEDED, "parameters": None}, {}),
        (ldnn_cli.solve, {"problem": NEEDED}, {"strict": True, "progress": None}),
        (ldnn_cli.trace, dict.fromkeys(["problem", "parameter", "first", "last"], NEEDED), {"strict": True}),
        (ldnn_cli.load_solution, {"path": NEEDED}, {}),
        (ldnn_cli.Solution.__call__, {"self": NEEDED, "points": NEEDED, "derivative": 0}, {}),
        (ldnn_cli.Solution.plot, {"self": NEEDED, "path": None}, {"panels": (), "derivative": 0}),
        (ldnn_cli.Solution.report, {"self": NEEDED}, {}),
        (ldnn_cli.Solution.save, {"self": NEEDED, "path": NEEDED}, {}),
    ],
)
def test_signatures(function, positional, keywords):
    signature, released = inspect.signature(function), positional | keywords
    assert list(signature.parameters)[: len(positional)] == list(positional)
    assert {name: signature.parameters[name].default for name in released} == released
    signature.bind(*positional, **keywords)
    signature.bind(**{name: None for name, default in released.items() if default is NEEDED})


def test_python_names():
    assert not lost(
        "ConvergenceError Problem ProblemError Solution Trace load load_solution solve trace",
        ldnn_cli.__all__,
    )
    problem, lines = ldnn_cli.load("exp2"), []
    assert isinstance(problem, ldnn_cli.Problem)
    assert (problem.name, problem.variables, problem.unknowns) == ("exp2", ("x",), ("y",))
    assert (problem.domain, problem.parameters) == (((0, 1),), {})
    solution = ldnn_cli.solve(problem, progress=lines.append)
    assert (solution.status, solution.converged, solution.message) == ("converged", True, "")
    assert (solution.problem, solution.fitted, type(lines[0])) == (problem, {}, str)
    errors = solution.errors
    assert max(solution.error_estimate, errors.max, errors.l2_train, errors.l2_test) < 1e-10
    assert isinstance(solution.network, torch.nn.Module)
    assert solution.network(torch.zeros(3, 1, dtype=torch.float64)).shape == (3, 1)


def test_exceptions():
    assert issubclass(ldnn_cli.ProblemError, ValueError)
    with pytest.raises(ldnn_cli.ConvergenceError) as caught:
        ldnn_cli.solve("exp2", tolerance=1e-18)
    assert caught.value.solution.status == "inaccurate"


def test_commands_and_flags():
    def flags(command):
        return [flag for option in command.params for flag in (*option.opts, *option.secondary_opts)]

    root = typer.main.get_command(app)
    assert not lost("--version --debug --install-completion --show-completion", flags(root))
    for name, released in FLAGS.items():
        assert not lost(released, flags(root.commands[name])), name


def test_keys_settings_and_causes():
    assert not lost(FILE_KEYS, ProblemFile.model_fields)
    assert not lost(SETTINGS + " solutions", Settings.model_fields)
    assert not lost("file degree", Samples.model_fields)
    assert not lost("noise nonnegative order weight", Smoothing.model_fields)
    assert not lost(CAUSES, typing.get_args(Cause))


def test_json_keys(ldnn):
    solved = json.loads(ldnn("solve", "exp2", "--json").out)
    assert not lost(RESULT_KEYS, solved)
    assert not lost("max l2_train l2_test", solved["errors"])
    assert not lost("name steps seconds initial_loss loss", solved["stages"][0])
    fitted = json.loads(ldnn("solve", "growth-fit", "--json").out)
    assert not lost("value standard_error", fitted["fitted"]["k"])
    assert not lost("count rms max reduced_chi_squared", fitted["misfit"])
    path = write("p.yaml", "equation: y(x) = 1 + 3*int(y(s), s, 0, 1)")
    compared = json.loads(ldnn("compare", path, "-b", "adm", "-b", "fnn", "--json").out)
    assert [result["cause"] for result in compared["results"]] == [None, "diverged", "not-applicable"]
    batch = json.loads(ldnn("batch", path, "--json", "--jobs", "1").out)
    assert not lost(RESULT_KEYS + " file sweep passed", batch["results"][0])
    assert solved["format"] == compared["format"] == batch["format"] == 1


def test_json_keys_of_studies(ldnn):
    def printed(*words):
        return json.loads(ldnn(*words, "--json").out)

    solved = printed("solve", "-e", "y = 1 + i*k*int(y(s), s, 0, x)", "--set", "k=i")
    assert not lost("imaginary imaginary_parameters", solved)
    modes = printed("solve", "karhunen-loeve", "--solutions", "2")
    assert not lost("status message error_estimate relative_error parameters values", modes["solutions"][1])
    smoothed = printed("solve", "decay-spectrum", "--method", "spectral")["regularization"]
    assert not lost("weight rule misfit noise freedom order nonnegative", smoothed)
    traced = printed("trace", "-e", "u^3 - u = a", "--solve-for", "u", "--set", "u=-1.5", "-p", "a=-1:0.5")
    assert not lost(
        "format name parameter status message cause tolerance error_estimate seconds warnings branch folds "
        "branch_points",
        traced,
    )
    assert not lost("status error_estimate parameters largest points values after", traced["folds"][0])


def test_exit_statuses(ldnn, monkeypatch):
    assert ldnn("solve", "exp2").status == 0
    assert ldnn("solve", "exp2", "--tolerance", "1e-18").status == 1
    assert ldnn("solve", "-e", "y(x) = (").status == 2

    def interrupted(*args, **settings):
        raise KeyboardInterrupt

    monkeypatch.setattr("ldnn_cli.api.solve", interrupted)
    assert ldnn("solve", "exp2").status == 130


@pytest.mark.parametrize("name", REPORTS)
def test_saved_models_open_whole(name):
    """Release 1.0 wrote those of format 1, and 1.1 those of format 2. Never write them again."""
    solution, stored = ldnn_cli.load_solution(STORED / f"{name}.ldnn"), REPORTS[name]
    report = solution.report(np.column_stack(list(stored["points"].values()))).to_json()
    computed = {"values", "exact", "imaginary", "imaginary_exact", "band"}
    for found, wanted in zip(
        *([own, *(own.get("solutions") or ())] for own in (report, stored)), strict=False
    ):
        for key in computed & wanted.keys():
            for unknown, values in (wanted[key] or {}).items():
                pair = (np.array(own, float) for own in (found[key][unknown], values))
                np.testing.assert_allclose(*pair, rtol=1e-13, atol=1e-14)
        facts = wanted.keys() - computed - {"solutions"}
        assert {key: found[key] for key in facts} == {key: wanted[key] for key in facts}
    assert len(report["solutions"] or ()) == len(stored.get("solutions") or ())
    assert np.isfinite(solution.residuals(solution.default_points()[1:2])).all()


@pytest.mark.parametrize(
    ("name", "data"),
    [("swinging-spline", None), ("pattern", None), ("tables", [1, 1.5, 2, 7]), ("workbook", [10, 20])],
)
def test_a_model_of_format_2_keeps_its_tables_and_definitions(name, data, folder):
    """Release 1.1 misread these problems, and the saved networks solve what it read."""
    ldnn_cli.load_solution(STORED / f"format-2-{name}.ldnn").save("again")
    for path in (STORED / f"format-2-{name}.ldnn", "again"):
        solution = ldnn_cli.load_solution(path)
        points = solution.default_points()[1:-1]
        assert solution.residuals(points).max() < 1e-12 * solution.largest.max()
        assert (solution.problem.data and solution.problem.data.values.tolist()) == data


@pytest.mark.parametrize(
    ("name", "variable", "values"),
    [("unit-as-variable", "j", np.exp(0.125)), ("misread", "x", [np.e, 2 / 3])],
)
def test_a_saved_model_keeps_the_reading_it_was_trained_on(name, variable, values, folder):
    """Release 1.0 took the j of 1j for the variable, u[2] for a product and v⁽²⁾ for a square."""
    ldnn_cli.load_solution(STORED / f"format-1-{name}.ldnn").save("again")
    for path in (STORED / f"format-1-{name}.ldnn", "again"):
        solution = ldnn_cli.load_solution(path)
        assert solution.problem.variables == (variable,)
        np.testing.assert_allclose(solution(0.5), values, rtol=1e-10)
        assert np.max(solution.residuals(np.array([[0.5]]))) < 1e-8
