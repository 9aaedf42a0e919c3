"""The one source of randomness: seeded, tied to a device, and never global."""

import zlib

import numpy as np
import torch
from torch import Tensor


class Random:
    """A stream of float64 draws on one device."""

    def __init__(self, seed: int, device: torch.device, path: tuple[int, ...] = ()) -> None:
        self.device = device
        self._seed, self._path = seed, path
        sequence = np.random.SeedSequence(seed, spawn_key=path)
        self.numpy = np.random.default_rng(sequence)
        self.generator = torch.Generator(device).manual_seed(int(self.numpy.integers(2**63)))

    def stream(self, *key: int | str) -> "Random":
        """An independent stream that depends on the key alone, not on the draws made so far."""
        words = (zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key)
        return Random(self._seed, self.device, (*self._path, *words))

    def root(self) -> "Random":
        """The start of the seed's own stream, for draws that must be the same at every step."""
        return Random(self._seed, self.device)

    def normal(self, *shape: int) -> Tensor:
        if self.device.type == "cpu":  # NumPy's ziggurat is faster than torch in float64
            return torch.from_numpy(self.numpy.standard_normal(shape))
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self.generator, device=self.device)

    def resample(self, weights: Tensor, size: int) -> Tensor:
        """Indices in proportion to `weights`, by systematic resampling (so in rising order)."""
        edges = weights.cumsum(0)
        steps = torch.arange(size, dtype=torch.float64, device=self.device) + self.uniform(1)
        return torch.searchsorted(edges, steps * (edges[-1] / size)).clamp_max(len(weights) - 1)
