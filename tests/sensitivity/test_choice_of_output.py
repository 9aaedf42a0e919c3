import numpy as np
import pytest

import surrogate_rare as sr

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}


def model(x):
    return {"sag": 2 * x[:, 0] + x[:, 1], "stress": x @ [[1.0, 0.0], [3.0, 5.0]]}


SYSTEM = sr.Problem(model, INPUTS, fails_above={"sag": 7, "stress": 15})


def slopes(problem, **options):
    return list(sr.sensitivity.one_at_a_time(problem, **options)["slope"].values())


@pytest.mark.parametrize(
    ("output", "exact"),
    [("sag", [2, 1]), ("stress[1]", [0, 5]), (1, [1, 3]), (lambda y: y["stress"].sum(1), [1, 8])],
)
def test_an_output_is_chosen_by_name_by_place_or_by_a_function(output, exact):
    assert slopes(SYSTEM, output=output) == pytest.approx(exact)


def test_the_default_is_the_one_output_that_is_judged():
    band = sr.Problem(model, INPUTS, fails_above={"sag": 7}, fails_below={"sag": -7})
    response = sr.Problem(model, INPUTS, response=lambda y: 3 * y["sag"], fails_above=1)
    worst = sr.Problem(lambda x: x + np.array([9, 0]), INPUTS, fails_below=-5)
    assert slopes(band) + slopes(response) + slopes(worst) == pytest.approx([2, 1, 6, 3, 0, 1])
    assert slopes(response, output="sag") == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("output", "words", "most_runs"),
    [
        (None, "several outputs", 0),
        (1.5, "cannot be", 0),
        ("sog", "sag", 1),
        ("stress", "array", 1),
    ],
)
def test_a_bad_choice_is_refused_as_soon_as_it_shows(output, words, most_runs):
    seen = []
    problem = sr.Problem(
        lambda x: seen.extend(x) or model(x), INPUTS, fails_above=SYSTEM.fails_above
    )
    with pytest.raises(sr.InputError, match=words):
        sr.sensitivity.sobol(problem, output=output)
    assert len(seen) == most_runs


def test_a_studys_surrogates_stand_in_for_any_output():
    surrogate = sr.estimate(SYSTEM, budget=12).surrogate
    found = sr.sensitivity.sobol(SYSTEM, surrogate=surrogate, output="stress[0]")
    assert list(found["first"].values()) == pytest.approx([0.1, 0.9], abs=0.02)
