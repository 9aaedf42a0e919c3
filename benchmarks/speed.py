"""The library's own time and memory, on one thread.

python benchmarks/speed.py [growth] [memory] [prediction]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import surrogate_rare as sr
from surrogate_rare.active_learning import WholeBudget
from surrogate_rare.tensors import one_thread

CHUNKS = (64, 128, 256, 512, 1024, 4096)
POINTS = 16_384
STEPS = 10


def model(x: np.ndarray) -> np.ndarray:
    """Smooth, but no polynomial, and with every input at work."""
    d = x.shape[1]
    return 4 - x.sum(1) / np.sqrt(d) + np.sin(x[:, 0] - x[:, 1]) / 2 + np.cos(x).mean(1)


def training_set(size: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    x = 2 * np.random.default_rng(0).standard_normal((size, dimension))
    return x, model(x)


def matern_kriging(x: np.ndarray, y: np.ndarray) -> sr.Kriging:
    return sr.Kriging(kernel="matern52", warp="none", max_rank=0, additive=False).fit(x, y)


def seconds_of(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 * (1 if sys.platform == "darwin" else 1024)


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def prediction() -> None:
    x, y = training_set(200, 6)
    new = np.random.default_rng(1).standard_normal((POINTS, 6))
    scikit = GaussianProcessRegressor(kernels.Matern(np.full(6, 3.0), nu=2.5), optimizer=None)
    scikit.fit(x, y)
    kernel = ScaleKernel(MaternKernel(2.5, ard_num_dims=6))
    botorch = SingleTaskGP(torch.tensor(x), torch.tensor(y)[:, None], covar_module=kernel).eval()
    square, block = torch.rand(200, 200).double(), torch.rand(max(CHUNKS), 200).double()

    @torch.no_grad()
    def posterior(rows: np.ndarray) -> Any:
        found = botorch.posterior(torch.from_numpy(rows))
        return found.mean, found.variance

    contenders = {
        "surrogate-rare": (matern_kriging(x, y).predict, [POINTS]),  # it chunks by itself
        "scikit-learn": (lambda rows: scikit.predict(rows, return_std=True), CHUNKS),
        "BoTorch": (posterior, CHUNKS[:-1]),
        "one dense matrix product": (lambda rows: block[: len(rows)] @ square, CHUNKS),
    }
    best = dict.fromkeys(contenders, (0.0, 0))
    for _ in range(5):  # in turns, so that a busy spell of the machine hits all alike
        for name, (predict, chunks) in contenders.items():
            for chunk in chunks:
                parts = np.split(new, POINTS // chunk)
                seconds = seconds_of(lambda: [*map(predict, parts)])  # noqa: B023
                best[name] = max(best[name], (POINTS / seconds, chunk))
    ratios = {name: best["surrogate-rare"][0] / rate for name, (rate, _) in best.items()}
    print("| mean and variance by | best chunk | points a second | ours over it |\n" + "|---" * 4)
    for name, (rate, chunk) in best.items():
        print(f"| {name} | {chunk} | {rate:,.0f} | {ratios[name]:.2f} |")


def _ten_million() -> tuple[float, float]:
    new = np.random.default_rng(1).standard_normal((10_000_000, 6), dtype=np.float32)
    with one_thread():
        kriging = matern_kriging(*training_set(200, 6))
        return seconds_of(lambda: kriging.predict(new)), peak_megabytes()


def memory() -> None:
    seconds, megabytes = in_a_new_process(_ten_million)
    print(f"Ten million predictions: {seconds:.0f} s, and a peak of {megabytes:.0f} MB")


def _study(size: int, candidates: int, dimension: int) -> tuple[float, list[float], float, float]:
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(dimension)}
    method = sr.ActiveLearning(stopping=WholeBudget(), probes=0)
    study = sr.Study(sr.Problem(model, inputs, fails_below=0), method)

    def step(x: np.ndarray) -> None:
        study.tell(x, model(x))
        asked.append(study.ask())

    asked = [training_set(size, dimension)[0]]
    first, *later = (seconds_of(lambda: step(asked[-1])) for _ in range(1 + STEPS))
    surrogate, new = study.result().surrogate, training_set(candidates, dimension)[0]
    with one_thread():
        return first, later, seconds_of(lambda: surrogate.predict(new)), peak_megabytes()


def growth() -> None:
    """The default method, started from runs that are already there."""
    print(
        "| runs | candidates | inputs | first step, s | later steps: median | worst"
        " | predicting the candidates, s | peak MB |\n" + "|---" * 8
    )
    for sizes in (
        (100, 100_000, 2),
        (1000, 100_000, 2),
        (100, 1_000_000, 2),
        (100, 100_000, 20),
        (1000, 100_000, 20),
    ):
        first, later, predicting, megabytes = in_a_new_process(_study, *sizes)
        figures = [f"{each:.2f}" for each in (first, np.median(later), max(later), predicting)]
        cells = [*(f"{each:,}" for each in sizes), *figures, f"{megabytes:.0f}"]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    # Prediction comes last, since a child process inherits its parent's peak.
    parts = {part.__name__: part for part in (growth, memory, prediction)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    with one_thread():
        for name in parser.parse_args().parts:
            parts[name]()
