"""Each criterion against its definition, on a textbook Gaussian process that is truly refitted."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import surrogate_rare as sr
from surrogate_rare.active_learning import Conditioning, Exploring, KMeans, criteria
from surrogate_rare.active_learning.criteria.names import CRITERIA
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU


def kernel(a, b):
    return 4 * torch.exp(-0.5 * torch.cdist(a, b) ** 2 / 1.5**2)


@dataclass
class Textbook:
    x: torch.Tensor
    y: torch.Tensor  # (n,), or (n, k) for k sets of outputs at once
    is_joint = True

    def mean(self, points):
        return kernel(points, self.x) @ torch.linalg.solve(kernel(self.x, self.x), self.y)

    def covariance(self, a, b):
        explained = torch.linalg.solve(kernel(self.x, self.x), kernel(self.x, b))
        return kernel(a, b) - kernel(a, self.x) @ explained

    def predict(self, points):
        return self.mean(points), self.covariance(points, points).diagonal().sqrt()

    def after_a_run_at(self, point, size=2000):
        """Refitted to `size` equally likely results of the run."""
        mean, std = self.predict(point[None])
        results = mean + std * torch.tensor(stats.norm.ppf((np.arange(size) + 0.5) / size))
        outputs = torch.cat([self.y[:, None].expand(-1, size), results[None]])
        return Textbook(torch.cat([self.x, point[None]]), outputs)


@dataclass
class Formula:
    mean: object
    std: float = 0.1
    is_joint = False

    def predict(self, points):
        return self.mean(points), torch.full_like(points[:, 0], self.std)


def context_of(model, nodes=60, evaluated=None):
    random = Random(1, CPU)
    points, weights = 1.5 * random.normal(nodes, 2), random.uniform(nodes) / nodes
    evaluated = model.x if evaluated is None else evaluated
    return criteria.Context(model, Region(points, weights), evaluated, 2.0, random)


X = 2 * Random(0, CPU).normal(7, 2)
MODEL = Textbook(X, 1 - X[:, 0] + 0.2 * X[:, 1] ** 2)
CANDIDATES = 1.5 * Random(2, CPU).normal(6, 2)
ORIGIN = torch.zeros(1, 2, dtype=torch.float64)


@given(mean=st.floats(-6, 6), std=st.floats(0.5, 3), band=st.floats(0.5, 3))
def test_direct_criteria_equal_their_integrals(mean, std, band):
    context = context_of(Formula(lambda u: u[:, 0] + mean, std), evaluated=ORIGIN)
    reach = band * std

    def expectation(function):
        def integrand(v):
            return function(v) * np.exp(-0.5 * ((v - mean) / std) ** 2) / std / np.sqrt(2 * np.pi)

        return integrate.quad(integrand, -reach, reach, points=[0], epsabs=0)[0]

    expected = {
        criteria.U(): -abs(mean) / std,
        criteria.NearestBoundary(): -abs(mean),
        criteria.MarginProbability(band=band): expectation(lambda v: 1),
        criteria.ExpectedFeasibility(band=band): expectation(lambda v: reach - abs(v)),
        criteria.ExpectedFeasibility(power=2, band=band): expectation(lambda v: reach**2 - v**2),
    }
    for criterion, value in expected.items():
        assert float(criterion.score(ORIGIN, context)) == pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.parametrize("variant", [1, 2, 3, 4])
def test_sur_equals_the_average_over_refits(variant):
    context = context_of(MODEL)

    def uncertainty(model):
        mean, std = model.predict(context.region.points)
        tau = stats.norm.sf(mean.reshape(len(std), -1).abs() / std[:, None])
        doubt, weights = tau if variant in (1, 3) else tau * (1 - tau), context.region.weights
        return np.mean(
            (weights.numpy() @ doubt**0.5) ** 2 if variant < 3 else weights.numpy() @ doubt
        )

    expected = [uncertainty(MODEL) - uncertainty(MODEL.after_a_run_at(x)) for x in CANDIDATES]
    for outcomes, tolerance in ((200, 0.01), (criteria.SUR().outcomes, 0.1)):
        found = criteria.SUR(variant, outcomes).score(CANDIDATES, context)
        assert found.numpy() == pytest.approx(expected, abs=tolerance * max(expected))
    if variant == 4:  # the default criterion is J4 in closed form
        default = CRITERIA["variance-reduction"].score(CANDIDATES, replace(context, spread=1.0))
        assert int(default.argmax()) == np.argmax(expected)


def test_timse_and_misclassification_equal_refits():
    context = context_of(MODEL)
    nodes, weights = context.region.points, context.region.weights.numpy()
    mean, std = (each.numpy() for each in MODEL.predict(nodes))
    timse, doubt = [], []
    for point in CANDIDATES:
        means, left = (each.numpy() for each in MODEL.after_a_run_at(point).predict(nodes))
        later = left**2 * stats.norm.pdf(0, means, left[:, None]).mean(1)
        timse.append(weights @ (std**2 * stats.norm.pdf(0, mean, std) - later))
        doubt.append(weights @ ((std - left) * (abs(mean) < 1.96 * std)))
    assert criteria.TIMSE().score(CANDIDATES, context).numpy() == pytest.approx(timse, rel=1e-3)
    found = criteria.MisclassificationReduction().score(CANDIDATES, context)
    assert found.numpy() == pytest.approx(doubt, rel=1e-6)


@pytest.mark.parametrize("name", ["timse", "misclassification", "sur-j3"])
def test_thinning_a_large_region_brings_no_bias(name):
    context, criterion = context_of(MODEL, nodes=1000), CRITERIA[name]
    parts = zip(context.region.points.split(250), context.region.weights.split(250), strict=True)
    exact = sum(criterion.score(CANDIDATES, replace(context, region=Region(*p))) for p in parts)
    draws = torch.stack([criterion.score(CANDIDATES, context) for _ in range(20)])
    assert ((draws.mean(0) - exact).abs() < 4.5 * draws.std(0) / 20**0.5).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_max_min_finds_the_best_point_of_the_boundary(weighted):
    def ellipse(angles):
        return torch.stack([1 + 4 * angles.cos(), 2 * angles.sin()], dim=1)

    model = Formula(lambda u: 1 - ((u[:, 0] - 1) / 4) ** 2 - (u[:, 1] / 2) ** 2)
    runs = ellipse(torch.tensor([1.2, 2.2, 3.0, 5.2], dtype=torch.float64))
    boundary = ellipse(torch.linspace(0, 2 * np.pi, 5000, dtype=torch.float64))
    merit = torch.cdist(boundary, runs).amin(1).numpy()
    merit = merit * stats.multivariate_normal([0, 0]).pdf(boundary) ** (weighted / 2)
    criterion = criteria.GeneralisedMaxMin() if weighted else criteria.MaxMin()
    candidates = boundary[::10] + 0.3 * Random(0, CPU).normal(500, 2)
    context = context_of(model, evaluated=runs)
    (chosen,) = Conditioning().select(criterion, candidates, context, runs[:0], 1)
    assert abs(float(model.mean(chosen[None]))) < 1e-3
    assert float((chosen - boundary[merit.argmax()]).norm()) < 0.1


def test_conditioning_equals_refits_on_the_pending_points():
    criterion, candidates = criteria.ExpectedFeasibility(), 2 * Random(3, CPU).normal(80, 2)
    chosen = Conditioning().select(criterion, candidates, context_of(MODEL), CANDIDATES[:1], 3)
    model, left = MODEL.after_a_run_at(CANDIDATES[0], size=1), candidates
    for point in chosen:
        model = Textbook(model.x, model.y[:, 0])
        best = criterion.score(left, context_of(model)).argmax()
        assert torch.equal(point, left[best])
        model, left = model.after_a_run_at(point, size=1), left[torch.arange(len(left)) != best]


def test_k_means_takes_the_best_of_each_cluster_that_has_no_pending_point():
    centres = torch.tensor([[3.0, 0], [0, 3], [-3, 0], [0, -3]], dtype=torch.float64)
    clusters = centres[:, None] + 0.2 * Random(0, CPU).normal(4, 30, 2)
    model = Formula(lambda u: 3 - u.norm(dim=1))
    context = context_of(model, evaluated=centres[:1])
    chosen = KMeans().select(criteria.U(), clusters.flatten(0, 1), context, centres[:1], 3)
    best = [cluster[model.mean(cluster).abs().argmin()].tolist() for cluster in clusters[1:]]
    assert sorted(chosen.tolist()) == sorted(best)


@given(n=st.integers(1, 12), size=st.integers(1, 9), pending=st.integers(0, 6))
def test_batches_are_distinct_and_never_too_large(n, size, pending):
    candidates = Random(n, CPU).normal(size, 2).repeat(2, 1)  # as a Markov chain leaves them
    for batching in (Conditioning(), KMeans(), Exploring()):
        chosen = batching.select(
            criteria.U(), candidates, context_of(MODEL), CANDIDATES[:pending], n
        )
        assert min(n, size) <= len(chosen.unique(dim=0)) == len(chosen) <= n


@pytest.fixture(scope="module")
def kriging():
    x = np.array([[-3.0], [-1.7], [0.2], [1.1], [3.0]])
    return sr.Kriging(kernel="matern52", warp="none").fit(x, np.sin(1.5 * x[:, 0]) + 0.3 * x[:, 0])


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in CRITERIA if "max-min" not in name])
def test_criteria_are_acquisition_functions(kriging, name):
    sample = stats.norm.ppf((np.arange(40) + 0.5) / 40)[:, None]
    acquisition = criteria.Acquisition(kriging, CRITERIA[name], threshold=0.8, sample=sample)
    point = torch.tensor([[[-0.5]]], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(acquisition(point).sum(), point)
    difference = (acquisition(point + 1e-4) - acquisition(point - 1e-4)).item() / 2e-4
    assert gradient.item() == pytest.approx(difference, rel=1e-3)
    if name in ("bichon", "timse", "sur-j4"):
        bounds = torch.tensor([[-3.0], [3.0]], dtype=torch.float64)
        options = {"seed": 0, "maxiter": 30}
        _, value = optimize_acqf(
            acquisition, bounds, 1, 3, 64, options, retry_on_optimization_warning=False
        )
        grid = torch.linspace(-3, 3, 200, dtype=torch.float64)[:, None, None]
        assert value.item() >= 0.99 * acquisition(grid).max().item()


def test_an_acquisition_keeps_clear_of_pending_points(kriging):
    acquisition = criteria.Acquisition(kriging, CRITERIA["bichon"], threshold=0.8)
    point = torch.tensor([[[2.0]]], dtype=torch.float64)
    before = acquisition(point).item()
    acquisition.set_X_pending(point[0])
    assert acquisition(point).item() < 1e-3 * before


def test_bad_options_are_refused(kriging):
    for build, message in [
        (lambda: criteria.SUR(5), "variant"),
        (lambda: criteria.ExpectedFeasibility(power=3), "Ranjan"),
        (lambda: criteria.MarginProbability(band=0), "band"),
        (lambda: criteria.Acquisition(kriging, criteria.TIMSE(), threshold=0), "sample"),
        (lambda: criteria.Acquisition(kriging, criteria.MaxMin(), threshold=0), "not smooth"),
    ]:
        with pytest.raises(sr.InputError, match=message):
            build()
