import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.ties import clear_of_ties, printed_neighbours


def printed(values, style):
    return torch.tensor([float(format(value, style)) for value in values], dtype=torch.float64)


def rounded_plane(decimals, **threshold):
    inputs = {name: sr.Normal(mean=0, std=1) for name in "abcd"}
    return sr.Problem(lambda x: np.round(x.sum(1) / 2, decimals), inputs, **threshold)


@given(
    style=st.sampled_from([".1f", ".3f", ".2g", ".3e"]),
    level=st.sampled_from([-10.0, -1.0, 1.0, 10.0])
    | st.integers(500, 20_000).map(lambda n: n / 1e3),
    seed=st.integers(0, 1000),
)
def test_the_level_moves_to_where_the_printed_output_begins_to_fail(style, level, seed):
    values = printed(np.random.default_rng(seed).uniform(-30, 30, 40), style)
    ends = printed_neighbours(values, level)
    middle, hair = sum(ends) / 2, 1e-3 * (ends[1] - ends[0])
    just_below, just_above = printed([middle - hair, middle + hair], style)
    assert just_below < level <= just_above


def test_outputs_with_all_their_digits_or_few_values_leave_the_level_alone():
    full = torch.tensor(np.random.default_rng(0).normal(size=20))
    assert clear_of_ties(full, 0.3)[1] == 0.3
    assert clear_of_ties(torch.tensor([0.0, 1.0, 2.0]), 0.9)[1] == 0.9


def test_noise_from_arithmetic_on_a_printed_output_does_not_hide_its_rounding():
    values = 20 - printed(np.random.default_rng(0).uniform(10, 30, 40), ".2f")
    assert clear_of_ties(values, 0.0)[1] == pytest.approx(-0.005)


@pytest.mark.parametrize(
    ("values", "level", "expected", "opens_a_gap"),
    [
        ([-3, -1.2, -0.4, -0.1, 0, 0, 0, 0.1, 2, 5], 0, -0.05, False),  # one stair among others
        ([-3, -0.4, -0.4, -0.4, 0.2, 0.2, 0.2, 0.3, 5], 0, -0.05, False),  # two, some way apart
        ([-15, -5, -5, -5, 0, 0, 0, 5, 10, 20], 0, -2.5, False),  # stairs higher than a digit
        ([-3.5, -2, -1.5, -0.02, -0.01, 0, 0, 0], 0, 0.745, True),  # cut off at the threshold
    ],
)
def test_ties_from_rounding_are_told_from_a_floor(values, level, expected, opens_a_gap):
    values = torch.tensor(values, dtype=torch.float64)
    gap, moved = clear_of_ties(values, level)
    assert bool(gap.step) == opens_a_gap
    assert moved == pytest.approx(expected)
    assert (gap.open(values) < moved).equal(values < level)


@pytest.mark.parametrize("threshold", [3.5, 3.599])
def test_a_rounded_output_is_judged_at_its_jump(threshold):
    # Aiming at the threshold itself would be 21 % too high, or 17 % too low.
    problem = rounded_plane(1, fails_above=threshold)
    errors = []
    for seed in range(3):
        study = sr.Study(problem, seed=seed)
        x = 3 * np.random.default_rng(seed).normal(size=(60, 4)) + 1.5
        study.tell(x, problem.model(x))
        errors.append(study.result().probability / stats.norm.sf(3.55) - 1)
    # Rounding noise of 0.029 over 60 runs moves a fitted plane, and so the answer, by 2 % a study.
    assert abs(np.mean(errors)) < 0.08


def test_coarse_rounding_is_named_with_its_remedy():
    result = sr.estimate(rounded_plane(1, fails_above=3.5), budget=24, seed=4)
    assert not result.converged
    assert result.interval[0] < stats.norm.sf(3.55) < result.interval[1]
    assert "rounded (to 0.1, it seems), print more digits" in " ".join(result.warnings)
