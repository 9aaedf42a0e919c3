"""A criterion as a BoTorch acquisition function, on any single-output BoTorch model."""

from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief, Conditioned, Margin
from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.errors import InputError, require_number
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.custom import Posterior
from surrogate_rare.tensors import to_tensor


class Acquisition(AcquisitionFunction):
    """For `optimize_acqf`, with q = 1, or with a larger q and `sequential=True`.

    Args:
        threshold: The output at which failure begins, on either side.
        sample: Points from the inputs' law, (n, d), over which a look-ahead criterion integrates.
        weights: Their weights, if they come from importance sampling.
    """

    def __init__(
        self,
        model: Model,
        criterion: Criterion,
        *,
        threshold: float,
        sample: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(model)
        name = type(criterion).__name__
        if isinstance(criterion, type) or not isinstance(criterion, Criterion):
            raise InputError(f"criterion must have a `score` method, unlike {criterion!r}.")
        if hasattr(criterion, "move"):
            raise InputError(f"criterion {name} is bound to the boundary, so it is not smooth.")
        if sample is None and getattr(criterion, "needs_covariance", False):
            raise InputError(f"criterion {name} integrates over the inputs' law. Give a sample.")
        if weights is not None and (sample is None or len(weights) != len(sample)):
            raise InputError("weights must hold one number for each row of sample.")
        self.criterion, self.sample, self.weights = criterion, sample, weights
        self.threshold = require_number("threshold", threshold)
        self.set_X_pending(None)

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """(batch, 1, d) -> (batch,)."""
        points = X.reshape(-1, X.shape[-1])
        # Every criterion is symmetric about the threshold, so the failing side does not matter.
        belief: Belief = Margin(Posterior(self.model), self.threshold)
        pending = points[:0] if self.X_pending is None else self.X_pending
        if len(pending):
            belief = Conditioned(belief, pending)
        sample = points[:0] if self.sample is None else to_tensor(self.sample, X.device)
        weights = sample.new_ones(len(sample)) / max(len(sample), 1)
        if self.weights is not None:
            weights = to_tensor(self.weights, X.device)
        # The same seed each time keeps the nodes fixed, and so the function smooth.
        context = Context(belief, Region(sample, weights), pending, 1.0, Random(0, X.device))
        return self.criterion.score(points, context).reshape(X.shape[:-2])
