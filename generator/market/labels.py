"""The names of rows and columns. Each reads as AMPL writes it, and keeps its family and its members as they are."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from .records import Index

_PLAIN_WORD = re.compile(r"(?!Infinity$)[A-Za-z_][\w+\-.]*", re.ASCII)


class Label(str):
    """A name such as `flow[3,'A b']`."""

    __slots__ = ("family", "members")
    family: str
    members: Index

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it briefly, since workers are sent many thousands."""
        return _label, (str(self), self.family, self.members)


def _label(text: str, family: str, members: Index) -> Label:
    label = Label(text)
    label.family, label.members = family, members
    return label


def literal(value: str | float) -> str:
    """Write a member or a number so that AMPL reads it back exactly."""
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Infinity")


@lru_cache(maxsize=100_000)
def member_text(member: str | float) -> str:
    """Write a member, in quotes only if it could be taken for another."""
    return member if isinstance(member, str) and _PLAIN_WORD.fullmatch(member) else literal(member)


def label_text(family: str, members: Index) -> str:
    return f"{family}[{','.join(map(member_text, members))}]" if members else family


def labels(family: str, indices: Iterable[Index]) -> list[Label]:
    return [_label(label_text(family, members), family, members) for members in indices]


def renamed(name: str, family: str) -> Label:
    """Return the member of another family that has the same subscripts."""
    return labels(family, [key_of(name)[1]])[0]


def key_of(name: str) -> tuple[str, Index]:
    """Return the family and the subscripts of a row or a column. One that the search adds has only a family."""
    return (name.family, name.members) if isinstance(name, Label) else (name, ())
