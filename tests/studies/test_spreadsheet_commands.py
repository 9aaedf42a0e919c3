"""Every command that reads a table takes it as people keep it."""

import json
from pathlib import Path

import numpy as np
import pytest

from surrogate_rare.studies.study_file import StudyFile

SHEET = """Case,Load (N),span [mm],modulus,inertia,output
,,,MPa,mm4,mm
A,1500,400,210000,26000,6.0
B,3900,410,200000,,16.8
C,,,,,
Average,2700,405,205000,26000,11.4
"""


def test_tell(cli):
    Path("runs.csv").write_text(SHEET)
    told = cli("tell runs.csv")
    assert "Added 2 runs" in told.out
    assert "left out line 6 ('Average'" in told.err
    assert cli("export").out.splitlines()[2] == "3900.0,410.0,200000.0,26000.0,16.8,"


def test_a_design_is_extended(cli):
    Path("runs.csv").write_text(SHEET)
    Path("clean.csv").write_text("load,span,modulus\n1500,400,210000\n3900,410,200000\n")
    sheet, clean = (cli(f"design -n 2 --extend {name}.csv") for name in ("runs", "clean"))
    assert (sheet.status, sheet.out) == (0, clean.out)
    assert "line 5" in sheet.err
    assert "line 6" in sheet.err


@pytest.mark.parametrize("command", ["tell", "design -n 2 --extend"])
@pytest.mark.parametrize(("old", "new"), [("(N)", "(kN)"), ("MPa", "GPa")])
def test_other_units_are_refused(cli, command, old, new):
    Path("runs.csv").write_text(SHEET.replace(old, new))
    refusal = cli(f"{command} runs.csv")
    assert (refusal.status, "but the study's unit is" in refusal.err) == (2, True)
    assert not Path("study.sqlite").exists()


def test_a_kernel_density(cli, edit):
    edit('"lognormal", mean = 210e3, cov = 0.05', '"kernel-density", data = "tests.csv"')
    rows = "a,209000\nb,\nc,213000\nd,205500\nMean,209167\n"
    Path("tests.csv").write_text(f"specimen,E [N/mm²]\n{rows}", encoding="utf-8")
    law = StudyFile("study.toml").problem.inputs["modulus"]
    assert law.data.tolist() == [209000, 213000, 205500]
    assert "line 6" in cli("check --no-run").err
    Path("tests.csv").write_text(f"specimen,E [GPa]\n{rows}")
    assert "in GPa" in cli("check --no-run").err


def test_tail(cli):
    values = np.random.default_rng(1).exponential(size=200).round(4)
    rows = "".join(f"r{index},{value}\n" for index, value in enumerate(values))
    Path("clean.csv").write_text(f"run,gap\n{rows}")
    Path("sheet.csv").write_text(f"run,Gap (mm)\nfirst,\n{rows}Total,{values.sum()}\n")
    clean, sheet = (cli(f"tail {name}.csv --above 6 --json") for name in ("clean", "sheet"))
    assert json.loads(sheet.out)["probability"] == json.loads(clean.out)["probability"]
    assert "line 203" in sheet.err
