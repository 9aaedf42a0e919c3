"""The aerospace problems. `benchmarks/case_references.py` recomputes their references."""

from surrogate_rare.cases import debris, launcher, wake_vortex
from surrogate_rare.cases.analytic import BOOK
from surrogate_rare.cases.case import Case
from surrogate_rare.cases.processes import aircraft_conflict, brownian_bridge

CASES = (
    Case(
        name="launcher",
        summary="A spent rocket stage falls over 25 km long or short; 6 inputs",
        build=launcher.launcher,
        units=launcher.UNITS,
        reference=2.294e-6,
        reference_method="importance sampling, 1e6 runs, standard error 0.3 %",
        citation=f"after {BOOK}, chapter 10",
    ),
    Case(
        name="debris",
        summary="Debris passes within 10 m of a satellite, by SGP4; 12 inputs",
        build=debris.debris,
        units=debris.UNITS,
        reference=5.960e-5,
        reference_method="importance sampling, 1e6 runs, standard error 0.1 %",
        citation=f"after {BOOK}, chapter 11",
    ),
    Case(
        name="wake-vortex",
        summary="A wake vortex keeps over 555 m2/s after a minute, from a fixed sample",
        build=wake_vortex.wake_vortex,
        units=wake_vortex.UNITS,
        reference=1.897e-3,
        reference_method="scrambled Sobol points, 1e6 runs, standard error 0.5 %",
        citation=f"after {BOOK}, chapter 12",
        method="peaks-over-threshold",
        budget=10_000,
    ),
)

PROCESS_CASES = (
    Case(
        name="brownian-bridge",
        summary="A Brownian bridge passes 3, on a grid of 1,000 steps",
        build=brownian_bridge,
        reference=1.220e-8,
        reference_method="quadrature on the grid",
        citation=f"{BOOK}, chapter 9",
        method="importance",
        budget=20_000,
    ),
    Case(
        name="aircraft-conflict",
        summary="Two aircraft that drift off their plans come within 5 nautical miles",
        build=aircraft_conflict,
        units={"time": "min", "output": "nautical miles"},
        reference=1.056e-5,
        reference_method="importance sampling, 4e5 paths, standard error 0.3 %",
        citation=f"after {BOOK}, chapter 13",
        method="importance",
        budget=20_000,
    ),
)
