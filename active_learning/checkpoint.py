"""A loop's state in the journal, so that a resumed study runs the points it would have run."""

from dataclasses import astuple
from typing import Any

import numpy as np
from torch import Tensor

from surrogate_rare import result
from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.belief.trials import Trial
from surrogate_rare.active_learning.interval.assessor import Assessor
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.step import Step
from surrogate_rare.job import Job
from surrogate_rare.tensors import to_tensor

STATE_VERSION = 2


class Checkpoint:
    def __init__(self, parts: Parts, job: Job) -> None:
        self._parts, self._job = parts, job
        state = _upgraded(job.evaluator.load_state(parts.key))
        # The runs are what counts. Without a state that fits them, the rest is worked out again.
        usable = state and state["version"] == STATE_VERSION
        self._state = state if usable and state["seen"] <= len(job.evaluator.runs.x) else None

    @property
    def has_other_terms(self) -> bool:
        """Whether the study was saved under another stopping rule, or other checks."""
        return self._state is not None and self._state["rules"] != self._parts.ending.terms

    def pending(self) -> Tensor:
        handed_out = self._job.evaluator.load_state("pending") or {"points": []}
        points = to_tensor(handed_out["points"], self._job.settings.device)
        return points.reshape(-1, self._job.problem.space.dimension)

    def resume(self) -> tuple[Step, int]:
        """The last step with a fit, or else an empty one; and how many runs had been taken in."""
        parts, state, rtol = self._parts, self._state, self._job.settings.rtol
        if not state:
            return Step(self._first_runs(0), parts.domain, rtol), 0
        for proposer in parts.proposers:
            if proposer.name in state["proposers"]:
                proposer.state = state["proposers"][proposer.name]
        fitted = recalled(parts, self._job, state["fit"]) if state["fit"] else None
        step = Step(
            fitted.runs if fitted else self._first_runs(0),
            parts.domain,
            rtol,
            history=tuple(result.Step(n, p, tuple(ends), v) for n, p, ends, v in state["history"]),
            widths=tuple(state["widths"]),
            fitted=fitted,
            content=state["content"],
            stopped=state["stopped"],
            checked=state.get("checked", False),
        )
        return step, state["seen"]

    def save(self, step: Step, last_fitted: Step | None, pending: Tensor) -> None:
        # Points handed out are being paid for, so they outlast the question and the state.
        self._job.evaluator.save_state("pending", {"version": 1, "points": pending.tolist()})
        state = {
            "version": STATE_VERSION,
            "seen": len(step.runs),
            "history": [[s.n_calls, s.probability, s.interval, s.value] for s in step.history],
            "widths": step.widths,
            "proposers": self._parts.states(),
            "content": step.content,
            "stopped": step.stopped,
            "checked": step.checked,
            "rules": self._parts.ending.terms,
            "fit": last_fitted and state_of(last_fitted.assessor),
        }
        self._job.evaluator.save_state(self._parts.key, state)

    def _first_runs(self, size: int) -> Dataset:
        return self._parts.learner.read(self._job.evaluator.runs.take(np.arange(size)))


def recalled(parts: Parts, job: Job, state: dict[str, Any]) -> Assessor:
    """The inverse of `state_of`. A fit of which only the `size` was kept is made afresh."""
    runs = parts.learner.read(job.evaluator.runs.take(np.arange(state["size"])))
    if state.keys() == {"size"}:
        return parts.assessor(runs, parts.learner.learn(runs, None))
    runs = runs.with_first_coarse(state.get("coarse_sizes", ()))
    stencils = tuple(map(tuple, state["stencils"]))
    trials = tuple(Trial(*each) for each in state.get("trials", ()))
    runs = runs.omitting(Omissions(tuple(state["set_aside"]), stencils, trials=trials))
    return parts.assessor(runs, parts.learner.restore(runs, state), state["last_width"])


def state_of(assessor: Assessor) -> dict[str, Any] | None:
    if (fit := assessor.fit.state()) is None:
        return None
    if coarse_sizes := assessor.runs.counts[1:]:
        fit |= {"coarse_sizes": coarse_sizes}
    return fit | {
        "size": len(assessor.runs),
        "set_aside": assessor.runs.omissions.set_aside,
        "stencils": assessor.runs.omissions.stencils,
        "trials": list(map(astuple, assessor.runs.omissions.trials)),
        "last_width": min(assessor.last_width, 1e9),
    }


def _upgraded(state: Any) -> Any:
    """Version 1 held the state of all the checks in one record."""
    if not state or state["version"] != 1:
        return state
    checks = state["checks"]
    chased = {run for lead in checks["leads"] for run in lead["runs"]}
    set_aside = [run for run in checks["set_aside"] if run not in chased]
    proposers = {
        "Gradients": {key: state["survey"][key] for key in ("centres", "given_up")},
        "Leads": checks["leads"],
        "FollowUps": {"rounds": checks["rounds"]},
        "Probes": {"points": checks["probes"], "set_aside": set_aside},
    }
    return state | {"version": 2, "proposers": proposers, "fit": state["knowledge"]}
