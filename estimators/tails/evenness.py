"""What a value is worth to a tail fit: more in an even design, and less if the law fits badly."""

import numpy as np
from scipy import special

from surrogate_rare.estimators.base import Z95
from surrogate_rare.estimators.tails.tail_laws import GOOD_FIT, Fit

FEWEST_PARTS = 8
USUAL_MISFIT = 0.4  # Anderson and Darling's statistic, for independent draws from the fitted family


def worth_of_a_value(y: np.ndarray, sampling: str, fit: Fit, probability: float) -> float:
    """The number of independent draws that each of `y` stands for, near this probability."""
    dispersion = max(fit.misfit / GOOD_FIT, 1.0)
    if sampling == "antithetic":
        dispersion *= 2  # a symmetric output gives each value twice
    elif sampling == "sobol" and not fit.of_maxima:
        # Even points remove noise, but not the law's own error, which the misfit then shows.
        measured = max(_dispersion(y, probability * len(y)), fit.misfit / USUAL_MISFIT)
        dispersion = min(dispersion, measured)
    return 1 / dispersion


def _dispersion(y: np.ndarray, expected: float) -> float:
    """The variance of counts of about `expected` in a Sobol sample, over that of Poisson's law.

    Each stretch of a power of two is a design of its own, so their scatter can be measured. The
    whole is usually more even than its parts, so this errs on the wide side.
    """
    size = 2 ** ((len(y) // FEWEST_PARTS).bit_length() - 1)
    n_parts = len(y) // size
    worst_first = np.argsort(-y[: n_parts * size]) // size
    ranks = np.geomspace(0.5, 2, 9) * max(expected * len(worst_first) / len(y), 2)
    counts = np.array([np.bincount(worst_first[: round(r)], minlength=n_parts) for r in ranks])
    ratio = (counts.var(axis=1, ddof=1) / counts.mean(axis=1)).mean()
    return float(ratio * (special.stdtrit(n_parts - 1, 0.975) / Z95) ** 2)  # it is an estimate
