"""The subscripts of a declaration: a dummy for each, and what each stands for."""

from collections.abc import Mapping
from itertools import chain, count

from .parser import Statement
from .reserved import is_reserved
from .tree import ONE, Node, indexing, members, name, names_in, operation

Declared = Mapping[str, Statement]

_USUAL_DUMMIES = {"period": "t", "unit": "u", "block": "b", "consumer": "c", "bus": "n", "line": "l"}
_MEANINGS = {
    "PERIODS": "period",
    "BUSES": "bus",
    "LINES": "line",
    "UNITS": "unit",
    "CONSUMERS": "consumer",
    "INTERCONNECTORS": "interconnector",
    "SUPPLY": "period unit block",
    "DEMAND": "period consumer block",
    "CONTRACTS": "period contract",
}
_MEANINGS |= dict.fromkeys(("RAMPS_UP", "RAMPS_DOWN"), "period unit")
_MEANINGS |= dict.fromkeys(("UNIT_BLOCKS", "CONSUMER_BLOCKS"), "block")
_MEANINGS |= dict.fromkeys(("LINES_FROM", "LINES_TO"), "line") | {"UNITS_AT": "unit", "CONSUMERS_AT": "consumer"}
_UNKNOWN = ""


def dummies_of(domain: Node | None) -> list[str]:
    items = domain.parts[:-1] if domain else ()
    return list(dict.fromkeys(m.word for item in items for m in members(item) if _is_plain(m)))


def _is_plain(member: Node) -> bool:
    return member.kind == "name" and not member.parts


def _items(domain: Node) -> list[Node]:
    """`{'a', 'b'}` is one set, and not two."""
    items = list(domain.parts[:-1])
    is_literal = items and not any(map(members, items)) and items[0].kind in ("number", "string", "tuple")
    return [indexing(items)] if is_literal else items


def with_dummies(statement: Statement, declared: Declared) -> Node | None:
    """Its indexing, with dummies for a set that is given without any, as in `{PERIODS, LINES}`."""
    if statement.indexing is None:
        return None
    bodies = [side for chain_ in statement.chains for side in chain_.sides]
    bodies += [value for _, value in statement.attributes if value]
    taken = {*declared, *names_in(statement.indexing, *bodies)}

    def fresh(meaning: str) -> Node:
        candidates = chain([_USUAL_DUMMIES.get(meaning), meaning], (f"j{number}" for number in count(1)))
        word = next(word for word in candidates if word and word not in taken and not is_reserved(word))
        taken.add(word)
        return name(word)

    items = _items(statement.indexing)
    for at, item in enumerate(items):
        if not members(item):
            head = [fresh(meaning) for meaning in _meanings(item, declared)]
            items[at] = operation("in", head[0] if len(head) == 1 else operation("tuple", *head), item)
    return indexing(items, statement.indexing.parts[-1:])


def subscript_names(statement: Statement, declared: Declared) -> list[str]:
    """As the headers of a table. A dummy of the user's own choosing keeps its name."""
    by_letter = {letter: meaning for meaning, letter in _USUAL_DUMMIES.items()}
    domain, names = with_dummies(statement, declared), dict[str, str]()
    for item in domain.parts[:-1] if domain else ():
        for member, meaning in zip(members(item), chain(_meanings(item.parts[1], declared), count()), strict=False):
            word = member.word
            if _is_plain(member) and word not in names:
                header = (str(meaning) or by_letter[word]) if word in by_letter else word
                is_free = header not in (*names.values(), "value", "scenario")
                names[word] = header if is_free else f"{header}_{len(names) + 1}"
    return list(names.values())


def _meanings(node: Node, declared: Declared) -> list[str]:
    """A word for each subscript of a member of this set."""
    usual = _MEANINGS.get(node.word, "").split() if node.kind == "name" else []
    if usual and node.word not in declared:
        return usual
    if node.kind == "name" and node.word in declared:
        given = {word: value for word, value in declared[node.word].attributes if value}
        source = next((value for word, value in given.items() if word != "dimen"), ONE)
        found = _meanings(source, declared)
        if "dimen" in given and len(found) != int(given["dimen"].word):
            found = [_UNKNOWN] * int(given["dimen"].word)
        if len(usual) == len(found):  # another modeler's set of this name may have other members
            return usual
        own = node.word.lower()
        return [word or (own if len(found) == 1 else f"{own}_{at}") for at, word in enumerate(found, start=1)]
    if node.kind == "indexing" and node.parts[0].kind not in ("number", "string", "tuple", "always"):
        sets = (item.parts[1] if members(item) else item for item in node.parts[:-1])
        return [word for each in sets for word in _meanings(each, declared)]
    if node.kind == "cross":
        return [word for part in node.parts for word in _meanings(part, declared)]
    if node.kind == "tuple":
        return [_UNKNOWN] * len(node.parts)
    if node.kind == "if" or (node.kind == "iterated" and node.parts[1].kind == "tuple"):
        return _meanings(node.parts[1], declared)
    if node.kind in ("union", "diff", "inter", "symdiff", "indexing"):
        return _meanings(node.parts[0], declared)
    return [_UNKNOWN]


def position_of(meaning: str, statement: Statement, declared: Declared) -> int | None:
    """Which subscript runs over the units, say. Failing a set that is known to hold those, the usual dummy tells."""
    domain, meanings = with_dummies(statement, declared), dict[str, str]()
    for item in domain.parts[:-1] if domain else ():
        for member, word in zip(members(item), _meanings(item.parts[1], declared), strict=False):
            meanings.setdefault(member.word, word)
    dummies = dummies_of(domain)
    found = [dummy for dummy in dummies if meanings.get(dummy) == meaning]
    dummy = found[0] if len(found) == 1 else _USUAL_DUMMIES[meaning]
    return dummies.index(dummy) if dummy in dummies else None
