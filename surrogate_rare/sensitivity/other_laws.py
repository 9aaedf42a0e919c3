"""An input's law with another mean or spread, and sampling a surrogate under such laws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.inputs.marginal import Marginal, ScipyMarginal
from surrogate_rare.inputs.named import NamedLaw
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.inputs.truncated import Truncated
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_numpy, to_tensor

STEP_SAMPLES, FINAL_SAMPLES = 40_000, 400_000


def moments_of(law: Any) -> dict[str, float] | None:
    """Its "mean" and "std", if `with_moments` can set them. Of a truncated law, its parent's."""
    if isinstance(law, Truncated):
        return moments_of(law.parent)
    if not (isinstance(law, NamedLaw) or type(law) is ScipyMarginal) or not law.has_variance():
        return None
    return {"mean": float(law.law.mean()), "std": float(law.law.std())}


def with_moments(law: Any, mean: float, std: float) -> Any:
    """A law of `sr` stays in its family, and one of SciPy's is shifted and stretched."""
    if isinstance(law, Truncated):
        ends = {key: end for key in ("low", "high") if np.isfinite(end := getattr(law, key))}
        return Truncated(with_moments(law.parent, mean, std), **ends)
    if isinstance(law, NamedLaw):
        kept = {key: law.parameters[key] for key in law.optional if key in law.parameters}
        return type(law)(mean=mean, std=std, **kept)
    if not std > 0:
        raise InputError(f"std must be positive, not {std}.")
    frozen = law.law
    shapes, location, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)
    stretch = std / frozen.std()
    location = mean + stretch * (location - frozen.mean())
    return frozen.dist(*shapes, loc=location, scale=stretch * scale)


@dataclass(frozen=True, eq=False)
class UnderOtherLaws:
    """An estimator for a surrogate in the `old` space, which draws the inputs from the `new` one.

    The two differ in the inputs `changed`. Any columns beyond the inputs' pass through.
    """

    old: InputSpace
    new: InputSpace
    changed: tuple[str, ...]

    sizes_itself = True  # or its final sample would be topped up under the old laws

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        marks, modes = limit_state.landmarks, limit_state.modes
        moved = LimitState(
            lambda u: limit_state(self._to_old(u)),
            limit_state.dimension,
            None if marks is None else self._carried(marks, self.old, self.new),
            modes=modes and modes.seen_through(self._to_old, limit_state.dimension),
        )
        variation = 0.01 if budget >= FINAL_SAMPLES else 0.03 if budget >= STEP_SAMPLES else 0.06
        found = ScoutedSampling(variation=variation).estimate(moved, budget=budget, random=random)
        failures = found.failures and replace(
            found.failures, points=self._to_old(found.failures.points)
        )
        return replace(found, failures=failures)

    @property
    def unseen(self) -> float:
        """At most the chance of a value that the old laws could not give, and so no run had."""
        total = 0.0
        for old, new in self._laws(self.old, self.new).values():
            low, high = (np.array([end], dtype=float) for end in old.support())
            total += float(new.cdf(low)[0] + new.sf(high)[0])
        return min(total, 1.0)

    def _to_old(self, u: Tensor) -> Tensor:
        return self._carried(u, self.new, self.old)

    def _laws(self, *spaces: InputSpace) -> Mapping[str, list[Marginal]]:
        laws: dict[str, Any] = {n: [each.laws[n] for each in spaces] for n in self.changed}
        return laws

    def _carried(self, u: Tensor, source: InputSpace, goal: InputSpace) -> Tensor:
        """The same physical points in another space, as far as its ranges allow."""
        own, rest = u[:, : source.dimension], u[:, source.dimension :]
        x, z = to_numpy(source.to_physical(own)), to_numpy(own).copy()
        for name, (law,) in self._laws(goal).items():
            column = goal.names.index(name)
            x[:, column] = x[:, column].clip(*law.support())
            z[:, list(goal.laws).index(name)] = law.to_standard(x[:, column])
        z = z if goal.is_independent else goal.to_standard(x)
        return torch.cat([to_tensor(z.clip(-12, 12), u.device), rest], dim=1)
