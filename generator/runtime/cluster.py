"""Many independent runs, in local processes or on a Dask cluster, each kept on disk once it is finished."""

import hashlib
import json
import logging
import queue
from asyncio import CancelledError
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, SolveError
from .deadline import Deadline
from .folders import write_file
from .workers import Workers

T = TypeVar("T")
Finished = Generator[tuple[str, T | BaseException], None, None]
_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 60
Row = dict[str, Any]


def run_all(
    runs: Mapping[str, Callable[[], T]], jobs: int, scheduler: str | None, deadline: Deadline | None = None
) -> Finished[T]:
    """Yield each key as its run ends, with the result or with the error that ended it. Runs that outlast the deadline
    are dropped."""
    if scheduler and runs:
        yield from _on_dask(runs, scheduler, deadline or Deadline())
        return
    with Workers(min(jobs, len(runs))) as workers:
        yield from workers.run(runs.items(), deadline, survive=True)


def _on_dask(runs: Mapping[str, Callable[[], T]], address: str, deadline: Deadline) -> Finished[T]:
    """Run on a Dask cluster. The scheduler gives the runs of a lost worker to another."""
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
        while keys and not deadline.expired:
            try:
                future = finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                idle = 0.0 if _has_workers(client) else idle + _SECONDS_BETWEEN_LOOKS
                if idle > _SECONDS_FOR_A_WORKER:
                    raise SolveError(
                        f"The cluster at {address} has no worker. Start one, and run the same command again."
                    ) from None
                continue
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:  # Dask cancels every run when its scheduler goes
                outcome = error
            yield keys.pop(future), outcome


def _has_workers(client: Any) -> bool:
    try:
        return client.status == "running" and bool(client.nthreads())
    except OSError:  # the scheduler has gone
        return False


def digest(*parts: Any) -> str:
    """Return the key of a run. A stored run is reused only for the very same input, options and release."""
    text = json.dumps([metadata.version("pricemaker"), *parts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def store(folder: Path, key: str, row: Row) -> None:
    write_file(folder / "runs" / f"{key}.json", json.dumps(row))


def stored(folder: Path, key: str) -> Row | None:
    try:
        row = json.loads((folder / "runs" / f"{key}.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return row if isinstance(row, dict) and "profit" in row else None


@contextmanager
def quietly() -> Iterator[None]:
    """Silence a run's notes, which go into its row and not a hundred times to the screen."""

    def never(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("pricemaker").addFilter(never)
    try:
        yield
    finally:
        logging.getLogger("pricemaker").removeFilter(never)
