"""What the neural and support-vector surrogates share: from a raw score to a calibrated belief."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.randomness import Random
from surrogate_rare.result import plain
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.tensors import normal_cdf, to_numpy, to_tensor

FOLDS = 5
CHUNK_ROWS = 1024
STRAY_SHARE = 0.003  # of held-out runs, which may be misjudged without widening the whole boundary
WIDEST = 0.5  # in standard deviations of the inputs
FAR_OUT = 1.5  # the same, beyond the typical run


class Scorer(Protocol):
    """A trained model whose score is negative where it predicts failure."""

    @property
    def held_out(self) -> Tensor:
        """Each run's score from a model that never saw it, or NaN."""
        ...

    @property
    def unit(self) -> float:
        """The output that one unit of score stands for; 0 if the score only tells the class."""
        ...

    def __call__(self, points: Tensor) -> Tensor:
        """(n, d) -> (members, n)."""
        ...

    def state(self) -> dict[str, Any]: ...


def folds_of(margins: Tensor, count: int) -> Tensor:
    """Each run's fold, which stays the same as runs are added; -1 in a class too small to spare."""
    failed = margins < 0
    scarce = torch.where(failed, failed.sum(), (~failed).sum()) < FOLDS
    return torch.where(scarce, -1, torch.arange(len(margins), device=margins.device) % count)


def working_level(data: TrainingData) -> tuple[float, int]:
    """The level to learn, and 1 if no run has failed, -1 if all have, or else 0.

    With one class only, the level is one that the most extreme runs have passed. It moves on as
    they do, which leads to a rare failure as in subset simulation.
    """
    if data.level is None:
        raise InputError("A classifier learns one threshold, so it has no quantile. Use Kriging.")
    failed = data.values < data.level
    side = int(not failed.any()) - int(failed.all())
    if not side:
        return data.level, 0
    values = (side * data.values).unique()
    passed = max(1, min(len(values) // 3, FOLDS + data.points.shape[1] // 2))
    return side * float(values[passed - 1 : passed + 1].mean()), side


class Classifier:
    """The chance of failure is Phi(-sinh(score / width)), with a width fitted to unseen runs.

    Its tails are light because a run's class is certain: with normal ones, the doubt left at the
    centre of the inputs' law would outweigh a rare event. Where the members disagree by more than
    the width, that counts instead. Until both classes are seen, all past the working level is
    undecided.
    """

    def __init__(self, scorer: Scorer, data: TrainingData, foreseen: Tensor) -> None:
        """`foreseen` is each run's score from the surrogate of its time, or NaN."""
        self.scorer, self.data, self.foreseen = scorer, data, foreseen
        self.level, self.side = working_level(data)
        self.widest = self._widest()
        # Errors grow with distance, so runs sent far out say little about those that matter.
        radii, failed = data.points.norm(dim=1), data.values < self.level
        near = radii < max(radii[failed].median(), radii[~failed].median()) + FAR_OUT
        recent = near.clone()
        recent[: 2 * len(recent) // 3] = False
        # Both overstate it: one judges a member and not the whole, the other an older surrogate.
        self.width = min(
            self._calibrated(scorer.held_out[near], data.values[near]),
            self._calibrated(foreseen[recent], data.values[recent], fewest=80),
        )

    def __repr__(self) -> str:
        return repr(self.scorer)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._belief(*self._scores(points))

    def mean(self, points: Tensor) -> Tensor:
        return self.predict(points)[0] if self.side else self._scores(points)[0]

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        held_out = self.scorer.held_out
        return self._belief(held_out, torch.full_like(held_out, self.width))

    def outputs(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """A regression's value and error; or the median output of the predicted class, and NaN."""
        if unit := self.scorer.unit:
            score, width = map(to_numpy, self._scores(points))
            return self.level + unit * score, unit * width
        return self.from_latent(to_numpy(self.mean(points))), np.full(len(points), np.nan)

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return (values - self.data.level) / (self.scorer.unit or np.inf)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        assert self.data.level is not None
        if self.scorer.unit:
            return self.data.level + self.scorer.unit * latents
        values = to_numpy(self.data.values)
        failed = values < self.data.level
        medians = [np.median(values if self.side else values[each]) for each in (failed, ~failed)]
        return np.where(np.isnan(latents), np.nan, np.where(latents < 0, *medians))

    def _scores(self, points: Tensor) -> tuple[Tensor, Tensor]:
        scores = self._members(points)
        mean = scores.mean(0)
        variance = (scores - mean).square_().mean(0)
        return mean, variance.sqrt_().clamp_(self.width, self.widest)

    def _members(self, points: Tensor) -> Tensor:
        chunks = self.data.snapped(points).split(CHUNK_ROWS)
        return torch.cat([self.scorer(chunk) for chunk in chunks], dim=1)

    def _belief(self, score: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        if self.side:
            beyond = torch.nn.functional.softplus(self.side * score / width)
            score = self.side * width * beyond.clamp_min(1e-9)
        ratio = (score / width).abs().clamp(1e-9, 6)
        return score, width * ratio / ratio.sinh()

    def _widest(self) -> float:
        """Past this width, doubt would leave the boundary for likelier ground that runs settled."""
        points = self.data.points
        random = Random(0, points.device)
        typical = float(self._members(random.normal(256, points.shape[1])).mean(0).abs().median())
        nearest = points[self._members(points).mean(0).abs().argsort()[:16]].repeat(8, 1)
        steps = 0.05 * random.normal(*nearest.shape)
        rise = (self._members(nearest + steps) - self._members(nearest - steps)).mean(0)
        slope = float(rise.square().mean().sqrt()) / 0.1
        return max(min(WIDEST * slope, typical / 3), 1e-9)

    def _calibrated(self, scores: Tensor, values: Tensor, fewest: int = 0) -> float:
        """The posterior mean of the width, from a flat prior up to the widest."""
        right = torch.where(values < self.level, -scores, scores)[~scores.isnan()]
        if len(right) < fewest:
            return self.widest
        widths = to_tensor(self.widest * np.geomspace(1e-4, 1, 80), right.device)
        chances = normal_cdf((right / widths[:, None]).clamp(-6, 6).sinh())
        return float(((chances + STRAY_SHARE).log().sum(1) + widths.log()).softmax(0) @ widths)


class ScoringSurrogate(ABC):
    """A surrogate that learns one threshold, and has no covariance between points."""

    is_classifier = True

    @abstractmethod
    def train(self, points: Tensor, margins: Tensor, previous: Any, random: Random) -> Scorer:
        """Both signs occur among `margins`. `previous` is the last scorer, of any kind, or None."""

    @abstractmethod
    def rebuild(self, points: Tensor, state: dict[str, Any]) -> Scorer: ...

    def learn(self, data: TrainingData, previous: Any, random: Random) -> Classifier:
        margins = data.values - working_level(data)[0]
        earlier, foreseen = None, torch.full_like(margins, torch.nan)
        if isinstance(previous, Classifier):
            earlier, seen = previous.scorer, len(previous.foreseen)
            if not previous.side and seen < len(margins):
                foreseen = torch.cat([previous.foreseen, previous.mean(data.points[seen:])])
        return Classifier(self.train(data.points, margins, earlier, random), data, foreseen)

    def state_of(self, predictor: Classifier) -> Any:
        unseen = torch.stack([predictor.scorer.held_out, predictor.foreseen])
        return {"scorer": predictor.scorer.state(), "unseen": plain(unseen.tolist())}

    def restore(self, data: TrainingData, state: Any) -> Classifier:
        held_out, foreseen = to_tensor(state["unseen"], data.points.device)
        scorer = self.rebuild(data.points, state["scorer"] | {"held_out": held_out})
        return Classifier(scorer, data, foreseen)
