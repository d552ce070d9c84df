"""Run a sweep's tasks on Dask. Only the calling process reads or writes files."""

import contextlib
import itertools
import logging
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from isacjax import __version__
from isacjax.experiments.task import Result, Task, failure, run_task

try:
    import distributed
except ImportError:
    raise ImportError(
        'workers and scheduler need Dask: run pip install ".[cluster]" in a clone of isacjax'
    ) from None

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
# Enough to keep a large cluster busy, without handing the scheduler a million tasks at once.
_MOST_PENDING = 2000
_LARGEST_BATCH = 6


def run_on_cluster(
    tasks: Sequence[Task], workers: int | None, scheduler: str | None
) -> Generator[tuple[int, Result], None, None]:
    """Yield each task's index and result as it finishes. Dask reruns what a lost worker held."""
    with _client(workers and min(workers, len(tasks)), scheduler) as client:
        waiting, pending = _batches(tasks, len(client.nthreads()) or 1), {}
        finishing = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for batch in itertools.islice(waiting, count):
                job = _Job([tasks[index] for index in batch])
                future = client.submit(job, pure=False, priority=-batch[0])
                pending[future.key] = batch
                finishing.add(future)

        submit(_MOST_PENDING)
        for future in finishing:
            batch = pending.pop(future.key)
            yield from zip(batch, _results(future, len(batch)), strict=True)
            submit(1)


def _batches(tasks: Sequence[Task], workers: int) -> Iterator[list[int]]:
    """Indices of a few tasks of one solver and shape, which only one worker then has to compile."""
    size = min(_LARGEST_BATCH, len(tasks) // (4 * workers) + 1)
    for _, group in itertools.groupby(range(len(tasks)), lambda index: tasks[index].kind):
        indices = list(group)
        yield from (indices[start : start + size] for start in range(0, len(indices), size))


class _Job:
    """Tasks as a call without arguments, since Dask would look into those for its own tasks."""

    def __init__(self, tasks: list[Task]) -> None:
        self.tasks, self.version = tasks, __version__

    def __call__(self) -> list[Result]:
        if self.version != __version__:
            raise ValueError(f"it has isacjax {__version__}, and the sweep {self.version}")
        return [run_task(task) for task in self.tasks]


def _results(future: Any, count: int) -> list[Result]:
    try:
        return future.result()
    except distributed.KilledWorker:
        return [failure("KilledWorker: each worker that tried it died; is memory short?")] * count
    except (CancelledError, OSError):
        raise ConnectionError("lost the Dask scheduler: run the sweep again to resume") from None
    except Exception as error:
        raise ValueError(
            f"a Dask worker cannot run the sweep: {error}. The scheduler and every worker need "
            "the same isacjax as this process"
        ) from error


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        address = scheduler or stack.enter_context(_local_cluster(workers))
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"cannot reach a Dask scheduler at {scheduler}: {error}. Expected the address "
                f"that `dask scheduler` prints, such as tcp://{_LOOPBACK}:8786"
            ) from None
        stack.callback(client.close)
        if scheduler and not client.nthreads():
            print(f"waiting for a Dask worker to join {scheduler}", file=sys.stderr)
        yield client


def _local_cluster(workers: int | None) -> Any:
    # Dask always serves status pages. These addresses keep them off the network too.
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        worker_dashboard_address=None,
        silence_logs=logging.ERROR,
    )
