"""What would go wrong between the inputs and the program, found without a run."""

from collections.abc import Iterator

import numpy as np

from surrogate_rare.problem import Problem
from surrogate_rare.simulators.command import Command
from surrogate_rare.simulators.models import SetupError
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

REACH = 5.0  # standard deviations, as far out as a study commonly goes
COARSEST = 0.01  # rounding, as a share of an input's spread or of a constant


def doubts(problem: Problem) -> Iterator[str]:
    model, space = problem.model, problem.space
    if not isinstance(model, Command):
        return
    for name in model.unused(list(problem.inputs)):
        yield f"no placeholder passes the input {name!r} to the program."
    u = np.outer([-REACH, REACH, *np.linspace(-1.6, 1.6, 14)], np.ones(space.dimension))
    x = to_numpy(space.to_physical(to_tensor(u, CPU)))
    try:
        passed = [model.as_passed(space.names.arguments(row)) for row in x]
    except SetupError as error:
        yield f"the study may stop at a point such as this. {error}"
        return
    for name, values in space.columns(x[2:]).items():
        if name in space.names.texts or name in space.names.terms:
            continue
        seen = np.array([point[name] for point in passed[2:]])
        scale = abs(values[0]) if name in space.constants else values.std()
        if (errors := np.abs(seen - values)).max() > COARSEST * scale:
            worst = errors.argmax()
            yield (
                f"{name} = {values[worst]:.9g} reaches the program as {seen[worst]:.9g}. "
                "Give its placeholder more digits."
            )
