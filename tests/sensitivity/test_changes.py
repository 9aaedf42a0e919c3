"""Other laws on a finished study, against exact probabilities."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.sensitivity import changes_to_meet, what_if

INPUTS = {
    "load": sr.Normal(mean=100, std=15),
    "strength": stats.norm(170, 10),
    "gap": sr.Uniform(low=0, high=1),
    "fixed": 2.0,
}


def exact(changes):
    moments = {"load.mean": 100, "load.std": 15, "strength.mean": 170, "strength.std": 10} | changes
    load, load_std, strength, strength_std = moments.values()
    variance = load_std**2 + strength_std**2 - 2 * 0.3 * load_std * strength_std
    return stats.norm.cdf((load - strength) / np.sqrt(variance))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    pairs = {("load", "strength"): 0.3}
    problem = sr.Problem(lambda x: x[:, 1] - x[:, 0], INPUTS, fails_below=0, correlation=pairs)
    journal = tmp_path_factory.mktemp("changes") / "runs.sqlite"
    return sr.estimate(problem, target=exact({}) / 5, journal=journal), journal


@pytest.mark.parametrize("changes", [{"load.mean": 108}, {"strength.std": 12, "load.std": 14}])
def test_the_probability_under_other_laws(study, changes):
    found = what_if(study[0], changes)
    assert found.probability == pytest.approx(exact(changes), rel=0.05) and found.is_covered
    assert found.interval[1] < 1.3 * found.interval[0]


def test_ground_that_no_run_covers_is_named(study):
    assert not what_if(study[0], {"load.mean": 250, "strength.mean": 320}).is_covered
    beyond = what_if(study[0], {"gap.mean": 0.6})
    assert "outside the old one's range" in beyond.warnings[0] and beyond.interval[1] >= 0.1


def test_a_change_meets_the_target_and_runs_confirm_it(study):
    result, journal = study
    changes = changes_to_meet(result, inputs=["load", "gap"])
    assert [key for each in changes for key in each.values] == ["load.mean", "load.std"]
    for change in changes:
        assert exact(change.values) == pytest.approx(result.target / 2, rel=0.3)
    confirmed = sr.estimate(changes[0].problem, target=result.target, journal=journal)
    assert confirmed.meets_target and confirmed.n_calls <= result.n_calls + 16  # only its checks
    assert changes_to_meet(confirmed, 0.01) == []


def test_in_a_system_another_output_takes_over():
    inputs = {"a": sr.Normal(mean=0, std=1), "b": sr.LogNormal(log_mean=0, log_std=0.2)}
    problem = sr.Problem(
        lambda x: {"p": x[:, 0], "q": x[:, 1]}, inputs, fails_above={"p": 3, "q": 2}
    )
    found = what_if(sr.estimate(problem, budget=14), {"a.mean": -2})
    assert found.probability == pytest.approx(stats.norm.sf(np.log(2) / 0.2), rel=0.06)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"load": 1}, ".mean or .std"),
        ({"lod.mean": 1}, "load"),
        ({"fixed.mean": 1}, "constant"),
        ({"load.std": -1}, "positive"),
        ({"strength.std": 0}, "positive"),
    ],
)
def test_bad_changes_are_refused(study, changes, words):
    with pytest.raises(sr.InputError, match=words):
        what_if(study[0], changes)
