import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare import epistemic

DATA = stats.norm.ppf((np.arange(40) + 0.5) / 40)  # from -2.24 to 2.24
MEASURED = sr.KernelDensity(DATA)
OTHER = sr.Normal(mean=0, std=1)


def problem(weight, threshold, law=MEASURED):
    inputs = {"measured": law, "other": OTHER}
    return sr.Problem(lambda x: weight * x[:, 0] + 0.2 * x[:, 1], inputs, fails_above=threshold)


def is_flagged(result):
    named = any("'measured' outside its measured range" in each for each in result.warnings)
    assert not any("'other'" in each for each in result.warnings)
    return named and result.status == "unreliable"


@pytest.mark.parametrize("method", ["form", "importance", "subset"])
def test_only_failures_beyond_the_data_are_flagged(method):
    def solve(*event):
        return sr.estimate(problem(*event), method, budget=2000)

    assert is_flagged(solve(1, 3.5)) and is_flagged(solve(-1, 3.5))
    assert not is_flagged(solve(1, 1))  # within the data
    assert not is_flagged(solve(0.02, 0.9))  # rare, but for another input's sake


@pytest.mark.parametrize("probability", [1e-5, 1 - 1e-5])
def test_quantiles_of_a_surrogate_on_either_side(probability):
    truncated = sr.Truncated(MEASURED, low=-9)
    assert is_flagged(sr.quantile(problem(1, 0, truncated), probability, budget=11))


def test_bounds_and_posteriors():
    beyond = problem(1, 3.2)
    assert is_flagged(epistemic.bounds(beyond, {"other.mean": (-0.1, 0.1)}, budget=11))
    sizes = {"n_islands": 20, "n_particles": 40}
    assert is_flagged(epistemic.island_mcmc(beyond, {"other.mean": OTHER}, **sizes))


def test_a_bound_with_no_failure_names_the_input_too():
    result = sr.estimate(problem(1, 9), "monte-carlo", budget=2000)
    assert result.status == "no_failure_found" and "'measured'" in result.warnings[0]
