import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ldnn_cli
from ldnn_cli.cli.options import SETTINGS
from ldnn_cli.problem.examples import examples
from ldnn_cli.problem.settings import Settings
from tests.conftest import COMMAND, interruptible, run_process, write

GROWTH = "y(x) = 1 + k*int(y(s), s, 0, x)"


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_json_follows_the_contract(ldnn):
    result = strict_json(ldnn("solve", "exp3", "--json", "--at", "0,1/2,1", "--seed", "5").out)
    assert (
        result
        | {
            "format": 1,
            "name": "exp3",
            "method": "ldnn",
            "status": "converged",
            "message": "",
            "tolerance": 1e-10,
            "supervised": False,
            "points": {"x": [0, 0.5, 1]},
            "seed": 5,
        }
        == result
    )
    assert result["values"]["y"] == pytest.approx([-2, -1.75, -1], abs=1e-13)
    assert set(result["errors"]) == {"max", "l2_train", "l2_test"}
    assert all({"name", "steps", "loss", "seconds"} <= set(stage) for stage in result["stages"])
    assert max(result["residual"], result["error_estimate"]) < 1e-13 < result["seconds"]


def test_a_miss_is_exit_1_with_json_and_a_reason(ldnn):
    outcome = ldnn(
        "solve",
        "-e",
        "y(x) = sqrt(1 - x) + int(y(s), s, 0, x)",
        "--domain",
        "0,2",
        "--json",
        "--at",
        "0,2",
        "--tolerance",
        "1e-4",
    )
    result = strict_json(outcome.out)
    assert (outcome.status, result["status"], result["errors"], result["values"]["y"][1]) == (
        1,
        "failed",
        None,
        None,
    )
    assert "cannot be evaluated near x = 1" in result["message"]


def test_a_crash_is_exit_1_with_json_and_no_traceback(ldnn, monkeypatch):
    monkeypatch.setattr("ldnn_cli.studies.dispatch.solve", lambda *args, **settings: 1 / 0)
    outcome = ldnn("solve", "exp1", "--json")
    assert (outcome.status, strict_json(outcome.out)["cause"]) == (1, "crash")
    assert "--debug" in outcome.err


def test_flags_override_the_file(ldnn):
    path = write(
        "p.yaml",
        f"parameters: {{k: 1}}\nequation: {GROWTH}\n"
        "solver: {tolerance: 1e-4, seed: 7, layers: [1, 20, 5, 1]}",
    )
    result = strict_json(
        ldnn(
            "solve", path, "--json", "--set", "k=2", "--tolerance", "1e-12", "--at", "1", "--adam-steps", "3"
        ).out
    )
    assert (result["tolerance"], result["seed"], result["layers"], result["stages"][0]["steps"]) == (
        1e-12,
        7,
        [1, 20, 5, 1],
        3,
    )
    assert result["values"]["y"] == pytest.approx([np.e**2], rel=1e-12)


def test_every_setting_has_a_flag():
    assert set(SETTINGS) == set(Settings.model_fields)


def test_an_equation_needs_no_file(ldnn):
    outcome = ldnn(
        "solve",
        "-e",
        "y' = k*y",
        "-c",
        "y(0) = 1",
        "--set",
        "k=-1",
        "--domain",
        "0,inf",
        "--at",
        "1,1e9",
        "--json",
    )
    assert strict_json(outcome.out)["values"]["y"] == pytest.approx([1 / np.e, 0], abs=1e-10)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve"], "give either"),
        (["solve", "exp9"], "no such file or example"),
        (["solve", "exp1", "--at", "2"], "outside the domain"),
        (["solve", "exp1", "--at", "0:1"], "1 coordinate"),
        (["solve", "exp1", "--set", "k=2"], "no parameter 'k'"),
        (["solve", "exp1", "--tolerance", "abc"], "tolerance cannot be abc"),
        (["solve", "exp1", "--layers", "2,8,8,1"], "do not fit"),
        (["solve", "exp1", "--device", "abacus"], "cannot be used"),
        (["solve", "exp1", "--plot", "a.bmp"], ".png"),
        (["solve", "exp1", "--save", "nowhere/model"], "cannot write here"),
        (["solve", "exp1", "--save", "same", "--output", "same"], "another output"),
        (["solve", "love", "--supervised"], "nothing to learn from"),
        (["compare", "--baseline", "guess"], "guess"),
        (["batch", ".", "--resume"], "--out"),
        (["batch", "."], "no .yaml"),
    ],
)
def test_bad_usage_is_exit_2_before_any_training(ldnn, words, message):
    outcome = ldnn(*words)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert "training 1" not in outcome.err


def test_check_warns_of_a_misprint(ldnn):
    outcome = ldnn(
        "check",
        write("p.yaml", "equation: y(x) = 1 + int(y(s), s, 0, x)\nexact: exp(1.0001x)"),
        "nothing.yaml",
    )
    assert outcome.status == 2
    assert "linear Volterra, second kind" in outcome.out
    assert "'exact' does not satisfy" in outcome.err


def test_check_accepts_every_bundled_problem(ldnn):
    outcome = ldnn("check", *examples())
    assert (outcome.status, outcome.err) == (0, "")


def test_init_writes_a_solvable_file_and_never_overwrites(ldnn):
    assert ldnn("init").status == 0
    assert ldnn_cli.solve("problem.yaml").errors.max < 1e-10
    write("problem.yaml", "mine")
    assert (ldnn("init").status, Path("problem.yaml").read_text()) == (2, "mine")


def test_examples_are_listed_and_copied_with_their_data(ldnn):
    assert "Love's equation" in ldnn("examples").out
    assert ldnn("examples", "growth-fit", "--copy", "out").status == 0
    assert len(ldnn_cli.load("out/growth-fit.yaml").data.values) == 40
    write("out/exp1.yaml", "mine")
    assert (ldnn("examples", "--copy", "out").status, Path("out/exp1.yaml").read_text()) == (2, "mine")


def test_schema_lists_the_keys(ldnn):
    schema = strict_json(ldnn("schema").out)
    assert {"equation", "volterra", "solver"} <= set(schema["properties"])
    assert schema["additionalProperties"] is False


@pytest.mark.parametrize(
    ("words", "status"), [(["--help"], 0), (["--version"], 0), (["solve", "-e", "y(x) = (1"], 2)]
)
def test_help_and_syntax_errors_import_nothing_heavy(words, status):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True
    )
    assert done.returncode == status
    assert not re.search(r"\| +(torch|numpy|scipy|matplotlib)$", done.stderr, re.MULTILINE)


@pytest.mark.usefixtures("folder")
def test_a_plain_console_gets_plain_text_and_no_slow_import():
    path = write("p.yaml", 'name: "方程 \\e[31m"\nequation: y(x) = 1 + int(y(s), s, 0, x)')
    outcome = run_process("solve", path, PYTHONIOENCODING="ascii", NO_COLOR="1", PYTHONPROFILEIMPORTTIME="1")
    assert (outcome.status, outcome.out.isascii()) == (0, True)
    assert "[31m" in outcome.out
    assert "\x1b" not in outcome.out + outcome.err
    assert "torch._dynamo" not in outcome.err
    assert "sympy" not in outcome.err


def test_ctrl_c_is_exit_130():
    with interruptible("solve", "exp1", "--preset", "paper") as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


def test_a_run_without_an_answer_prints_no_values(ldnn):
    outcome = ldnn("solve", "-e", "y(x) = log(x - 2)")
    assert outcome.status == 1
    assert "cannot be evaluated" in outcome.out
    assert "values" not in outcome.out.lower()


def test_a_flag_replaces_the_domain_of_a_file(ldnn):
    path = write("p.yaml", "domain: {t: [0, 1]}\nequation: y(t) = 1 + int(y(s), s, 0, t)")
    outcome = ldnn("solve", path, "--domain", "0,2", "--at", "2", "--json")
    assert strict_json(outcome.out)["values"]["y"] == pytest.approx([np.e**2], rel=1e-10)
    assert "--domain: the domain is empty" in ldnn("check", path, "--domain", "2,0").err


def test_check_shows_a_typed_equation_and_the_data_of_a_fit(ldnn):
    assert "y'(t) = -y(t)" in ldnn("check", "-e", "dy/dt = -y", "-c", "y(0) = 1").out
    shown = ldnn("check", "growth-fit").out
    assert "observations" in shown
    assert "(start value of the fit)" in shown
