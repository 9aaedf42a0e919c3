"""The law of uncertain parameters, given failure."""

import itertools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields, replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.epistemic.family import Family, require_parameters
from surrogate_rare.epistemic.islands import Archipelago, Margin, most_calls
from surrogate_rare.errors import InputError, require_count, require_number
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.on_simulator import to_result
from surrogate_rare.estimators.splitting.subset import Level, descend
from surrogate_rare.event import Gauge
from surrogate_rare.inputs.marginal import as_marginal
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.job import Job, Settings
from surrogate_rare.problem import Problem
from surrogate_rare.result import FailureSample, Result, Status
from surrogate_rare.simulators.stand_in import SURROGATE_WARNING, open_evaluator
from surrogate_rare.tensors import to_numpy, to_tensor

FAILURE = -math.ulp(0.0)  # levels admit ties, and failure does not
LEVEL_SHARE = 0.3
SMALLEST_SIZE = 10
SMALLEST_BUDGET = 10_000
FARTHEST = 7.0  # standard deviations, out to which a prior must give valid laws


class Posterior(Result):
    """A result whose `probability` is the average over the parameters' prior."""

    @property
    def parameters(self) -> Mapping[str, np.ndarray]:
        """Equally weighted draws of the parameters given failure, one an island."""
        return self.details["parameters"]

    @property
    def probabilities(self) -> np.ndarray:
        """The failure probability at each of those draws."""
        return self.details["probabilities"]

    def __repr__(self) -> str:
        rows = [
            f"{'Given failure':<21}{name} has mean {draws.mean():.4g} and std {draws.std():.3g}"
            for name, draws in self.parameters.items()
            if len(draws)
        ]
        return "\n".join([*rows, super().__repr__()])


def island_mcmc(
    problem: Problem,
    priors: Mapping[str, Any],
    *,
    n_islands: int = 250,
    n_particles: int = 500,
    levels: Sequence[float] | None = None,
    parameter_moves: int = 3,
    particle_moves: int = 3,
    surrogate: Any = None,
    budget: int | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    workers: int | None = None,
    journal: str | PathLike[str] | None = None,
    device: str | torch.device = "cpu",
) -> Posterior:
    """Which values of the uncertain parameters go with failure, by island particle MCMC.

    Args:
        priors: A distribution by parameter, named as for `bounds`.
        n_islands: How many draws of the parameters to return.
        n_particles: The particles with which each island estimates its probability.
        levels: Outputs on the way to the threshold. By default a pilot run places them, as it
            must if there are several thresholds.
        surrogate: A fitted surrogate to run in place of the model. The default sizes take about
            twenty million evaluations.
        budget: A hard cap on evaluations. The islands shrink to fit it.

    The result has converged if the islands are varied, and the probability averaged over the
    priors, a by-product, is known to within a factor of two.
    """
    require_parameters("priors", priors, "sr.Normal(mean=1500, std=50)")
    settings = Settings.checked(budget=budget, seed=seed, device=device)
    require_count("budget", settings.budget or SMALLEST_BUDGET, SMALLEST_BUDGET)
    sizes = require_count("n_islands", n_islands, 2), require_count("n_particles", n_particles)
    moves = (
        require_count("parameter_moves", parameter_moves, 0),
        require_count("particle_moves", particle_moves),
    )
    prior = InputSpace({name: as_marginal(f"Prior {name!r}", law) for name, law in priors.items()})
    if (noise := getattr(problem, "noise", None)) == "physical" or (noise and surrogate is None):
        remedy = "Pass a study's surrogate" if noise == "numerical" else "Make its draws inputs"
        raise InputError(f"island_mcmc takes each run for exact, unlike noise={noise!r}. {remedy}.")
    options = {"executor": executor, "workers": workers, "journal": journal}
    with open_evaluator(problem, surrogate, budget=settings.budget, **options) as evaluator:
        job = Job(evaluator, settings, "island-mcmc")
        margin = _margin(job, prior, Gauge(problem.event, in_one_unit=levels is not None))
        ladder = _pilot(job, margin, len(priors)) if levels is None else _given(problem, levels)
        fitted = _fit(sizes, evaluator.remaining / most_calls(len(ladder), *moves))
        random = job.random("islands")
        sampler = Archipelago(margin, problem.space.dimension, ladder, fitted[1], *moves, random)
        last = sampler.run(random.normal(fitted[0], len(priors)))
        estimate = _estimate(last, sampler, fitted[0])
        if job.crashes()[0] and problem.crash_means is None and estimate.interval:
            interval = (0.0, estimate.interval[1])  # they were counted as failures
            estimate = replace(estimate, interval=interval, status=Status.UNRELIABLE)
        details = {
            "parameters": prior.columns(to_numpy(prior.to_physical(last.points))),
            "probabilities": to_numpy(last.values),
            "prior": prior.columns(to_numpy(prior.to_physical(random.normal(1000, len(priors))))),
            "prior_laws": {name: repr(law) for name, law in prior.laws.items()},
            "levels": _as_outputs(job, ladder, were_given=levels is not None),
            "acceptance": sampler.acceptance,
        }
        found = to_result(
            job, replace(estimate, details=details), rests_on=_failures(problem, prior, sampler)
        )
    kept = {each.name: getattr(found, each.name) for each in fields(found)}
    kept |= {"problem": problem, "points": {}, "outputs": np.empty(0), "crashes": {}}
    kept["rtol"] = None  # it has a rule of its own
    if fitted != sizes:
        kept["warnings"] += (f"The budget allowed {fitted[0]} islands of {fitted[1]} particles.",)
    if surrogate is not None:
        kept |= {"n_calls": 0, "warnings": (*kept["warnings"], SURROGATE_WARNING)}
        kept["status"] = Status.APPROXIMATE if found.converged else found.status
    return Posterior(**kept)


def _failures(
    problem: Problem, prior: InputSpace, sampler: Archipelago
) -> dict[str, FailureSample]:
    if sampler.failed is None:
        return {}
    parameters, u = sampler.failed
    x = Family(problem.space, prior.names).to_physical(u, to_numpy(prior.to_physical(parameters)))
    return {"likely failures": FailureSample(problem.space.columns(x), np.full(len(x), 1 / len(x)))}


def _as_outputs(job: Job, ladder: list[float], *, were_given: bool) -> list[float]:
    """A system's own levels stay margins, which have no unit and fail below 0."""
    problem, found = job.problem, job.problem.event.table(job.evaluator.runs.y)
    if problem.event.single and (were_given or not found or len(found[0]) == 1):
        return [problem.threshold + problem.oriented(level) for level in ladder]
    return ladder


def _margin(job: Job, prior: InputSpace, gauge: Gauge) -> Margin:
    problem, family = job.problem, Family(job.problem.space, prior.names)
    ends = to_tensor(np.outer([-FARTHEST, FARTHEST], np.ones(prior.dimension)), job.settings.device)
    for name, own in family.keywords.items():  # a faulty prior should show before the first run
        extremes = to_numpy(prior.to_physical(ends)).T[list(own.values())]
        for corner in itertools.product(*extremes):
            family.law(name, dict(zip(own.values(), corner, strict=True)))
    crashed = math.inf if problem.crash_means == "safe" else -math.inf

    def margin(parameters: Tensor, u: Tensor) -> Tensor:
        x = family.to_physical(u, to_numpy(prior.to_physical(parameters)))
        values = gauge(job.evaluator.evaluate(x))
        values[np.isnan(values)] = crashed
        return to_tensor(values, u.device).view(u.shape[:2])

    return margin


def _pilot(job: Job, margin: Margin, count: int) -> list[float]:
    """Levels from subset simulation on the parameters and the inputs together."""
    limit_state = LimitState(
        lambda u: margin(u[:, :count], u[:, None, count:])[:, 0],
        count + job.problem.space.dimension,
    )
    budget = int(min(job.evaluator.remaining / 4, 100_000))
    size, random = min(budget // 25, 2000), job.random("levels")
    found = descend(limit_state, size=size, share=LEVEL_SHARE, budget=budget, random=random)
    tops = {float(level.values.max()) for level in found if level.mass < 1}
    return [*sorted((top for top in tops if top >= 0), reverse=True), FAILURE]


def _given(problem: Problem, levels: Sequence[float]) -> list[float]:
    if not isinstance(levels, list | tuple | range | np.ndarray):
        raise InputError(f"levels must be a list of outputs, not {levels!r}.")
    threshold = problem.require_one_threshold("levels")[1]
    margins = {problem.oriented(require_number("Each of levels", y) - threshold) for y in levels}
    if min(margins, default=0) < 0:
        raise InputError(f"levels must not go past the threshold, {problem.threshold:g}.")
    return [*sorted(margins - {0.0}, reverse=True), FAILURE]


def _fit(sizes: tuple[int, int], affordable: float) -> tuple[int, int]:
    """The numbers of islands and particles, shrunk alike until there are at most `affordable`."""
    if sizes[0] * sizes[1] <= affordable:
        return sizes
    if affordable < SMALLEST_SIZE**2:
        raise InputError(
            f"budget is too small for these levels. Give {SMALLEST_SIZE**2 / affordable:.1f} times "
            "as much or more, or fewer moves, or a surrogate."
        )
    islands = int(sizes[0] * math.sqrt(affordable / (sizes[0] * sizes[1])))
    islands = min(max(islands, SMALLEST_SIZE), sizes[0], int(affordable))
    return islands, min(int(affordable / islands), sizes[1])


def _estimate(last: Level, sampler: Archipelago, n_islands: int) -> Estimate:
    if not len(last.values):
        warning = (
            "Every island died out. Give closer levels or more particles, or leave levels out."
        )
        return Estimate(probability=0.0, interval=(0.0, last.mass), warnings=(warning,))
    interval = last.interval(torch.ones_like(last.values, dtype=torch.bool))
    distinct = len(last.points.unique(dim=0))
    status, doubts = Status.CONVERGED, []
    if interval[1] > 2 * last.mass:
        status = Status.BUDGET_SPENT
        doubts.append("The islands descend from few of the first. Raise n_islands, or add levels.")
    if distinct < n_islands / 2:
        status = Status.UNRELIABLE
        doubts.append(
            f"Only {distinct} of the {n_islands} islands differ, so their law is poorly known. "
            f"Raise n_particles from {sampler.n_particles}, or parameter_moves, or add levels."
        )
    return Estimate(probability=last.mass, interval=interval, status=status, warnings=tuple(doubts))
