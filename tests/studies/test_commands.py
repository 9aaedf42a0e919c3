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


@pytest.mark.parametrize("command", ["ask", "export"])
@pytest.mark.parametrize("output", ["6", "failed"])
def test_nor_is_an_untold_run_whose_output_another_run_has(cli, command, output):
    Path("told.csv").write_text(f"{HEADER}1500,400,2e5,6\n1550,400,2e5,failed\n")
    cli("tell told.csv")
    Path("untold.csv").write_text(f"{HEADER}1600,400,2e5,{output}\n")
    assert cli(f"{command} -o untold.csv").status == 2
    assert cli(f"{command} -o told.csv").status == 0


def test_a_solver_that_never_works_shows_its_own_error(cli, edit):
    edit("import sys", "import sys; sys.exit('no licence')", "solver.py")
    for command in ("check", "run"):
        done = cli(command)
        assert done.status == 1
        assert "exit code 1: no licence; see " in done.err


def test_run_says_how_to_retry_crashes(cli, edit):
    edit("budget = 200", "budget = 1")
    Path("a.csv").write_text(HEADER + "1600,400,2e5,failed\n")
    cli("tell a.csv")
    assert "run study.toml --retry-crashes" in cli("run").err
    assert "--retry-crashes" not in cli("run --retry-crashes").err


@pytest.mark.parametrize(
    ("deck", "warning"),
    [
        ("{load:.0f} {load} {span:9.3f} {modulus:.6D} {inertia:d}", ""),
        ("{load} {modulus} {inertia}", "no placeholder passes the input 'span'"),
        ("{load} {span:.1e} {modulus} {inertia}", "reaches the program as"),
        ("{load} {span} {modulus} {inertia:.0e}", "26000 reaches the program as 30000"),
        ("{load:6.2f} {span} {modulus} {inertia}", "does not fit the 6 columns"),
    ],
)
def test_a_deck_is_rehearsed_before_any_run(cli, edit, deck, warning):
    Path("deck").write_text(deck)
    edit(COMMAND, 'command = ["solver"]\ntemplates = ["deck"]')
    done = cli("check --no-run")
    assert (done.status, bool(done.err)) == (0, bool(warning))
    assert warning in done.err


@pytest.mark.parametrize("line", ["tell study.toml", "tell a.csv study.toml", "run study.sqlite"])
def test_files_in_the_wrong_places_are_named_as_such(cli, line):
    assert "a study file. Give the" in cli(line).err


def test_tail_takes_a_negative_threshold_with_an_exponent(cli):
    values = stats.norm.ppf((np.arange(400) + 0.5) / 400) * 1e-3
    np.savetxt("gaps.csv", values, header="gap", comments="")
    result = json.loads(cli("tail gaps.csv --below -2e-3 --exceedances 40 --json").out)
    assert result["interval"][0] < stats.norm.cdf(-2) < result["interval"][1]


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


def test_points_handed_out_outlast_another_question_and_a_mended_crash(cli, edit):
    asked = rows(cli("ask -n 3").out)
    edit("above = 20", "above = 22")
    asked += rows(cli("ask -n 1").out)
    assert len({row["load"] for row in asked}) == 4
    edit("above = 22", "above = 20")
    for output in ("failed", "6"):
        Path("a.csv").write_text(HEADER + ",".join([*[*asked[0].values()][:3], output]))
        assert cli("tell a.csv --retry-crashes").status == 0
        assert rows(cli("ask --pending").out) == asked[1:]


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


def test_telling_replaces_only_the_crashes_that_it_mends(cli):
    Path("a.csv").write_text(HEADER + "1500,400,2e5,failed\n1600,400,2e5,failed\n1700,400,2e5,8\n")
    cli("tell a.csv")
    Path("a.csv").write_text(HEADER + "1600,400,2e5,7\n1700,400,2e5,9\n")
    assert cli("tell a.csv --retry-crashes").status == 2
    assert [row["output"] for row in rows(cli("export").out)] == ["nan", "nan", "8.0"]
    Path("a.csv").write_text(HEADER + "1600,400,2e5,7\n")
    cli("tell a.csv --retry-crashes")
    told = [(row["load"], row["output"]) for row in rows(cli("export").out)]
    assert told == [("1500.0", "nan"), ("1700.0", "8.0"), ("1600.0", "7.0")]


def test_a_run_that_a_spreadsheet_has_rounded_is_still_the_same_run(cli):
    Path("a.csv").write_text(HEADER + "1534.56789,400.123456,204567.891,1.23456489\n")
    cli("tell a.csv")
    Path("a.csv").write_text(HEADER + "N,mm,MPa,mm\n1534.57,400.123,2.04568E+05,1.23456\n")
    assert "Added 0 runs to study.sqlite; 1 known already" in cli("tell a.csv").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1600,400,-1,6", "a.csv, line 3: modulus = -1.0, outside the range"),
        ("1500,400,2e5,7", "line 3: the output is 7.0, but a.csv, line 2 has 6.0"),
        ("1600,0.4,2e5,6", "line 3: span = 0.4, more than 40 standard deviations out"),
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
