"""What makes a benchmark exit with 1. Time, calls and the width of an interval never do."""

from scipy import stats

FAR_OFF = 0.2
TOO_UNLIKELY = 1e-3


def confidently_wrong(error: float, converged: bool, rtol: float = 0.05) -> bool:
    """Whether a study converged while more than 20 % off, and outside its own tolerance."""
    return bool(converged) and not abs(error) <= max(FAR_OFF, rtol)


def too_few_held(held: float, count: int) -> bool:
    """Whether so few of `count` 95 % intervals held the truth that chance cannot explain it."""
    return bool(stats.binom.cdf(round(held), count, 0.95) < TOO_UNLIKELY)


def any_wrong(runs, rtol: float = 0.05) -> bool:
    """Of one method's runs in `sr.compare`. One that raised counts as wrong."""
    if any(run.error for run in runs):
        return True
    held = sum(run.interval[0] <= run.reference <= run.interval[1] for run in runs)
    return too_few_held(held, len(runs)) or any(
        confidently_wrong(run.probability / run.reference - 1, run.status == "converged", rtol)
        for run in runs
    )


def any_wrong_result(results, truth: float) -> bool:
    held = sum(result.interval[0] <= truth <= result.interval[1] for result in results)
    return too_few_held(held, len(results)) or any(
        confidently_wrong(result.probability / truth - 1, result.converged) for result in results
    )
