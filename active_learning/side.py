"""Which side of the threshold a study works on. It turns if the other is the rare one."""

from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.sides import NEAR_ONE
from surrogate_rare.simulators.evaluator import Evaluator


class Side:
    """Each side has its own checkpoint. The journal also keeps which of them is in use."""

    def __init__(self, first: Parts, evaluator: Evaluator) -> None:
        self._first, self._evaluator, self._key = first, evaluator, f"side of {first.key}"
        self._state = evaluator.load_state(self._key) or {"version": 1, "turned": False, "runs": 0}

    def resumed(self) -> Parts:
        other_side = self._first.other_side
        return other_side() if other_side and self._state["turned"] else self._first

    def after(self, step: Step, parts: Parts) -> Parts | None:
        """The parts to go on with, if `step` would end the study near a probability of 1."""
        ends = step.stopped and step.is_fitted and len(step.runs) > self._state["runs"]
        if not (parts.other_side and ends and step.readings.interval[0] > NEAR_ONE):
            return None
        self._state |= {"turned": not self._state["turned"], "runs": len(step.runs)}
        self._evaluator.save_state(self._key, self._state)
        return parts.other_side()
