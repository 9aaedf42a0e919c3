"""Problems whose parameters are uncertain too: known as intervals, or by a prior."""

from surrogate_rare.cases.analytic import identity
from surrogate_rare.cases.case import Case
from surrogate_rare.cases.launcher import UNITS, launcher, launcher_with_thrust
from surrogate_rare.inputs.named import Normal
from surrogate_rare.problem import Problem

SLIDES = (
    "Balesdent, Brevault, Morio, Lacaze and Missoum (2016), slides on rare event probabilities "
    "under epistemic uncertainty"
)

INTERVAL_CASES = (
    Case(
        name="launcher-means",
        summary="Bounds for the launcher, with four inputs' means in intervals",
        build=launcher,
        units=UNITS,
        parameters={
            "speed.mean": (3_699.0, 3_701.0),
            "path_angle.mean": (17.98, 18.02),
            "mass.mean": (2_480.0, 2_520.0),
            "wind.mean": (8.0, 12.0),
        },
        reference=5.439e-6,
        lower_reference=2.248e-6,
        reference_method="a search of the box by importance sampling, 1e6 runs",
        citation=f"after {SLIDES}, part I",
        budget=300,
    ),
    Case(
        name="launcher-thrust",
        summary="Bounds for the launcher, with the first stage's thrust model in an interval",
        build=launcher_with_thrust,
        units=UNITS,
        parameters={"thrust": (0.0, 1.0)},
        reference=3.052e-5,
        lower_reference=2.225e-6,
        reference_method="a search of the interval by importance sampling, 5e5 runs",
        citation=f"after {SLIDES}, part II",
        budget=130,
    ),
)

PRIOR_CASES = (
    Case(
        name="uncertain-mean",
        summary="The law of a normal input's uncertain mean, given that the input exceeds 6",
        build=lambda: Problem(identity, {"x": Normal(mean=0, std=1)}, fails_above=6.0),
        parameters={"x.mean": Normal(mean=0, std=1)},
        reference=1.104525e-5,
        reference_method="exact; given failure, x.mean has mean 3.152 and std 0.722",
        citation="Vergé, Morio and Del Moral (2013), An island particle Markov chain Monte Carlo "
        "algorithm for safety analysis",
        method="island-mcmc",
        budget=100_000_000,
    ),
)
