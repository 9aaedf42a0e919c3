"""A journal among other programs, and on a disk that fails."""

import os
import re
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

import surrogate_rare as sr
from surrogate_rare.errors import StudyWarning
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.journal_store import Store

POINTS = np.column_stack([np.arange(12.0), np.ones(12)])
OPEN = "import sys; from surrogate_rare.simulators.journal import *; JournalFile(sys.argv[1])"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study").mkdir()
    return tmp_path / "study" / "runs?#.sqlite"


@pytest.fixture
def fill(problem_of, path):
    def evaluate(points, **options):
        problem, journal = problem_of(sr.pointwise(lambda a, b: a)), Journal(path, **options)
        with Evaluator(problem, budget=None, journal=journal) as evaluator:
            evaluator.evaluate(points)

    return evaluate


def on_disk(path):
    with closing(JournalFile(Journal(path, read_only=True))) as journal:
        return sorted(journal.runs().y.tolist())


@contextmanager
def open_cursor(path):
    with closing(sqlite3.connect(path)) as database:
        cursor = database.execute("SELECT * FROM calls")
        cursor.fetchone()
        yield
        cursor.close()


@pytest.mark.parametrize("meddling", ["copy", "ask", "delete"])
def test_the_lock_holds_whatever_the_writers_process_does(path, tmp_path, meddling):
    with closing(JournalFile(path)) as journal:
        if meddling == "copy":
            shutil.copytree(path.parent, tmp_path / "copy")
        elif meddling == "ask":
            assert journal.writer()
        else:
            os.unlink(f"{path}.lock")
            journal.save_state("key", 1)
        second = subprocess.run([sys.executable, "-c", OPEN, path], capture_output=True, text=True)
    assert "one writer at a time" in second.stderr


def test_a_forked_child_does_not_keep_the_lock_of_a_killed_study(path):
    program = OPEN.replace("JournalFile(", "kept = JournalFile(") + (
        "\nif os.fork(): os._exit(0)\nprint(flush=True)\nsys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, path], **pipes) as study:
        assert study.stdout.readline() and study.wait() == 0
        JournalFile(path).close()


def test_a_writer_of_the_first_release_is_respected(path):
    program = (
        "import sqlite3, sys; lock = sqlite3.connect(sys.argv[1]); lock.execute('BEGIN EXCLUSIVE')"
        "; print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, f"{path}.lock"], **pipes) as study:
        study.stdout.readline()
        with pytest.raises(sr.InputError, match="one writer"):
            JournalFile(path)


def test_an_open_cursor_holds_up_nothing_and_loses_nothing(path, fill):
    fill(POINTS[:3])
    with open_cursor(path):
        for end in (6, 9):
            with pytest.warns(StudyWarning, match="Keep that beside it"):
                fill(POINTS[:end])
            assert on_disk(path) == list(range(end))
    fill(POINTS)
    assert not list(path.parent.glob("*overflow*"))
    assert on_disk(path) == list(range(12))


@pytest.mark.filterwarnings("ignore:Another program")
def test_an_overflow_does_not_pass_to_a_new_journal_of_the_same_name(path, fill):
    fill(POINTS[:3])
    with open_cursor(path):
        fill(POINTS[:6])
    path.unlink()
    with pytest.warns(StudyWarning, match="do not belong"):
        fill(POINTS[:1])
    assert on_disk(path) == [0]


def test_a_write_that_must_wait_for_a_reader_hears_ctrl_c(path, fill):
    fill(POINTS[:3])
    program = OPEN.replace("JournalFile(sys.argv[1])", "import signal") + (
        "\nsignal.signal(signal.SIGINT, signal.default_int_handler)"
        "\nJournalFile(sys.argv[1]).give_up()"
    )
    words = [sys.executable, "-c", program, path]
    with open_cursor(path), subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as study:
        try:
            assert "Waiting for another program" in study.stderr.readline()
            time.sleep(0.1)
            study.send_signal(2)
            assert "KeyboardInterrupt" in study.communicate(timeout=60)[1]
        finally:
            study.kill()


@pytest.mark.parametrize("is_folder_writable", [True, False])
def test_when_the_journal_fails_every_finished_run_is_saved(
    problem_of, path, tmp_path, monkeypatch, is_folder_writable
):
    started, finished = threading.Barrier(4), []

    def model(a, b):
        if a < 4:
            started.wait()
        time.sleep(0.3 * bool(a))
        finished.append(a)
        return a

    def full(*_):
        raise sqlite3.OperationalError("disk full")

    problem = problem_of(sr.pointwise(model))

    def study():
        with (
            ThreadPoolExecutor(4) as pool,
            monkeypatch.context() as patch,
            Evaluator(problem, budget=None, executor=pool, journal=path) as evaluator,
        ):
            patch.setattr("tempfile.tempdir", str(tmp_path))
            patch.setattr(Store, "_write_to_journal", full)
            if not is_folder_writable:
                patch.setattr(Store, "_write_to_overflow", lambda *_: False)
            evaluator.evaluate(POINTS)

    with pytest.raises(sr.SimulatorError, match="disk full") as stop:
        study()
    assert 4 <= len(finished) < len(POINTS)
    lines = str(stop.value).splitlines()[2:]
    assert sorted(float(line.split(",")[2]) for line in lines) == sorted(finished)
    if not is_folder_writable:
        saved = Path(re.search(r"is in (.*), ready to import", str(stop.value))[1])
        sr.import_runs(problem, saved, journal=path)
    assert on_disk(path) == sorted(finished)
