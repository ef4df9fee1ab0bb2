"""A leader's file laid over a market, so that its variables stand in the place of the market's names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import InputError, did_you_mean
from ...market.matrix import label_text
from ...market.records import Values
from ...runtime.deadline import Deadline
from ..evaluator.functions import as_key
from ..evaluator.instance import Given, Instance, faults_placed
from ..evaluator.limits import NoValue
from ..language.linear import dummies_of, free_name, with_dummies
from ..language.parser import Chain, Statement, mapped, parse, parsed, written
from ..language.statements import File, Piece, Scanner
from ..language.tree import ALWAYS, Node, as_member, members, name, names_in, operation, text, walk
from ..rendering.library import Rendered
from .model import Model, without_defined_variables
from .reading import Source, run, text_of

_DATA = ("set", "param")
_OBJECTIVES = ("maximize", "minimize")
_PASSED_OVER = ("display", "printf", "solve")
_COMMANDS = ("let", "fix", "unfix", "drop", "restore", "option", "for", "if", "repeat", "check", "reset", "problem")
_SIDES = {">=": "min", "<=": "max"}


@dataclass(frozen=True)
class Stated:
    """`Stated` holds both levels. `market` also declares the leader's data and variables."""

    market: Model
    leader: Model  # its file as it was written, with its own data
    rows: list[Statement]  # the leader's constraints
    objective: Statement
    chosen: dict[str, Node | None]  # each variable of the leader's, with the set of its part if it has only a part
    given: Values  # what the market's own data say of those variables
    replaced: list[str]  # the market's names that they take


class _Line(NamedTuple):
    """A `_Line` is a declaration with its comment, and the place that it came from."""

    statement: Statement
    comment: str
    origin: str
    as_written: tuple[Statement, str] | None = None  # which is kept while the statement is unchanged


def stated(
    market: Model, file: File, other_data: Iterable[Piece], used: dict[str, Piece], deadline: Deadline | None
) -> Stated:
    """Read a leader against its market.

    `other_data` are data statements that the market had no name for, and `used` the values that its commands used."""
    leader, pieces = _read(file)
    theirs = market.declared()
    _check_names(leader, theirs)
    leader = _with_its_data(market, leader, [*dict.fromkeys(other_data), *(p for p in pieces if p.is_data)], deadline)
    data = _joined(market, [*_lines(market, _DATA), *_lines(leader, _DATA)], market.data | leader.data)
    instance, overlay = data.instance(deadline), _Overlay(market, leader)
    for piece in (piece for piece in pieces if piece.word == "var" and not piece.is_data):
        if not (variable := parsed(piece)).has("="):
            overlay.take(variable.name, piece, instance)
    instance.close()
    both = without_defined_variables(overlay.model())
    for word in sorted(used.keys() & overlay.moving):
        raise used[word].error(
            f"this command uses the value of {word}, which changes with the leader's choice. State the relation in a "
            "declaration, as in `param b := 2 * a`."
        )
    declared = both.declared()
    *rows, objective = (declared[word] for word in overlay.leaders_rows())
    rest = both.without(objective.name, *(row.name for row in rows))
    replaced = [word for word in overlay.chosen if word in theirs]
    return Stated(rest, leader, rows, objective, overlay.chosen, overlay.given, replaced)


def _read(file: File) -> tuple[Model, list[Piece]]:
    pieces = [piece for piece in Scanner(file) if piece.word not in _PASSED_OVER]
    for piece in (piece for piece in pieces if not piece.is_data and piece.word in _COMMANDS):
        raise piece.error(
            f"a leader's file holds declarations and data, and no `{piece.word}`. State it as a constraint, or move it "
            "to the market's script."
        )
    return Model(file.name, text_of([piece for piece in pieces if not piece.is_data]), {}, []), pieces


def _check_names(leader: Model, theirs: dict[str, Statement]) -> None:
    seen = set[str]()
    for item in leader.items:
        where, other = leader.where(item.name), theirs.get(item.name)
        is_a_choice = item.kind == "variable" and not item.statement.has("=")
        if item.name in seen:
            raise InputError(f"{where}: {item.name} is declared twice.")
        if other and not (is_a_choice and other.keyword in ("param", "var")):
            raise InputError(
                f"{where}: the market has the name {item.name} already. Only a `var` can take the place of one of its "
                "parameters or variables, so choose another name."
            )
        if other and (other.has("symbolic") or (other.keyword == "var" and other.has("="))):
            kind = "symbolic" if other.has("symbolic") else "defined by other variables"
            raise InputError(f"{where}: the market's {item.name} is {kind}, so the leader cannot choose it.")
        if item.chains[1:]:
            raise InputError(f"{where}: {item.name} is a complementarity. The market's conditions are derived for you.")
        seen.add(item.name)
    mentioned = names_in(*(root for item in leader.items for root in item.statement.roots))
    for item in (item for item in leader.items if item.kind == "variable" and item.name not in {*theirs, *mentioned}):
        raise InputError(
            f"{leader.where(item.name)}: the market has no {item.name}, and the leader does not use it."
            f"{did_you_mean(item.name, theirs)}"
        )
    objectives = [item for item in leader.items if item.kind == "objective"]
    if len(objectives) != 1 or objectives[0].statement.indexing:
        raise InputError(f"{leader.file}: a leader has one objective, with no subscripts. Give it exactly one.")
    if not any(item.kind == "variable" and not item.statement.has("=") for item in leader.items):
        raise InputError(f"{leader.file}: the leader chooses nothing. Declare a `var` for a parameter of the market.")


def _with_its_data(market: Model, leader: Model, pieces: list[Piece], deadline: Deadline | None) -> Model:
    own = [line.statement.name for line in _lines(leader, _DATA)]
    if not pieces:
        return leader
    text_alone = _joined(market, [*_lines(market, _DATA), *_lines(leader, _DATA)], {}).text
    files = [File(piece.file.name, f"{piece.code};", first_line=piece.line) for piece in pieces]
    script = run(Source(File(leader.file, text_alone.text, text_alone.origins), data=files), deadline, True)
    variables = {item.name for item in market.items if item.kind == "variable"}
    for word in script.unknown.keys() - variables:
        raise script.unknown[word].error(f"{word} is not declared.{did_you_mean(word, script.instance.entities)}")
    given = {word: each.given for word, each in script.instance.entities.items()}
    given = {word: each for word, each in given.items() if each.values or each.default is not None}
    for word in sorted(given.keys() - own):
        if any(source.file.name == leader.file for source in given[word].sources):
            raise InputError(f"{leader.file}: it has data for the market's {word}. Give those with --data or --set.")
    return leader.with_data({word: given[word] for word in own if word in given})


def _lines(model: Model, keywords: Sequence[str]) -> list[_Line]:
    declared = model.declared()
    return [
        _Line(
            declared[item.name],
            item.meaning,
            model.text.origin(item.first_line),
            (item.statement, model.text.text[slice(*item.span)]),
        )
        for item in model.items
        if item.statement.keyword in keywords
    ]


def _joined(market: Model, lines: list[_Line], data: dict[str, Given]) -> Model:
    texts = [(each, line.origin) for line in lines for each in _with_its_comment(line)]
    body, origins = "".join(f"{each}\n" for each, _ in texts), [origin for _, origin in texts]
    return Model(market.file, Rendered(body, (), (*origins, *origins[-1:])), data, market.notes)


def _with_its_comment(line: _Line) -> list[str]:
    original, its_text = line.as_written or (None, "")
    code = (its_text if original == line.statement else written(line.statement)).split("\n")
    return [f"# {line.comment}", *code] if line.comment else code


class _Overlay:
    """An `_Overlay` gathers what the leader takes of the market, and then writes both as one model."""

    def __init__(self, market: Model, leader: Model) -> None:
        self.market, self.leader = market, leader
        self.theirs, self.own = market.declared(), leader.declared()
        self.chosen, self.given = dict[str, Node | None](), Values()
        self._parts: dict[str, Node | None] = {}  # of the parameters that are taken, as in `chosen`
        self._sets: list[_Line] = []
        self._limits: list[_Line] = []  # the leader's bounds on a part of a market's variable
        self.moving = set[str]()  # the parameters that are taken, and those that follow from them
        self._taken = {*self.theirs, *self.own}

    def _named(self, word: str) -> str:
        return free_name(word, self._taken)

    def _domain(self, statement: Statement) -> Node | None:
        return with_dummies(statement, self.theirs | self.own)

    def take(self, word: str, piece: Piece, instance: Instance) -> None:
        """Note one variable of the leader's, and the members of the market's name that it takes."""
        self.chosen[word] = None
        if word not in self.theirs:
            return
        keys, all_keys = (
            [tuple(key) for key in instance.command(piece, Statement("for", "", domain))()[0]] if domain else [()]
            for domain in (self._domain(self.own[word]), self._domain(self.theirs[word]))
        )
        for key in sorted(set(keys) - set(all_keys), key=str)[:1]:
            raise piece.error(f"the market has no {label_text(word, key)}. Declare {word} over its own subscripts.")
        if not keys:
            raise piece.error(f"{word} has no members here. Is a set empty?")
        part = None if len(keys) == len(all_keys) else self._set_of(word, piece)
        if self.theirs[word].keyword == "var":
            self.chosen[word] = part
            return
        self._parts[word] = part
        with faults_placed(piece):
            try:
                self.given[word] = {key: instance.entities[word].values[as_key(key)] for key in keys}
            except NoValue:  # the market leaves it to the leader
                return

    def _set_of(self, word: str, piece: Piece) -> Node:
        domain = self._domain(self.own[word])
        assert domain is not None
        item, *more, condition = domain.parts
        if not more and condition == ALWAYS and [*members(item)] == [*map(name, dummies_of(domain))]:
            return item.parts[1]
        its_set = self._named(f"{word}_CHOSEN")
        statement = parse(f"set {its_set} := {text(domain)}")
        self._sets.append(_Line(statement, f"The members of {word} that the leader chooses.", piece.place()))
        return name(its_set)

    def leaders_rows(self) -> list[str]:
        """Return the names of the leader's constraints, and last that of its objective."""
        lines = [*self._limits, *_lines(self.leader, ["subject to"]), *_lines(self.leader, _OBJECTIVES)]
        return [line.statement.name for line in lines]

    def model(self) -> Model:
        """Return the market and the leader as one text, in which each name is declared before it is used."""
        data, followers = self._data()
        choices = [line for line in _lines(self.leader, ["var"]) if not line.statement.has("=")]
        variables = [self._bounded_by_data(line) for line in choices]
        of_the_market, bounds = self._markets_variables({line.statement.name: line for line in variables})
        variables = [line for line in variables if not self._is_a_markets_variable(line.statement.name)]
        defined = [line for line in _lines(self.leader, ["var"]) if line.statement.has("=")]
        rows = [*bounds, *_lines(self.market, ["subject to", *_OBJECTIVES]), *defined, *self._limits]
        rows += [*_lines(self.leader, ["subject to"]), *_lines(self.leader, _OBJECTIVES)]
        rest = [*variables, *map(self._with_choices, [*followers, *of_the_market, *rows])]
        used = names_in(*(root for line in [*data, *rest] for root in line.statement.roots))
        unused = {self._named(f"{word}_given") for word in self._parts} - used
        data = [line for line in data if line.statement.name not in unused]
        given = {
            self._named(f"{word}_given") if word in self._parts else word: each
            for word, each in self.market.data.items()
        }
        kept = {line.statement.name for line in data}
        given = {word: each for word, each in (given | self.leader.data).items() if word in kept}
        return _joined(self.market, [*data, *rest], given)

    def _is_a_markets_variable(self, word: str) -> bool:
        return word in self.theirs and self.theirs[word].keyword == "var"

    def _data(self) -> tuple[list[_Line], list[_Line]]:
        """Return the sets and parameters, and as defined variables those parameters that follow the leader's choice."""
        data, followers, moving = list[_Line](), list[_Line](), self.moving
        moving.update(self._parts)
        for line in _lines(self.market, _DATA):
            statement = line.statement
            value = statement.attribute(":=", "=", "default")
            follows = value is not None and not names_in(value).isdisjoint(moving) and statement.name not in self._parts
            if follows and (
                statement.keyword == "set" or statement.name in self.market.data or statement.has("symbolic")
            ):
                raise InputError(
                    f"{line.origin}: {statement.name} depends on {min(names_in(value or ALWAYS) & moving)}, which the "
                    "leader chooses. That may stand only in costs, right-hand sides and bounds."
                )
            _check_conditions(line, moving)
            if follows:
                moving.add(statement.name)
                followers.append(line._replace(statement=statement._replace(keyword="var", attributes=(("=", value),))))
            else:
                data.append(self._as_given(line, moving))
        for line in _lines(self.market, ["var", "subject to", *_OBJECTIVES]):
            _check_conditions(line, moving)
        return [*data, *(self._as_given(line, moving) for line in _lines(self.leader, _DATA)), *self._sets], followers

    def _as_given(self, line: _Line, moving: set[str]) -> _Line:
        """Return a declaration of data, in which a parameter that the leader takes means the market's own value."""
        for word in names_in(*line.statement.roots) & moving - self._parts.keys():
            raise InputError(f"{line.origin}: {word} follows the leader's choice, so data cannot depend on it.")
        statement = mapped(line.statement, self._with_given_values)
        word = self._named(f"{statement.name}_given") if statement.name in self._parts else statement.name
        return line._replace(statement=statement._replace(name=word))

    def _with_given_values(self, node: Node) -> Node:
        node = node._replace(parts=tuple(map(self._with_given_values, node.parts)))
        is_taken = node.kind in ("name", "constant") and node.word in self._parts
        return node._replace(word=self._named(f"{node.word}_given")) if is_taken else node

    def _bounded_by_data(self, line: _Line) -> _Line:
        """Return a variable of the leader's. In its bounds, its own name means the market's value."""
        statement = line.statement
        for word in sorted(names_in(*statement.roots) & {*self.moving, *self.chosen} - {statement.name})[:1]:
            raise InputError(
                f"{line.origin}: the declaration of {statement.name} holds {word}, which the leader chooses. State "
                "that bound as a constraint."
            )
        return line._replace(statement=mapped(statement, self._with_given_values))

    def _markets_variables(self, choices: dict[str, _Line]) -> tuple[list[_Line], list[_Line]]:
        """Return the market's variables, and as constraints those of their bounds that the leader moves."""
        variables, bounds = list[_Line](), list[_Line]()
        for line in _lines(self.market, ["var"]):
            statement = line.statement
            moved = [each for each in statement.attributes if each[0] in _SIDES and self._moves(each[1])]
            kept = tuple(each for each in statement.attributes if each not in moved)
            bounds += [self._as_a_row(line, statement.name, *each) for each in moved]
            if (own := choices.get(statement.name)) and not statement.indexing and not kept:
                kept = own.statement.attributes
            elif own:
                variables += self._bounds_as_limits(own)
            variables.append(line._replace(statement=statement._replace(attributes=kept)))
        return variables, bounds

    def _moves(self, bound: Node | None) -> bool:
        return bound is not None and not names_in(bound).isdisjoint(self.moving)

    def _as_a_row(self, line: _Line, stem: str, relation: str, bound: Node | None) -> _Line:
        domain = self._domain(line.statement)
        assert bound is not None
        chain = Chain((name(line.statement.name, *map(name, dummies_of(domain))), bound), (relation,))
        word = self._named(f"{stem}_{_SIDES.get(relation, 'equal')}")
        self._taken.add(word)
        return _Line(Statement("subject to", word, domain, chains=(chain,)), "", line.origin)

    def _bounds_as_limits(self, own: _Line) -> list[_Line]:
        """Keep the leader's bounds on a variable of the market as limits. Return a copy of it if it is integer."""
        statement, stem = own.statement, f"{own.statement.name}_chosen"
        self._limits += [self._as_a_row(own, stem, *each) for each in statement.attributes if each[0] in _SIDES]
        if not statement.has("integer", "binary"):
            return []
        whole, dummies = self._named(f"{statement.name}_whole"), dummies_of(self._domain(statement))
        self.chosen[whole] = None
        self._limits.append(self._as_a_row(own, stem, "=", name(whole, *map(name, dummies))))
        return [own._replace(statement=statement._replace(name=whole))]

    def _with_choices(self, line: _Line) -> _Line:
        return line._replace(statement=mapped(line.statement, self._chosen_or_given))

    def _chosen_or_given(self, node: Node) -> Node:
        if node.kind == "name" and node.word == self.market.objective.name:
            return self._chosen_or_given(self.theirs[node.word].chains[0].sides[0])
        node = node._replace(parts=tuple(self._chosen_or_given(part) for part in node.parts))
        if node.kind != "name" or (part := self._parts.get(node.word)) is None or not node.parts:
            return node
        given = node._replace(word=self._named(f"{node.word}_given"))
        return operation("if", operation("in", as_member(node.parts), part), node, given)


def _check_conditions(line: _Line, moving: set[str]) -> None:
    """Refuse a set, a condition or a subscript of the market that would change with the leader's choice."""
    for node in (node for root in line.statement.roots for node in walk(root)):
        deciding = node.parts[:1] if node.kind == "if" else node.parts if node.kind in ("indexing", "name") else ()
        for word in sorted(names_in(*deciding) & moving)[:1]:
            raise InputError(
                f"{line.origin}: {line.statement.name} has {word} in a set, a condition or a subscript, and the leader "
                "chooses it. It may stand only in costs, right-hand sides and bounds."
            )


def declared_by(file: File) -> set[str]:
    return {item.name for item in _read(file)[0].items}
