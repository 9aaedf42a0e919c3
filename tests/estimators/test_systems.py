"""Every sampling method on a system in mixed units, whose answer is known."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.estimators.names import ESTIMATORS

INPUTS = {name: sr.Normal(mean=0, std=1) for name in "abc"}
SAG, STRUT = stats.norm.sf(2.6), stats.norm.sf(2.9)
EXACT = 1 - (1 - SAG) * (1 - STRUT)


def frame(unit=1.0, error=0.0):
    def model(x):
        sag, strut = 0.02 + 0.002 * x[:, 0], 2.9e5 + 1e5 * x[:, 1]
        return {"sag": unit * (sag + 0.002 * error * x[:, 2]), "strut": strut, "mass": x[:, 2]}

    return sr.Problem(model, INPUTS, fails_above={"sag": unit * 0.0252}, fails_below={"strut": 0})


def method(name, unit):
    options = {"control-variates": {"control": frame(unit, error=0.1).model}}
    return sr.build_method(name, **options.get(name, {}))


@pytest.mark.parametrize("name", sorted(ESTIMATORS.keys() - {"conditional-monte-carlo"}))
def test_a_system_is_estimated_alike_in_any_unit(name):
    # A power of two changes no digit, so the two studies must agree to the last one.
    first, second = (
        sr.estimate(frame(unit), method(name, unit), budget=6000) for unit in (1.0, 2.0**30)
    )
    assert (first.probability, first.interval) == (second.probability, second.interval)
    if name in ("form", "sorm", "line"):  # made for one mode, and they must say so
        assert first.status in ("approximate", "unreliable")
        assert 0.9 * SAG < first.probability < 1.1 * EXACT
    else:
        low, high = first.interval  # twice its arms: four standard errors
        assert 2 * low - first.probability < EXACT < 2 * high - first.probability


def bars(extra=None):
    def model(x):
        margins = {"bars": 4 + x[:, :1] - np.outer(x[:, 1], [1, -1]) * [0.5, 0.5]}
        return margins | ({"sag": extra(x)} if extra else {})

    return sr.Problem(model, INPUTS, fails_below=0)


def test_a_capacity_that_adds_to_every_component_is_integrated():
    result = sr.estimate(
        bars(), sr.build_method("conditional-monte-carlo", capacity="a"), budget=4000
    )
    exact = stats.halfnorm.expect(lambda b: stats.norm.cdf(0.5 * b - 4))
    assert result.probability == pytest.approx(exact, abs=np.ptp(result.interval))
    assert np.ptp(result.interval) < 0.5 * exact


def test_a_capacity_is_checked_on_outputs_that_seldom_decide():
    conditional = sr.build_method("conditional-monte-carlo", capacity="a")
    with pytest.raises(sr.InputError, match="add to every output"):
        sr.estimate(bars(lambda x: 300 - 100 * x[:, 2]), conditional, budget=4000)
    never_run = sr.Problem(lambda x: 1 / 0, INPUTS, fails_above=3, fails_below=-3)
    with pytest.raises(sr.InputError, match="failure on one side"):
        sr.estimate(never_run, conditional)


def test_a_tail_keeps_the_unit_of_the_one_output_that_has_a_threshold():
    named = sr.Problem(frame().model, INPUTS, fails_below={"strut": 0})
    plain = sr.Problem(lambda x: frame().model(x)["strut"], INPUTS, fails_below=0)
    first, second = (
        sr.estimate(each, "peaks-over-threshold", budget=2000) for each in (named, plain)
    )
    assert first.details == second.details and 0 < first.details["threshold"] < 2.9e5


def test_methods_are_compared_on_a_system():
    table = sr.compare(
        {"frame": frame()}, "subset", seeds=4, budget=4000, references={"frame": EXACT}
    )
    assert table.rows[0].n_runs == 4 and abs(table.rows[0].relative_bias) < 0.3


def test_the_first_design_walks_to_a_systems_failures():
    runs = sr.design.moving_particles(frame(), 3, budget=80)
    assert ((runs.y["sag"] > 0.0252) | (runs.y["strut"] < 0)).sum() == runs.n_failing >= 3


def test_islands_average_a_system_over_a_prior():
    sizes = {"n_islands": 60, "n_particles": 60, "parameter_moves": 1, "particle_moves": 2}
    prior = {"a.mean": sr.Normal(mean=0, std=0.5)}
    found = sr.epistemic.island_mcmc(frame(1e3), prior, **sizes)
    exact = 1 - stats.norm.cdf(2.6 / np.hypot(1, 0.5)) * (1 - STRUT)
    assert exact / 2 < found.probability < 2 * exact and "of failure is" in found._repr_html_()
    with pytest.raises(sr.InputError, match="levels needs one threshold"):
        sr.epistemic.island_mcmc(frame(), prior, levels=[0.01])
