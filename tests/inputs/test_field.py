import itertools
import pickle

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import surrogate_rare as sr
from surrogate_rare.inputs import karhunen_loeve

LINE = np.linspace(0, 4, 9)
SQUARE = np.array(list(itertools.product(range(6), repeat=2)), dtype=float)
CLOUD = np.random.default_rng(0).uniform(0, 3, (150, 3))


def covariance(field):
    shapes = field.values(np.eye(field.terms))
    return shapes.T @ shapes


@pytest.mark.parametrize(("points", "length"), [(LINE, 2), (SQUARE, 3), (CLOUD, [4, 2, 1])])
def test_the_covariance_and_the_variance_kept(points, length):
    scaled = (points / length).reshape(len(points), -1)
    exact = np.exp(-cdist(scaled, scaled))
    whole = sr.RandomField(points, stats.norm(), length=length, variance=1)
    assert covariance(whole) == pytest.approx(exact, abs=1e-9)
    cut = sr.RandomField(points, stats.norm(), length=length, variance=0.8)
    shares = np.linalg.eigvalsh(exact)[::-1].cumsum() / len(points)
    assert shares[cut.terms - 2] < 0.8 <= shares[cut.terms - 1]
    assert cut.kept_variance == pytest.approx(shares[cut.terms - 1])
    assert cut.least_kept_variance == pytest.approx(covariance(cut).diagonal().min())


def test_little_variance_is_kept_only_on_request_and_with_a_warning():
    def warnings(**options):
        field = sr.RandomField(CLOUD, stats.norm(), length=2, kernel="matern52", **options)
        problem = sr.Problem(lambda x: x[:, 0], {"f": field}, fails_above=0)
        return " ".join(sr.estimate(problem, "monte-carlo", budget=50).warnings)

    assert "The terms of f keep" in warnings(variance=0.9)
    assert "The terms of f keep" not in warnings()


def test_some_points_stand_for_many(monkeypatch):
    exact = sr.RandomField(CLOUD, stats.norm(), length=3, kernel="gaussian", terms=10)
    monkeypatch.setattr(karhunen_loeve, "MOST_ANCHORS", 70)
    found = sr.RandomField(CLOUD, stats.norm(), length=3, kernel="gaussian", terms=10)
    assert covariance(found) == pytest.approx(covariance(exact), abs=1e-3)


def test_the_terms_are_the_same_whatever_the_library_makes_of_a_tie(monkeypatch):
    usual, eigh = karhunen_loeve.expansion(SQUARE / 3, "exponential"), linalg.eigh
    monkeypatch.setattr(linalg, "eigh", lambda matrix: eigh(matrix, driver="ev", lower=False))
    assert karhunen_loeve.expansion(SQUARE / 3, "exponential") == pytest.approx(usual, abs=1e-8)


@pytest.mark.parametrize(
    "law", [stats.uniform(1, 1), stats.lognorm(0.3, scale=1 + LINE)], ids=["same", "by point"]
)
def test_the_marginal_and_the_way_back(law):
    field = sr.RandomField(LINE, law, length=1, kernel="matern32", variance=1)
    inputs = {"grade": "S355", "f": field, "b": stats.norm()}
    x = sr.design.sobol(inputs, 512)
    for column in law.cdf(x[:, 1:10]).T:
        assert stats.kstest(column, "uniform").pvalue > 0.01
    problem = sr.Problem(None, inputs, fails_above=0)
    with sr.Study(problem) as study:
        x = study.ask(6)
        study.tell(x, np.ones(6))
        assert not len(study.pending)
        assert study.result().points["f"] == pytest.approx(x[:, 1:10], rel=1e-9)


def test_the_mean_of_a_gaussian_field_and_its_likeliest_failure():
    field = sr.RandomField(LINE, sr.Normal(mean=10, std=2), length=2, variance=1)
    problem = sr.Problem(sr.pointwise(lambda f: f.mean()), {"f": field}, fails_below=4)
    result, exact = sr.estimate(problem, "form"), 4 * np.exp(-np.abs(LINE - LINE[:, None]) / 2)
    assert result.beta == pytest.approx(6 / np.sqrt(exact.mean()), rel=1e-4)
    likeliest = pickle.loads(pickle.dumps(result.design_points[0].inputs))["f"]
    assert likeliest == pytest.approx(10 - 6 * exact.mean(0) / exact.mean(), abs=1e-2)


def test_a_journal_refuses_another_field_and_a_study_other_values(tmp_path):
    def study(length):
        inputs = {"f": sr.RandomField(LINE, stats.norm(), length=length, terms=3)}
        journal = sr.Journal(tmp_path / "runs.sqlite", accept_changes=True)
        return sr.Study(sr.Problem(None, inputs, fails_above=9), journal=journal)

    with study(2) as first:
        first.tell(first.ask(2).round(5), [1, 2])
        with pytest.raises(sr.InputError, match="values of f that its 3 terms do not give"):
            first.tell(np.cos(5 * LINE), 1)
    with pytest.raises(sr.InputError, match="field 'f' as it was defined"):
        study(2.01)
    with study(2) as again:
        assert again.result().n_calls == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": np.ones((5, 4))}, "points has shape"),
        ({"points": [0, np.nan]}, "points must hold finite"),
        ({"length": 0}, "length must be a positive"),
        ({"length": [1, 2]}, "length must be"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"terms": 10}, "at most 9 terms"),
        ({"variance": 95}, "variance must lie"),
        ({"variance": 0.9, "terms": 3}, "not both"),
        ({"numbers": [1, 2]}, "numbers must be 9"),
        ({"marginal": stats.norm([1, 2])}, "marginal needs 1 or 9"),
        ({"marginal": stats.poisson(2)}, "marginal must be a continuous"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sr.InputError, match=message):
        sr.RandomField(**{"points": LINE, "marginal": stats.norm(), "length": 1} | change)
