"""A system that evolves at random, and fails if its output ever passes a threshold."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError, require_count, require_number
from surrogate_rare.inputs.named import Normal
from surrogate_rare.problem import Problem

Field = Callable[[np.ndarray, float], Any]


@dataclass(frozen=True, eq=False)
class Process:
    """A Markov process on a grid of times, advanced for many paths at once.

    Args:
        step: `step(state, time, noise)` is the state one time step after `time`. `state` has a row
            a path, and `noise` holds `n_noises` standard normal draws for each. All randomness
            must come from `noise`.
        start: The state at time 0, or a function from one such `noise` array to the states.
        output: From states to one number a path. By default, the first column.
        n_noises: By default, as many as the state has columns.
        fails_above, fails_below: Exactly one. The output is checked at the times of the grid.
    """

    step: Callable[[np.ndarray, float, np.ndarray], Any]
    _: KW_ONLY
    start: Any
    duration: float
    n_steps: int
    output: Callable[[np.ndarray], Any] | None = None
    n_noises: int | None = None
    fails_above: float | None = None
    fails_below: float | None = None

    def __post_init__(self) -> None:
        if (self.fails_above is None) == (self.fails_below is None):
            raise InputError("Give exactly one of fails_above and fails_below.")
        side = "fails_below" if self.fails_above is None else "fails_above"
        require_number(side, getattr(self, side))
        _time_step(self.duration, self.n_steps)
        object.__setattr__(self, "n_steps", int(self.n_steps))
        if not callable(self.step) or not (self.output is None or callable(self.output)):
            raise InputError("step and output must be functions of a batch of states.")
        if not callable(self.start):
            for value in (start := np.atleast_1d(np.array(self.start, dtype=object))):
                require_number("start", value)
            object.__setattr__(self, "start", start.astype(float))
        elif self.n_noises is None:
            raise InputError("n_noises must be given when start is a function.")
        count = len(self.start) if self.n_noises is None else self.n_noises
        object.__setattr__(self, "n_noises", require_count("n_noises", count))

    @classmethod
    def euler(
        cls, drift: Field, diffusion: Field, *, duration: float, n_steps: int, **rest: Any
    ) -> "Process":
        """The Euler scheme for dX = drift(X, t) dt + diffusion(X, t) dW.

        `diffusion` gives a scale for each column of the state, or a matrix for each path, of shape
        (paths, columns, n_noises). The other arguments are those of `Process`.
        """
        if not (callable(drift) and callable(diffusion)):
            raise InputError("drift and diffusion must be functions of the state and the time.")
        length = _time_step(duration, n_steps)

        def step(state: np.ndarray, time: float, noise: np.ndarray) -> np.ndarray:
            scale = np.asarray(diffusion(state, time)) * math.sqrt(length)
            kick = (scale @ noise[:, :, None])[:, :, 0] if scale.ndim == 3 else scale * noise
            return state + np.asarray(drift(state, time)) * length + kick

        return cls(step, duration=duration, n_steps=n_steps, **rest)

    @property
    def sign(self) -> float:
        """A path's score is its output times this, so that higher is worse."""
        return -1.0 if self.fails_above is None else 1.0

    @property
    def failing_score(self) -> float:
        return self.sign * float(self.fails_above or self.fails_below or 0.0)

    @property
    def noise_width(self) -> int:
        return self.n_noises or 0

    def time(self, index: Any) -> Any:
        return index * self.duration / self.n_steps

    def first_states(self, noise: np.ndarray) -> np.ndarray:
        if not callable(self.start):
            return np.tile(self.start, (len(noise), 1))
        states = np.array(self.start(noise), dtype=float)
        if states.ndim != 2 or len(states) != len(noise):
            raise InputError(f"start gave shape {states.shape}; it must give one row a path.")
        return states

    def advance(self, states: np.ndarray, index: int, noise: np.ndarray) -> np.ndarray:
        following = np.asarray(self.step(states, self.time(index), noise), dtype=float)
        if following.shape != states.shape:
            raise InputError(
                f"step gave shape {following.shape} for states of shape {states.shape}. They "
                "must match: one row a path, even for a state of one number."
            )
        return following

    def score(self, states: np.ndarray) -> np.ndarray:
        values = states[:, 0] if self.output is None else np.asarray(self.output(states), float)
        if values.shape not in ((len(states),), (len(states), 1)):
            raise InputError(f"output gave shape {values.shape}; it must give one number a path.")
        if not np.isfinite(values).all():
            raise SimulatorError(
                "A path's output is not finite, so it is neither safe nor failed. Shorten the "
                "time step, or make the output a number past the threshold there."
            )
        return self.sign * values.reshape(-1)

    def as_problem(self) -> Problem:
        """The same question with every noise draw as an input, for any method of `sr.estimate`.

        That is `n_steps * n_noises` inputs, so a surrogate suits it only over a few steps.
        """

        def worst_output(x: np.ndarray) -> np.ndarray:
            noises = x.reshape(len(x), -1, self.noise_width)
            states = self.first_states(noises[:, 0])
            peak = self.score(states)
            for index in range(self.n_steps):
                states = self.advance(states, index, noises[:, index - self.n_steps])
                peak = np.maximum(peak, self.score(states))
            return self.sign * peak

        steps = range(0 if callable(self.start) else 1, self.n_steps + 1)
        names = (f"noise_{step}_{i + 1}" for step in steps for i in range(self.noise_width))
        return Problem(
            worst_output,
            dict.fromkeys(names, Normal(mean=0, std=1)),
            fails_above=self.fails_above,
            fails_below=self.fails_below,
        )


def _time_step(duration: float, n_steps: int) -> float:
    if require_number("duration", duration) <= 0:
        raise InputError(f"duration must be positive, not {duration!r}.")
    return duration / require_count("n_steps", n_steps)
