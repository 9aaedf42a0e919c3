"""The one loop: ask for points, learn from their outputs, and decide when to stop."""

import math
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.batches import checked_scores
from surrogate_rare.active_learning.checks import NEGLIGIBLE, Checks
from surrogate_rare.active_learning.conclusion import conclude, cut_short
from surrogate_rare.active_learning.crashes import WithCrashes
from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.active_learning.exploration import WideDesign, fill_space, past_the_worst
from surrogate_rare.active_learning.knowledge import Knowledge
from surrogate_rare.active_learning.points import apart_from, are_among, not_among, without
from surrogate_rare.active_learning.stopping import Situation
from surrogate_rare.active_learning.survey import FIRST_RUNS, Survey
from surrogate_rare.active_learning.verdict import judge
from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import Estimate, QuantileEstimator
from surrogate_rare.estimators.on_simulator import to_result
from surrogate_rare.job import Job
from surrogate_rare.randomness import Random
from surrogate_rare.result import Result, Step
from surrogate_rare.surrogates.fitted import FittedSurrogate, fingerprint
from surrogate_rare.tensors import normal_cdf, one_thread, to_numpy, to_tensor

if TYPE_CHECKING:
    from surrogate_rare.active_learning.method import ActiveLearning

STATE_VERSION = 1
CANDIDATES = 256
STEPS_WITHOUT_FAILURE = 10


class Loop:
    """Takes its data from the job's evaluator, so it does not matter who makes the runs.

    `budget` lets a caller keep some of the job's runs for itself.
    """

    def __init__(self, method: "ActiveLearning", job: Job, budget: int | None = None) -> None:
        self.method, self.job = method, job
        self.budget = budget or job.settings.budget or math.inf
        wants_quantile = job.settings.probability is not None
        if wants_quantile and not isinstance(method.estimator, QuantileEstimator | None):
            raise InputError(f"estimator {method.estimator!r} has no quantile. Leave it out.")
        method.check(job)
        self._space = job.problem.space
        self._survey = Survey(method.gradients if method.can_survey(self._space.dimension) else 0)
        first_design = WideDesign(FIRST_RUNS) if self._survey.allowed else method.first_design
        self._design = first_design.points(self._space.dimension, job.random("design"))
        self._pending = self._design[:0]
        self._history: list[Step] = []
        self._widths: list[float] = []
        self._checks = Checks(method.probes)
        self._content = False  # whether the stopping rule is met, whatever is left to check
        self._trained: Knowledge | None = None
        self._current: Knowledge | None = None
        self._stopped = False
        self._rules = self._stopped_by = f"{method.stopping!r}, {method.probes} probes"
        self._conclusion: Estimate | None = None
        self._seen = 0
        job.evaluator.adopt_journal()
        self._resume()

    def run(self) -> None:
        """Drive the simulator, giving each worker a new point as soon as it is free."""
        evaluator = self.job.evaluator
        self._pending = self._pending[:0]  # whatever an earlier process had under way is gone
        self._checks.forget_unfinished(self.knowledge)
        while not self.finished or evaluator.n_pending:
            batch_size = self.job.settings.batch_size
            free = self._slots() - evaluator.n_pending
            if not self.finished and free > 0:
                points = self.ask(free if batch_size else max(free, self._stride()))
                for block in [points] if batch_size else points[:, None]:
                    evaluator.submit(block)
            evaluator.collect()
            # With no workers to keep busy, a batch is a batch: finish it before learning.
            while evaluator.n_workers == 1 and evaluator.n_pending:
                evaluator.collect()

    def _slots(self) -> int:
        """Once the interval is narrow enough, the runs under way can confirm it: add no more."""
        settings, n_workers = self.job.settings, self.job.evaluator.n_workers
        narrow = [width <= settings.rtol for width in self._widths[-5:]]
        confirming = n_workers > 1 and self._is_ready and narrow[-1] and not all(narrow)
        slots = settings.batch_size or n_workers
        return min(slots, 2) if confirming else slots

    def _stride(self) -> int:
        """Far from the end of a long study, a refit after every single run buys nothing."""
        if self.job.evaluator.n_workers > 1:
            return 1
        far = self._is_ready and self._widths[-1] > 2 * self.job.settings.rtol
        size = self.knowledge.size
        grown = min(int(size * self.knowledge.method.growth), CANDIDATES // 3)
        return max(size // 30 if far else 1, grown)

    @property
    def pending(self) -> np.ndarray:
        self.knowledge  # noqa: B018
        return to_numpy(self._space.to_physical(self._pending))

    @property
    def finished(self) -> bool:
        return self.knowledge.size >= self.budget or self._stopped

    @property
    def knowledge(self) -> Knowledge:
        """Up to date with the evaluator's runs."""
        size = len(self.job.evaluator.runs.y)
        if self._current is None or self._current.size != size:
            with one_thread():
                self._update(size)
        assert self._current is not None
        return self._current

    def ask(self, n: int) -> np.ndarray:
        knowledge = self.knowledge
        n = int(min(n, self.budget - knowledge.size - len(self._pending)))
        before = len(self._pending)
        with one_thread():
            for propose in (self._planned, self._tests, self._refinements, self._blind):
                if (missing := before + n - len(self._pending)) > 0:
                    self._pending = torch.cat([self._pending, propose(missing)])
        self._save()
        return to_numpy(self._space.to_physical(self._pending[before:]))

    def estimate(self) -> Estimate:
        """The best answer so far, in standard normal space, with its status and warnings."""
        knowledge = self.knowledge
        with one_thread():
            if knowledge.is_informative and not (self._is_ready or self._conclusion):
                # The first design is unfinished, so this fit stays out of the study's course.
                knowledge.learn(None)
            self._conclusion = self._conclusion or conclude(knowledge, trusted=self._stopped)
            found = self._conclusion
            if not self._stopped:
                unexplained = self._checks.unexplained_runs(knowledge)
                found = cut_short(found, knowledge, self._history, unexplained)
            return judge(
                found, knowledge, stopped=self._stopped, spent=knowledge.size >= self.budget
            )

    def result(self, estimate: Estimate | None = None) -> Result:
        """As a user sees it. A caller that has improved on `estimate()` passes its own."""
        estimate, knowledge, problem = estimate or self.estimate(), self.knowledge, self.job.problem
        value = None if estimate.level is None else problem.oriented(estimate.level)
        last = Step(self.job.evaluator.n_calls, estimate.probability, estimate.interval, value)
        fields: dict[str, Any] = {
            "history": (*(step for step in self._history if step.n_calls < last.n_calls), last)
        }
        if knowledge.is_informative:
            predictor = knowledge.predictor
            level = knowledge.level if estimate.level is None else estimate.level
            fields["limit_state"] = knowledge.limit_state(knowledge.readings(predictor, level)[0])
            fields["surrogate"] = FittedSurrogate(
                problem, knowledge.method.surrogate, predictor, knowledge.data
            )
            details = {"surrogate": repr(predictor), "spread_factor": knowledge.spread}
            estimate = replace(estimate, details={**details, **estimate.details})
        with one_thread():
            return to_result(self.job, estimate, **fields)

    # Learning

    @property
    def _is_ready(self) -> bool:
        return self._trained is not None and self._trained is self._current

    def _update(self, size: int) -> None:
        recalled = self._trained if self._trained and self._trained.size == size else None
        knowledge = recalled or Knowledge(self.method, self.job, size)
        self._pending = without(self._pending, knowledge.points[self._seen :], self._space)
        self._current, self._seen, self._conclusion = knowledge, size, None
        if recalled:
            if self._stopped and self._stopped_by != self._rules:
                self._stopped = self._should_stop()
            return
        self._stopped = self._content = False
        if self._trained:
            self._checks.review(self._trained, knowledge)
        knowledge.set_aside = list(self._checks.set_aside)
        self._survey.inform(knowledge)
        if not knowledge.is_informative:
            self._stopped = self._searched_enough
            return
        if size < max(len(self._design) - len(self._pending), len(self._design) / 2):
            return
        previous, self._trained = self._trained, knowledge
        if previous and knowledge.adds_nothing_to(previous):
            knowledge.take_over(previous)
        else:
            knowledge.learn(previous)
            self._record_step(knowledge)
        self.job.report(replace(self._history[-1], n_calls=size))
        self._stopped = self._should_stop()
        self._save()

    def _record_step(self, knowledge: Knowledge) -> None:
        size = knowledge.size
        knowledge.last_width = self._widths[-1] if self._widths else math.inf
        outlook, rtol = knowledge.outlook, self.job.settings.rtol
        is_quantile = self.job.settings.probability is not None
        value = self.job.problem.oriented(knowledge.level) if is_quantile else None
        if self._history and self._history[-1].n_calls == size:
            del self._history[-1], self._widths[-1]
        self._history.append(Step(size, outlook.probability, outlook.shown_interval, value))
        self._widths.append(min(outlook.width(rtol), 1e9))

    @property
    def _searched_enough(self) -> bool:
        """With no budget, nothing else would end a search over flat ground."""
        return math.isinf(self.budget) and self.knowledge.size >= self.method.default_budget

    def _should_stop(self) -> bool:
        knowledge, rtol = self.knowledge, self.job.settings.rtol
        recent = self._history[-STEPS_WITHOUT_FAILURE:]
        if not knowledge.has_failed and knowledge.has_plateau:
            return self._searched_enough
        if not knowledge.has_failed:
            bounds = [step.interval[1] for step in recent if step.interval]
            # A sampler that stalls gives a loose bound now and then, which is no sign of failure.
            typical = max(np.median(bounds), bounds[-1])
            return len(bounds) == STEPS_WITHOUT_FAILURE and bool(typical < NEGLIGIBLE)
        if not len(knowledge.outlook.focus.region.points):
            # Failure exists, but the user's estimator keeps missing it: more runs will not help.
            blind = len(recent) >= 3 and not any(step.probability for step in recent[-3:])
            return blind and self.method.estimator is not None
        context = self._context()
        situation = Situation(
            self._history,
            self._widths,
            rtol,
            context,
            lambda: checked_scores(knowledge.method.criterion, self._candidates(context), context),
        )
        self._content = self.method.stopping.is_met(situation)
        if (
            not self._content
            or knowledge.was_lately_surprised
            or not self._checks.are_done(knowledge)
        ):
            return False
        if self._widths[-1] <= rtol < knowledge.careful_outlook.width(rtol):
            knowledge.outlook = knowledge.careful_outlook  # a closer look found more to refine
            return False
        return True

    # Choosing points: each of these returns at most n

    def _evaluated(self) -> Tensor:
        return torch.cat([self.knowledge.points, self._pending])

    def _planned(self, n: int) -> Tensor:
        """The first design, and then the stencils of the survey."""
        evaluated, design = self._evaluated(), self._design
        if (short := len(design) - len(evaluated)) > 0:
            return not_among(design, evaluated, self._space)[: min(n, short)]
        if not self._is_ready:
            return design[:0]
        left = self.budget - len(evaluated)
        return self._survey.missing(self.knowledge, evaluated, self._widths[-1], left)[:n]

    def _tests(self, n: int) -> Tensor:
        """Once the surrogate is content, test it: inside its failure domain, and on safe ground."""
        knowledge, known = self.knowledge, self._evaluated()
        if not self._is_ready:
            return known[:0]
        content = self._content or self._widths[-1] <= self.job.settings.rtol
        return self._checks.propose(knowledge, known, n, content=content)

    def _refinements(self, n: int) -> Tensor:
        if not self._is_ready or not len(self.knowledge.outlook.focus.region.points):
            return self._pending[:0]
        context = self._context()
        candidates = self._candidates(context)
        if not len(candidates):
            return candidates
        method = self.knowledge.method
        chosen = method.batching.select(method.criterion, candidates, context, self._pending, n)
        if isinstance(context.model, WithCrashes):
            moved = self._within_bounds(context.model.telling(chosen))
            repeated = are_among(moved, context.evaluated, self._space)
            return torch.where(repeated[:, None], chosen, moved).unique(dim=0)
        return chosen

    def _within_bounds(self, points: Tensor) -> Tensor:
        """For a loop that searches a box. This one may run any point."""
        return points

    def _blind(self, n: int) -> Tensor:
        """With nothing to go on, look ever farther out."""
        evaluated = self._evaluated()
        stretch = max(self.knowledge.size / len(self._design), 1.0) ** 0.4
        beyond = evaluated[:0]
        if self._is_ready and not self.knowledge.has_failed:
            beyond = past_the_worst(self.knowledge.data)
            beyond = not_among(beyond, evaluated, self._space)
        known = torch.cat([evaluated, beyond])
        return torch.cat(
            [beyond, fill_space(known, n - len(beyond), self._random("blind"), stretch)]
        )

    def _context(self) -> Context:
        focus = self.knowledge.outlook.focus
        random, runs = self._random("criterion"), self.knowledge.data
        return Context(focus.belief, focus.region, self._evaluated(), focus.spread, random, runs)

    def _candidates(self, context: Context) -> Tensor:
        """Points of the plausible region, drawn by how likely they are to be misjudged."""
        mean, std = context.model.predict(context.region.points)
        doubt = normal_cdf(-mean.abs() / (context.spread * std)).clamp_min(1e-200)
        rows, _ = context.region.nodes(doubt, CANDIDATES, context.random)
        clearest = (mean.abs() / std).argsort()[:16]  # and those right on the boundary
        points = context.region.points[torch.cat([rows, clearest]).unique()]
        return apart_from(points, context.evaluated)

    def _random(self, purpose: str) -> Random:
        return self.job.random(purpose, self.knowledge.size, len(self._pending))

    # Resuming

    @property
    def state_key(self) -> str:
        problem, settings = self.job.problem, self.job.settings
        threshold = None if settings.probability else problem.threshold
        question = (problem.side, threshold, settings.probability, problem.crash_means)
        inputs = [f"{value:.6g}" for row in fingerprint(problem)["landmarks"] for value in row]
        parts = [type(getattr(self.method, name)).__name__ for name in ("surrogate", "criterion")]
        return repr((self.job.method_name, parts, question, inputs, settings.rtol, settings.seed))

    def _save(self) -> None:
        # Points handed out are being paid for, so they outlast the question and the state.
        self.job.evaluator.save_state("pending", {"version": 1, "points": self._pending.tolist()})
        state = {
            "version": STATE_VERSION,
            "seen": self._seen,
            "history": [[s.n_calls, s.probability, s.interval, s.value] for s in self._history],
            "widths": self._widths,
            "checks": asdict(self._checks),
            "survey": asdict(self._survey),
            "content": self._content,
            "stopped": self._stopped,
            "rules": self._rules,
            "knowledge": self._trained and self._trained.memory(),
        }
        self.job.evaluator.save_state(self.state_key, state)

    def _resume(self) -> None:
        if handed_out := self.job.evaluator.load_state("pending"):
            pending = to_tensor(handed_out["points"], self.job.settings.device)
            self._pending = pending.reshape(-1, self._space.dimension)
        state = self.job.evaluator.load_state(self.state_key)
        if not state or state["version"] != STATE_VERSION:
            return  # the runs are what counts; the rest can be worked out again
        if state["seen"] > len(self.job.evaluator.runs.y):
            return
        self._seen, self._stopped = state["seen"], state["stopped"]
        self._stopped_by = state["rules"]
        self._checks = replace(Checks(**state["checks"]), allowed=self.method.probes)
        self._survey = replace(Survey(**state["survey"]), allowed=self._survey.allowed)
        self._history = [Step(n, p, tuple(ends), value) for n, p, ends, value in state["history"]]
        self._widths, self._content = state["widths"], state["content"]
        if state["knowledge"]:
            self._trained = Knowledge(self.method, self.job, state["knowledge"]["size"])
            self._trained.recall(state["knowledge"])
