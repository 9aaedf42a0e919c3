"""An active-learning method: a choice of parts for the one loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from surrogate_rare.active_learning.answer import Answer
from surrogate_rare.active_learning.belief.bounds import BoundsAware
from surrogate_rare.active_learning.belief.fit import Learner
from surrogate_rare.active_learning.belief.levels import CoarseAware
from surrogate_rare.active_learning.belief.mirror import MirroredLearner
from surrogate_rare.active_learning.belief.noise import NoiseAware
from surrogate_rare.active_learning.belief.output import OneOutput, Surrogates
from surrogate_rare.active_learning.belief.slopes import SlopesAware
from surrogate_rare.active_learning.belief.system.learner import AnyOutputs
from surrogate_rare.active_learning.criteria.base import Criterion
from surrogate_rare.active_learning.criteria.direct import NearestBoundary
from surrogate_rare.active_learning.criteria.names import WITH_CONTROL
from surrogate_rare.active_learning.criteria.variance_reduction import VarianceReduction
from surrogate_rare.active_learning.domain import Domain, Everywhere, OnStates
from surrogate_rare.active_learning.driver import drive
from surrogate_rare.active_learning.ending import Ending
from surrogate_rare.active_learning.interval.population import Population
from surrogate_rare.active_learning.interval.sampling import Sampling
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.proposers.averaging import Averaging
from surrogate_rare.active_learning.proposers.base import Proposer
from surrogate_rare.active_learning.proposers.blind_search import BlindSearch
from surrogate_rare.active_learning.proposers.constants import (
    FEWEST_INPUTS,
    FIRST_RUNS,
    FIRST_SLOPED_RUNS,
)
from surrogate_rare.active_learning.proposers.every_face import EveryFace
from surrogate_rare.active_learning.proposers.every_part import EveryPart
from surrogate_rare.active_learning.proposers.every_state import EveryState
from surrogate_rare.active_learning.proposers.first_design import FirstDesign, FirstRuns, WideDesign
from surrogate_rare.active_learning.proposers.follow_ups import FollowUps, NextRound
from surrogate_rare.active_learning.proposers.gradients import Gradients
from surrogate_rare.active_learning.proposers.leads import Leads
from surrogate_rare.active_learning.proposers.likeliest_left import LikeliestLeft
from surrogate_rare.active_learning.proposers.measuring import Measuring
from surrogate_rare.active_learning.proposers.own import Guarded, OwnCheck
from surrogate_rare.active_learning.proposers.probes import Probes
from surrogate_rare.active_learning.proposers.refinement import Refinement, Strategy
from surrogate_rare.active_learning.proposers.slope_checks import SlopeChecks
from surrogate_rare.active_learning.proposers.spot_checks import (
    BoundaryRuns,
    FirstFailure,
    RoundCrashes,
)
from surrogate_rare.active_learning.proposers.state_probes import StateProbes
from surrogate_rare.active_learning.proposers.tangents import Tangents
from surrogate_rare.active_learning.proposers.twins import Twins
from surrogate_rare.active_learning.proposers.typical import TypicalRuns
from surrogate_rare.active_learning.questions.base import Question
from surrogate_rare.active_learning.questions.probability import Probability
from surrogate_rare.active_learning.questions.quantile import Quantile
from surrogate_rare.active_learning.refusals import check_estimator, check_for_noise
from surrogate_rare.active_learning.selection.batches import (
    Batching,
    Conditioning,
    Exploring,
    lacks_covariance,
)
from surrogate_rare.active_learning.selection.candidates import Candidates, PlausibleRegion
from surrogate_rare.active_learning.stopping import IntervalWidth, StoppingRule
from surrogate_rare.active_learning.target import aimed_at
from surrogate_rare.active_learning.verification.study import solve_and_verify
from surrogate_rare.errors import InputError, require_count, require_fraction, unknown_name
from surrogate_rare.estimators.base import Estimator, QuantileEstimator
from surrogate_rare.estimators.on_simulator import require_slopes
from surrogate_rare.estimators.sides import NEAR_ONE
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.inputs.states import States
from surrogate_rare.job import Job
from surrogate_rare.result import Result
from surrogate_rare.surrogates.base import Surrogate
from surrogate_rare.surrogates.fitted import landmarks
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
        candidates: The points among which the criterion chooses.
        batching: Chooses several points at once.
        probes: The most runs spent on safe-looking ground before stopping, to find hidden modes.
            0 also skips the spot checks of the boundary.
        gradients: With over 50 inputs, the most gradients measured to find the directions that
            matter, at a run an input each. Only for the default Kriging, estimator and design.
        growth: Between two fits, add this share of the runs so far, and at least one.
        pass_fail: The surrogate that takes over if the output has only two values; or `None`.
        verify: True runs, out of the budget, that correct the surrogate's estimate at the end:
            their number, or their share of the budget.
        checks: Your own tests of a surrogate that seems done. Each can hold up the stop.
    """

    surrogate: Surrogate = field(default_factory=Kriging)
    criterion: Criterion = field(default_factory=VarianceReduction)
    stopping: StoppingRule = field(default_factory=IntervalWidth)
    estimator: Estimator | None = None
    samples: int = 20_000
    final_samples: int = 3_000_000
    first_design: FirstDesign = field(default_factory=WideDesign)
    candidates: Candidates = field(default_factory=PlausibleRegion)
    batching: Batching = field(default_factory=Conditioning)
    probes: int = 8
    gradients: int = 0
    growth: float = 0.0
    pass_fail: Surrogate | None = field(default_factory=Neural)
    verify: float = 0
    checks: Sequence[OwnCheck] = ()

    default_budget = 400

    def __post_init__(self) -> None:
        if isinstance(self.criterion, str):
            if self.criterion not in WITH_CONTROL:
                raise unknown_name("criterion", self.criterion, WITH_CONTROL)
            object.__setattr__(self, "criterion", WITH_CONTROL[self.criterion])
        roles = {
            "surrogate": (Surrogate, "learn"),
            "criterion": (Criterion, "score"),
            "stopping": (StoppingRule, "is_met"),
            "estimator": (Estimator | None, "estimate"),
            "first_design": (FirstDesign, "points"),
            "candidates": (Candidates, "candidates"),
            "batching": (Batching, "select"),
            "pass_fail": (Surrogate | None, "learn"),
        }
        if not isinstance(self.checks, list | tuple):
            raise InputError(f"checks must be a list, not {self.checks!r}.")
        object.__setattr__(self, "checks", tuple(self.checks))
        given = [(name, getattr(self, name), *role) for name, role in roles.items()]
        given += [("each of checks", each, OwnCheck, "missing") for each in self.checks]
        for name, part, role, verb in given:
            if isinstance(part, type) or not isinstance(part, role):
                raise InputError(f"{name} must be an object with a `{verb}` method, not {part!r}.")
        for name in ("samples", "final_samples"):
            require_count(name, getattr(self, name), self._fewest_samples)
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
            if isinstance(self.candidates, Population):
                object.__setattr__(self, "candidates", self.estimator)

    @property
    def _fewest_samples(self) -> int:
        return 100 if self.estimator else 20_000

    @property
    def _classifies(self) -> bool:
        return getattr(self.surrogate, "is_classifier", False)

    def check(self, job: Job) -> None:
        """Refuse, before any run is paid for, parts that cannot serve this job."""
        dimension = job.problem.space.dimension
        wants_quantile = job.settings.probability is not None
        if wants_quantile and not isinstance(self.estimator, QuantileEstimator | None):
            raise InputError(f"estimator {self.estimator!r} has no quantile. Leave it out.")
        if self._classifies and wants_quantile:
            name = type(self.surrogate).__name__
            raise InputError(f"{name} learns one threshold, so it has no quantile. Use Kriging.")
        require_slopes(self.estimator, job.problem.space)
        if self.verify and not job.problem.space.states.continuous:
            raise InputError(
                "verify draws its runs at random, and with only discrete inputs they would repeat. "
                "Leave it out."
            )
        check_for_noise(job.problem, self.surrogate, verifies=bool(self.verify))
        if check := getattr(self.surrogate, "check", None):
            check(dimension)
        if self.estimator is not None:
            check_estimator(self.estimator, int(self.samples), job)

    def solve(self, job: Job, parts: Parts | None = None) -> Result:
        parts = parts or self.parts(job)
        if self.verify:
            return solve_and_verify(
                parts, job, self.verify, job.settings.budget or self.default_budget
            )
        loop = Loop(parts, job)
        drive(loop)
        return Answer(loop).result()

    def sampling(self, rtol: float) -> Sampling:
        return Sampling(self.estimator, int(self.samples), int(self.final_samples), rtol)

    def parts(
        self, job: Job, question: Question | None = None, domain: Domain | None = None
    ) -> Parts:
        """For one study. By default it asks the job's question, and may run any point."""
        self.check(job)
        domain = domain or Everywhere(job.problem.space)
        if states := job.problem.space.states:
            domain = OnStates(domain, states)
        if question is not None:  # it moves the inputs' law, which a population cannot follow
            is_fixed = isinstance(self.candidates, Population)
            method = replace(self, candidates=PlausibleRegion()) if is_fixed else self
            return method._parts(job, question, domain)
        if (target := job.settings.target) is not None:
            return aimed_at(target, self._on_one_side(job, domain, mirrored=False))
        return self._on_one_side(job, domain, mirrored=(job.settings.probability or 0) > NEAR_ONE)

    def _on_one_side(self, job: Job, domain: Domain, *, mirrored: bool) -> Parts:
        parts = self._parts(job, self._question(job, mirrored), domain)
        if mirrored:
            learner, key = MirroredLearner(parts.learner), f"{parts.key}, mirrored"
            parts = replace(parts, learner=learner, key=key, mirrored=True)
        if job.settings.probability is not None:  # a quantile's side is known from the start
            return parts
        other_side = partial(self._on_one_side, job, domain, mirrored=not mirrored)
        return replace(parts, other_side=other_side)

    def _parts(self, job: Job, question: Question, domain: Domain) -> Parts:
        problem, dimension = job.problem, job.problem.space.dimension
        follows = self._can_follow_gradients(question, problem.space) and not problem.noise
        gradients = self.gradients if follows else 0
        is_anywhere = isinstance(getattr(domain, "inner", domain), Everywhere)
        is_kriging, is_quantile = (
            isinstance(self.surrogate, Kriging),
            bool(job.settings.probability),
        )
        detects = is_kriging and is_anywhere
        is_default = isinstance(self.criterion, VarianceReduction)
        designs = [self.first_design, *([WideDesign(FIRST_RUNS)] if gradients else [])]
        first_runs = FirstRuns(
            *(domain.squeezed(each.points(dimension, job.random("design"))) for each in designs)
        )
        if is_kriging and self.first_design == WideDesign():
            sloped = WideDesign(FIRST_SLOPED_RUNS).points(dimension, job.random("design"))
            first_runs.sloped = domain.squeezed(sloped)
        surrogates, refinement = self._surrogates_and_refinement()
        proposers = [
            first_runs,
            SlopeChecks(),
            *([Gradients(gradients, domain)] if gradients else []),
            *self._checks(domain, problem.space.states),
            *([Twins()] if detects and self.probes else []),
            *([Averaging(), TypicalRuns()] if is_default else []),
            *([Measuring()] if is_default and detects and problem.space.states.continuous else []),
            refinement,
            BlindSearch(first_runs),
            *([] if problem.space.states.continuous else [LikeliestLeft()]),
        ]
        terms = [repr(self.stopping), f"{self.probes} probes"]
        terms += [type(check).__name__ for check in self.checks]
        outputs = AnyOutputs(OneOutput(problem, surrogates, job.settings.probability, job.random()))
        learner: Learner = NoiseAware(
            BoundsAware(outputs, problem, is_quantile, is_kriging), problem, detects
        )
        if is_kriging:
            learner = SlopesAware(learner, problem)
        if problem.coarse:
            learner = CoarseAware(learner, problem, job.evaluator.coarse_runs)
        return Parts(
            learner=learner,
            question=question,
            domain=domain,
            proposers=proposers,
            refinement=refinement,
            ending=Ending(self.stopping, refinement, proposers, question, ", ".join(terms)),
            first_runs=first_runs,
            key=self._key(job),
        )

    def _checks(self, domain: Domain, states: States) -> list[Proposer]:
        """In the order in which they get their runs."""
        leads = Leads(domain)
        follow_ups = FollowUps(leads)
        own = [Guarded(check, number) for number, check in enumerate(self.checks)]
        probes = (StateProbes if states.categorical else Probes)(self.probes, leads)
        every_state = [EveryState()] if states else []
        if not self.probes:  # but what earlier probes have started is finished
            return [leads, follow_ups, *every_state, FirstFailure(), probes, *own]
        on_the_boundary = [EveryPart(), EveryFace(), BoundaryRuns()]
        spot_checks = [*every_state, *on_the_boundary, RoundCrashes(), FirstFailure()]
        return [leads, follow_ups, *spot_checks, probes, Tangents(), NextRound(follow_ups), *own]

    def _question(self, job: Job, mirrored: bool) -> Question:
        sampling, probability = self.sampling(job.settings.rtol), job.settings.probability
        if probability is None:
            return Probability(sampling)
        if mirrored:
            return Quantile(sampling, 1 - probability, job.problem.oriented(-1.0))
        return Quantile(sampling, probability, job.problem.oriented(1.0))

    def _can_follow_gradients(self, question: Question, space: InputSpace) -> bool:
        usual = question.sampling.estimator is None and self.first_design == WideDesign()
        has_many_slopes = space.dimension >= FEWEST_INPUTS and not space.states
        return usual and isinstance(self.surrogate, Kriging) and has_many_slopes

    def _surrogates_and_refinement(self) -> tuple[Surrogates, Refinement]:
        """Each with what takes its place while the outputs only say pass or fail."""
        usual = Strategy(self.criterion, self.batching, self.growth, self.candidates)
        if self.pass_fail is None or self._classifies:
            return Surrogates(self.surrogate, self.surrogate), Refinement(usual, usual)
        looks_ahead = getattr(self.criterion, "needs_covariance", False)
        criterion = NearestBoundary() if looks_ahead else self.criterion
        classifying = Strategy(criterion, Exploring(), max(self.growth, CLASSIFIER_GROWTH))
        return Surrogates(self.surrogate, self.pass_fail), Refinement(usual, classifying)

    def _key(self, job: Job) -> str:
        """Journals hold states under this very text, so it must not change."""
        problem, settings = job.problem, job.settings
        event = problem.event.key(quantile=settings.probability is not None)
        question = (*event, settings.probability, problem.crash_means)
        question += (problem.noise,) if problem.noise else ()
        question += tuple((each.stored_level, each.cost) for each in job.evaluator.ledgers[1:])
        inputs = [f"{value:.6g}" for row in landmarks(problem) for value in row]
        parts = [type(self.surrogate).__name__, type(self.criterion).__name__]
        return repr((job.method_name, parts, question, inputs, settings.rtol, settings.seed))
