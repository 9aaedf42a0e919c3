"""Digests of Python code that ignore comments, docstrings and layout.

The syntax tree outlives an upgrade of Python. The compiled code exists for a function typed at a
prompt, and is what really runs if the file was edited after it was loaded.
"""

import ast
import dis
import linecache
import sys
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from inspect import CO_COROUTINE, CO_GENERATOR, CO_VARARGS, CO_VARKEYWORDS
from types import CodeType
from typing import Any

from surrogate_rare.simulators.identity.fingerprint import digest

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_IDLE_FIELDS = {"ctx", "kind", "type_comment", "type_ignores", "returns"}
_UNPARSABLE = (SyntaxError, ValueError, RecursionError)


def digests_of_code(code: CodeType) -> str:
    compiled = _compiled_digest(code)
    node = _node_of(code, compiled)
    if node is None:
        linecache.checkcache(code.co_filename)
        node = _node_of(code, compiled)
    with suppress(RecursionError):
        if node is not None:
            return f"{digest(_spelt(node, named=False))} {compiled}"
    return compiled


def digest_of_script(name: str, content: bytes) -> str:
    """A checkout on Windows changes the line endings, but not the model."""
    with suppress(RecursionError):
        if name.endswith(".py") and (tree := parsed(content)):
            return digest(f"{ast.get_docstring(tree)}{_spelt(tree)}")  # it may define its options
    return digest(content.replace(b"\r\n", b"\n"))


@lru_cache(maxsize=64)
def parsed(source: str | bytes) -> ast.Module | None:
    with suppress(*_UNPARSABLE), warnings.catch_warnings(action="ignore"):
        return ast.parse(source)
    return None


def tree_of_file(filename: str) -> ast.Module | None:
    """Also of a notebook's cell."""
    return parsed("".join(linecache.getlines(filename)))


def digest_of_definition(filename: str, name: str) -> str | None:
    """Of the statements that give a module's variable its first value, and those they rest on."""
    linecache.checkcache(filename)
    statements = list(_statements(tree)) if (tree := tree_of_file(filename)) else []
    names, chosen = {name}, set[ast.stmt]()
    while new := [each for each in statements if each not in chosen and _binds(each) & names]:
        chosen.update(new)
        names |= {node.id for each in new for node in ast.walk(each) if isinstance(node, ast.Name)}
    return digest(_spelt([each for each in statements if each in chosen])) if chosen else None


def _statements(node: ast.AST) -> Iterator[ast.stmt]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.stmt):
            yield child
        if not isinstance(child, (*_FUNCTIONS, ast.ClassDef, ast.expr)):
            yield from _statements(child)


def _binds(statement: ast.stmt) -> set[str]:
    if isinstance(statement, (*_FUNCTIONS, ast.ClassDef)):
        return {statement.name}
    if not isinstance(statement, ast.Assign | ast.AugAssign | ast.AnnAssign):
        return set()
    targets: list[ast.expr] = (
        [*statement.targets] if isinstance(statement, ast.Assign) else [statement.target]
    )
    for target in targets:
        if isinstance(target, ast.Tuple | ast.List):
            targets += target.elts
        elif isinstance(target, ast.Attribute | ast.Subscript | ast.Starred):
            targets.append(target.value)
    return {target.id for target in targets if isinstance(target, ast.Name)}


def _spelt(node: Any, named: bool = True) -> str:
    """Unlike `ast.dump`, without the empty fields that each release of Python adds to."""
    if isinstance(node, list):
        return f"[{','.join(_spelt(each) for each in node if not is_remark(each))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.arg):
        return node.arg
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = (
        f"{field}={_spelt(value)}"
        for field, value in sorted(ast.iter_fields(node))
        if field not in _IDLE_FIELDS and value not in (None, []) and (named or field != "name")
    )
    return f"{type(node).__name__}({','.join(fields)})"


def is_remark(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _node_of(code: CodeType, compiled: str) -> ast.AST | None:
    """The function's source, provided that this compiles to the code that is loaded."""
    tree = tree_of_file(code.co_filename)
    for statement in tree.body if tree else ():
        if tree and _first_line(statement) <= code.co_firstlineno <= (statement.end_lineno or 0):
            # A notebook compiles each statement by itself, which can give other instructions.
            for whole in (tree, statement):
                for fresh in _compiled_in(whole):
                    is_there = fresh.co_firstlineno == code.co_firstlineno
                    if is_there and _compiled_digest(fresh) == compiled:
                        return _find(statement, fresh)
    return None


@lru_cache(maxsize=64)
def _compiled_in(node: ast.Module | ast.stmt) -> list[CodeType]:
    module = node if isinstance(node, ast.Module) else ast.Module([node], [])
    codes = []
    with suppress(*_UNPARSABLE), warnings.catch_warnings(action="ignore"):
        codes.append(compile(module, "<source>", "exec", dont_inherit=True))
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    return codes


def _first_line(node: Any) -> int:
    return min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))


def _find(statement: ast.stmt, code: CodeType) -> ast.AST | None:
    spots = [(line, start) for line, _, start, end in code.co_positions() if line and end]
    found: ast.AST | None = None
    for node in ast.walk(statement):  # outer ones first
        if isinstance(node, _FUNCTIONS):
            if (node.name, _first_line(node)) == (code.co_name, code.co_firstlineno):
                return node
        elif isinstance(node, ast.Lambda) and code.co_name == "<lambda>":
            body = node.body
            first, last = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
            if node.lineno == code.co_firstlineno and any(first <= at < last for at in spots):
                found = node
    return found


def steps_of(code: CodeType) -> list[dis.Instruction]:
    idle = ("NOP", "EXTENDED_ARG", "NOT_TAKEN")
    return [step for step in dis.get_instructions(code) if step.opname not in idle]


def _compiled_digest(code: CodeType) -> str:
    steps = steps_of(code)
    offsets = [step.offset for step in steps]  # which move with the layout of lines

    def operand(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasjrel:
            return bisect_left(offsets, step.argval)
        if step.opcode in dis.hasconst and step.arg is not None:
            return _constant(code.co_consts[step.arg])
        return step.argval

    handlers = [
        [bisect_left(offsets, offset) for offset in (each.start, each.end, each.target)]
        for each in getattr(dis.Bytecode(code), "exception_entries", ())
    ]
    counts = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount)
    flags = code.co_flags & (CO_VARARGS | CO_VARKEYWORDS | CO_GENERATOR | CO_COROUTINE)
    body = [(step.opname, operand(step)) for step in steps]
    return digest(repr((sys.version_info[:2], counts, flags, code.co_varnames, body, handlers)))


def _constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return _compiled_digest(value)
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
