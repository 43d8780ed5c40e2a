import json

import jsonschema
import pytest
import yaml

import ldnn_cli
from ldnn_cli.problem.examples import examples
from tests.conftest import write

EQUATION = "equation: y(x) = k + int(y(s), s, 0, x)\n"


def test_merge_keys(folder):
    text = (
        "usual: &usual {k: 1, m: 2}\nrare: &rare {k: 3, n: 4}\n"
        "parameters:\n  m: 5\n  <<: [*usual, *rare]\n" + EQUATION
    )
    assert ldnn_cli.load(write("p.yaml", text)).parameters == {"m": 5, "k": 1, "n": 4}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('name: "\\U00110000"', "line 1: in double quotes"),
        ('name: "\\UFFFFFFFF"', "line 1: in double quotes"),
        ('data: "C:\\Users\\me\\d.csv"', "double each backslash"),
        ('data: "runs\\new.csv"', "with / in place of each backslash"),
        ('functions: {f: {file: "runs\\test.csv"}}', "with / in place of each backslash"),
        ("solver: {<<: 3}", "only a mapping"),
        ("solver: &a {<<: *a}", "levels"),
        ("unused: &a {k: 1}", "unknown key"),
    ],
)
def test_faults(folder, text, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        ldnn_cli.load(write("p.yaml", f"{text}\nparameters: {{k: 1}}\n{EQUATION}"))


def test_the_schema_agrees_with_the_reader(ldnn):
    text = ldnn("schema").out
    jsonschema.Draft202012Validator.check_schema(schema := json.loads(text))
    accepts = jsonschema.Draft202012Validator(schema).is_valid
    assert not any(f'"{word}"' in text for word in ("ge", "le", "gt", "lt"))
    assert [name for name, path in examples().items() if not accepts(yaml.safe_load(path.read_text()))] == []
    good = ["layers: 1,16,16,16,1", "layers: [1, 16, 16, 1]", "tolerance: 1e-8", "adam_steps: 1e3"]
    bad = ["layers: [1, 0, 16, 1]", "tolerance: 2.0", "tolerance: -1.0", "max_pieces: 0", "gain: 1000"]
    assert [line for line in good + bad if accepts({"solver": yaml.safe_load(line)})] == good
