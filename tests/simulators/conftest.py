import time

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
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    return wait
