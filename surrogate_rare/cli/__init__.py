"""The `surrogate-rare` command.

Each command is a module with `add_parser`. They import the library only once they run, so that
`--help` does not wait for torch.
"""

import argparse
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from surrogate_rare import __version__
from surrogate_rare.cli.output import BAD_INPUT, FAILED
from surrogate_rare.errors import InputError, MissingExtraError, SimulatorError, StudyWarning


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="surrogate-rare",
        description="How likely is this system to fail, when each simulation is costly?",
        epilog="Exit status: 0 converged, or target met; 4 target missed; 3 not converged, or "
        "undecided; 2 bad input; 1 otherwise.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(__path__):
        if not found.name.startswith("_"):
            module = import_module(f"{__name__}.{found.name}")
            if hasattr(module, "add_parser"):
                module.add_parser(commands)
    options = parser.parse_args(arguments)
    try:
        with _signals_as_interrupts(), _plain_warnings():
            return options.run(options)
    except (InputError, MissingExtraError, SimulatorError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return FAILED
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if category is StudyWarning:
                print(f"warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *rest, **named)

        warnings.showwarning = show
        yield


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """A batch system's time limit, or a closed terminal, ends a study as tidily as Ctrl-C."""
    with ExitStack() as restore:
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) is signal.SIG_DFL:  # nohup's choice stands
                with suppress(ValueError):  # not the main thread
                    signal.signal(number, signal.default_int_handler)
                    restore.callback(signal.signal, number, signal.SIG_DFL)
        yield
