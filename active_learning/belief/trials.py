"""What a surrogate's forecasts are worth, by how far they missed on runs drawn at random.

What a surrogate cannot resolve acts as noise, which averages out over the boundary. Adding the
errors seen so far to each forecast gives a point's chance of failure (Duan's smearing), whatever
the shape of their law. That chance gets surer as the root of the number of trials.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

FEWEST_TRIALS = 16
# Trials with a forecast this near, in typical errors, speak for a point. The outcomes choose.
WINDOWS = (0.5, 1.0, 2.0, 4.0, 8.0)
BLUR = 0.25  # of a typical error: each trial also stands for errors that close to its own
DOUBTING = 0.2  # of the draws: those with no failure far beyond the trials that failed
ORDINARY = 4.0  # typical errors
UNSEEN = 2.0  # an error not yet seen may be this many times the typical one


@dataclass(frozen=True)
class Trial:
    """Run number `run` was forecast to lie `score` standard deviations on the safe side.

    It came out `error` above that, and so it failed if their sum is negative. The fit had that
    many outputs `in_pieces`, and the trial says nothing of another kind of fit.
    """

    run: int
    score: float
    error: float
    in_pieces: int = 0


class Trials:
    """The later a trial, the more it counts, as the fit that it tested is more like today's."""

    def __init__(self, trials: tuple[Trial, ...]) -> None:
        runs, self.scores, self.errors = np.array([(t.run, t.score, t.error) for t in trials]).T
        self.weights = (runs / runs.max()) ** 2

    @cached_property
    def typical(self) -> float:
        """The errors' standard deviation, by quantiles that a few huge ones cannot move."""
        sizes = np.quantile(
            np.abs(self.errors), [0.5, 0.8], weights=self.weights, method="inverted_cdf"
        )
        middle, most = sizes / special.ndtri([0.75, 0.9])
        return max(min(float(most), 2 * float(middle)), 0.3)

    @property
    def effective_size(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights**2).sum())

    @property
    def are_ordinary(self) -> bool:
        """Whether no error in the later half of the study was far beyond the others."""
        return bool(self.errors[self.weights > 0.25].min() > -ORDINARY * max(self.typical, 1))

    def chances(self, scores: np.ndarray) -> np.ndarray:
        """Of failure, at points with these `scores`."""
        fails = self._would_fail(scores)
        near = [self._nearness(scores, window) * self.weights for window in WINDOWS]
        return self._window_odds @ np.array([(each * fails).sum(1) / each.sum(1) for each in near])

    def drawn_chances(self, scores: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """`size` rows of `chances` that the trials allow, by a Bayesian bootstrap."""
        fails, found = self._would_fail(scores), np.empty((size, len(scores)))
        weights = rng.exponential(size=(size, len(self.weights))) * self.weights
        windows = rng.choice(WINDOWS, size, p=self._window_odds)
        for window in np.unique(windows):
            near, own = self._nearness(scores, window), weights[windows == window]
            found[windows == window] = own @ (near * fails).T / (own @ near.T)
        # A bootstrap knows no error beyond those seen, so one more trial is imagined.
        unseen = rng.normal(0, UNSEEN * self.typical, (size, 1))
        share = rng.beta(1, self.effective_size, (size, 1))
        found += share * (special.ndtr(-(scores + unseen) / (BLUR * self.typical)) - found)
        return found * (scores <= self._reaches(size, rng)[:, None])

    def _reaches(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Errors need not carry over to safer forecasts, so some draws end where failures do."""
        failed = np.sort(self.scores[self.scores + self.errors < 0].clip(0))[::-1]
        lucky = rng.geometric(1 - 1 / np.e, size) - 1  # the farthest that a resample would lack
        ends = np.append(failed, 0.0)[lucky.clip(max=len(failed))] + self.typical / 2
        return np.where(rng.random(size) < DOUBTING, ends, np.inf)

    @cached_property
    def _window_odds(self) -> np.ndarray:
        """By how well the other trials tell whether each one failed."""
        fails, failed, logs = self._would_fail(self.scores), self.scores + self.errors < 0, []
        for window in WINDOWS:
            near = self._nearness(self.scores, window) * self.weights
            np.fill_diagonal(near, 0)
            chances = ((near * fails).sum(1) / near.sum(1)).clip(0.005, 0.995)
            logs.append(self.weights @ np.log(np.where(failed, chances, 1 - chances)))
        return special.softmax(logs)

    def _would_fail(self, scores: np.ndarray) -> np.ndarray:
        return special.ndtr(-(scores[:, None] + self.errors) / (BLUR * self.typical))

    def _nearness(self, scores: np.ndarray, window: float) -> np.ndarray:
        """With long tails, so that far from every trial they all count."""
        return (1 + ((scores[:, None] - self.scores) / (window * self.typical)) ** 2) ** -2.0
