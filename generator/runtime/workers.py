"""Worker processes that can be told to stop, can be killed, and never outlive their parent.

loky starts them, since `multiprocessing` would import the user's script again.
"""

import contextlib
import gc
import os
import queue
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from multiprocessing import current_process, get_context
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeVar

from ..defaults import OBJECTS_BETWEEN_COLLECTIONS
from ..errors import SolveError
from .deadline import Deadline, stop_requested

T = TypeVar("T")
Job = tuple[Any, Callable[[], Any]]  # a tag that comes back with the result, and the work
_STOP = "stop"
_DIED = "A worker process ended unexpectedly. It may have run out of memory."
_GRACE_SECONDS = 0.7  # for a job to hand back what it has, once it is told to stop
_BLOCKS_WORTH_PROCESSES = 400  # below this, starting a worker takes longer than the solve
_PRELOADED = "pricemaker.solving.horizon"
serving = False  # whether this process is itself a worker
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerDied(SolveError):
    pass


class _SoFar(NamedTuple):
    """`_SoFar` holds what a job hands back before it ends."""

    result: Any


def _ignore(_: Any) -> None:
    pass


_hand_back: ContextVar[Callable[[Any], None]] = ContextVar("way to hand back", default=_ignore)


def way_to_hand_back() -> Callable[[Any], None]:
    """Return a function that takes the running job's result so far. That stands in if the job has to be killed."""
    return _hand_back.get()


def _in_this_process(work: Callable[[], T]) -> T:
    """Run a job in this process. Nothing kills it, and what it hands back must not pass for the result of a job around
    it."""
    token = _hand_back.set(_ignore)
    try:
        return work()
    finally:
        _hand_back.reset(token)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worth_starting(jobs: int, size: int) -> int:
    """Return how many workers a task with that many blocks should get. Zero is none: it runs in this process."""
    return 0 if serving or size <= _BLOCKS_WORTH_PROCESSES else jobs


class _Worker:
    """`_Worker` is a process, and the pipe that carries its jobs and their results."""

    def __init__(self, method: str = "loky") -> None:
        if method == "loky":
            import_module("loky")  # which registers its way of starting a process
        context: Any = get_context(method)
        self._scratch = tempfile.TemporaryDirectory(prefix="pricemaker-", ignore_cleanup_errors=True)
        self.pipe, its_end = context.Pipe()
        inherited = [self.pipe, *(worker.pipe for worker in _spare)] if method == "fork" else []
        self._process = context.Process(target=_serve, args=(its_end, self._scratch.name, inherited), daemon=True)
        self._process.start()
        its_end.close()

    def send(self, message: Any) -> None:
        with contextlib.suppress(OSError):  # `receive` reports a dead worker
            self.pipe.send(message)

    def receive(self) -> Any:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            return WorkerDied(_DIED)

    def kill(self) -> None:
        _kill_group(self._process.pid)
        self._process.join()
        self.pipe.close()
        self._scratch.cleanup()


_spare: list[_Worker] = []


_kept: ContextVar[list[_Worker] | None] = ContextVar("kept workers", default=None)


@contextlib.contextmanager
def kept_between_pools() -> Iterator[None]:
    """Keep workers through a run of several parallel steps, each of which would otherwise wait for new ones to load."""
    kept: list[_Worker] = []
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        for worker in kept:
            worker.kill()


def keep_at_most(count: int) -> int:
    """Free the memory of the other workers that wait for a pool, and return how many are left."""
    waiting = _kept.get() or _spare
    while len(waiting) > count:
        waiting.pop().kill()
    return len(waiting)


@contextlib.contextmanager
def started_early(count: int) -> Iterator[None]:
    """Start workers for a command that has only just begun. They share the libraries that it loads first, if they can
    be forked from it, and otherwise load theirs meanwhile."""
    is_fresh = "highspy" not in sys.modules and _can_fork()
    if is_fresh:
        import_module(_PRELOADED)
        gc.freeze()  # a worker's collector would copy every page that it scans
    try:
        for _ in range(count):
            _spare.append(_Worker("fork" if is_fresh and _can_fork() else "loky"))
        yield
    finally:
        while _spare:
            _spare.pop().kill()


class Workers:
    """`Workers` is a pool of processes. With a count of zero, jobs run in this process."""

    def __init__(self, count: int) -> None:
        count = 0 if current_process().daemon else count  # such a process, as one of Dask's is, may start no other
        self.count, self._inline = max(count, 1), count == 0
        self._idle = [_hire() for _ in range(count)]
        self._busy: dict[_Worker, Any] = {}
        self._so_far: dict[_Worker, Any] = {}

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if (kept := _kept.get()) is not None:
            kept += self._idle
            self._idle = []
        for worker in [*self._idle, *self._busy]:
            worker.kill()

    def map(self, work: Iterable[Callable[[], T]]) -> list[T]:
        """Return every result, in the order of the work."""
        done = dict(self.run(enumerate(work), None))
        return [done[at] for at in range(len(done))]

    def _assign(self, job: Job) -> None:
        worker = self._idle.pop() if self._idle else _hire()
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
        ready = wait([worker.pipe for worker in self._busy], timeout=0.05)
        if not ready:
            return None
        worker = next(worker for worker in self._busy if worker.pipe is ready[0])
        reply = worker.receive()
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

    def begin(self, work: Callable[[], T]) -> Callable[[], T]:
        """Hand one piece of work over, and return a function that waits for its result."""
        if self._inline:
            return work
        self._assign((None, work))
        return lambda: next(self.run((), None))[1]


def _hire() -> _Worker:
    """Take a worker that waits, unless it has ended meanwhile."""
    waiting = _kept.get() or _spare
    while waiting and waiting[-1].pipe.poll():
        waiting.pop().kill()
    return waiting.pop() if waiting else _Worker()


def _can_fork() -> bool:
    """Return whether this process has one thread. A copy would lack the others, but hold all their locks."""
    try:
        return sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1 and all(map(os.fstat, (0, 1, 2)))
    except OSError:  # no /proc, or a standard stream is closed
        return False


def _kill_group(pid: int) -> None:
    """Kill a worker with any AMPL and solver that it runs. One that has only just started has no group yet."""
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(pid, signal.SIGKILL)
    with contextlib.suppress(OSError):
        os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def _serve(pipe: Connection, scratch: str, inherited: list[Connection]) -> None:
    """Run jobs in a worker until the parent's end of the pipe closes, however the parent ended."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Windows, Ctrl-C reaches every process of the console
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if os.name == "posix":
        os.setsid()
        os.dup2(pipe.fileno(), 0)  # where the sentinel looks for the parent's end
        signal.signal(signal.SIGINT, signal.default_int_handler)  # or AMPL would inherit that it is ignored
    for other in inherited:
        other.close()
    os.dup2(2, 1)  # nothing that a solver prints may get into the command's output
    os.environ.update(_ONE_THREAD, TMPDIR=scratch)
    import_module(_PRELOADED)
    global serving
    serving, tempfile.tempdir = True, scratch
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    jobs: queue.Queue[Callable[[], Any]] = queue.Queue()
    threading.Thread(target=_listen, args=(pipe, jobs), daemon=True).start()
    _hand_back.set(lambda result: pipe.send(_SoFar(result)))
    with contextlib.suppress(ConnectionError):  # the parent has ended
        while True:
            try:
                result = jobs.get()()
            except Exception as error:
                result = error
            pipe.send(result)


def _listen(pipe: Connection, jobs: "queue.Queue[Callable[[], Any]]") -> None:
    try:
        while True:
            if (message := pipe.recv()) == _STOP:
                stop_requested.set()
            else:
                stop_requested.clear()
                jobs.put(message)
    finally:
        _kill_group(os.getpid())


class Background(contextlib.ExitStack):
    """Work that a worker does while this process goes on. Leaving the context ends it."""

    def __init__(self, cores: int) -> None:
        super().__init__()
        self._has_a_core = cores > 1

    def start(self, size: int, prepare: Callable[[], Callable[[], T]]) -> Callable[[], T]:
        """Make the work here, and hand it to a worker that waits, since a new one is slow to start.

        The function returned waits for the result, and only then raises any error. With no worker, it does the work.
        """
        workers = self.enter_context(Workers(keep_at_most(worth_starting(int(self._has_a_core), size))))
        try:
            return workers.begin(prepare())
        except Exception as error:
            failed: Future[T] = Future()
            failed.set_exception(error)
            return failed.result


@contextmanager
def without_collections() -> Iterator[None]:
    """Pause the collector, which would scan every object again and again while millions are made without cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
