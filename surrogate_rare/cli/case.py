"""`surrogate-rare case`: solve a built-in problem, or list them."""

import argparse
import json
from typing import Any

from surrogate_rare.cli.output import DONE, print_result
from surrogate_rare.errors import unknown_name


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("case", help="solve a built-in problem, or list them")
    parser.add_argument("name", nargs="?", help="the case; leave it out for the list")
    parser.add_argument("--method", help="a method's name (default: the case's own)")
    parser.add_argument("--budget", type=int, help="the most simulator calls to make")
    parser.add_argument("--rtol", type=float, default=0.05, help="tolerance (default: 0.05)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from surrogate_rare.cases import CASES

    if options.name is None:
        if options.json:
            print(json.dumps({name: case.reference for name, case in CASES.items()}))
        else:
            for case in CASES.values():
                print(f"{case.name:<24}{case.reference:<11.3e}{case.summary}")
        return DONE
    name = options.name.replace("_", "-")
    if name not in CASES:
        raise unknown_name("case", options.name, CASES)

    from surrogate_rare.api import estimate

    case = CASES[name]
    result = estimate(
        case.problem,
        options.method or case.method,
        budget=case.budget if options.budget is None and not options.method else options.budget,
        rtol=options.rtol,
        seed=options.seed,
        device=options.device,
        progress=True,
    )
    status = print_result(result, as_json=options.json)
    if not options.json:
        print(f"{'Reference':<21}{case.reference:.3e} ({case.reference_method})")
    return status
