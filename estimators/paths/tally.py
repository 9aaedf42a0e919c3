"""From the weights of failing paths to a probability and its interval."""

import math
from typing import Any

import numpy as np
from scipy import stats

from surrogate_rare.estimators.base import Estimate, log_interval
from surrogate_rare.result import Status

FEWEST_FAMILIES = 20


def tally(weights: np.ndarray, families: np.ndarray, size: int) -> dict[str, Any]:
    """Paths with one forebear succeed or fail together, so the error is that between families."""
    totals = np.bincount(families, weights)
    return {"total": float(totals.sum()), "squares": float(totals @ totals), "size": size}


def pooled(
    blocks: list[dict[str, Any]], remedy: str, fewest: float = 0, **details: Any
) -> Estimate:
    """Independent blocks of equal effort, each with a tally, as one estimate.

    A block's `ceiling` is a probability that it knows the answer to lie under. With fewer
    effective paths than `fewest`, the estimate is unreliable.
    """
    total = sum(block["total"] for block in blocks)
    details["sample_paths"] = next((b["paths"] for b in blocks if b.get("paths")), [])
    if total == 0:
        ceiling = max(block.get("ceiling", 1.0) for block in blocks)
        return Estimate(probability=0.0, interval=(0.0, ceiling), details=details)
    concentration = sum(block["squares"] for block in blocks) / total**2
    size = sum(block["size"] for block in blocks)
    variance = max(concentration - 1 / size, 0.0) / max(1 - concentration, 0.05)
    factor = stats.t.ppf(0.975, max(1 / concentration - 1, 2))
    probability = min(total / len(blocks), 1.0)
    low, high = log_interval(probability, math.sqrt(variance), factor)
    doubtful = concentration * max(fewest, FEWEST_FAMILIES) > 1
    warning = (
        f"The estimate rests on about {1 / concentration:.0f} independent paths, so it may be far "
        f"too low and its interval too narrow. {remedy}"
    )
    return Estimate(
        probability=probability,
        interval=(min(low, probability * 0.025 ** (1 / size)), high),
        status=Status.UNRELIABLE if doubtful else None,
        warnings=(warning,) * doubtful,
        details={**details, "effective_paths": 1 / concentration},
    )
