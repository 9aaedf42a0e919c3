"""Columns of a table of outputs that are learned together: one alone, an array, or constants."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import shifted
from surrogate_rare.active_learning.belief.calibration import REMEMBERED_ERRORS, Calibration
from surrogate_rare.active_learning.belief.fit import Surprise
from surrogate_rare.active_learning.belief.logic import Margins, One
from surrogate_rare.active_learning.belief.output import OutputFit
from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.logic import Logic
from surrogate_rare.surrogates.classifier import Classifier
from surrogate_rare.tensors import to_numpy, to_tensor

FAR = 1e3  # the margin of a constant, in the units of those that vary
NOTABLE = 0.25  # of the margin at the median point


@dataclass(frozen=True, eq=False)
class Group:
    """The `columns` of a table. `levels`, one a column, are where their failure begins.

    A group that does not `matter` is still part of the belief, but cannot hold up the stop.
    """

    columns: Tensor
    matters: bool

    @property
    def calibration(self) -> Calibration:
        return Calibration()

    def margins(self, levels: Tensor) -> Margins:
        raise NotImplementedError

    def rivals(self, levels: Tensor) -> list[tuple[float, Margins]]:
        return []

    def values(self, points: Tensor, shift: float) -> Tensor:
        """(n, columns) in the table's units, moved by `shift` standard deviations."""
        raise NotImplementedError

    def to_margins(self, values: Tensor, levels: Tensor) -> Tensor:
        """Rows of true values, on the scale of `margins`."""
        raise NotImplementedError

    def surprise(self, runs: SystemRuns, run: int, levels: Tensor) -> Surprise | None:
        """The worst among the columns that have come much nearer to failing than predicted.

        Among hundreds, some are always a few standard deviations off. That is no new mode.
        """
        point = runs.points[run, None]
        (mean, nominal), (std, _) = self.margins(levels).predict(torch.cat([point, 0 * point]))
        true = self.to_margins(runs.table[run, None, self.columns], levels)[0]
        telling = (mean > 0) & (mean - true > NOTABLE * nominal.abs()) & (true < nominal.abs() / 2)
        telling |= (true < 0) & (mean > 0).all()
        errors = ((true - mean) / std).nan_to_num(0.0).clamp(-1e3, 1e3).where(telling, 0.0)
        worst = int(errors.argmin())
        misjudged = bool(true[worst] < 0 < mean.min())
        return Surprise(float(errors[worst]), misjudged, int(self.columns[worst]))

    def outcomes(self, runs: SystemRuns, rows: Tensor, levels: Tensor) -> Tensor:
        """(rows, columns), as `Fit.outcomes`. A missing value is taken to be as predicted."""
        mean, std = self.margins(levels).predict(runs.points[rows])
        true = self.to_margins(runs.table[rows][:, self.columns], levels)
        return true.where(~true.isnan(), mean) / std

    def errors_on(self, points: Tensor, table: Tensor, levels: Tensor) -> tuple[float, ...]:
        """Its record with these new runs: of the columns predicted to be worst, and truly worst."""
        points, table = points[-REMEMBERED_ERRORS:], table[-REMEMBERED_ERRORS:, self.columns]
        if not len(points):
            return self.calibration.errors
        mean, std = self.margins(levels).predict(points)
        true = self.to_margins(table, levels)
        missing = true.isnan()
        ranks = ((each / std).masked_fill(missing, torch.inf) for each in (mean, true))
        worst = torch.stack([each.argmin(1) for each in ranks], dim=1)
        errors = ((true - mean) / std).gather(1, worst).abs().amax(1).clamp_max(1e3)
        return self.calibration.extended(errors[~errors.isnan()].tolist())

    def describe(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Own(Group):
    """One column with a surrogate of its own."""

    fit: OutputFit

    @property
    def calibration(self) -> Calibration:
        return self.fit.calibration

    def level(self, levels: Tensor) -> float:
        """The fit's own, where it has moved the threshold clear of ties."""
        own = self.fit.runs.training.level
        return float(levels[0]) if own is None else own

    def margins(self, levels: Tensor) -> Margins:
        return One(self.fit.margin(self.level(levels)))

    def rivals(self, levels: Tensor) -> list[tuple[float, Margins]]:
        return [(odds, One(each)) for odds, each in self.fit.rivals(self.level(levels))]

    def values(self, points: Tensor, shift: float) -> Tensor:
        predictor = self.fit.predictor
        if isinstance(predictor, Classifier):
            values = predictor.outputs(points)[0]
        else:
            values = predictor.from_latent(to_numpy(shifted(predictor, points, shift)))
        return to_tensor(self.fit.runs.training.gap.close(values), points.device)[:, None]

    def surprise(self, runs: SystemRuns, run: int, levels: Tensor) -> Surprise | None:
        values = runs.table[:, self.columns[0]]
        if values[run].isnan() or not self.fit.is_regression:
            return None
        alone = runs.alone(values, limit=int(self.columns[0]))
        found = self.fit.surprise(alone, run, self.level(levels))
        return Surprise(found.error, found.misjudged, int(self.columns[0]))

    def outcomes(self, runs: SystemRuns, rows: Tensor, levels: Tensor) -> Tensor:
        found = self.fit.outcomes(
            runs.alone(runs.table[:, self.columns[0]]), rows, self.level(levels)
        )
        expected = torch.div(*self.margins(levels).predict(runs.points[rows]))
        return found[:, None].where(~found[:, None].isnan(), expected)

    def describe(self) -> str:
        return self.fit.describe()


@dataclass(eq=False)
class _Fixed(Margins):
    means: Tensor
    stds: Tensor

    def __post_init__(self) -> None:
        self.size = len(self.means)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.means.expand(len(points), -1), self.stds.expand(len(points), -1)

    def decided(self, points: Tensor, logic: Logic) -> tuple[Tensor, Tensor, Tensor]:
        mean, std, deciding = (
            each.expand(len(points)) for each in super().decided(points.new_zeros(1, 1), logic)
        )
        return mean, std, deciding

    def joined_mean(self, points: Tensor, logic: Logic) -> Tensor:
        return logic.margin(self.means[None]).expand(len(points))

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        return self.stds[rows, None] * self.stds[columns] * (rows[:, None] == columns)


@dataclass(frozen=True, eq=False)
class Constants(Group):
    """Columns that have not varied. One with too few values to tell is NaN, and in doubt."""

    known: Tensor

    def margins(self, levels: Tensor) -> Margins:
        means = self.to_margins(self.known, levels).nan_to_num(-1e-3)
        return _Fixed(means, torch.where(self.known.isnan(), 1.0, 1e-12).to(means))

    def values(self, points: Tensor, shift: float) -> Tensor:
        return self.known.expand(len(points), -1)

    def to_margins(self, values: Tensor, levels: Tensor) -> Tensor:
        return torch.where(values < levels, -FAR, FAR).to(values).where(~values.isnan(), torch.nan)

    def surprise(self, runs: SystemRuns, run: int, levels: Tensor) -> Surprise | None:
        """Any move towards failure is news, however small."""
        fallen = runs.table[run, self.columns] < self.known - 1e-12 * self.known.abs()
        if not fallen.any():
            return None
        return Surprise(-1e3, False, int(self.columns[fallen][0]))

    def describe(self) -> str:
        return f"{len(self.columns):,} constant"
