"""Runs a hair away from earlier ones, which tell noise from an output that is merely rough."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.belief.models import model_of, outputs_of
from surrogate_rare.active_learning.belief.noise import FEWEST_RUNS, TWIN_GAP, noise_share, twins
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.constants import NOISE_ODDS, NOISE_SHARES, TWINS
from surrogate_rare.active_learning.step import Step
from surrogate_rare.surrogates.kriging.covariance import NOISE, WARP
from surrogate_rare.surrogates.kriging.evidence import TYPICAL_NOISE, default_parameters
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Search
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.pieces.predictor import Piecewise


class Twins(Proposer):
    """Made once, when much of Kriging's recent errors could be noise.

    If they show none they are set aside, since Kriging would take them for proof that every run
    must be met exactly.
    """

    def propose(self, step: Step, request: Request) -> Tensor:
        runs, made = step.runs, twins(request.known)
        asked = self.state or 0  # some may have been lost, or have come back rounded
        wanted = min(TWINS - len(made) * bool(asked), 2 * TWINS - asked)
        if runs.noise or wanted <= 0 or not step.is_fitted:
            return request.nothing
        if not (asked or _suspects_noise(step)):
            return request.nothing
        free = runs.used.clone()
        free[made[made < len(runs)]] = False
        originals = runs.points[free].flip(0)[: min(wanted, request.n)]
        self.state = asked + len(originals)
        shift = originals.new_ones(runs.space.dimension)
        shift[list(runs.space.states.laws)] = 0  # a discrete input stays in its state
        return originals - (TWIN_GAP * shift / shift.norm().clamp_min(1)).copysign(originals)

    def omissions(self, runs: Dataset) -> Omissions:
        if runs.noise or not self.state:
            return Omissions()
        return Omissions(tuple(twins(runs.points)[:, 1].unique().tolist()))


def _suspects_noise(step: Step) -> bool:
    """Looked into each time that the runs have grown by a quarter, since it takes new fits."""
    fewest = FEWEST_RUNS + 2 * step.runs.space.dimension
    sizes = [1, *(each.n_calls for each in step.history)][-2:]
    before, now = (max(math.floor(math.log(size / fewest, 1.25)), -1) for size in sizes)
    if step.is_narrow or now == before or _is_gaining(step):
        return False
    share = NOISE_SHARES[min(now, len(NOISE_SHARES) - 1)]
    return any(_could_be_noisy(model_of(each), share) for each in outputs_of(step.fit).values())


def _is_gaining(step: Step) -> bool:
    """Whether the last third of the runs have halved the interval, as averaging noise cannot."""
    start = sum(each.n_calls <= 2 * len(step.runs) / 3 for each in step.history)
    return min(step.widths[-3:]) < min(step.widths[:start], default=0.0) / 2


def _could_be_noisy(model: Any, share: float) -> bool:
    """Kriging starts out with next to no noise, and would sooner turn rough than find it."""
    if isinstance(model, Piecewise):  # each piece has learned a noise of its own
        return model.noise_share > share
    if not isinstance(model, Selection) or model.data.directions is not None:
        return False
    size, dimension = model.data.points.shape
    if model.is_rough and size >= 2 * (FEWEST_RUNS + 2 * dimension):
        return True
    data = replace(model.data, noise=torch.ones_like(model.data.values))
    search = Search(data, model.choices)
    start = search.carried_over(model.fit)
    fresh = default_parameters(search.dimension)
    fresh[WARP] = start[WARP]
    smooth = replace(model.fit.form, kernel=model.choices.kernels[0], rank=0, additive=False)
    louder = np.where(np.arange(len(start)) == NOISE, TYPICAL_NOISE, start)
    found = [
        search.evidence(form).minimise(parameters, 40)
        for form, parameters in ((model.fit.form, start), (model.fit.form, louder), (smooth, fresh))
    ]
    limit = min(fit.cost for fit in found) + NOISE_ODDS
    return any(fit.cost < limit and noise_share(Process(fit, data)) > share for fit in found)
