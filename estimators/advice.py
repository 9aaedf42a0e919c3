"""Which method suits a problem: chapters 14 and 15 of Morio and Balesdent (2016), as rules."""

import math
from dataclasses import dataclass

from surrogate_rare.errors import require_count, require_fraction

SMALL_BUDGET = 1000  # the book's limit, below which samplers need a surrogate


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What is known before any run. The defaults assume nothing convenient."""

    n_inputs: int | None = None
    budget: int | None = None
    probability: float | None = None
    one_mode: bool = False
    nonlinear: bool = False
    pass_fail: bool = False
    quantile: bool = False
    needs_interval: bool = True
    fixed_sample: bool = False
    time_variant: bool = False
    random_horizon: bool = False

    def __post_init__(self) -> None:
        for name in ("n_inputs", "budget"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.probability is not None:
            require_fraction("probability", self.probability)


@dataclass(frozen=True)
class Advice:
    """A method with no `objections` is suitable."""

    method: str
    reason: str
    objections: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Profile:
    """A row of the book's Table 14.1."""

    method: str
    efficiency: float
    least_budget: int
    most_inputs: float
    reason: str
    several_modes: bool = True
    geometric: bool = False  # it counts on a smooth limit state, and gives no quantile
    interval: bool = True


_PROFILES = (
    _Profile("nais", 3, SMALL_BUDGET, 10, "learns a density of any shape, with several modes"),
    _Profile("cross-entropy", 2.9, SMALL_BUDGET, 30,
             "learns a parametric density; for several modes take family 'mixture' or 'laplace'"),
    _Profile("adaptive-directional", 2.8, 200, 10, "aims its rays at every mode", geometric=True),
    _Profile("line", 2.5, 200, math.inf, "very precise round one mode, in any dimension",
             several_modes=False, geometric=True),
    _Profile("subset", 2.2, SMALL_BUDGET, math.inf, "assumes little, in any dimension"),
    _Profile("moving-particles", 2.1, SMALL_BUDGET, math.inf, "like subset, in equal batches"),
    _Profile("directional", 2, SMALL_BUDGET, 30, "looks every way alike", geometric=True),
    _Profile("sorm", 1.6, 30, math.inf, "a curved approximation, in few runs",
             several_modes=False, geometric=True, interval=False),
    _Profile("form", 1.5, 10, math.inf, "a flat approximation, in the fewest runs",
             several_modes=False, geometric=True, interval=False),
)  # fmt: skip


def advise(situation: Situation) -> list[Advice]:
    """Suitable methods, best first; then the others, with the fewest objections first."""
    if situation.fixed_sample:
        return _from_sample(situation)
    if situation.time_variant:
        return _on_paths(situation)
    scored = [(each.efficiency, _judged(each, situation)) for each in _PROFILES]
    scored += [_surrogate(situation), _monte_carlo(situation)]
    scored.sort(key=lambda pair: (len(pair[1].objections), -pair[0]))
    return [advice for _, advice in scored]


def _objections(*rules: tuple[object, str]) -> tuple[str, ...]:
    return tuple(text for applies, text in rules if applies)


def _judged(profile: _Profile, situation: Situation) -> Advice:
    inputs, budget = situation.n_inputs or 1, situation.budget or math.inf
    # A gradient costs a run an input, and curvatures about a run a pair of inputs.
    search = {"form": 5 * inputs, "sorm": 5 * inputs + inputs**2, "line": 15 * inputs}
    least = max(profile.least_budget, search.get(profile.method, 0))
    objections = _objections(
        (budget < least, f"needs about {least:,} runs or more"),
        (inputs > profile.most_inputs, f"weakens beyond about {profile.most_inputs} inputs"),
        (not (profile.several_modes or situation.one_mode), "can miss a second failure mode"),
        (situation.nonlinear and profile.geometric, "suffers on a strongly nonlinear model"),
        (situation.pass_fail, "has no slope to follow in a pass/fail output"),
        (situation.quantile and profile.geometric, "gives no quantile"),
        (situation.needs_interval and not profile.interval, "gives no interval"),
    )
    return Advice(profile.method, profile.reason, objections)


def _surrogate(situation: Situation) -> tuple[float, Advice]:
    inputs, budget = situation.n_inputs or 1, situation.budget or math.inf
    least = 10 + 5 * inputs
    objections = _objections(
        (budget < least, f"needs about {least:,} runs or more"),
        (inputs > 100, "weakens beyond about 100 inputs"),
    )
    reason = "samples a surrogate, so it needs only dozens to hundreds of runs"
    if situation.nonlinear or situation.pass_fail:
        reason += "; a rough model can mislead it, so heed its warnings"
    # With runs to spare, a sampler's answer rests on fewer assumptions.
    return 4 if budget < 5 * SMALL_BUDGET else 1.9, Advice("auto", reason, objections)


def _monte_carlo(situation: Situation) -> tuple[float, Advice]:
    needed = math.ceil(100 / (situation.probability or 1e-6))
    unknown = "" if situation.probability else " if the probability is 1e-6"
    objections = _objections(
        ((situation.budget or 0) < needed, f"needs {needed:,} runs for a 10 % error{unknown}")
    )
    return 0 if objections else 5, Advice("monte-carlo", "assumes nothing at all", objections)


def _from_sample(situation: Situation) -> list[Advice]:
    size, probability = situation.budget or math.inf, situation.probability or 1.0
    objections = _objections(
        (size < 100, "needs at least 100 values"),
        (10 * size * probability < 1, "would extrapolate too far from so few values"),
        (situation.pass_fail, "has no tail to fit in a pass/fail output"),
    )
    return [
        Advice("peaks-over-threshold", "uses all the extremes: surrogate-rare tail", objections),
        Advice("block-maxima", "for values that are maxima, or depend on each other", objections),
    ]


def _on_paths(situation: Situation) -> list[Advice]:
    """The methods of `sr.estimators.paths`."""
    fixed = _objections(
        (situation.random_horizon, "is made for a fixed final time"),
        (situation.quantile, "gives no quantile"),
    )
    tuning = _objections(
        ((situation.budget or math.inf) < 10 * SMALL_BUDGET, "leaves too few paths to tune it")
    )
    ranked = [
        Advice("gaisa", "splits paths, with next to nothing to tune and any stopping time"),
        Advice("weighted-resampling", "often beats splitting once it is tuned", fixed + tuning),
        Advice("importance", "very efficient if one drift leads the paths to failure", fixed),
    ]
    ranked.append(_monte_carlo(situation)[1])
    return sorted(ranked, key=lambda each: (bool(each.objections), each.method != "monte-carlo"))
