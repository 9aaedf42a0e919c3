"""The one loop.

    runs → belief → assessment → stop? → proposers → next points

It takes its runs from the job's evaluator, so it does not matter who makes them.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from surrogate_rare import result
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.checkpoint import Checkpoint
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.points import without
from surrogate_rare.active_learning.proposers.base import Request, omissions_of
from surrogate_rare.active_learning.side import Side
from surrogate_rare.active_learning.step import Step
from surrogate_rare.job import Job
from surrogate_rare.tensors import one_thread


class Loop:
    """`budget` lets a caller keep some of the job's runs for itself."""

    def __init__(self, parts: Parts, job: Job, budget: int | None = None) -> None:
        self.job = job
        self.budget = budget or job.settings.budget or math.inf
        job.evaluator.adopt_journal()
        self._side = Side(parts, job.evaluator)
        self._start(self._side.resumed())

    def _start(self, parts: Parts) -> None:
        self.parts, self._checkpoint = parts, Checkpoint(parts, self.job)
        self._pending = self._checkpoint.pending()
        with one_thread():
            self._step, self._seen = self._checkpoint.resume()
        self._last_fitted = self._step if self._step.is_fitted else None
        self._is_fresh = True

    @property
    def step(self) -> Step:
        """Up to date with the evaluator's runs."""
        evaluator = self.job.evaluator
        if self._is_fresh or evaluator.counts != self._step.runs.counts:
            with one_thread():
                self._take_in(self.parts.learner.read(evaluator.runs))
            self._is_fresh = False
            if rarer := self._side.after(self._step, self.parts):
                self._start(rarer)
                return self.step
        return self._step

    @property
    def most_runs(self) -> float:
        """Of the full model: the budget, less what coarse models have taken of it."""
        return self.budget - math.ceil(self.job.evaluator.coarse_cost)

    @property
    def finished(self) -> bool:
        return len(self.step.runs) >= self.most_runs or self.step.stopped

    @property
    def pending(self) -> Tensor:
        """The points asked for that have not yet returned, in standard normal space."""
        self.step  # noqa: B018
        return self._pending

    def forget_pending(self) -> None:
        self._pending = self._pending[:0]

    def ask(self, n: int) -> np.ndarray:
        """Up to `n` new points, from the first proposers that want any."""
        step, before = self.step, len(self._pending)
        n = int(min(n, self.most_runs - len(step.runs) - before))
        with one_thread():
            for proposer in self.parts.proposers:
                proposed = len(self._pending) - before
                if proposed >= n:
                    break
                request = Request(step.runs, self._pending, self.most_runs, n - proposed, proposed)
                points = self.parts.domain.clamped(proposer.propose(step, request)[: request.n])
                points = self.parts.domain.fresh(points, request.known)
                self._pending = torch.cat([self._pending, points])
        self._save()
        return self.parts.domain.physical(self._pending[before:])

    def _take_in(self, runs: Dataset) -> None:
        new, before = range(self._seen, len(runs)), self._last_fitted
        self._pending = without(self._pending, runs.points[self._seen :], runs.space)
        self._seen = len(runs)
        if before and before.runs.counts == runs.counts:  # resumed, with nothing new
            if before.stopped and self._checkpoint.has_other_terms:
                self._step = self._last_fitted = self._decided(replace(before, stopped=False))
            return
        for proposer in self.parts.proposers if before else ():
            assert before is not None
            proposer.review(before, runs, new)
        runs = runs.omitting(omissions_of(self.parts.proposers, runs))
        step = Step(runs, self._step.domain, self._step.rtol, self._step.history, self._step.widths)
        if not self._can_learn_from(runs):
            self._step = self._decided(step)
            return
        step = self._learned(step, before)
        self.job.report(self.parts.shown(replace(step.history[-1], n_calls=len(runs))))
        self._step = self._last_fitted = self._decided(step)
        self._save()

    def _can_learn_from(self, runs: Dataset) -> bool:
        """Once the first design has returned, or half of it while the rest is under way."""
        size = len(self.parts.first_runs.points(runs))
        return runs.is_informative and len(runs) >= max(size - len(self._pending), size / 2)

    def _learned(self, step: Step, before: Step | None) -> Step:
        """`step`, with a fit to its runs, and that fit's estimate added to its history."""
        runs, parts = step.runs, self.parts
        if before and runs.adds_nothing_to(before.runs):
            return replace(
                step, fitted=before.assessor.beside(runs), looks_closer=before.looks_closer
            )
        fit = parts.learner.learn(runs, before and before.fit)
        assessor = parts.assessor(runs, fit, step.widths[-1] if step.widths else math.inf)
        readings, value = assessor.usual(), parts.question.value(assessor.level)
        entry = result.Step(len(runs), readings.probability, readings.shown_interval, value)
        earlier = sum(each.n_calls < len(runs) for each in step.history)
        return replace(
            step,
            fitted=assessor,
            history=(*step.history[:earlier], entry),
            widths=(*step.widths[:earlier], min(readings.width(step.rtol), 1e9)),
        )

    def _decided(self, step: Step) -> Step:
        return self.parts.ending.decide(step, Request(step.runs, self._pending, self.most_runs))

    def _save(self) -> None:
        self._checkpoint.save(self._step, self._last_fitted, self._pending)
