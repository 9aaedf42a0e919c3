import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread_a_worker():
    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.fixture
def meta_default_device():
    """Any tensor made without `device=` lands on "meta", and fails as soon as it is used."""
    with torch.device("meta"):
        yield
