"""The loop's saved states of every version resume where they were.

`python test_checkpoint.py FOLDER NAME ...` writes samples. Once released they stay as they are.
"""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

SAMPLES = Path(__file__).with_name("states")
SHAPES = np.exp(-(((np.linspace(0, 1, 40) - [[0.2], [0.8]]) / 0.2) ** 2))


def hidden(x):
    return np.minimum(3.5 - x[:, 0], 400 * (3.5 + x[:, 1:].sum(1) / 7**0.5))


def system(x):
    return {"sag": x[:, 0] + 0.1 * x[:, 1] ** 2, "field": x @ SHAPES}


# The model, its inputs, the event, and the options.
STUDIES = {
    "lead": (hidden, 8, {"fails_below": 0}, {"budget": 28}),
    "system": (system, 2, {"fails_above": 4}, {}),
    "response": (np.sinh, 2, {"fails_above": 9, "response": np.abs}, {"budget": 12}),
    "turned": (lambda x: x[:, 0], 2, {"fails_above": -3}, {}),
    "looked": (hidden, 8, {"fails_below": 3}, {"budget": 1000, "method": "subset"}),
}


def solve(name, folder, paid):
    function, dimension, event, options = STUDIES[name]

    def model(x):
        paid.append(len(x))
        return function(x)

    problem = sr.Problem(model, {f"x{i}": stats.norm() for i in range(dimension)}, **event)
    journal = sr.Journal(folder / f"{name}.sqlite", accept_changes=True)
    result = sr.estimate(problem, journal=journal, **options)
    return {
        "steps": [step.n_calls for step in result.history],
        "status": result.status,
        "chasing": any("A probe was far worse" in warning for warning in result.warnings),
    }


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*/*.sqlite")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_stored_state_gives_its_history_and_its_verdict_without_a_run(sample, tmp_path):
    shutil.copy(sample, tmp_path)
    paid, stored = [], json.loads(sample.with_suffix(".json").read_text())
    assert stored["chasing"] == (sample.stem == "lead")
    assert solve(sample.stem, tmp_path, paid) == stored
    assert not paid


if __name__ == "__main__":
    folder = SAMPLES / sys.argv[1]
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:]:
        (folder / f"{name}.json").write_text(json.dumps(solve(name, folder, [])) + "\n")
        (folder / f"{name}.sqlite.lock").unlink(missing_ok=True)
        with closing(sqlite3.connect(folder / f"{name}.sqlite", isolation_level=None)) as journal:
            journal.execute("DELETE FROM facts WHERE key = 'writer'")
            journal.execute("VACUUM")
