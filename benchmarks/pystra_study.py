"""One pystra study for peers.py, which answers each line of points with a line of margins."""

import json
import signal
import sys
import time
import warnings

import numpy as np
import pystra
from pystra import active_learning as learning

dimension, seed, budget, seconds = map(int, sys.argv[1:])
calls, latest = 0, float("nan")


def margins(**columns: np.ndarray) -> np.ndarray:
    global calls
    points = np.column_stack([columns[f"u{i}"] for i in range(dimension)])
    calls += len(points)
    print(json.dumps({"points": points.tolist()}), flush=True)
    return np.array(json.loads(input()))


class Watched(learning.AllCriteria):
    """Keeps the estimate so far, for a study that runs out of time."""

    def should_stop(self, history):
        global latest
        latest = history[-1].failure_probability
        return super().should_stop(history)


model = pystra.StochasticModel()
for i in range(dimension):
    model.add_variable(pystra.Normal(f"u{i}", 0, 1))
# The stopping rule that its documentation gives for the recipe of Moustapha et al. (2022).
rules = (learning.BetaBounds(consecutive=2), learning.BetaStability(consecutive=2))
study = learning.ActiveLearning(
    model,
    pystra.LimitState(margins),
    surrogate="pc_kriging",
    estimator=learning.SubsetSimulationEstimator(),
    stopping_criterion=Watched(criteria=rules),
    max_iterations=budget - max(30, 5 * dimension),
    rng=seed,
)
warnings.simplefilter("ignore")
signal.signal(signal.SIGPROF, signal.default_int_handler)
signal.setitimer(signal.ITIMER_PROF, seconds)
start, finished = time.process_time(), False
try:
    result = study.run()
    latest, finished = result.failure_probability, result.converged
except (KeyboardInterrupt, ValueError) as error:  # out of time, or the problem is refused
    print(f"pystra stopped: {error!r}", file=sys.stderr)
signal.setitimer(signal.ITIMER_PROF, 0)
print(json.dumps({"outcome": [calls, latest, time.process_time() - start, finished]}))
