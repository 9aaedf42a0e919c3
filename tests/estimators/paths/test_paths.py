import json
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.estimators import paths

METHODS = ["monte-carlo", "importance", "gaisa", "weighted-resampling", "peaks-over-threshold"]


def walk(threshold, n_steps=20, **options):
    """A random walk with unit variance at its end."""
    side = {"fails_above" if threshold > 0 else "fails_below": threshold}
    return paths.Process.euler(
        lambda x, t: 0.0, lambda x, t: 1.0, start=0, duration=1, n_steps=n_steps, **side, **options
    )


def crossing(threshold, n_steps=20, kept=1.0, std=None):
    """The probability that x -> kept * x + std * noise passes the threshold, by quadrature."""
    std = std or n_steps**-0.5
    x = threshold - 0.02 * (np.arange(600) + 0.5)
    kernel = 0.02 * stats.norm.pdf(x[:, None], kept * x, std)
    masses, total = 0.02 * stats.norm.pdf(x, 0, std), stats.norm.sf(threshold, 0, std)
    for _ in range(n_steps - 1):
        total += masses @ stats.norm.sf(threshold, kept * x, std)
        masses = kernel @ masses
    return total


@pytest.mark.parametrize(
    ("method", "threshold"),
    [
        ("monte-carlo", 2.0),
        ("importance", 5.0),
        ("importance", -5.0),
        (paths.ImportanceSampling(shift=1.1), 5.0),
        (paths.ImportanceSampling(shift=lambda x, t: (4 - x) / (1.02 - t) / 20**0.5), 4.0),
        ("gaisa", 3.5),
        (paths.GAISA(level_probability=0.2), -3.5),
        ("weighted-resampling", 4.0),
        (paths.WeightedResampling(alpha=3), -4.0),
    ],
)
def test_unbiased_with_intervals_that_hold(method, threshold):
    results = [paths.estimate(walk(threshold), method, budget=3000, seed=s) for s in range(20)]
    truth, estimates = crossing(abs(threshold)), [result.probability for result in results]
    assert stats.sem(estimates) < 0.07 * truth
    assert abs(np.mean(estimates) - truth) < 4 * stats.sem(estimates)
    assert sum(r.interval[0] <= truth <= r.interval[1] for r in results) >= 16
    assert max(result.n_calls for result in results) <= 3000


def test_a_tail_fit_reaches_past_the_sample_and_says_when_too_far():
    truth, options = crossing(3.5), {"budget": 20_000}
    near = [paths.estimate(walk(3.5), "peaks-over-threshold", seed=s, **options) for s in range(10)]
    assert sum(each.interval[0] < truth < each.interval[1] for each in near) >= 8
    assert all(each.interval[1] < 5 * truth for each in near)
    assert 1 < near[0].details["threshold"] < 3.5
    assert paths.estimate(walk(7.0), "peaks-over-threshold", budget=2000).status == "unreliable"


@pytest.mark.parametrize(
    ("method", "threshold"),
    [("gaisa", 4.0), ("gaisa", -4.0), ("monte-carlo", -2.5), ("peaks-over-threshold", 3.0)],
)
def test_quantiles(method, threshold):
    process = walk(math.copysign(1, threshold))
    result = paths.quantile(
        process, crossing(abs(threshold)), method, budget=30_000, batch_size=15_000
    )
    low, high = result.interval
    assert low < result.value < high < low + 0.3
    assert abs(result.value - threshold) < high - low


def test_failure_on_both_sides_is_not_halved():
    process = walk(4.0, output=lambda x: np.abs(x[:, 0]))
    result = paths.estimate(process, "importance", budget=10_000)
    assert result.probability == pytest.approx(2 * crossing(4.0), rel=0.2)


def test_a_shift_that_cannot_suit_a_stationary_process_is_not_trusted():
    process = paths.Process(
        lambda x, t, noise: 0.8 * x + 0.6 * noise, start=0, duration=1, n_steps=100, fails_above=5
    )
    truth = crossing(5.0, 100, kept=0.8, std=0.6)
    for seed in range(5):
        result = paths.estimate(process, "importance", budget=4000, seed=seed)
        assert result.status == "unreliable" or result.interval[0] < truth < result.interval[1]


@pytest.mark.parametrize("method", METHODS)
def test_certain_and_impossible_failure(method, meta_default_device):
    certain = paths.estimate(replace(walk(1.0), fails_above=-1.0), method, budget=1000)
    assert certain.probability == pytest.approx(1)
    never = paths.estimate(walk(2.0, output=lambda x: np.tanh(x[:, 0])), method, budget=1000)
    assert never.probability < 1e-6
    assert not never.converged
    assert never.interval[1] > 0


def test_splitting_counts_ties():
    process = walk(2.5, output=lambda x: np.floor(x[:, 0]))
    result = paths.estimate(process, budget=60_000)
    assert result.probability == pytest.approx(crossing(3.0), rel=0.2)


@given(st.sampled_from(METHODS), st.integers(500, 1500), st.integers(1, 9), st.floats(0.1, 9))
def test_the_budget_caps_the_steps_taken(method, budget, n_steps, threshold):
    taken = []

    def step(x, time, noise):
        taken.append(len(x))
        return x + noise

    process = paths.Process(step, start=0, duration=1, n_steps=n_steps, fails_above=threshold)
    result = paths.estimate(process, method, budget=budget)
    assert sum(taken) <= result.n_calls * n_steps <= budget * n_steps
    assert 0 <= result.interval[0] <= result.probability <= result.interval[1] <= 1


@pytest.mark.parametrize("method", METHODS[:4])
def test_memory_does_not_grow_with_the_steps(method):
    def peak(n_steps):
        tracemalloc.start()
        paths.estimate(walk(1.0, n_steps), method, budget=1000)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1260) < 1.3 * peak(315)  # both fill the 64 points kept of a path


class Counted:
    def __init__(self):
        self.log = []

    def __call__(self, x, time, noise):
        self.log.append(len(x))
        return x + 0.3 * noise


@pytest.mark.parametrize("method", METHODS)
def test_executor_and_journal_change_nothing_and_repeat_nothing(method, tmp_path):
    step = Counted()
    process = paths.Process(step, start=0, duration=1, n_steps=10, fails_above=2)
    options = {"budget": 3000, "batch_size": 1000, "seed": 3}
    plain = paths.estimate(process, method, **options).to_json()
    options["journal"] = tmp_path / "paths.sqlite"
    with ThreadPoolExecutor(2) as executor:
        assert paths.estimate(process, method, executor=executor, **options).to_json() == plain
    step.log.clear()
    assert paths.estimate(process, method, **options).to_json() == plain
    assert not step.log
    other = paths.estimate(replace(process, step=lambda x, t, w: x + 0.4 * w), method, **options)
    assert other.probability > 2 * json.loads(plain)["probability"]


@pytest.mark.parametrize("method", METHODS[1:4])
def test_sample_paths_run_from_the_start_to_failure(method):
    shown = paths.estimate(walk(-3.0, 200), method, budget=2000).details["sample_paths"]
    assert len(shown) >= 5
    for path in shown:
        time, output = np.array(path["time"]), np.array(path["output"])
        assert time[0] == output[0] == 0
        assert output[-1] < -3 <= output[:-1].min()
        assert np.abs(np.diff(output) / np.sqrt(np.diff(time))).max() < 7  # all of one piece


def test_matrix_diffusion_and_a_random_start():
    process = paths.Process.euler(
        lambda x, t: [1.0, 0.0],
        lambda x, t: np.broadcast_to([[0.6, 0.8], [0.6, 0.8]], (len(x), 2, 2)),
        start=lambda noise: noise * [0, 3],
        output=lambda x: x[:, 0] - x[:, 1],  # the noise cancels, leaving t - 3 z
        n_noises=2,
        duration=2,
        n_steps=3,
        fails_above=5,
    )
    for result in (
        paths.estimate(process, "monte-carlo", budget=20_000),
        sr.estimate(process.as_problem(), "monte-carlo", budget=20_000),
    ):
        assert result.probability == pytest.approx(stats.norm.sf(1), abs=0.01)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: replace(walk(1), fails_below=0), "exactly one"),
        (lambda: replace(walk(1), duration=0), "duration"),
        (lambda: replace(walk(1), start=[0, math.nan]), "start"),
        (lambda: paths.estimate(walk(1), "gaisaa"), "Did you mean 'gaisa'"),
        (lambda: paths.estimate(walk(1), budget=50), "500 or more"),
        (lambda: paths.estimate(walk(1), executor=4), "executor"),
        (lambda: paths.quantile(walk(1), 0.1, "importance"), "no quantile"),
        (lambda: paths.estimate(walk(1), paths.ImportanceSampling(shift=[1, 2])), "shift"),
        (lambda: paths.estimate(replace(walk(1), step=lambda x, t, w: x[:, 0])), "step gave shape"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(sr.InputError, match=message):
        attempt()


def test_a_path_that_turns_nan_is_never_counted_safe():
    with pytest.raises(sr.SimulatorError, match="not finite"):
        paths.estimate(walk(3.0, output=lambda x: np.where(x[:, 0] > 2, np.nan, x[:, 0])))
