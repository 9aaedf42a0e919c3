"""Noisy studies of a plane, whose answers are normal probabilities."""

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.noise import TWIN_GAP, shows_noise

INPUTS = {"a": stats.norm(), "b": stats.norm()}
SIZE = 0.6
WITHOUT, WITH = stats.norm.sf(3), stats.norm.sf(3 / np.hypot(1, SIZE))
QUICK = sr.ActiveLearning(surrogate=sr.Kriging(warp="none", max_rank=0), growth=0.3)


def plane(x, seed, size=SIZE):
    return x @ [0.6, 0.8] + size * np.random.default_rng(seed).normal(size=len(x))


def problem(noise, model=plane, **options):
    return sr.Problem(model, INPUTS, **({"fails_above": 3} | options), noise=noise)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def told(noisy, size=150, **options):
    """A study of runs round the design point, made in one call."""
    x = np.random.default_rng(0).normal(size=(size, 2)) + np.array([1.4, 1.8])
    study = sr.Study(noisy, QUICK, **options)
    study.tell(x, noisy.model(x, 1))
    return study


@pytest.mark.parametrize(
    ("noise", "truth", "other"), [("numerical", WITHOUT, WITH), ("physical", WITH, WITHOUT)]
)
def test_each_reading_has_its_own_answer(noise, truth, other, tmp_path):
    result = sr.estimate(problem(noise), QUICK, budget=150)
    assert holds(result, truth) and not holds(result, other) and not result.converged
    assert result.details["noise"] == pytest.approx(SIZE, rel=0.25)  # four standard errors
    assert set(result.failure_sample.points) == {"a", "b"}
    result.surrogate.save(tmp_path / "surrogate.json")
    loaded = sr.surrogates.load(tmp_path / "surrogate.json", result.problem)
    assert np.allclose(loaded.predict([[2, 2]]), result.surrogate.predict([[2, 2]]))


def test_unsaid_noise_is_found_and_both_readings_are_covered_also_on_resuming(tmp_path):
    result = sr.estimate(problem(None), QUICK, budget=70, journal=tmp_path / "runs")
    assert holds(result, WITH) and holds(result, WITHOUT)
    assert f"about {result.details['noise']:.2g} " in result.warnings[0]
    again = sr.estimate(problem(None), QUICK, budget=70, journal=tmp_path / "runs")
    assert again.interval == pytest.approx(result.interval) and again.n_calls == 70


def test_a_heavy_tail_is_not_taken_for_normal():
    law = stats.t(3, scale=0.3)
    heavy = problem(
        "physical",
        lambda x, seed: x @ [0.6, 0.8] + law.rvs(size=len(x), random_state=seed),
        fails_above=5,
    )
    result = told(heavy, 250).result()
    truth = stats.norm.expect(lambda z: law.sf(5 - z))
    assert truth > 50 * stats.norm.sf(5 / np.hypot(1, law.std()))
    assert holds(result, truth) and any("not normal" in each for each in result.warnings)


def test_a_quantile_counts_physical_noise():
    result = told(problem("physical"), probability=WITH).result()
    assert holds(result, 3) and result.value == pytest.approx(3, abs=0.3)  # without noise, 2.57


def test_the_safe_side_and_crashes_go_with_physical_noise():
    def crashing(x, seed):
        return np.where(x[:, 0] > 3, np.nan, plane(x, seed))

    result = told(problem("physical", crashing, crash_means="failure"), 100).result()
    rest = stats.norm.expect(lambda a: stats.norm.sf(3 - 0.6 * a), ub=3)
    assert holds(result, stats.norm.sf(3) + rest)
    result = told(
        problem("physical", fails_above=None, fails_below=3), probability=1 - WITH
    ).result()
    assert holds(result, 3)


@pytest.mark.parametrize("length", [2, 30])
def test_numerical_noise_is_left_out_of_many_outputs(length):
    def many(x, seed):
        errors = np.random.default_rng(seed).normal(size=(len(x), length))
        return (x @ [0.6, 0.8])[:, None] - np.linspace(0, 0.5, length) + 0.3 * errors

    result = told(problem("numerical", many), 100).result()
    assert holds(result, WITHOUT) and result.probability == pytest.approx(WITHOUT, rel=0.5)
    assert max(result.details["noise"].values()) == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize("method", ["monte-carlo", "cross-entropy", "subset"])
def test_samplers_count_physical_noise(method):
    result = sr.estimate(problem("physical"), method, budget=30_000)
    assert result.probability == pytest.approx(WITH, rel=0.33)  # Monte Carlo's error is 8 %


def never(x):
    raise AssertionError("no run may be paid for")


@pytest.mark.parametrize(
    "call",
    [
        lambda: problem("solver"),
        lambda: sr.estimate(sr.Problem(plane, {"n": stats.binom(3, 0.5)}, fails_above=3)),
        lambda: sr.estimate(problem("numerical", never), "subset"),
        lambda: sr.estimate(problem("physical", never), "form"),
        lambda: sr.estimate(problem("physical", never), "importance"),
        lambda: sr.estimate(problem("numerical", never), "neural"),
        lambda: sr.estimate(problem("numerical", never), verify=50),
        lambda: sr.estimate(problem("physical", never, fails_below=-3)),
        lambda: sr.estimate(problem("physical", lambda x: x)),
        lambda: sr.estimate(problem("physical", lambda x: 4.0 * (x[:, 0] > 1))),
        lambda: sr.epistemic.bounds(problem("physical", never), {"a.loc": (0, 1)}),
        lambda: sr.epistemic.island_mcmc(problem("numerical", never), {"a.loc": stats.norm()}),
    ],
)
def test_what_noise_would_mislead_is_refused(call):
    with pytest.raises(sr.InputError, match="noise"):
        call()


@pytest.mark.parametrize(
    ("output", "is_noisy"),
    [
        (lambda x: plane(x, 0, 0.02), True),
        (lambda x: np.exp(2 * x[:, 0]), False),
        (lambda x: np.abs(x).max(1), False),
        (lambda x: x[:, 1] + 5 * (x[:, 0] > x[0, 0]), False),  # one pair lies across the jump
    ],
)
def test_twins_tell_noise_from_slopes_kinks_and_jumps(output, is_noisy):
    x = np.random.default_rng(0).normal(size=(30, 2))
    x = np.vstack([x, x[:3] + TWIN_GAP / 2**0.5])
    unused = dict.fromkeys(["space", "threshold", "rarity", "crash_means", "streams"])
    runs = Dataset(points=torch.from_numpy(x), values=torch.from_numpy(output(x)), **unused)
    assert shows_noise(runs) == is_noisy


def test_runs_that_close_in_on_a_jump_are_no_twins():
    x = np.r_[-1, 0, 1, 3 + TWIN_GAP * np.array([-0.6, -0.3, 0.4, 0.7])][:, None]
    unused = dict.fromkeys(["space", "threshold", "rarity", "crash_means", "streams"])
    values = torch.from_numpy(x[:, 0] + 5 * (x[:, 0] > 3))
    assert not shows_noise(Dataset(points=torch.from_numpy(x), values=values, **unused))
