"""From a script to the linear model that it would solve. What its commands did is stated as declarations.

A piecewise-linear term `<<...>>` becomes a variable that lies above the lines of its pieces, and a concave term the
negative of such a variable. That is exact only where the model wants the variable low.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, quoted
from ...market.matrix import Matrix, is_curved, label_text, literal
from ...runtime.deadline import Deadline
from ...runtime.workers import without_collections
from ..evaluator.functions import Member, as_key, as_tuple, piecewise, set_of
from ..evaluator.instance import Entity, Given, Instance, faults_placed
from ..evaluator.limits import Budget, Fault, MissingData
from ..evaluator.script import SET, Loops, Script
from ..language.linear import Declared, Step, dummies_of, free_name, steps_of, with_dummies
from ..language.parser import Chain, Statement, mapped, parse
from ..language.statements import File, Piece, option_as_a_statement
from ..language.tree import ZERO, Node, as_member, indexing, name, names_in, operation, substituted, text, walk
from ..rendering.additions import relaxed
from ..rendering.library import Rendered
from .model import Model

_PARTS = ("TERMS", "LINES", "sign", "slope", "level")
_BESIDE = re.compile(r"[ \t]*#.*|")
_ASSIGNMENT = re.compile(r"""((?:'[^']*'|"[^"]*"|\{[^{}]*\}|\[[^\[\]]*\]|[^=:;'"{\[])+):?=([^;]+)""")


def without_piecewise_terms(model: Model, deadline: Deadline | None) -> Model:
    if "<<" not in model.text.text:
        return model
    terms = _Terms(model, model.instance(deadline))
    return model.restated(terms.restated).with_data(terms.given)


class _Terms:
    def __init__(self, model: Model, instance: Instance) -> None:
        self.instance, self.declared = instance, model.declared()
        self.variables = {word for word, each in self.declared.items() if each.keyword == "var"}
        self.given: dict[str, Given] = {}
        self._before: list[Statement] = []

    def restated(self, statement: Statement, _: Declared) -> list[Statement]:
        if not any(self._is_a_term(node) for root in statement.roots for node in walk(root)):
            return [statement]
        statement, self._before = self.declared[statement.name], []
        domain = with_dummies(statement, self.declared)

        def change(node: Node) -> Node:
            return self._without(node, steps_of(domain), statement.name)

        chains = tuple(chain._replace(sides=tuple(map(change, chain.sides))) for chain in statement.chains)
        attributes = tuple((word, value and change(value)) for word, value in statement.attributes)
        return [*self._before, statement._replace(indexing=domain, chains=chains, attributes=attributes)]

    def _is_a_term(self, node: Node) -> bool:
        return node.kind == "piecewise" and not self.variables.isdisjoint(names_in(node.parts[2]))

    def _without(self, node: Node, steps: list[Step], holder: str) -> Node:
        if self._is_a_term(node):
            return self._as_a_variable(node, steps, holder)
        if node.kind == "iterated":
            domain = with_dummies(Statement("", "", node.parts[0], chains=(Chain(node.parts[1:]),)), self.declared)
            return node._replace(parts=(domain or ZERO, self._without(node.parts[1], steps + steps_of(domain), holder)))
        if node.kind == "if":
            cases = node.parts[0], operation("not", node.parts[0])
            branches = (
                self._without(part, [*steps, Step(case, False)], holder)
                for part, case in zip(node.parts[1:], cases, strict=False)
            )
            return node._replace(parts=(node.parts[0], *branches))
        return node._replace(parts=tuple(self._without(part, steps, holder) for part in node.parts))

    def _as_a_variable(self, node: Node, steps: list[Step], holder: str) -> Node:
        """Declare the variable for a term, with its lines as data. Return what takes the term's place."""
        piece, given = self.instance.entities[holder].piece, node.parts[2]
        argument, zero, *more = given.parts if given.kind == "tuple" else (given, ZERO)
        if more:
            raise piece.error("a term <<...>> takes one argument, or that and the point where it is zero.")
        taken = {*self.declared, *names_in(node, *(step.node for step in steps))}
        word = free_name(f"{holder}_piecewise", taken)
        terms, lines, sign, slope, level = (free_name(f"{word}_{end}", taken) for end in _PARTS)
        with faults_placed(piece, holder):
            points = self._evaluated(piece, (*node.parts[:2], zero), steps)
            found = {key: _lines(*each) for key, each in points.items()}
        by_line = {(*key, at): line for key, (_, each) in found.items() for at, line in enumerate(each, start=1)}
        self.given |= {
            lines: Given({(): set_of(map(as_key, by_line))}),
            sign: Given({as_key(key): each for key, (each, _) in found.items()}),
            slope: Given({as_key(key): line[0] for key, line in by_line.items()}),
            level: Given({as_key(key): line[1] for key, line in by_line.items()}),
        }
        dummies = list(map(name, dummies_of(indexing(step.node for step in steps if step.is_sum))))
        every_term, of_a_line = "", [*dummies, name(free_name("piece", taken))]
        if dummies:
            self.given[terms] = Given({(): set_of(map(as_key, found))})
            self._before.append(parse(f"set {terms} dimen {len(dummies)}"))
            every_term = f"{{{text(as_member(dummies))} in {terms}}}"
        every_line, variable = f"{{{text(as_member(of_a_line))} in {lines}}}", name(word, *dummies)
        line = operation("+", operation("*", name(slope, *of_a_line), argument), name(level, *of_a_line))
        self._before += [
            parse(f"set {lines} dimen {len(of_a_line)}"),
            parse(f"param {sign} {every_term}"),
            parse(f"param {slope} {every_line}"),
            parse(f"param {level} {every_line}"),
            parse(f"var {word} {every_term}"),
            parse(f"subject to {word}_above {every_line}: {text(variable)} >= {text(line)}"),
        ]
        self.declared |= {statement.name: statement for statement in self._before}
        is_convex = all(each == 1 for each, _ in found.values())
        return variable if is_convex else operation("*", name(sign, *dummies), variable)

    def _evaluated(self, piece: Piece, expressions: tuple[Node, ...], steps: list[Step]) -> dict[Any, Any]:
        """Return the values of these expressions for each member that the sums and conditions around them leave."""
        domains = [indexing([step.node]) if step.is_sum else indexing([], [step.node]) for step in steps]
        keys: list[Any] = [()]
        for at, domain in enumerate(domains):
            evaluate = self.instance.command(piece, Statement("for", "", domain), tuple(domains[:at]))
            keys = [key + inner for key in keys for inner in evaluate(key)[0]]
        wanted = Statement("values", "", None, chains=(Chain(expressions),))
        evaluate = self.instance.command(piece, wanted, tuple(domains))
        return {key: evaluate(key)[1][0] for key in keys}


def _lines(breakpoints: list[float], slopes: list[float], zero: float) -> tuple[float, list[tuple[float, float]]]:
    """Return 1 for a convex term and -1 for a concave one, and the slope and level of each line of that multiple."""
    piecewise(breakpoints, slopes, zero)  # which refuses lists that do not fit together
    pieces = zip(slopes, [-math.inf, *breakpoints], [*breakpoints, math.inf], strict=True)
    touching = [(slope, min(max(zero, low), high)) for slope, low, high in pieces if low < high]
    changes = {math.copysign(1, later - earlier) for (earlier, _), (later, _) in pairwise(touching) if later != earlier}
    if len(changes) > 1:
        raise Fault("the slopes of a term <<...>> both rise and fall", "State it with binaries.")
    sign = min(changes, default=1.0)
    levels = (piecewise(breakpoints, slopes, point, zero) - slope * point for slope, point in touching)
    return sign, [(sign * slope, sign * level) for (slope, _), level in zip(touching, levels, strict=True)]


def check_convex(model: Model, matrix: Matrix) -> None:
    """Refuse a piecewise-linear term whose variable the model would gain by raising above its lines."""
    sense = -1 if matrix.maximise else 1
    for word in (word for word in matrix.columns if f"{word}_above" in matrix.rows and f"{word}_LINES" in model.data):
        columns = list(matrix.columns[word].values())
        others = matrix.with_rows(~matrix.rows_of(f"{word}_above"))
        terms = others.a[:, columns].tocoo()
        eases = np.where(terms.data > 0, others.row_low[terms.row] > -np.inf, others.row_high[terms.row] < np.inf)
        if eases.any() or ((sense * matrix.cost < 0) | is_curved(matrix))[columns].any():
            raise InputError(
                f"{model.where(word)}: a term <<...>> is not convex where it stands. The slopes of a cost must rise, "
                "and those of a value must fall. In a constraint, it may only be limited from that side."
            )


class Source(NamedTuple):
    """A `Source` is a script, with the folder whose files it may read, and what is given beside it."""

    script: File
    folder: Path | None = None
    data: Sequence[File] = ()
    assignments: Sequence[str] = ()  # each NAME=VALUE
    objective: str | None = None
    solve: int | None = None


def run(source: Source, deadline: Deadline | None, shares_data: bool = False) -> Script:
    script = Script(source.folder, list(source.data), Budget(deadline), source.solve, shares_data)
    with without_collections():
        script.run(source.script)
    return script


def model_of(source: Source, script: Script, deadline: Deadline | None, variables: Collection[str] = ()) -> Model:
    """Return the model that a script would solve. A variable that is fixed as a whole becomes a parameter, unless it is
    one of these `variables`."""
    notes = [f"{piece.place()}: data that follow the solve are not read." for piece in script.late_data[:1]]
    if script.late_data and not script.has_data and (script.ends_with_end or _lacks_data(source, script, deadline)):
        script.read_late_data()
        notes = [f"{script.late_data[0].place()}: all data follow the solve, as in MathProg, and so they are read."]
    model = _model_of(source, script, deadline, variables)
    return replace(model, notes=model.notes + notes)


def _lacks_data(source: Source, script: Script, deadline: Deadline | None) -> bool:
    try:
        _model_of(source._replace(assignments=()), script, deadline, ()).generated(deadline)
    except MissingData:
        return True
    return False


def _model_of(source: Source, script: Script, deadline: Deadline | None, variables: Collection[str]) -> Model:
    entities = script.instance.entities
    script.overridden = {_assign(script, each) for each in source.assignments}
    if source.objective is not None:
        script.choose_objective(option_as_a_statement("--objective", source.objective, "objective"), Loops())
    listed = ", ".join(f"{word} (line {piece.line})" for word, piece in script.passed_over.items())
    notes = [f"{source.script.name}: these were not run: {listed}."] if listed else []
    notes += [f"These were set: {'; '.join(source.assignments)}."] if source.assignments else []
    given = {word: each.given for word, each in entities.items() if each.kind.keyword in ("set", "param")}
    given = {word: each for word, each in given.items() if each.values or each.default is not None}
    model = Model(source.script.name, text_of(script.declarations), given, notes)
    model = _with_one_objective(model.restated(lambda each, _: [_as_changed(each, script)]), script)
    for word in script.problem.marked:
        if entities[word].kind.keyword == "var" and not entities[word].kind.is_defined:
            model = _with_fixed(model, script, entities[word], word in variables)
        elif entities[word].kind.keyword == "subject to":
            model = _with_dropped(model, script, entities[word])
    return without_piecewise_terms(model, deadline)


def _assign(script: Script, assignment: str) -> str:
    if not (found := _ASSIGNMENT.fullmatch(assignment)):
        raise InputError(f"set: {quoted(assignment)} cannot be read. Write NAME=VALUE, as in 'limit[\"l13\"]=40'.")
    piece = replace(option_as_a_statement(SET, assignment, "let"), code=f"let {found[1]} := {found[2]}")
    with faults_placed(piece):
        return script.let(piece, Loops(), "param", "set").name


def text_of(pieces: list[Piece]) -> Rendered:
    """Return the declarations as they are written, each with the comments above it and beside it."""
    lines, origins = list[str](), list[str]()
    for piece in pieces:
        whole, (start, end) = piece.file.text, piece.span
        above = piece.comments if start == len(piece.comments) else re.sub(r"\A[ \t]*(#.*)?\n?", "", piece.comments)
        beside = _BESIDE.match(whole, end)
        own = f"{above}{whole[start:end]}{beside and beside[0]}".split("\n")
        lines += own
        origins += [piece.file.place(max(piece.line - above.count("\n") + at, 1)) for at in range(len(own))]
    return Rendered("\n".join([*lines, ""]), (), (*origins, *origins[-1:]))


def _as_changed(statement: Statement, script: Script) -> Statement:
    """Return a declaration after `--set` and `option relax_integrality`."""
    attributes = statement.attributes
    if statement.name in script.overridden:
        return statement._replace(attributes=tuple(("default" if w in (":=", "=") else w, v) for w, v in attributes))
    return relaxed(statement) if script.problem.relaxes_integers else statement


def _with_one_objective(model: Model, script: Script) -> Model:
    entities = script.instance.entities
    objectives = [item.name for item in model.items if item.kind == "objective"]
    found = script.problem.objective or _the_only_objective(script, [entities[word] for word in objectives])
    if found is None:
        nothing = f"minimize {free_name('no_objective', entities)}: 0;"
        return model.without(*objectives).with_lines([nothing], model.file)
    word, key = found
    with faults_placed(entities[word].piece):
        entities[word].check_subscripts(key)

    def chosen(statement: Statement, declared: Declared) -> list[Statement]:
        if statement.name != word or statement.indexing is None:
            return [statement] if statement.name == word or statement.name not in objectives else []
        statement = model.declared()[word]
        members = (_node_of(member) for member in as_tuple(key))
        values = dict(zip(dummies_of(with_dummies(statement, declared)), members, strict=True))
        return [mapped(statement._replace(indexing=None), lambda node: substituted(node, values))]

    return model.restated(chosen)


def _node_of(member: Member) -> Node:
    return (
        Node("string", word=literal(member)) if isinstance(member, str) else Node("number", word=f"({literal(member)})")
    )


def _the_only_objective(script: Script, objectives: list[Entity]) -> tuple[str, Member] | None:
    found = []
    for entity in objectives:
        dropped = script.marked_members(entity)[0] if entity.name in script.problem.marked else []
        with faults_placed(entity.piece):
            found += [(entity, key) for key in entity.functions["keys"]() if key not in dropped]
    if found[1:]:
        names = [label_text(entity.name, as_tuple(key)) for entity, key in found[:4]]
        raise found[1][0].piece.error(
            f"the model has several objectives, such as {', '.join(names)}. Choose one with --objective NAME, or with "
            "`objective` in the script."
        )
    return (found[0][0].name, found[0][1]) if found else None


def _with_fixed(model: Model, script: Script, variable: Entity, stays_a_variable: bool) -> Model:
    (keys, is_all), word, declared = script.marked_members(variable), variable.name, model.declared()
    with faults_placed(script.problem.marked[word].piece):
        values = Given({key: variable.values[key] for key in keys})
    if is_all and not stays_a_variable:
        as_data = Statement("param", word, variable.statement.indexing)
        return model.restated(lambda each, _: [as_data if each.name == word else each]).with_data({word: values})
    if not keys:
        return model
    fixed, level, row = (free_name(f"{word}_{end}", declared) for end in ("FIXED", "fixed_at", "fixed"))
    dummies = list(map(name, dummies_of(with_dummies(declared[word], declared))))
    domain = f" {text(indexing([operation('in', as_member(dummies), name(fixed))]))}" if dummies else ""
    lines = ["", f"# The script fixes {word}.", *([f"set {fixed} dimen {len(dummies)};"] if dummies else [])]
    lines += [
        f"param {level}{domain};",
        f"subject to {row}{domain}: {text(name(word, *dummies))} = {text(name(level, *dummies))};",
    ]
    if is_all:  # so it need not be integer
        model = model.restated(lambda each, _: [each._replace(attributes=()) if each.name == word else each])
    given = {level: values} | ({fixed: Given({(): set_of(keys)})} if dummies else {})
    return model.with_lines(lines, script.problem.marked[word].piece.place()).with_data(given)


def _with_dropped(model: Model, script: Script, constraint: Entity) -> Model:
    marked, word = script.problem.marked[constraint.name], constraint.name
    if marked.by_default and all(marked.members.values()):  # and then its sets need no data
        return model.without(word)
    keys, is_all = script.marked_members(constraint)
    if is_all or not keys:
        return model.without(word) if keys else model
    dropped = free_name(f"{word}_DROPPED", model.declared())

    def for_the_rest(statement: Statement, declared: Declared) -> list[Statement]:
        if statement.name != word:
            return [statement]
        statement = model.declared()[word]
        domain = with_dummies(statement, declared)
        assert domain is not None
        dummies = list(map(name, dummies_of(domain)))
        kept = indexing(domain.parts[:-1], [domain.parts[-1], operation("not in", as_member(dummies), name(dropped))])
        return [parse(f"set {dropped} dimen {len(dummies)}"), statement._replace(indexing=kept)]

    return model.restated(for_the_rest).with_data({dropped: Given({(): set_of(keys)})})
