"""The runs that the criterion chooses, to sharpen the surrogate."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import informative
from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.points import are_among
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.selection.batches import Batching, checked_scores
from surrogate_rare.active_learning.selection.candidates import (
    CANDIDATES,
    Candidates,
    PlausibleRegion,
)
from surrogate_rare.active_learning.step import Step
from surrogate_rare.errors import InputError

LONG_STUDY = 150  # runs, from which a fit takes too long to make one for each


@dataclass(frozen=True)
class Strategy:
    """How runs are chosen. Between two fits, they grow by the share `growth`."""

    criterion: Criterion
    batching: Batching
    growth: float
    candidates: Candidates = field(default_factory=PlausibleRegion)


@dataclass
class Refinement(Proposer):
    """By the `usual` strategy, or by another while the outputs only say pass or fail."""

    usual: Strategy
    pass_fail: Strategy

    def propose(self, step: Step, request: Request) -> Tensor:
        if not step.is_fitted or not len(step.focus.region.points):
            return request.nothing
        return self.chosen(step, self.context(step, request), request)

    def chosen(self, step: Step, context: Context, request: Request) -> Tensor:
        strategy = self._strategy(step)
        if not len(candidates := step.domain.fresh(self.candidates(step, context), request.known)):
            return candidates
        chosen = strategy.batching.select(
            strategy.criterion, candidates, context, request.pending, request.n
        )
        if (moved := informative(context.model, chosen)) is chosen:
            return chosen
        moved = step.domain.clamped(moved)
        repeated = are_among(moved, context.evaluated, step.runs.space)
        return torch.where(repeated[:, None], chosen, moved).unique(dim=0)

    def context(self, step: Step, request: Request) -> Context:
        focus, random = step.focus, request.random("criterion")
        return Context(
            focus.belief, focus.region, request.known, focus.spread, random, step.runs.training
        )

    def scores(self, step: Step, context: Context) -> Tensor:
        candidates = self.candidates(step, context)
        return checked_scores(self._strategy(step).criterion, candidates, context)

    def candidates(self, step: Step, context: Context) -> Tensor:
        strategy, width = self._strategy(step), context.evaluated.shape[1]
        points = strategy.candidates.candidates(strategy.criterion, context)
        if not (isinstance(points, Tensor) and points.shape[1:] == (width,)):
            name = type(strategy.candidates).__name__
            raise InputError(f"candidates {name} must return a tensor of shape (n, {width}).")
        return points

    def stride(self, step: Step) -> int:
        """Runs between two fits. Far from the end of a long study, a fit a run buys nothing."""
        size = len(step.runs)
        far = step.is_fitted and step.widths[-1] > 2 * step.rtol
        grown = min(int(size * self._strategy(step).growth), CANDIDATES // 3)
        if step.runs.noise:  # one more run adds little to an average
            grown = max(grown, size // (10 if far else 30))
        if far and step.assessor.trials:
            grown = max(grown, size // 12)
        if size >= LONG_STUDY and not step.is_narrow:
            grown = max(grown, size // 30)
        return max(size // 30, step.fit.stride, grown) if far else max(1, grown)

    def _strategy(self, step: Step) -> Strategy:
        return self.pass_fail if step.runs.is_pass_fail else self.usual
