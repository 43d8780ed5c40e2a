import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.conftest import COMMAND, write

TABLE = "x,y\n0,1\n0.5,1.5\n1,2.1\n"
FIT = "parameters: {k: 1}\nequation: y(x) = k*(1 + x)\nfit: [k]\ndata: "


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("sub/m.csv", "batch p.yaml -o sub/m.csv"),
        ("sub/m.csv", "batch p.yaml --junit sub/../sub/m.csv"),
        ("sub/m.csv", "batch p.yaml --markdown link.csv"),
        ("sub/m.csv", "batch p.yaml -o sub/m.csv --set typo=1"),
        ("sub/m.csv\nbroken: [", "batch p.yaml -o sub/m.csv"),
        ("sub/sweep.csv", "batch p.yaml --out sub --sweep k=1,2"),
        ("sub\\m.csv", "solve p.yaml -o sub/m.csv"),
        ("sub\\m.csv", "solve p.yaml --save link.csv"),
        ("sub\\m.csv", "compare p.yaml -o sub/m.csv"),
        ("sub/m.csv", "solve p.yaml -o p.yaml"),
    ],
)
def test_no_output_replaces_an_input(ldnn, data, words):
    files = {
        write(name, text): text
        for name, text in [("sub/m.csv", TABLE), ("sub/sweep.csv", TABLE), ("p.yaml", FIT + data)]
    }
    os.link("sub/m.csv", "link.csv")
    outcome = ldnn(*words.split())
    assert (outcome.status, outcome.out) == (2, "") and "already an input" in outcome.err
    assert {path: path.read_text() for path in files} == files


def test_a_mistyped_resume_keeps_every_answer(ldnn):
    write("p.yaml", "parameters: {k: 1, a: 1}\nequation: y(x) = a + k*int(y(s), s, 0, x)")
    words = ["batch", "p.yaml", "--sweep", "k=1,2", "--out", "out", "--resume", "-o", "all.csv", "-j", "1"]
    assert ldnn(*words).status == 0
    before = {path: path.read_bytes() for path in (*Path("out").iterdir(), Path("all.csv"))}
    outcome = ldnn(*words, "--set", "aa=2")
    assert outcome.status == 2 and "all.csv is left as it was" in outcome.err
    assert {path: path.read_bytes() for path in before} == before
    assert [json.loads(path.read_bytes())["status"] for path in Path("out").glob("*.unsolved")] == [
        "invalid"
    ] * 2
    assert ldnn(*words).err.count("(kept)") == 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_full_disk_on_standard_output_costs_no_file(folder):
    with open("/dev/full", "w") as full:
        words = [*COMMAND, "solve", "exp2", "-q", "--plot", "y.svg", "-o", "y.csv"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, sorted(os.listdir())) == (2, ["y.csv", "y.svg"])
    assert done.stderr.startswith("Error: cannot write to standard output") and done.stderr.count("\n") == 2


@pytest.mark.parametrize("words", ["solve goursat --points 1024", "compare exp1 --points 300000"])
def test_too_many_rows_for_a_workbook_are_refused_before_solving(ldnn, monkeypatch, words):
    monkeypatch.setattr("ldnn_cli.solver.loop._iterate", None)
    outcome = ldnn(*words.split(), "-o", "y.xlsx")
    assert outcome.status == 2 and "a sheet holds only" in outcome.err


def test_a_forgotten_report_name_costs_no_problem_file(ldnn):
    first, second = (write(name, "equation: y = x") for name in ("a.yaml", "b.yaml"))
    assert ldnn("batch", "--markdown", first, second).status == 2
    assert first.read_text() == "equation: y = x"
