"""Rising maps of the output, under which it may look more like a Gaussian process."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from torch import Tensor

FIXED_POWERS = {"log": 0.0, "sqrt": 0.5, "square": 2.0}
LEARNED = ("above-pole", "below-pole", "asinh")
WARPS = ("none", *FIXED_POWERS, *LEARNED)

# A learned warp has two parameters: the log of a gap, against the values' spread, and a power.
START = np.array([0.0, 0.5])
SQUARED = np.array([0.0, 2.0])  # a second start, for outputs such as a limit less a distance
BOUNDS = [(-14.0, 5.0), (-0.5, 3.0)]


@dataclass(frozen=True)
class Warp:
    """A power of the distance from `pole`, on the `side` where the values lie; then standardised.

    With `side` 0 it is an inverse hyperbolic sine about `pole`, which tames both tails.
    """

    pole: float = 0.0
    unit: float = 1.0
    side: float = 1.0
    power: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    def forward(self, values: np.ndarray) -> np.ndarray:
        distance = (values - self.pole) / self.unit
        if self.side == 0:
            warped = np.arcsinh(distance)
        elif self.power >= 0.5:  # continued through the pole, so that every value has an image
            warped = _signed_power(distance, self.power)
        else:
            reach = np.maximum(self.side * distance, 1e-300)
            warped = self.side * special.boxcox(reach, self.power)
        return (warped - self.centre) / self.spread

    def inverse(self, latents: Tensor) -> Tensor:
        """In torch, so that a BoTorch posterior can be differentiated through it."""
        warped = latents * self.spread + self.centre
        if self.side == 0:
            distance = warped.clamp(-300, 300).sinh()
        elif self.power == 1:
            distance = warped
        elif self.power >= 0.5:
            distance = warped.sign() * warped.abs() ** (1 / self.power)
        else:
            power = self.power or 1e-300
            logarithm = (power * self.side * warped).clamp_min(1e-15 - 1).log1p() / power
            distance = self.side * logarithm.clamp_max(300).exp()
        return self.pole + self.unit * distance

    def log_slopes(self, values: np.ndarray) -> float:
        """The sum of the logarithms of the slopes at `values`."""
        distance = np.abs(values - self.pole) / self.unit
        unit = self.unit * self.spread
        if self.side == 0:
            total = -0.5 * np.log1p(distance**2).sum()
        else:
            total = special.xlogy(self.power - 1, distance).sum()
            unit /= self.power if self.power >= 0.5 else 1.0
        return float(total) - len(values) * math.log(unit)


def _signed_power(values: np.ndarray, power: float) -> np.ndarray:
    return values if power == 1 else np.sign(values) * np.abs(values) ** power


def _moments(values: np.ndarray) -> tuple[float, float]:
    centre = float(values.sum()) / len(values)
    offsets = values - centre
    return centre, math.sqrt(offsets @ offsets / len(values)) or 1e-12


class WarpFamily:
    """The warps of one name that suit these values, and keep the failure level within reach."""

    def __init__(self, name: str, values: np.ndarray, level: float | None) -> None:
        self.name, self.values, self._level = name, values, level
        covered = values if level is None else np.append(values, level)
        median = float(np.median(values))
        self._low, self._high = float(covered.min()), float(covered.max())
        self._anchor = {
            "above-pole": self._low,
            "below-pole": self._high,
            "asinh": median if level is None else level,
        }.get(name, 0.0 if name in FIXED_POWERS else median)
        distances = np.abs(values - self._anchor)
        self._unit = float(np.quantile(distances, 0.75) or distances.max() or abs(median) or 1.0)
        rows = np.unique(distances, return_index=True)[1]
        self._nearest = rows[:2] if name.endswith("pole") and len(rows) > 1 else None

    @cached_property
    def _off_zero(self) -> np.ndarray:
        """A square has no slope at 0. A value there gets that of the secant to the next one."""
        sizes = np.abs(self.values)
        if self.name != "square" or not (apart := sizes > 1e-6 * self._unit).any():
            return self.values
        return np.where(apart, self.values, sizes[apart].min() / 2)

    @cached_property
    def applies(self) -> bool:
        if self.name == "none":
            return True
        # On a plateau, a warp could gain without bound by stretching the tied values.
        if len(np.unique(self.values)) < max(5, 0.8 * len(self.values)):
            return False
        if self.name == "square" and self._level != 0:  # a distance is often 0 at the median
            return self._low >= 0 or self._high <= 0
        return self.name in LEARNED or self._low > 0 or self._high < 0

    def build(self, parameters: np.ndarray) -> Warp:
        warp = self._unscaled(parameters)
        centre, spread = _moments(warp.forward(self.values))
        return replace(warp, centre=centre, spread=spread)

    def targets(self, parameters: np.ndarray) -> tuple[np.ndarray, float]:
        """The values under the warp that `build` gives, and the log of its Jacobian."""
        warp = self._unscaled(parameters)
        warped = warp.forward(self.values)
        centre, spread = _moments(warped)
        jacobian = warp.log_slopes(self._off_zero) - len(warped) * math.log(spread)
        if self._nearest is not None:
            # A pole moved right up to the last value would gain without bound from its slope.
            first, second = self._nearest
            secant = (warped[second] - warped[first]) / (self.values[second] - self.values[first])
            excess = warp.log_slopes(self.values[first, None]) - math.log(max(secant, 1e-300))
            jacobian -= max(excess, 0.0)
        return (warped - centre) / spread, jacobian

    def _unscaled(self, parameters: np.ndarray) -> Warp:
        gap = self._unit * math.exp(parameters[0])
        if self.name == "asinh":
            warp = Warp(self._anchor, gap, side=0.0)
        elif self.name in LEARNED:
            side = 1.0 if self.name == "above-pole" else -1.0
            gap = max(gap, 4 * math.ulp(self._anchor))
            warp = Warp(self._anchor - side * gap, self._unit + gap, side, float(parameters[1]))
        else:
            side = 1.0 if self._high > 0 else -1.0
            warp = Warp(self._anchor, self._unit, side, FIXED_POWERS.get(self.name, 1.0))
        return warp

    def parameters_like(self, warp: Warp) -> np.ndarray:
        """Parameters that come closest to `warp`, which was fitted to fewer values."""
        gap = warp.unit if self.name == "asinh" else warp.side * (self._anchor - warp.pole)
        log_gap = np.log(gap / self._unit) if gap > 0 else -3.0
        return np.array([np.clip(log_gap, *BOUNDS[0]), warp.power])
