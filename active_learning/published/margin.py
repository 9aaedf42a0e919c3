"""What a published method learns from, whatever the outputs are."""

from dataclasses import dataclass
from typing import Any

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.belief.output import OneOutput
from surrogate_rare.active_learning.belief.system.learner import AnyOutputs
from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.simulators.runs import Runs


@dataclass(frozen=True)
class OneMargin:
    """The papers learn one number. Many outputs are joined into the system's margin first."""

    one: OneOutput

    def read(self, runs: Runs) -> Dataset:
        found = AnyOutputs(self.one).read(runs)
        return found.alone(found.values, 0.0) if isinstance(found, SystemRuns) else found

    def learn(self, runs: Dataset, previous: Any) -> Fit:
        return self.one.learn(runs, previous)

    def restore(self, runs: Dataset, state: dict[str, Any]) -> Fit:
        return self.one.restore(runs, state)

    def for_users(self, fit: Any) -> Any:
        """None for a joined margin, which predicts no output. Only that has a `rarity`."""
        return self.one.for_users(fit) if fit.runs.rarity is None else None
