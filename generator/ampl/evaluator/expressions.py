"""Expressions, from their trees to Python.

No text of a model's gets into that Python. Each name, dummy and string becomes a numbered identifier, and a number is
written from its value."""

import math
from collections.abc import Mapping
from itertools import count
from typing import Any, NamedTuple

from ...errors import did_you_mean, quoted
from ..language.tree import ALWAYS, RELATIONS, Node, all_of, conjuncts, members, names_in, text, value_of
from . import functions
from .functions import FUNCTIONS, OPERATORS, RANDOM, joined, piecewise
from .limits import MOST_MEMBERS, MOST_STEPS, Fault

NO_SET, ANY_DIMENSION = 0, -1
Scope = Mapping[str, str]  # the Python for each dummy
_COMPARISONS = {"=": "==", "<>": "!="} | {relation: relation for relation in ("<", "<=", ">", ">=")}
_GIVE_NUMBERS = {"number", "+", "-", "*", "/", "minus", "piecewise", *OPERATORS}
_SET_OPERATORS = ("union", "inter", "diff", "symdiff")


class Kind(NamedTuple):
    """`Kind` holds what an expression must know about a declared name."""

    keyword: str
    width: int  # its subscripts
    dimension: int = NO_SET
    is_symbolic: bool = False
    is_defined: bool = False  # by `=`


class Loops(NamedTuple):
    """`Loops` is an indexing as clauses of Python, each a `for` or an `if`."""

    clauses: list[str]
    scope: Scope
    dummies: list[str]

    def over(self, body: str) -> str:
        return f"({body} {' '.join(self.clauses)})"


def key(parts: list[str]) -> str:
    """Return the key of a table: one subscript stands alone, and any other number of them is a tuple."""
    return parts[0] if len(parts) == 1 else as_tuple(parts)


def as_tuple(parts: list[str]) -> str:
    return "(" + "".join(f"{part}," for part in parts) + ")"


def short(node: Node) -> str:
    return quoted(text(node))


def refuse(cause: str, remedy: str, word: str) -> None:
    raise Fault(cause, remedy, word)


class Expressions:
    """`Expressions` writes the expressions of one statement, and gathers what their Python refers to."""

    def __init__(self, kinds: Mapping[str, Kind], may_read_variables: bool) -> None:
        self.kinds, self.may_read_variables = kinds, may_read_variables
        self.constants: dict[str, Any] = {}
        self.tables: dict[tuple[str, str], str] = {}  # by name and role
        self.kept: dict[str, tuple[str, set[str]]] = {}  # what no dummy changes: its Python, and the names in it
        self._numbers = count()

    def fresh(self, letter: str) -> str:
        return f"{letter}{next(self._numbers)}"

    def constant(self, value: Any) -> str:
        self.constants[identifier := self.fresh("k")] = value
        return identifier

    def call(self, function: Any, *arguments: str) -> str:
        return f"{self.constant(function)}({','.join(arguments)})"

    def refusal(self, cause: str, remedy: str, word: str = "") -> str:
        """Return Python that fails only if it is reached."""
        return self.call(refuse, *map(self.constant, (cause, remedy, word)))

    def _once(self, python: str, node: Node) -> str:
        self.kept[identifier := self.fresh("c")] = python, names_in(node)
        return f"{identifier}[()]"

    def kind_of(self, node: Node) -> Kind:
        if node.word not in self.kinds:
            raise Fault(
                f"{node.word} is not declared",
                "Declare it before it is used, or put it in quotes if it is a member.",
                node.word,
            )
        return self.kinds[node.word]

    def subscripts(self, node: Node, scope: Scope) -> list[str]:
        found, width = [each for part in node.parts for each in self.parts(part, scope)], self.kind_of(node).width
        if len(found) != width:
            raise Fault(
                f"{node.word} must have {width} subscripts", f"It has {len(found)} in {short(node)}.", node.word
            )
        return found

    def lookup(self, node: Node, scope: Scope, role: str = "values") -> str:
        subscripts = key(self.subscripts(node, scope))
        return f"{self.tables.setdefault((node.word, role), self.fresh('e'))}[{subscripts}]"

    def parts(self, node: Node, scope: Scope) -> list[str]:
        """Return the parts of a member, which may be a tuple."""
        if node.kind == "tuple":
            return [each for part in node.parts for each in self.parts(part, scope)]
        return [self.value(node, scope)]

    def member(self, node: Node, scope: Scope) -> str:
        """Return a member as it goes into a set."""
        return key(
            [part if part.isidentifier() else self.call(functions.whole, part) for part in self.parts(node, scope)]
        )

    def number(self, node: Node, scope: Scope) -> str:
        python = self.value(node, scope)
        return python if self._gives_a_number(node, scope) else f"(0.0+{python})"  # which fails on a text

    def _gives_a_number(self, node: Node, scope: Scope) -> bool:
        if node.kind == "name":
            return node.word not in scope and (node.word == "Infinity" or not self.kinds[node.word].is_symbolic)
        if node.kind == "call":
            return node.word in FUNCTIONS and FUNCTIONS[node.word].gives_a_number
        return node.kind in _GIVE_NUMBERS

    def value(self, node: Node, scope: Scope) -> str:
        """Return a number, a text or a truth."""
        kind, parts = node.kind, node.parts
        if self.dimension(node, scope) != NO_SET:
            raise Fault(f"{short(node)} is a set, where one value is needed", "Is an `in` missing?", node.word)
        if kind in ("number", "string"):
            value = value_of(node.word)
            return repr(value) if isinstance(value, float) and math.isfinite(value) else self.constant(value)
        if kind in ("name", "constant"):
            return self._named(node._replace(kind="name"), scope)
        if kind in ("+", "-", "*", "/"):
            return f"({self.number(parts[0], scope)}{kind}{self.number(parts[1], scope)})"
        if kind == "minus":
            return f"(-{self.number(parts[0], scope)})"
        if kind in OPERATORS:
            return self.call(OPERATORS[kind], self.number(parts[0], scope), self.number(parts[1], scope))
        if kind == "&":
            return self.call(joined, self.value(parts[0], scope), self.value(parts[1], scope))
        if kind == "if":
            condition, first, second = [*(self.value(part, scope) for part in parts), "0.0"][:3]
            return f"({first} if {condition} else {second})"
        if kind == "call":
            return self._function(node, scope)
        if kind == "iterated" and node.word:
            return self._iterated(node, scope)
        if kind == "piecewise":
            points = [self.points(part, scope) for part in parts[:2]]
            return self.call(piecewise, *points, *(f"0.0+{part}" for part in self.parts(parts[2], scope)))
        return self._truth(node, scope)

    def _named(self, node: Node, scope: Scope) -> str:
        if not node.parts and node.word in scope:
            return scope[node.word]
        if not node.parts and node.word == "Infinity":
            return self.constant(math.inf)
        keyword = self.kind_of(node).keyword
        if keyword == "var" and not self.may_read_variables:
            raise Fault(f"the variable {node.word} stands where data are needed", "Use a constraint.", node.word)
        if keyword not in ("param", "var"):
            return self.refusal(f"{node.word} has a value only after a solve", "Give the number itself.", node.word)
        return self.lookup(node, scope)

    def _truth(self, node: Node, scope: Scope) -> str:
        kind, parts = node.kind, node.parts
        if kind in RELATIONS:
            left, right = (key(self.parts(part, scope)) for part in parts)
            return f"({left}{_COMPARISONS[kind]}{right})"
        if kind in ("and", "or"):
            return f"(bool({self.value(parts[0], scope)} {kind} {self.value(parts[1], scope)}))"
        if kind == "not":
            return f"(not {self.value(parts[0], scope)})"
        if kind in ("not in", "not within"):
            return f"(not {self._truth(node._replace(kind=kind.removeprefix('not ')), scope)})"
        if kind == "in":
            return self.holds(parts[1], self.parts(parts[0], scope), scope)
        if kind == "within":
            return self.is_within(self.members(parts[0], scope), self.dimension(parts[0], scope), parts[1], scope)
        if kind == "suffix":
            self.subscripts(parts[0], scope)
            return self.refusal(f"{short(node)} is not read", "Give the number itself.", parts[0].word)
        raise Fault(f"{short(node)} stands where one value is needed", "Is a bracket misplaced?")

    def _function(self, node: Node, scope: Scope) -> str:
        word = node.word
        if RANDOM.fullmatch(word):
            return self.refusal(f"{word} would not give what it gives in AMPL", "Give the numbers as data.", word)
        if word not in FUNCTIONS:
            hint = " Subscripts go in square brackets." if word in self.kinds else did_you_mean(word, FUNCTIONS)
            raise Fault(f"the function {word} is not known", f"Write it out.{hint}", word)
        function = FUNCTIONS[word]
        if not function.needs <= len(node.parts) <= len(function.takes):
            hint = f"Name its set, as in {word}(t, T)." if function.takes.startswith("ms") else "Is a comma misplaced?"
            raise Fault(f"{short(node)} has the wrong number of arguments", hint, word)
        writers = {"n": self.number, "m": self.value, "s": self.members}
        typed = zip(function.takes, node.parts, strict=False)
        return self.call(function.call, *(writers[letter](part, scope) for letter, part in typed))

    def _iterated(self, node: Node, scope: Scope) -> str:
        loops = self.loops(node.parts[0], scope)
        if node.word in ("exists", "forall"):
            python = self.call(
                any if node.word == "exists" else all, loops.over(self.value(node.parts[1], loops.scope))
            )
        else:
            function, empty = {
                "sum": (sum, "0.0"),
                "prod": (math.prod, "start=1.0"),
                "min": (min, f"default={self.constant(math.inf)}"),
                "max": (max, f"default={self.constant(-math.inf)}"),
            }[node.word]
            python = self.call(function, loops.over(self.number(node.parts[1], loops.scope)), empty)
        return python if _depends(node, scope) else self._once(python, node)

    def points(self, node: Node, scope: Scope) -> str:
        """Return the breakpoints or the slopes of a piecewise-linear term, as a list."""
        listed = []
        for part in node.parts:
            if part.kind == "iterated" and not part.word:
                loops = self.loops(part.parts[0], scope)
                listed.append("*" + loops.over(self.number(part.parts[1], loops.scope)))
            else:
                listed.append(self.number(part, scope))
        return f"[{','.join(listed)}]"

    # Sets

    def dimension(self, node: Node, scope: Scope) -> int:
        """Return the dimension of a set, or `NO_SET`."""
        kind, parts = node.kind, node.parts
        if kind == "name":
            return self.kinds[node.word].dimension if node.word in self.kinds and node.word not in scope else NO_SET
        if kind in (*_SET_OPERATORS, "if"):
            known = {self.dimension(part, scope) for part in parts[kind == "if" :]}
            if len(known - {ANY_DIMENSION}) > 1 or (known == {NO_SET} and kind != "if"):
                raise Fault(f"the parts of {short(node)} are not sets of one dimension", "Give them the same `dimen`.")
            return max(known)
        if kind == "cross":
            return sum(self._dimension_of_a_set(part, scope) for part in parts)
        if kind == "indexing" and self._is_listed(node, scope):
            return _width(parts[0]) if parts[1:] else ANY_DIMENSION
        if kind == "indexing":
            return len(self._bound(node, scope)[1])
        if kind == "iterated" and node.word == "setof":
            return _width(parts[1])
        if kind == "iterated" and node.word in ("union", "inter"):
            return self._dimension_of_a_set(parts[1], self._bound(parts[0], scope)[0])
        return 1 if kind == ".." else NO_SET

    def _dimension_of_a_set(self, node: Node, scope: Scope) -> int:
        if (dimension := self.dimension(node, scope)) == NO_SET:
            self.value(node, scope)  # so that a name which is not declared is called that
            raise Fault(f"{short(node)} stands where a set is needed", "Write one member in braces.", node.word)
        return abs(dimension)

    def _is_listed(self, node: Node, scope: Scope) -> bool:
        """Return whether braces list members, as {1, 2} does, and not sets."""
        first = node.parts[0]
        return node.parts[-1] == ALWAYS and (
            first == ALWAYS or (first.kind != "in" and self.dimension(first, scope) == NO_SET)
        )

    def _items(self, node: Node, scope: Scope) -> tuple[Node, ...]:
        return (node,) if self._is_listed(node, scope) else node.parts[:-1]

    def _bound(self, node: Node, scope: Scope) -> tuple[Scope, list[str]]:
        dummies: list[str] = []
        for item in self._items(node, scope):
            _, heads, scope = self._item(item, scope)
            dummies += [head for head in heads if isinstance(head, str)]
        return scope, dummies

    def _item(self, item: Node, scope: Scope) -> tuple[Node, list[str | Node], Scope]:
        """Return the set of an item of an indexing, and for each of its parts a new dummy, or what picks a slice."""
        source = item.parts[1] if item.kind == "in" else item
        dimension, inner = self._dimension_of_a_set(source, scope), dict(scope)
        heads: list[str | Node] = [] if item.kind == "in" else [self.fresh("d") for _ in range(dimension)]
        for head in members(item):
            if head.kind == "name" and not head.parts and head.word not in inner and head.word not in self.kinds:
                inner[head.word] = self.fresh("d")
                heads.append(inner[head.word])
            else:
                heads.append(head)
        if len(heads) != dimension and self.dimension(source, scope) != ANY_DIMENSION:
            raise Fault(f"{short(source)} has {dimension} dimensions", f"Give it as many dummies, in {short(item)}.")
        if not any(isinstance(head, str) for head in heads):
            raise Fault(
                f"{short(item)} has no new dummy", "That name is in use. Choose another.", members(item)[0].word
            )
        return source, heads, inner

    def loops(self, node: Node | None, scope: Scope) -> Loops:
        items, conditions = (self._items(node, scope), conjuncts(node.parts[-1])) if node else ((), [])
        sources = [item.parts[1] if item.kind == "in" else item for item in items]
        clauses, dummies, outer = ["for _ in (0,)"] if not items else [], list[str](), scope
        for item in items:
            source, heads, inner = self._item(item, scope)
            new = [head for head in heads if isinstance(head, str)]
            if len(new) < len(heads):
                over = self._slice(source, heads, scope)
            elif item is items[-1] and (found := self._by_an_equation(source, conditions, new, scope, inner)):
                over, conditions = found
            else:
                over = self._collection(source, scope)
            clauses.append(f"for {key(new)} in loop({over})")
            scope, dummies = inner, dummies + new
        if sources[1:] and not any(_depends(part, scope) for part in sources) and _slices_nothing(items, outer, scope):
            first, *others = (self._collection(source, outer) for source in sources)
            most = MOST_MEMBERS if node and node.parts[-1] == ALWAYS else MOST_STEPS
            head = clauses[0].partition(" in ")[0]
            clauses[0] = f"{head} in first_loop({first},lambda:{as_tuple(others)},{most})"
        clauses += [f"if {self.value(all_of(conditions), scope)}"] if conditions else []
        return Loops(clauses, scope, dummies)

    def _slice(self, source: Node, heads: list[str | Node], scope: Scope) -> str:
        known = {at: self.value(head, scope) for at, head in enumerate(heads) if not isinstance(head, str)}
        free = tuple(at for at in range(len(heads)) if at not in known)
        return f"{self.members(source, scope)}.sliced({tuple(known)},{free},{key(list(known.values()))})"

    def _by_an_equation(
        self, source: Node, conditions: list[Node], new: list[str], outer: Scope, inner: Scope
    ) -> tuple[str, list[Node]] | None:
        """Look up the members of {g in G: bus[g] = n} in a table that is built once. Return the other conditions."""
        own = {word: python for word, python in inner.items() if word not in outer}
        at = next((at for at, condition in enumerate(conditions) if _depends(condition, outer)), None)
        if at is None or conditions[at].kind != "=" or _depends(source, outer):
            return None
        for mine, theirs in (conditions[at].parts, conditions[at].parts[::-1]):
            if not _depends(mine, outer) and not _depends(theirs, own):
                before = f" if {self.value(all_of(conditions[:at]), own)}" if at else ""
                each = f"for {key(new)} in loop({self._collection(source, {})}){before}"
                groups = self.call(functions.grouped, f"(({key(self.parts(mine, own))},{key(new)}) {each})")
                table = self._once(groups, Node("tuple", (source, mine, *conditions[:at])))
                return f"{table}.get({key(self.parts(theirs, outer))},())", conditions[at + 1 :]
        return None

    def _collection(self, node: Node, scope: Scope) -> str:
        """Return a set that is only looped over, for which a range will do."""
        if node.kind == "..":
            return self.call(functions.span, *(self.number(part, scope) for part in node.parts))
        return self.members(node, scope)

    def members(self, node: Node, scope: Scope) -> str:
        """Return a set."""
        self._dimension_of_a_set(node, scope)
        if node.kind == "name":
            return self.lookup(node, scope)
        if node.kind == "if":
            first, second = [
                *(self.members(part, scope) for part in node.parts[1:]),
                self.constant(functions.Members()),
            ][:2]
            return f"({first} if {self.value(node.parts[0], scope)} else {second})"
        python = self.call(functions.set_of, self._members_in_turn(node, scope))
        return python if _depends(node, scope) else self._once(python, node)

    def _members_in_turn(self, node: Node, scope: Scope) -> str:
        kind, parts = node.kind, node.parts
        if kind == "..":
            return f"loop({self._collection(node, scope)})"
        if kind == "indexing" and self._is_listed(node, scope):
            if len({_width(part) for part in parts[:-1]}) > 1:
                raise Fault(f"the members of {short(node)} differ in dimension", "Give each as many parts.")
            return f"[{','.join(self.member(part, scope) for part in parts[:-1])}]"
        if kind == "indexing":
            loops = self.loops(node, scope)
            return loops.over(key(loops.dummies))
        if kind == "iterated":
            loops = self.loops(parts[0], scope)
            if node.word == "setof":
                return loops.over(self.member(parts[1], loops.scope))
            return self.call(
                functions.combined, self.constant(node.word), "spend", loops.over(self.members(parts[1], loops.scope))
            )
        if kind in ("inter", "diff"):
            dummies = [self.fresh("d") for _ in range(self._dimension_of_a_set(node, scope))]
            test = f"{'not ' if kind == 'diff' else ''}{self.holds(parts[1], dummies, scope)}"
            return f"({key(dummies)} for {key(dummies)} in loop({self._collection(parts[0], scope)}) if {test})"
        first, second = (self.members(part, scope) for part in parts)
        if kind == "cross":
            return f"loop({self.call(functions.cross, first, second)})"
        return self.call(functions.combined, self.constant(kind), "spend", f"({first},{second})")

    def holds(self, node: Node, member: list[str], scope: Scope) -> str:
        """Return whether a set has this member. A range or a product is not built for that."""
        kind, parts, dimension = node.kind, node.parts, self._dimension_of_a_set(node, scope)
        if len(member) != dimension and self.dimension(node, scope) != ANY_DIMENSION:
            raise Fault(
                f"{short(node)} has {dimension} dimensions", f"What is sought in it has {len(member)}.", node.word
            )
        if kind == "..":
            return self.call(functions.is_in_span, member[0], *(self.number(part, scope) for part in parts))
        if kind == "cross":
            return self.holds(Node("indexing", (*parts, ALWAYS)), member, scope)
        if kind != "indexing" or self._is_listed(node, scope):
            return f"({key(member)} in {self.members(node, scope)})"
        return self.admits(node, member, scope)

    def admits(self, node: Node | None, member: list[str], scope: Scope) -> str:
        """Return whether an indexing has these subscripts."""
        tests, left = list[str](), iter(member)
        for item in self._items(node, scope) if node else ():
            source, heads, inner = self._item(item, scope)
            given = {head: next(left) for head in heads if isinstance(head, str)}
            whole = [given[head] if isinstance(head, str) else self.value(head, scope) for head in heads]
            tests.append(self.holds(source, whole, scope))
            scope = {word: given.get(python, python) for word, python in inner.items()}
        tests += [self.value(node.parts[-1], scope)] if node and node.parts[-1] != ALWAYS else []
        return f"({' and '.join(tests) or True})"

    def is_within(self, python: str, dimension: int, larger: Node, scope: Scope) -> str:
        return f"(not {self.members_outside(python, dimension, larger, scope)})"

    def members_outside(self, python: str, dimension: int, larger: Node, scope: Scope) -> str:
        """Return a list of the members of a set that are not in the `larger` one."""
        size = self._dimension_of_a_set(larger, scope) if dimension == ANY_DIMENSION else dimension
        dummies = [self.fresh("d") for _ in range(size)]
        return f"[{key(dummies)} for {key(dummies)} in loop({python}) if not {self.holds(larger, dummies, scope)}]"


def _depends(node: Node, scope: Scope) -> bool:
    return bool(scope) and not names_in(node).isdisjoint(scope)


def _width(member: Node) -> int:
    return sum(map(_width, member.parts)) if member.kind == "tuple" else 1


def _slices_nothing(items: tuple[Node, ...], outer: Scope, inner: Scope) -> bool:
    heads = [head for item in items for head in members(item)]
    return len(heads) == len(inner) - len(outer)
