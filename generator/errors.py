"""The errors and warnings that users see, and the wording that they share."""

import logging
import math
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from difflib import get_close_matches
from functools import wraps
from typing import Any, ParamSpec, TypeVar
from unicodedata import normalize

MOST_PROBLEMS_SHOWN = 50
log = logging.getLogger("pricemaker")
P = ParamSpec("P")
T = TypeVar("T")
_given: ContextVar[list[str] | None] = ContextVar("warnings given", default=None)


class PricemakerError(Exception):
    """This is the base of every error that the package raises on purpose."""


class InputError(PricemakerError):
    """A case, file, template or option is wrong. `problems` lists every fault found."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        shown = self.problems[:MOST_PROBLEMS_SHOWN]
        hidden = len(self.problems) - len(shown)
        return "\n".join(shown + ([f"... and {hidden} more."] if hidden else []))


class NoLimit(InputError):
    """The company's profit has no limit."""

    price_rises = True  # or else it falls


class SolveError(PricemakerError):
    """The input was fine, but the run did not end well. If the search itself had ended, `result` is its answer."""

    def __init__(self, *args: object, result: Any = None) -> None:
        super().__init__(*args)
        self.result = result


class NoOffers(SolveError):
    """No offers were found that keep the rules and the company's limits."""


class NoDispatch(SolveError):
    """No dispatch meets all of the market's limits under the offers made."""


class EngineUnavailable(SolveError):
    """The engine cannot start, has no fit solver, or its licence refuses the model."""


class ModelTextError(InputError):
    """An engine rejected the generated text at a line of one of its files."""

    def __init__(self, file: str, line: int, cause: str) -> None:
        super().__init__(f"{file}, line {line}: {cause}")
        self.args = (file, line, cause)  # so that it crosses process boundaries whole
        self.file, self.line, self.cause = file, line, cause


def check_number(
    name: str, value: object, above: float = -math.inf, at_least: float = -math.inf, at_most: float = 1e15
) -> None:
    """Refuse a number out of its range. An argument that is None is not given, and passes."""
    if value is None or (
        isinstance(value, numbers.Real) and above < float(value) and at_least <= float(value) <= at_most
    ):
        return
    rule = f"above {above:g}" if above > -math.inf else f"of {at_least:g} or more"
    raise InputError(
        f"{name}: {quoted(value)} will not do. Give a number {rule}{f', up to {at_most:g}' if at_most < 1e15 else ''}."
    )


def check_type(name: str, value: object, kinds: Any, expected: str) -> None:
    if not isinstance(value, kinds):
        hint = " Give its offers, as in result.offers." if name == "offers" and hasattr(value, "offers") else ""
        raise InputError(f"{name}: expected {expected}, not {type(value).__name__}.{hint}")


def check_path(name: str, value: object, optional: bool = True) -> None:
    if value is not None or not optional:
        check_type(name, value, str | os.PathLike, "a path")


def check_progress(progress: object) -> None:
    if progress is not None:
        check_type("progress", progress, Callable, "a function to call")


def check_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name}: {quoted(value)} is not one of {', '.join(choices)}.{did_you_mean(str(value), choices)}"
        )


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower = {name.lower(): name for name in known}
    matches = get_close_matches(word.lower()[:200], by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a sentence to append to a message, or nothing if no known name is close."""
    match = nearest(word, known)
    if match and match != word and normalize("NFKC", match) == normalize("NFKC", word):
        return f" {quoted(match)} looks the same, but its accents or spaces are stored differently. Copy it over."
    return f" Did you mean {quoted(match)}?" if match else ""


def quoted(value: object) -> str:
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value)[:81])
    return f'"{text[:77]}..."' if len(text) > 80 else f'"{text}"'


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


def first_few(names: Sequence[object], most: int) -> str:
    """Return the first names with commas between them, and a count of the rest."""
    shown = ", ".join(map(str, names[:most]))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
