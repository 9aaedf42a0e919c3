"""Where the simulator crashes: a Gaussian process classifier, by expectation propagation.

A label says only which side of the edge a run is on. Unlike a regression on labels, a classifier
takes it for no more than that, so runs on both sides close in on the edge as in a bisection.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate_rare.surrogates.kriging.covariance import correlation, squared_distances
from surrogate_rare.surrogates.kriging.process import CPU_CHUNK_VALUES

MOST_RUNS = 400
SWEEPS = 40
DAMPING = 0.5
TELLING = 0.5  # standard deviations from the edge, within which a run could go either way


@dataclass(frozen=True)
class Shape:
    """A prior for the score: a `slope`, along one `axis` or any way, a `bowl`, and waves.

    The score is 1 at a likely run, so the default slope puts the edge some three deviations off.
    `noise` blurs the edge. Near 1 it stands for crashes that strike anywhere.
    """

    slope: float = 0.35
    bowl: float = 0.002
    height: float = 0.03
    length: float = 3.0
    noise: float = 0.002
    axis: int | None = None


SHAPES = (
    Shape(),
    Shape(slope=0.15),
    Shape(slope=0.05, bowl=0.02),
    Shape(height=0.25),
    Shape(height=1.0),
    Shape(height=1.0, length=1.2),
)
NOISY_SHAPES = tuple(Shape(height=0.25, noise=noise) for noise in (0.5, 0.8, 1.5))


@dataclass(frozen=True)
class Scatter:
    """Of the `crashes` among these `runs`, the `strays` lie outside any region."""

    runs: int
    crashes: int
    strays: int


class CrashRegion:
    """A belief whose score is negative where runs crash.

    Labels leave the score's scale open, and a normal law that allowed for this would give it the
    wrong sign too often for rare events. So it is pinned to 1 at the likeliest run that finished.
    """

    is_joint = True

    def __init__(self, points: Tensor, crashed: Tensor, shape: Shape) -> None:
        self.points, self.shape = points, shape
        self.scatter: Scatter | None = None  # if no edge explains the crashes
        self._pin = points[points.norm(dim=1).masked_fill(crashed, math.inf).argmin(), None]
        dimension = points.shape[1]
        self._slopes = points.new_full((dimension,), shape.slope / math.sqrt(dimension))
        if shape.axis is not None:
            self._slopes *= 0.02
            self._slopes[shape.axis] = shape.slope
        self.evidence = self._propagate(1 - 2 * crashed.double())

    @classmethod
    def of(cls, points: Tensor, crashed: Tensor) -> "CrashRegion":
        """With the shape that explains the runs best."""
        rows = torch.arange(len(points), device=points.device)
        if len(points) > MOST_RUNS:
            early = torch.linspace(0, len(points) - 1, MOST_RUNS // 2, device=points.device).long()
            some = MOST_RUNS // 4
            rows = torch.cat([early, rows[crashed][-some:], rows[~crashed][-some:]]).unique()
        sample = points[rows], crashed[rows]
        fits = [cls(*sample, shape) for shape in SHAPES]
        axis = int((fits[0]._weights @ (points[rows] - fits[0]._pin)).abs().argmax())
        along = cls(*sample, replace(SHAPES[0], axis=axis))
        along.evidence -= math.log(2 * points.shape[1])  # it was the best of that many
        sharp = max([*fits, along], key=lambda fit: fit.evidence)
        noisy = max((cls(*sample, shape) for shape in NOISY_SHAPES), key=lambda fit: fit.evidence)
        strays = int((crashed & (noisy.mean(points) > 0)).sum())
        if not strays or noisy.evidence < sharp.evidence:
            return sharp
        noisy.scatter = Scatter(len(points), int(crashed.sum()), strays)
        return noisy

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self._moments(points)
        return mean, std * self._sharpening(mean, std)

    def informative(self, points: Tensor) -> Tensor:
        """`points`, moved outwards until they could crash, but no farther than earlier runs.

        A run that is all but sure to finish teaches little, and one farther out vouches for it.
        """
        if self.scatter:
            return points
        side, radius = float(self.points.abs().max()), float(self.points.norm(dim=1).max())
        moved = points
        for step in range(1, 30):
            mean, std = self._moments(moved)
            farther = (points * 1.06**step).clamp(-side, side).renorm(2, 0, radius)
            moved = torch.where((mean > TELLING * std)[:, None], farther, moved)
        return moved

    def _sharpening(self, mean: Tensor, std: Tensor) -> Tensor:
        """Labels cut the score's law off, so the normal law that stands for it has false tails."""
        if self.scatter:  # its interval dwarfs any doubt about the edge
            return torch.full_like(std, 1e-3)
        return 1 / (1 + 0.3 * (mean / std).square().clamp_max(25))

    def _moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        for chunk in points.split(CPU_CHUNK_VALUES // len(self.points)):
            cross = self._prior(self.points, chunk)
            means.append(1 + self._weights @ cross)
            variances.append(self._variance(chunk) - (self._whitener @ cross).square().sum(0))
        return torch.cat(means), (torch.cat(variances).clamp_min(0) + self.shape.noise**2).sqrt()

    def mean(self, points: Tensor) -> Tensor:
        chunks = points.split(CPU_CHUNK_VALUES // len(self.points))
        return 1 + torch.cat([self._weights @ self._prior(self.points, each) for each in chunks])

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        left, right = (self._whitener @ self._prior(self.points, each) for each in (first, second))
        rows, columns = (self._sharpening(*self._moments(each)) for each in (first, second))
        return (self._prior(first, second) - left.T @ right) * rows[:, None] * columns

    def _trend(self, points: Tensor) -> Tensor:
        bowl = (points.square().sum(1, keepdim=True) - self._pin.square().sum()) * self.shape.bowl
        return torch.cat([(points - self._pin) * self._slopes, bowl], dim=1)

    def _waves(self, first: Tensor, second: Tensor) -> Tensor:
        squared_length = self.shape.length**2 * first.shape[1] / 2
        squared = squared_distances(first, second) / squared_length
        return self.shape.height**2 * correlation("matern52", squared)

    def _prior(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariance of the score's differences from the pinned run."""
        waves = self._waves(first, second) + self.shape.height**2
        waves -= self._waves(first, self._pin) + self._waves(self._pin, second)
        return waves.addmm_(self._trend(first), self._trend(second).T)

    def _variance(self, points: Tensor) -> Tensor:
        waves = 2 * (self.shape.height**2 - self._waves(points, self._pin)[:, 0])
        return waves + self._trend(points).square().sum(1)

    def _propagate(self, signs: Tensor) -> float:
        """Rasmussen and Williams (2006), section 3.6, all sites at once. Gives the log evidence."""
        prior = self._prior(self.points, self.points)
        prior.diagonal().add_(1e-9)
        identity = torch.eye(len(signs), dtype=signs.dtype, device=signs.device)
        precisions, pulls, before = torch.zeros_like(signs), torch.zeros_like(signs), math.inf
        for _ in range(SWEEPS):
            roots = precisions.sqrt()
            factor = torch.linalg.cholesky(identity + roots[:, None] * prior * roots)
            self._whitener = torch.linalg.solve_triangular(factor, roots.diag(), upper=False)
            explained = self._whitener @ prior
            self._weights = pulls - self._whitener.T @ (explained @ pulls)
            mean = prior @ self._weights
            variance = (prior.diagonal() - explained.square().sum(0)).clamp_min(1e-12)

            # What the other runs say of each run's score.
            doubt = 1 / (1 / variance - precisions).clamp_min(1e-6)
            guess = doubt * (mean / variance - pulls)
            scale = (doubt + self.shape.noise**2).sqrt()
            z = (signs * (1 + guess) / scale).clamp_min(-30)
            log_chance = torch.special.log_ndtr(z)
            gain = 1 + precisions * doubt
            misfit = (guess * (guess * precisions - 2 * pulls) - pulls.square() * doubt) / gain
            terms = log_chance - factor.diagonal().log() + (gain.log() + pulls * mean + misfit) / 2
            evidence = float(terms.sum())
            if abs(evidence - before) < 1e-3:
                break
            before = evidence

            hazard = torch.exp(-z.square() / 2 - log_chance) / math.sqrt(2 * math.pi)
            curvature = hazard * (z + hazard) / scale.square()
            shrink = 1 - doubt * curvature
            precisions = precisions.lerp(curvature / shrink, DAMPING)
            pulls = pulls.lerp((signs * hazard / scale + guess * curvature) / shrink, DAMPING)
        return evidence
