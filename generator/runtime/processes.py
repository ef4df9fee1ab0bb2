"""Two ways to start a worker's process. Each gives it a session of its own, so that Ctrl-C goes to the parent alone."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from typing import IO, NamedTuple

_START = "import sys; sys.path[:] = sys.argv[1:]; from pricemaker.runtime.workers import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Process(NamedTuple):
    pid: int
    stdin: IO[bytes]
    stdout: IO[bytes]
    wait: Callable[[], object]


def spawned(scratch: str) -> Process:
    """A new interpreter, which is safe whatever this one has done."""
    process = subprocess.Popen(
        [sys.executable, "-c", _START, *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD | {"TMPDIR": scratch},
        start_new_session=True,
    )
    assert process.stdin is not None and process.stdout is not None
    return Process(process.pid, process.stdin, process.stdout, process.wait)


def can_fork() -> bool:
    """A copy of a process has none of its other threads, but all the locks that they held."""
    try:
        return sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1 and all(map(os.fstat, (0, 1, 2)))
    except OSError:  # no /proc, or a standard stream is closed
        return False


def forked(scratch: str, serve: Callable[[], None], siblings: Iterable[Process]) -> Process:
    """A copy of this process, which need not load the libraries again."""
    (its_input, to_it), (from_it, its_output) = os.pipe(), os.pipe()
    if pid := os.fork():
        os.close(its_input)
        os.close(its_output)
        return Process(pid, os.fdopen(to_it, "wb"), os.fdopen(from_it, "rb"), lambda: _reap(pid))
    try:
        os.setsid()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.environ.update(_ONE_THREAD, TMPDIR=scratch)
        tempfile.tempdir = scratch
        os.dup2(its_input, 0)
        os.dup2(its_output, 1)
        # A worker ends when its pipe closes, so no other may hold that open.
        inherited = [pipe.fileno() for sibling in siblings for pipe in (sibling.stdin, sibling.stdout)]
        for descriptor in (its_input, to_it, from_it, its_output, *inherited):
            os.close(descriptor)
        serve()
    finally:
        os._exit(1)


def _reap(pid: int) -> None:
    with contextlib.suppress(ChildProcessError):  # a parent that ignores its children has none to wait for
        os.waitpid(pid, 0)


def kill_group(pid: int) -> None:
    """The whole group, so that AMPL and its solver go too. One that was only just forked may have no group yet."""
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(pid, signal.SIGKILL)
    with contextlib.suppress(OSError):
        os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
