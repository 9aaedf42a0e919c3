import numpy as np
import pytest
import torch

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.randomness import Random


@pytest.fixture
def stream():
    return lambda seed=0: Random(seed, torch.device("cpu"))


@pytest.fixture
def repeat(stream):
    """Runs an estimator on several seeds, and checks its bias and coverage against the truth.

    Returns the relative error. A bias is allowed four standard errors, and the count of
    misses is one that intervals holding 93 % exceed about once in a thousand times.
    """

    def run(estimator, function, dimension, truth, *, budget, seeds=20):
        limit_state = LimitState(function, dimension)
        runs = [
            estimator.estimate(limit_state, budget=budget, random=stream(s)) for s in range(seeds)
        ]
        ratios = np.array([each.probability for each in runs]) / truth
        error = ratios.std(ddof=1)
        assert abs(ratios.mean() - 1) < 4 * error / seeds**0.5 + 1e-3
        misses = sum(not each.interval[0] <= truth <= each.interval[1] for each in runs)
        assert misses <= 0.07 * seeds + 4 * (0.065 * seeds) ** 0.5
        for each in runs:
            assert float(each.failures.weights.sum()) == pytest.approx(
                each.probability, rel=1e-9, abs=0
            )
        return error

    return run
