from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

import surrogate_rare as sr
from surrogate_rare import design

LAWS = {"load": stats.gumbel_r(1500, 300), "span": stats.lognorm(0.3)}


def normals(dimension):
    return {f"x{i}": sr.Normal(mean=0, std=1) for i in range(dimension)}


def unit(x):
    return np.column_stack(
        [law.cdf(column) for law, column in zip(LAWS.values(), x.T, strict=True)]
    )


@settings(max_examples=8)
@given(n=st.integers(1, 40), seed=st.integers(0, 99), maximin=st.booleans())
def test_a_latin_hypercube_has_a_point_in_each_slice(n, seed, maximin):
    x = design.latin_hypercube(LAWS, n, maximin=maximin, seed=seed)
    assert (np.arange(n) == np.sort(np.floor(unit(x) * n), axis=0).T).all()


def test_maximin_beats_the_best_of_many_plain_ones():
    plain = max(pdist(stats.qmc.LatinHypercube(2, rng=s).random(20)).min() for s in range(300))
    assert pdist(unit(design.latin_hypercube(LAWS, 20, maximin=True))).min() > 1.15 * plain


@pytest.mark.usefixtures("meta_default_device")
@pytest.mark.parametrize("sequence", [design.sobol, design.halton])
def test_sequences_are_even_and_extend_themselves(sequence):
    x = sequence(LAWS, 256, seed=1)
    assert stats.qmc.discrepancy(unit(x)) < 1e-4  # independent draws average 1.5e-3
    assert np.array_equal(sequence(LAWS, 50, seed=1), x[:50])
    wide = stats.norm.ppf(unit(sequence(LAWS, 256, reach=5)))
    assert stats.kstest(wide.ravel(), stats.uniform(-5, 10).cdf).statistic < 0.02


def test_constants_and_correlation_are_honoured():
    problem = sr.Problem(
        None, LAWS | {"g": 9.81}, fails_above=0, correlation={("load", "span"): 0.6}
    )
    x = design.sobol(problem, 4096)
    assert (x[:, 2] == 9.81).all() and np.corrcoef(x.T[:2])[0, 1] == pytest.approx(0.6, abs=0.01)


def test_an_extension_completes_the_hypercube_and_keeps_its_distance():
    old = design.latin_hypercube(LAWS, 10, maximin=True)
    both = unit(np.vstack([old, design.extend(LAWS, old, 10)]))
    assert (np.arange(20) == np.sort(np.floor(both * 20), axis=0).T).all()
    assert pdist(both).min() > 0.12  # 0.04 is typical of twenty random points


def test_a_full_factorial_has_every_combination():
    x = design.full_factorial(normals(3), levels=3, reach=1.5)
    assert len(np.unique(x, axis=0)) == len(x) == 27 and set(x.ravel()) == {-1.5, 0, 1.5}


@pytest.mark.parametrize(
    ("dimension", "resolution", "runs"),
    [
        (1, 3, 2),
        (7, 3, 8),
        (8, 3, 16),
        (4, 4, 8),
        (16, 4, 32),
        (5, 5, 16),
        (8, 5, 64),
        (11, 5, 128),
    ],
)
def test_a_fraction_has_its_resolution_in_the_textbook_number_of_runs(dimension, resolution, runs):
    x = design.fractional_factorial(normals(dimension), resolution=resolution, reach=1)
    assert len(np.unique(x, axis=0)) == len(x) == runs
    for length in range(1, resolution):
        assert not any(x[:, word].prod(1).sum() for word in combinations(range(dimension), length))


def test_moving_particles_reach_failure_in_about_the_promised_calls(meta_default_device, tmp_path):
    problem = sr.Problem(lambda x: x.sum(1) / 2, normals(4), fails_above=4.0)
    runs = design.moving_particles(problem, 6, journal=tmp_path / "journal.sqlite")
    moves = -6 * np.log(stats.norm.sf(4))  # a Poisson count
    assert abs(len(runs.y) - 5 - moves) < 3.5 * moves**0.5
    assert runs.n_failing == (problem.model(runs.x) > 4).sum() == 6
    with sr.Study(problem, journal=tmp_path / "journal.sqlite", budget=1) as study:
        assert study.finished


def test_moving_particles_stop_at_the_budget_and_record_crashes():
    def model(x):
        return np.where(x[:, 1] > 1, np.nan, np.maximum(x[:, 0], 1))

    runs = design.moving_particles(sr.Problem(model, normals(2), fails_below=0), 8, budget=30)
    assert (len(runs.y), runs.n_failing) == (30, 0)
    assert set(runs.crashes) == set(np.flatnonzero(runs.x[:, 1] > 1)) != set()


def test_bad_requests_are_refused():
    for attempt, reason in [
        (lambda: design.sobol(LAWS, 0), "n must"),
        (lambda: design.halton(LAWS, 5, reach=-1), "reach"),
        (lambda: design.full_factorial(normals(80)), "too large"),
        (lambda: design.fractional_factorial(LAWS, resolution=2), "resolution"),
        (lambda: design.latin_hypercube(LAWS, 10_000, maximin=True), "limit"),
        (lambda: design.extend(LAWS, [[1500, -1]], 3), "span"),
    ]:
        with pytest.raises(sr.InputError, match=reason):
            attempt()
