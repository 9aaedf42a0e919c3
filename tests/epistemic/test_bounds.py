import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.epistemic import bounds
from surrogate_rare.epistemic.box import Box
from surrogate_rare.epistemic.search import Search
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

STANDARD = sr.Normal(mean=0, std=1)


def assert_bound(bound, truth):
    assert bound.probability == pytest.approx(truth, rel=0.06)
    assert bound.interval[0] * 0.98 < truth < bound.interval[1] * 1.02


def test_input_parameters_with_the_lowest_inside_the_box(meta_default_device):
    problem = sr.Problem(lambda x: x[:, 0] ** 2, {"x": STANDARD}, fails_above=16)
    result = bounds(problem, {"x.mean": (-0.2, 0.5), "x.std": (0.9, 1.1)}, budget=60)
    assert result.converged
    assert_bound(result.upper, stats.norm.sf(3.5 / 1.1) + stats.norm.sf(4.5 / 1.1))
    assert_bound(result.lower, 2 * stats.norm.sf(4 / 0.9))
    assert result.upper.parameters == {"x.mean": 0.5, "x.std": 1.1}
    assert result.lower.parameters == pytest.approx({"x.mean": 0, "x.std": 0.9}, abs=0.06)
    assert json.loads(result.to_json())["details"]["upper"]["probability"] == result.probability


def test_a_model_parameter_with_the_highest_inside_and_a_journal(tmp_path):
    seen = []

    def model(x):
        seen.extend(x[:, 1])
        return x[:, 0] + np.sin(3 * x[:, 1])

    problem = sr.Problem(model, {"x": STANDARD, "gap": 0.0}, fails_above=4.5)
    options = {"budget": 60, "journal": tmp_path / "runs.sqlite"}
    result = bounds(problem, {"gap": (-0.2, 1.0)}, **options)
    assert result.converged
    assert_bound(result.upper, stats.norm.sf(3.5))
    assert_bound(result.lower, stats.norm.sf(4.5 + math.sin(0.6)))
    assert result.upper.parameters["gap"] == pytest.approx(math.pi / 6, abs=0.06)
    assert len(np.unique(result.outputs)) == result.n_calls  # no point is run twice
    assert -0.2 <= min(seen) < max(seen) <= 1.0
    again = bounds(problem, {"gap": (-0.2, 1.0)}, **options)
    assert len(seen) == result.n_calls == again.n_calls
    assert again.converged


def test_a_small_budget_is_kept_and_owned_up_to():
    problem = sr.Problem(lambda x: x.sum(1), {"x": STANDARD, "gap": 0}, fails_above=4)
    result = bounds(problem, {"gap": (-1, 1)}, budget=6)
    assert (result.n_calls, result.converged) == (6, False)


def test_the_search_finds_a_peak_in_a_mode_that_fades_elsewhere():
    box = Box(
        sr.Problem(None, {"x": STANDARD, "a": 0, "b": 0}, fails_above=0),
        dict.fromkeys("ab", (0, 1)),
    )

    def limit_state(joint):
        x, a, b = box.joint.space.to_physical(joint).T
        return torch.minimum(4 - x, 3.5 + x + 6 * (a - 0.7) ** 2 + 6 * (b - 0.3) ** 2)

    search = Search(LimitState(limit_state, 3), box, 1, Random(0, CPU))
    assert search.best(np.zeros(2)) == pytest.approx([0.7, 0.3], abs=0.05)


@given(st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_every_place_has_the_law_of_its_own_problem(place):
    u = torch.linspace(-3, 3, 28, dtype=torch.float64).reshape(4, 7).T.contiguous()
    joint = MIXED.to_joint(u, np.array([place]))
    expected = MIXED.problem_at(np.array(place)).space.to_physical(u)
    assert MIXED.physical(joint) == pytest.approx(expected.numpy(), rel=1e-5, abs=1e-6)


def test_the_ends_of_a_moving_range_stay_within_its_cover():
    problem = sr.Problem(None, {"x": sr.Uniform(mean=0, std=12**-0.5)}, fails_above=1)
    box = Box(problem, {"x.mean": (-0.1, 0.2)})
    joint = box.to_joint(torch.tensor([[-9.0], [9.0]]).double(), np.array([[0.0], [1.0]]))
    assert box.physical(joint)[:, 0] == pytest.approx([-0.6, 0.4, -0.3, 0.7])


MIXED = Box(
    sr.Problem(
        None,
        {
            "a": STANDARD,
            "gap": 1.0,
            "b": STANDARD,
            "c": sr.Uniform(mean=2, std=0.3),
            "d": sr.Conditional(lambda c, gap: sr.Normal(mean=c + gap, std=1)),
        },
        fails_above=0,
        correlation={("a", "b"): 0.6},
    ),
    {"a.std": (1, 2), "b.mean": (0, 1), "gap": (0, 2), "c.mean": (1, 3)},
)


@pytest.mark.parametrize(
    ("intervals", "method", "message"),
    [
        ({}, "auto", "intervals maps"),
        ({"x": (0, 1)}, "auto", "x.mean, x.std"),
        ({"x.mean": (1, 0)}, "auto", "low below high"),
        ({"x.mean": (0, math.inf)}, "auto", "finite"),
        ({"x.mean": 3}, "auto", r"\(low, high\)"),
        ({"x.std": (0, 1)}, "auto", "std must be positive"),
        ({"x.mean": (0, 1)}, "meta-is", "verifies"),
        ({"x.mean": (0, 1)}, "subset", "no surrogate"),
    ],
)
def test_bad_input_is_refused_before_any_run(intervals, method, message):
    problem = sr.Problem(lambda x: pytest.fail("the model ran"), {"x": STANDARD}, fails_above=3)
    with pytest.raises(sr.InputError, match=message):
        bounds(problem, intervals, method)
