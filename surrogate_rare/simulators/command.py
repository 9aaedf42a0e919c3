"""An external program as a model."""

import copy
import json
import os
import re
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from os import PathLike
from pathlib import Path, PurePath
from typing import Any, Literal

from surrogate_rare.errors import InputError, require_count, require_number, unknown_name
from surrogate_rare.files.text import MEGABYTE, marked_encoding, missing_file
from surrogate_rare.simulators.copies import MAX_BYTES, Copy
from surrogate_rare.simulators.identity import Fingerprint, digest, digest_of_file
from surrogate_rare.simulators.identity.code import digest_of_script
from surrogate_rare.simulators.in_place import CodeInPlace
from surrogate_rare.simulators.models import CrashError, PointModel, SetupError
from surrogate_rare.simulators.output_rules import OutputRules
from surrogate_rare.simulators.outputs import Rule
from surrogate_rare.simulators.processes import STDERR, STDOUT, run_program
from surrogate_rare.simulators.seeds import SEED
from surrogate_rare.simulators.steps import Step, steps_of
from surrogate_rare.simulators.templates import Template, with_places

FULL_DISK = 65_536  # with fewer bytes free, a crash is the disk's fault

_BUILT_IN = ("study_dir", "run_dir", "python")
_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
_LOG_ENDINGS = ("log", "out", "err", "lock")
_CLUTTER = {"__pycache__", ".DS_Store", "Thumbs.db", "desktop.ini", ".git", ".svn"}

Words = Sequence[str | PathLike[str]] | str
Paths = Sequence[str | PathLike[str]] | Mapping[str, str | PathLike[str]]


class Command(PointModel):
    """A program, started without a shell in a fresh folder for each point.

        sr.Command(["ccx", "beam"], templates=["beam.inp"], output={"file": "beam.dat"})

    In the command and the templates, `{load}` stands for an input at full precision and
    `{load:12.5e}` for one in a format; `{study_dir}` and `{run_dir}` stand for those folders,
    `{python}` for this interpreter, and `{seed}` for a whole number that is new in each run.

    Args:
        command: The program and its arguments. Or several such steps, as a list or by name, which
            run in turn in the same folder until one fails.
        templates: Input decks to fill in. A list of paths, or `{name in the run: path}`.
        files: Files and folders to copy unchanged, given in the same way.
        output: By default the result is the last number printed. A mapping may give a `file` to
            read instead, and one of `regex` (its last match), `json` (a key) and `column` (of a
            CSV file's last row). With `all`, it is an array: every match, or the whole column.
            Its `gradient` is such a rule for the slopes in the inputs' order, or one an input.
        outputs: In place of `output`: such a rule for each of several outputs, by name.
        timeout: Seconds for all the steps, after which all they started is ended, as a crash.
        retries: How often a crashed run is tried again. All the tries count as one call.
        study_dir: Where relative paths start. By default, the current folder.
        runs_dir: Where the runs' folders go. By default, the system's temporary folder.
        keep: Which runs' folders to keep.
    """

    starts_own_process = True

    def __init__(
        self,
        command: Words | Sequence[Words] | Mapping[str, Words],
        *,
        templates: Paths = (),
        files: Paths = (),
        output: Rule | None = None,
        outputs: Mapping[str, Rule] | None = None,
        timeout: float | None = None,
        retries: int = 0,
        study_dir: str | PathLike[str] = ".",
        runs_dir: str | PathLike[str] | None = None,
        keep: Literal["crashed", "all"] = "crashed",
    ) -> None:
        if timeout is not None and require_number("timeout", timeout) <= 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout}.")
        if keep not in ("crashed", "all"):
            raise unknown_name("keep", keep, ["crashed", "all"])
        self._timeout, self._keep = timeout, keep
        self._retries = require_count("retries", retries, 0)
        self._study_dir = Path(study_dir).resolve()
        self._runs_dir = None if runs_dir is None else self._study_dir / runs_dir
        self._steps = steps_of(command)
        self._notes: Path | None = None
        self._outputs = OutputRules(output, outputs)
        self.output_lengths = self._outputs.lengths
        self.gives_gradient = bool(self._outputs.gradients)

        decks = self._gather("templates", templates, _TEMPLATE_SUFFIXES)
        self._decks = {name: (_as_template(file, path), file) for name, path, file in decks}
        copies = self._gather("files", files, ())
        self._files = {name: file for name, _, file in copies}
        for name in self._decks:
            self._files.pop(name, None)  # a folder that is copied whole may hold the template
        for name in self._files.keys() & self._outputs.files:
            raise InputError(
                f"files holds {name}, the output. A run that wrote nothing would "
                "pass for a good one: leave it out."
            )
        self._sources = [path for _, path, _ in (*decks, *copies)]
        self._code = CodeInPlace(
            self._study_dir,
            [step.words for step in self._steps],
            {name: (path, file) for name, path, file in (*copies, *decks)},
            list(self._named_files()),
        )

    def __repr__(self) -> str:
        return f"Command({self._words})"

    @property
    def _words(self) -> list[Any]:
        steps = [step.words for step in self._steps]
        return steps if len(steps) > 1 else steps[0]

    @property
    def programs(self) -> list[str]:
        values = {"{study_dir}": str(self._study_dir), "{python}": sys.executable}
        found = [step.words[0] for step in self._steps]
        for placeholder, value in values.items():
            found = [each.replace(placeholder, value) for each in found]
        local = (str(self._study_dir / each) if os.path.dirname(each) else each for each in found)
        return list(dict.fromkeys(local))

    @property
    def paths(self) -> list[Path]:
        """Of the templates, the files, and the scripts and data that these name."""
        return [*self._sources, *self._code.paths]

    @property
    def decks(self) -> dict[str, str]:
        return {name: template.text for name, (template, _) in self._decks.items()}

    def noting(self, path: Path) -> "Command":
        """A copy that writes to `path` where it found each output: a JSON object of lines."""
        noting = copy.copy(self)
        noting._notes = path
        return noting

    def check(self, names: Sequence[str]) -> None:
        self._outputs.check(names)
        for name in self.unused(names):
            for template in self._templates:
                template.refuse_near_miss(name)

    def unused(self, names: Sequence[str]) -> list[str]:
        """The inputs that no placeholder passes to the program."""
        known = [*names, *_BUILT_IN, *[SEED] * self.takes_seed(names, is_noisy=False)]
        used = set().union(*(each.check(known) for each in self._templates))
        return [name for name in names if name not in used]

    def takes_seed(self, names: Sequence[str], is_noisy: bool) -> bool:
        return SEED not in names and any(each.asks_for(SEED) for each in self._templates)

    def as_passed(self, point: Mapping[str, float]) -> dict[str, float]:
        """`point` after rounding, by each input's finest placeholder."""
        fields = [field for template in self._templates for field in template.rounded(point)]
        return {**point, **dict(sorted(fields, key=lambda each: -abs(each[1] - point[each[0]])))}

    def fingerprint(self) -> Fingerprint:
        copies = {name: file for name, (_, file) in self._decks.items()} | self._files
        parts = self._rules()
        for name in self._named_files():
            if name not in self._code.named:
                parts[f"the file {{study_dir}}/{name}"] = digest_of_file(self._study_dir / name)
        code, installed = self._code.fingerprint(), []
        for name, file in copies.items():
            code[f"the file {name}"] = digest_of_script(name, file.content)
        for program in dict.fromkeys(step.words[0] for step in self._steps):
            spellings = (Path(program.removeprefix("{study_dir}/")).as_posix(), program)
            if not any(f"the file {each}" in code for each in spellings):
                installed.append(f"the installed program {program}")
        return Fingerprint(
            parts | code,
            [*installed, *code.unwatched],
            lambda: (
                parts
                | {
                    f"the file {name}": it.digest
                    for name, it in (copies | self._code.named).items()
                }
            ),
        )

    def _rules(self) -> dict[str, str]:
        return {
            "the command": digest(repr(self._words)),
            **self._outputs.fingerprint(),
        }

    def run(self, point: Mapping[str, float]) -> Any:
        for _ in range(self._retries):
            with suppress(CrashError):
                return self._run_once(point)
        return self._run_once(point)

    def _run_once(self, point: Mapping[str, float]) -> Any:
        folder, keep = self._new_folder(), self._keep == "all"
        place = f"{folder} on {socket.gethostname()}"
        try:
            self._run_steps(point, folder)
            found = self._outputs.read(folder)
            if self._notes:
                with suppress(OSError):  # as on another machine
                    self._notes.write_text(json.dumps(self._outputs.places(folder)))
            return found
        except CrashError as error:
            keep = True
            if _is_full(folder):
                raise SetupError(
                    f"The disk is full at {place}. Make room or set runs_dir, and run again."
                ) from None
            raise CrashError(f"{error}{_last_words(folder)}; see {place}", error.outputs) from None
        except SetupError:
            raise
        except Exception as error:  # ours, such as a lack of memory, and so no crash
            keep = True
            raise SetupError(
                f"surrogate-rare itself failed on the run in {place} ({type(error).__name__}: "
                f"{error}). The folder is kept, and the run is not counted as a crash."
            ) from error
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _run_steps(self, point: Mapping[str, float], folder: Path) -> None:
        step = self._steps[0]
        try:
            home = self._code.home_for(folder)
            values = {"study_dir": str(home), "run_dir": str(folder), "python": sys.executable}
            point = with_places(point)
            for name, file in self._files.items():
                file.write(folder / name)
            for name, (template, file) in self._decks.items():
                filled = template.fill({**values, **point}).encode(errors="surrogateescape")
                Copy(filled, file.is_executable).write(folder / name)
            deadline = self._timeout and time.monotonic() + self._timeout
            for step in self._steps:
                program, *arguments = (each.fill({**values, **point}) for each in step.arguments)
                located = self._locate(program, folder, home)
                left = deadline and max(deadline - time.monotonic(), 1e-3)
                self._require_success(step, run_program([located, *arguments], folder, left))
                if step is not self._steps[-1]:
                    step.put_logs_aside(folder)
        except OSError as error:
            raise SetupError(f"Cannot start {step.words[0]} in {folder}: {error}.") from None

    def _require_success(self, step: Step, exit_code: int | None) -> None:
        if exit_code == 0:
            return
        reason = f"exit code {exit_code}"
        if exit_code is None:
            reason = f"timed out after {self._timeout:g} s"
        elif exit_code < 0:
            reason = f"killed by signal {-exit_code} ({signal.strsignal(-exit_code)})"
        raise CrashError(f"{step.title}: {reason}" if step.title else reason)

    @property
    def _templates(self) -> list[Template]:
        arguments = (each for step in self._steps for each in step.arguments)
        return [*arguments, *(template for template, _ in self._decks.values())]

    def _new_folder(self) -> Path:
        parent = self._runs_dir
        try:
            # On another machine the study's folder is missing, and is not ours to make.
            if parent and (self._study_dir.is_dir() or not parent.is_relative_to(self._study_dir)):
                parent.mkdir(parents=True, exist_ok=True)
                return Path(tempfile.mkdtemp(prefix="run-", dir=parent))
            return Path(tempfile.mkdtemp(prefix="surrogate-rare-run-"))
        except OSError as error:
            raise SetupError(f"Cannot make a folder for the run: {error}. Set runs_dir.") from None

    def _locate(self, program: str, folder: Path, home: Path) -> str:
        """Looked for only now, since on a cluster the workers alone may have it."""
        if os.path.dirname(program):
            for path in (folder / program, home / program):
                if os.path.exists(path):
                    return str(path)
            raise SetupError(f"command: {missing_file(self._study_dir / program, 'program')}")
        if found := shutil.which(program):
            return os.path.abspath(found)
        known = [f"{{study_dir}}/{program}"] if (self._study_dir / program).is_file() else []
        nearest = known or get_close_matches(program, _programs_on_path(), n=1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else "Install it, or give its full path."
        raise SetupError(
            f"command: the program {program!r} is not on the PATH of {socket.gethostname()}. {hint}"
        )

    def _gather(
        self, field: str, paths: Paths, suffixes: tuple[str, ...]
    ) -> list[tuple[str, Path, Copy]]:
        """Each file's name in the run's folder, its path and its content."""
        found: dict[str, Path] = {}
        for name, path in _named_paths(field, paths, suffixes):
            source = self._study_dir / os.path.expanduser(path).removeprefix("{study_dir}/")
            if not os.path.exists(source):
                raise InputError(f"{field}: {missing_file(source)}")
            inner = sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]
            for each in (each for each in inner if _is_content(each.relative_to(source))):
                target = (name / each.relative_to(source)).as_posix()
                if found.setdefault(target, each) != each:
                    raise InputError(f"{field}: two files would both be named {target}.")
        if sum(path.stat().st_size for path in found.values()) > MAX_BYTES:
            raise InputError(
                f"{field} come to more than the limit of {MAX_BYTES // MEGABYTE} MB. Let the "
                "program read large files where they are, through {study_dir}."
            )
        return [(name, path, Copy.read(path)) for name, path in found.items()]

    def _named_files(self) -> Iterator[str]:
        """Data that the command or a deck names under `{study_dir}`, such as a large mesh."""
        for template in self._templates:
            ends = r"\"'\n" + (r"\s,;)" if template.is_deck else "")
            for name in re.findall(rf"\{{study_dir\}}[/\\]([^{ends}]+)", template.text):
                is_log = Path(name).name.rpartition(".")[2] in _LOG_ENDINGS
                if os.path.isfile(self._study_dir / name) and not is_log:
                    yield name


def _named_paths(field: str, paths: Any, suffixes: tuple[str, ...]) -> Iterator[tuple[Path, str]]:
    paths = [paths] if isinstance(paths, str | PathLike) else paths
    try:
        if isinstance(paths, Mapping):
            pairs = [(Path(name), os.fspath(path)) for name, path in paths.items()]
        else:
            pairs = [(_run_name(PurePath(path), suffixes), os.fspath(path)) for path in paths]
    except TypeError:
        raise InputError(f"{field} must be a list of paths, not {paths!r}.") from None
    for name, path in pairs:
        outside = name.anchor or ".." in name.parts or "\0" in f"{name}{path}"
        if outside or str(name) in (STDOUT, STDERR) or not name.parts:
            raise InputError(f"{field}: {str(name)!r} cannot be a name inside a run's folder.")
        yield name, path


def _is_content(path: PurePath) -> bool:
    """File managers, editors and Python leave things in a folder that are no part of a model."""
    return not (_CLUTTER & set(path.parts) or path.name.endswith(("~", ".swp")))


def _run_name(path: PurePath, suffixes: tuple[str, ...]) -> Path:
    return Path(path.stem if path.suffix in suffixes else path.name)


def _as_template(file: Copy, path: Path) -> Template:
    """Bytes pass through unchanged, but for the marks and UTF-16 that no solver reads."""
    encoding = marked_encoding(file.content)
    errors = "replace" if encoding else "surrogateescape"
    return Template(file.content.decode(encoding or "utf-8", errors), path.name)


def _last_words(folder: Path) -> str:
    for log in (STDERR, STDOUT):
        with suppress(OSError), open(folder / log, "rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 4096))
            lines = [line.strip() for line in file.read().decode(errors="replace").splitlines()]
            if text := " | ".join([line for line in lines if line][-4:]):
                return ": " + "".join(c if c.isprintable() else " " for c in text[-400:])
    return ""


def _is_full(folder: Path) -> bool:
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return False
    return usage.free < FULL_DISK < usage.total  # some file systems report no size at all


def _programs_on_path() -> set[str]:
    names: set[str] = set()
    for folder in os.get_exec_path():
        with suppress(OSError):
            names.update(os.listdir(folder))
    return names
