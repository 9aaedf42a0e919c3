"""With gradients in many inputs, runs drawn at random from the boundary."""

from torch import Tensor

from surrogate_rare.active_learning.belief.models import model_of, outputs_of
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.step import Step
from surrogate_rare.surrogates.kriging.slopes.completion import Completed
from surrogate_rare.tensors import normal_cdf

TYPICAL_SHARE = 0.85  # of the runs. The criterion keeps the others, to watch the edges
WIDEST = 0.5  # with a wider interval, it is not yet known where the boundary is


class TypicalRuns(Proposer):
    """Such a fit takes its bias from its own runs, which must then be like the likely failures.

    A criterion would go to the edges, where errors are larger and of another mean.
    """

    def propose(self, step: Step, request: Request) -> Tensor:
        if not step.is_fitted or step.runs.slopes is None or step.widths[-1] > WIDEST:
            return request.nothing
        if not any(isinstance(model_of(each), Completed) for each in outputs_of(step.fit).values()):
            return request.nothing
        focus, count = step.focus, request.quota(TYPICAL_SHARE)
        if not (count and len(focus.region.points)):
            return request.nothing
        mean, std = focus.belief.predict(focus.region.points)
        doubts = normal_cdf(-mean.abs() / (focus.spread * std)).clamp_min(1e-200)
        rows = request.random("typical").resample(focus.region.weights * doubts, count).unique()
        return apart_from(focus.region.points[rows], request.known)
