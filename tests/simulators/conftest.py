import sqlite3
import time
from contextlib import closing

import pytest

import surrogate_rare as sr


@pytest.fixture
def problem_of():
    def build(model, names=("a", "b"), **options):
        inputs = {name: sr.Normal(mean=0, std=1) for name in names}
        return sr.Problem(model, inputs, **{"fails_above": 3.0} | options)

    return build


@pytest.fixture
def wait_until():
    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    return wait


@pytest.fixture
def stored_calls():
    def read(path):
        with closing(sqlite3.connect(path)) as database:
            database.row_factory = sqlite3.Row
            return [dict(row) for row in database.execute("SELECT * FROM calls ORDER BY id")]

    return read
