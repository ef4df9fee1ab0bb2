"""Where runs happen: in local processes, or on a Dask cluster."""

import logging
from collections.abc import Generator

from ..engines.workers import Workers
from ..errors import InputError, SolveError
from .run import Row, Run, failed

log = logging.getLogger("pricemaker")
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
        idle = 0
        while keys:
            try:
                distributed.wait(list(keys), timeout=1, return_when="FIRST_COMPLETED")
            except TimeoutError:
                idle = 0 if client.status == "running" and client.nthreads() else idle + 1
                if idle > _SECONDS_FOR_A_WORKER:
                    raise SolveError(
                        f"The cluster at {address} has no worker. Run the same command again to resume."
                    ) from None
            except Exception as error:  # Dask cancels every run when its scheduler goes
                log.debug("%s", error)
            for future in [future for future in keys if future.done()]:
                try:
                    row = future.result()
                except BaseException as error:
                    if isinstance(error, KeyboardInterrupt):
                        raise
                    row = failed(error)
                yield keys.pop(future), row
