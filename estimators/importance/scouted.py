"""Importance sampling on every mode that two kinds of search can find. Made for surrogates."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate_rare.errors import InputError, require_fraction
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints, log_interval
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.estimators.importance.mixture import Mixture
from surrogate_rare.estimators.splitting.chains import Chains
from surrogate_rare.estimators.splitting.subset import descend
from surrogate_rare.randomness import Random

SMALLEST_BUDGET = 20_000
WALK_STEPS = 16
MOST_LANDMARKS = 300
KEPT_FAILURES = 50_000


@dataclass(frozen=True, kw_only=True)
class ScoutedSampling:
    """Subset simulation finds the modes that the slope leads to, and wide draws those it hides.

    A mixture fitted to both then weighs them against each other. It stops at a coefficient of
    `variation`, or at the budget. Where no mixture fits, it falls back on subset simulation.
    """

    variation: float = 0.01

    def __post_init__(self) -> None:
        require_fraction("variation", self.variation)

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        if budget < SMALLEST_BUDGET:
            raise InputError(f"budget must be at least {SMALLEST_BUDGET} for scouted sampling.")
        spent = 0

        def counted(u: Tensor) -> Tensor:
            nonlocal spent
            spent += len(u)
            return limit_state(u)

        metered = replace(limit_state, function=counted)
        effort = min(budget // SMALLEST_BUDGET, 8)
        scouts, likely = _scouts(metered, 1000 * effort, random)
        groups, rough = [scouts], None
        if effort > 1 or len(scouts) < 16:  # a quick look can do without the slower search
            rough = _subset(metered, 500 * effort, budget // 2, random)
            assert rough.failures is not None
            groups.append(rough.failures.points)
        walked = [_spread_over(group, 96 * effort, random) for group in groups if len(group)]
        if effort > 1 and (marks := limit_state.landmarks) is not None:
            marks = marks[:MOST_LANDMARKS][metered(marks[:MOST_LANDMARKS]) < 0]
            if len(marks):  # a known failure may be the only sign of its mode
                walked.append(_spread_over(marks, max(len(marks), 8), random))
        if rough and not walked:
            return rough
        seeds = _walk(metered, torch.cat(walked), random)
        plain_share = min(max(2 * likely, 0.03), 1.0)
        modes = limit_state.modes if likely < 0.1 else None  # plain draws do as well by then
        mixture = _round(modes, seeds, plain_share) if modes else _over(seeds, plain_share)
        size = 1500 * effort
        for _ in range(3 if effort == 1 else 5):
            sample = _draw(metered, mixture, size, random)
            enough = size * (modes.enough if modes else 0.2)
            good = _variation(sample, size) <= self.variation or sample.effective_size > enough
            if good or not len(sample) or spent + 2 * size > budget:
                break
            # Capped weights keep one lucky point from drawing the whole mixture to itself.
            capped = sample.weights.clamp_max(sample.weights.sum() / math.sqrt(len(sample)) / 2)
            refitted = Mixture.covering(sample.points, capped, plain_share=plain_share)
            mixture = refitted.blended(mixture, 0.2) if effort > 1 else refitted
            mixture = mixture.guided(modes, 0.5)
        else:
            sample = _draw(metered, mixture, size, random)

        drawn, parts = size, [sample]
        total, squares = float(sample.weights.sum()), float(sample.weights.square().sum())
        hopeless = sample.effective_size < size / 500
        while not hopeless and (wanted := _shortfall(total, squares, drawn, self.variation)):
            size = min(max(wanted, drawn // 4), 30_000, budget - spent)
            if size < 500:
                break
            sample = _draw(metered, mixture, size, random)
            if sum(map(len, parts)) < KEPT_FAILURES:
                parts.append(sample)
            total += float(sample.weights.sum())
            squares += float(sample.weights.square().sum())
            drawn += size
        if hopeless:
            size = min(max((budget - spent) // 25, 100), 200_000)
            return _subset(metered, size, max(budget - spent, size), random)
        probability = min(total / drawn, 1.0)
        variation = math.sqrt(max(squares / total**2 - 1 / drawn, 1 / drawn**2))
        return Estimate(
            probability=probability,
            interval=log_interval(probability, variation),
            failures=WeightedPoints.joined(parts).scaled_to(probability),
        )

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        """Samples an event a little likelier than the one sought, and reads the level off it."""
        aim = min(2 * probability, (1 + probability) / 2)
        *_, last = descend(
            limit_state, size=1000, share=0.1, budget=budget, random=random, target=aim
        )
        ladder = last.weighted()
        level = ladder.level_at(aim)
        for _ in range(6):
            found = self.estimate(_below(limit_state, level), budget=budget, random=random)
            if found.failures is None or found.probability < 1.2 * probability * (1 - probability):
                aim *= 3
                level = max(
                    ladder.level_at(aim), level + float(ladder.values.std()) * aim / last.mass
                )
                continue
            sample = replace(found.failures, values=found.failures.values + level)
            if found.probability < 5 * probability:
                break
            level = sample.level_at(max(2 * probability, found.probability / 200))
        else:
            found, sample = replace(found, interval=(0.0, 1.0), probability=probability), ladder
        assert found.interval is not None
        stretch = math.sqrt(max(found.probability / probability, 1.0))
        low, high = ((end / found.probability) ** stretch for end in found.interval)
        level = sample.level_at(probability)
        return Estimate(
            probability=probability,
            interval=(probability * low, min(probability * high, 1.0)),
            level=level,
            level_interval=(
                sample.level_at(probability / high),
                sample.level_at(probability / low) if low else math.inf,
            ),
            failures=sample[sample.values <= level],
        )


def _below(limit_state: LimitState, level: float) -> LimitState:
    return replace(limit_state, function=lambda u: limit_state(u) - level)


def _subset(limit_state: LimitState, size: int, budget: int, random: Random) -> Estimate:
    *_, last = descend(limit_state, size=size, share=0.15, budget=budget, random=random)
    failing = last.values < 0
    return Estimate(
        probability=last.mass * last.share_below(0.0),
        interval=last.interval(failing),
        failures=last.weighted()[failing],
    )


def _scouts(limit_state: LimitState, size: int, random: Random) -> tuple[Tensor, float]:
    """Failing points among the landmarks and draws of many widths, pulled in towards the origin.

    Also returns the share of plain draws that fail.
    """
    plain = size // 5
    widths = 1.2 + 2.8 * random.uniform(size, 1)
    widths[:plain] = 1.0
    points = (random.normal(size, limit_state.dimension) * widths).clamp_(-9, 9)
    if limit_state.landmarks is not None:
        points = torch.cat([points, limit_state.landmarks])
    failing = limit_state(points) < 0
    points = points[failing]
    points = points[random.permutation(len(points))[: size // 4]]
    for factor in (0.6, 0.77, 0.88, 0.94) if len(points) else ():
        points = torch.where((limit_state(points * factor) < 0)[:, None], points * factor, points)
    return points, int(failing[:plain].sum()) / plain


def _over(seeds: Tensor, plain_share: float) -> Mixture:
    mixture = _covering(seeds, plain_share)
    # A few seeds of their own mode add too little variance to be given a cluster.
    odds = mixture.weights(seeds)
    if len(strays := seeds[odds > 30 * odds.median()]) > 1:
        return mixture.blended(_covering(strays, plain_share), 0.3)
    return mixture


def _round(modes: HalfSpaces, seeds: Tensor, plain_share: float) -> Mixture:
    """The known `modes`, and clusters for the seeds that those would seldom reach."""
    strays = seeds[modes.ratios(seeds) * modes.chances.sum() < 0.1]
    strays = strays[strays.norm(dim=1) < modes.reach]
    if len(strays) < 2:
        return Mixture([], seeds.shape[1]).guided(modes, 1 - plain_share)
    return _covering(strays, plain_share).guided(modes, 0.8 - 0.5 * len(strays) / len(seeds))


def _covering(seeds: Tensor, plain_share: float) -> Mixture:
    weights = seeds.new_ones(len(seeds))
    return Mixture.covering(seeds, weights, independence=0.2, plain_share=plain_share)


def _spread_over(points: Tensor, size: int, random: Random) -> Tensor:
    return points[random.resample(points.new_ones(len(points)), size)]


def _walk(limit_state: LimitState, points: Tensor, random: Random) -> Tensor:
    """Let failing points drift to where failure is likeliest; returns a few states of each."""
    chains, values, states = Chains(limit_state, random, 0.4), points.new_zeros(len(points)), []
    for step in range(1, WALK_STEPS + 1):
        points, values = chains.move(points, values, -math.ulp(0.0))
        if step > WALK_STEPS / 2 and step % 2 == 0:
            states.append(points)
    return torch.cat(states)


def _draw(limit_state: LimitState, mixture: Mixture, size: int, random: Random) -> WeightedPoints:
    points = mixture.draw(size, random)
    values = limit_state(points)
    failing = (values < 0).nonzero()[:, 0]
    failing = failing[random.permutation(len(failing))]  # so that any part is a fair sample
    return WeightedPoints(points[failing], values[failing], mixture.weights(points[failing]))


def _variation(sample: WeightedPoints, drawn: int) -> float:
    return math.sqrt(max(1 / sample.effective_size - 1 / drawn, 0)) if len(sample) else math.inf


def _shortfall(total: float, squares: float, drawn: int, variation: float) -> int:
    """How many more draws would bring the coefficient of variation down to `variation`."""
    return max(0, math.ceil((drawn * squares / total**2 - 1) / variation**2) - drawn)
