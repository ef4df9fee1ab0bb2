"""A market that a user wrote in AMPL, with the company marked in it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import InputError, did_you_mean, quoted
from ...market.linear_market import Positions
from ...market.matrix import Mask, Matrix, Vector
from ...market.ownership import families_among, parts_of_the_company
from ...runtime.deadline import Deadline
from ..language.deriving import Derivation
from ..language.domains import Declared, dummies_of, with_dummies
from ..language.parser import Chain, Statement, Unreadable, parse
from ..language.tree import Node, name, operation, text
from ..rendering import data
from ..rendering.additions import check_subscripts
from ..rendering.everyday import restated, with_two_sides_apart
from .definitions import without_definitions
from .model import Model
from .size import translated

_PROBE, _ANY = "the_company_owns", "the_market_holds"
_SIDES = {"company": 0.0, "sells": 1.0, "buys": -1.0}


class Named(NamedTuple):
    """The company's variables as they were given: with no side, as sellers, and as buyers."""

    company: Sequence[str] = ()
    sells: Sequence[str] = ()
    buys: Sequence[str] = ()


@dataclass(frozen=True)
class ForeignMarket:
    """`model` minimises, has no constraint with two sides, and declares the sets of the company's subscripts."""

    model: Model
    named: Named
    owned: dict[str, str | None]  # each variable of the company's with that set, or with None if all of it is
    written_as: dict[str, str]  # for each side of a constraint that had two, that constraint
    matrix: Matrix  # in the user's units
    own: Positions
    stated_sides: Vector  # of the company's columns: 1 sells, -1 buys, and 0 was not stated
    readings: tuple[str, ...] = ()  # what was taken to be meant, in words
    floor: float = -math.inf
    cap: float = math.inf


def free_name(word: str, taken: set[str]) -> str:
    while word in taken:
        word += "_"
    return word


def market_of(model: Model, named: Named, deadline: Deadline) -> ForeignMarket:
    """With no company named, it can only be cleared, and is taken just as it is written."""
    _check_continuous(model)
    written_as: dict[str, str] = {}
    model = replace(model, text=restated(model.text, partial(_as_one_sided_cost, written_as))).with_finite_limits()
    check_subscripts(model.text, model.items, Derivation(model.items))
    picks = [
        pick
        for option, texts in named._asdict().items()
        for given in texts
        for pick in _picked(option, given, model.declared(), model.file)
    ]
    matrix, is_named, sides = _marked(model, picks, deadline)
    readings = []
    while picks and (shorter := without_definitions(model, matrix, is_named)):
        model, variables = shorter
        readings.append(f"These stand for their expressions: {', '.join(variables)}.")
        matrix, is_named, sides = _marked(model, picks, deadline)
    is_part, may_be_part = parts_of_the_company(matrix, is_named)
    if may_be_part.any():
        doubtful = ", ".join(families_among(matrix.column_names[may_be_part]))
        raise InputError(
            f"company: it cannot be told whose these are: {doubtful}. They stand only beside the company's variables. "
            "Name with --company those that are its own, such as its blocks."
        )
    if is_part.any():
        parts = ", ".join(families_among(matrix.column_names[is_part]))
        readings.append(f"These serve only the company, and are taken as its own: {parts}.")
    model, owned = _with_sets_owned(model, picks, matrix, is_part)
    own = np.flatnonzero(is_named | is_part)
    return ForeignMarket(model, named, owned, written_as, matrix, own, sides[own], tuple(readings))


class _Pick(NamedTuple):
    """A variable that an option names, with the set of its subscripts, or None for all of them."""

    option: str
    given: str
    variable: str
    subscripts: Node | None


def _marked(model: Model, picks: list[_Pick], deadline: Deadline) -> tuple[Matrix, Mask, Vector]:
    """Return the matrix, which of its columns are named, and the side that is stated for each."""
    declared, probed = model.declared(), model
    for number, pick in enumerate(picks):
        within = f"{_PROBE}_these_{number}" if pick.subscripts else None
        lines = [f"set {within} := {text(pick.subscripts)};"] if pick.subscripts else []
        lines.append(_probe(f"{_PROBE}_{number}", pick.variable, within, declared))
        probed = probed.with_lines(lines, f"--{pick.option}")
    # The translator leaves out a variable that is in no row, and its bounds still get pairs.
    variables = (item.name for item in model.items if item.kind == "variable")
    probed = probed.with_lines([_probe(f"{_ANY}_{word}", word, None, declared) for word in variables], model.file)
    matrix = translated(probed.problem("market"), deadline)
    is_named, sides = np.zeros(len(matrix.cost), dtype=bool), np.zeros(len(matrix.cost))
    for number, pick in enumerate(picks):
        columns, side = matrix.a[[matrix.rows[f"{_PROBE}_{number}"][()]]].indices, _SIDES[pick.option]
        if len(both := columns[sides[columns] * side < 0]):
            raise InputError(f"buys: {matrix.column_names[both[0]]} is named by --sells too. Give it one side.")
        is_named[columns] = True
        sides[columns] = side or sides[columns]
    for pick in picks:
        if not is_named[list(matrix.columns.get(pick.variable, {}).values())].any():
            raise InputError(f"{pick.option}: {quoted(pick.given)} names no member of {pick.variable}. Is a set empty?")
    return matrix.with_rows(~matrix.row_mask(lambda family: family.startswith((_PROBE, _ANY)))), is_named, sides


def _with_sets_owned(
    model: Model, picks: list[_Pick], matrix: Matrix, is_part: Mask
) -> tuple[Model, dict[str, str | None]]:
    """Declare the set of the company's subscripts, for each variable of which it has only some."""
    owned, declared, lines, given = dict[str, str | None](), {*model.declared()}, [""], list[str]()
    for variable in dict.fromkeys([*(pick.variable for pick in picks), *families_among(matrix.column_names[is_part])]):
        sets = [pick.subscripts for pick in picks if pick.variable == variable]
        members = matrix.columns.get(variable, {})
        parts = [index for index, at in members.items() if is_part[at]]
        if None in sets or len(parts) == len(members):
            owned[variable] = None
            continue
        word = owned[variable] = free_name(f"{variable}_COMPANY", declared)
        united = [f"({text(each)})" for each in sets if each]
        if parts:
            united.append(free_name(f"{variable}_PARTS", declared))
            lines.append(f"set {united[-1]} dimen {len(parts[0])};  # Those that serve only the company.")
            given.append(data.members(united[-1], [index if index[1:] else index[0] for index in parts]))
        lines.append(f"set {word} := {' union '.join(united)};  # The company's part.")
    return model.with_lines(lines, "--company").with_data(given) if lines[1:] else model, owned


def _check_continuous(model: Model) -> None:
    for item in model.items:
        where = model.text.origin(item.first_line)
        if len(item.chains) > 1:
            raise InputError(f"{where}: {item.name} is a complementarity, and a market is a linear program.")
        relations = [word for word, _ in item.statement.attributes] if item.kind == "variable" else []
        if odd := [word for word in relations if word not in (">=", "<=")]:
            raise InputError(
                f"{where}: the variable {item.name} is {quoted(odd[0])}, so the market has no prices. A market is "
                "a linear program, whose variables have only bounds."
            )


def _as_one_sided_cost(written_as: dict[str, str], statement: Statement, declared: Declared) -> list[Statement]:
    if statement.keyword == "maximize":
        return [
            statement._replace(keyword="minimize", chains=(Chain((operation("minus", statement.chains[0].sides[0]),)),))
        ]
    if statement.keyword != "subject to" or len(statement.chains[0].sides) < 3:
        return [statement]
    sides = [side._replace(name=free_name(side.name, {*declared})) for side in with_two_sides_apart(statement)]
    written_as |= {side.name: statement.name for side in sides}
    return sides


def _picked(option: str, given: str, declared: Declared, file: str) -> list[_Pick]:
    variables, found = {word for word, item in declared.items() if item.keyword == "var"}, list[_Pick]()
    try:
        if re.search(r"[;#]|/\*", re.sub(r"'[^']*'|\"[^\"]*\"", "", given)):
            raise Unreadable(1, "")
        listed = parse("minimize named: (" + _with_sums(given) + ")").chains[0].sides[0]
    except Unreadable:
        raise InputError(
            f"{option}: {quoted(given)} cannot be read. Write a variable, such as p, or '{{g in FIRM}} p[g]'."
        ) from None
    for entry in listed.parts if listed.kind == "tuple" else [listed]:
        domain, body = entry.parts if entry.kind == "iterated" else (None, entry)
        for variable in body.parts if body.kind == "tuple" else [body]:
            if variable.kind != "name" or variable.word not in variables:
                hint = did_you_mean(variable.word, variables)
                raise InputError(
                    f"{option}: {quoted(text(variable))} is no variable of {file} that it is free to choose.{hint}"
                )
            width = len(dummies_of(with_dummies(declared[variable.word], declared)))
            if len(variable.parts) != width and (variable.parts or domain):
                raise InputError(f"{option}: {variable.word} must have {width} subscripts, in {quoted(given)}.")
            member = subscripts_of(variable)
            subscripts = (
                Node("iterated", (domain, member), "setof") if domain else Node("indexing", (member, Node("always")))
            )
            found.append(_Pick(option, given, variable.word, subscripts if variable.parts else None))
    return found


def _with_sums(given: str) -> str:
    """`display` lets an indexing stand before an item, as a sum does."""
    depth, written = 0, ""
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", given, re.S):
        written += "sum " + token if token == "{" and not depth else token
        depth += (token in "{[(") - (token in "}])")
    return written


def subscripts_of(variable: Node) -> Node:
    return variable.parts[0] if len(variable.parts) == 1 else operation("tuple", *variable.parts)


def _probe(row: str, variable: str, owned: str | None, declared: Declared) -> str:
    """A row whose terms are a variable's members, or those that are `owned`."""
    domain = with_dummies(declared[variable], declared)
    member = name(variable, *map(name, dummies_of(domain)))
    over = f"sum {{{text(subscripts_of(member))} in {owned}}}" if owned else f"sum {text(domain)}" if domain else ""
    return f"s.t. {row}: {over} {text(member)} >= 0;"
