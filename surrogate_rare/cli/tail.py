"""`surrogate-rare tail`: a rare probability or quantile from a file of outputs."""

import argparse
import re
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli._study import note_left_out
from surrogate_rare.cli.output import print_result
from surrogate_rare.errors import InputError

if TYPE_CHECKING:
    from surrogate_rare.files.tables import Table
    from surrogate_rare.result import Result


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "tail",
        help="estimate a rare probability from a file of outputs",
        description="Fits an extreme value law to independent outputs. With no question given, "
        "it finds the threshold that is exceeded once in as many values as the file has.",
    )
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-3 passes for an option
    parser.add_argument("file", help="a CSV file with a column of outputs")
    question = parser.add_mutually_exclusive_group()
    question.add_argument("--above", type=float, help="the probability of exceeding this value")
    question.add_argument("--below", type=float, help="the probability of falling below this value")
    question.add_argument("--probability", type=float, help="the threshold with this probability")
    parser.add_argument(
        "--side", choices=["above", "below"], help="of a threshold (default: above)"
    )
    parser.add_argument("--column", help="the outputs' column, if there are several")
    law = parser.add_mutually_exclusive_group()
    law.add_argument("--exceedances", type=int, help="how many peaks to fit (default: automatic)")
    law.add_argument("--block-size", type=int, help="fit the maxima of blocks of so many rows")
    parser.add_argument("--rtol", type=float, default=0.05, help="tolerance (default: 0.05)")
    parser.add_argument("--seed", type=int, default=0, help="of the interval's draws")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from surrogate_rare.files.tables import read_table

    asks_probability = options.above is not None or options.below is not None
    if options.side and asks_probability:
        raise InputError("--side goes with --probability. --above and --below name their own.")
    table = read_table(options.file, wanted=[options.column] if options.column else [])
    column = options.column or _only_column(table)
    table = table.without_blanks([column])
    note_left_out(table.notes)
    outputs = table.numbers(column)

    from surrogate_rare import estimators

    method = (
        estimators.PeaksOverThreshold(n_exceedances=options.exceedances)
        if options.block_size is None
        else estimators.BlockMaxima(block_size=options.block_size)
    )
    shared = {"rtol": options.rtol, "seed": options.seed}
    if asks_probability:
        result = estimators.tail_probability(
            outputs, method, fails_above=options.above, fails_below=options.below, **shared
        )
    else:
        once = 1 / max(len(outputs), 2)
        probability = once if options.probability is None else options.probability
        side = options.side or "above"
        result = estimators.tail_quantile(outputs, probability, method, side=side, **shared)
    status = print_result(result, as_json=options.json)
    if not options.json:
        _print_fit(result)
    return status


def _only_column(table: "Table") -> str:
    names = table.columns_of_numbers()
    if len(names) != 1:
        raise InputError(
            f"{table.source} has the columns {', '.join(names)}. Name the outputs' with --column."
        )
    return names[0]


def _print_fit(result: "Result") -> None:
    details = result.details
    print(f"{'Values':<21}{details['n_values']}")
    if "shape" in details:
        print(f"{'Fitted law':<21}shape {details['shape']:.3g}, scale {details['scale']:.4g}")
    if "diagnostics" in details:
        columns = ("threshold", "n_exceedances", "mean_excess", "hill", "shape", "misfit")
        titles = ("threshold", "exceedances", "mean excess", "Hill", "shape", "misfit")
        print("\n" + "".join(f"{title:>13}" for title in titles))
        for row in details["diagnostics"]:
            cells = ("-" if row[name] is None else f"{row[name]:.5g}" for name in columns)
            chosen = "  <- used" if row["threshold"] == details["threshold"] else ""
            print("".join(f"{cell:>13}" for cell in cells) + chosen)
