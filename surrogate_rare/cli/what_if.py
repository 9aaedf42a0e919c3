"""`surrogate-rare what-if`: the probability under other laws, and what would meet the target."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli._study import add_study, command_line, load_study, model_prints_aside
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError

if TYPE_CHECKING:
    from surrogate_rare.sensitivity.changes import Change
    from surrogate_rare.studies.study_file import StudyFile


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "what-if", help="try another mean or spread, or find one that meets the target; no runs"
    )
    add_study(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--set", nargs="+", action="extend", metavar="INPUT.mean=VALUE", help="or .std; together"
    )
    which.add_argument("--target", type=float, help="to meet (default: the study's)")
    parser.add_argument("--json", action="store_true", help="print them as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    wanted = dict(map(_setting, options.set or ()))
    study = load_study(options)

    from surrogate_rare.sensitivity.changes import AIM, changes_to_meet, what_if

    with model_prints_aside():
        result = study.result_so_far()
    changes = [what_if(result, wanted)] if wanted else changes_to_meet(result, options.target)
    if options.json:
        names = ("values", "probability", "interval", "is_covered", "warnings")
        rows = [{name: getattr(each, name) for name in names} for each in changes]
        print(json.dumps({"format_version": 1, "changes": rows}))
        return DONE
    print(f"As it is: {result.probability:.3e}")
    if not wanted:
        target = options.target or result.target or 0.0
        if changes:
            print(f"Each of these alone would give about half the target of {target:.3g}.")
        elif result.probability <= AIM * target:
            print(f"That is under half the target of {target:.3g}, with no change.")
        else:
            print("No change to the mean or spread of one input would meet the target.")
    for change in changes:
        print(change)
    if changes:
        print(f"To confirm {'it' if wanted else 'the first'}, write under [inputs]:")
        print(*_entries(study, changes[0]), sep="\n")
        print(f"Then `{command_line('run', study.path)}` goes on from the runs made so far.")
    return DONE


def _setting(text: str) -> tuple[str, float]:
    key, _, value = text.rpartition("=")
    try:
        return key.strip(), float(value)
    except ValueError:
        raise InputError(f"--set takes such as load.mean=1400, not {text!r}.") from None


def _entries(study: "StudyFile", change: "Change") -> list[str]:
    """The changed inputs, as lines of a study file."""
    from surrogate_rare.inputs.truncated import Truncated

    lines = []
    for name in dict.fromkeys(key.rpartition(".")[0] for key in change.values):
        entry, law = study.schema.inputs[name], change.problem.inputs[name]
        named: Any = law.parent if isinstance(law, Truncated) else law
        words = [f"distribution = {json.dumps(entry['distribution'])}"]
        words += [f"{key} = {value:.10g}" for key, value in named.parameters.items()]
        if "truncate" in entry:
            ends = ", ".join(f"{key} = {value}" for key, value in entry["truncate"].items())
            words.append(f"truncate = {{ {ends} }}")
        key = name if name.isidentifier() and name.isascii() else json.dumps(name)
        lines.append(f"  {key} = {{ {', '.join(words)} }}")
    return lines
