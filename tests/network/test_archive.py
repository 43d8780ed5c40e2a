import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import ldnn_cli
from tests.conftest import ROOT, write


@pytest.mark.parametrize("name", ["exp1", "predator-prey", "goursat", "half-line", "fractional-relaxation"])
def test_a_saved_solution_gives_the_same_bits(ldnn, name):
    solved = json.loads(ldnn("solve", name, "--save", "model", "--json").out)
    assert json.loads(ldnn("eval", "model", "--json").out) == solved
    points = np.column_stack(list(solved["points"].values()))
    assert ldnn_cli.load_solution("model").table(points).T.tolist() == list(solved["values"].values())


def test_derivatives(ldnn):
    ldnn("solve", "exp2", "--save", "model")
    for order, wanted in ((1, -np.sin([0, 0.5, 1])), (2, -np.cos([0, 0.5, 1]))):
        values = json.loads(ldnn("eval", "model", "--at", "0,0.5,1", "--derivative", order, "--json").out)[
            "values"
        ]
        np.testing.assert_allclose(values["y" + "'" * order], wanted, atol=1e-9)


def test_logarithmic_pieces_are_saved_with_their_derivatives(folder):
    ldnn_cli.solve({"equation": "y(x) = sqrt(1 - x)"}).save("model")
    solution, x = ldnn_cli.load_solution("model"), 1 - np.geomspace(1e-5, 1, 6)
    assert not solution.mesh[0].affine
    np.testing.assert_allclose(solution(x, derivative=1), -0.5 / np.sqrt(1 - x), rtol=1e-7)
    with np.load("model") as archive:
        np.savez("cut.npz", **{**archive, "foci0": archive["foci0"][:, 1:]})
    with pytest.raises(ldnn_cli.ProblemError, match="damaged"):
        ldnn_cli.load_solution("cut.npz")


def test_data_travels_with_the_model(folder):
    table = write("f.csv", "0,0\n1,1\n")
    ldnn_cli.solve({"functions": {"f": "f.csv"}, "equation": "y(x) = f(x)"}).save("model")
    table.unlink()
    assert ldnn_cli.load_solution("model").residuals(np.array([[0.5]])) < 1e-14


def test_format_1_still_opens():
    """This file was written by the first release. Never write it again."""
    solution = ldnn_cli.load_solution(ROOT / "tests" / "stored" / "format-1.ldnn")
    x = np.linspace(0, 2, 9)
    np.testing.assert_allclose(solution(x), np.column_stack([np.abs(x - 1), 1 + x]), atol=1e-13)
    assert (solution.status, solution.problem.unknowns, solution.result.pieces) == (
        "converged",
        ("u", "v"),
        2,
    )
    assert solution.problem.functions["f"].values.tolist() == [1, 3]


def rewritten(**changes):
    with np.load("model") as archive:
        arrays = dict(archive)
    header = {**json.loads(arrays["header"].tobytes()), **changes}
    np.savez("changed.npz", **{**arrays, "header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return Path("changed.npz").read_bytes()


def test_bad_models_are_exit_2_with_the_cause(ldnn):
    ldnn("solve", "exp2", "--save", "model")
    whole = Path("model").read_bytes()
    np.savez("other.npz", a=np.zeros(3))
    for content, words in [
        (whole[: len(whole) // 2], "truncated"),
        (whole[:5000] + b"changed" + whole[5007:], "damaged"),
        (b"", "not a saved"),
        (b"name: exp1", "not a saved"),
        (Path("other.npz").read_bytes(), "not a saved"),
        (rewritten(format=4), "newer format 4"),
        (rewritten(result=None), "damaged"),
        (
            rewritten(architecture={"variables": 1, "width": 10**9, "hidden": [16, 16], "unknowns": 1}),
            "damaged",
        ),
    ]:
        outcome = ldnn("eval", write("bad", content))
        assert outcome.status == 2
        assert words in outcome.err
    assert "outside the domain" in ldnn("eval", "model", "--at", "1.5").err


def test_a_failed_write_leaves_the_old_file(folder, monkeypatch):
    solution, old = ldnn_cli.solve("exp2"), write("model", "old")

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(ldnn_cli.ProblemError, match="No space"):
        solution.save(old)
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("model", "old")]


def test_damage_to_an_arrays_header_is_a_clear_error(tmp_path):
    ldnn_cli.solve("exp2").save(path := tmp_path / "y.ldnn")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in ((b"}", b"("), (b"'descr'", b"'descr "), (b"False", b"[[[[[")):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content.replace(old, new, 1))
        with pytest.raises(ldnn_cli.ProblemError, match="damaged"):
            ldnn_cli.load_solution(path)


def test_a_principal_value_on_the_whole_line_is_saved(folder):
    equation = "y(x) + pv(y(s)/(s - x), s, -inf, inf)/pi = (1 - x)/(1 + x^2)"
    solution = ldnn_cli.solve({"domain": ["-inf", "inf"], "equation": equation}, strict=False, adapt=False)
    solution.save("model")
    assert ldnn_cli.load_solution("model")(1.0) == solution(1.0)


def test_weights_that_are_not_finite_do_not_open_as_converged(folder):
    ldnn_cli.solve("exp2").save("model")
    with np.load("model") as archive:
        np.savez("bad.npz", **{**archive, "pieces.biases.0": archive["pieces.biases.0"] * np.nan})
    with pytest.raises(ldnn_cli.ProblemError, match="not finite"):
        ldnn_cli.load_solution("bad.npz")


def test_a_model_loaded_in_inference_mode_gives_derivatives(folder):
    ldnn_cli.solve("exp2").save("model")
    with torch.inference_mode():
        solution = ldnn_cli.load_solution("model")
        inside = solution(0.5, derivative=1)
    assert inside == solution(0.5, derivative=1) == pytest.approx(-np.sin(0.5), abs=1e-12)
