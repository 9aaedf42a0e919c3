import numpy as np
import pytest
from scipy import stats

from surrogate_rare.active_learning.belief.trials import Trial, Trials

SCORES = np.linspace(-6, 14, 201)
MASSES = np.exp(0.6 * SCORES)  # the inputs are ever likelier towards the safe side
LAWS = {
    "normal": stats.norm(-0.4, 1.3),
    "skewed": stats.skewnorm(-6, 1.0, 1.8),
    "two-valued": stats.rv_discrete(values=([-3, 0], [0.1, 0.9])),
}


def intervals(law, size, repeats):
    """As shares of the truth."""
    rng, chances = np.random.default_rng(size), law.cdf(-SCORES - 0.05)
    guide = MASSES * np.sqrt(stats.norm.cdf(SCORES / 1.5) * stats.norm.sf(SCORES / 1.5))
    for _ in range(repeats):
        scores = rng.choice(SCORES + 0.05, size, p=guide / guide.sum())
        trials = map(Trial, range(size, 2 * size), scores, law.rvs(size=size, random_state=rng))
        draws = Trials(tuple(trials)).drawn_chances(SCORES + 0.05, 300, rng) @ MASSES
        yield np.quantile(draws, [0.025, 0.975]) / (chances @ MASSES)


@pytest.mark.parametrize("law", LAWS)
def test_the_interval_holds_whatever_the_errors_law(law):
    low, high = np.array(list(intervals(LAWS[law], 80, 60))).T
    assert ((low <= 1) & (high >= 1)).sum() >= stats.binom.ppf(0.002, 60, 0.95)
    assert np.median(high / low) < 2.5


def test_four_times_the_trials_halve_the_interval():
    few, many = (np.log(list(intervals(LAWS["normal"], size, 12))) for size in (60, 240))
    assert np.median(np.diff(many)) / np.median(np.diff(few)) == pytest.approx(0.5, abs=0.15)


def test_large_errors_that_stay_by_the_boundary_are_not_carried_beyond():
    rng = np.random.default_rng(0)
    scores = rng.uniform(-1, 9, 200)
    errors = np.where(scores < 2, -30.0, rng.normal(0, 0.3, 200))
    chances = Trials(tuple(map(Trial, range(200, 400), scores, errors)))
    near, far = chances.chances(np.array([0.5, 7.0]))
    assert near > 0.9 and far < 0.02
