import pytest

import ldnn_cli
from ldnn_cli.problem.tables import read_function, read_observations

CLEAN = "x,y\n0,1.5\n0.25,2.25\n0.5,-0.125\n1,4\n"


def observations(content, unknowns=("y",)):
    content = content if isinstance(content, bytes) else content.encode()
    return read_observations(content, "d.csv", ("x",), unknowns, [(0, 1)])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le")),
        ("Température à 20°\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("-", "−").replace("4", "４"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("x,y", "X,Y"),
        CLEAN.replace("x,y", '"x [m]","y(x)"'),
        CLEAN.replace("x,y", "# x,y"),
        CLEAN.replace("x,y\n", ""),
        CLEAN.replace("x,y\n", "x,y\n[s],[m]\n"),
        "sep=,\nRun 7, second try\n# saved 2024\n" + CLEAN,
        "Samples,4\nRate,100\n\n" + CLEAN,
        "y,x\n4,1\n1.5,0\n-1.25E-01,0.5\n2.25,0.25\n",
        ",x,y\n0,0,1.5\n1,0.25,2.25\n2,0.5,-0.125\n3,1,4\n",
        'x,y\n"0","1,5"\n"0,25","2,25"\n"0,5","-0,125"\n1,4\n',
    ],
)
def test_tables_as_people_save_them(content):
    data = observations(content)
    assert (data.points[:, 0].tolist(), data.values.tolist()) == ([0, 0.25, 0.5, 1], [1.5, 2.25, -0.125, 4])


def test_missing_values_are_skipped_and_counted():
    data = observations("x,u,v\n0,,NaN\n0.5,2,#N/A\n1,3,4\n", ("u", "v"))
    assert (data.unknown.tolist(), data.values.tolist()) == ([0, 0, 1], [2, 3, 4])
    assert data.warnings == ("d.csv: skipped 3 missing value(s)",)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "0.75,abc\n", "row 6, column 2: 'abc' is not a number"),
        (CLEAN + "0,75,3,5\n", "row 6, column 3"),
        ("x,y\n0,25,1,5\n0,75,2,5\n", "row 2, column 3: this row has more"),
        (CLEAN + "7,1\n", "row 6, column 1: this point lies outside"),
        ("x;y\n0;1,234\n1;2,345\n", "row 2, column 2: it is ambiguous"),
        ("x;y\n0.5;1,25\n1;2\n", "ambiguous"),
        ("0,1,2\n1,2,3\n", "without a header"),
        ("t,y\n0,1\n1,2\n", "no column is named 'x'"),
        ("x,y,y\n0,1,2\n1,2,3\n", "a second column"),
        ("x,y,sigma\n0,1,0\n1,2,1\n", "row 2, column 3: sigma must be positive"),
        ("x y sigma\n0 1 1\n0.5 1\n1 2 1\n", "which is ambiguous"),
        ("x,y\n", "no rows"),
    ],
)
def test_ambiguous_tables_are_refused(content, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        observations(content)


def test_a_function_has_one_value_at_a_point():
    with pytest.raises(ldnn_cli.ProblemError, match="row 6, column 2: a second, different value"):
        read_function((CLEAN + "0.5,7\n").encode(), "f.csv", "f", 5)
