"""Several thresholds in one study: a loop for each, and all of them on the same runs."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from surrogate_rare.active_learning.answer import Answer
from surrogate_rare.active_learning.driver import drive
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.event import SIGNS
from surrogate_rare.job import Job
from surrogate_rare.problem import Problem
from surrogate_rare.result import CurvePoint, Result, Status
from surrogate_rare.simulators.evaluator import NotInJournalError
from surrogate_rare.simulators.stand_in import varied

MOST_THRESHOLDS = 20  # each has a fit of its own, and a few runs at least


class Thresholds:
    """Other values for one of a problem's thresholds. Its own comes first, and then the rarest."""

    def __init__(self, problem: Problem, given: Any) -> None:
        self._problem, self.output = problem, None
        if isinstance(given, Mapping) and len(given) == 1:
            ((self.output, given),) = given.items()
            self.side, own = self._of_output(self.output)
        elif problem.event.single and not isinstance(given, Mapping):
            self.side, own = problem.event.single
        else:
            raise InputError(
                'thresholds must say which one output it is for, as {"gain": [79, 80, 81]} does, '
                "unless the problem has a single threshold."
            )
        is_list = isinstance(given, Collection) and not isinstance(given, str | Mapping)
        if not is_list or not 0 < len(given) <= MOST_THRESHOLDS:
            raise InputError(
                f"thresholds must be a list of 1 to {MOST_THRESHOLDS} numbers, not {given!r:.80}."
            )
        others = {require_number("Each of thresholds", each) for each in given} - {own}
        self.values = [own, *sorted(others, key=lambda each: SIGNS[self.side] * each)]
        self.problems = [problem, *map(self._problem_at, self.values[1:])]

    def _of_output(self, name: str) -> tuple[str, float]:
        named = {s: t for s, t in self._problem.event.thresholds.items() if isinstance(t, dict)}
        found = [(side, each[name]) for side, each in named.items() if name in each]
        if not found:
            known = [each for thresholds in named.values() for each in thresholds]
            raise unknown_name("output in thresholds:", name, known)
        if len(found) > 1 or not isinstance(found[0][1], float):
            raise InputError(f"thresholds: {name} must have one threshold, on one side.")
        return found[0]

    def _problem_at(self, value: float) -> Problem:
        given = self._problem.event.thresholds[self.side]
        if isinstance(given, dict):
            return varied(
                self._problem,
                **{f"fails_{self.side}": given | {self.output or next(iter(given)): value}},
            )
        return varied(self._problem, **{f"fails_{self.side}": value})


def solve_along(thresholds: Thresholds, parts: Callable[[Job], Parts], job: Job) -> Result:
    """The result is that of the problem's own threshold, to which alone a target applies."""
    plain = replace(job.settings, target=None)
    jobs = [job, *(replace(job, settings=plain, asked=each) for each in thresholds.problems[1:])]
    loops = [Loop(parts(each), each) for each in jobs]
    with suppress(NotInJournalError):  # a look at a study that is under way
        _drive_in_turn(loops, job)
    results = [Answer(loop).result() for loop in loops]
    points = [
        CurvePoint(value, each.probability, each.interval, each.status, thresholds.output)
        for value, each in zip(thresholds.values, results, strict=True)
    ]
    own, others = results[0], zip(thresholds.values[1:], results[1:], strict=True)
    warnings = [
        f"At the threshold {value:g}: {text}"
        for value, each in others
        for text in each.warnings[-1:]
        if not each.converged
    ]
    status = next((each.status for each in results if not each.converged), own.status)
    return replace(
        own,
        curve=tuple(sorted(points, key=lambda each: each.threshold)),
        status=own.status if own.target or status is Status.NO_FAILURE_FOUND else status,
        warnings=(*own.warnings, *warnings),
    )


def _drive_in_turn(loops: list[Loop], job: Job) -> None:
    """Each gets its share of the runs left, so that a hard threshold cannot starve the others."""
    budget = loops[0].budget
    while waiting := [loop for loop in loops if not loop.finished]:
        for place, loop in enumerate(waiting):
            made = math.ceil(job.evaluator.cost)
            loop.budget = min(made + max((budget - made) // (len(waiting) - place), 1), budget)
            try:
                drive(loop)
            finally:
                loop.budget = budget
