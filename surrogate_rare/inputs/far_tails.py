"""Tail probabilities from the density, where a library's own are lost to rounding.

A tail computed as a difference, such as 1 - cdf, keeps no digit below 1e-16. The density does.
"""

from dataclasses import dataclass

import numpy as np

from surrogate_rare.inputs.table import ArrayMap

FAR = 1e-5  # nearer than this, a difference still has eleven digits
ROUNDING = 1e-13  # the most that a difference of probabilities can be off by
AGREEMENT = 1e-6


@dataclass(frozen=True)
class FarTail:
    """What lies between `edge`, which has `FAR` beyond it, and the support's `end`."""

    logpdf: ArrayMap
    median: float
    edge: float
    end: float

    def mend(self, own: ArrayMap, x: np.ndarray) -> np.ndarray:
        """`own(x)`, the library's tail probability, replaced beyond the edge."""
        x = np.asarray(x, dtype=float)
        far = (min(self.edge, self.end) < x) & (x < max(self.edge, self.end))
        if not far.any():
            return own(x)
        tail = np.array(own(np.where(far, self.median, x)))
        tail[far] = self.integral(x[far])
        return tail

    def improves_on(self, own: ArrayMap) -> bool:
        """Whether `own` departs from the integral far out, and by no more than rounding explains.

        A larger difference is the integral's fault, as when a rare mode lies in the tail.
        """
        if np.isfinite(self.end):
            x = self.end + (self.edge - self.end) * np.geomspace(1e-2, 1e-14, 7)
        else:
            x = self.median + (self.edge - self.median) * np.geomspace(1.3, 1e4, 32)
        with np.errstate(all="ignore"):
            x = x[x != self.end]
            integral = self.integral(x)
            x, integral = x[integral > 1e-25], integral[integral > 1e-25]
            gaps = np.abs(own(x) - integral) - AGREEMENT * integral
        at_edge = self.integral(np.array([self.edge]))[0]
        sound = abs(at_edge / FAR - 1) < AGREEMENT and not (gaps > ROUNDING).any()
        return bool(sound and not (gaps <= 0).all())

    def integral(self, x: np.ndarray) -> np.ndarray:
        """By a fixed double-exponential rule: SciPy's adaptive ones take minutes over a table."""
        t, step = np.linspace(-3.5, 3.5, 71, retstep=True)
        stretch, rate = np.exp(np.pi / 2 * np.sinh(t)), np.pi / 2 * np.cosh(t) * step
        with np.errstate(all="ignore"):
            # A straight tail in log-density sets the scale; the support's end caps the reach.
            nudge = 1e-4 * (x - self.median)
            scale = np.abs(nudge / (self.logpdf(x - nudge) - self.logpdf(x)))
            room = np.abs(self.end - x)[:, None]
            free = np.fmin(scale, np.minimum(room[:, 0], 1e6 * np.abs(nudge)))[:, None] * stretch
            squeeze = 1 / (1 + free / room)
            nodes = x[:, None] + np.sign(self.end - self.median) * free * squeeze
            terms = np.exp(self.logpdf(nodes)) * free * squeeze**2
        return np.nan_to_num(terms, posinf=0.0) @ rate
