"""The aerospace problems. `benchmarks/case_references.py` recomputes their references."""

from surrogate_rare.cases.analytic import BOOK
from surrogate_rare.cases.case import Case
from surrogate_rare.cases.debris import debris
from surrogate_rare.cases.launcher import launcher

CASES = (
    Case(
        name="launcher",
        summary="a spent rocket stage falls over 25 km long or short; 6 inputs",
        build=launcher,
        reference=2.294e-6,
        reference_method="importance sampling, 1e6 runs, standard error 0.3 %",
        citation=f"after {BOOK}, chapter 10",
    ),
    Case(
        name="debris",
        summary="debris passes within 10 m of a satellite, by SGP4; 12 inputs",
        build=debris,
        reference=5.960e-5,
        reference_method="importance sampling, 1e6 runs, standard error 0.1 %",
        citation=f"after {BOOK}, chapter 11",
    ),
)
