"""Gradients in a study file, and in tables of runs."""

import csv
from pathlib import Path

import pytest

INPUTS = """[inputs]
a = { distribution = "normal", mean = 1, std = 1 }
b = { distribution = "normal", mean = 2, std = 1 }
[failure]
above = 30
"""
COMMAND = (
    INPUTS
    + r"""[model]
command = ["printf", 'y 7\nslope %s\nslope %s\nin b %s\n', "{a}", "{b}", "{b}"]
[outputs]
"""
)


def exported(cli):
    found = cli("export study.toml")
    assert found.status == 0
    return list(csv.DictReader(found.out.splitlines()))


@pytest.mark.parametrize(
    "rule",
    [
        r"{ regex = 'slope (\S+)' }",
        r"{ b = { regex = 'b (\S+)' }, a = { regex = '7\nslope (\S+)' } }",
    ],
)
def test_a_command_gives_its_gradient_by_a_rule(cli, rule):
    Path("study.toml").write_text(COMMAND + rf"y = {{ regex = 'y (\S+)', gradient = {rule} }}")
    assert "its gradient from standard output" in cli("check study.toml").out
    (run,) = exported(cli)
    assert [float(run[name]) for name in ("y", "d y/d a", "d y/d b")] == [7, 1, 2]


def test_a_gradient_that_is_not_written_is_named_and_the_run_kept(cli):
    Path("study.toml").write_text(COMMAND + r"y = { regex = 'y (\S+)', gradient = 'slopes.txt' }")
    checked = cli("check study.toml")
    assert "its gradient was not read: the program wrote no file slopes.txt" in checked.out
    assert "gave no gradient" in checked.err
    assert [(run["y"], run["crash"]) for run in exported(cli)] == [("7.0", "")]


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("y = { gradient = { c = { json = 'c' } } }", "Unknown input in output y: gradient: 'c'"),
        ("y = { gradient = true }", "must say where the program writes it"),
    ],
)
def test_a_bad_rule_is_refused_before_any_run(cli, ending, words):
    Path("study.toml").write_text(COMMAND + ending)
    assert words in cli("run study.toml").err
    assert not Path("study.sqlite").exists()


def test_a_function_is_said_to_give_its_gradient(cli):
    Path("solver.py").write_text("def area(a, b):\n    return a * b, [b, a]\n")
    Path("study.toml").write_text(INPUTS + '[model]\nfunction = "solver.py:area"\ngradient = true')
    assert cli("check study.toml").status == 0
    assert [float(exported(cli)[0][f"d output/d {name}"]) for name in "ab"] == [2, 1]


def test_gradients_are_asked_for_told_and_exported(cli):
    Path("study.toml").write_text(INPUTS + "[model]\ngradient = true")
    header = cli("ask study.toml").out.splitlines()[0]
    assert header == "a,b,output,d output/d a,d output/d b"
    Path("runs.csv").write_text("a,b,output\n1,2,2\n3,4,12\n")
    assert cli("tell study.toml runs.csv").status == 0

    Path("runs.csv").write_text(f"{header}\n1,2,2,2,1\n3,4,12,4,3\n")
    assert "holds something that the journal does not" in cli("ask study.toml -o runs.csv").err
    assert "2 known already" in cli("tell study.toml runs.csv").out
    runs = exported(cli)
    assert [(run["d output/d a"], run["d output/d b"]) for run in runs] == [
        ("2.0", "1.0"),
        ("4.0", "3.0"),
    ]

    assert cli("export study.toml -o all.csv").status == 0
    Path("study.sqlite").unlink()
    assert cli("tell study.toml all.csv").status == 0
    assert exported(cli) == runs


def test_a_column_that_is_lacking_is_named(cli):
    Path("study.toml").write_text(INPUTS)
    Path("runs.csv").write_text("a,b,output,d output/d a\n1,2,2,2\n")
    told = cli("tell study.toml runs.csv")
    assert "Added 1 runs" in told.out
    assert "no numbers under 'd output/d b'" in told.err
