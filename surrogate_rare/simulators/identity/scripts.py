"""Finding the scripts that a script calls, imports or includes, by the names in its text.

Any other file that it names could as well be a log as an input, so it is listed and not watched.
"""

import ast
import os
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from glob import glob
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path, PurePosixPath

from surrogate_rare.errors import InputError
from surrogate_rare.files.text import MEGABYTE
from surrogate_rare.simulators.identity.code import digest_of_script, is_remark, parsed
from surrogate_rare.simulators.identity.fingerprint import Fingerprint, digest_of_file
from surrogate_rare.simulators.identity.libraries import is_installed

LONGEST_SCRIPT = 2 * MEGABYTE  # a longer text is searched for includes alone
LONGEST_TEXT = 64 * MEGABYTE
MOST_NAMES = 5000  # looked up for one text; a table of labels has no end of them

_CODE = {
    ".awk", ".bash", ".bat", ".c", ".cc", ".cmd", ".cpp", ".csh", ".dll", ".edp", ".exe", ".f",
    ".f90", ".for", ".geo", ".gp", ".h", ".jar", ".jl", ".jou", ".jq", ".js", ".ksh", ".lua", ".m",
    ".mac", ".mjs", ".mk", ".mo", ".mos", ".pl", ".pm", ".ps1", ".py", ".r", ".rb", ".sce", ".sed",
    ".sh", ".so", ".tcl", ".vbs", ".wl", ".zsh",
}  # fmt: skip
# Languages that name a file without its ending.
_IMPLIED = {".m": ".m", ".pl": ".pm", ".pm": ".pm", ".rb": ".rb", ".js": ".js", ".lua": ".lua"}
_SYSTEM = (
    "/bin", "/sbin", "/lib", "/lib64", "/etc", "/proc", "/sys", "/usr/bin", "/usr/sbin", "/usr/lib",
    "/usr/local/bin", "/usr/share",
)  # fmt: skip
_PROGRAM_MARKS = (b"#!", b"\x7fELF")
_WORD = re.compile(r"[\w./\\*+~-]+")
_NUMBER = re.compile(r"(?!\.\.$)[\W\d]*(?:\d\.?[eEdD][-+]?\d+)?")  # or mere signs
_QUOTED = re.compile(r"""["']([^"'\n]+)["']""")
_REMARK = re.compile(r"^[ \t]*(?:#(?!include)|%|//|\*\*|\* ).*|[ \t]#[ \t].*", re.MULTILINE)
_READ = re.compile(
    r"(?:^[ \t]*[.*#`@]?include\b|^[ \t]*\.(?:lib|inc)\b|^[ \t]*/input\b|\bsource\b"
    r"|(?:^|[;&])[ \t]*\.[ \t]|\b[gm]?(?:awk|sed|jq|make)\b[^|;\n]*?[ \t]-f)([^|;&<>\n]*)",
    re.MULTILINE | re.IGNORECASE,
)
_INCLUDE = re.compile(rb"\n[ \t]*[.*#](?:include|inc|lib)\b[^\n]*", re.IGNORECASE)
_WRITTEN = re.compile(r"""(?:>|\btee(?: -a)? | -o )[ \t]*((?:"[^"\n]*"|[^\s;|&"])+)""")
_WRITERS = {"write_text", "write_bytes", "touch"}
_COPIERS = {"copy", "copy2", "copyfile", "move"}


class Scripts:
    """Names are looked up in `folders`, beside the script, and in folders that a script names."""

    def __init__(self, folders: Iterable[Path], known: Iterable[Path] = ()) -> None:
        self.found: dict[Path, None] = {}
        self._folders = list(dict.fromkeys(folders))
        self._homes = self._folders.copy()
        self._known = set(map(_plain, known))
        self._data: dict[Path, None] = {}
        self._libraries: dict[str, None] = {}
        self._followed: set[Path] = set()

    def name_of(self, path: Path) -> str:
        """The same wherever the study's folder is moved to."""
        homes = [home for home in self._homes if path.is_relative_to(home)]
        return path.relative_to(homes[0]).as_posix() if homes else f".../{path.name}"

    def fingerprint(self) -> Fingerprint:
        parts: dict[str, str] = {}
        for path in self.found:
            part = f"the file {self.name_of(path)}"
            while part in parts:
                part += "'"
            with suppress(InputError):
                parts[part] = digest_of_path(path)
        data = [self.name_of(path) for path in self._data if path not in self.found]
        unwatched = [f"the file {name}, which could be an input or a log" for name in data]
        return Fingerprint(
            parts, [*unwatched, *map("the installed library {}".format, self._libraries)]
        )

    def follow_file(self, path: Path) -> None:
        if path not in self._followed:
            self._followed.add(path)
            with suppress(OSError):
                if path.stat().st_size <= LONGEST_TEXT:
                    self.follow(path.name, path.read_bytes(), path.parent)

    def follow(self, name: str, content: bytes, beside: Path | None = None) -> None:
        """Any text may include a file. Only a script runs others."""
        if b"\0" in content[:4096]:
            return
        suffix, first_line = Path(name).suffix.lower(), content[:200].partition(b"\n")[0]
        is_script = suffix in _CODE or first_line.startswith(b"#!") or not suffix
        if not is_script or len(content) > LONGEST_SCRIPT:
            content = b"\n".join(_INCLUDE.findall(b"\n" + content))
        elif (suffix == ".py" or b"python" in first_line) and (tree := parsed(content)):
            remarks = {getattr(each, "value", None) for each in ast.walk(tree) if is_remark(each)}
            texts = [
                each.value
                for each in ast.walk(tree)
                if isinstance(each, ast.Constant)
                and isinstance(each.value, str)
                and each not in remarks
            ]
            return self.follow_python(texts, _imports(tree), set(written_by(tree)), beside)
        self.follow_text(content.decode(errors="replace"), beside, _IMPLIED.get(suffix))

    def follow_python(
        self,
        texts: Iterable[str],
        modules: Iterable[str],
        written: Collection[str],
        beside: Path | None = None,
    ) -> None:
        names = [name for text in texts for name in (text, *_WORD.findall(text))]
        self._follow_names(names, (), written, beside)
        for module in modules:
            self._follow_module(module, beside)

    def follow_text(self, text: str, beside: Path | None, implied: str | None = None) -> None:
        text = _REMARK.sub("", text)
        names = _names(text)
        if implied:
            names += [re.sub(r"::|(?<=\w)\.", "/", name) + implied for name in _dotted(text)]
        written = {PurePosixPath(n).name for each in _WRITTEN.findall(text) for n in _names(each)}
        for variable, value in re.findall(r"^[ \t]*(\w+)=(.*)", text, re.MULTILINE):
            if variable in written:
                written |= {PurePosixPath(name).name for name in _names(value)}
        # Of a line that reads a file, the last word may be the data that it is applied to.
        read = [_first_argument(each) for each in _READ.findall(text)]
        self._follow_names(names, {name for each in read for name in _names(each)}, written, beside)
        modules = re.findall(r"\s-m\s+([\w.]+)", text)
        for module in [*modules, *(f"{each}.__main__" for each in modules)]:
            self._follow_module(module, beside)
        for source, taken in re.findall(r"(?:\bfrom ([\w.]+) )?\bimport ([\w.]+)", text):
            self._follow_module(f"{source}.{taken}" if source else taken, beside)

    def _follow_names(
        self, names: list[str], read: Collection[str], written: Collection[str], beside: Path | None
    ) -> None:
        names = [name for name in dict.fromkeys(names) if not _NUMBER.fullmatch(name)]
        names = sorted(names, key=lambda name: Path(name).suffix.lower() not in _CODE)[:MOST_NAMES]
        for name in names:
            for path in self._resolve(name, beside, whole=True):
                if os.path.isdir(path) and path not in self._folders and not _is_system(path):
                    self._folders.append(path)
        for name in names:
            for path in filter(os.path.isfile, self._resolve(name, beside)):
                if path.name not in written and not _is_system(path):
                    if name in read or _is_code(path):
                        self._add(path)
                    elif path not in self._known:
                        self._data[path] = None

    def _resolve(self, name: str, beside: Path | None, *, whole: bool = False) -> list[Path]:
        """`$HERE/lib/post.awk` starts with a folder that we cannot know, so try its ends too."""
        parts = PurePosixPath(name.replace("\\", "/")).parts
        if not parts or "\0" in name or "\n" in name or (whole and "*" in name):
            return []
        ends = [Path(os.path.expanduser(name))] if name[0] in "/~" else []
        ends += [Path(*parts[at:]) for at in range(parts[0][0] == "/", len(parts))]
        for end in ends:
            found: list[Path] = []
            for folder in filter(None, dict.fromkeys([beside, *self._folders])):
                if "*" in name:  # `steps/*.sh`, but not every script beside the study
                    if end.suffix.lower() in _CODE and len(end.parts) > 1:
                        found += [folder / each for each in sorted(glob(str(end), root_dir=folder))]
                elif os.path.exists(folder / end):
                    found.append(folder / end)
                if found:
                    return list(map(_plain, found))
        return []

    def _follow_module(self, module: str, beside: Path | None) -> None:
        """With the packages that hold it. Its last part may be a name inside a module."""
        level, parts = len(module) - len(module.lstrip(".")), module.lstrip(".").split(".")
        paths = [*os.environ.get("PYTHONPATH", "").split(os.pathsep), *sys.path[1:]]
        folders = [*filter(None, [beside]), *self._folders, *map(Path, filter(None, paths))]
        if level:
            folders = [beside.joinpath(*[".."] * (level - 1))] if beside else []
        for folder in folders:
            stems = [folder.joinpath(*parts[: at + 1]) for at in range(len(parts))]
            endings = (".py", f"{os.sep}__init__.py", *EXTENSION_SUFFIXES)
            files = [f"{stem}{end}" for stem in stems for end in endings]
            if found := [_plain(Path(file)) for file in files if os.path.isfile(file)]:
                if not is_installed(str(found[0])):
                    for path in found:
                        self._add(path)
                elif parts[0] not in sys.stdlib_module_names:
                    self._libraries[parts[0]] = None
                return

    def _add(self, path: Path) -> None:
        if path not in self._known and path not in self.found:
            self.found[path] = None
            self.follow_file(path)


def digest_of_path(path: Path) -> str:
    with suppress(OSError):
        if path.stat().st_size <= LONGEST_TEXT:
            return digest_of_script(path.name, path.read_bytes())
    return digest_of_file(path)


def written_by(tree: ast.AST | None) -> Iterator[str]:
    """The names of the files that Python code writes, such as a script made for each run."""
    nodes = list(ast.walk(tree)) if tree else []
    targets: list[ast.AST] = []
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        name = getattr(call.func, "attr", getattr(call.func, "id", None))
        texts = [getattr(each, "value", None) for each in call.args]
        texts += [getattr(each.value, "value", None) for each in call.keywords]
        writes = any(isinstance(each, str) and re.fullmatch("[wax][bt+]*", each) for each in texts)
        if name in _WRITERS or (name == "open" and writes):
            targets += [call.func, *call.args[:1]] if name == "open" else [call.func]
        elif name in _COPIERS:
            targets += call.args[1:2]
    names = {node.id for each in targets for node in ast.walk(each) if isinstance(node, ast.Name)}
    for node in nodes:
        if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", None) in names:
            targets.append(node.value)
    for node in (node for each in targets for node in ast.walk(each)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield PurePosixPath(node.value).name


def _imports(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = "." * node.level + (f"{node.module}." if node.module else "")
            yield from (source + each.name for each in node.names)
        elif isinstance(node, ast.Call) and "import" in getattr(
            node.func, "attr", getattr(node.func, "id", "")
        ):
            yield from (str(each.value) for each in node.args[:1] if isinstance(each, ast.Constant))


def _names(text: str) -> list[str]:
    return [*_WORD.findall(text), *(each for each in _QUOTED.findall(text) if " " in each)]


def _dotted(text: str) -> list[str]:
    return re.findall(r"(?:\.{1,2}/)*\w+(?:(?:::|[./])\w+)*", text)


def _first_argument(text: str) -> str:
    text = re.sub(r"\$\([^)]*\)|`[^`]*`|^[ \t,]*(?:(?i:input)[ \t]*=[ \t]*)?", "", text)
    return match[0] if (match := re.match(r"""(?:"[^"]*"|'[^']*'|[^\s"'])+""", text)) else ""


def _plain(path: Path) -> Path:
    return Path(os.path.abspath(path))


def _is_code(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return path.suffix.lower() in _CODE or file.read(4).startswith(_PROGRAM_MARKS)
    return False


def _is_system(path: Path) -> bool:
    """Installed things are upgraded without a word, and that is no edit of the model."""
    is_in_environment = path.parent.name in ("bin", "Scripts") and (
        os.path.exists(path.parent.with_name("pyvenv.cfg"))
        or path.parent.parent == Path(sys.prefix)
    )
    return is_in_environment or is_installed(str(path)) or any(map(path.is_relative_to, _SYSTEM))
