"""Extreme value fits, in Python and as `surrogate-rare tail`."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.cli import main
from surrogate_rare.estimators import (
    BlockMaxima,
    PeaksOverThreshold,
    tail_probability,
    tail_quantile,
)
from surrogate_rare.estimators.tails.posterior import plausible_peaks
from surrogate_rare.result import Status

SAMPLE = np.random.default_rng(0).exponential(size=2000)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.4])
def test_the_pareto_fit_agrees_with_scipy(shape):
    y = stats.genpareto.rvs(shape, size=3000, random_state=1)
    details = tail_quantile(y, 1e-3, PeaksOverThreshold(n_exceedances=500)).details
    fitted, _, scale = stats.genpareto.fit(np.sort(y)[-500:], floc=details["threshold"])
    assert details["shape"] == pytest.approx(fitted, abs=0.025)
    assert details["scale"] == pytest.approx(scale, rel=0.03)


@pytest.mark.parametrize("shape", [-0.2, 0.2])
def test_the_fit_to_maxima_recovers_their_law(shape):
    law = stats.genextreme(-shape, loc=10, scale=2)
    result = tail_quantile(law.rvs(2000, random_state=1), 1e-3, BlockMaxima(block_size=1))
    assert result.details["shape"] == pytest.approx(shape, abs=0.08)
    assert result.details["location"] == pytest.approx(10, abs=0.2)
    assert result.interval[0] < law.isf(1e-3) < result.interval[1]


@pytest.mark.parametrize("method", ["peaks-over-threshold", "block-maxima"])
@pytest.mark.parametrize("law", [stats.norm(), stats.t(4)], ids=["normal", "student"])
def test_intervals_hold_the_truth(method, law):
    samples = law.rvs((20, 1500), random_state=2)
    results = [tail_probability(y, method, fails_above=law.isf(1e-3)) for y in samples]
    assert sum(each.interval[0] <= 1e-3 <= each.interval[1] for each in results) >= 15
    assert np.mean([each.probability for each in results]) == pytest.approx(1e-3, rel=0.6)


@pytest.mark.parametrize("method", ["peaks-over-threshold", "block-maxima"])
def test_a_quantile_beyond_the_sample_is_seldom_above_its_interval(method):
    law = stats.t(3)
    samples = law.rvs((150, 500), random_state=3)
    low, high = np.transpose([tail_quantile(y, 1e-3, method).interval for y in samples])
    assert (high < law.isf(1e-3)).sum() <= stats.binom.isf(1e-3, 150, 0.025)
    assert ((high < law.isf(1e-3)) | (low > law.isf(1e-3))).sum() <= stats.binom.isf(
        1e-3, 150, 0.05
    )


@pytest.mark.parametrize("shape", [-0.8, 0.0, 1.5])
def test_the_posterior_of_many_peaks_has_the_spread_of_theory(shape):
    excesses = stats.genpareto.rvs(shape, size=2000, random_state=4)
    drawn = plausible_peaks(excesses, 0.0, 20_000, 1.0, np.random.default_rng(0)).shape
    assert drawn.mean() == pytest.approx(shape, abs=4 * drawn.std())
    if shape > -0.5:  # where Fisher's information exists
        assert drawn.std() == pytest.approx((1 + shape) / 2000**0.5, rel=0.2)


def intervals(model, threshold, sampling, n_seeds):
    problem = sr.Problem(model, {"a": stats.norm()}, fails_above=threshold)
    method = PeaksOverThreshold(sampling=sampling)
    return np.transpose(
        [sr.estimate(problem, method, budget=10_000, seed=s).interval for s in range(n_seeds)]
    )


def test_sobol_points_earn_a_narrower_interval():
    even, plain = (intervals(lambda x: x[:, 0], 2.7, each, 5) for each in ("sobol", "random"))
    assert (even[0] < stats.norm.sf(2.7)).all() and (stats.norm.sf(2.7) < even[1]).all()
    assert np.ptp(even, axis=0).mean() < np.ptp(plain, axis=0).mean() / 2


@pytest.mark.parametrize(
    ("model", "sampling", "truth"),
    [
        (lambda x: x[:, 0] + 0.6 * np.maximum(x[:, 0] - 2.7, 0), "sobol", stats.norm.sf(2.7)),
        (lambda x: abs(x[:, 0]) - 0.3, "antithetic", 2 * stats.norm.sf(3)),
    ],
    ids=["the law's own error outlasts the noise", "each value comes twice"],
)
def test_a_design_s_interval_holds(model, sampling, truth):
    low, high = intervals(model, 2.7, sampling, 40)
    assert ((truth < low) | (high < truth)).sum() <= stats.binom.isf(1e-3, 40, 0.05)


@settings(max_examples=8)
@given(st.floats(-1e3, 1e3), st.integers(-6, 9))
def test_units_and_side_change_nothing(shift, exponent):
    scale = 10.0**exponent
    plain = tail_probability(SAMPLE[:500], fails_above=6)
    mirrored = tail_probability(scale * (shift - SAMPLE[:500]), fails_below=scale * (shift - 6))
    assert mirrored.probability == pytest.approx(plain.probability, rel=1e-6)
    assert mirrored.details["threshold"] == pytest.approx(
        scale * (shift - plain.details["threshold"])
    )


def test_the_diagnostics_of_known_laws():
    for row in tail_quantile(SAMPLE, 1e-3).details["diagnostics"]:
        assert row["mean_excess"] == pytest.approx(1, abs=4 / row["n_exceedances"] ** 0.5)
    for row in tail_quantile(np.exp(SAMPLE / 2), 1e-3).details["diagnostics"]:
        assert row["hill"] == pytest.approx(0.5, abs=2 / row["n_exceedances"] ** 0.5)


def test_the_threshold_rises_past_another_regime():
    y = np.random.default_rng(3).uniform(size=8000)
    y[:100] = 1 + SAMPLE[:100]
    assert tail_quantile(y, 1e-3).details["n_exceedances"] < 120


def test_far_extrapolation_is_flagged_and_never_a_bare_zero():
    result = tail_probability(np.random.default_rng(4).normal(size=2000), fails_above=5.5)
    assert result.status is Status.UNRELIABLE
    assert "extrapolates too far" in result.warnings[0]
    assert result.interval[0] <= stats.norm.sf(5.5) < result.interval[1]


def test_a_common_event_is_counted():
    result = tail_probability(SAMPLE, fails_above=1)
    assert result.probability == (SAMPLE > 1).mean()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (SAMPLE[:30], "at least 100"),
        ([*SAMPLE, np.nan], "Output 2001"),
        (np.ones((200, 2)), "column"),
    ],
)
def test_bad_samples_are_refused(outputs, message):
    with pytest.raises(sr.InputError, match=message):
        tail_probability(outputs, fails_above=5)


def test_the_only_column_of_numbers_needs_no_name(tmp_path, capsys):
    path = tmp_path / "samples.csv"
    path.write_text("remark,load\n" + "".join(f"calm,{value}\n" for value in SAMPLE))
    main(["tail", str(path), "--json"])
    low, high = json.loads(capsys.readouterr().out)["interval"]
    assert low < np.log(len(SAMPLE)) < high


@pytest.fixture
def saved(tmp_path):
    """The sample as a European spreadsheet saves it."""
    rows = [f"{row};{value!r}".replace(".", ",") for row, value in enumerate(SAMPLE.tolist())]
    path = tmp_path / "samples.csv"
    path.write_text("\r\n".join(["Flight tests", "", "run;Load", *rows]), encoding="utf-16")
    return str(path)


def test_the_command_gives_the_library_s_answer(saved, capsys):
    assert main(["tail", saved, "--column", "load", "--above", "7", "--json"]) == 3
    printed = json.loads(capsys.readouterr().out)
    assert printed["probability"] == tail_probability(SAMPLE, fails_above=7).probability
    assert main(["tail", saved, "--column", "load", "--probability", "1e-9"]) == 3
    text = capsys.readouterr().out
    assert "extrapolates too far" in text
    assert "mean excess" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--column"),
        (["--column", "lode"], "Load"),
        (["--above", "1", "--side", "below"], "--side"),
    ],
)
def test_the_command_names_what_is_wrong(saved, capsys, arguments, message):
    assert main(["tail", saved, *arguments]) == 2
    assert message in capsys.readouterr().err
