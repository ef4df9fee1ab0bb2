"""A small process that stops AMPL when its owner cannot.

AMPL runs in a process group of its own, so no signal for its owner reaches it. And amplpy holds the interpreter's
lock throughout a solve, so the owner can run neither a signal handler nor a thread until the solve ends.

Run as a script, this file is that process. It imports nothing but the standard library.
"""

import contextlib
import math
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator

_SECONDS_TO_HAND_BACK = 3.0  # after an interrupt, for the solver to return what it has
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


@contextlib.contextmanager
def watching(pids: list[int], seconds: float, in_a_worker: bool) -> Iterator[None]:
    """Interrupt these processes on Ctrl-C or after `seconds`, and kill them if this process or its parent ends."""
    if not pids or os.name != "posix":
        yield
        return
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)
    sentinel = subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, str(read_end), str(seconds), str(int(in_a_worker)), *map(str, pids)],
        pass_fds=[read_end],
        stdin=None if in_a_worker else subprocess.DEVNULL,  # a worker's input closes when its parent ends
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    os.close(read_end)
    hears_signals = threading.current_thread() is threading.main_thread()
    # Python's low-level handler writes each signal's number to this pipe, with no need of the lock.
    previous = signal.set_wakeup_fd(write_end, warn_on_full_buffer=False) if hears_signals else -1
    try:
        yield
    finally:
        if hears_signals:
            signal.set_wakeup_fd(previous)
        sentinel.kill()
        sentinel.wait()
        os.close(write_end)


def _send(pids: list[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            try:
                os.killpg(pid, number)
            except ProcessLookupError:  # it has no group of its own
                os.kill(pid, number)


def _watch(pipe: int, seconds: float, in_a_worker: bool, pids: list[int]) -> None:
    events = select.poll()
    events.register(pipe, select.POLLIN)
    if in_a_worker:
        events.register(0, select.POLLHUP)
    interrupt_at, kill_at = time.monotonic() + seconds, math.inf
    while time.monotonic() < kill_at:
        for source, _ in events.poll(50):
            heard = os.read(pipe, 64) if source == pipe else b""
            if not heard:
                kill_at = 0.0
            elif _STOP_SIGNALS.intersection(heard):
                interrupt_at = 0.0
        if time.monotonic() > interrupt_at and kill_at == math.inf:
            _send(pids, signal.SIGINT)
            kill_at = time.monotonic() + _SECONDS_TO_HAND_BACK
    _send(pids, signal.SIGKILL)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3] == "1", [int(word) for word in sys.argv[4:]])
