"""Methods that draw paths as they come: Monte Carlo, and a tail fitted to their peaks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.paths.swarm import Swarm
from surrogate_rare.estimators.paths.work import Work
from surrogate_rare.estimators.tails import extremes
from surrogate_rare.estimators.weighing import counted
from surrogate_rare.process import Process
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU, to_tensor

BATCH_SIZE = 10_000


def draw_paths(process: Process, random: Random, size: int) -> dict[str, Any]:
    swarm = Swarm.started(process, size, random)
    swarm.run(process, random)
    failed = swarm.peaks > process.failing_score
    return {
        "cost": size,
        "count": int(failed.sum()),
        "peaks": swarm.peaks.tolist(),
        "paths": (swarm[failed] if failed.any() else swarm).shown(process, random),
    }


@dataclass(frozen=True, kw_only=True)
class MonteCarlo:
    """Independent paths. A 10 % interval takes about 400 / probability of them."""

    def estimate(self, work: Work) -> Estimate:
        return self.quantile(work, None)

    def quantile(self, work: Work, probability: float | None) -> Estimate:
        return self._count(work, probability)[0]

    def _count(self, work: Work, probability: float | None) -> tuple[Estimate, np.ndarray]:
        """With each path's peak, less the failing score unless a quantile is sought."""
        blocks = work.spend(draw_paths, BATCH_SIZE)
        peaks = np.concatenate([block["peaks"] for block in blocks])
        peaks -= work.process.failing_score if probability is None else 0.0
        estimate = counted(to_tensor(-peaks, CPU), probability)
        shown = max(blocks, key=lambda block: block["count"])["paths"]
        return replace(estimate, details={"sample_paths": shown}), peaks


@dataclass(frozen=True, kw_only=True)
class PeaksOverThreshold(MonteCarlo):
    """Fits a generalised Pareto law to the highest peaks of independent paths."""

    def quantile(self, work: Work, probability: float | None) -> Estimate:
        if work.budget < extremes.FEWEST_VALUES:
            work.require(extremes.FEWEST_VALUES, "a tail fit")
        count, peaks = self._count(work, probability)
        fit = extremes.PeaksOverThreshold()
        found = extremes.fitted_or_counted(
            fit.from_outputs(peaks, 0.0, probability, Random(work.seed, CPU)), count
        )
        sign = work.process.sign
        offset = sign * work.process.failing_score if probability is None else 0.0
        tail = extremes.in_output_units(found.details, sign, offset)
        return replace(found, details={**tail, **count.details})
