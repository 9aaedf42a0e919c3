"""`surrogate-rare case`: solve a built-in problem, or list them."""

import argparse
import json
import sys
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli.output import DONE, print_result
from surrogate_rare.errors import InputError

if TYPE_CHECKING:
    from surrogate_rare.cases import Case
    from surrogate_rare.result import Result

SETTINGS = ("method", "budget", "rtol", "seed", "device")


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("case", help="solve a built-in problem, or list them")
    parser.add_argument("name", nargs="?", help="the case; leave it out for the list")
    parser.add_argument("--method", help="a method's name (default: the case's own)")
    parser.add_argument("--budget", type=int, help="the most simulator calls to make")
    parser.add_argument("--rtol", type=float, help="tolerance (default: 0.05)")
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    parser.add_argument("--device", help="where the tensors live (default: cpu)")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--report", metavar="FILE", help="also write the result as an HTML page")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from surrogate_rare.cases import CASES, INTERVAL_CASES, PRIOR_CASES, PROCESS_CASES
    from surrogate_rare.cases.case import find_case

    cases = CASES | INTERVAL_CASES | PRIOR_CASES | PROCESS_CASES
    if options.name is None:
        if options.report is not None:
            raise InputError("--report needs a case: surrogate-rare case shaft --report shaft.html")
        _print_list(list(cases.values()), as_json=options.json)
        return DONE
    case = find_case(options.name, cases)
    if options.report is not None:
        from surrogate_rare.report import page

        page.checked_path(options.report)  # before the runs
    result = _solve(case, options)
    status = print_result(result, as_json=options.json)
    if not options.json:
        lower = "" if case.lower_reference is None else f"{case.lower_reference:.3e} to "
        print(f"{'Reference':<21}{lower}{case.reference:.3e} ({case.reference_method})")
    if options.report is not None:
        given = ((name, getattr(options, name)) for name in SETTINGS)
        words = [f"--{name} {value}" for name, value in given if value is not None]
        origin = page.Origin(" ".join(["surrogate-rare case", case.name, *words]))
        title = f"{case.name}: {case.summary}"
        path = page.write_page(result, options.report, title=title, units=case.units, origin=origin)
        print(f"{'Report':<21}{path.resolve()}", file=sys.stderr if options.json else sys.stdout)
    return status


def _print_list(cases: "list[Case]", *, as_json: bool) -> None:
    if as_json:
        keys = ("name", "summary", "reference", "lower_reference", "reference_method", "citation")
        rows = [{key: getattr(case, key) for key in keys} for case in cases]
        print(json.dumps({"format_version": 1, "cases": rows}))
        return
    for case in cases:
        print(f"{case.name:<24}{case.reference:<11.3e}{case.summary}")


def _solve(case: "Case", options: argparse.Namespace) -> "Result":
    from surrogate_rare import api, epistemic
    from surrogate_rare.cases import INTERVAL_CASES, PRIOR_CASES, PROCESS_CASES
    from surrogate_rare.estimators import paths

    method = options.method or case.method
    given = {"budget": options.budget, "rtol": options.rtol, "device": options.device}
    if options.budget is None and method == case.method:
        given["budget"] = case.budget
    given = {key: value for key, value in given.items() if value is not None}
    given["seed"] = options.seed
    if case.name in PROCESS_CASES:
        if given.pop("device", "cpu") != "cpu":
            raise InputError(f"{case.name} is a process, and those run on the CPU. Drop --device.")
        return paths.estimate(case.problem, method, **given)
    if case.name in PRIOR_CASES:
        if method != case.method or "rtol" in given:
            raise InputError(f"{case.name} runs by {case.method} alone. Drop --method and --rtol.")
        return epistemic.island_mcmc(case.problem, case.parameters, **given)
    if case.name in INTERVAL_CASES:
        return epistemic.bounds(case.problem, case.parameters, method, progress=True, **given)
    return api.estimate(case.problem, method, progress=True, **given)
