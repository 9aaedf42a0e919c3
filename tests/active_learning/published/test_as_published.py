from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import Population, WholeBudget
from surrogate_rare.active_learning.interval import assessor
from surrogate_rare.active_learning.published.recipes import PUBLISHED
from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.cli import main
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU, to_numpy

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}
CLASSIFIERS = ("neural", "svm", "svr", "swarm-svm", "2smart")


def published(name, **options):
    return sr.build_method(name, as_published=True, final_samples=20_000, **options)


def plane(beta, model=lambda x: x @ [0.6, 0.8]):
    return sr.Problem(model, INPUTS, fails_above=beta)


def wavy(x):
    return x[:, 0] + 0.5 * np.sin(3 * x[:, 1])


def runs_of(result):
    return np.column_stack(list(result.points.values()))


def test_every_recipe_has_its_paper():
    assert PUBLISHED.keys() == RECIPES.keys() - {"auto"}


@pytest.mark.usefixtures("meta_default_device")
@pytest.mark.parametrize("name", PUBLISHED)
def test_each_solves_a_plane(name):
    budget = {"meta-is": 100, "2smart": 130, "swarm-svm": 160}.get(
        name, 80 if name in CLASSIFIERS else 16
    )
    beta, batch_size = (1.0, 10 if name == "svm" else 40) if name in CLASSIFIERS else (2.0, None)
    method = published(name, samples=4000)
    result = sr.estimate(plane(beta), method, budget=budget, batch_size=batch_size, rtol=0.5)
    truth = stats.norm.sf(beta)
    assert result.probability == pytest.approx(truth, rel=0.2)  # four of the papers' 5 %
    assert result.interval[0] <= result.probability <= result.interval[1]
    assert not result.converged and result.method == f"{name} as published"
    assert len(np.unique(runs_of(result), axis=0)) == result.n_calls


def test_ak_mcs_counts_its_whole_population_and_a_random_score_does_not():
    problem = sr.Problem(wavy, INPUTS, fails_above=2.0)
    result = sr.estimate(problem, published("ak-mcs", samples=20_000), rtol=0.5)
    population = to_numpy(Population(result.details["sample_size"]).points(2, Random(0, CPU)))
    truth = np.mean(wavy(population) > 2)
    mean, std = result.surrogate.predict(population)
    unrun = ~np.isin(population[:, 0], result.points["a"])
    assert result.status == "stopped" and unrun.sum() == len(population) - result.n_calls
    assert (np.abs(mean - 2) / std)[unrun].min() == pytest.approx(result.details["least_u"], 0.01)
    assert result.details["least_u"] >= 2 and result.probability == pytest.approx(truth, rel=0.01)

    control = published("ak-mcs", samples=20_000, criterion="random", stopping=WholeBudget())
    blind = sr.estimate(problem, control, budget=result.n_calls, rtol=0.5, batch_size=10)
    wrong = [
        np.sum((each.surrogate.predict(population)[0] > 2) != (wavy(population) > 2))
        for each in (result, blind)
    ]
    assert wrong[1] > 5 * (wrong[0] + 1)


@pytest.mark.parametrize("name", ["bayesian-subset", "ak-ss", "kriging-cross-entropy"])
def test_runs_are_made_at_the_intermediate_levels(name):
    method = published(name, samples=1000)
    problem = sr.Problem(wavy, INPUTS, fails_above=5.0)
    outputs = sr.estimate(problem, method, budget=18, rtol=0.5, batch_size=2).outputs[12:]
    assert np.median(outputs) < 3.5  # the first levels lie near 1.3 and 2.4


def test_meta_is_corrects_a_surrogate_that_is_wrong():
    @dataclass(frozen=True)
    class Timid:
        """Believes in a boundary at 1.5, give or take 0.3, whatever the runs say."""

        def learn(self, data, previous, random):
            return self

        def predict(self, points):
            return self.mean(points), points.new_full((len(points),), 0.3)

        def mean(self, points):
            return -0.5 - points[:, 0]

        to_latent = from_latent = staticmethod(np.asarray)

    method = published("meta-is", surrogate=Timid())
    result = sr.estimate(plane(2.0, lambda x: x[:, 0]), method, budget=400, batch_size=100)
    details, truth = result.details, stats.norm.sf(2)
    assert details["augmented_probability"] == pytest.approx(stats.norm.sf(1.5 / 1.09**0.5), 0.05)
    assert abs(result.probability / truth - 1) < 4 * details["coefficient_of_variation"] < 0.5


def test_our_interval_steers_nothing(monkeypatch):
    def solve():
        problem = sr.Problem(wavy, INPUTS, fails_above=2.5)
        return sr.estimate(problem, published("sur", samples=5000), budget=14, rtol=0.5)

    usual = solve()
    monkeypatch.setattr(assessor, "ROUGH", 0.3)
    monkeypatch.setattr(assessor, "UNCHECKED_WIDENING", 4.0)
    other = solve()
    assert other.interval != usual.interval and other.probability == usual.probability
    assert np.array_equal(runs_of(other), runs_of(usual))


@pytest.mark.parametrize(
    ("name", "budgets"), [("bayesian-subset", (15, 18)), ("meta-is", (48, 80))]
)
def test_a_study_resumes_in_the_stage_where_it_was(name, budgets, tmp_path):
    problem, method = (
        plane(3.0, lambda x: x[:, 0] + 0.1 * x[:, 1] ** 2),
        published(name, samples=1000),
    )
    for budget in budgets:
        resumed = sr.estimate(problem, method, budget=budget, journal=tmp_path / "j", rtol=0.5)
        assert resumed.details["stages"] > 1
    whole = sr.estimate(problem, method, budget=budget, rtol=0.5)
    np.testing.assert_allclose(runs_of(resumed), runs_of(whole), atol=1e-9)
    assert resumed.probability == pytest.approx(whole.probability)


def test_many_outputs_and_crashes(tmp_path):
    def model(x):
        return {"sag": x[:, 0], "strut": np.where(x[:, 0] < -2.5, np.nan, 1000 * x[:, 1])}

    limits = {"sag": 1.5, "strut": 1500}
    problem = sr.Problem(model, INPUTS, fails_above=limits, crash_means="safe")
    method = published("bayesian-subset", samples=4000)
    result = sr.estimate(problem, method, budget=30, batch_size=5, rtol=0.5)
    assert result.probability == pytest.approx(1 - stats.norm.cdf(1.5) ** 2, rel=0.2)
    assert "as published" in result.report(tmp_path / "page.html").read_text("utf-8")


def test_bounds_by_reweighting():
    inputs = INPUTS | {"c": 1.0}
    problem = sr.Problem(lambda x: x[:, 0] + x[:, 2] * x[:, 1], inputs, fails_above=4.0)
    intervals = {"a.mean": (-0.3, 0.3), "c": (0.8, 1.2)}
    method = published("kriging-cross-entropy")
    found = sr.epistemic.bounds(problem, intervals, method, budget=25, batch_size=5, rtol=0.5)
    for bound, (mean, c) in ((found.upper, (0.3, 1.2)), (found.lower, (-0.3, 0.8))):
        assert list(bound.parameters.values()) == pytest.approx([mean, c], abs=0.03)
        assert bound.probability == pytest.approx(stats.norm.sf((4 - mean) / np.hypot(1, c)), 0.2)


def test_a_study_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(
        '[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n[failure]\nabove = 2\n'
        '[run]\nmethod = "ak-mcs"\nas_published = true\n'
    )
    assert main(["ask", "study.toml", "-n", "3"]) == 0
    asked = [float(line.split(",")[-2]) for line in capsys.readouterr().out.splitlines()[1:]]
    np.testing.assert_allclose(asked, Population(3).points(1, Random(0, CPU))[:, 0])


def test_what_no_paper_gives_is_refused_before_any_run():
    problem = plane(3, lambda x: pytest.fail("the simulator was called"))
    for attempt, reason in [
        (lambda: sr.build_method("auto", as_published=True), "ak-mcs"),
        (lambda: sr.build_method("subset", as_published=True), "not for 'subset'"),
        (lambda: sr.build_method("sur", as_published="yes"), "true or false"),
        (lambda: published("sur", probes=3), "probes"),
        (lambda: sr.estimate(problem, published("sur"), target=1e-3), "target"),
        (lambda: sr.quantile(problem, 1e-3, published("sur")), "no quantile"),
        (lambda: sr.epistemic.bounds(problem, {"a.mean": (0, 1)}, published("sur")), "no bounds"),
    ]:
        with pytest.raises(sr.InputError, match=reason):
            attempt()
