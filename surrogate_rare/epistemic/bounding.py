"""The range of a failure probability when parameters are known only as intervals."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from os import PathLike

import torch

from surrogate_rare.active_learning.answer import Answer
from surrogate_rare.active_learning.driver import drive
from surrogate_rare.active_learning.interval.status import judge
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.published.recipes import AsPublished
from surrogate_rare.epistemic.box import Box
from surrogate_rare.epistemic.extremes import Extremes
from surrogate_rare.epistemic.published import PapersExtremes, published_parts
from surrogate_rare.epistemic.search import load_cma
from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import NEGLIGIBLE
from surrogate_rare.estimators.modes import describe_failures
from surrogate_rare.job import Job, Settings
from surrogate_rare.methods import resolve_method
from surrogate_rare.problem import Problem
from surrogate_rare.progress import Progress, reporter
from surrogate_rare.result import Interval, Result, Status
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.tensors import one_thread


@dataclass(frozen=True)
class Bound:
    """One end of the range, its 95 % interval, and the parameter values that give it."""

    probability: float
    interval: Interval
    parameters: Mapping[str, float]


class Bounds(Result):
    """A result whose `probability` and `interval` are those of the upper bound."""

    @property
    def lower(self) -> Bound:
        return self.details["lower"]

    @property
    def upper(self) -> Bound:
        return self.details["upper"]

    def __repr__(self) -> str:
        rows = []
        for label, bound in (
            ("Highest probability", self.upper),
            ("Lowest probability", self.lower),
        ):
            low, high = bound.interval
            rows.append((label, f"{bound.probability:.3e} (95 % interval {low:.3e} to {high:.3e})"))
            rows.append(("  at", ", ".join(f"{k} = {v:.5g}" for k, v in bound.parameters.items())))
        common = super().__repr__().splitlines()[2:]
        return "\n".join([*(f"{label:<21}{text}" for label, text in rows), *common])


def bounds(
    problem: Problem,
    intervals: Mapping[str, tuple[float, float]],
    method: str | ActiveLearning = "auto",
    *,
    budget: int | None = None,
    rtol: float = 0.05,
    seed: int | None = 0,
    batch_size: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    journal: str | PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    progress: Progress = None,
) -> Bounds:
    """The lowest and the highest failure probability over all values within `intervals`.

    Args:
        intervals: (low, high) by parameter. "load.mean" is a keyword of the law of the input
            "load", and "friction" is an input that the problem holds constant. Kinds can be mixed.
        method: An active-learning method, by name or configured.

    The other options are those of `sr.estimate`, and `rtol` applies to each bound.
    """
    box = Box(problem, intervals)
    solver, name = resolve_method(method)
    if not isinstance(solver, ActiveLearning):
        raise InputError(f"method {name!r} has no surrogate to share, so no bounds. Use 'auto'.")
    if problem.coarse:
        raise InputError("bounds cannot learn from coarse models. Leave coarse out.")
    if solver.verify:
        raise InputError(
            f"method {name!r} verifies one probability, which bounds cannot. Use 'auto'."
        )
    load_cma()
    budget = solver.default_budget if budget is None else budget
    settings = Settings.checked(
        budget=budget, rtol=rtol, seed=seed, batch_size=batch_size, device=device
    )
    with (
        reporter(progress, settings.budget) as report,
        Evaluator(
            box.joint,
            budget=settings.budget,
            executor=executor,
            journal=journal,
            workers=workers,
            seed=settings.seed,
        ) as evaluator,
    ):
        # The name keeps this study's saved state apart from others in the same journal.
        label = f"{name} over {box.family.names}: {box.low.tolist()} to {box.high.tolist()}"
        job = Job(evaluator, settings, label, report)
        parts, question = _parts(solver, job, box)
        loop = Loop(parts, job)
        drive(loop)
        with one_thread():
            found = _result(loop, question, box)
    kept = {each.name: getattr(found, each.name) for each in fields(found)}
    kept["method"] = name
    return Bounds(**kept)


def _parts(solver: ActiveLearning, job: Job, box: Box) -> tuple[Parts, Extremes | PapersExtremes]:
    if isinstance(solver, AsPublished):
        return published_parts(solver, job, box)
    question = Extremes(box, solver.sampling(job.settings.rtol))
    parts = solver.parts(job, question, domain=box)
    parts.proposers.insert(parts.proposers.index(parts.refinement), question.visits)
    return parts, question


def _result(loop: Loop, question: Extremes | PapersExtremes, box: Box) -> Result:
    job, step = loop.job, Answer(loop).step
    extremes = question.extremes(step)
    upper, lower = (judge(each.estimate, step, spent=True) for each in extremes)
    assert upper.interval and lower.interval
    if step.stopped and lower.interval[1] <= 10 * NEGLIGIBLE:  # as good as 0, and known to be
        lower = replace(lower, status=Status.CONVERGED, warnings=())
    notes = [f"Highest: {text}" for text in upper.warnings]
    notes += [f"Lowest: {text}" for text in lower.warnings if text not in upper.warnings]
    status = lower.status if upper.status is Status.CONVERGED else upper.status
    if status is Status.NO_FAILURE_FOUND and upper.probability > 0:
        status = Status.BUDGET_SPENT
    surrogate = loop.parts.learner.for_users(step.fit) if step.is_fitted else None
    sample = describe_failures(box.joint.space, upper.failures).get("failure_sample")
    details: dict[str, object] = {
        key: Bound(
            each.estimate.probability, each.estimate.interval or (0, 1), box.named(each.place)
        )
        for key, each in zip(("upper", "lower"), extremes, strict=True)
    }
    ends = zip(box.low.tolist(), box.high.tolist(), strict=True)
    details["intervals"] = dict(zip(box.family.names, ends, strict=True))
    lowest = describe_failures(box.joint.space, lower.failures).get("failure_sample")
    result = job.result(
        rests_on={"likely failures at the lowest probability": lowest} if lowest else {},
        probability=upper.probability,
        interval=upper.interval,
        status=status,
        warnings=(*job.crash_warnings(), *notes, *step.runs.remarks),
        details=details,
        failure_sample=sample,
        surrogate=surrogate,
    )
    return replace(result, problem=box.problem_at(extremes[0].place))
