"""Studies with a target, or with several thresholds, on problems with exact answers."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import surrogate_rare as sr

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}
PLANE = sr.Problem(lambda x: x @ [0.6, 0.8], INPUTS, fails_above=3.5)
EXACT = stats.norm.sf(3.5)


def two_modes(x):
    """The flat mode shows nearly everywhere, and has a twentieth of the probability."""
    return np.minimum(4.27 - x[:, 0], 40 * (3.5 - x[:, 1]))


@pytest.mark.parametrize(("factor", "meets"), [(10, True), (0.1, False)])
def test_a_study_says_on_which_side_it_lies(factor, meets):
    result = sr.estimate(PLANE, target=factor * EXACT)
    assert result.meets_target is meets and result.status == "decided" and not result.converged
    assert result.to_dict()["meets_target"] is meets
    assert ("Meets the" if meets else "Misses the") in result._repr_html_()


def test_a_target_within_the_interval_stays_undecided():
    result = sr.estimate(PLANE, target_beta=3.5)
    assert result.target == pytest.approx(EXACT) and result.converged
    assert result.meets_target is None and "lower rtol" in result.warnings[-1]


def test_a_hidden_mode_keeps_the_target_from_being_met():
    inputs = {name: sr.Normal(mean=0, std=1) for name in "abcdefgh"}
    problem = sr.Problem(two_modes, inputs, fails_below=0)
    unchecked = sr.estimate(problem, sr.ActiveLearning(probes=0), target=EXACT / 2)
    assert unchecked.meets_target  # so it is the probes that decide
    assert not sr.estimate(problem, target=EXACT / 2, budget=24).meets_target


def test_an_interval_that_was_never_checked_does_not_meet_it():
    result = sr.estimate(PLANE, target=0.1, budget=10)
    assert result.interval[1] < 0.1 and result.meets_target is None


def test_a_failure_that_cannot_happen_meets_it():
    bounded = sr.Problem(lambda x: np.tanh(x.sum(1) / 6), INPUTS, fails_above=3)
    assert sr.estimate(bounded, target=1e-4, budget=40).meets_target


def test_a_decided_study_resumes_free_and_goes_on_without_its_target(tmp_path):
    system = sr.Problem(
        lambda x: {"p": x[:, 0], "q": 1e6 * x[:, 1]}, INPUTS, fails_above={"p": 3.5, "q": 4e6}
    )
    options = {"journal": tmp_path / "j", "rtol": 0.15}
    first, again = (sr.estimate(system, target=0.01, **options) for _ in range(2))
    assert first.meets_target and (again.n_calls, again.interval) == (first.n_calls, first.interval)
    assert sr.estimate(system, **options).converged


def test_true_runs_that_verify_a_study_decide_by_their_own_interval():
    result = sr.estimate(PLANE, target=10 * EXACT, verify=20, rtol=0.1)
    assert result.meets_target and result.details["verification_runs"] == 20


def test_a_sample_decides_by_its_own_interval():
    verdicts = [
        sr.estimate(PLANE, "monte-carlo", budget=2000, target=target).meets_target
        for target in (0.01, EXACT)
    ]
    assert verdicts == [True, None] and sr.estimate(PLANE, "form", target=0.1).meets_target is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": 3.8}, "target_beta = 3.8"),
        ({"target": 0}, "must be a probability"),
        ({"target": 1e-3, "target_beta": 3}, "not both"),
        ({"thresholds": [1], "method": "subset"}, "surrogate method"),
        ({"thresholds": {"p": [1]}}, "output in thresholds"),
        ({"thresholds": 3}, "list of 1 to"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, words):
    with pytest.raises(sr.InputError, match=words):
        sr.estimate(sr.Problem(lambda x: 1 / 0, INPUTS, fails_above=1), **options)


def test_each_of_several_thresholds_gets_its_own_runs_and_answer(tmp_path):
    options = {"thresholds": [2, 5], "rtol": 0.15, "journal": tmp_path / "j"}
    result = sr.estimate(PLANE, **options)
    assert result.converged and [at.threshold for at in result.curve] == [2, 3.5, 5]
    for at in result.curve:
        assert at.probability == pytest.approx(stats.norm.sf(at.threshold), rel=0.15)
        assert (np.abs(result.outputs - at.threshold) < 0.7).any()
    assert sr.estimate(PLANE, **options).n_calls == result.n_calls
    drawn = sr.report.plot_exceedance(result, ax=Figure().subplots()).lines[0].get_ydata()
    assert list(drawn) == [at.probability for at in result.curve]


def test_in_a_system_the_other_thresholds_stay():
    system = sr.Problem(
        lambda x: {"p": x[:, 0], "q": x[:, 1]}, INPUTS, fails_above={"p": 3, "q": 3}
    )
    result = sr.estimate(system, thresholds={"q": [6]}, budget=12, rtol=0.15)
    exact = [1 - stats.norm.cdf(3) ** 2, stats.norm.sf(3)]
    assert [at.probability for at in result.curve] == pytest.approx(exact, rel=0.1)
    assert result.n_calls <= 12
