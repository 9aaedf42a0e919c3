"""`surrogate-rare advise`: rank the methods for a problem and a budget."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError, require_count

FLAGS = {
    "one_mode": "the system is known to fail in one way only",
    "nonlinear": "the model is strongly nonlinear, or rough",
    "pass_fail": "the model only says pass or fail",
    "quantile": "the question is the threshold that has a given probability",
    "fixed_sample": "no more runs can be made; --budget is the number at hand",
    "time_variant": "the system is a Markov process, and a run is a path",
    "random_horizon": "the process stops at a random time",
}


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("advise", help="rank the methods for a problem, with reasons")
    parser.add_argument(
        "problem", nargs="?", help="a study file or a case's name; or give --inputs"
    )
    parser.add_argument("--inputs", type=int, help="the number of random inputs")
    parser.add_argument("--budget", type=float, help="the simulator runs you can afford")
    parser.add_argument("--probability", type=float, help="a guess at its order, such as 1e-6")
    for name, meaning in FLAGS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=meaning)
    parser.add_argument("--no-interval", action="store_true", help="no error estimate is needed")
    parser.add_argument("--json", action="store_true", help="print the advice as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from surrogate_rare.estimators.advice import Situation, advise

    facts = _facts(options.problem) if options.problem else {}
    for fact, option in (("n_inputs", "inputs"), ("budget", "budget")):
        if getattr(options, option) is not None:
            facts[fact] = require_count(f"--{option}", getattr(options, option))
    if options.probability is not None:
        facts["probability"] = options.probability
    facts |= {name: True for name in FLAGS if getattr(options, name)}
    if options.random_horizon:
        facts["time_variant"] = True
    static = not (facts.get("fixed_sample") or facts.get("time_variant"))
    if static and not (facts.get("n_inputs") and facts.get("budget")):
        raise InputError(
            "The advice depends on the number of inputs and the budget. Give both, as in "
            "--inputs 6 --budget 500, or a study file that states them."
        )
    ranked = advise(Situation(**facts, needs_interval=not options.no_interval))
    if options.json:
        print(json.dumps({"format_version": 1, "advice": [asdict(each) for each in ranked]}))
        return DONE
    suitable = [each for each in ranked if not each.objections]
    print("Suitable, best first:" if suitable else "No method suits all of this.")
    for rank, each in enumerate(suitable, 1):
        print(f"{rank:>3}. {each.method:<22}{each.reason}")
    if len(suitable) < len(ranked):
        print("Not advised:")
    for each in ranked[len(suitable) :]:
        print(f"     {each.method:<22}{'; '.join(each.objections)}")
    return DONE


def _facts(source: str) -> dict[str, Any]:
    """What a study file or a case says. A study's model is neither loaded nor run."""
    from surrogate_rare.cases import CASES, PROCESS_CASES
    from surrogate_rare.cases.case import find_case
    from surrogate_rare.problem import Problem
    from surrogate_rare.studies.schema import read_schema

    if source.endswith(".toml") or Path(source).is_file():
        schema = read_schema(Path(source))
        return {
            "n_inputs": sum(isinstance(entry, dict) for entry in schema.inputs.values()),
            "budget": schema.run.budget,
            "probability": schema.failure.probability,
            "quantile": schema.failure.probability is not None,
        }
    case = find_case(source, CASES | PROCESS_CASES)
    facts = {"budget": case.budget, "probability": case.reference}
    if isinstance(problem := case.problem, Problem):
        return facts | {"n_inputs": problem.space.dimension}
    return facts | {"time_variant": True}
