"""`surrogate-rare init`: write a study that runs as it is."""

import argparse
from pathlib import Path
from typing import Any

from surrogate_rare.cli._study import DEFAULT_NAME, command_line
from surrogate_rare.cli.output import DONE
from surrogate_rare.studies.starter import write_starter


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("init", help="write a commented study that runs as it is")
    parser.add_argument(
        "path", nargs="?", default=".", type=Path, help="a folder, or a file ending in .toml"
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    path = options.path if options.path.suffix == ".toml" else options.path / DEFAULT_NAME
    print(f"Wrote {' and '.join(map(str, write_starter(path)))}. Next:")
    print(f"  {command_line('check', path)}\n  {command_line('run', path)}")
    return DONE
