import numpy as np
import pytest

import surrogate_rare as sr
from surrogate_rare.cli import main
from surrogate_rare.files.tables import read_table

INPUTS = {"load": sr.Normal(mean=100, std=10), "span": sr.Uniform(low=2, high=4)}
STUDY = """
[inputs]
load = { distribution = "normal", mean = 100, std = 10 }
span = { distribution = "uniform", low = 2, high = 4 }
[model]
function = "solver.py:moment"
[failure]
above = 400
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "solver.py").write_text("def moment(load, span):\n    return load * span\n")


def written(arguments, name="out.csv"):
    assert main(["design", *arguments.split(), "-o", name]) == 0
    table = read_table(name)
    return np.column_stack([table.numbers(column) for column in INPUTS])


def test_the_command_writes_what_python_gives():
    design = sr.design
    for arguments, expected in {
        "-n 6": design.latin_hypercube(INPUTS, 6, maximin=True),
        "--kind latin-hypercube -n 6 --seed 3": design.latin_hypercube(INPUTS, 6, seed=3),
        "--kind sobol -n 5 --reach 4": design.sobol(INPUTS, 5, reach=4),
        "--kind halton -n 5": design.halton(INPUTS, 5),
        "--kind full-factorial --levels 3": design.full_factorial(INPUTS, levels=3),
        "--kind fractional-factorial": design.fractional_factorial(INPUTS),
    }.items():
        assert np.array_equal(written(arguments), expected)
    assert np.array_equal(
        written("--extend out.csv -n 3", "new.csv"), design.extend(INPUTS, expected, 3)
    )


def test_moving_particles_are_run_and_journalled(capsys):
    x = written("--kind moving-particles -n 2")
    assert (x.prod(1) > 400).sum() == 2
    capsys.readouterr()
    assert main(["export"]) == 0 and len(capsys.readouterr().out.splitlines()) == len(x) + 1


def test_moving_particles_write_every_output(tmp_path):
    (tmp_path / "solver.py").write_text(
        "def moment(load, span):\n    return [load * span, load * span / 2]\n"
    )
    x = written("--kind moving-particles -n 2")
    assert read_table("out.csv").numbers("output[1]") == pytest.approx(x.prod(1) / 2)
    assert (x.prod(1) > 400).sum() == 2


def test_bad_options_and_overwriting_are_refused(tmp_path, capsys):
    (tmp_path / "done.csv").write_text("load,span,output\n100,3,300\n")
    for arguments, reason in {
        "--kind sobol": "--count",
        "--kind sobol -n 4 --levels 3": "--levels",
        "-n 4 -o study.toml": "part of the study",
        "-n 4 -o done.csv": "the journal does not",
    }.items():
        assert main(["design", *arguments.split()]) == 2 and reason in capsys.readouterr().err
