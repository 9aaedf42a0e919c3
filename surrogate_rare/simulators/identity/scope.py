"""What counts as the model's own code, and what that code has been seen to do."""

import builtins
import linecache
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import redirect_stdout, suppress
from importlib import import_module
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.identity.code import digest_of_definition, tree_of_file
from surrogate_rare.simulators.identity.fingerprint import IF_SEEN, Fingerprint, digest_of_file
from surrogate_rare.simulators.identity.libraries import is_installed, package_of
from surrogate_rare.simulators.identity.scripts import Scripts, written_by
from surrogate_rare.simulators.identity.usage import usage_of

_NEVER_THE_MODEL = {"numpy", "scipy", "torch", "sklearn", "pandas", "numba", "jax", "joblib"}
_CONSTRUCTORS = ("__init__", "__post_init__")
_LONGEST_NAME = 4096


class Scope:
    """It only grows, as a survey meets more code."""

    def __init__(self, model: Any) -> None:
        self.replaced: set[str] = set()  # places, as `usage` writes them
        self.altered: set[str] = set()
        self.variables: set[str] = set()
        self.words: set[str] = set()  # what may name an attribute
        self.called: set[str] = set()  # the same, in code that a run can reach
        self._texts: set[str] = set()
        self._unfound: set[str] = set()  # modules
        self._libraries: set[str] = set()
        self._sources: set[str] = set()
        self._memory: dict[tuple[int, Any], tuple[Any, Any]] = {}
        self._home = _home_of(model)

    @property
    def size(self) -> int:
        return sum(map(len, (self.replaced, self.altered, self.variables, self.words, self.called)))

    def owns(self, value: Any) -> bool:
        """Whether a function, class or module, or an object's class, is the user's."""
        if isinstance(value, FunctionType):
            space = value.__globals__
        elif isinstance(value, ModuleType):
            space = vars(value)
        else:
            kind = value if isinstance(value, type) else type(value)
            if kind.__module__ == "builtins":  # also what `exec` makes in an empty namespace
                has_code = any(isinstance(each, FunctionType) for each in vars(kind).values())
                return has_code and not hasattr(builtins, kind.__name__)
            if kind.__module__ not in sys.modules:
                return package_of(kind.__module__) not in sys.modules.keys() | _NEVER_THE_MODEL
            space = vars(sys.modules[kind.__module__])
        file = space.get("__file__") or next(iter(space.get("__path__") or ()), None)
        return self._owns_module(str(space.get("__name__")), file)

    def _owns_module(self, name: str, file: str | None) -> bool:
        if f"{name}.".startswith(f"{self._home}."):
            return True
        if package_of(name) == "surrogate_rare" or name in sys.builtin_module_names:
            return False
        return not is_installed(file) if file else package_of(name) not in _NEVER_THE_MODEL

    def learn(self, function: FunctionType, *, is_called: bool) -> None:
        """A method that no run calls, or one that sets an object up, leaves its values watched."""
        code = function.__code__
        usage = usage_of(code)
        self._sources.add(code.co_filename)
        self.variables |= usage.variables
        self.words |= usage.attributes
        for text in usage.texts:
            self.note_text(text)
        is_constructor = code.co_name in _CONSTRUCTORS
        if is_called and not is_constructor:
            self.called |= usage.attributes | usage.texts
        for write in usage.writes if is_called else ():
            if not (is_constructor and write.root in code.co_varnames):
                (self.replaced if write.replaces else self.altered).add(write.place)

    def note_text(self, text: str) -> None:
        if len(text) < _LONGEST_NAME:
            self._texts.add(text)
            self.words |= {text} if text.isidentifier() else set()

    def remembered(self, value: Any, work: Callable[[Any], Any]) -> Any:
        key = (id(value), work.__name__)
        if key not in self._memory:
            self._memory[key] = (value, work(value))
        return self._memory[key][1]

    def library_name(self, value: Any) -> str:
        """Without the private module that holds it, which moves from release to release."""
        is_module = isinstance(value, ModuleType)
        self._libraries.add(package_of(value.__name__ if is_module else _module_name(value)))
        return str(value.__name__)

    def libraries(self) -> list[str]:
        names = self._libraries - sys.stdlib_module_names - {"surrogate_rare", "None"}
        return [f"the installed library {name}" for name in sorted(names)]

    def compiled(self, file: str) -> str:
        with suppress(InputError):
            return digest_of_file(Path(file))
        return Path(file).name

    def imports_of(self, function: FunctionType) -> list[tuple[str, tuple[str, ...]]]:
        usage = usage_of(function.__code__)
        if not {"import_module", "__import__"} & (usage.variables | usage.attributes):
            return usage.imports
        held = [function.__globals__.get(key) for key in sorted(usage.variables)]
        texts = [*sorted(usage.texts), *(each for each in held if isinstance(each, str))]
        names = [text for text in texts if all(map(str.isidentifier, text.split(".")))]
        return [*usage.imports, *((name, ()) for name in names)]

    def imported(
        self, function: FunctionType, name: str, taken: tuple[str, ...]
    ) -> Iterator[ModuleType | None]:
        """Imports the user's modules now, as the first run would. `None` if that fails."""
        try:
            name = resolve_name(name, function.__globals__.get("__package__"))
            top = package_of(name)
            if top in sys.modules:
                is_own = self.owns(sys.modules[top])
            elif spec := find_spec(top):
                folders = spec.submodule_search_locations or ()
                file = spec.origin if spec.has_location else next(iter(folders), None)
                is_own = file is not None and self._owns_module(top, file)
            else:
                raise ImportError(name)
            if not is_own:
                self._libraries.add(top)
                return
            with redirect_stdout(sys.stderr):
                __import__(name, fromlist=taken)
            modules = [import_module(top), import_module(name)]
        except (Exception, SystemExit):
            self._unfound.add(name)
            yield None
        else:
            yield from modules

    def definitions(self, origins: Iterable[tuple[str, str, int]]) -> dict[str, str]:
        parts = {}
        for file, name, identity in sorted(origins):
            files = {file} | {
                space["__file__"]
                for module in list(sys.modules.values())
                if id((space := getattr(module, "__dict__", {})).get(name, self)) == identity
                and space.get("__file__")
                and self.owns(module)
            }
            for each in sorted(files):
                if found := digest_of_definition(each, name):
                    where = f" in {Path(each).name}" if os.path.isfile(each) else ""
                    parts[f"the definition of {name}{where}"] = IF_SEEN + found
        return parts

    def files(self) -> Fingerprint:
        """The scripts that its texts name, and modules that it finds only as it runs."""
        sources = sorted(each for each in self._sources if linecache.getlines(each))
        homes = [Path(each).parent for each in sources if os.path.isfile(each)]
        scripts = Scripts([*homes, Path.cwd()], known=map(Path, sources))
        written = {name for each in sources for name in written_by(tree_of_file(each))}
        scripts.follow_python(sorted(self._texts), sorted(self._unfound), written)
        found = scripts.fingerprint()
        return Fingerprint({key: IF_SEEN + each for key, each in found.items()}, found.unwatched)


def _module_name(value: Any) -> str:
    return str(getattr(value, "__module__", None) or type(value).__module__)


def _home_of(model: Any) -> str | None:
    """A model may itself be installed. Then its package is the user's code all the same."""
    for _ in range(20):
        wrappers = ("func", "__func__", "__wrapped__", "pyfunc")
        is_wrapper = package_of(type(model).__module__) in ("builtins", "functools", "numpy")
        held = [getattr(model, key) for key in wrappers if is_wrapper and hasattr(model, key)]
        model = held[0] if held else model
    module = _module_name(model)
    package = package_of(module)
    if package == "surrogate_rare":
        return "surrogate_rare.cases" if module.startswith("surrogate_rare.cases") else None
    return None if package in _NEVER_THE_MODEL | sys.stdlib_module_names else package
