"""Crossing between the user's NumPy arrays and our float64 tensors."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from surrogate_rare.errors import InputError

CPU = torch.device("cpu")


def to_tensor(values: Any, device: torch.device) -> Tensor:
    if isinstance(values, Tensor):
        return values.to(device=device, dtype=torch.float64)
    return torch.from_numpy(np.array(values, dtype=np.float64)).to(device)


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def resolve_device(device: str | torch.device) -> torch.device:
    """Fail now, and not after the first simulator runs, if the device cannot do float64."""
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.item()
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device {device!r} cannot be used ({error}). Try 'cpu'.") from None
    return probe.device


def normal_cdf(z: Tensor) -> Tensor:
    """Accurate in the lower tail, where `torch.special.ndtr` rounds to zero."""
    return 0.5 * torch.erfc(z * -(0.5**0.5))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Small matrices gain nothing from threads, which stall badly beside a busy solver."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(threads)
