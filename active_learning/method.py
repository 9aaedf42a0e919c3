"""An active-learning method: a choice of parts for the one loop."""

from dataclasses import dataclass, field

from surrogate_rare.active_learning.batches import Batching, Conditioning
from surrogate_rare.active_learning.criteria.base import Criterion
from surrogate_rare.active_learning.exploration import FirstDesign, WideDesign
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.stopping import IntervalWidth, StoppingRule
from surrogate_rare.active_learning.variance_reduction import VarianceReduction
from surrogate_rare.errors import InputError, require_count
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.job import Job
from surrogate_rare.result import Result
from surrogate_rare.surrogates.base import Surrogate
from surrogate_rare.surrogates.kriging.model import Kriging


@dataclass(frozen=True, kw_only=True)
class ActiveLearning:
    """The defaults are the method "auto".

    Args:
        surrogate: Stands in for the simulator.
        criterion: Scores the candidates for the next run.
        stopping: Says when to stop.
        estimator: Samples the surrogate, for candidates and for the probability. By default,
            scouted importance sampling, to the accuracy that `rtol` needs.
        samples: The estimator's budget of surrogate evaluations at each step.
        final_samples: Its budget for the final estimate.
        first_design: The runs made before any surrogate exists.
        batching: Chooses several points at once.
        probes: Runs spent on safe-looking ground before stopping, to look for hidden modes.
    """

    surrogate: Surrogate = field(default_factory=Kriging)
    criterion: Criterion = field(default_factory=VarianceReduction)
    stopping: StoppingRule = field(default_factory=IntervalWidth)
    estimator: Estimator | None = None
    samples: int = 20_000
    final_samples: int = 3_000_000
    first_design: FirstDesign = field(default_factory=WideDesign)
    batching: Batching = field(default_factory=Conditioning)
    probes: int = 2

    default_budget = 400

    def __post_init__(self) -> None:
        roles = {
            "surrogate": (Surrogate, "learn"),
            "criterion": (Criterion, "score"),
            "stopping": (StoppingRule, "is_met"),
            "estimator": (Estimator | None, "estimate"),
            "first_design": (FirstDesign, "points"),
            "batching": (Batching, "select"),
        }
        for name, (role, verb) in roles.items():
            part = getattr(self, name)
            if isinstance(part, type) or not isinstance(part, role):  # type: ignore[arg-type]
                raise InputError(f"{name} must be an object with a `{verb}` method, not {part!r}.")
        for name in ("samples", "final_samples"):
            require_count(name, getattr(self, name), 100 if self.estimator else 20_000)
        require_count("probes", self.probes, 0)

    def solve(self, job: Job) -> Result:
        loop = Loop(self, job)
        loop.run()
        return loop.result()
