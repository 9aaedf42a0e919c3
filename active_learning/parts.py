"""The parts of one study, as `ActiveLearning` puts them together for the loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from surrogate_rare import result
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit, Learner
from surrogate_rare.active_learning.domain import Domain
from surrogate_rare.active_learning.ending import Ending
from surrogate_rare.active_learning.interval.assessor import Assessor
from surrogate_rare.active_learning.proposers.base import Proposer
from surrogate_rare.active_learning.proposers.first_design import FirstRuns
from surrogate_rare.active_learning.proposers.refinement import Refinement
from surrogate_rare.active_learning.questions.base import Question
from surrogate_rare.estimators.sides import mirrored_step


@dataclass(frozen=True, kw_only=True)
class Parts:
    """`key` names the study in a journal.

    If `mirrored`, they seek the safe outcomes. `other_side` makes the parts for the opposite.
    """

    learner: Learner
    question: Question
    domain: Domain
    proposers: list[Proposer]
    refinement: Refinement
    ending: Ending
    first_runs: FirstRuns
    key: str
    mirrored: bool = False
    other_side: "Callable[[], Parts] | None" = None

    def assessor(self, runs: Dataset, fit: Fit, last_width: float = math.inf) -> Assessor:
        level = self.question.level(runs, fit)
        return Assessor(runs, fit, level, self.question.sampling, last_width)

    def shown(self, entry: result.Step) -> result.Step:
        """An entry of the history, in terms of failure."""
        return mirrored_step(entry) if self.mirrored else entry

    def states(self) -> dict[str, Any]:
        return {each.name: each.state for each in self.proposers if each.state is not None}
