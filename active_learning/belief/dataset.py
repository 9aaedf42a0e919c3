"""The runs as the loop sees them, and which of them a surrogate learns from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.crashes import Crashes
from surrogate_rare.active_learning.belief.ties import clear_of_ties
from surrogate_rare.active_learning.belief.trials import Trial
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import Gap, TrainingData
from surrogate_rare.surrogates.kriging.subspace import spanned_directions

TOO_MANY_TO_FIT = 3000
MOST_LANDMARKS = 200
FEWEST_VALUES = 5
FEWEST_SLOPES = 3


@dataclass(frozen=True)
class Omissions:
    """Runs, by number, that proposers keep out of the fit.

    Attributes:
        stencils: The runs of each measured gradient, its centre first.
        unexplained: Runs set aside that were far worse than predicted, and are still being chased.
        trials: Runs that were kept out of one fit, to test it. Later fits learn from them.
    """

    set_aside: tuple[int, ...] = ()
    stencils: tuple[tuple[int, ...], ...] = ()
    unexplained: tuple[int, ...] = ()
    trials: tuple[Trial, ...] = ()

    def __or__(self, other: "Omissions") -> "Omissions":
        return Omissions(
            tuple(sorted({*self.set_aside, *other.set_aside})),
            self.stencils + other.stencils,
            self.unexplained + other.unexplained,
            self.trials + other.trials,
        )


@dataclass(frozen=True, eq=False)
class Slopes:
    """`table` (n, limits, 2, d) has each limit's gradient in standard and in physical units.

    It is NaN where there is none to use, and has the user's sign even in mirrored runs.
    """

    table: Tensor
    n_checks_wanted: int = 0

    @property
    def cover_every_limit(self) -> bool:
        return bool(self.table.isfinite().flatten(2).all(2).any(0).all())


@dataclass(frozen=True, eq=False)
class CoarseRuns:
    """Those of a coarse model, at a `cost` each. `values` are never mirrored. NaN is a crash."""

    points: Tensor
    values: Tensor
    cost: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def crashed(self) -> Tensor:
        return self.values.isnan()


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset:
    """Every finished run, in standard normal space.

    Attributes:
        values: A number a run, lower where it is worse. NaN is a crash.
        threshold: Failure is `values < threshold`. `None` while a quantile is being sought.
        rarity: The probability of that quantile.
        physical: Stands in for the space's own map to physical coordinates.
        streams: The study's source of randomness.
        mirrored: Whether failed and safe have been exchanged.
        noise: How noise in the values is read: "numerical", "physical" or "both".
        sides: Where a value is only a bound, 1 if the truth is higher and -1 if lower.
        slopes: Those that the model gives, unless they cannot be used.
        remarks: What a user should hear of the runs themselves, whatever comes of the study.
        coarse: The runs of each coarse model. All else here is about the full model alone.
    """

    points: Tensor
    values: Tensor
    space: InputSpace
    threshold: float | None
    rarity: float | None
    crash_means: str | None
    streams: Random
    omissions: Omissions = Omissions()
    physical: Callable[[Tensor], Tensor] | None = None
    mirrored: bool = False
    noise: str | None = None
    sides: Tensor | None = None
    slopes: Slopes | None = None
    remarks: tuple[str, ...] = ()
    coarse: tuple[CoarseRuns, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the runs, by level."""
        return len(self), *map(len, self.coarse)

    def with_first_coarse(self, counts: Sequence[int]) -> Self:
        """As it was when each coarse model had made so many runs."""
        pairs = zip(self.coarse, counts, strict=True)
        coarse = (CoarseRuns(each.points[:n], each.values[:n], each.cost) for each, n in pairs)
        return replace(self, coarse=tuple(coarse))

    def omitting(self, omissions: Omissions) -> Self:
        return replace(self, omissions=omissions)

    def values_of(self, part: int | None) -> Tensor:
        """Those of the output that a `Surprise` names."""
        return self.values

    def slope_at(self, run: int, part: int | None) -> Tensor | None:
        """The gradient of `values_of(part)` in standard normal space, if the model gave it."""
        if self.slopes is None or (part is None and not self.is_one_number):
            return None
        slope = self.slopes.table[run, part or 0, 0] * (-1 if self.mirrored and part is None else 1)
        return slope if slope.isfinite().all() else None

    def random(self, purpose: str) -> Random:
        """The same draws for as long as the runs that are not set aside stay the same."""
        return self.streams.stream(purpose, len(self) - len(self.omissions.set_aside))

    def adds_nothing_to(self, earlier: "Dataset") -> bool:
        """Whether the only new runs are set aside."""
        now, then = self.omissions, earlier.omissions
        expected = (*then.set_aside, *range(len(earlier), len(self)))
        is_alike = now.stencils == then.stencils and self.noise == earlier.noise
        is_alike &= self.remarks == earlier.remarks and self.counts[1:] == earlier.counts[1:]
        return now.set_aside == expected and is_alike

    def new_since(self, earlier: "Dataset") -> Tensor:
        """Which runs are learned from now, and were not `earlier`."""
        new = self.used.clone()
        new[: len(earlier)] &= ~earlier.used
        return new

    @cached_property
    def crashed(self) -> Tensor:
        return self.values.isnan()

    @cached_property
    def crashes(self) -> Crashes:
        return Crashes(self.points[self.kept], self.crashed[self.kept], self.crash_means)

    @cached_property
    def kept(self) -> Tensor:
        """All runs, unless a sampling method has left more in the journal than can be fitted."""
        kept = torch.ones_like(self.crashed)
        if len(self) >= TOO_MANY_TO_FIT:
            bulk = len(self) // 500 * 500  # the same from step to step
            values, level = self.values[:bulk].nan_to_num(math.inf), self.threshold
            if level is None:
                assert self.rarity is not None
                level = float(values.kthvalue(1 + int(self.rarity * (bulk - 1))).values)
            kept[:bulk] = False
            kept[: bulk : bulk // 100] = True
            for rank in ((values - level).abs(), values, -self.points[:bulk].norm(dim=1)):
                kept[rank.argsort(stable=True)[:100]] = True
            kept[self.crashed[:bulk].nonzero()[:100, 0]] = True
        return kept

    @cached_property
    def used(self) -> Tensor:
        """Which runs the surrogate learns from."""
        used = ~self.crashed & self.kept
        used[list(self.omissions.set_aside)] = False
        return used

    @cached_property
    def censored(self) -> Tensor:
        """Which runs are learned as bounds. With too few values beside them, they are a plateau."""
        if (
            self.sides is None
            or len(self.values[self.used & (self.sides == 0)].unique()) < FEWEST_VALUES
        ):
            return torch.zeros_like(self.used)
        return self.sides != 0

    @cached_property
    def training(self) -> TrainingData:
        points, values, level, gap = self.points[self.used], self.values[self.used], None, Gap()
        exact = ~self.censored[self.used]
        if self.threshold is not None:
            distinct = torch.cat([points, values[:, None]], dim=1)[exact].unique(dim=0)
            gap, level = clear_of_ties(distinct[:, -1], self.threshold)
        physical = self.physical or self.space.coordinates
        stencils = [
            [run for run in each if not (self.crashed[run] or self.censored[run])]
            for each in self.omissions.stencils
        ]
        measured = [(self.points[runs], self.values[runs]) for runs in stencils]
        directions = spanned_directions(measured, physical)
        noise = torch.ones_like(values) if self.noise else None
        sides = None if self.sides is None or exact.all() else self.sides[self.used]
        values = gap.open(values)
        data = TrainingData(points, values, level, physical, gap, directions, noise, sides)
        if self.slopes is None or self.mirrored or self.sides is not None or self.noise:
            return data
        slopes = self.slopes.table[self.used].flatten(0, 1)
        n_telling = int((slopes[:, :1].abs().sum((1, 2)) > 0).sum())
        return replace(data, slopes=slopes, directions=None) if n_telling >= FEWEST_SLOPES else data

    @cached_property
    def landmarks(self) -> Tensor:
        """The worst runs, from which a sampler looks for failure."""
        worst = self.training.values.argsort()[:MOST_LANDMARKS]
        return torch.cat([self.training.points[worst], self.points[self.crashed & self.kept]])

    @property
    def is_exact(self) -> bool:
        """Whether each run shows just how far off a forecast was: no noise, and no mere bound."""
        return not self.noise and self.sides is None

    @property
    def is_one_number(self) -> bool:
        return True

    @property
    def is_informative(self) -> bool:
        """Whether the outputs differ at all. If not, no surrogate has anything to go on."""
        values = self.training.values
        return len(values) >= 3 and bool(values.min() < values.max())

    @property
    def is_exhaustive(self) -> bool:
        """Whether the inputs are all discrete, and every point that they can give has run."""
        size = self.space.states.n_points
        return len(self) >= size and len(self.points.round(decimals=9).unique(dim=0)) >= size

    @property
    def has_plateau(self) -> bool:
        values = self.training.values[~self.censored[self.used]]
        return len(values.unique()) < 0.8 * len(values)

    @property
    def is_pass_fail(self) -> bool:
        return self.threshold is not None and len(self.values[~self.crashed].unique()) == 2
