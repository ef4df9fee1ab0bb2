"""When to stop: at a moment, or as soon as the user asks."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

stop_requested = threading.Event()


@dataclass(frozen=True)
class Deadline:
    moment: float = math.inf  # on the monotonic clock, which processes of one machine share
    heeds_a_stop: bool = True  # a short step that an answer needs does not

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return 0.0 if self.heeds_a_stop and stop_requested.is_set() else max(0.0, self.moment - time.monotonic())

    @property
    def expired(self) -> bool:
        return self.remaining == 0

    def at_most(self, seconds: float) -> "Deadline":
        return Deadline(min(self.moment, time.monotonic() + seconds))

    def at_least(self, seconds: float) -> "Deadline":
        """Return a deadline with at least these seconds, for a short step without which the work before it would be
        lost."""
        return Deadline(time.monotonic() + seconds, heeds_a_stop=False) if self.remaining < seconds else self

    def share(self, fraction: float) -> "Deadline":
        """Return a deadline after this share of the time that is left."""
        return self if fraction >= 1 else self.at_most(self.remaining * fraction)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Ctrl-C or a request to terminate expires every deadline. A second one raises `KeyboardInterrupt`."""
    first: list[float] = []

    def request_stop(*_: object) -> None:
        # One key press can arrive twice: from the terminal, and from a wrapper that forwards it.
        if first and time.monotonic() > first[0] + 0.3:
            raise KeyboardInterrupt
        first.append(time.monotonic())
        stop_requested.set()

    try:
        with _handled_by(request_stop):
            yield
    finally:
        if first:
            stop_requested.clear()


def signals_held() -> AbstractContextManager[None]:
    """Ignore Ctrl-C and termination, for the moment in which files are swapped."""
    return _handled_by(signal.SIG_IGN)


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    """Set the handler of the signals to stop. Only the main thread can set a handler. One that a host program set
    outside Python could not be put back."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handler) for number in numbers if signal.getsignal(number) is not None}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
