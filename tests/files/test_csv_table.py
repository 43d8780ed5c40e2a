import io
import math
from pathlib import Path

import openpyxl
import pytest

import ldnn_cli
from ldnn_cli.problem.observations import read_observations
from ldnn_cli.problem.samples import read_function
from ldnn_cli.problem.schema import Samples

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
        CLEAN.replace("x,y\n", "x,y\nmin,mol/L\n"),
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
        read_function((CLEAN + "0.5,7\n").encode(), Samples(file="f.csv"), "f")


def test_a_guessed_sigma_is_named():
    (warning,) = observations("x,y,err\n0,1.5,0.1\n1,2.5,0.2\n").warnings
    assert "err serve as sigma" in warning
    assert not observations("x,y,sigma\n0,1.5,0.1\n1,2.5,0.2\n").warnings


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_our_own_output_is_read_back(ldnn, ending):
    assert ldnn("solve", "exp1", "--output", f"y.{ending}").status == 0
    content, solution = Path(f"y.{ending}").read_bytes(), ldnn_cli.solve("exp1")
    data, function = observations(content), read_function(content, Samples(file="y"), "f")
    assert data.sigma is None
    assert data.values.tolist() == function.values.tolist() == solution(data.points[:, 0]).tolist()


@pytest.mark.parametrize(
    ("content", "count", "words"),
    [
        ("0,1\n0.0,1.5\n0.5,2.5\n", 2, "numbers of the columns"),
        ("0,1\n0.5,1.5\n1.0,2.5\n", 2, "numbers of the columns"),
        (",0,1\n0,0.25,1.5\n1,0.5,2.5\n", 2, "numbers of the columns"),
        ("0,1\n0.25,1.5\n0.5,2.5\n", 3, "read as a point"),
        ("0,1\n0.5,1.5\n1,2\n", 3, ""),
    ],
)
def test_the_header_that_pandas_makes_up(content, count, words):
    data = observations(content)
    assert (len(data.values), len(data.warnings)) == (count, bool(words))
    assert words in "".join(data.warnings)


ROWS = [f"{k / 4000!r},{math.sin(k)!r},{k % 7}" for k in range(4000)]


def long_table(rows):
    return "\n".join(["x,y,note", *rows, ""])


@pytest.mark.parametrize(
    "change",
    [
        str,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "  "),
        lambda text: text.replace(",3\n", ",3\n# so far\n\n,,\n"),
        lambda text: text.replace(",3\n", ",three\n0.5,NA,\n0.5,,\n"),
        lambda text: text.replace(",6\n", ",6\nx,y,note\n"),
        lambda text: text.replace("e-", "D-").replace("-", "−"),
    ],
)
def test_a_long_table_reads_as_a_short_one(change):
    data = observations(change(long_table(ROWS)))
    assert data.values.tolist() == [math.sin(k) for k in range(4000)]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("0.5,inf,1", "column 2: 'inf' is not"),
        ("0.5,1_0,1", "column 2: '1_0' is not"),
        ("0,5,1,5", "column 4: this row has more"),
        ("7,1,1", "column 1: this point lies outside"),
    ],
)
def test_a_fault_far_down_is_placed(row, words):
    with pytest.raises(ldnn_cli.ProblemError, match=f"row 3003, {words}"):
        observations(long_table([*ROWS[:3000], "# then", row, *ROWS[3000:]]))


def test_workbooks():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About these measurements"])
    for name in ("first", "second"):
        sheet = book.create_sheet(name)
        for row in (["Run 7"], [], ["x [m]", "y"], [0, 1.5], [0.5, None], [1, "2.5"]):
            sheet.append(row)
    book.save(content)
    data = observations(content.getvalue())
    assert data.values.tolist() == [1.5, 2.5]
    assert "the sheet 'first'" in " ".join(data.warnings)
    for damaged in (content.getvalue()[:-99], b"\xd0\xcf\x11\xe0" + bytes(99)):
        with pytest.raises(ldnn_cli.ProblemError, match="xlsx workbook"):
            observations(damaged)


@pytest.mark.parametrize(
    "head",
    ["x,y [V],sigma [mV]", "x,y,sigma (%)", "x,y(x) / V,sd / mV", "x,y,sigma\ns,V,mV", "x,y,sd\n[s],[V],[%]"],
)
def test_a_sigma_in_other_units_than_its_values_is_warned_of(head):
    assert "sigma is headed" in observations(f"{head}\n0,1,10\n1,2,10\n").warnings[-1]


@pytest.mark.parametrize(
    "head", ["x,y (V),sigma [V]", "x,y(x),sigma(y)", "x,y [%],sigma [%]", "x,y(x),sigma [V]"]
)
def test_a_sigma_in_the_units_of_its_values_is_read(head):
    data = observations(f"{head}\n0,1,10\n1,2,20\n")
    assert (data.sigma.tolist(), data.warnings) == ([10, 20], ())


@pytest.mark.parametrize(
    "content", ["signal,x\n2,0\n4,1\n", ",x,y\n0,0,2\n1,1,4\n", "n,f,x\n7,2,0\n8,4,1\n", "x,y\n0,2\n1,4\n"]
)
def test_a_sampled_function_finds_its_variable_by_name(content):
    function = read_function(content.encode(), Samples(file="f.csv"), "f", ["x"])
    assert (function.points.tolist(), function.values.tolist()) == ([0, 1], [2, 4])


@pytest.mark.parametrize(
    ("content", "values", "words"),
    [
        ("x,y\n0,1\n#DIV/0!,5\n0.5,#VALUE!\n1,2\n", [1, 2], "skipped 2 missing"),
        ("x,y\n#DIV/0!,#REF!\nNaN,NaN\n0.1\n0,1\n1,2\n", [1, 2], "skipped 3 missing"),
        ("n,x,y\nA,0,1\n#2,0.25,5\n# 3,0.5,6\nB,1,2\n", [1, 5, 2], "read 1 row(s) whose label"),
        ("n,x,y\n#1,0,1\n#2,1,2\n", [1, 2], "read 2 row(s) whose label"),
        ("x,y,n\n0,1,1\n#0.25,5,2\n% 0.5,6,3\n# note\n1,2,4\n", [1, 2], "skipped 2 row(s) of numbers behind"),
        ("x,y\n#0,7\n0,1\n1,2\n", [1, 2], "skipped 1 row(s) of numbers above"),
        ('x,y,note\n0,1,"repeat of\n1,7"\n1,2,ok\n', [1, 2], "took 1 row(s) of numbers for the rest"),
        ('"y\r\n(V)";"x\r\n(s)"\r\n1;0\r\n2;1\r\n', [1, 2], ""),
        ('x,y,note\n0,1,5" disc\n0.5,3,"open\n1,2,ok\n', [1, 3, 2], "ignored"),
        ("Range,0,3\nGain,1,2\nx,y\n0,1\n1,2\n", [1, 2], "skipped 2 row(s) of numbers above"),
        ("Device,A\nGain,1,2\nx [s],y [V]\n0,1\n1,2\n", [1, 2], "skipped 1 row(s) of numbers above"),
        ("n,x,y\nA,0,1\nn,x,y\nB,1,2\n", [1, 2], "ignored"),
        ("x,y',y,y/x,y(x)^2\n0,7,1,7,7\n1,7,2,7,7\n", [1, 2], "y', y/x, y(x)^2"),
        ("x,y\n0 s,7 mV\n0.5,1\n1,2\n", [1, 2], "skipped 1 row(s) of numbers above"),
        ("x,y\n0,1\n# 0.2,5 outlier\n####,8\n1,2\n", [1, 2], "skipped 2 row(s) of numbers behind"),
        ("x,y\n0,1\n0.5,Err:502\n1,2\n", [1, 2], "skipped 1 missing"),
        ("x;y\n0;2.400\n1;883\n", [2.4, 883], "read with a decimal point"),
        ("x/s,y / mV\n0,1\n1,2\n", [1, 2], ""),
        ('x,y\n0,"1,241"\n1,"1,241.6"\n', [1241, 1241.6], ""),
        ("x;y\n0;1.241\n0,5;2,125\n1;1.241,6\n", [1241, 2.125, 1241.6], ""),
        ("x\ty\n0\t1 241,600\n1\t12\u00a0345\n", [1241.6, 12345], ""),
        ("x;y\n0;1'241.5\n1;-1,234,567\n", [1241.5, -1234567], ""),
        ("0,5 100,5\n0,75 200,25\n", [100.5, 200.25], ""),
    ],
)
def test_every_row_is_read_or_counted(content, values, words):
    data = observations(content)
    assert data.values.tolist() == values
    assert words in " ".join(data.warnings) and bool(words) == bool(data.warnings)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,y'\n0,1\n1,1\n", "no column is named after an unknown"),
        ("x,y/x\n0,1\n1,1\n", "no column is named after an unknown"),
        ("x;y\n0.5;1.241,6\n1;2\n", "row 2, column 1: it is ambiguous"),
        ("x;y\n0;1,5\n1;1,241.6\n", "row 2, column 2: it is ambiguous"),
        ('x,y,note\n0,1,"a\nb"\n1,abc,c\n', "row 4, column 2"),
    ],
)
def test_what_would_be_misread_is_refused(content, words):
    with pytest.raises(ldnn_cli.ProblemError, match=words):
        observations(content)


def test_marks_far_down_a_long_table_count():
    rows = [f"0,{k:04};{1 + k % 9}.{k % 1000:03}" for k in range(4000)]
    data = observations("\n".join(["x;y", *rows, "#0,9;1", "1;1.241,6"]))
    assert data.values[[1, 3999, 4000]].tolist() == [2001, 4999, 1241.6]
    assert "skipped 1 row(s)" in data.warnings[0]


def test_a_sheet_is_found_far_down_or_by_its_name(folder):
    book = openpyxl.Workbook()
    for row in [["note"]] * 250 + [["x", "y"], [0, 1], [1, 2]]:
        book.active.append(row)
    sheet = book.create_sheet("2024")
    for row in (["x", "y"], [0, 10], [1, 20]):
        sheet.append(row)
    book.save("b.xlsx")
    assert ldnn_cli.load({"equation": "y = x", "data": "b.xlsx"}).data.values.tolist() == [1, 2]
    table = {"file": "b.xlsx", "sheet": 2024}
    problem = ldnn_cli.load({"equation": "y = f(x)", "data": table, "functions": {"f": table}})
    assert problem.data.values.tolist() == problem.functions["f"].values.tolist() == [10, 20]
    with pytest.raises(ldnn_cli.ProblemError, match="use one of Sheet, 2024"):
        ldnn_cli.load({"equation": "y = x", "data": {"file": "b.xlsx", "sheet": "March"}})
