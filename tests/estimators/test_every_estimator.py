"""The faults that users of other tools have reported, and the contract, for every estimator."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import norm

import surrogate_rare as sr
from surrogate_rare import estimators
from surrogate_rare.estimators.base import QuantileEstimator
from surrogate_rare.estimators.names import ESTIMATORS
from surrogate_rare.result import Status

STANDARD = sr.Normal(mean=0, std=1)
SLOPE = 1e-6
VARIANTS = {
    "sobol": estimators.MonteCarlo(sampling="sobol"),
    "antithetic": estimators.MonteCarlo(sampling="antithetic"),
    "proportional": estimators.StratifiedSampling(allocation="proportional"),
    "scaling": estimators.ImportanceSampling(scale=2.5),
    "laplace": estimators.CrossEntropy(family="laplace"),
    "mixture": estimators.CrossEntropy(family="mixture"),
    "nais-laplace": estimators.NAIS(kernel="laplace"),
}
# These draw from the inputs' own law, so far into a tail they can only bound the probability.
PLAIN = {
    "monte-carlo", "sobol", "antithetic", "proportional", "control-variates",
    "conditional-monte-carlo", "peaks-over-threshold", "block-maxima",
}  # fmt: skip
QUANTILES = [
    *(name for name, kind in ESTIMATORS.items() if hasattr(kind, "quantile")),
    *VARIANTS,
]
every_method = pytest.mark.parametrize("name", [*ESTIMATORS, *VARIANTS])
every_name = pytest.mark.parametrize("name", ESTIMATORS)  # where a variant changes nothing


def pose(name, function, inputs=None, **event):
    """The problem `function(*columns)`, and the method, with whatever that method needs."""
    inputs = inputs or {"x": STANDARD}
    if name == "conditional-monte-carlo":
        side = 1 if "fails_below" in event else -1  # a margin too slight to matter, even at a tie
        inputs = {**inputs, "margin": sr.Uniform(low=0, high=1)}
        problem = sr.Problem(
            lambda x: function(*x.T[:-1]) + side * SLOPE * x[:, -1], inputs, **event
        )
        return problem, estimators.ConditionalMonteCarlo(capacity="margin", slope=side * SLOPE)
    problem = sr.Problem(lambda x: function(*x.T), inputs, **event)
    if name == "control-variates":
        return problem, estimators.ControlVariates(
            control=lambda x: function(*(x.T + 0.1)), n_control=50_000
        )
    return problem, VARIANTS.get(name, name)


def solve(name, function, inputs=None, *, budget=4000, **event):
    result = sr.estimate(*pose(name, function, inputs, **event), budget=budget, seed=1)
    assert result.n_calls <= budget
    assert 0 <= result.probability <= 1
    if result.interval is not None:
        assert 0 <= result.interval[0] <= result.probability <= result.interval[1] <= 1
    return result


def holds(result, truth):
    """Within twice each arm of the interval: about four standard errors."""
    if result.interval is None:
        return result.probability == pytest.approx(truth, rel=0.03, abs=0)
    low, high = (2 * end - result.probability for end in result.interval)
    return low <= truth <= high


def informative(result):
    return result.interval is None or result.interval[1] < 20 * result.interval[0]


@every_method
def test_certain_failure_has_probability_one(name):
    assert solve(name, lambda x: x, fails_below=5000, budget=600).probability == 1


@every_method
def test_impossible_failure_ends_with_a_bound(name):
    result = solve(name, lambda x: 1 + x**2, fails_below=0, budget=1000)
    assert result.probability == 0
    assert 0 < result.interval[1] < 1
    assert not result.converged
    assert result.warnings


@every_name
def test_a_constant_output_promises_no_more_than_its_runs_show(name):
    result = solve(name, lambda x: 0 * x + 1, fails_below=0, budget=1000)
    assert result.status is Status.NO_FAILURE_FOUND
    assert result.interval[1] > 3 / 1000


@every_method
@pytest.mark.parametrize(
    ("function", "threshold"),
    [(lambda x: np.maximum(x, 1), 2.5), (np.round, 2), (lambda x: 1.0 * (x > 2.5), 0.5)],
    ids=["floor", "rounded", "pass-fail"],
)
def test_plateaus_and_ties_bring_no_bias(name, function, threshold):
    result = solve(name, function, fails_above=threshold)
    assert holds(result, norm.sf(2.5))
    assert informative(result)


@every_method
def test_a_thin_band(name):
    budget = 100_000 if name in {"stratified", "scaling", "exponential-twisting"} else 6000
    budget *= 3 if name in {"subset", "moving-particles"} else 1
    result = solve(name, lambda x: abs(x + 3.51), fails_below=0.01, budget=budget)
    truth = norm.cdf(-3.5) - norm.cdf(-3.52)
    assert holds(result, truth)
    assert not result.converged or result.probability == pytest.approx(truth, rel=0.1)
    assert name in PLAIN or informative(result)


@every_name
@pytest.mark.parametrize("budget", [1, 20, 210])
def test_a_tiny_budget_gives_a_sane_answer_or_is_refused_before_any_run(name, budget):
    calls = []
    try:
        solve(name, lambda x: calls.append(len(x)) or x, fails_above=3, budget=budget)
    except sr.InputError as error:
        refusal = str(error)
    else:
        return
    assert "budget" in refusal
    assert not calls
    assert budget < 210


@every_method
def test_several_modes_are_found_or_warned_of(name):
    result = solve(name, np.maximum, {"x": STANDARD, "y": STANDARD}, fails_above=2.6)
    warned = name == "line" and result.status is Status.UNRELIABLE
    assert warned or (holds(result, 1 - norm.cdf(2.6) ** 2) and informative(result))


@every_name
@pytest.mark.parametrize("side", [1, -1])
def test_nine_standard_deviations_in_either_tail(name, side):
    law = sr.LogNormal(mean=1, cov=0.2)
    spread = math.sqrt(math.log1p(0.04))
    event = {"fails_above" if side > 0 else "fails_below": spread * (9 * side - spread / 2)}
    result = solve(name, np.log, {"x": law}, budget=3000, **event)
    assert holds(result, norm.sf(9)) or result.status is Status.UNRELIABLE
    assert not result.converged or result.probability == pytest.approx(norm.sf(9), rel=0.1, abs=0)
    if name in {"form", "sorm", "line", "importance", "cross-entropy", "nais"}:
        assert result.probability == pytest.approx(norm.sf(9), rel=0.4, abs=0)


@every_name
def test_nearly_perfect_correlation_and_physical_units(name):
    inputs = {"load": sr.Normal(mean=100, std=10), "twin": sr.Normal(mean=50, std=5)}
    result = solve(
        name, np.add, inputs, fails_above=186, correlation={("load", "twin"): 0.9999}, budget=3000
    )
    assert holds(result, norm.sf(36 / math.sqrt(125 + 99.99)))
    point = result.design_points[0].inputs
    assert (point["load"], point["twin"]) == pytest.approx((124, 62), rel=0.03)
    if result.failure_sample is not None:
        sample = result.failure_sample.points
        assert (sample["load"] + sample["twin"] > 185.9).all()


@every_name
@pytest.mark.parametrize("crash_means", [None, "safe"])
def test_crashes_are_recorded_and_never_silently_safe(name, crash_means):
    def model(x):
        return np.where(x < -2.2, np.nan, x)

    result = solve(name, model, fails_above=2.5, crash_means=crash_means, budget=3000)
    real, crashing = norm.sf(2.5), norm.cdf(-2.2)
    assert holds(result, real + crashing * (crash_means is None))
    if crash_means is None:
        assert result.n_crashes > 0
        assert any("crashed" in warning for warning in result.warnings)
        assert result.interval is None or result.interval[0] < 1.2 * real


@every_name
def test_seed_device_executor_and_journal(name, tmp_path, meta_default_device):
    inputs = {"x": STANDARD, "y": STANDARD}
    problem, method = pose(name, np.add, inputs, fails_above=2.5)
    options = {"budget": 300, "seed": 5, "device": "cpu"}
    plain = sr.estimate(problem, method, **options)
    with ThreadPoolExecutor(2) as executor:
        first = sr.estimate(
            problem, method, executor=executor, journal=tmp_path / "runs.sqlite", **options
        )
    resumed = sr.estimate(problem, method, journal=tmp_path / "runs.sqlite", **options)
    assert plain.probability == first.probability == resumed.probability > 0
    assert resumed.n_calls == first.n_calls <= 300
    assert plain.to_json()


@pytest.mark.parametrize("name", QUANTILES)
def test_quantiles(name, meta_default_device):
    side = ("fails_above", "fails_below")[QUANTILES.index(name) % 2]
    probability = 5e-3 if name in PLAIN else 1e-5
    inputs = {"x": sr.Normal(mean=10, std=3), "y": sr.Normal(mean=0, std=4)}
    problem, method = pose(name, np.add, inputs, **{side: 0})
    result = sr.quantile(problem, probability, method, budget=6000, seed=2)
    truth = (norm.isf if side == "fails_above" else norm.ppf)(probability, 10, 5)
    low, high = (2 * end - result.value for end in result.interval)
    assert low <= truth <= high
    assert high - low < 8
    assert result.n_calls <= 6000


@pytest.mark.parametrize("name", ["form", "sorm", "line", "directional", "adaptive-directional"])
def test_a_method_without_a_quantile_says_so(name):
    assert not isinstance(ESTIMATORS[name](), QuantileEstimator)
    with pytest.raises(sr.InputError, match="no quantile"):
        sr.quantile(pose(name, np.negative, fails_above=0)[0], 1e-3, name)


@pytest.mark.parametrize(
    ("name", "options", "field"),
    [
        ("monte-carlo", {"sampling": "sobel"}, "sobol"),
        ("stratified", {"allocation": "best"}, "allocation"),
        ("stratified", {"direction": [0]}, "direction"),
        ("importance", {"shift": [1, 2]}, "shift"),
        ("importance", {"shift": "far"}, "shift"),
        ("importance", {"scale": 0}, "scale"),
        ("importance", {"scale": 2, "density": {}}, "combined"),
        ("importance", {"density": {"z": STANDARD}}, "density"),
        ("importance", {"defensive": 1}, "defensive"),
        ("cross-entropy", {"family": "normal"}, "family"),
        ("cross-entropy", {"start": 3}, "start"),
        ("nais", {"kernel": "box"}, "kernel"),
        ("nais", {"n_samples": 900}, "budget"),
        ("subset", {"level_probability": 1}, "level_probability"),
        ("moving-particles", {"n_moves": 0}, "n_moves"),
        ("form", {"step": -1}, "step"),
        ("line", {"direction": [math.nan]}, "direction"),
        ("directional", {"spacing": 0}, "spacing"),
        ("adaptive-directional", {"pilot_share": 0.9}, "pilot_share"),
        ("control-variates", {}, "control"),
        ("control-variates", {"control": np.sum}, "control"),
        ("conditional-monte-carlo", {}, "capacity"),
        ("peaks-over-threshold", {"n_exceedances": 3}, "n_exceedances"),
        ("block-maxima", {"block_size": 500}, "budget"),
    ],
)
def test_a_bad_option_is_refused_before_any_run(name, options, field):
    calls = []
    problem = sr.Problem(calls.append, {"x": STANDARD}, fails_above=3)
    with pytest.raises(sr.InputError, match=field):
        sr.estimate(problem, ESTIMATORS[name](**options), budget=1000)
    assert not calls
