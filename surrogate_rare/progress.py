"""Showing a study's progress: one live line on a terminal, plain lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console

from surrogate_rare.errors import InputError
from surrogate_rare.result import Step

Progress = bool | Callable[[Step], None] | None


def describe(step: Step, budget: int | None) -> str:
    text = f"calls {step.n_calls}" + (f"/{budget}" if budget else "")
    if step.value is not None:
        text += f"  threshold {step.value:.6g}"
    text += f"  probability {step.probability:.3e}"
    if step.interval:
        text += f"  interval {step.interval[0]:.3e} to {step.interval[1]:.3e}"
    return text


@contextmanager
def reporter(progress: Progress, budget: int | None) -> Iterator[Callable[[Step], None]]:
    """`True` always shows progress, on standard error; `None` only on a terminal."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function, not {progress!r}.")
    console = Console(stderr=True)
    if callable(progress):
        yield progress
    elif progress is not False and console.is_terminal:
        with console.status("first runs") as status:
            yield lambda step: status.update(describe(step, budget))
    elif progress:
        yield lambda step: print(describe(step, budget), file=sys.stderr, flush=True)
    else:
        yield lambda step: None
