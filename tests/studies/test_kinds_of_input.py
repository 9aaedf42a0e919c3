import csv
from pathlib import Path

import numpy as np
import pytest

STUDY = """
[inputs]
corner = { distribution = "choice", values = ["min", "-40C", "max"], chances = [0.1, 0.8, 0.1] }
shocks = { distribution = "poisson", mean = 2 }
load = { distribution = "normal", mean = 0, std = 1 }
grade = "S355"

[model]
command = ["awk", '/max/ { n = 2 } /S355/ { print n + $2 / 4 + $3 }', "deck"]
templates = ["deck.template"]

[failure]
above = 5

[run]
budget = 12
"""


@pytest.fixture
def study(cli):
    Path("study.toml").write_text(STUDY)
    Path("deck.template").write_text("{corner:>6} {shocks:d} {load} {grade}\n")


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def output_of(row):
    return 2 * (row["corner"] == "max") + float(row["shocks"]) / 4 + float(row["load"])


def test_text_goes_through_the_deck_the_journal_and_the_report(cli, study, edit):
    assert "corner = -40C" in cli("check").out
    assert cli("run").status == 3 and cli("export -o runs.csv").status == 0
    rows = rows_of("runs.csv")
    assert {row["corner"] for row in rows} == {"min", "'-40C", "max"}
    assert [float(row["output"]) for row in rows] == pytest.approx([*map(output_of, rows)], 1e-5)
    assert cli("report").status == 0
    page = Path("study.html").read_text("utf-8")
    assert "The values of corner" in page and "constant S355" in page

    edit(
        '"min", "-40C", "max"], chances = [0.1,', '"max", "-40C", "new", "min"], chances = [0.05, '
    )
    edit("0.8, 0.1]", "0.8, 0.05, 0.1]")
    assert cli("import runs.csv").status == 0 and cli("export -o again.csv").status == 0
    assert rows_of("again.csv") == rows


def test_runs_by_hand(cli, study):
    assert cli("design --count 6 --reach 3 -o first.csv").status == 0
    assert cli("design --extend first.csv --count 3 --reach 3 -o more.csv").status == 0
    assert cli("ask -n 4 -o asked.csv").status == 0
    rows = [row | {"output": output_of(row)} for row in rows_of("first.csv") + rows_of("asked.csv")]
    lines = [",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)]
    Path("told.csv").write_text("\n".join(lines).replace("min", "mini"))
    refused = cli("tell told.csv")
    assert refused.status == 2 and "told.csv, line" in refused.err and "'min'" in refused.err
    Path("told.csv").write_text("\n".join(lines).replace("min", "MIN").replace("'", ""))
    assert cli("tell told.csv").status == 0
    assert len(cli("export").out.splitlines()) == 11
    assert len(cli("ask --pending").out.splitlines()) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.8, 0.1]", "0.9]", "corner: chances must be a list of 3"),
        ('"min",', '"max",', "corner: Choice: a value is given twice"),
        ("mean = 2", "mean = -2", "shocks: mean must be positive"),
        ('"poisson", mean = 2', '"binomial", trials = 2', "shocks: chance is missing"),
        ('"S355"', '"355"', "grade: Give a number with no quotation marks"),
    ],
)
def test_bad_entries(cli, study, edit, old, new, message):
    edit(old, new)
    assert message in cli("check").err


COPULAS = """
[[copula]]
family = "student"
correlation = { shocks.load = 0.5 }
df = 4

[[copula]]
family = "Gumbel"
inputs = ["a", "b"]
tau = 0.9
"""


def test_copulas(cli, study, edit):
    uniform = '{ distribution = "uniform", low = 0, high = 1 }'
    edit('grade = "S355"', f'grade = "S355"\na = {uniform}\nb = {uniform}\n{COPULAS}')
    edit("budget = 12", 'budget = 12\nmethod = "monte-carlo"')
    assert cli("run").status == 3 and cli("report").status == 0
    assert "which ties the upper tails (0.93)" in Path("study.html").read_text("utf-8")
    assert cli("export -o runs.csv").status == 0
    assert all(abs(float(row["a"]) - float(row["b"])) < 0.25 for row in rows_of("runs.csv"))
    edit("df = 4", "dof = 4")
    assert "[[copula]] Unknown key for student: 'dof'" in cli("check").err


def test_a_law_fitted_to_a_column(cli, study, edit):
    Path("loads.csv").write_text("day,load\n1,4.1\n2,5.3\n3,\n4,3.2\n5,4.8\n6,6.0\n7,4.4\n")
    law = '"fitted", data = "loads.csv", column = "load", family = "normal"'
    edit('"normal", mean = 0, std = 1', law)
    edit("budget = 12", 'budget = 12\nmethod = "monte-carlo"')
    assert "load = 4.63333" in cli("check --no-run").out
    assert cli("run").status == 3 and cli("report").status == 0
    page = Path("study.html").read_text("utf-8")
    assert "The fit of load" in page and "Probability with it alone" in page and "weibull" in page


FIELD = """
[inputs.soil]
distribution = "lognormal"
mean = [1, 2, 3]
cov = 0.3
field = { points = "nodes.csv", columns = ["x", "y"], numbers = "node", length = 5, terms = 2 }

[model]
command = ["awk", "{ print $1 * $2 * $3 + sum; sum += $1 * $2 * $3 }", "deck"]
templates = ["deck.template"]

[failure]
above = 50

[run]
budget = 8
method = "monte-carlo"
"""


def test_a_field_as_a_table_in_the_deck_and_in_csv(cli, edit):
    Path("study.toml").write_text(FIELD)
    Path("nodes.csv").write_text("node,x,y\n7,0,1\n8,1,1\n9,3,4\n")
    Path("deck.template").write_text("0 0 0\r\n{soil.number} {soil.y:.1f} {soil:.9e}\r\n")
    assert "2 terms keep" in cli("check").out
    assert cli("run").status == 3 and cli("export -o runs.csv").status == 0
    rows = rows_of("runs.csv")
    values = np.array([[float(row[f"soil[{at}]"]) for at in range(3)] for row in rows])
    assert [float(row["output"]) for row in rows] == pytest.approx(values @ [7, 8, 36], rel=1e-5)
    assert cli("export -o runs.csv").status == 0 and cli("report").status == 0
    assert "The likeliest failing soil" in Path("study.html").read_text("utf-8")

    edit('method = "monte-carlo"', 'journal = "other.sqlite"')
    assert cli("ask -n 2 -o asked.csv").status == 0 == cli("ask --pending -o asked.csv").status
    assert cli("design --extend runs.csv --count 2").status == 0
    told = [f"{','.join([*row.values()][2:5])},1" for row in rows_of("asked.csv")]
    Path("told.csv").write_text("\n".join(["soil[0],soil[1],soil[2],output", *told]))
    assert cli("tell told.csv").status == 0 == cli("import runs.csv").status
    assert len(cli("ask --pending").out.splitlines()) == 1
    assert len(cli("export").out.splitlines()) == 11
