"""Worker processes that can be told to stop, can be killed, and never outlive their parent.

`multiprocessing` would re-import the user's script, and is barred inside Dask's daemon workers.
"""

import contextlib
import gc
import os
import pickle
import queue
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from typing import IO, Any, NamedTuple, TypeVar

from ..defaults import OBJECTS_BETWEEN_COLLECTIONS
from ..errors import SolveError
from .deadline import Deadline, stop_requested
from .processes import Process, can_fork, forked, kill_group, spawned

T = TypeVar("T")
Job = tuple[Any, Callable[[], Any]]  # a tag that comes back with the result, and the work

_STOP = "stop"
_DIED = "A worker process ended unexpectedly. It may have run out of memory."
_GRACE_SECONDS = 0.7  # for a job to hand back what it has, once it is told to stop
_BLOCKS_WORTH_PROCESSES = 400  # below this, starting a worker takes longer than the solve
_PRELOADED = "pricemaker.solving.horizon"

serving = False  # whether this process is itself a worker


class WorkerDied(SolveError):
    pass


class _SoFar(NamedTuple):
    """What a job hands back before it ends."""

    result: Any


def _ignore(_: Any) -> None:
    pass


_hand_back: ContextVar[Callable[[Any], None]] = ContextVar("way to hand back", default=_ignore)


def way_to_hand_back() -> Callable[[Any], None]:
    """Return a function that takes the running job's result so far. That stands in if the job has to be killed."""
    return _hand_back.get()


def _in_this_process(work: Callable[[], T]) -> T:
    """Nothing kills it, and what it hands back must not pass for the result of a job around it."""
    token = _hand_back.set(_ignore)
    try:
        return work()
    finally:
        _hand_back.reset(token)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worth_starting(jobs: int, size: int) -> int:
    """How many workers a task with that many blocks should get. Zero is none: it runs in this process."""
    return 0 if serving or size <= _BLOCKS_WORTH_PROCESSES else jobs


class _Worker:
    def __init__(self, by_forking: bool = False) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="pricemaker-", ignore_cleanup_errors=True)
        scratch, siblings = self._scratch.name, (worker.process for worker in _spare)
        self.process: Process = forked(scratch, serve, siblings) if by_forking else spawned(scratch)
        self._replies: queue.Queue[tuple[_Worker, Any]] | None = None
        self._has_ended = False

    def reporting_to(self, replies: "queue.Queue[tuple[_Worker, Any]]") -> "_Worker":
        is_new, self._replies = self._replies is None, replies
        if is_new:
            threading.Thread(target=self._listen, daemon=True).start()
        elif self._has_ended:  # while it waited between two pools
            self._reply(WorkerDied(_DIED))
        return self

    def _listen(self) -> None:
        with self.process.stdout:
            for reply in _messages(self.process.stdout):
                self._reply(reply)
        self._has_ended = True
        self._reply(WorkerDied(_DIED))

    def _reply(self, reply: Any) -> None:
        assert self._replies is not None
        self._replies.put((self, reply))

    def send(self, message: Any) -> None:
        with contextlib.suppress(OSError):  # the listener reports a dead worker
            self.process.stdin.write(pickle.dumps(message))
            self.process.stdin.flush()

    def kill(self) -> None:
        kill_group(self.process.pid)
        self.process.wait()
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        self._scratch.cleanup()


_spare: list[_Worker] = []
_kept: ContextVar[list[_Worker] | None] = ContextVar("kept workers", default=None)


@contextlib.contextmanager
def kept_between_pools() -> Iterator[None]:
    """For a run of several parallel steps, each of which would otherwise wait for new workers to load."""
    kept: list[_Worker] = []
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        for worker in kept:
            worker.kill()


def keep_at_most(count: int) -> int:
    """Frees the memory of the other workers that wait for a pool. Returns how many are left."""
    waiting = _kept.get() or _spare
    while len(waiting) > count:
        waiting.pop().kill()
    return len(waiting)


@contextlib.contextmanager
def started_early(count: int) -> Iterator[None]:
    """For a command that has only just begun. Its workers share the libraries that it loads first, if they can be
    forked from it, and otherwise load theirs meanwhile."""
    is_fresh = "highspy" not in sys.modules and can_fork()
    if is_fresh:
        import_module(_PRELOADED)
        gc.freeze()  # a worker's collector would copy every page that it scans
    try:
        for _ in range(count):
            _spare.append(_Worker(by_forking=is_fresh and can_fork()))
        yield
    finally:
        while _spare:
            _spare.pop().kill()


class Workers:
    """With a count of zero, jobs run in this process."""

    def __init__(self, count: int) -> None:
        self.count = max(count, 1)
        self._inline = count == 0
        self._replies: queue.Queue[tuple[_Worker, Any]] = queue.Queue()
        self._idle = [self._hire() for _ in range(count)]
        self._busy: dict[_Worker, Any] = {}
        self._so_far: dict[_Worker, Any] = {}

    def _hire(self) -> _Worker:
        waiting = _kept.get() or _spare
        return (waiting.pop() if waiting else _Worker()).reporting_to(self._replies)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if (kept := _kept.get()) is not None:
            kept += self._idle
            self._idle = []
        for worker in [*self._idle, *self._busy]:
            worker.kill()

    def map(self, work: Iterable[Callable[[], T]]) -> list[T]:
        """Every result, in the order of the work."""
        done = dict(self.run(enumerate(work), None))
        return [done[at] for at in range(len(done))]

    def begin(self, work: Callable[[], T]) -> Callable[[], T]:
        """Hands one piece of work over, and returns at once. What is returned waits for its result."""
        if self._inline:
            return work
        self._assign((None, work))
        return lambda: next(self.run((), None))[1]

    def _assign(self, job: Job) -> None:
        worker = self._idle.pop() if self._idle else self._hire()
        self._busy[worker] = job[0]
        worker.send(job[1])

    def in_turn(
        self, work: Sequence[Callable[[Deadline], T]], deadline: Deadline, generosity: float = 1.0, whole: bool = True
    ) -> Iterator[tuple[int, T]]:
        """Yield positions and results as they come. Each piece gets its even share of the time left, times the
        `generosity`. With `whole`, even a piece that gets no time is run, so it must return something at once."""

        def jobs() -> Iterator[Job]:
            for at, piece in enumerate(work):
                seconds = deadline.remaining * min(1.0, generosity * self.count / (len(work) - at))
                yield at, partial(piece, deadline.at_most(seconds))

        return self.run(jobs(), None if whole else deadline)

    def run(self, jobs: Iterable[Job], deadline: Deadline | None, survive: bool = False) -> Iterator[tuple[Any, Any]]:
        """Yield tags and results as they come. A job is drawn only when a worker is free.

        Past the deadline nothing starts, and work that does not stop by itself gives what it handed back, if anything.
        With `survive`, a job's error is yielded as its result instead of raised.
        """
        pending = iter(jobs)
        if self._inline:
            while not (deadline and deadline.expired) and (job := next(pending, None)):
                yield job[0], _in_this_process(job[1])
            return
        told_at, asked = None, False
        while True:
            while len(self._busy) < self.count and not (deadline and deadline.expired) and (job := next(pending, None)):
                self._assign(job)
            if deadline is None and stop_requested.is_set() and not asked:
                asked = True  # these jobs must all return, so they are asked to hurry and never dropped
                self.stop()
            if deadline and deadline.expired and told_at is None:
                told_at = time.monotonic()
                self.stop()
            if told_at is not None and time.monotonic() > told_at + _GRACE_SECONDS:
                while self._busy:
                    worker, tag = self._busy.popitem()
                    worker.kill()
                    if worker in self._so_far:
                        yield tag, self._so_far.pop(worker)
            if not self._busy:
                return
            if finished := self._next_result(survive):
                yield finished

    def stop(self) -> None:
        """Ask the running jobs to return what they have."""
        for worker in self._busy:
            worker.send(_STOP)

    def _next_result(self, survive: bool) -> tuple[Any, Any] | None:
        try:
            worker, reply = self._replies.get(timeout=0.05)
        except queue.Empty:
            return None
        if worker in self._idle:
            self._idle.remove(worker)
            worker.kill()
        if worker not in self._busy:
            return None
        if isinstance(reply, _SoFar):
            self._so_far[worker] = reply.result
            return None
        self._so_far.pop(worker, None)
        tag = self._busy.pop(worker)
        if isinstance(reply, WorkerDied):
            worker.kill()
        else:
            self._idle.append(worker)
        if isinstance(reply, Exception) and not survive:
            raise reply
        return tag, reply


def _messages(stream: IO[bytes]) -> Iterator[Any]:
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)


def serve() -> None:
    """The worker's side. It ends when the parent's pipe closes, however the parent ended."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing that a solver prints may get among the replies
    jobs: queue.Queue[Callable[[], Any]] = queue.Queue()

    def listen() -> None:
        try:
            for message in _messages(os.fdopen(0, "rb", closefd=False)):
                if message == _STOP:
                    stop_requested.set()
                else:
                    stop_requested.clear()
                    jobs.put(message)
        finally:
            kill_group(os.getpid())

    def reply(result: Any) -> None:
        with contextlib.suppress(BrokenPipeError):
            replies.write(pickle.dumps(result))
            replies.flush()

    import_module(_PRELOADED)  # before the first job comes
    global serving
    serving = True
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    threading.Thread(target=listen, daemon=True).start()
    _hand_back.set(lambda result: reply(_SoFar(result)))
    while True:
        job = jobs.get()
        try:
            result = job()
        except Exception as error:
            result = error
        reply(result)
