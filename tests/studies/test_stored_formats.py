"""Files of format 1 stay readable. Nothing here depends on the points that the loop chooses."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats


@pytest.fixture
def stored(cli):
    """Puts the samples in the current folder, and gives the result that was stored with them."""
    shutil.copytree(Path(__file__).with_name("format-1"), ".", dirs_exist_ok=True)
    return json.loads(Path("result.json").read_text())


def numbers(text):
    return np.genfromtxt(text.splitlines(), delimiter=",", skip_header=1, usecols=range(4))


def loop_state():
    with closing(sqlite3.connect("study.sqlite")) as journal:
        states = [json.loads(value) for (value,) in journal.execute("SELECT value FROM states")]
    assert all(state["version"] == 1 for state in states)
    return next(state for state in states if "history" in state)


def test_the_journal_gives_its_runs_and_the_points_handed_out(cli, stored):
    assert cli("export").out == Path("exported.csv").read_text()
    runs = numbers(cli("export").out)
    assert len(runs) == stored["n_calls"] == 13
    np.testing.assert_allclose(runs[:, 3], [np.nan, *runs[1:, :3].sum(1)])
    np.testing.assert_allclose(
        numbers(cli("ask --pending").out), numbers(Path("asked.csv").read_text())
    )


def test_the_journal_resumes_from_its_state_and_repeats_no_run(cli, stored):
    state = loop_state()
    assert state["knowledge"]["surrogate"]
    result = json.loads(cli("run --json").out)
    assert result["outputs"][:13] == stored["outputs"]
    assert len(list(Path().glob("runs/*"))) == result["n_calls"] - 13
    assert result["probability"] == pytest.approx(stats.norm.sf(3), rel=0.05)
    earlier = [step[:2] for step in state["history"][:-1]]
    steps = [[step["n_calls"], step["probability"]] for step in result["history"]]
    assert earlier and steps[: len(earlier)] == earlier


def test_the_tables_are_read_whole(cli, stored):
    header, *rows = Path("asked.csv").read_text().splitlines()
    filled = [f"{row}{sum(map(float, row.split(',')[:3]))}" for row in rows]
    Path("asked.csv").write_text("\n".join([header, *filled]))
    assert "Added 2 runs" in cli("tell asked.csv").out
    assert cli("ask --pending").out == f"{header}\n"
    Path("study.sqlite").unlink()
    cli("import exported.csv")
    assert cli("export").out == Path("exported.csv").read_text()


@pytest.mark.parametrize(("version", "status"), [(1, 0), (2, 2)])
def test_a_table_of_a_later_version_is_refused(cli, stored, version, status):
    Path("a.csv").write_text(f"a,b,output,format_version\n0,0,7,{version}\n")
    done = cli("tell a.csv")
    assert (done.status, "Upgrade" in done.err) == (status, bool(status))


def assert_has_the_fields_of(old, new, place="result"):
    assert type(new) is type(old), place
    if isinstance(old, dict):
        for key in old.keys() - {"details"}:
            assert_has_the_fields_of(old[key], new[key], f"{place}.{key}")
    elif isinstance(old, list) and old and new:
        assert_has_the_fields_of(old[0], new[0], f"{place}[0]")


def test_a_result_keeps_every_field(cli, stored):
    result = json.loads(cli("status --json").out)
    assert_has_the_fields_of(stored, result)
    for key in ("format_version", "points", "outputs", "crashes", "n_calls", "n_crashes"):
        assert result[key] == stored[key]
    Path("study.sqlite").unlink()
    assert json.loads(cli("status --json").out)["format_version"] == stored["format_version"]
