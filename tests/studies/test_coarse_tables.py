"""Coarse models in a study file, and their levels in CSV files."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from scipy import stats

from surrogate_rare.cli import main

STUDY = """
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }

[failure]
above = 3

[run]
budget = 30
"""
MODELS = """
[model]
function = "models.py:fine"

[[coarse]]
command = ["echo", "{a}", "{b}"]
cost = 0.1
"""
BY_HAND = "[[coarse]]\ncost = 0.1\n"


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def fill(name):
    rows = rows_of(Path(name).read_text())
    for row in rows:
        row["output"] = float(row["b"]) + int(row["level"])
    with open(name, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return [int(row["level"]) for row in rows]


def test_a_command_as_the_coarse_model_of_a_function(cli):
    Path("models.py").write_text("def fine(a, b):\n    return b + 0.001 * a\n")
    Path("study.toml").write_text(STUDY + MODELS)
    assert "Coarse model 1 gave 0" in cli("check").out
    result = json.loads(cli("run --json").out)
    assert result["probability"] == pytest.approx(stats.norm.sf(3), rel=0.05)
    assert f"Total cost           {result['cost']:g} full runs" in cli("status").out
    assert {row["level"] for row in rows_of(cli("export").out)} == {"0"}
    cli("export --coarse -o all.csv")
    coarse = [row for row in rows_of(Path("all.csv").read_text()) if row["level"] == "1"]
    assert len(coarse) == result["coarse"][0]["n_calls"]
    assert all(row["output"] == row["b"] for row in coarse)
    Path("study.sqlite").unlink()
    cli("import all.csv")
    assert cli("export --coarse").out == Path("all.csv").read_text()


def test_levels_by_hand(cli, edit):
    Path("study.toml").write_text(STUDY + BY_HAND)
    cli("ask -n 13 -o next.csv")
    assert cli("ask --pending").out.count(",1,") == 10
    assert fill("next.csv") == [1] * 10 + [0] * 3
    assert "Added 13 runs" in cli("tell next.csv").out
    assert "13 known already" in cli("tell next.csv").out
    assert cli("ask --pending").out == "a,b,level,output\n"
    assert cli("ask -o next.csv").status == 0

    Path("more.csv").write_text("a,b,output\n0,0,5\n")
    assert "no column 'level'" in cli("tell more.csv").err
    assert "--replace" in cli("tell more.csv --level 1").err
    assert "1 taken back" in cli("tell more.csv --level 1 --replace").out
    assert "gave output = 1 on a coarse model" in cli("forget --list").out
    Path("more.csv").write_text("a,b,level,output\n1,1,0,1\n1,1,2,1\n")
    assert "line 3: level is 2" in cli("tell more.csv").err
    status = json.loads(cli("status --json").out)
    assert (status["n_calls"], status["cost"], status["outputs"][0]) == (3, 4.0, 0.0)


def test_a_stored_journal_keeps_its_levels_and_the_points_handed_out(cli):
    """The sample has ten runs at either level, and one more handed out."""
    Path("study.toml").write_text(STUDY + BY_HAND)
    shutil.copy(Path(__file__).with_name("coarse-1.sqlite"), "study.sqlite")
    rows = rows_of(cli("export --coarse").out)
    assert [row["level"] for row in rows] == ["0"] * 10 + ["1"] * 10
    assert all(float(row["output"]) == float(row["b"]) + int(row["level"]) for row in rows)
    assert len(rows_of(cli("ask --pending").out)) == 1
    assert json.loads(cli("status --json").out)["cost"] == 11


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("[[coarse]]\n", "[[coarse]] 1 cost is missing"),
        ("[coarse]\ncost = 3\n", "between 0 and 1"),
        (BY_HAND + "[[coarse]]\ncosts = 0.1\n", "Did you mean 'cost'"),
        (BY_HAND + 'function = "absent.py:f"\n', "[[coarse]] 1: "),
        (BY_HAND + '[model]\ncommand = ["echo"]\n', "give a command or a function"),
        ("[model]\ncoarse = 1\n", "a table of its own"),
        (BY_HAND + "[outputs]\nsag = {}\n", "one number"),
        (BY_HAND + "[model]\ngradient = true\n", "cannot go with gradients"),
        ('method = "subset"\n' + BY_HAND, "cannot learn from coarse"),
        (BY_HAND + "[intervals]\na.mean = [0, 1]\n", "do not go with [[coarse]]"),
    ],
)
def test_faults_in_the_file(cli, tables, words):
    Path("study.toml").write_text(STUDY + tables)
    done = cli("check --no-run")
    assert done.status == 2 and words in done.err


if __name__ == "__main__":  # in an empty folder, it writes the sample as study.sqlite
    Path("study.toml").write_text(STUDY + BY_HAND)
    main(["ask", "-n", "20", "-o", "next.csv"])
    fill("next.csv")
    main(["tell", "next.csv"])
    main(["ask"])
