"""What the commands say of a model's identity, and of a replay that departs."""

import json

import pytest

from surrogate_rare.inputs.space import InputSpace


@pytest.fixture
def sampled(cli, edit):
    edit("budget = 200", "budget = 6")
    edit('# method = "auto"', 'method = "monte-carlo"')


def test_check_lists_what_is_watched_and_what_is_not(cli, edit, tmp_path):
    (tmp_path / "steel.py").touch()
    (tmp_path / "table.csv").touch()
    edit("import sys", "import sys, steel\nTABLE = 'table.csv'", "solver.py")
    watched, _, unwatched = cli("check --no-run").out.partition("Not watched")
    assert "the file solver.py" in watched and "the file steel.py" in watched
    assert "table.csv" in unwatched and "{python}" in unwatched


@pytest.mark.parametrize("command", ["run", "check"])
def test_recheck(cli, edit, sampled, monkeypatch, command):
    edit("import sys", "import os, sys", "solver.py")
    edit('deflection:", ', 'deflection:", float(os.getenv("K", 1)) * ', "solver.py")
    cli("run")
    assert "Rechecked" in cli(f"{command} --recheck").err
    monkeypatch.setenv("K", "2")
    refusal = cli(f"{command} --recheck")
    assert refusal.status == 2 and "The model has changed" in refusal.err
    assert len(cli("export").out.splitlines()) == 1 + 6


@pytest.mark.filterwarnings("always::surrogate_rare.errors.StudyWarning")
def test_a_finished_study_stays_finished_where_its_replay_departs(cli, edit, sampled, monkeypatch):
    finished = json.loads(cli("run --json").out)
    exact = InputSpace.to_physical
    monkeypatch.setattr(
        InputSpace, "to_physical", lambda space, u: exact(space, u.flip(1) if len(u) > 3 else u)
    )
    status = json.loads(cli("status --json").out)
    for key in ("status", "probability", "interval", "n_calls"):
        assert status[key] == finished[key]
    edit("budget = 6", "budget = 7")
    assert json.loads(cli("status --json").out)["status"] == "in_progress"
    assert cli("run").err.startswith("warning: After 0 runs the method departs")
