"""Journals with version 1 of the verifying and the paths' states are reused whole.

Running this file writes the samples. Once released they stay: a new version gets a new folder.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from unittest import mock

import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.estimators import paths

SAMPLES = Path(__file__).with_name("states-1")


def verified(journal, calls):
    def model(x):
        calls.append(len(x))
        return x.sum(1)

    problem = sr.Problem(model, {"a": stats.norm(), "b": stats.norm()}, fails_above=4)
    journal = sr.Journal(journal, accept_changes=True)  # the code differs between Pythons
    return sr.estimate(problem, budget=50, verify=20, journal=journal)


def walked(journal, calls, method):
    def step(x, t, w):
        calls.append(len(x))
        return x + w / 10**0.5

    process = paths.Process(step, start=0, duration=1, n_steps=10, fails_above=2)
    with mock.patch("surrogate_rare.estimators.paths.work.fingerprint", return_value="step"):
        return paths.estimate(process, method, budget=2000, journal=journal)


def studies(folder, calls):
    methods = ("monte-carlo", "importance", "gaisa", "weighted-resampling", "peaks-over-threshold")
    results = {name: walked(folder / "paths.sqlite", calls, name) for name in methods}
    results["verify"] = verified(folder / "verify.sqlite", calls)
    return {name: [each.n_calls, each.probability] for name, each in results.items()}


def test_stored_states_give_their_answers_without_a_run(tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    calls, stored = [], json.loads((SAMPLES / "answers.json").read_text())
    for name, answer in studies(tmp_path, calls).items():
        assert answer == pytest.approx(stored[name], rel=1e-3), name
    assert not calls


if __name__ == "__main__":
    for old in SAMPLES.glob("*.sqlite"):
        old.unlink()
    (SAMPLES / "answers.json").write_text(json.dumps(studies(SAMPLES, []), indent=1) + "\n")
    for path in SAMPLES.glob("*.sqlite"):
        Path(f"{path}.lock").unlink(missing_ok=True)
        with closing(sqlite3.connect(path, isolation_level=None)) as journal:
            journal.execute("DELETE FROM facts WHERE key = 'writer'")
            journal.execute("VACUUM")
