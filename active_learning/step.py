"""Where a study stands after some runs: a frozen record, which every proposer may read."""

from dataclasses import dataclass

from torch import Tensor

from surrogate_rare import result
from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit, Surprise
from surrogate_rare.active_learning.belief.noise import is_limited_by_noise
from surrogate_rare.active_learning.domain import Domain
from surrogate_rare.active_learning.interval.assessment import Assessment
from surrogate_rare.active_learning.interval.assessor import Assessor
from surrogate_rare.active_learning.interval.readings import Readings
from surrogate_rare.active_learning.points import not_among
from surrogate_rare.estimators.base import NEGLIGIBLE
from surrogate_rare.job import RAREST

AVERAGING_WIDTH = 2.0  # with a wider interval, it is not yet known where the checks should look


@dataclass(frozen=True, eq=False)
class Step:
    """Made from the `runs` and the step before.

    Attributes:
        history, widths: The estimate at each fit so far, and the share by which it could be off.
        fitted: `None` until the first design has run, and while the outputs are all alike.
        content: Whether the stopping rule is met, whatever is left to check.
        looks_closer: Whether a finer sample has found more to refine, and now guides the runs.
        checked: Whether it is only averaging noise, with a surrogate that has passed its checks.
    """

    runs: Dataset
    domain: Domain
    rtol: float
    history: tuple[result.Step, ...] = ()
    widths: tuple[float, ...] = ()
    fitted: Assessor | None = None
    content: bool = False
    looks_closer: bool = False
    stopped: bool = False
    checked: bool = False

    @property
    def points(self) -> Tensor:
        return self.runs.points

    def unrun(self, points: Tensor, known: Tensor) -> Tensor:
        """`points`, kept to the domain, less those that are among the `known`."""
        return not_among(self.domain.clamped(points), known, self.runs.space)

    @property
    def is_fitted(self) -> bool:
        return self.fitted is not None

    @property
    def is_narrow(self) -> bool:
        return self.is_fitted and self.widths[-1] <= self.rtol

    @property
    def is_ripe(self) -> bool:
        """Whether the surrogate thinks that it is done, and so is worth testing."""
        is_done = self.content or self.is_narrow or self.is_averaging
        return self.is_fitted and (is_done or self.is_hopeless)

    @property
    def is_averaging(self) -> bool:
        """Whether the output's shape is learned, so that more runs only average its noise."""
        is_near = self.is_fitted and bool(self.widths) and self.widths[-1] < AVERAGING_WIDTH
        return is_near and self.runs.noise is not None and is_limited_by_noise(self.fit)

    # The rest needs a fit.

    @property
    def assessor(self) -> Assessor:
        assert self.fitted is not None
        return self.fitted

    @property
    def fit(self) -> Fit:
        return self.assessor.fit

    @property
    def readings(self) -> Readings:
        return self.assessor.careful() if self.looks_closer else self.assessor.usual()

    @property
    def probability(self) -> float:
        return self.readings.probability

    @property
    def focus(self) -> Assessment:
        return self.readings.focus

    @property
    def belief(self) -> Belief:
        return self.focus.belief

    @property
    def is_hopeless(self) -> bool:
        """Whether the surrogate sees no failure to speak of, even with the benefit of its doubt."""
        return self.readings.interval[1] < NEGLIGIBLE and not self.expects_failure

    @property
    def expects_failure(self) -> bool:
        """Whether the surrogate predicts a probability that is within reach, however small."""
        return self.probability > RAREST / 10

    @property
    def has_failed(self) -> bool:
        """Whether any run bears out that failure exists."""
        runs = self.runs
        if runs.training.values.min() < self.assessor.level:
            return True
        if runs.crash_means == "safe" or not runs.crashed.any():
            return False
        return runs.crash_means == "failure" or self.readings.is_all_crashes

    def likely_failures(self, n: int) -> Tensor:
        """`n` draws from the inputs' law where failure is predicted; none if that is nowhere."""
        return self.focus.region.likely_failures(self.belief, n, self.runs.random("failures"))

    def surprise(self, runs: Dataset, run: int) -> Surprise:
        """What this step makes of one of the later `runs`."""
        return self.fit.surprise(runs, run, self.assessor.level)
