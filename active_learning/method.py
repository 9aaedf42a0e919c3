"""An active-learning method: a choice of parts for the one loop."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from surrogate_rare.active_learning.batches import (
    Batching,
    Conditioning,
    Exploring,
    lacks_covariance,
)
from surrogate_rare.active_learning.criteria.base import Criterion
from surrogate_rare.active_learning.criteria.direct import NearestBoundary
from surrogate_rare.active_learning.criteria.names import CRITERIA
from surrogate_rare.active_learning.exploration import FirstDesign, WideDesign
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.population import Population
from surrogate_rare.active_learning.stopping import IntervalWidth, StoppingRule
from surrogate_rare.active_learning.survey import FEWEST_INPUTS
from surrogate_rare.active_learning.variance_reduction import VarianceReduction
from surrogate_rare.active_learning.verification import solve_and_verify
from surrogate_rare.errors import InputError, require_count, require_fraction, unknown_name
from surrogate_rare.estimators.base import Estimator, LimitState
from surrogate_rare.job import Job
from surrogate_rare.result import Result
from surrogate_rare.surrogates.base import Surrogate
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.surrogates.neural import Neural

CLASSIFIER_GROWTH = 0.15


@dataclass(frozen=True, kw_only=True)
class ActiveLearning:
    """The defaults are the method "auto".

    Args:
        surrogate: Stands in for the simulator.
        criterion: Scores the candidates for the next run. A built-in one may be given by name.
        stopping: Says when to stop.
        estimator: Samples the surrogate, for candidates and for the probability. By default,
            scouted importance sampling, to the accuracy that `rtol` needs.
        samples: The estimator's budget of surrogate evaluations at each step.
        final_samples: Its budget for the final estimate.
        first_design: The runs made before any surrogate exists.
        batching: Chooses several points at once.
        probes: The most runs spent on safe-looking ground before stopping, to find hidden modes.
            0 also skips the spot checks of the boundary.
        gradients: With over 50 inputs, the most gradients measured to find the directions that
            matter, at a run an input each. Only for the default Kriging, estimator and design.
        growth: Between two fits, add this share of the runs so far, and at least one.
        pass_fail: The surrogate that takes over if the output has only two values; or `None`.
        verify: True runs, out of the budget, that correct the surrogate's estimate at the end:
            their number, or their share of the budget.
    """

    surrogate: Surrogate = field(default_factory=Kriging)
    criterion: Criterion = field(default_factory=VarianceReduction)
    stopping: StoppingRule = field(default_factory=IntervalWidth)
    estimator: Estimator | None = None
    samples: int = 20_000
    final_samples: int = 3_000_000
    first_design: FirstDesign = field(default_factory=WideDesign)
    batching: Batching = field(default_factory=Conditioning)
    probes: int = 8
    gradients: int = 4
    growth: float = 0.0
    pass_fail: Surrogate | None = field(default_factory=Neural)
    verify: float = 0

    default_budget = 400

    def __post_init__(self) -> None:
        if isinstance(self.criterion, str):
            if self.criterion not in CRITERIA:
                raise unknown_name("criterion", self.criterion, CRITERIA)
            object.__setattr__(self, "criterion", CRITERIA[self.criterion])
        roles = {
            "surrogate": (Surrogate, "learn"),
            "criterion": (Criterion, "score"),
            "stopping": (StoppingRule, "is_met"),
            "estimator": (Estimator | None, "estimate"),
            "first_design": (FirstDesign, "points"),
            "batching": (Batching, "select"),
            "pass_fail": (Surrogate | None, "learn"),
        }
        for name, (role, verb) in roles.items():
            part = getattr(self, name)
            if isinstance(part, type) or not isinstance(part, role):
                raise InputError(f"{name} must be an object with a `{verb}` method, not {part!r}.")
        for name in ("samples", "final_samples"):
            require_count(name, getattr(self, name), 100 if self.estimator else 20_000)
        for name in ("probes", "gradients"):
            require_count(name, getattr(self, name), 0)
        if self.growth != 0:
            require_fraction("growth", self.growth)
        if not (isinstance(self.verify, float) and 0 < self.verify < 1):
            require_count("verify", self.verify, 0)
        if self._classifies and getattr(self.criterion, "needs_covariance", False):
            raise lacks_covariance(self.criterion, type(self.surrogate).__name__)
        if isinstance(self.estimator, Population):
            object.__setattr__(self, "estimator", Population(int(self.samples)))

    @property
    def _classifies(self) -> bool:
        return getattr(self.surrogate, "is_classifier", False)

    def can_survey(self, dimension: int) -> bool:
        usual = self.estimator is None and self.first_design == WideDesign()
        return usual and isinstance(self.surrogate, Kriging) and dimension >= FEWEST_INPUTS

    def check(self, job: Job) -> None:
        """Refuse, before any run is paid for, parts that cannot serve this job."""
        dimension = job.problem.space.dimension
        if self._classifies and job.settings.probability is not None:
            name = type(self.surrogate).__name__
            raise InputError(f"{name} learns one threshold, so it has no quantile. Use Kriging.")
        if check := getattr(self.surrogate, "check", None):
            check(dimension)
        # The loop samples the inputs, and then one more for the surrogate's error.
        for size in (dimension, dimension + 1):
            if self.estimator is not None and (fault := self._estimator_fault(job, size)):
                name = type(self.estimator).__name__
                raise InputError(f"estimator {name} cannot sample a surrogate: {fault}")

    def _estimator_fault(self, job: Job, dimension: int) -> str | None:
        assert self.estimator is not None
        plane = LimitState(lambda u: 1 - u[:, 0], dimension)
        try:
            found = self.estimator.estimate(plane, budget=int(self.samples), random=job.random())
        except InputError as error:
            return f"{error} It is also run with one more input, for the surrogate's error."
        if found.failures is None or found.interval is None:
            return "it gives no failing points, from which the next runs are chosen."
        return None

    def suited_to(self, values: Tensor) -> "ActiveLearning":
        """This method; or a classifier in its place, if the outputs only say pass or fail."""
        if self.pass_fail is None or self._classifies or len(values.unique()) != 2:
            return self
        looks_ahead = getattr(self.criterion, "needs_covariance", False)
        return replace(
            self,
            surrogate=self.pass_fail,
            criterion=NearestBoundary() if looks_ahead else self.criterion,
            batching=Exploring(),
            growth=max(self.growth, CLASSIFIER_GROWTH),
        )

    def solve(self, job: Job) -> Result:
        if self.verify:
            return solve_and_verify(self, job)
        loop = Loop(self, job)
        loop.run()
        return loop.result()
