"""A model with its data, as AMPL holds it between two commands. A value is worked out when it is first asked for."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import filterfalse
from typing import Any

from ...errors import InputError, did_you_mean
from ...market.matrix import label_text, member_text
from ..language.parser import CHECK, Statement, parse, parsed
from ..language.statements import Piece
from ..language.tree import Node, names_in, text
from .expressions import Kind
from .functions import Member, Products, as_tuple, excess_of, opened
from .limits import MOST_RECURSION, Budget, Fault, MissingData, NoValue
from .programs import Kinds, Program, command_program, declaration_program

_DEEPEST = 25  # values in progress on Python's own stack
_STEPS_OF_A_VALUE = 10
_ARITHMETIC: dict[type[Exception], tuple[str, str]] = {
    ZeroDivisionError: ("there is a division by zero", "Leave that case out with a condition."),
    OverflowError: ("a number is too large to compute with", "Is it Infinity?"),
    ValueError: ("a function is given a value outside its domain", "Leave that case out with a condition."),
    TypeError: ("a text is used as a number", "Use ord() or num(), or declare the parameter symbolic."),
}
_FAULTS: tuple[type[Exception], ...] = (Fault, *_ARITHMETIC)


@dataclass
class Given:
    """`Given` holds the data of one set or parameter, with the statement that gave each value."""

    values: dict[Member, Any] = field(default_factory=dict)
    default: Any = None
    sources: dict[Piece, dict[Member, Any]] = field(default_factory=dict)
    kind: Kind | None = None  # of the declaration that they were read for, if they are kept apart from it

    def source_of(self, key: Member) -> Piece | None:
        return next((piece for piece, keys in reversed(self.sources.items()) if key in keys), None)


class Table(dict[Member, Any]):
    """A `Table` holds values by their subscripts. One that is not there yet is worked out and kept."""

    def __init__(self, instance: "Instance", work_out: Callable[[Member], Any], name: str = "") -> None:
        self.instance, self.work_out, self.name = instance, work_out, name
        self.worked_out: list[Member] = []

    def __missing__(self, key: Member) -> Any:
        return self.instance.worked_out(self, key)

    def forget(self) -> None:
        for key in self.worked_out:
            self.pop(key, None)
        self.worked_out.clear()


class _TooDeep(Exception):
    """This exception unwinds Python's stack, so that a value can be worked out first."""

    def __init__(self, table: Table, key: Member) -> None:
        self.table, self.key = table, key


@contextmanager
def faults_placed(piece: Piece, name: str = "", keys: list[Any] | None = None) -> Iterator[None]:
    """Turn a fault into an error with its place. The last of the `keys` is the member that was in progress."""
    try:
        yield
    except _FAULTS as error:
        raise _placed(error, piece, label_text(name, as_tuple(keys[-1])) if keys else name) from None


def _placed(error: Exception, piece: Piece, member: str) -> InputError:
    fault = (
        error if isinstance(error, Fault) else Fault(*next(v for k, v in _ARITHMETIC.items() if isinstance(error, k)))
    )
    where = f", in {member}" if member else ""
    kind = MissingData if isinstance(fault, NoValue) else InputError
    return kind(f"{piece.place(fault.word)}: {fault.cause}{where}. {fault.remedy}")


class Entity:
    """`Entity` is a declared set, parameter, variable, constraint or objective."""

    def __init__(self, instance: "Instance", piece: Piece, statement: Statement, program: Program) -> None:
        self.instance, self.piece, self.statement, self.kind = instance, piece, statement, program.kind
        self.name, self.given, self.may_be_updated = statement.name, Given(), False
        self.values, self.columns = Table(instance, self._value, self.name), Table(instance, self._terms, self.name)
        self.functions: dict[str, Any] = {}
        self.is_valid = False  # if so, it needs no checks

    def label(self, key: Member) -> str:
        return label_text(self.name, as_tuple(key))

    def check_subscripts(self, key: Member) -> None:
        if not self.functions["has"](key):
            raise Fault(f"{self.label(key)} is out of its domain", self._domain(), self.name)

    def _domain(self) -> str:
        return f"{self.name} is declared over {text(self.statement.indexing or Node('name'))}."

    def _value(self, key: Member) -> Any:
        functions = self.functions
        if not functions["has"](key):
            self.check_subscripts(key)
        value = self.given.values.get(key, self.given.default)
        if value is None and self.instance.is_solved and self.kind.keyword == "var":
            raise Fault(f"{self.label(key)} is a result of an earlier solve, which is not run", "Give its number.")
        if value is None and "formula" not in functions:
            raise NoValue(f"no value for {self.label(key)}", self.instance.where_data_go, self.name)
        try:  # not `faults_placed`, which would take longer than most formulas
            if value is None:
                value = functions["formula"](key)
            if "fault" in functions and key not in self.given.values:
                self._check_value(key, value)
            return functions["ordered"](key, value) if "ordered" in functions else value
        except _FAULTS as error:
            raise _placed(error, self.piece, self.label(key)) from None

    def _terms(self, key: Member) -> list[float]:
        """Return what a defined variable stands for. Any other is asked only for a column that it lacks."""
        self.check_subscripts(key)
        with faults_placed(self.piece, self.name, [key]):
            return self.functions["terms"](key)

    def _check_value(self, key: Member, value: Any) -> None:
        if found := self.functions["fault"](key, value):
            word, node = self.statement.attributes[found[0] - 1]
            shown = ",".join(map(member_text, as_tuple(found[1])))
            verb = "has the member" if self.kind.keyword == "set" else "is"
            raise (self.given.source_of(key) or self.piece).error(
                f"{self.label(key)} {verb} {shown}, which is not {word}{f' {text(node)}' if node else ''}. Correct the "
                f"data, or the declaration at {self.piece.place()}."
            )

    def give(self, values: dict[Member, Any], source: Piece) -> None:
        self.values.forget()
        self.given.values.update(values)
        if self.kind.keyword != "set":  # a set still has to be put in order
            self.values.update(values)
        self.given.sources.setdefault(source, values).update(values)
        self.instance.changed(self.name)

    def take(self, given: Given) -> None:
        """Replace all of its data."""
        self.values.clear()
        self.given = given
        self.values.update(given.values if self.kind.keyword != "set" else {})
        self.instance.changed(self.name)

    def validate(self) -> None:
        """Hold the data to the domain, and every value that is given or defined to the declared conditions."""
        loop, given = self.instance.budget.loop, self.given.values
        with faults_placed(self.piece, self.name):
            for key in filterfalse(self.functions["has"], loop(given)):
                source = self.given.source_of(key) or self.piece
                raise source.error(f"{self.label(key)} is out of its domain. {self._domain()}")
            if fault := self.functions.get("fault"):
                for key in (key for key in loop(given) if fault(key, given[key])):
                    self._check_value(key, given[key])
        if fault and self.kind.is_defined:
            with suppress(MissingData), faults_placed(self.piece, self.name):  # what is not used needs no data
                for key in self.functions["keys"]():
                    self.values[key]


@lru_cache(maxsize=4096)
def names_used(statement: Statement) -> tuple[str, ...]:
    return tuple(sorted(names_in(*(root for part in opened(statement) for root in part.roots))))


class Instance:
    def __init__(self, budget: Budget, where_data_go: str) -> None:
        self.budget, self.where_data_go, self.products = budget, where_data_go, Products(budget)
        self.entities: dict[str, Entity] = {}
        self.checks: list[tuple[Piece, Callable[..., Any]]] = []
        self.is_solved = False
        self._rests_on: dict[str, set[str]] = {}
        self._dependents: dict[str, list[Table]] = defaultdict(list)
        self._depth = 0

    def entity(self, word: str, piece: Piece) -> Entity:
        if word not in self.entities:
            raise piece.error(f"{word} is not declared.{did_you_mean(word, self.entities)}", word)
        return self.entities[word]

    def declare(self, piece: Piece) -> None:
        if piece.word == "check":
            self.checks.append((piece, self.command(piece, parsed(piece, piece.rest, CHECK))))
            return
        statement = parsed(piece)
        with faults_placed(piece):
            excess = excess_of(statement)
            for each in filter(None, (excess, statement)):
                self._declare(piece, each)

    def _declare(self, piece: Piece, statement: Statement) -> None:
        if (earlier := self.entities.get(statement.name)) or statement.name == "Infinity":
            where = f"at {earlier.piece.place()}" if earlier else "by AMPL"
            hint = " If this is data, put `data;` before it." if statement.has(":=") else " Choose another name."
            raise piece.error(f"{statement.name} is already declared, {where}.{hint}")
        names = names_used(statement)
        program = self._compiled(piece, statement.name, declaration_program, statement, self._kinds(names))
        entity = self.entities[statement.name] = Entity(self, piece, statement, program)
        self._rests_on[statement.name] = self._all_behind(names)
        self._watch(entity.values, names)
        entity.functions = self._functions(program)

    def command(self, piece: Piece, statement: Statement, outer: tuple[Node, ...] = ()) -> Callable[..., Any]:
        """Return a function from the values of the outer dummies to a command's subscripts and entries."""
        kinds = self._kinds(tuple(sorted(names_in(*statement.roots, *outer))))
        run = self._functions(self._compiled(piece, "", command_program, statement, outer, kinds))["run"]

        def evaluate(dummies: tuple[Member, ...] = ()) -> tuple[list[Any], list[Any]]:
            keys: list[Any] = []
            try:
                return keys, run(keys, dummies)
            except _FAULTS as error:
                members = (*dummies, *(keys[-1] if keys else ()))
                raise _placed(error, piece, f"the pass for {label_text('', members)}" if members else "") from None

        return evaluate

    def _compiled(self, piece: Piece, name: str, compile_: Callable[..., Program], *arguments: Any) -> Program:
        try:
            return compile_(*arguments)
        except Fault as fault:
            fault.remedy += did_you_mean(fault.word, self.entities) if fault.word not in self.entities else ""
            raise _placed(fault, piece, name) from None
        except (RecursionError, SyntaxError, MemoryError):  # Python's own limits on nesting
            raise piece.error("this is nested too deeply. Give some of its parts names of their own.") from None

    def _kinds(self, names: tuple[str, ...]) -> Kinds:
        return tuple((word, self.entities[word].kind) for word in names if word in self.entities)

    def _functions(self, program: Program) -> dict[str, Any]:
        known: dict[str, Any] = {"__builtins__": {"len": len, "bool": bool}, **program.constants}
        known |= {"loop": self.budget.loop, "first_loop": self.budget.first_loop, "spend": self.budget.spend}
        known |= {word: getattr(self.products, word) for word in ("add", "add_product", "add_power")}
        known |= {identifier: getattr(self.entities[word], role) for (word, role), identifier in program.tables.items()}
        exec(program.code, known)
        for identifier, names in program.kept.items():
            known[identifier] = Table(self, known[f"{identifier}_formula"])
            self._watch(known[identifier], tuple(names))
        return known

    def _all_behind(self, names: tuple[str, ...]) -> set[str]:
        return set(names).union(*(self._rests_on.get(word, ()) for word in names))

    def _watch(self, table: Table, names: tuple[str, ...]) -> None:
        for word in self._all_behind(names):
            self._dependents[word].append(table)

    def changed(self, word: str) -> None:
        """Forget every value that was worked out from this set, parameter or variable."""
        for table in self._dependents.get(word, ()):
            if table.worked_out:
                table.forget()

    def worked_out(self, table: Table, key: Member) -> Any:
        """Work out a value. A long recursion is kept in a list here, since Python's stack would not hold it."""
        if self._depth >= _DEEPEST:
            raise _TooDeep(table, key)
        try:
            return self._kept(table, key)
        except _TooDeep:
            if self._depth:
                raise
        waiting = {(id(table), key): (table, key)}
        while True:
            try:
                value = self._kept(*next(reversed(waiting.values())))
            except _TooDeep as deeper:
                self._wait_for(deeper.table, deeper.key, waiting)
                continue
            waiting.popitem()
            if not waiting:
                return value

    def _wait_for(self, table: Table, key: Member, waiting: dict[Any, Any]) -> None:
        is_circular = (id(table), key) in waiting
        if is_circular or len(waiting) * _DEEPEST > MOST_RECURSION:
            cause = "is defined by itself" if is_circular else f"rests on a chain of over {MOST_RECURSION:,} values"
            if entity := self.entities.get(table.name):
                raise entity.piece.error(f"{entity.label(key)} {cause}. Give the recursion a first value.")
            raise Fault(f"a value {cause}", "Give the recursion a first value.")
        waiting[id(table), key] = table, key

    def _kept(self, table: Table, key: Member) -> Any:
        self.budget.spend(_STEPS_OF_A_VALUE)
        self._depth += 1
        try:
            value = table[key] = table.work_out(key)
        finally:
            self._depth -= 1
        table.worked_out.append(key)
        return value

    def close(self) -> None:
        """Free its tables now. They refer to each other, so they would otherwise wait for the collector."""
        for entity in self.entities.values():
            entity.values.clear()
            entity.columns.clear()

    def validate(self) -> None:
        """Evaluate the conditions of every declaration, and every `check`."""
        for entity in self.entities.values():
            if entity.kind.keyword in ("set", "param") and not entity.is_valid:
                entity.validate()
        for piece, evaluate in self.checks:
            for key, (holds,) in zip(*evaluate(), strict=True):
                if not holds:
                    member = f" for {label_text('', key)}" if key else ""
                    condition = text(parse(piece.rest, CHECK).chains[0].sides[0])
                    raise piece.error(f"this check failed{member}: {condition}. Correct the data, or the check.")
