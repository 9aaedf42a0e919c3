"""The user's code that a command runs from where it lies, beside the study."""

import os
import socket
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from surrogate_rare.errors import InputError
from surrogate_rare.files.text import missing_file
from surrogate_rare.simulators.copies import Copy
from surrogate_rare.simulators.identity import Fingerprint
from surrogate_rare.simulators.identity.code import digest_of_script
from surrogate_rare.simulators.identity.scripts import LONGEST_TEXT, Scripts, digest_of_path
from surrogate_rare.simulators.models import SetupError

_SCRIPT_SUFFIXES = (".py", ".sh", ".m", ".jl", ".r", ".pl", ".rb", ".tcl", ".js", ".bat", ".ps1")


class CodeInPlace:
    """The scripts that a command names, and all that these or the copied files call or include.

    Args:
        copied: By its name in a run's folder, each template's or file's path and content.
        data: Files that the command or a deck names, which are watched already.
    """

    def __init__(
        self,
        study_dir: Path,
        steps: Sequence[Sequence[str]],
        copied: Mapping[str, tuple[Path, Copy]],
        data: Collection[str],
    ) -> None:
        self._study_dir = study_dir
        self.named = dict(each for words in steps for each in self._named(words, copied))
        paths = [study_dir / name for name in (*self.named, *data)]
        scripts = Scripts([study_dir], known=[*paths, *(path for path, _ in copied.values())])
        for words in steps:
            scripts.follow_text(" ".join(f'"{w}"' if " " in w else w for w in words), None)
        for path in paths:
            scripts.follow_file(path)
        for name, (_, file) in copied.items():
            scripts.follow(name, file.content)
        for name in copied:  # the run finds its own copy first
            scripts.found.pop(study_dir / name, None)
        self._scripts, self.paths = scripts, [*paths, *scripts.found]
        self._copies = self.named.copy()  # for a machine that lacks the study's folder
        for path in scripts.found:
            with suppress(OSError, InputError):
                if path.is_relative_to(study_dir) and path.stat().st_size <= LONGEST_TEXT:
                    self._copies[scripts.name_of(path)] = Copy.read(path)

    def fingerprint(self) -> Fingerprint:
        """As the files are now, which is what a run would use."""
        found = self._scripts.fingerprint()
        for name, file in self._copies.items():
            path = self._study_dir / name
            now = digest_of_path(path) if path.is_file() else digest_of_script(name, file.content)
            found[f"the file {name}"] = now
        return found

    def home_for(self, folder: Path) -> Path:
        """What `{study_dir}` stands for in the run that starts in `folder`."""
        needed = self.named or self._copies
        if all((self._study_dir / name).is_file() for name in needed):
            self._refuse_edits()
            return self._study_dir
        for name, file in self._copies.items():
            file.write(folder / ".study" / Path(name).relative_to(Path(name).anchor))
        return folder / ".study"

    def _refuse_edits(self) -> None:
        """An edit would put two models in one journal."""
        for name, file in self._copies.items():
            path = self._study_dir / name
            now = Copy.read(path).content if path.is_file() else file.content
            if now != file.content and (
                digest_of_script(name, now) != digest_of_script(name, file.content)
            ):
                raise SetupError(
                    f"{path} on {socket.gethostname()} is not as it was when the study began. "
                    "Restore it, or start the study again."
                )

    def _named(self, words: Sequence[str], copied: Collection[str]) -> Iterator[tuple[str, Copy]]:
        for index, word in enumerate(words):
            name = word.removeprefix("{study_dir}/")
            is_script = name.lower().endswith(_SCRIPT_SUFFIXES)
            if "{" in name or Path(name).as_posix() in copied:
                continue
            path, is_anchored = self._study_dir / name, name != word
            if os.path.isfile(path):
                if index and is_script and not is_anchored and not os.path.isabs(name):
                    raise InputError(
                        f"command: each run starts in a folder of its own, which has no {name}. "
                        f"Write {{study_dir}}/{name}, or list it in files."
                    )
                # A link leads to an installed program, as a virtual environment's Python does.
                is_local = os.path.dirname(name) and not (os.path.isabs(name) or path.is_symlink())
                if is_script or (index == 0 and (is_anchored or is_local)):
                    yield name, Copy.read(path)
            elif is_anchored and (is_script or index == 0):
                raise InputError(f"command: {missing_file(path)}")
