"""From a script to the model that it would solve. What its commands did to the model is stated as declarations."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, quoted
from ...market.labels import label_text, literal
from ...runtime.deadline import Deadline
from ...runtime.memory import without_collections
from ..evaluator.instance import Entity, Given, faults_placed
from ..evaluator.limits import Budget, MissingData
from ..evaluator.script import SET, Loops, Script
from ..evaluator.sets import Member, as_tuple, set_of
from ..language.domains import Declared, dummies_of, free_name, with_dummies
from ..language.parser import Statement, mapped, parse
from ..language.statements import File, Piece, option_as_a_statement
from ..language.tree import Node, as_member, indexing, name, operation, substituted, text
from ..rendering.everyday import relaxed
from ..rendering.library import Rendered
from .model import Model
from .piecewise import without_piecewise_terms

_BESIDE = re.compile(r"[ \t]*#.*|")
_ASSIGNMENT = re.compile(r"""((?:'[^']*'|"[^"]*"|\{[^{}]*\}|\[[^\[\]]*\]|[^=:;'"{\[])+):?=([^;]+)""")


class Source(NamedTuple):
    """A script, with the folder whose files it may read, and what is given beside it."""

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
    """A variable that is fixed as a whole becomes a parameter, unless it is one of these `variables`."""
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
    model = Model(source.script.name, _text_of(script.declarations), given, notes)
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


def _text_of(pieces: list[Piece]) -> Rendered:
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
