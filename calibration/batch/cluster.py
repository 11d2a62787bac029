"""The fits of a batch on Dask distributed. Workers get each file's content and return its fit: no disk is shared."""

import concurrent.futures
import itertools
import pickle
import time
from collections.abc import Generator, Iterator
from typing import Any

from .jobs import Job
from .work import JobResult, Recipe, fit_one

CONNECT_SECONDS = 15.0
PATIENCE_SECONDS = 300.0
"""How long a cluster may have no worker."""

_AGAIN = "Finished fits are saved, and the same command continues from them."


def run(jobs: Iterator[Job], recipe: Recipe, address: str) -> Generator[tuple[Job, JobResult], None, None]:
    """Outcomes, as they finish. The scheduler gives a lost worker's jobs to the others."""
    try:
        import cloudpickle
        import distributed
    except ImportError as error:
        raise ImportError("A scheduler needs Dask distributed: pip install 'fstjax[dask]'.") from error

    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r}. Give the address that `dask scheduler` prints, as tcp://HOST:PORT."
        ) from error

    # As bytes, a model's arrays are not rebuilt until importing this package has turned on 64-bit floats.
    packed = cloudpickle.dumps(recipe)
    running: dict[Any, Job] = {}
    suspects: list[Job] = []
    alone = False
    with client:
        staffed = time.monotonic()
        while True:
            threads = _threads(client, address)
            # Dask blames a death on every job that the worker held. So those run again at the end, one at a time.
            # Until then, two jobs to a thread keep the workers busy, and the other files stay on disk.
            due = [] if alone else list(itertools.islice(jobs, max(2 * max(threads, 1) - len(running), 0)))
            if suspects and not running and not due:
                due, alone = [suspects.pop(0)], True
            for job in due:
                running[client.submit(_fit_packed, pickle.dumps(job), packed, pure=False)] = job
            if not running:
                return
            staffed = time.monotonic() if threads else staffed
            if time.monotonic() - staffed > PATIENCE_SECONDS:
                raise ConnectionError(f"{address} has had no worker for {PATIENCE_SECONDS:g} s. Start one. {_AGAIN}")
            _wait(running)
            for future in [future for future in running if future.done()]:
                try:
                    outcome = future.result(timeout=5)
                except TimeoutError:  # its worker stopped after it finished, so it is being fitted again
                    continue
                except concurrent.futures.CancelledError as error:
                    raise ConnectionError(
                        f"The scheduler at {address} stopped or cancelled the work. {_AGAIN}"
                    ) from error
                except distributed.KilledWorker:
                    if not alone:
                        suspects.append(running.pop(future))
                        continue
                    outcome = JobResult(None, "Each worker that tried this fit died. Give the workers more memory.")
                except Exception as error:
                    outcome = JobResult(
                        None, f"A worker could not run it ({error!r}). Install the same packages there."
                    )
                yield running.pop(future), outcome


def _threads(client: Any, address: str) -> int:
    try:
        if client.status == "running":
            return int(sum(client.nthreads().values()))
    except OSError:
        pass
    raise ConnectionError(f"The scheduler at {address} stopped answering. {_AGAIN}")


def _wait(running: dict[Any, Job]) -> None:
    """Until one is done, or it is time to look at the cluster again."""
    deadline = time.monotonic() + 1
    while time.monotonic() < deadline and not any(future.done() for future in running):
        time.sleep(0.02)


def _fit_packed(job: bytes, recipe: bytes) -> JobResult:
    return fit_one(pickle.loads(job), pickle.loads(recipe))
