"""An input that varies from place to place."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from surrogate_rare.errors import InputError, require_count, require_fraction, unknown_name
from surrogate_rare.inputs.karhunen_loeve import KERNELS, expansion
from surrogate_rare.inputs.marginal import ScipyMarginal, as_marginal
from surrogate_rare.inputs.table import StackedTables
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

MOST_POINTS = 100_000
USUALLY_KEPT = 0.95
TOO_LITTLE_KEPT = 0.9  # at four standard deviations, that loses over half of the probability
MISFIT = 0.01  # in standard deviations: values this near a field of ours have only been rounded
ROUNDING = 1e-5  # or this near, as a share: a spreadsheet may keep six digits


class Amplitude(ScipyMarginal):
    """The law of a field's term. Unlike a user's own, it has no parameter to change."""

    def __init__(self) -> None:
        super().__init__(stats.norm())


class RandomField:
    """A value at each of `points`, with nearby ones alike.

    A Gaussian field is expanded in its Karhunen-Loeve terms, and mapped to `marginal` at each
    point. The terms' amplitudes are the uncertain inputs, and the model receives the values.

    Args:
        points: (m,) places along a line, or (m, 2) or (m, 3) coordinates.
        marginal: The law at a point. Its parameters may be arrays, with an entry a point.
        length: The correlation length, or one for each coordinate.
        kernel: At r lengths, the Gaussian field's correlation is exp(-r) for "exponential", and
            exp(-r^2) for "gaussian". "matern32" and "matern52" lie between in smoothness.
        variance: The share to keep over all points. Or give the number of `terms`. By default
            there are enough to keep 95 % at every point.
        numbers: The points' own numbers, for a deck's table. By default they count from 1.

    Attributes:
        kept_variance: The share of the Gaussian field's that the terms keep, over all points.
        least_kept_variance: The same, at the point where it is least.
    """

    def __init__(
        self,
        points: Any,
        marginal: Any,
        *,
        length: Any,
        kernel: str = "exponential",
        variance: float | None = None,
        terms: int | None = None,
        numbers: Any = None,
    ) -> None:
        self.points = _array("points", points)
        self.points = self.points[:, None] if self.points.ndim == 1 else self.points
        size = len(self.points) if self.points.ndim == 2 else 0
        if not 2 <= size <= MOST_POINTS or self.points.shape[1] not in (1, 2, 3):
            raise InputError(
                f"RandomField: points has shape {np.shape(points)}. Give from 2 to "
                f"{MOST_POINTS:,} rows, of one to three coordinates."
            )
        self.length, self.kernel = _array("length", length), kernel
        if self.length.shape not in ((), self.points.shape[1:]) or not (self.length > 0).all():
            raise InputError(
                f"RandomField: length must be a positive number, or one for each coordinate, "
                f"not {length!r}."
            )
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise unknown_name("kernel of RandomField:", kernel, KERNELS)
        self.numbers = 1.0 + np.arange(size) if numbers is None else _array("numbers", numbers)
        if self.numbers.shape != (size,) or (self.numbers % 1).any():
            raise InputError(f"RandomField: numbers must be {size} whole numbers, one a point.")
        self.marginal = as_marginal("RandomField: marginal", marginal, batch=True)
        if np.shape(self.marginal.support()[0]) not in ((), (size,)):
            raise InputError(f"RandomField: each parameter of marginal needs 1 or {size} entries.")
        self._shapes = self._truncated(variance, terms)
        self.terms, kept = len(self._shapes), np.square(self._shapes).sum(0).clip(max=1)
        self.kept_variance, self.least_kept_variance = float(kept.mean()), float(kept.min())

    def __repr__(self) -> str:
        law = repr(self.marginal)
        if self.marginal._is_batch():
            law = f"{type(self.marginal).__name__} by point"
        return (
            f"RandomField({len(self.points):,} points, {law}, {self.kernel} with length "
            f"{self.length.tolist()}; {self.terms} terms keep {self.kept_variance:.1%} of the "
            "variance)"
        )

    def caveats(self, name: str) -> list[str]:
        if self.least_kept_variance >= TOO_LITTLE_KEPT:
            return []
        return [
            f"The terms of {name} keep {self.kept_variance:.0%} of its variance, and at one point "
            f"only {self.least_kept_variance:.0%}. The answer is for that smoother field, and may "
            "be far too hopeful. Keep more terms, and see whether it moves."
        ]

    def values(self, amplitudes: Any) -> np.ndarray:
        """(..., terms) standard normal amplitudes -> (..., points)."""
        return self._of_scores(np.asarray(amplitudes, dtype=float) @ self._shapes)

    def slopes_by_term(self, amplitudes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """At `amplitudes` (n, terms), an output's slopes (n, outputs, points) -> (..., terms)."""
        z = amplitudes @ self._shapes
        rates = (self._of_scores(z + 1e-4) - self._of_scores(z - 1e-4)) / 2e-4
        return (slopes * rates[:, None]) @ self._shapes.T

    def _of_scores(self, z: np.ndarray) -> np.ndarray:
        if self.marginal._is_batch():
            return self.marginal.from_standard(z)
        if moments := self.marginal.normal_moments():
            return moments[0] + moments[1] * z
        table = StackedTables([self.marginal.table], CPU)
        return to_numpy(table(to_tensor(z.reshape(-1, 1), CPU))).reshape(z.shape)

    def amplitudes_of(self, name: str, values: np.ndarray, stated: np.ndarray | None) -> np.ndarray:
        """(n, points) -> (n, terms). If they are `stated`, that only checks them."""
        if values.shape[1:] != (len(self.points),):
            raise InputError(f"{name} needs {len(self.points)} values a point, one for each place.")
        # Next to a bound, rounding leaves nothing of a value's score.
        at_an_end = [np.isclose(values, end, ROUNDING, 0) for end in self.marginal.support()]
        z = self.marginal.to_standard(values)
        lost = np.any(at_an_end, axis=0) & ~(np.abs(z) < 5)
        z = np.where(lost, 0.0, z)
        found = z @ self._inverse if stated is None else stated
        for row in np.flatnonzero(lost.any(1) & np.isfinite(z).all(1)) if stated is None else ():
            found[row] = np.linalg.lstsq(self._shapes.T[~lost[row]], z[row, ~lost[row]])[0]
        is_near = ~lost & (np.abs(found @ self._shapes - z) < MISFIT)
        fits = (is_near | np.isclose(self.values(np.nan_to_num(found)), values, ROUNDING, 0)).all(1)
        fits &= np.isfinite(found).all(1)
        if not fits.all():
            raise InputError(
                f"Point {fits.argmin() + 1} has values of {name} that its {self.terms} terms do "
                "not give. Use the values that were asked for, with all their digits."
            )
        return found

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self._shapes)

    @cached_property
    def landmarks(self) -> list[float]:
        """A few sums of values, by which another field can be told from this one."""
        values = self.values(np.sin(np.outer([0, 1, 2], 1 + np.arange(self.terms))))
        values[1:] -= values[0]
        return (values @ np.cos(np.sqrt(np.arange(len(self.points))))).tolist()

    def _truncated(self, variance: float | None, terms: int | None) -> np.ndarray:
        if variance is not None and terms is not None:
            raise InputError("RandomField: give either variance or terms, not both.")
        wanted = USUALLY_KEPT if variance is None else variance
        wanted = 1.0 if wanted == 1 else require_fraction("RandomField: variance", wanted)
        count = None if terms is None else require_count("RandomField: terms", terms)
        shapes = expansion((self.points - self.points[0]) / self.length, self.kernel)
        by_point = np.square(shapes).cumsum(0)
        kept = by_point.min(1) if variance is None and terms is None else by_point.mean(1)
        count = count or 1 + int(kept.searchsorted(wanted - 1e-9))
        if count > len(shapes):
            field = "variance" if terms is None else "terms"
            raise InputError(
                f"RandomField: {field} is too large. This field has at most {len(shapes)} terms, "
                f"which keep {kept[-1]:.1%} of the variance. Ask for less."
            )
        return shapes[:count].copy()


def _array(field: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"RandomField: {field} must hold finite numbers, not {given!r:.80}.")
    return values
