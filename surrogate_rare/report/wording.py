"""A result in plain sentences: the answer, its interval, and whether to trust it."""

import math
from dataclasses import dataclass

from scipy import special

from surrogate_rare.epistemic.bounding import Bounds
from surrogate_rare.epistemic.posterior import Posterior
from surrogate_rare.report.scale import Scale, threshold_of
from surrogate_rare.report.style import OUTPUT, Units
from surrogate_rare.result import Interval, Result, Status

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Verdict:
    tone: str  # "good", "caution" or "bad"
    title: str
    advice: str


VERDICTS = {
    Status.CONVERGED: Verdict(
        "good",
        "Converged.",
        "The interval is as narrow as was asked for, and none of the method's checks speaks "
        "against it. It takes the model and its inputs' laws as true, and a way of failing that "
        "no run came near can still be missed.",
    ),
    Status.DECIDED: Verdict(
        "caution",
        "Not converged: only its target was decided.",
        "The probability is known no better than the interval says.",
    ),
    Status.BUDGET_SPENT: Verdict(
        "caution",
        "Not converged: the runs ran out.",
        "Go by the cautious end of the interval, not by the estimate, until more runs are made.",
    ),
    Status.STOPPED: Verdict(
        "caution",
        "Not converged: the method stopped.",
        "The interval is wider than was asked for. Go by its cautious end.",
    ),
    Status.NO_FAILURE_FOUND: Verdict(
        "caution",
        "Not converged: no failure was found.",
        "Only the upper end of the interval says anything. It does not make the probability 0.",
    ),
    Status.UNRELIABLE: Verdict(
        "bad",
        "Do not rely on this answer.",
        "The method has reason to doubt it, and the truth may lie outside the interval.",
    ),
    Status.APPROXIMATE: Verdict(
        "caution",
        "An approximation, with an unknown error.",
        "It may be too low by any factor. Confirm it by another method before relying on it.",
    ),
    Status.IN_PROGRESS: Verdict(
        "caution",
        "Still in progress: do not sign this off.",
        "The study has not finished its checks, and later runs may move the answer out of this "
        "interval.",
    ),
}


def decision(result: Result) -> Verdict | None:
    """On the target, if there is one."""
    if result.target is None:
        return None
    target = f"the target of {chance(result.target)}"
    if result.meets_target:
        advice = (
            "The whole 95\u00a0% interval lies below it. That takes the model and its inputs' laws "
            "as true, and a way of failing that no run came near can still be missed."
        )
        if result.warnings:
            return Verdict("caution", f"Meets {target}, with warnings.", advice)
        return Verdict("good", f"Meets {target}.", advice)
    if result.meets_target is False:
        return Verdict("bad", f"Misses {target}.", "The whole 95\u00a0% interval lies above it.")
    own = verdict(result)
    reason = "The interval holds the target." if result.converged else f"{own.title} {own.advice}"
    return Verdict(own.tone if own.tone == "bad" else "caution", f"Undecided on {target}.", reason)


def verdict(result: Result) -> Verdict:
    if result.converged and result.warnings:
        return Verdict("caution", "Converged, with warnings.", "Read these before relying on it.")
    if result.converged and isinstance(result, Posterior):
        advice = (
            "The islands are varied enough to show the parameters' law given failure. The "
            "probability is a by-product, held only to within a factor of two."
        )
        return Verdict("good", "Converged.", advice)
    return VERDICTS[result.status]


def chance(probability: float) -> str:
    """To three digits, or as many as keep it apart from 1."""
    if 0.99 < probability < 1:
        return f"{probability:.{min(2 - math.floor(math.log10(1 - probability)), 16)}g}"
    if not 0 < probability < 0.01:
        return f"{probability:.3g}"
    digits, exponent = f"{probability:.2e}".split("e")
    return f"{digits}\u00a0\u00d7\u00a010{str(int(exponent)).translate(_RAISED)}"


def span(interval: Interval | None) -> str:
    return " to ".join(map(chance, interval or ()))


def odds(probability: float) -> str:
    if not 1e-15 < probability <= 0.1:
        return ""
    count = float(f"{1 / probability:.2g}")
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if count >= size:
            return f", or about 1\u00a0in\u00a0{count / size:g} {word}"
    return f", or about 1\u00a0in\u00a0{count:,.0f}"


def number(value: float | str) -> str:
    if isinstance(value, str):
        return str(value)
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.6g}"


def amount(value: float, units: Units) -> str:
    if math.isinf(value):
        return "infinity" if value > 0 else "minus infinity"
    unit = (units or {}).get(OUTPUT)
    return f"{number(value)}\u00a0{unit}" if unit else number(value)


def _subject(scale: Scale) -> str:
    """What has to pass the one threshold. Empty if that takes cut sets to say."""
    limits, name = scale.limits, "the output" if scale.output == OUTPUT else scale.output
    if limits is None or len(limits) == 1:
        return name
    kind = f"component of {name}" if len(limits.by_output) == 1 else "output"
    if limits.logic.is_series:
        return f"any {kind}"
    (gate, *others) = limits.logic.gates
    return f"every {kind}" if gate.count == len(limits) and not others else ""


def answer(result: Result, units: Units = None) -> tuple[str, str]:
    """A sentence for the estimate, and one for its interval."""
    probability, interval, threshold = result.probability, result.interval, threshold_of(result)
    if not result._has_estimate:
        return "There is no estimate yet.", f"Runs so far: {result.n_calls:,}."
    event, subject, side = "failure", "the output", "past"
    if result.problem is not None:
        scale = Scale.of(result)
        subject, side, units = _subject(scale), scale.side, {OUTPUT: scale.unit(units)}
        if subject and not scale.is_relative:
            what = "an output" if subject == "the output" else subject
            event = f"{what} {side} {amount(scale.threshold, units)}"
        if result.n_crashes and result.problem.crash_means != "safe":
            event = f"a crash or {event}"
    elif threshold is not None:
        event = f"a path passing {amount(threshold, units)}"
    if interval is None:
        doubt = "This method gives no interval."
    else:
        low, high = (
            chance(end) if result.value is None else amount(end, units) for end in interval
        )
        doubt = f"The 95\u00a0% interval is {low} to {high}."
    if result.value is not None:
        return (
            f"With a probability of {chance(probability)}, {subject or 'the deciding output'} is "
            f"{side} {amount(result.value, units)}.",
            doubt.replace("interval is", "interval of that threshold is"),
        )
    if probability == 0 and interval is not None:
        return (
            f"No failure was found. The probability of {event} is below {chance(interval[1])}, "
            "as far as the runs show.",
            doubt,
        )
    if isinstance(result, Bounds):
        return (
            f"At the worst parameters, the probability of {event} is "
            f"{chance(probability)}{odds(probability)}.",
            f"{doubt} At the best, the probability is {chance(result.lower.probability)}.",
        )
    opening = "Averaged over the priors, the" if isinstance(result, Posterior) else "The"
    if result.status is Status.IN_PROGRESS:
        opening = "So far, the"
    return f"{opening} probability of {event} is {chance(probability)}{odds(probability)}.", doubt


def facts(result: Result) -> list[tuple[str, str]]:
    rows = [("Method", result.method), ("Seed", str(result.seed))]
    if "n_values" in result.details:
        rows.append(("Values", f"{result.details['n_values']:,}"))
    else:
        kind = "Paths" if "sample_paths" in result.details else "Simulator calls"
        rows.append((kind, f"{result.n_calls:,}"))
    if result.coarse:
        rows.append(("Coarse calls", f"{sum(each.n_calls for each in result.coarse):,}"))
        rows.append(("Total cost", f"{result.cost:,.1f} full runs"))
    if result.n_crashes:
        rows.append(("Crashed", f"{result.n_crashes:,}"))
    if result.details.get("verification_agrees"):
        low, high = map(chance, result.details["verified_interval"])
        runs = result.details["verification_runs"]
        rows.append(("Check", f"{runs} true runs agree: {low} to {high}"))
    if result.complement and result.value is None:
        rows.append(("Chance of not failing", chance(result.complement)))
    if math.isfinite(result.beta):
        rows.append(("Reliability index", f"{result.beta:.2f}"))
    if result.target is not None:
        rows.append(("Index of the target", f"{-special.ndtri(result.target):.2f}"))
    return rows
