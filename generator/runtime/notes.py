"""Warnings, which are both logged at once and kept for the result of the run that they concern."""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

log = logging.getLogger("pricemaker")
P = ParamSpec("P")
T = TypeVar("T")

_given: ContextVar[list[str] | None] = ContextVar("warnings given", default=None)


def keeps_warnings(run: Callable[P, T]) -> Callable[P, T]:
    """Give each call of a library function its own list of warnings."""

    @wraps(run)
    def with_a_list(*args: P.args, **kwargs: P.kwargs) -> T:
        token = _given.set([])
        try:
            return run(*args, **kwargs)
        finally:
            _given.reset(token)

    return with_a_list


def warn(*texts: str) -> None:
    """Log each text that this run has not logged yet."""
    given = _given.get()
    given = [] if given is None else given
    for text in texts:
        if text not in given:
            given.append(text)
            log.warning("%s", text)


def with_warnings(summary: dict[str, Any]) -> dict[str, Any]:
    """Log a summary's notes, and return it with all the other warnings of this run after them."""
    warn(*summary["notes"])
    return summary | {"notes": list(dict.fromkeys([*summary["notes"], *(_given.get() or ())]))}
