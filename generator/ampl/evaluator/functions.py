"""AMPL's sets and arithmetic: on members, on numbers, on rows of variables, and on the sides of `complements`."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import ROUND_DOWN, Decimal
from functools import cached_property, partial
from itertools import product
from operator import itemgetter
from typing import Any, NamedTuple

from ...market.matrix import member_text
from ..language.linear import dummies_of
from ..language.parser import Chain, Statement
from ..language.tree import ZERO, Node, members, name, operation
from .limits import MOST_CHARACTERS, MOST_MEMBERS, Budget, Fault, check_size

Member = Any  # a number or a text, or in a set of several dimensions a tuple of those
RANDOM = re.compile(r"Uniform(01)?|Normal(01)?|Irand224|Beta|Cauchy|Exponential|Gamma|Poisson|time|gmtime")
_FORMAT = re.compile(r"%%|%[-+ 0#]*\d{0,3}(?:\.\d{0,2})?[difeEgGs]|%")
_OF_ONE_NUMBER = "exp log log10 sqrt sin cos tan asin acos sinh cosh tanh asinh acosh atanh"
Row = list[Any]  # columns, each followed by its coefficient. Column 0 holds the constants
SIDES = ("_slack_side", "_dual_side")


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
    """`Members` is a set. It is never changed, so what is worked out from it is kept."""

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


class Function(NamedTuple):
    """A `Function` is one of AMPL's built-in functions. `takes` has a letter for each argument: n a number, m any
    member, s a set. It may need only the first few."""

    call: Callable[..., Any]
    takes: str
    needs: int = 1
    gives_a_number: bool = True


def _rounded(value: float, digits: float = 0.0) -> float:
    if math.isinf(value):
        return value
    return round(value, int(digits)) if digits else math.copysign(math.floor(abs(value) + 0.5), value)


def _truncated(value: float, digits: float = 0.0) -> float:
    written = Decimal(repr(value))
    if math.isinf(value) or written.as_tuple().exponent >= -digits:  # type: ignore[operator]
        return value
    return float(written.quantize(Decimal(1).scaleb(-int(max(digits, -400))), ROUND_DOWN))


def _unless_infinite(function: Callable[[float], int], value: float) -> float:
    return value if math.isinf(value) else float(function(value))


def as_text(value: Member) -> str:
    return value if isinstance(value, str) else member_text(value)


def joined(*parts: Member) -> str:
    text = "".join(map(as_text, parts))
    if len(text) > MOST_CHARACTERS:
        raise Fault("a text grows too long", f"The limit is {MOST_CHARACTERS:,} characters.")
    return text


def _substring(text: Member, start: float, length: float = math.inf) -> str:
    first = max(int(start), 1) - 1
    return as_text(text)[first : first + int(min(max(length, 0), MOST_CHARACTERS))]


def _formatted(pattern: Member, *values: Member) -> str:
    left = list(values)

    def field(found: re.Match[str]) -> str:
        if found[0] == "%" or not (left or found[0] == "%%"):
            raise Fault("sprintf cannot fill in its format", "Give a value for each of %s, %d, %f, %e and %g.")
        if found[0] == "%%":
            return "%"
        value = left.pop(0)
        letter = found[0][-1]
        return found[0] % (as_text(value) if letter == "s" else _rounded(value) if letter in "di" else value)

    return joined(_FORMAT.sub(field, as_text(pattern)))


def piecewise(breakpoints: list[float], slopes: list[float], at: float, zero: float = 0.0) -> float:
    """Return the value of `<<breakpoints; slopes>> (at, zero)`."""
    if len(slopes) != len(breakpoints) + 1 or breakpoints != sorted(breakpoints):
        raise Fault(
            f"<<...>> has {len(breakpoints)} breakpoints and {len(slopes)} slopes",
            "Give the breakpoints in rising order, and one slope more.",
        )
    pieces = zip([-math.inf, *breakpoints], [*breakpoints, math.inf], slopes, strict=True)
    return sum(
        slope * (min(max(at, low), high) - min(max(zero, low), high)) for low, high, slope in pieces if low < high
    )


def _last(members: Members) -> Member:
    return member_at(len(members), members)


FUNCTIONS = {name: Function(getattr(math, name), "n") for name in _OF_ONE_NUMBER.split()} | {
    "abs": Function(abs, "n"),
    "atan": Function(lambda y, x=1.0: math.atan2(y, x), "nn"),
    "atan2": Function(math.atan2, "nn", 2),
    "ceil": Function(partial(_unless_infinite, math.ceil), "n"),
    "floor": Function(partial(_unless_infinite, math.floor), "n"),
    "round": Function(_rounded, "nn"),
    "trunc": Function(_truncated, "nn"),
    "precision": Function(lambda value, digits: float(f"{value:.{int(min(digits, 17))}g}"), "nn", 2),
    "min": Function(lambda *values: min(values), "n" * 1000),
    "max": Function(lambda *values: max(values), "n" * 1000),
    "card": Function(lambda members: float(len(members)), "s"),
    "first": Function(partial(member_at, 1), "s", gives_a_number=False),
    "last": Function(_last, "s", gives_a_number=False),
    "member": Function(member_at, "ns", 2, gives_a_number=False),
    "ord": Function(position_of, "ms", 2),
    "ord0": Function(lambda member, members: float(members.positions.get(member, 0)), "ms", 2),
    "next": Function(partial(neighbour, 1, False), "msn", 2, gives_a_number=False),
    "prev": Function(partial(neighbour, -1, False), "msn", 2, gives_a_number=False),
    "nextw": Function(partial(neighbour, 1, True), "msn", 2, gives_a_number=False),
    "prevw": Function(partial(neighbour, -1, True), "msn", 2, gives_a_number=False),
    "length": Function(lambda text: float(len(as_text(text))), "m"),
    "num": Function(float, "m"),
    "char": Function(lambda code: chr(int(code)), "n", gives_a_number=False),
    "ichar": Function(lambda text: float(ord(as_text(text)[:1])), "m"),
    "substr": Function(_substring, "mnn", 2, gives_a_number=False),
    "sprintf": Function(_formatted, "m" * 1000, gives_a_number=False),
}


OPERATORS: dict[str, Callable[[float, float], float]] = {
    "^": math.pow,
    "mod": math.fmod,
    "div": lambda left, right: _unless_infinite(math.trunc, left / right),
    "less": lambda left, right: max(left - right, 0.0),
}


class Products:
    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.columns: dict[tuple[int, int], int] = {}  # by the two variables

    def add(self, row: Row, factor: float, other: Row) -> None:
        for column, coefficient in self._terms(other):
            row += (column, factor * coefficient)

    def add_product(self, row: Row, factor: float, first: Row, second: Row, refuse: Callable[[], None]) -> None:
        left, right = self._terms(first), self._terms(second)
        check_size(len(left) * len(right))
        for i, a in left:
            for j, b in self.budget.loop(right):
                if i and j and min(i, j) < 0:
                    refuse()
                column = self.columns.setdefault((min(i, j), max(i, j)), -1 - len(self.columns)) if i and j else i + j
                row += (column, factor * a * b)

    def add_power(self, row: Row, factor: float, base: Row, exponent: float, refuse: Callable[[], None]) -> None:
        if exponent not in (0, 1, 2):
            refuse()
        first, second = (base if exponent >= least else [0, 1.0] for least in (1, 2))
        self.add_product(row, factor, first, second, refuse)

    def _terms(self, row: Row) -> list[tuple[int, float]]:
        """Add up the terms of each column, so that variables which are defined by others do not grow."""
        self.budget.spend(len(row))
        totals: dict[int, float] = {}
        for column, coefficient in zip(row[::2], row[1::2], strict=True):
            totals[column] = totals.get(column, 0.0) + coefficient
        return [term for term in totals.items() if term[1]]


def _is_an_inequality(chain: Chain) -> bool:
    return chain.relations in (("<=",), (">=",))


def excess_of(statement: Statement) -> Statement | None:
    """Return the variable that `low <= e <= high complements f` needs: the amount by which f is below zero."""
    if not any(len(chain.sides) == 3 for chain in statement.chains) or not statement.chains[1:]:
        return None
    if statement.indexing and not all(map(members, statement.indexing.parts[:-1])):
        raise Fault(f"a set of {statement.name} has no dummy", "Give it one, as in {i in I}.")
    return Statement("var", f"{statement.name}_excess", statement.indexing)


def opened(statement: Statement) -> list[Statement]:
    """Return the statement itself, unless it has `complements`."""
    if not statement.chains[1:]:
        return [statement]

    def pair(word: str, *sides: Node) -> list[Statement]:
        rows = zip(SIDES, sides, strict=True)
        return [statement._replace(name=word + end, chains=(Chain((side, ZERO), (">=",)),)) for end, side in rows]

    if all(map(_is_an_inequality, statement.chains)):
        slacks = (operation("-", *(sides if word == ">=" else sides[::-1])) for sides, (word,) in statement.chains)
        return pair(statement.name, *slacks)
    free, limited = sorted(statement.chains, key=lambda chain: len(chain.sides))
    if not free.relations and limited.relations == ("=",):
        return [statement._replace(chains=(limited,))]
    if free.relations or limited.relations not in (("<=", "<="), (">=", ">=")):
        raise Fault(f"{statement.name} does not have two inequalities", "Write each side as one inequality.")
    low, body, high = limited.sides if limited.relations[0] == "<=" else limited.sides[::-1]
    excess = name(f"{statement.name}_excess", *map(name, dummies_of(statement.indexing)))
    at_the_low_end = pair(f"{statement.name}_min", operation("-", body, low), operation("+", free.sides[0], excess))
    return at_the_low_end + pair(f"{statement.name}_max", operation("-", high, body), excess)
