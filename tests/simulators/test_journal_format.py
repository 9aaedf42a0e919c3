"""Run as a script, this writes the sample of format 2. A released sample must stay as it is."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_equal

from surrogate_rare.simulators import journal_format
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.runs import Runs

FORMAT_1 = Path(__file__).parents[1] / "studies" / "format-1"
FORMAT_2 = Path(__file__).with_name("journal-2.sqlite")

# The small cache sends the half-done upgrade to the file, as a kill during the commit would.
KILLED_UPGRADE = """
import os, signal, sys
from surrogate_rare.simulators import journal, journal_store

def upgrade(database, version, whole=journal_store.upgrade):
    database.execute("PRAGMA cache_size = 1")
    def trace(statement):
        if sys.argv[2] in statement:
            os.kill(os.getpid(), signal.SIGKILL)
    database.execute("CREATE TABLE filler AS SELECT zeroblob(1000000)")
    database.set_trace_callback(trace)
    whole(database, version)

journal_store.upgrade = upgrade
journal.JournalFile(sys.argv[1])
"""


def read(path, **options):
    with closing(JournalFile(Journal(path, **options))) as journal:
        return journal.runs()


def query(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def assert_is_the_first_sample(runs):
    table = np.genfromtxt(FORMAT_1 / "exported.csv", delimiter=",", skip_header=1, usecols=range(4))
    assert_equal(np.column_stack([runs.x, runs.y]), table)
    assert list(runs.crashes) == [0]


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(FORMAT_1 / "study.sqlite", tmp_path))


def test_a_reader_leaves_format_1_as_it_is(old):
    assert_is_the_first_sample(read(old, read_only=True))
    assert old.read_bytes() == (FORMAT_1 / "study.sqlite").read_bytes()


def test_a_writer_upgrades_it_and_changes_no_row(old, stored_calls):
    calls, states = stored_calls(old), query(old, "SELECT * FROM states")
    assert_is_the_first_sample(read(old))
    assert query(old, "PRAGMA user_version") == [(2,)]
    assert query(old, "SELECT * FROM states") == states
    assert [{key: call[key] for key in calls[0]} for call in stored_calls(old)] == calls


@pytest.mark.parametrize("moment", ["gradients", "COMMIT"])
def test_an_upgrade_survives_a_kill(old, moment):
    killed = subprocess.run([sys.executable, "-c", KILLED_UPGRADE, old, moment])
    assert killed.returncode == -signal.SIGKILL
    assert old.read_bytes() != (FORMAT_1 / "study.sqlite").read_bytes()
    assert_is_the_first_sample(read(old, read_only=True))
    assert query(old, "PRAGMA user_version") == [(1,)]
    assert_is_the_first_sample(read(old))


def test_the_sample_of_format_2(tmp_path):
    runs = read(shutil.copy(FORMAT_2, tmp_path))
    assert_equal(runs.x, [[0, 0], [1, 2], [3, 4], [5, 6]])
    stress = [[nan] * 3, [1, 2, 3], [4, 5, 6], [nan] * 3]
    assert_equal(runs.y, {"gain": [nan, 80, 81, 82], "stress": stress})
    assert runs.crashes == {0: "exit code 1", 3: "the run gave no stress"}
    assert_equal(runs.seconds, [nan, 1.5, 1.5, nan])


def test_a_bound_or_a_coarse_run_does_not_pass_for_a_value(tmp_path):
    path = shutil.copy(FORMAT_2, tmp_path)
    query(path, "UPDATE calls SET bounds = x'0100000000000000' WHERE id = 2")
    query(path, "UPDATE calls SET level = 1 WHERE id = 3")
    assert_equal(read(path).y["gain"], [nan, nan, 81])


def test_a_large_call_is_split(tmp_path, monkeypatch, stored_calls):
    monkeypatch.setattr(journal_format, "VALUES_PER_CALL", 10)
    y = np.arange(15.0).reshape(5, 3)
    y[3, 1] = nan
    with closing(JournalFile(tmp_path / "runs.sqlite")) as journal:
        journal.bind("ab", {})
        journal.append(Runs.of(np.ones((5, 2)), y))
        assert_equal(journal.runs().y, y)
        assert list(journal.runs().crashes) == [3]
    assert len(stored_calls(tmp_path / "runs.sqlite")) == 3


if __name__ == "__main__":
    with closing(JournalFile(FORMAT_2)) as sample:
        sample.bind("ab", {})
        sample.append(Runs(np.zeros((1, 2)), np.full(1, nan), {0: "exit code 1"}))
        outputs = {"gain": np.array([80.0, 81]), "stress": np.arange(1.0, 7).reshape(2, 3)}
        sample.append(Runs(np.arange(1.0, 5).reshape(2, 2), outputs, {}, np.full(2, 1.5)))
        sample.append(Runs.of_one(np.array([[5.0, 6]]), {"gain": 82}))
    query(FORMAT_2, "UPDATE facts SET value = '\"process 1 on host\"' WHERE key = 'writer'")
    query(FORMAT_2, "VACUUM")
    Path(f"{FORMAT_2}.lock").unlink()
