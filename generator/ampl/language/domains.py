"""The subscripts of a declaration: a dummy for each, what it stands for, and the names that it may not take."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from itertools import chain, compress, count, repeat

from .parser import Statement, mapped
from .tree import ONE, Node, indexing, members, name, names_in, operation, substituted, walk

_WORDS = """
    all binary by check complements contains Current default dimen div else environ exists forall if IN in Infinity
    Initial INOUT integer less LOCAL logical max min option OUT setof shell_exitcode solve_exitcode solve_message
    solve_result solve_result_num suffix sum symbolic table then union until while within
    and cross diff inter mod not or symdiff
    abs card data display end maximize minimize model param set solve subject var
"""
_REDECLARABLE = """
    arc node subj to from obj coeff cover net_in net_out to_come ordered circular reversed interval prod product for
    repeat break continue xor call cd close commands delete drop exit expand fix include let load objective print printf
    problem purge quit read redeclare reload remove reset restore shell show snapshot solexpand solution unfix unload
    update write xref alias arity ceil char ctime date exp first floor gsub ichar indexarity last length log log10 match
    member next nextw num num0 ord ord0 precision prev prevw round sprintf sqrt sub substr time trunc sin cos tan asin
    acos atan atan2 sinh cosh tanh asinh acosh atanh alldiff atleast atmost count exactly numberof
"""
RESERVED = frozenset(_WORDS.split())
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
_OF_AN_ORDER = ("prev", "next", "prevw", "nextw", "ord", "ord0")
_GIVE_SETS = ("..", "indexing", "union", "inter", "diff", "symdiff", "cross")


def is_reserved(name: str) -> bool:
    return name in RESERVED or name.startswith("_")


def has_a_meaning(name: str) -> bool:
    """Return whether AMPL knows this word, so that a name which is made up should not be it."""
    return is_reserved(name) or name in _REDECLARABLE.split()


def free_name(word: str, taken: Collection[str]) -> str:
    while word in taken:
        word += "_"
    return word


def _sets_in(declared: Declared) -> set[str]:
    return {word for word, each in declared.items() if each.keyword == "set"} | (_MEANINGS.keys() - declared.keys())


def _is_a_set(node: Node, sets: Collection[str]) -> bool:
    if node.kind == "if":
        return _is_a_set(node.parts[1], sets)
    if node.kind == "iterated":
        return node.word in ("setof", "union", "inter")
    return node.word in sets if node.kind == "name" else node.kind in _GIVE_SETS


def with_orders_named(node: Node, domains: list[Node], sets: Collection[str]) -> Node:
    """Write `prev(t)` as `prev(t, T)`, where t runs over T in one of these indexings or in one of the node's own."""
    if not any(part.kind == "call" and part.word in _OF_AN_ORDER for part in walk(node)):
        return node
    if node.kind in ("iterated", "indexing"):
        domains = [*domains, node.parts[0] if node.kind == "iterated" else node]
    parts = tuple(with_orders_named(part, domains, sets) for part in node.parts)
    if node.kind == "call" and node.word in _OF_AN_ORDER and parts and not (parts[1:] and _is_a_set(parts[1], sets)):
        homes = [item.parts[1] for domain in domains for item in domain.parts[:-1] if members(item) == parts[:1]]
        parts = (parts[0], *homes[-1:], *parts[1:])
    return node._replace(parts=parts)


def with_plain_dummies(statements: Iterable[Statement]) -> dict[str, Statement]:
    """Return statements whose expressions keep their meaning in any other place of the model, by name."""
    declared, constants = {each.name: each for each in statements}, set[str]()
    sets, found = _sets_in(declared), {}
    for word, statement in declared.items():
        domains, taken = list(filter(None, [statement.indexing])), {*declared, *names_in(*statement.roots)}
        found[word] = mapped(statement, partial(with_orders_named, domains=domains, sets=sets))
        heads = dummies_in(*statement.roots) & declared.keys()
        found[word] = mapped(found[word], partial(with_heads_apart, heads=heads, constants=constants, taken=taken))
        constants |= {word} if statement.keyword == "param" else set()
    return found


def dummies_in(*nodes: Node) -> set[str]:
    """Return the plain names that stand before `in` in any indexing."""
    items = (item for node in nodes for part in walk(node) if part.kind == "indexing" for item in part.parts[:-1])
    return {head.word for item in items for head in members(item) if _is_plain(head)}


def with_heads_apart(node: Node, heads: set[str], constants: Collection[str], taken: Collection[str]) -> Node:
    """These `heads` are declared names too. One of the `constants` picks a slice, and any other gets a new name."""
    if not heads:
        return node
    if _is_plain(node) and node.word in heads:
        return node._replace(kind="constant") if node.word in constants else name(free_name(node.word, taken))
    return node._replace(parts=tuple(with_heads_apart(part, heads, constants, taken) for part in node.parts))


def dummies_of(domain: Node | None) -> list[str]:
    items = domain.parts[:-1] if domain else ()
    return list(dict.fromkeys(m.word for item in items for m in members(item) if _is_plain(m)))


def _is_plain(member: Node) -> bool:
    return member.kind == "name" and not member.parts


def _items(domain: Node, declared: Declared) -> list[Node]:
    """`{'a', 'b'}` is one set, and not two."""
    items = list(domain.parts[:-1])
    is_literal = items and not any(map(members, items)) and not _is_a_set(items[0], _sets_in(declared))
    return [indexing(items)] if is_literal else items


def with_dummies(statement: Statement, declared: Declared) -> Node | None:
    """Its indexing, with dummies for a set that is given without any, as in `{PERIODS, LINES}`."""
    if statement.indexing is None:
        return None
    taken = {*declared, *names_in(*statement.roots)}

    def fresh(meaning: str) -> Node:
        candidates = chain([_USUAL_DUMMIES.get(meaning), meaning], (f"j{number}" for number in count(1)))
        word = next(word for word in candidates if word and word not in taken and not has_a_meaning(word))
        taken.add(word)
        return name(word)

    items = _items(statement.indexing, declared)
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
        source = declared[node.word].attribute("within", "in", ":=", "=", "default") or ONE
        declared = {word: each for word, each in declared.items() if word != node.word}  # it may refer to itself
        found = _meanings(source, declared)
        if "dimen" in given and len(found) != int(given["dimen"].word):
            found = [_UNKNOWN] * int(given["dimen"].word)
        if len(usual) == len(found):  # another modeler's set of this name may have other members
            return usual
        own = node.word.lower()
        return [word or (own if len(found) == 1 else f"{own}_{at}") for at, word in enumerate(found, start=1)]
    if node.kind == "indexing" and (members(node.parts[0]) or _is_a_set(node.parts[0], _sets_in(declared))):
        return _meanings_of_items(node, declared)
    if node.kind == "cross":
        return [word for part in node.parts for word in _meanings(part, declared)]
    if node.kind == "tuple":
        return [_UNKNOWN] * len(node.parts)
    if node.kind == "if" or (node.kind == "iterated" and node.word in ("setof", "union", "inter")):
        return _meanings(node.parts[1], declared)
    if node.kind in ("union", "diff", "inter", "symdiff", "indexing"):
        return _meanings(node.parts[0], declared)
    return [_UNKNOWN]


def _meanings_of_items(domain: Node, declared: Declared) -> list[str]:
    """Return a word for each new dummy of an indexing. A part that picks a slice is no subscript."""
    words, seen = list[str](), {*declared}
    for item in domain.parts[:-1]:
        heads, meanings = members(item), _meanings(item.parts[1] if members(item) else item, declared)
        is_new = [_is_plain(head) and head.word not in seen for head in heads] or [True] * len(meanings)
        words += compress(chain(meanings, repeat(_UNKNOWN)), is_new)
        seen |= {head.word for head in heads}
    return words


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


def with_inner_dummies_renamed(node: Node, taken: Collection[str]) -> Node:
    """So that a sum within a coefficient or a condition does not slice on a dummy of the row that it moves to."""
    if node.kind not in ("iterated", "indexing"):
        return node._replace(parts=tuple(with_inner_dummies_renamed(part, taken) for part in node.parts))
    inner, used = dummies_in(node), {*taken, *names_in(node)}
    fresh = {word: next(w for n in count(2) if (w := f"{word}{n}") not in used) for word in inner if word in taken}
    return substituted(node, {word: name(new) for word, new in fresh.items()})
