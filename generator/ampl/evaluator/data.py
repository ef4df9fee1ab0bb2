"""Data statements, in every form: lists, tables, slices and defaults."""

import math
import operator
import re
from collections.abc import Iterator
from enum import Enum
from functools import lru_cache
from itertools import islice, repeat
from typing import Any, NamedTuple

from ...errors import InputError, did_you_mean, quoted
from ...market.matrix import member_text
from ..language.statements import Piece
from ..language.tree import value_of
from .functions import Member, Members, as_key, as_tuple, whole
from .instance import Entity, Instance

_TOKEN = re.compile(r"""[^\s,:=()\[\]*'"]+|'(?:[^']|'')*'|"(?:[^"]|"")*"|:=|\(\s*tr\s*\)|\[tr\](?=\s*:(?!=))|[^\s,]""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


class _Mark(Enum):
    COLON, IS, OPEN, CLOSE, STAR, TRANSPOSED, END = ":", ":=", "(", ")", "*", "(tr)", ";"


_OMITTED = object()  # a dot


@lru_cache(maxsize=100_000)  # most words come many times
def _meaning(word: str) -> Any:
    if word in _KNOWN:
        return _KNOWN[word]
    if word[0] in "'\"":
        return value_of(word)
    if _NUMBER.fullmatch(word):
        return whole(value_of(word))
    if re.fullmatch(r"[+-]?0[xX][0-9a-fA-F]{1,13}", word):
        return int(word, 16)
    return _Mark.TRANSPOSED if word[0] in "([" else word


_KNOWN = {mark.value: mark for mark in _Mark} | {"=": _Mark.IS, "[": _Mark.OPEN, "]": _Mark.CLOSE, ".": _OMITTED}
_KNOWN |= {"Infinity": math.inf, "+Infinity": math.inf, "-Infinity": -math.inf}


class _Entries(NamedTuple):
    """`_Entries` holds subscripts, with a column of values for each parameter, and where the first value of each column
    stands."""

    keys: list[Member]
    columns: list[list[Any]]
    at: int
    step: int


def names_given(piece: Piece) -> list[str]:
    """Return the names that a data statement is for."""
    header = re.match(r"\s*(?:default\s+[^\s:]+\s*)?:(?!=)([^=\[(]*)|\s*(\w+)", piece.rest)
    return re.findall(r"\w+", header[1] or header[2] or "") if header else []


def read_data(instance: Instance, piece: Piece, passed_over: frozenset[str] = frozenset()) -> None:
    """Give a statement's data to what it names, apart from the names that are `passed_over`."""
    reader = _Reader(instance, piece, passed_over)
    if piece.word == "set":
        reader.set_statement()
    else:
        reader.parameter_statement()


class _Reader:
    def __init__(self, instance: Instance, piece: Piece, passed_over: frozenset[str]) -> None:
        self.instance, self.piece, self.passed_over, self.at = instance, piece, passed_over, 1
        self.words = _TOKEN.findall(piece.code)
        self.tokens = [*map(_meaning, instance.budget.loop(self.words)), _Mark.END]
        self.is_a_mark = list(map(operator.is_, map(type, self.tokens), repeat(_Mark)))

    def _error(self, cause: str, at: int | None = None) -> InputError:
        found = list(islice(_TOKEN.finditer(self.piece.code), (self.at if at is None else at) + 1))
        return self.piece.error(cause, offset=found[-1].start())

    def _takes(self, mark: _Mark) -> bool:
        is_next = self.tokens[self.at] is mark
        self.at += is_next
        return is_next

    def _run(self) -> list[Any]:
        """Return the members and values up to the next mark."""
        start, self.at = self.at, self.is_a_mark.index(True, self.at)
        return self.tokens[start : self.at]

    def _unexpected(self) -> InputError:
        word = quoted(self.words[self.at]) if self.at < len(self.words) else "the end"
        return self._error(f"syntax error in the data, at {word}. Is a semicolon or a := missing?")

    def _entity(self, at: int, *keywords: str) -> Entity:
        word, entities = "".join(self.words[at : at + 1]), self.instance.entities
        if word not in entities:
            hint = did_you_mean(word, entities) or " Declare it before its data."
            raise self._error(f"{quoted(word)} is not declared.{hint}", at)
        if entities[word].kind.keyword not in keywords:
            raise self._error(f"{word} is declared as a {entities[word].kind.keyword}, and not a {keywords[0]}.", at)
        if entities[word].kind.is_defined and word not in self.passed_over:
            raise self._error(f"{word} is defined in the model, so it takes no data. Declare it with `default`.", at)
        return entities[word]

    def set_statement(self) -> None:
        entity, self.at = self._entity(1, "set"), 2
        subscripts = self._template() if self.words[2:3] == ["["] else []
        if len(subscripts) != entity.kind.width or _Mark.STAR in subscripts:
            raise self._error(f"{entity.name} must have {entity.kind.width} subscripts.", 1)
        listed: list[Member] = []
        for entries in self._entries(entity.name, entity.kind.dimension, 0):
            signs = entries.columns[0] if entries.columns else ["+"] * len(entries.keys)
            if odd := [at for at, sign in enumerate(signs) if sign not in ("+", "-")]:
                raise self._error(f"a table of the set {entity.name} holds only + and -.", entries.at + odd[0])
            listed += [key for key, sign in zip(entries.keys, signs, strict=True) if sign == "+"]
        self._give_members(entity, as_key(subscripts), listed)

    def _give_members(self, entity: Entity, key: Member, listed: list[Member]) -> None:
        found = Members(dict.fromkeys(listed))
        if len(found) < len(listed):
            twice = ",".join(map(member_text, as_tuple(_first_repeated(listed))))
            raise self._error(f"{entity.label(key)} has the member {twice} twice. Keep one.", 1)
        self._give(entity, [key], [found])

    def parameter_statement(self) -> None:
        default = self._default()
        defined, entities = self._header() if self._takes(_Mark.COLON) else (None, [self._named()])
        default = self._default() if default is None else default
        known = [entity for entity in entities if entity]
        widths = {entity.kind.width for entity in known} | ({defined.kind.dimension} if defined else set())
        if len(widths) != 1:
            raise self._error("these parameters differ in their number of subscripts. Give them apart.", 1)
        keys: list[Member] = []
        columns: list[list[Any]] = [[] for _ in entities]
        first = next(each for each in (*known, defined) if each)
        for entries in self._entries(first.name, widths.pop(), len(entities)):
            keys += entries.keys
            for at, (entity, values) in enumerate(zip(entities, entries.columns, strict=True)):
                columns[at] += self._checked(entity, values, entries.at + at, entries.step) if entity else []
        if defined:
            self._give_members(defined, (), keys)
        for entity, values in ((entity, values) for entity, values in zip(entities, columns, strict=True) if entity):
            if _OMITTED in values:
                stated = [at for at, value in enumerate(values) if value is not _OMITTED]
                self._give(entity, [keys[at] for at in stated], [values[at] for at in stated])
            else:
                self._give(entity, keys, values)
            if default is not None and entity.name not in self.passed_over:
                self._give_default(entity, default)

    def _named(self) -> Entity:
        self.at += 1
        return self._entity(self.at - 1, "param", "var")

    def _default(self) -> Any:
        if self.words[self.at : self.at + 1] != ["default"]:
            return None
        self.at += 2
        if self.is_a_mark[self.at - 1] or self.tokens[self.at - 1] is _OMITTED:
            raise self._error("`default` needs a value.", self.at - 2)
        return self.tokens[self.at - 1]

    def _header(self) -> tuple[Entity | None, list[Entity | None]]:
        """Return the set that a table of several parameters defines, and those parameters."""

        def named(at: int, *keywords: str) -> Entity | None:
            is_unknown = self.words[at] in self.passed_over and self.words[at] not in self.instance.entities
            return None if is_unknown else self._entity(at, *keywords)

        start, defined = self.at, None
        if len(self._run()) == 1 and self._takes(_Mark.COLON):
            defined, start = named(start, "set"), self.at
            self._run()
        if start == self.at or self.tokens[self.at] not in (_Mark.IS, _Mark.OPEN) or (defined and defined.kind.width):
            raise self._unexpected()
        return defined, [named(at, "param", "var") for at in range(start, self.at)]

    def _checked(self, entity: Entity, values: list[Any], at: int, step: int) -> list[Any]:
        if entity.kind.is_symbolic:
            return values
        if str in set(map(type, values)):
            place = next(place for place, value in enumerate(values) if isinstance(value, str))
            raise self._error(
                f"{entity.name} is given {quoted(values[place])}, which is no number. Is a value or a semicolon "
                "missing before it? A parameter that holds text is declared symbolic.",
                at + place * step,
            )
        return [value if value is _OMITTED else value + 0.0 for value in values]

    def _give(self, entity: Entity, keys: list[Member], values: list[Any]) -> None:
        if entity.name in self.passed_over:
            return
        given = dict(zip(keys, values, strict=True))
        earlier = [] if entity.may_be_updated else [*filter(entity.given.values.__contains__, given)]
        if earlier or len(given) < len(keys):
            key = earlier[0] if earlier else _first_repeated(keys)
            source = entity.given.source_of(key) if earlier else None
            where = f", first at {source.place()}" if source else ""
            raise self._error(f"{entity.label(key)} is given twice{where}. Keep one, or write `update data;` first.", 1)
        entity.give(given, self.piece)

    def _give_default(self, entity: Entity, default: Any) -> None:
        if entity.statement.has("default"):
            raise self._error(f"{entity.name} has a default in the model, and another here. Keep one.", 1)
        (entity.given.default,) = self._checked(entity, [default], 1, 0)
        entity.values.forget()

    def _template(self) -> list[Any]:
        self.at += 1
        template = self._run()
        while self._takes(_Mark.STAR):
            template += [_Mark.STAR, *self._run()]
        if not self._takes(_Mark.CLOSE) or _OMITTED in template:
            raise self._unexpected()
        return template

    def _entries(self, word: str, width: int, count: int) -> Iterator[_Entries]:
        """Read the rest of a statement, in which `count` values follow each `width` subscripts."""
        free = template = [_Mark.STAR] * width
        is_transposed = False
        while (token := self.tokens[self.at]) is not _Mark.END:
            if token is _Mark.OPEN:
                template, is_transposed = self._template(), False
                if len(template) != width:
                    raise self._error(
                        f"{word} must have {width} subscripts here, and not {len(template)}.", self.at - 1
                    )
                if _Mark.STAR not in template:
                    yield self._one_entry(template, count)
                    template = free
            elif self._takes(_Mark.TRANSPOSED):
                is_transposed = True
                if not self.is_a_mark[self.at]:  # the colon may be left out here
                    yield from self._table(word, template, is_transposed, count)
            elif self._takes(_Mark.COLON):
                yield from self._table(word, template, is_transposed, count)
            elif not self.is_a_mark[self.at]:
                yield self._list(word, template, count)
            elif not self._takes(_Mark.IS):
                raise self._unexpected()

    def _one_entry(self, subscripts: list[Any], count: int) -> _Entries:
        if count:
            self._takes(_Mark.IS)
        start = self.at
        if any(self.is_a_mark[start : start + count]):
            raise self._unexpected()
        self.at += count
        return _Entries(self._keys(subscripts, [], 1), [[value] for value in self.tokens[start : self.at]], start, 1)

    def _rows(self, word: str, labels: int, values: int) -> list[list[Any]]:
        """Return the columns of a run of rows that all have this many subscripts and values."""
        start, run, size = self.at, self._run(), labels + values
        if len(run) % size or (not labels and len(run) > size):
            raise self._error(
                f"the data of {word} do not come out in rows of {labels} subscripts and {values} values. Is one "
                "missing or too many, or a semicolon missing? A decimal mark is a point.",
                self._first_odd_line(start, size),
            )
        return [run[at::size] for at in range(size)]

    def _first_odd_line(self, start: int, size: int) -> int:
        """Return the first word of the first line that does not hold whole rows."""
        found = list(islice(_TOKEN.finditer(self.piece.code), start, self.at))
        first = 0
        for at in range(1, len(found)):
            if "\n" in self.piece.code[found[at - 1].end() : found[at].start()]:
                if at % size:
                    break
                first = at
        return start + first

    def _list(self, word: str, template: list[Any], count: int) -> _Entries:
        start, stars = self.at, template.count(_Mark.STAR)
        columns = self._rows(word, stars, count)
        return _Entries(
            self._keys(template, columns[:stars], len(columns[0])), columns[stars:], start + stars, stars + count
        )

    def _table(self, word: str, template: list[Any], is_transposed: bool, count: int) -> Iterator[_Entries]:
        """Read a table row by row. It may have several lines of headings, each after a colon."""
        headings = [self._run()]
        while self._takes(_Mark.COLON):
            headings.append(self._run())
        stars, size = template.count(_Mark.STAR) - len(headings), len(headings[0])
        if not self._takes(_Mark.IS) or not size or any(len(line) != size for line in headings):
            raise self._unexpected()
        if stars < 1 or count > 1:
            raise self._error(f"{word} has too few subscripts for a table. Write its data as a list.", self.at - 1)
        start = self.at
        for at, row in enumerate(zip(*self._rows(word, stars, size), strict=True)):
            down = [[label] * size for label in row[:stars]]
            keys = self._keys(template, headings + down if is_transposed else down + headings, size)
            yield _Entries(keys, [list(row[stars:])], start + at * (stars + size) + stars, 1)

    def _keys(self, template: list[Any], labels: list[list[Any]], count: int) -> list[Member]:
        """Fill the stars of a template with these columns of subscripts."""
        if any(_OMITTED in column for column in labels):
            raise self._error("a dot stands where a subscript is needed. Is a value missing before it?", self.at - 1)
        given = iter(labels)
        columns = [next(given) if part is _Mark.STAR else [part] * count for part in template]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)) if columns else [()] * count


def _first_repeated(keys: list[Member]) -> Member:
    seen: set[Member] = set()
    for key in keys:
        if key in seen:
            break
        seen.add(key)
    return key
