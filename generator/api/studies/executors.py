"""Where runs happen: in local processes, or on a Dask cluster."""

import queue
from asyncio import CancelledError
from collections.abc import Generator
from typing import Any

from ...errors import InputError, SolveError
from ...runtime.workers import Workers
from .run import Row, Run, failed

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 60


def run_locally(runs: dict[str, Run], jobs: int) -> Generator[tuple[str, Row], None, None]:
    with Workers(min(jobs, len(runs))) as workers:
        for key, row in workers.run(runs.items(), None, survive=True):
            yield key, failed(row) if isinstance(row, Exception) else row


def run_on_dask(runs: dict[str, Run], address: str) -> Generator[tuple[str, Row], None, None]:
    """The scheduler gives the runs of a lost worker to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler: Dask is not installed. Install pricemaker with its `dask` extra.") from None
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"scheduler: no Dask scheduler answers at {address} ({error}).") from None
    with client:
        keys = {client.submit(run, key=f"pricemaker-{key}-{client.id}"): key for key, run in runs.items()}
        finished: queue.Queue[Any] = queue.Queue()
        for future in keys:
            future.add_done_callback(finished.put)
        idle = 0.0
        while keys:
            try:
                future = finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                idle = 0.0 if _has_workers(client) else idle + _SECONDS_BETWEEN_LOOKS
                if idle > _SECONDS_FOR_A_WORKER:
                    raise SolveError(
                        f"The cluster at {address} has no worker. Run the same command again to resume."
                    ) from None
                continue
            try:
                row = future.result()
            except (Exception, CancelledError) as error:  # Dask cancels every run when its scheduler goes
                row = failed(error)
            yield keys.pop(future), row


def _has_workers(client: Any) -> bool:
    try:
        return client.status == "running" and bool(client.nthreads())
    except OSError:  # the scheduler has gone
        return False
