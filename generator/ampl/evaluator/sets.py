"""Sets as AMPL has them: members in their order, with slices, ranges and neighbours."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from itertools import product
from operator import itemgetter
from typing import Any

from ...market.matrix import member_text
from .limits import MOST_MEMBERS, Fault, check_size

Member = Any  # a number or a text, or in a set of several dimensions a tuple of those


def whole(value: Member) -> Member:
    """Return a member in its one form, in which a whole number is an int."""
    if type(value) is float:
        return int(value) if value.is_integer() and -1e15 < value < 1e15 else value
    return int(value) if type(value) is bool else value


def as_tuple(member: Member) -> tuple[Member, ...]:
    return member if isinstance(member, tuple) else (member,)


def as_key(parts: Sequence[Member]) -> Member:
    """Return these parts as a member of a set, in which one part stands alone."""
    return parts[0] if len(parts) == 1 else tuple(parts)


class Members(dict[Member, None]):
    """A set. It is never changed, so what is worked out from it is kept."""

    is_circular = False

    @cached_property
    def listed(self) -> list[Member]:
        return list(self)

    @cached_property
    def positions(self) -> dict[Member, int]:
        return {member: position for position, member in enumerate(self, start=1)}

    @cached_property
    def _slices(self) -> dict[tuple[int, ...], dict[Member, list[Member]]]:
        return {}

    def sliced(self, known: tuple[int, ...], free: tuple[int, ...], values: Member) -> Collection[Member]:
        """Return the `free` parts of the members whose `known` parts have these values."""
        if known not in self._slices:
            self._slices[known] = grouped(zip(map(itemgetter(*known), self), map(itemgetter(*free), self), strict=True))
        return self._slices[known].get(values, ())


def set_of(members: Iterable[Member]) -> Members:
    found = Members(members if isinstance(members, dict) else dict.fromkeys(members))
    if len(found) > MOST_MEMBERS:
        check_size(len(found))
    return found


def grouped(pairs: Iterable[tuple[Member, Member]]) -> dict[Member, list[Member]]:
    groups: dict[Member, list[Member]] = {}
    for key, member in pairs:
        groups.setdefault(key, []).append(member)
    return groups


def combined(operator: str, spend: Callable[[int], None], operands: Iterable[Members]) -> dict[Member, None]:
    """Return the members of a union, an intersection or a symmetric difference of sets."""
    found: dict[Member, None] | None = None
    for other in operands:
        spend(len(other))
        if found is None:
            found = dict(other)
        elif operator == "union":
            found |= other
        elif operator == "inter":
            found = {each: None for each in found if each in other}
        else:
            found = {each: None for each in (*found, *other) if (each in found) != (each in other)}
    if found is None and operator == "inter":
        raise Fault("`inter` runs over an empty set", "Leave that case out with a condition.")
    return found or {}


def cross(first: Members, second: Members) -> list[Member]:
    check_size(len(first) * len(second))
    return [start + end for start, end in product(map(as_tuple, first), map(as_tuple, second))]


def _count(first: float, last: float, step: float) -> int:
    if not step:
        raise Fault("a range goes by 0", "Give it another step.")
    return max(0, math.floor((last - first) / step) + 1)


def span(first: float, last: float, step: float = 1.0) -> Collection[Member]:
    """Return `first .. last by step`."""
    check_size((last - first) / (step or 1.0))
    count = _count(first, last, step)
    if first.is_integer() and step.is_integer():
        return range(int(first), int(first) + count * int(step), int(step))
    return [whole(first + at * step) for at in range(count)]


def is_in_span(member: Member, first: float, last: float, step: float = 1.0) -> bool:
    if isinstance(member, str) or not (first <= member <= last if step > 0 else last <= member <= first):
        return False
    return first + round((member - first) / step) * step == member


def position_of(member: Member, members: Members) -> float:
    if member not in members:
        raise Fault(f"{member_text(member)} is not in the ordered set", "Test it with `in` first, or use ord0.")
    return float(members.positions[member])


def member_at(position: float, members: Members) -> Member:
    if not (1 <= position <= len(members) and position == int(position)):
        raise Fault(
            f"a set of {len(members)} has no member number {position:g}",
            "Leave out its end with a condition such as ord(t) > 1, or declare it circular.",
        )
    return members.listed[int(position) - 1]


def neighbour(direction: int, wraps: bool, member: Member, members: Members, distance: float = 1.0) -> Member:
    position = position_of(member, members) + direction * distance
    return member_at((position - 1) % len(members) + 1 if wraps or members.is_circular else position, members)


def in_order(members: Members, is_circular: bool, by: Members | None, direction: int) -> Members:
    """Return a set as its declaration orders it: by another set, by value, or with no `direction` as it came."""
    key = None if by is None else lambda member: position_of(member, by)
    ordered = set_of(sorted(members, key=key, reverse=direction < 0) if direction else members)
    ordered.is_circular = is_circular
    return ordered
