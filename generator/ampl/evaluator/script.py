"""A script, followed up to its `solve`. No program is run, and no file is written."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError, quoted
from ..language.parser import ACTION, EXPRESSION, Statement, parsed
from ..language.statements import MOST_NESTING, READS_A_FILE, File, Piece, Scanner
from ..language.tree import Node, names_in, value_of
from .data import names_given, read_data
from .functions import Member, as_text
from .instance import Entity, Given, Instance, faults_placed
from .limits import MOST_PASSES, Budget, file_below

_PASSED_OVER = re.compile(
    "options?|_?display|csvdisplay|printf?|(sol)?expand|show|xref|write|shell|close|remove|(un|re)?load|suffix"
)
_NOT_READ = {
    "table": "Give its values in a data file.",
    "read": "Give its values in a data file.",
    "solution": "Give its values in a data file.",
    "else": "It follows no `if`.",
} | dict.fromkeys(["redeclare", "delete", "purge", "function", "call", "environ"], "Declare the model as it is meant.")
_STEPS_OF_A_COMMAND, _STEPS_OF_A_FILE = 20, 20_000
_ITEM = re.compile(r"(?:\{[^{}]*\}|\[[^\[\]]*\]|[^,])+")
_RELAX = re.compile(r"\brelax_integrality[\s(]+['\"]?([^\s,'\")]+)")
SET = "--set"  # as the name of a file: its `let` may change a parameter that the model defines
WHERE_DATA_GO = "Give it in a data statement, or in a file named by --data."


class Loops(NamedTuple):
    """`Loops` holds the `for` loops around a command: their indexings, and the present values of their dummies."""

    indexings: tuple[Node, ...] = ()
    dummies: tuple[Member, ...] = ()


@dataclass
class Marked:
    """`Marked` holds the members of a variable that are fixed, or those of a constraint that are dropped."""

    piece: Piece
    by_default: bool = False
    members: dict[Member, bool] = field(default_factory=dict)


@dataclass
class Selection:
    """`Selection` is the part of the declared model that a solve is given. Each named `problem` has its own."""

    marked: dict[str, Marked] = field(default_factory=dict)
    objective: tuple[str, Member] | None = None
    relaxes_integers: bool = False


class _Jump(Exception):
    """`_Jump` is a `break` or a `continue`."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece

    def is_for(self, loop: Piece) -> bool:
        return self.piece.rest.strip() in ("", loop.label)


class _End(Exception):
    """An `end` or a `quit` says that nothing after it matters."""


def only_looks(piece: Piece) -> bool:
    """Return whether a command leaves the model as it is, with all that it holds."""
    if piece.word in ("for", "if"):
        return all(map(only_looks, (*piece.body, *piece.otherwise)))
    if piece.word == "table":
        return not re.match(r"table\s+\w+\s*(\"[^\"]*\"\s*)?IN\b", piece.code)  # any other waits for `read table`
    is_harmless = bool(_PASSED_OVER.fullmatch(piece.word)) or piece.code.split()[:2] in (
        ["reset", "options"],
        ["reset", "option"],
    )
    return is_harmless and not (piece.word.startswith("option") and _RELAX.search(piece.code))


class Script:
    """A `Script` follows AMPL's commands. `data` are read when data are first needed. With `shares_data`, they may be
    for another model's names too."""

    def __init__(
        self, folder: Path | None, data: list[File], budget: Budget, solve: int | None, shares_data: bool = False
    ) -> None:
        self.folder, self.data, self.budget, self.wanted_solve = folder, data, budget, solve
        self.shares_data, self.unknown = shares_data, dict[str, Piece]()
        self.passed_over: dict[str, Piece] = {}
        self.overridden: set[str] = set()  # by --set
        self.paths_read = {file.path for file in data}
        self.late_data: list[Piece] = []  # after the solve
        self._late_names: set[str] = set()
        self.ends_with_end = self._has_moved = self._has_changed = False
        self._solves, self._files, self._in_data_files = list[Piece](), 0, False
        self.problem = Selection()
        self._reset()

    def _reset(self) -> None:
        self.instance, self.declarations = Instance(self.budget, WHERE_DATA_GO), list[Piece]()
        self.problem = Selection(relaxes_integers=self.problem.relaxes_integers)  # options outlive a reset
        self._problems = {"Initial": self.problem}
        self.has_data, self._unread, self._waiting = False, list(self.data), list[Piece]()
        self._commands: dict[tuple[Piece, str], tuple[Statement, Callable[..., Any]]] = {}

    @property
    def _is_past_the_solve(self) -> bool:
        return bool(self._solves) and self.wanted_solve is None

    def run(self, file: File) -> None:
        try:
            with suppress(_End):
                self._run_file(file, False, Loops())
        except _Jump as jump:
            raise jump.piece.error(f"this `{jump.piece.word}` is in no such loop.") from None
        if (self.wanted_solve or 1) > max(len(self._solves), 1):
            raise InputError(f"solve: {file.name} has {len(self._solves)} solves, and no number {self.wanted_solve}.")
        if not self._solves:
            self._need_data(is_the_last_time=True)

    def _run_file(self, file: File, is_data: bool, loops: Loops) -> None:
        scanner = Scanner(file, is_data, lambda piece: self._opened(piece, loops))
        pieces = iter(scanner)
        while True:
            try:
                piece = next(pieces, None)
            except InputError:
                if not self._is_past_the_solve or re.search(r"\b(solve|data)\s*;", scanner.file.text[scanner.at :]):
                    raise
                return  # what follows the last solve need not be AMPL
            if piece is None:
                self.ends_with_end = scanner.met_an_end
                return
            self._execute(piece, loops)

    def _opened(self, piece: Piece, loops: Loops) -> File:
        try:
            if self.folder is None or self._has_moved:
                cause = "it follows a `cd`" if self._has_moved else "this model must be whole in its one file"
                raise piece.error(f"{quoted(piece.code)} is not read, since {cause}.")
            name = self._value(piece, piece.code, loops) if piece.code.startswith("(") else piece.code
            file = file_below(
                self.folder, as_text(value_of(name) if piece.code[:1] in "'\"" and name else name), piece.place()
            )
        except InputError:
            if not self._is_past_the_solve:
                raise
            self._has_changed = True
            return File("", "")
        with faults_placed(piece):
            self.budget.spend(_STEPS_OF_A_FILE + len(file.text))
        self.paths_read.add(file.path)
        return file

    def _execute(self, piece: Piece, loops: Loops) -> None:
        word = piece.word
        with faults_placed(piece):
            self.budget.spend(_STEPS_OF_A_COMMAND)
            if word in ("quit", "exit"):
                raise _End
            if word in READS_A_FILE:
                self._read_file(piece, loops)
            elif only_looks(piece) or word == "cd":
                self._has_moved |= word == "cd"
                self.passed_over.setdefault(word, piece)
            elif self._is_past_the_solve:
                self._skim(piece)
            elif piece.is_data:
                self._read_data(piece)
            elif word in _NOT_READ:
                raise piece.error(f"`{word}` is not read. {_NOT_READ[word]}")
            elif command := _COMMANDS.get(word):
                command(self, piece, loops)
            else:
                self._declare(piece)

    def _declare(self, piece: Piece) -> None:
        self.instance.declare(piece)
        self.declarations.append(piece)
        for problem in (each for each in self._problems.values() if each is not self.problem and piece.word != "check"):
            problem.marked[parsed(piece).name] = Marked(piece, by_default=True)

    def _read_file(self, piece: Piece, loops: Loops) -> None:
        if self._files >= MOST_NESTING:
            raise piece.error(f"files read each other more than {MOST_NESTING} deep. Does one read itself?")
        self._files += 1
        try:
            self._run_file(self._opened(piece, loops), piece.word == "data", loops)
        finally:
            self._files -= 1

    def _skim(self, piece: Piece) -> None:
        """Look at what follows the first solve only for another solve of another model."""
        for each in piece.flattened() if piece.word not in ("for", "repeat") else [*piece.flattened()] * 2:
            is_another = (
                each.word == "solve" and self._problems.get(_problem_named(each), self.problem) is not self.problem
            )
            if each.word == "solve" and (self._has_changed or is_another):
                raise each.error(
                    f"the script solves again here, after a change since the solve at {self._solves[0].place()}. "
                    "Choose one with --solve N, as in --solve 1."
                )
            if each.word in READS_A_FILE:
                self._read_file(each, Loops())
            elif each.word not in ("solve", "for", "if", "repeat", "check", "break", "continue", "quit", "exit"):
                self._has_changed |= not only_looks(each)
        if piece.is_data:
            self.late_data.append(piece)
        elif piece.word in ("set", "param"):
            self._late_names.update(names_given(piece))

    # Data

    def _read_data(self, piece: Piece) -> None:
        names, entities = names_given(piece), self.instance.entities
        if self._in_data_files and not all(word in entities for word in names):
            self._waiting.append(piece)  # the script may yet declare them
        else:
            self._give(piece)

    def _give(self, piece: Piece) -> None:
        names, entities, passed_over = names_given(piece), self.instance.entities, set[str]()
        if self._in_data_files and self.shares_data:
            self.unknown |= {word: piece for word in names if word not in entities}
            passed_over = {word for word in names if word not in entities or _has_other_data(entities[word], piece)}
        if not names or set(names) - passed_over:
            read_data(self.instance, piece, frozenset(passed_over))
            self.has_data = True

    def _need_data(self, is_the_last_time: bool = False) -> None:
        if self._in_data_files or not (self._unread or self._waiting):
            return
        unread, waiting, self._unread, self._waiting, self._in_data_files = self._unread, self._waiting, [], [], True
        try:
            for piece in waiting:
                self._read_data(piece)
            for file in unread:
                self._run_file(file, True, Loops())
            for piece in self._waiting if is_the_last_time else ():
                self._give(piece)
        finally:
            self._in_data_files = False

    def read_late_data(self) -> None:
        for piece in self.late_data:
            unknown = frozenset(names_given(piece)) & self._late_names  # declared after the solve too
            if not unknown or unknown != {*names_given(piece)}:
                with faults_placed(piece):
                    read_data(self.instance, piece, unknown)

    # Commands

    def _compiled(self, piece: Piece, code: str, start: str, loops: Loops) -> tuple[Statement, Callable[..., Any]]:
        solves = len(self._solves)
        self._need_data()
        if len(self._solves) > solves:
            raise self._solves[-1].error(f"this solve would come before the command at {piece.place()}. Delete it.")
        if (piece, code) not in self._commands:
            statement = parsed(piece, code, start)
            if piece.word == "for":
                statement = Statement("for", "", statement.chains[0].sides[0])
            self._commands[piece, code] = statement, self.instance.command(piece, statement, loops.indexings)
        return self._commands[piece, code]

    def values_used(self) -> dict[str, Piece]:
        """Return each name whose value a command has used to set something else, with such a command."""
        used: dict[str, Piece] = {}
        for (piece, _), (statement, _) in self._commands.items():
            target = statement.chains[0].sides[0].word if piece.word == "let" else ""
            used |= dict.fromkeys(names_in(*statement.roots) - {target}, piece)
        return used

    def _entries(self, piece: Piece, code: str, start: str, loops: Loops) -> list[Any]:
        """Return what a command's expressions give, for each member of its indexing."""
        _, evaluate = self._compiled(piece, code, start, loops)
        _, entries = evaluate(loops.dummies)
        return entries

    def _value(self, piece: Piece, code: str, loops: Loops) -> Any:
        return self._entries(piece, code, EXPRESSION, loops)[0][0]

    def _target(self, piece: Piece, *keywords: str) -> tuple[Entity, bool]:
        """Return what a command applies to, and whether it names all of its members at once."""
        statement = parsed(piece, piece.rest, ACTION)
        target, *value = statement.chains[0].sides
        if target.kind == "suffix":
            raise piece.error(f"the suffix {target.word} is not read. State what it means in the declarations.")
        entity = self.instance.entity(target.word, piece)
        if entity.kind.keyword not in keywords or (entity.kind.is_defined and piece.file.name != SET):
            hint = "Declare it with `default`." if entity.kind.keyword in keywords else f"It is for a {keywords[0]}."
            raise piece.error(f"`{piece.word}` cannot change {entity.name}, as it is declared. {hint}", entity.name)
        if piece.word != "fix" and bool(value) != (piece.word == "let"):
            raise piece.error(f"`{piece.word}` {'takes no' if value else 'needs := and a'} value.")
        return entity, not (target.parts or statement.indexing or value)

    def let(self, piece: Piece, loops: Loops, *keywords: str) -> Entity:
        entity, _ = self._target(piece, *keywords or ("param", "set", "var"))
        entity.give(dict(self._entries(piece, piece.rest, ACTION, loops)), piece)
        return entity

    def _mark(self, piece: Piece, loops: Loops) -> None:
        """Follow `fix`, `unfix`, `drop` or `restore`."""
        kinds = ("var",) if piece.word.endswith("fix") else ("subject to", "minimize", "maximize")
        (entity, is_for_all), is_on = self._target(piece, *kinds), piece.word in ("fix", "drop")
        if is_for_all:
            self.problem.marked[entity.name] = Marked(piece, is_on)
            return
        entries = self._entries(piece, piece.rest, ACTION, loops)
        for key, *_ in entries:
            entity.check_subscripts(key)
            self.problem.marked.setdefault(entity.name, Marked(piece)).members[key] = is_on
        if entries and entries[0][1:]:
            entity.give(dict(entries), piece)

    def marked_members(self, entity: Entity) -> tuple[list[Member], bool]:
        """Return the members that are fixed or dropped, and whether those are all."""
        marked = self.problem.marked[entity.name]
        with faults_placed(marked.piece):
            keys = list(entity.functions["keys"]())
        chosen = [key for key in keys if marked.members.get(key, marked.by_default)]
        return chosen, len(chosen) == len(keys)

    def choose_objective(self, piece: Piece, loops: Loops) -> None:
        entity, _ = self._target(piece, "minimize", "maximize")
        needs_data = entity.kind.width or parsed(piece, piece.rest, ACTION).chains[0].sides[0].parts
        entries = self._entries(piece, piece.rest, ACTION, loops) if needs_data else [((),)]
        if len(entries) != 1:
            raise piece.error("`objective` names one objective. Give it its subscripts, and no indexing.")
        self.problem.objective = entity.name, entries[0][0]

    def _option(self, piece: Piece, _: Loops) -> None:
        value = _RELAX.findall(piece.code)[-1]
        if not value.isdecimal():
            raise piece.error(f"relax_integrality is given {quoted(value)}. Write 0 or 1.")
        self.problem.relaxes_integers = bool(int(value))

    def _reset_or_update(self, piece: Piece, _: Loops) -> None:
        what, *names = re.findall(r"[^\s,]+", piece.rest) or [""]
        if (piece.word, what) == ("reset", ""):
            self._reset()
            return
        if what != "data":
            raise piece.error(f"{quoted(piece.code)} is not read. Write `reset;`, `reset data` or `update data`.")
        for entity in [self.instance.entity(word, piece) for word in names] or self.instance.entities.values():
            entity.may_be_updated = piece.word == "update"
            if piece.word == "reset":
                entity.take(Given())

    def _check(self, piece: Piece, _: Loops) -> None:
        if piece.rest.strip():
            self._declare(piece)
        else:
            self._need_data()
            self.instance.validate()

    def _problem(self, piece: Piece, loops: Loops) -> None:
        """Declare a problem, in which all that is not listed is fixed or dropped, or return to one."""
        word, colon, listed = (part.strip() for part in piece.rest.partition(":"))
        is_new = word not in self._problems
        if not word.isidentifier() or (piece.word == "solve" if is_new else colon):
            raise piece.error("a problem is declared once and with no subscript, as `problem NAME: its parts;`.")
        if is_new:
            left_out = {each: Marked(piece, by_default=True) for each in self.instance.entities}
            self._problems[word] = Selection(left_out, None, self.problem.relaxes_integers)
        self.problem = self._problems[word]
        for item in _ITEM.findall(listed):
            target = self.instance.entity(parsed(piece, item, ACTION).name, piece)
            command = "unfix" if target.kind.keyword == "var" else "restore"
            if not target.kind.is_defined:
                self._mark(replace(piece, word=command, code=f"{command} {item}"), loops)

    def _solve(self, piece: Piece, loops: Loops) -> None:
        if word := _problem_named(piece):
            self._problem(replace(piece, code=f"solve {word}"), loops)
        self._need_data(is_the_last_time=True)
        if self._is_past_the_solve:  # a file of data had one
            self._skim(piece)
        self._solves.append(piece)
        if len(self._solves) == self.wanted_solve:
            raise _End
        if self.wanted_solve:
            self._forget_what_a_solve_decides()

    def _forget_what_a_solve_decides(self) -> None:
        for entity in (each for each in self.instance.entities.values() if each.kind.keyword == "var"):
            fixed = self.marked_members(entity)[0] if entity.name in self.problem.marked else []
            entity.take(Given({key: entity.values[key] for key in fixed}))
        self.instance.is_solved = True

    def _if(self, piece: Piece, loops: Loops) -> None:
        for each in piece.body if self._value(piece, piece.code, loops) else piece.otherwise:
            self._execute(each, loops)

    def _for(self, piece: Piece, loops: Loops) -> None:
        statement, evaluate = self._compiled(piece, piece.code, EXPRESSION, loops)
        assert statement.indexing is not None
        indexings = (*loops.indexings, statement.indexing)
        self._loop(piece, (Loops(indexings, loops.dummies + key) for key in evaluate(loops.dummies)[0]))

    def _repeat(self, piece: Piece, loops: Loops) -> None:
        def passes() -> Iterable[Loops]:
            for _ in range(MOST_PASSES):
                if not self._is_past_the_solve and piece.code and not self._value(piece, piece.code, loops):
                    return
                yield loops
                if (
                    not self._is_past_the_solve
                    and piece.last_condition
                    and not self._value(piece, piece.last_condition, loops)
                ):
                    return
            raise piece.error(f"this `repeat` has not ended after {MOST_PASSES:,} passes. Does its condition change?")

        self._loop(piece, passes())

    def _loop(self, piece: Piece, passes: Iterable[Loops]) -> None:
        for loops in passes:
            if self._is_past_the_solve:
                self._skim(piece)
                return
            try:
                for each in piece.body:
                    self._execute(each, loops)
            except _Jump as jump:
                if not jump.is_for(piece):
                    raise
                if jump.piece.word == "break":
                    return

    def _jump(self, piece: Piece, _: Loops) -> None:
        raise _Jump(piece)


def _problem_named(solve: Piece) -> str:
    return solve.rest.partition(">")[0].strip()


def _has_other_data(entity: Entity, piece: Piece) -> bool:
    return entity.kind.is_defined or any(source.file is not piece.file for source in entity.given.sources)


_COMMANDS: dict[str, Callable[[Script, Piece, Loops], Any]] = {
    "let": Script.let,
    "objective": Script.choose_objective,
    "check": Script._check,
    "solve": Script._solve,
    "problem": Script._problem,
    "if": Script._if,
    "for": Script._for,
    "repeat": Script._repeat,
    **dict.fromkeys(("fix", "unfix", "drop", "restore"), Script._mark),
    **dict.fromkeys(("option", "options"), Script._option),
    **dict.fromkeys(("reset", "update"), Script._reset_or_update),
    **dict.fromkeys(("break", "continue"), Script._jump),
}
