"""What crosses a Dask cluster, and who is blamed when a worker dies."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from surrogate_rare.errors import InputError, require_count
from surrogate_rare.simulators import pools

distributed = pytest.importorskip("distributed")

SCHEDULER = """
import asyncio, sys
sys.modules["surrogate_rare"] = None  # as if it were not installed
from distributed import Scheduler
async def main():
    async with Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0",
        allowed_failures=0, scheduler_file=sys.argv[1],
    ) as scheduler:
        await scheduler.finished()
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A scheduler without this package, and one worker of two threads that is always restarted."""
    folder = tmp_path_factory.mktemp("cluster")
    words = [sys.executable, "-c", SCHEDULER, folder / "address"]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as scheduler:
        try:
            with distributed.Client(
                scheduler_file=folder / "address", set_as_default=False, timeout=120
            ) as client:

                async def start_worker():
                    return await distributed.Nanny(
                        json.loads((folder / "address").read_text())["address"],
                        nthreads=2,
                        host="127.0.0.1",
                        dashboard=False,
                        dashboard_address="127.0.0.1:0",
                        local_directory=folder,
                    )

                nanny = client.sync(start_worker)
                try:
                    yield client
                finally:
                    client.sync(nanny.close)
        finally:
            scheduler.kill()


def test_the_model_crosses_once_and_is_cleared_away(client):
    mesh = os.urandom(5_000_000)
    scheduler = psutil.Process(client.run_on_scheduler(os.getpid))
    before = scheduler.memory_info().rss
    pool = pools.pool_on(client, lambda at: mesh[at])
    calls = [pool.start(at) for at in range(60)]
    assert bytes(call.result() for call in calls) == mesh[:60]
    assert scheduler.memory_info().rss - before < 10 * len(mesh)
    pool.close(interrupt=False)
    held = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "surrogate-rare" not in str(held)


def test_our_results_and_errors_pass_a_scheduler_that_lacks_the_package(client):
    pool = pools.pool_on(client, lambda call: call())
    assert isinstance(pool.start(pools.WorkerDied).result(), pools.WorkerDied)
    assert isinstance(pool.start(lambda: require_count("n", 0)).exception(), InputError)
    pool.close(interrupt=False)


def test_a_finished_call_is_not_made_again_when_its_worker_dies(client, tmp_path):
    def call(size):
        with open(tmp_path / "log", "a") as log:
            print(size, file=log)
        return bytes(size) if size else os._exit(1)

    pool = pools.pool_on(client, call)
    kept = [pool.start(size) for size in (1, 1_000_000)]
    assert [len(each.result(240)) for each in kept] == [1, 1_000_000]
    assert isinstance(pool.start(0).exception(240), pools.WorkerDied)
    assert pool.start(2).result(240)
    pool.close(interrupt=False)
    made = [size for size in (tmp_path / "log").read_text().split() if size != "0"]
    assert sorted(made) == ["1", "1000000", "2"]


def test_only_the_call_that_kills_workers_is_blamed(client):
    def call(number):
        import time

        time.sleep(0.05 if number == 1 else 0.2)
        return os._exit(1) if number == 1 else number

    pool = pools.pool_on(client, call)
    calls = [pool.start(number) for number in range(4)]
    outcomes = [type(each.exception(240) or each.result()) for each in calls]
    pool.close(interrupt=False)
    assert outcomes == [int, pools.WorkerDied, int, int]
