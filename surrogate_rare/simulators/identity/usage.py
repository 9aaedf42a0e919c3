"""What a function reads, writes and imports, from its compiled code.

A place is written `name` for a variable, `.name` for an attribute of any object, and `name[key]`
or `.name[key]` for an entry of a dict at any depth in those.
"""

import dis
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType

from surrogate_rare.simulators.identity.code import steps_of

MUTATORS = {
    "add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert", "move_to_end",
    "pop", "popitem", "popleft", "remove", "setdefault", "update",
}  # fmt: skip
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_VARIABLE_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_FAST")
_ITEM_WRITES = ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR")


@dataclass(frozen=True)
class Write:
    """`root` is the variable that the target starts from, as `self` in `self.log.append(y)`."""

    place: str
    root: str
    replaces: bool  # or else it alters what is there


@dataclass
class Usage:
    variables: set[str] = field(default_factory=set)  # global ones
    attributes: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    imports: list[tuple[str, tuple[str, ...]]] = field(default_factory=list)  # with what they take
    writes: set[Write] = field(default_factory=set)


@lru_cache(maxsize=1024)
def usage_of(code: CodeType) -> Usage:
    usage, codes = Usage(), [code]
    for each in codes:
        steps = steps_of(each)
        for index, step in enumerate(steps):
            operation, value = step.opname, step.argval
            if isinstance(value, CodeType):
                codes.append(value)
            elif operation in ("LOAD_GLOBAL", "LOAD_NAME"):
                usage.variables.add(value)
            elif operation in _ATTRIBUTE_LOADS:
                usage.attributes.add(value)
            elif operation == "LOAD_CONST":
                values = value if isinstance(value, tuple) else [value]
                usage.texts |= {text for text in values if isinstance(text, str)}
            elif operation == "IMPORT_NAME":
                level, taken = steps[index - 2].argval, steps[index - 1].argval
                usage.imports.append(("." * level + value, taken or ()))
            elif operation == "STORE_GLOBAL" or (
                operation == "STORE_DEREF" and value in code.co_freevars
            ):
                usage.writes.add(Write(value, value, replaces=True))
            if write := _write_by(steps, index):
                is_local = (
                    write.root in each.co_varnames[each.co_argcount + each.co_kwonlyargcount :]
                )
                if write.place.startswith(".") or not is_local:
                    usage.writes.add(write)
    return usage


def _write_by(steps: list[dis.Instruction], index: int) -> Write | None:
    """As by `log.append(y)`, `self.cache[x] = y`, `state["calls"] += 1` or `beam.load = x`."""
    step = steps[index]
    is_mutator = step.opname in _ATTRIBUTE_LOADS and step.argval in MUTATORS
    if not (is_mutator or step.opname in ("STORE_ATTR", *_ITEM_WRITES)):
        return None
    # The steps of one chain of attributes and items all start where its first variable does.
    chain = [at for at in range(index) if _start(steps[at]) == _start(step)]
    root = holder = key = ""
    is_last_key = False
    for at in chain:
        link = steps[at]
        if link.opname.startswith(_VARIABLE_LOADS) and isinstance(link.argval, str):
            root, holder, key = link.argval, link.argval, ""
        elif link.opname in _ATTRIBUTE_LOADS:
            holder, key = f".{link.argval}", ""
        elif not (link.opname == "BINARY_SUBSCR" or link.argrepr == "[]"):
            continue
        if _end(link) == _end(step):
            continue  # `+=` reads its target first
        following = steps[at + 1]
        is_text = following.opname == "LOAD_CONST" and isinstance(following.argval, str)
        is_last_key = is_text and _start(steps[at + 2]) == _start(step)
        key = f"[{following.argval}]" if is_last_key else key
    if step.opname == "STORE_ATTR":
        return Write(f".{step.argval}", root, replaces=True)
    return Write(holder + key, root, replaces=is_last_key) if holder else None


def _start(step: dis.Instruction) -> tuple[int | None, int | None]:
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (0, 0)


def _end(step: dis.Instruction) -> tuple[int | None, int | None]:
    return (step.positions.end_lineno, step.positions.end_col_offset) if step.positions else (0, 0)
