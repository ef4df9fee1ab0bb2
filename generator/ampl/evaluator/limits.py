"""How much work a model may ask for, which files it may read, and the faults that evaluating it can meet."""

import math
import re
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path, PureWindowsPath
from typing import Any

from ...case.tables.text import read_text
from ...errors import InputError, SolveError, did_you_mean, quoted
from ...runtime.deadline import Deadline, stop_requested
from ..language.statements import File

MOST_MEMBERS = 5_000_000  # of a set, a variable or a constraint
MOST_STEPS = 200_000_000  # members that all sums and loops run over together
MOST_RECURSION = 1_000_000  # values that wait for each other
MOST_PASSES = 100_000  # of one `repeat`
MOST_MEGABYTES = 2000
MOST_CHARACTERS = 10_000  # of a text that is computed
_STEPS_BETWEEN_LOOKS = 5000
_STEPS_BETWEEN_WEIGHINGS = 250_000
_SECONDS_ALWAYS_GIVEN = 1.0  # so that a small market has an answer under any time limit
MOST_MEGABYTES_READ = 50


class Fault(Exception):
    """A `Fault` is raised within an expression. The statement that holds it adds the place, at the name `word`."""

    def __init__(self, cause: str, remedy: str, word: str = "") -> None:
        super().__init__(cause)
        self.cause, self.remedy, self.word = cause, remedy, word


class NoValue(Fault):
    """A set or a parameter has no data."""


class MissingData(InputError):
    """`MissingData` is a `NoValue`, with its place."""


def check_size(count: float, most: int = MOST_MEMBERS) -> None:
    if count > most:
        raise Fault(f"{count:.3g} members are too many", f"The limit is {most:,}. Is a range or a product too large?")


class Budget:
    """A `Budget` counts steps, and looks at the clock, at Ctrl-C and at the memory as they pass."""

    def __init__(self, deadline: Deadline | None = None, more_megabytes: int = 0) -> None:
        self._most_megabytes = MOST_MEGABYTES + more_megabytes
        self.steps, self._next_look, self._next_weighing = 0, _STEPS_BETWEEN_LOOKS, _STEPS_BETWEEN_WEIGHINGS
        self._deadline, self._started, self._least_megabytes = deadline, time.monotonic(), math.inf

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > self._next_look:
            self._look()

    def loop(self, members: Collection[Any]) -> Iterable[Any]:
        """Return the members that a loop runs over. Every loop of a model passes through here."""
        count = len(members)
        if count > _STEPS_BETWEEN_LOOKS:
            return chain.from_iterable(self._in_parts(iter(members)))
        self.steps += count + 1
        if self.steps > self._next_look:
            self._look()
        return members

    def first_loop(self, members: Collection[Any], others: Callable[[], Iterable[Any]], most: int) -> Iterable[Any]:
        """Refuse a product of sets before it is begun, if it is too large."""
        if members:
            check_size(math.prod(map(len, others()), start=len(members)), most)
        return self.loop(members)

    def _in_parts(self, members: Iterator[Any]) -> Iterator[list[Any]]:
        while part := list(islice(members, _STEPS_BETWEEN_LOOKS)):
            self.spend(len(part))
            yield part

    def _look(self) -> None:
        self._next_look = self.steps + _STEPS_BETWEEN_LOOKS
        if self.steps > MOST_STEPS:
            raise Fault("the model is too large", f"Its sums and loops may take {MOST_STEPS:,} steps in all.")
        if self._deadline is not None:
            if stop_requested.is_set():
                raise KeyboardInterrupt
            if self._deadline.expired and time.monotonic() > self._started + _SECONDS_ALWAYS_GIVEN:
                raise SolveError("time_limit: it ended while the model was being read. Give a longer one.")
        if self.steps > self._next_weighing:
            self._weigh()

    def _weigh(self) -> None:
        import psutil  # small models never get here

        megabytes = psutil.Process().memory_info().rss / 1e6
        self._next_weighing = self.steps + _STEPS_BETWEEN_WEIGHINGS
        self._least_megabytes = min(self._least_megabytes, megabytes)
        if megabytes > self._least_megabytes + self._most_megabytes:
            raise Fault("the model is too large", f"Reading it may take {self._most_megabytes:,} MB.")


def file_at(path: Path, name: str = "") -> File:
    if path.is_file() and path.stat().st_size > MOST_MEGABYTES_READ * 1e6:
        raise InputError(f"{path.name}: it has more than the {MOST_MEGABYTES_READ} MB that a file of AMPL may have.")
    return file_of(name or path.name, read_text(path))._replace(path=path)


def file_of(name: str, text: str) -> File:
    return File(name, re.sub(r"\r\n?", "\n", text) if "\r" in text else text)


def file_below(folder: Path, name: str, where: str) -> File:
    """Read a file that a script names. As on Windows, a backslash parts folders and letter case does not matter."""
    outside = InputError(
        f"{where}: {quoted(name)} is not in the script's folder or below, and no other file is read. Put it there, "
        "and name it by its path from there."
    )
    try:
        folder, path = folder.resolve(), Path(name.replace("\\", "/"))
        if PureWindowsPath(name).drive and not path.is_absolute():
            raise outside
        found = folder
        for part in path.parts:
            found = _in_any_case(found, part) if found.resolve().is_relative_to(folder) else found / part
        if not found.resolve().is_relative_to(folder):
            raise outside
        if not found.is_file():
            hint = did_you_mean(path.name, (each.name for each in folder.iterdir()))
            raise InputError(f"{where}: there is no file {quoted(name)} in the script's folder.{hint}")
    except (OSError, ValueError, RuntimeError) as error:  # a name that is too long or has a null, or a loop of links
        raise InputError(f"{where}: {quoted(name)} cannot be opened ({error}).") from None
    return file_at(found, found.resolve().relative_to(folder).as_posix())


def _in_any_case(folder: Path, name: str) -> Path:
    if (folder / name).exists() or not folder.is_dir():
        return folder / name
    alike = [each for each in folder.iterdir() if each.name.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else folder / name
