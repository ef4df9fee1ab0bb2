"""Reading a model and data that were rendered from templates.

One run reads many such texts, which differ in a few statements. So what a data statement gave is kept, and so are the
values of a set or a parameter whose declaration and data are as they were, with all that it rests on."""

import re
from collections import defaultdict, deque
from functools import lru_cache
from typing import Any, NamedTuple

from ...runtime.memory import without_collections
from ..language.statements import File, Piece, Scanner
from .data import names_given, read_data
from .generation import Generated, generate
from .instance import Entity, Given, Instance, faults_placed, names_used
from .limits import Budget

_WHERE_DATA_GO = "Give it in the case, as a param_ column or under [parameters]."
_CHARACTERS_A_MEGABYTE = 1000  # a large case has limits of its own, and may take the memory that it needs
_BEFORE_A_STATEMENT = re.compile(r"\n(?=set |param )")


class _Remembered(NamedTuple):
    given: dict[str, dict[str, Given]]  # by the text of a statement, and by name
    values: dict[int, dict[Any, Any]]  # by fingerprint


_recent: deque[_Remembered] = deque(maxlen=3)


@lru_cache(maxsize=32)
def _declarations(model: File) -> list[Piece]:
    return [piece for piece in Scanner(model) if piece.word not in ("display", "printf")]


def read_rendered(model: File, data: File) -> Generated:
    budget = Budget(more_megabytes=len(data.text) // _CHARACTERS_A_MEGABYTE)
    instance, now, earlier = Instance(budget, _WHERE_DATA_GO), _Remembered({}, {}), _Remembered({}, {})
    for each in list(_recent):
        earlier.given.update(each.given)
        earlier.values.update(each.values)
    with without_collections():
        for piece in _declarations(model):
            instance.declare(piece)
        fingerprints = _fingerprints(instance, _read_all(instance, data, earlier, now))
        for word, fingerprint in fingerprints.items():
            if fingerprint in earlier.values:
                instance.entities[word].values.update(earlier.values[fingerprint])
                instance.entities[word].is_valid = True
        generated = generate(instance)
        now.values.update({each: dict(instance.entities[word].values) for word, each in fingerprints.items()})
    _recent.append(now)
    instance.close()
    return generated


def _read_all(instance: Instance, data: File, earlier: _Remembered, now: _Remembered) -> dict[str, list[str]]:
    """Give the instance its data. Return the statements for each name."""
    texts, line = defaultdict[str, list[str]](list), 1
    totals, entities = defaultdict[str, Given](Given), instance.entities
    kinds = {word: entity.kind for word, entity in entities.items()}
    for text in [data.text] if "/*" in data.text else _BEFORE_A_STATEMENT.split(data.text):
        found = earlier.given.get(text)
        if found is None or [word for word, given in found.items() if kinds.get(word) != given.kind]:
            found = _read_alone(instance, File(data.name, text, first_line=line))
        now.given[text] = found
        for word, given in found.items():
            total = totals[word]
            if not total.values.keys().isdisjoint(given.values):
                raise next(iter(given.sources)).error(f"{word} is given twice. Keep one of the statements.")
            total.values |= given.values
            total.sources |= given.sources
            total.default = total.default if given.default is None else given.default
            texts[word].append(text)
        line += text.count("\n") + 1
    for word, total in totals.items():
        entities[word].take(total)
    return texts


def _read_alone(instance: Instance, statements: File) -> dict[str, Given]:
    """Return what these statements give, and leave the instance without it."""
    names: dict[str, Entity] = {}
    for piece in Scanner(statements, is_data=True):
        if not piece.is_data:
            raise piece.error("this is no data statement. Declare it in the model's templates.")
        with faults_placed(piece):
            read_data(instance, piece)
        names |= {word: instance.entities[word] for word in names_given(piece)}
    found = {word: entity.given for word, entity in names.items()}
    for entity in names.values():
        entity.given.kind = entity.kind
        entity.take(Given())
    return found


def _fingerprints(instance: Instance, texts: dict[str, list[str]]) -> dict[str, int]:
    found: dict[str, int] = {}
    for word, entity in instance.entities.items():
        if entity.kind.keyword in ("set", "param"):
            behind = [found.get(each) for each in names_used(entity.statement)]
            found[word] = hash((entity.piece.code, *texts.get(word, ()), *behind))
    return found
