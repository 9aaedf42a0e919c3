"""Each named method as its paper gives it. docs/published-methods.md lists what still differs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from surrogate_rare.active_learning import criteria
from surrogate_rare.active_learning.belief.output import OneOutput, Surrogates
from surrogate_rare.active_learning.checkpoint import recalled
from surrogate_rare.active_learning.domain import Domain, Everywhere
from surrogate_rare.active_learning.method import CLASSIFIER_GROWTH, ActiveLearning
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.proposers.blind_search import BlindSearch
from surrogate_rare.active_learning.proposers.first_design import FirstRuns
from surrogate_rare.active_learning.proposers.refinement import Strategy
from surrogate_rare.active_learning.published import designs
from surrogate_rare.active_learning.published.course import Course, PapersEstimate, StageByStage
from surrogate_rare.active_learning.published.machines import FIRST_BATCHES, Machines, batch_size
from surrogate_rare.active_learning.published.margin import OneMargin
from surrogate_rare.active_learning.published.meta_is import BeforeCorrection
from surrogate_rare.active_learning.published.rules import FairDensity, LeastU, Misjudged, OwnStop
from surrogate_rare.active_learning.published.samples import (
    Adaptive,
    RoundDesignPoints,
    Sample,
    Wide,
)
from surrogate_rare.active_learning.published.stage import Stage
from surrogate_rare.active_learning.published.subsets import BayesianSubset, Subset
from surrogate_rare.active_learning.questions.base import Question
from surrogate_rare.active_learning.selection.batches import KMeans
from surrogate_rare.active_learning.selection.candidates import (
    Candidates,
    MarkovChains,
    WholeSample,
)
from surrogate_rare.active_learning.selection.optimised import Optimised
from surrogate_rare.active_learning.selection.swarm import Swarm
from surrogate_rare.active_learning.stopping import CriterionThreshold, Stability, StoppingRule
from surrogate_rare.errors import InputError, require_count
from surrogate_rare.estimators.importance.families import fit_gaussian, fit_kernels
from surrogate_rare.estimators.importance.scouted import SMALLEST_BUDGET
from surrogate_rare.job import Job
from surrogate_rare.surrogates.base import Surrogate
from surrogate_rare.surrogates.kriging.ordinary import OrdinaryKriging
from surrogate_rare.surrogates.neural import Neural
from surrogate_rare.surrogates.svm import SVM, SVR

MATERN = OrdinaryKriging(kernel="matern52")
NOT_IN_PAPERS = ("estimator", "probes", "gradients", "pass_fail", "checks")


@dataclass(frozen=True)
class Paper:
    """What no option changes.

    Attributes:
        stage: Makes the first stage.
        rule: Leaves a stage at the threshold; and one before it, unless `on_the_way` is given.
        batch: The runs between two fits, for this many inputs.
    """

    stage: Callable[..., Stage] = Sample
    rule: StoppingRule = field(default_factory=LeastU)
    on_the_way: StoppingRule | None = None
    batch: Callable[[int], int] | None = None


@dataclass(frozen=True, kw_only=True)
class AsPublished(ActiveLearning):
    """`samples` is the size of the paper's sample, which may grow to `final_samples`."""

    name: str
    paper: Paper = field(default_factory=Paper)
    surrogate: Surrogate = field(default_factory=OrdinaryKriging)
    candidates: Candidates = field(default_factory=WholeSample)
    stopping: StoppingRule = field(default_factory=OwnStop)
    samples: int = 100_000
    probes: int = 0
    gradients: int = 0
    pass_fail: Surrogate | None = None

    def __post_init__(self) -> None:
        for name in NOT_IN_PAPERS:
            if getattr(self, name):
                raise InputError(f"{name} is no part of {self.name} as published. Leave it out.")
        require_count("final_samples", self.final_samples, SMALLEST_BUDGET)
        super().__post_init__()

    @property
    def _fewest_samples(self) -> int:
        return 100

    def check(self, job: Job) -> None:
        beyond_the_papers = {
            "quantile": job.settings.probability,
            "decision on a target": job.settings.target,
            "discrete inputs": job.problem.space.states,
            "model of noise": job.problem.noise,
        }
        for what, given in beyond_the_papers.items():
            if given:
                raise InputError(f"{self.name} as published has no {what}. Leave as_published out.")
        super().check(job)

    def parts(
        self, job: Job, question: Question | None = None, domain: Domain | None = None
    ) -> Parts:
        return self.staged(job, self.first_stage(job, job.problem.space.dimension), domain)

    def first_stage(self, job: Job, dimension: int) -> Stage:
        size, most, streams = int(self.samples), int(self.final_samples), job.random("stages")
        return self.paper.stage(size=size, most=most, streams=streams, dimension=dimension)

    def staged(self, job: Job, first: Stage, domain: Domain | None) -> Parts:
        self.check(job)
        problem, dimension, paper = job.problem, job.problem.space.dimension, self.paper
        domain = domain or Everywhere(problem.space)
        design = domain.squeezed(self.first_design.points(dimension, job.random("design")))
        first_runs, surrogates = FirstRuns(design), Surrogates(self.surrogate, self.surrogate)
        strategy = Strategy(self.criterion, self.batching, self.growth, self.candidates)
        batch = paper.batch(dimension) if paper.batch else 1
        course = Course(strategy, first, batch, lambda state: recalled(parts, job, state))
        sampling = replace(self.sampling(job.settings.rtol), samples=SMALLEST_BUDGET, coarsest=0.01)
        question = PapersEstimate(sampling, course)
        ending = partial(StageByStage, self.stopping, course, (), question, repr(self.stopping))
        parts = Parts(
            learner=OneMargin(OneOutput(problem, surrogates, None, job.random())),
            question=question,
            domain=domain,
            proposers=[first_runs, course, BlindSearch(first_runs)],
            refinement=course,
            ending=ending(paper.on_the_way or paper.rule, paper.rule),
            first_runs=first_runs,
            key=f"{self._key(job)}, samples {self.samples} to {self.final_samples}",
        )
        return parts


def _sixteen(dimension: int) -> int:
    return 16


def _a_swarm(dimension: int) -> int:
    return Swarm.particles


def _first_set(dimension: int) -> int:
    return FIRST_BATCHES * batch_size(dimension)


def _look_ahead(criterion: Any) -> dict[str, Any]:
    return {
        "paper": Paper(partial(Sample, expected=True), Misjudged(0.01)),
        "criterion": criterion,
        "surrogate": MATERN,
        "first_design": designs.Hypercube(6.0),
    }


def _adaptive(fit: Any) -> dict[str, Any]:
    return {
        "paper": Paper(partial(Adaptive, fit=fit), LeastU(1.96)),
        "criterion": criteria.MisclassificationReduction(weighted=False),
        "candidates": Optimised(reach=8.0),
        "first_design": designs.Hypercube(5.0),
        "samples": 1000,
    }


def _classifier(surrogate: Any, rule: Any) -> dict[str, Any]:
    return {
        "paper": Paper(Sample, rule),
        "surrogate": surrogate,
        "criterion": criteria.NearestBoundary(),
        "first_design": designs.FarthestOfPopulation(),
        "growth": CLASSIFIER_GROWTH,
    }


_OPTIONS: dict[str, dict[str, Any]] = {
    "ak-mcs": {"criterion": criteria.U(), "first_design": designs.FromPopulation()},
    "ak-is": {
        "paper": Paper(RoundDesignPoints),
        "criterion": criteria.U(),
        "first_design": designs.Hypercube(5.0),
        "samples": 5000,
    },
    "ak-ss": {
        "paper": Paper(Subset),
        "criterion": criteria.U(),
        "first_design": designs.FromPopulation(),
        "samples": 30_000,
    },
    "egra": {
        "paper": Paper(Wide, CriterionThreshold(0.001)),
        "criterion": criteria.ExpectedFeasibility(),
        "candidates": Optimised(),
        "first_design": designs.Hypercube(5.0, designs.enough_for_a_quadratic),
        "samples": 10_000,
    },
    "sur": _look_ahead(criteria.SUR(1)),
    "timse": _look_ahead(criteria.TIMSE()),
    "max-min": {
        "paper": Paper(Sample, Stability(0.01, steps=10)),
        "criterion": criteria.MaxMin(),
        "candidates": Optimised(),
        "first_design": designs.Hypercube(5.0),
    },
    "bayesian-subset": {
        "paper": Paper(BayesianSubset, Misjudged(0.01), on_the_way=Misjudged(0.5)),
        "criterion": criteria.SUR(3),
        "surrogate": MATERN,
        "first_design": designs.Hypercube(4.26),
        "samples": 30_000,
    },
    "kriging-cross-entropy": _adaptive(fit_gaussian),
    "kriging-nais": _adaptive(partial(fit_kernels, laplace=False)),
    "meta-is": {
        "paper": Paper(BeforeCorrection, FairDensity(), batch=_sixteen),
        "criterion": criteria.MarginProbability(),
        "candidates": MarkovChains(),
        "batching": KMeans(centroids=True),
        "first_design": designs.BallCentres(),
        "samples": 10_000,
    },
    "neural": _classifier(Neural(), Stability(0.03, steps=4)),
    "svm": _classifier(SVM(), CriterionThreshold(-1.0)),
    "svr": _classifier(SVR(), Stability(0.03, steps=4)),
    "2smart": {
        "paper": Paper(Machines, batch=batch_size),
        "surrogate": SVM(),
        "criterion": criteria.NearestBoundary(),
        "first_design": designs.FromPopulation(_first_set),
        "samples": 50_000,
    },
    "swarm-svm": {
        "paper": Paper(Sample, Stability(steps=5), batch=_a_swarm),
        "surrogate": SVM(),
        "criterion": criteria.NearestBoundary(),
        "batching": Swarm(),
        "first_design": designs.Hypercube(5.0, _a_swarm),
    },
}

PUBLISHED: dict[str, Callable[..., AsPublished]] = {
    name: partial(AsPublished, name=name, **options) for name, options in _OPTIONS.items()
}
