"""Work that a worker does while this process goes on with other things."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import TypeVar

from .workers import Workers, keep_at_most, worth_starting

T = TypeVar("T")


class Background(ExitStack):
    """Leaving it ends the work. It takes a worker that is at hand, since a new one is slow to start."""

    def __init__(self, cores: int) -> None:
        super().__init__()
        self._has_a_core = cores > 1

    def start(self, size: int, prepare: Callable[[], Callable[[], T]]) -> Callable[[], T]:
        """`prepare` runs here, and makes the work on a market of that `size`. What is returned waits for the result,
        and only then raises an error of either. With no worker at hand, it does the work itself."""
        workers = self.enter_context(Workers(keep_at_most(worth_starting(int(self._has_a_core), size))))
        try:
            return workers.begin(prepare())
        except Exception as error:
            failed: Future[T] = Future()
            failed.set_exception(error)
            return failed.result
