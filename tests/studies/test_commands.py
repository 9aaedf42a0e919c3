import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from surrogate_rare.studies.starter import STUDY

COMMAND = next(line for line in STUDY.splitlines() if line.startswith("command"))
HEADER = "load,span,modulus,output\n"


@pytest.fixture(scope="module")
def truth():
    """The starter's probability: the load's tail, averaged over span and modulus by quadrature."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    variance, scale = np.log1p(0.05**2), 350 * np.sqrt(6) / np.pi
    modulus, span = 210e3 * np.exp(np.sqrt(variance) * z - variance / 2), 400 + 4 * z[:, None]
    tail = stats.gumbel_r(1500 - np.euler_gamma * scale, scale).sf(60 * modulus * 26000 / span**3)
    return weights @ tail @ weights / (2 * np.pi)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_starter_study_from_init_to_export(cli, edit, truth):
    assert "No runs yet" in cli("status").out
    assert "gave 5.643" in cli("check").out
    edit("budget = 200", "budget = 5")
    assert cli("run").status == 3
    edit("budget = 5", "budget = 200")
    done = cli("run --json")
    result = json.loads(done.out)
    assert done.status == 0
    assert result["probability"] == pytest.approx(truth, rel=0.05)
    assert json.loads(cli("status --json").out)["probability"] == result["probability"]
    assert [float(row["output"]) for row in rows(cli("export").out)] == result["outputs"]
    assert cli("export study.sqlite").out == cli("export").out

    edit("A stand-in", "A model", "solver.py")
    refused = cli("run")
    assert refused.status == 2
    assert "the file solver.py changed" in refused.err
    assert json.loads(cli("run --json --accept-changes").out)["n_calls"] == result["n_calls"]


def test_nothing_of_the_users_is_written_over(cli):
    Path("told.csv").write_text(HEADER + "1500,400,2e5,6\n")
    assert cli("init").status == cli("ask -o told.csv").status == 2
    cli("tell told.csv")
    assert cli("export -o study.sqlite").status == cli("export -o study.toml").status == 2
    assert cli("ask -o told.csv").status == 0


def test_a_solver_that_never_works_shows_its_own_error(cli, edit):
    edit("import sys", "import sys; sys.exit('no licence')", "solver.py")
    for command in ("check", "run"):
        done = cli(command)
        assert done.status == 1
        assert "exit code 1: no licence; see " in done.err


def test_a_study_driven_by_hand_through_a_spreadsheet(cli, edit, truth):
    edit(COMMAND, "")
    assert "by hand" in cli("run").err
    first, second = rows(cli("ask -n 2").out), rows(cli("ask -n 2").out)
    asked = rows(cli("ask --pending").out)
    assert asked == first + second
    for _ in range(20):
        lines = ["Beam runs", "OUTPUT;Span;Load;Modulus", ""]
        for row in asked:
            span, load, modulus = (float(row[name]) for name in ("span", "load", "modulus"))
            values = (load * span**3 / (3 * modulus * 26000), span, load, modulus)
            lines.append(";".join(f"{value:.9g}".replace(".", ",") for value in values))
        Path("done.csv").write_text("\n".join(lines), encoding="utf-16")
        assert f"Added {len(asked)} runs" in cli("tell done.csv").out
        if not (asked := rows(cli("ask -n 4").out)):
            break
    assert rows(cli("ask --pending").out) == []
    result = json.loads(cli("status --json").out)
    assert result["converged"]
    assert result["probability"] == pytest.approx(truth, rel=0.05)


def test_imports_keep_crashes_and_count_nothing_twice(cli):
    Path("a.csv").write_text(HEADER + "1500,400,2e5,6\n1600,400,2e5,failed\n1700,400,2e5,\n")
    assert "Added 2 runs to study.sqlite; 1 of them crashed; 1 left out" in cli("import a.csv").out
    cli("export -o b.csv")
    assert "Added 0 runs to study.sqlite; 2 known already" in cli("import b.csv").out
    Path("a.csv").write_text("load,span,modulus,tip\n1600,400,2e5,7\n")
    assert "--column: tip" in cli("import a.csv").err
    assert "--retry-crashes" in cli("import a.csv --column tip").err
    cli("import a.csv --column tip --retry-crashes")
    assert [row["output"] for row in rows(cli("export").out)] == ["6.0", "7.0"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1600,400,-1,6", "a.csv, line 3: modulus = -1.0, outside the range"),
        ("1500,400,2e5,7", "line 3: the output is 7.0, but a.csv, line 2 has 6.0"),
        ("1600,400,2e5,6 mm", "line 3: output is '6 mm'"),
    ],
)
def test_a_faulty_row_is_named_and_nothing_is_imported(cli, line, message):
    Path("a.csv").write_text(f"{HEADER}1500,400,2e5,6\n{line}\n")
    done = cli("import a.csv")
    assert done.status == 2
    assert message in done.err
    assert not rows(cli("export").out)


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "surrogate_rare.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "pydantic", "scipy", "torch"}
