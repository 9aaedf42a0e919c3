"""Once only noise is left, runs drawn where the failures are."""

from torch import Tensor

from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.constants import AVERAGING_SHARE
from surrogate_rare.active_learning.step import Step


class Averaging(Proposer):
    """The probability rests on the output's mean and noise over just those places.

    Runs drawn there measure both with no help from the model's form, where a criterion would go
    to the edges and rely on it. The criterion keeps the other runs, to watch those edges.
    """

    def propose(self, step: Step, request: Request) -> Tensor:
        if not step.is_averaging or (failures := step.focus.failures) is None:
            return request.nothing
        count = request.quota(AVERAGING_SHARE)
        if not (count and len(failures.points)):
            return request.nothing
        rows = request.random("averaging").resample(failures.weights, count).unique()
        return apart_from(failures.points[rows], request.known)
