"""From a check to a signed report, and taking mistakes back, through the commands."""

import hashlib
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

INPUTS = """
[inputs]
a = { distribution = "normal", mean = 10, std = 1 }
b = { distribution = "normal", mean = 20, std = 1 }
"""
FUNCTION = INPUTS + '[model]\nfunction = "sum.py:total"\n[failure]\nabove = 35\n[run]\n'
PIPELINE = (
    INPUTS
    + """corner = "ss"
[model]
command = [["cp", "deck", "mesh"], ["cat", "mesh"]]
templates = ["deck.template"]
version = ["echo", "Solver 4.2"]
[failure]
above = 14
"""
)


def write(**texts):
    for name, text in texts.items():
        Path(name.replace("_", ".")).write_text(text)


def test_a_missed_target_is_mended_and_confirmed_from_the_same_journal(cli, edit):
    write(study_toml=FUNCTION + "target = 1e-5\n", sum_py="def total(a, b):\n    return a + b\n")
    missed = cli("run")
    assert missed.status == 4 and "missed" in missed.out.splitlines()[0]
    found = json.loads(cli("what-if --set a.mean=9 --json").out)["changes"][0]
    assert found["probability"] == pytest.approx(stats.norm.sf(6 / 2**0.5), rel=0.05)
    before = cli("export").out
    advice = next(line for line in cli("what-if").out.splitlines() if "distribution" in line)
    edit(next(line for line in INPUTS.splitlines() if line[:1] == advice.strip()[0]), advice)
    assert cli("run").status == 0 and cli("export").out.startswith(before)


def test_an_undecided_study_exits_with_3_and_bad_keys_with_2(cli):
    write(sum_py="def total(a, b):\n    return a + b\n")
    for keys, status, words in (
        ("target_beta = 3\nbudget = 2", 3, "no estimate yet"),
        ('verify = 20\nmethod = "subset"', 2, "verify checks a surrogate"),
        ("verify = 20\nbudget = 25", 2, "verify takes 20 runs"),
        ("target = 3.8", 2, "target_beta"),
    ):
        write(study_toml=FUNCTION + keys)
        done = cli("run")
        assert done.status == status and words in done.out + done.err


def test_a_check_shows_its_line_and_keeps_its_run_until_the_model_changes(cli, edit):
    deck = "corner {corner} {b}\nsag = {a}\nmemory 64 MB\n"
    write(study_toml=PIPELINE, deck_template=deck)
    guessed = cli("check")
    assert "line 3 (the last of 3): memory 64 MB" in guessed.out and "no rule" in guessed.err
    edit("[failure]", "output = { regex = 'sag = (.*)' }\n[failure]")
    for _ in range(2):
        checked = cli("check")
        assert "line 2: sag = 10.0" in checked.out and not checked.err
    assert "budget of 400 runs would take" in checked.out
    assert cli("export").out.splitlines()[1:] == ["10.0,20.0,ss,10.0,"]
    page = Path(cli("report").out.strip()).read_text()
    for words in ("Solver 4.2", "sag = {a}", hashlib.sha256(deck.encode()).hexdigest()):
        assert words in page
    edit("[failure]", "[run]\nbudget = 2\n[failure]")
    cli("run")
    assert cli("export").out.count("10.0,20.0") == 1
    edit("memory", "disk", "deck.template")
    assert "another model" in cli("check").err


def test_the_failing_step_is_named(tmp_path):
    def reason(steps, **options):
        with pytest.raises(RuntimeError) as crash:
            sr.Command(steps, runs_dir=tmp_path, **options).run({})
        return str(crash.value)

    assert reason([["true"], ["false"], ["true"]]).startswith("step 2 of 3 (false): exit code 1")
    assert reason({"mesh": "sleep 9", "solve": "true"}, timeout=0.1).startswith("step mesh: timed")
    earlier = sr.Command({"solve": "echo 7", "tidy": "true"}, output="solve.stdout.log")
    assert earlier.run({}) == 7
    with pytest.raises(sr.InputError, match="every step as a list"):
        sr.Command(["mesh", ["solve"]])


X = np.random.default_rng(0).normal([10, 20], 2, (12, 2)).round(3)


def table(rows, slip=1.0):
    lines = [f"{X[i, 0]},{X[i, 1]},{X[i].sum() * (slip if i == 4 else 1):.3f}" for i in rows]
    return "\n".join(["a,b,output", *lines])


def test_a_slipped_decimal_is_named_and_replaced_or_forgotten(cli):
    write(
        study_toml=INPUTS + "[failure]\nabove = 35",
        bad_csv=table(range(12), 0.1),
        good_csv=table([4]),
    )
    warning = cli("tell bad.csv").err
    assert "Run 5 contradicts" in warning and f"a = {X[4, 0]}" in warning
    assert "add --replace" in cli("tell good.csv").err
    assert not cli("tell good.csv --replace").err
    assert "no run 13" in cli("forget 2 13").err
    assert f"a = {X[1, 0]}" in cli("forget 2 --reason typo").out
    kept = np.array([line.split(",")[:3] for line in cli("export").out.splitlines()[1:]], float)
    assert kept[:, :2].tolist() == X[[0, 2, 3, *range(5, 12), 4]].tolist()
    assert kept[:, 2] == pytest.approx(kept[:, :2].sum(1))
    record = cli("forget --list").out
    assert "(typo)" in record and f"output = {X[4].sum() / 10:.3f}".rstrip("0") in record
    with closing(sqlite3.connect("study.sqlite")) as database:
        assert database.execute("SELECT count(withdrawn) FROM calls").fetchone() == (2,)


@pytest.mark.parametrize("journalled", [False, True])
def test_one_of_many_outputs_is_corrected_in_a_study(tmp_path, journalled):
    inputs = {"a": sr.Normal(mean=10, std=1), "b": sr.Normal(mean=20, std=1)}
    problem = sr.Problem(None, inputs, fails_above={"p": 14, "q": 24})
    with sr.Study(problem, journal=tmp_path / "j" if journalled else None) as study:
        study.tell(X[:2], {"p": [X[0, 0], 999], "q": X[:2, 1]})
        waiting = study.ask(1)
        study.tell(X[1], {"p": X[1, 0]}, replace=True)
        study.forget(1)
        outputs = study.result().outputs
        assert [*outputs["p"], *outputs["q"]] == X[1].tolist()
        assert np.array_equal(study.pending, waiting)
