import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import surrogate_rare as sr

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="package")
def beam():
    """Its output is normal with mean 9 and variance 5, and `idle` plays no part."""
    inputs = {
        "idle": sr.Uniform(low=0, high=1),
        "load": sr.Normal(mean=100, std=20),
        "fixed": 7.0,
        "strength": sr.Normal(mean=1, std=1),
    }
    return sr.Problem(lambda x: x[:, 1] / 10 - x[:, 3], inputs, fails_above=9 + 4 * np.sqrt(5))


@pytest.fixture(scope="package")
def solved(beam):
    return sr.estimate(beam, budget=40)
