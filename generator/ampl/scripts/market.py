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
from ...market.matrix import (
    Mask,
    Matrix,
    Vector,
    columns_not_convex,
    families_among,
    is_used,
    key_of,
    label_text,
    with_typical_slopes,
)
from ...market.ownership import parts_of_the_company
from ...runtime.deadline import Deadline
from ..evaluator.functions import as_key, set_of
from ..evaluator.generation import generate
from ..evaluator.instance import Given
from ..language.linear import (
    NO_LIMIT,
    Declared,
    dummies_in,
    dummies_of,
    free_name,
    with_dummies,
    with_heads_apart,
    with_orders_named,
)
from ..language.parser import Chain, Statement, Unreadable, parse
from ..language.statements import option_as_a_statement
from ..language.tree import Node, as_member, indexing, names_in, operation, text
from ..rendering.additions import only_where_finite, relaxed, with_two_sides_apart
from .model import Model, without_defined_variables, without_definitions
from .reading import check_convex

_SIDES = {"company": 0.0, "sells": 1.0, "buys": -1.0}


class Named(NamedTuple):
    """`Named` holds the company's variables as they were given: with no side, as sellers, and as buyers."""

    company: Sequence[str] = ()
    sells: Sequence[str] = ()
    buys: Sequence[str] = ()


@dataclass(frozen=True)
class MarkedModel:
    """A `MarkedModel` is a user's market with the company's variables marked. `model` minimises, and has no defined
    variable and no constraint with two sides. `written` has the user's own declarations. Both declare the sets of the
    company's subscripts."""

    model: Model
    written: Model
    named: Named
    owned: dict[str, str | None]  # each variable of the company's with that set, or with None if all of it is
    written_as: dict[str, str]  # for each side of a constraint that had two, that constraint
    matrix: Matrix  # in the user's units
    own: Positions
    stated_sides: Vector  # of the company's columns: 1 sells, -1 buys, and 0 was not stated
    readings: tuple[str, ...] = ()  # what was taken to be meant, in words
    floor: float = -math.inf
    cap: float = math.inf


def market_of(written: Model, named: Named, deadline: Deadline | None) -> MarkedModel:
    """Mark the company in a model. With no company named, it can only be cleared, and is taken just as it is
    written."""
    for item in (item for item in written.items if item.chains[1:]):
        raise InputError(f"{written.where(item.name)}: {item.name} is a complementarity, and a market has none.")
    written_as: dict[str, str] = {}
    model = without_defined_variables(written).restated(partial(as_one_sided_cost, written_as))
    picks = [
        pick
        for option, texts in named._asdict().items()
        for given in texts
        for pick in _picked(option, given, model.declared(), model.file)
    ]
    model, matrix, is_named, sides = marked_by(model, picks, deadline)
    integers = open_integers(written, matrix, is_named, "name the company's members with --company")
    readings = []
    while picks and (shorter := without_definitions(model, with_typical_slopes(matrix), is_named)):
        readings.append(f"These stand for their expressions: {', '.join(shorter[1])}.")
        model, matrix, is_named, sides = marked_by(shorter[0], picks, deadline)
    check_convex(model, matrix)
    is_part, may_be_part = parts_of_the_company(with_typical_slopes(matrix), is_named)
    if may_be_part.any():
        doubtful = ", ".join(families_among(matrix.column_names[may_be_part]))
        raise InputError(
            f"company: it cannot be told whose these are: {doubtful}. They stand only beside the company's variables. "
            "Name with --company those that are its own, such as its blocks."
        )
    if is_part.any():
        parts = ", ".join(families_among(matrix.column_names[is_part]))
        readings.append(f"These serve only the company, and are taken as its own: {parts}.")
    _check_curvature(model, matrix, is_named | is_part)
    matrix = _with_integers(model, matrix, integers, is_named | is_part)
    owned, lines, data = _sets_owned(written, picks, matrix, is_part)
    model, written = (
        each.with_lines(lines, "--company").with_data(data) if lines[1:] else each for each in (model, written)
    )
    own = np.flatnonzero(is_named | is_part)
    return MarkedModel(model, written, named, owned, written_as, matrix, own, sides[own], tuple(readings))


def _check_curvature(model: Model, matrix: Matrix, is_own: Mask) -> None:
    if matrix.hessian is None:
        return
    where = model.where(model.objective.name)
    for name in matrix.column_names[columns_not_convex(matrix.hessian)][:1]:
        raise InputError(
            f"{where}: the objective is not convex in {name}, so the market has no prices. A square must add to a "
            "cost, or take from a value."
        )
    for name in matrix.column_names[is_own & (abs(matrix.hessian) @ ~is_own > 0)][:1]:
        raise InputError(
            f"{where}: the objective multiplies {name} with a variable that is not the company's, so it cannot be told "
            "whose cost that is. Give their sum a variable of its own, with a bound."
        )


class _Pick(NamedTuple):
    """`_Pick` is a variable that an option names, with the set of its subscripts, or None for all of them."""

    option: str
    given: str
    variable: str
    subscripts: Node | None


def marked_by(model: Model, picks: list[_Pick], deadline: Deadline | None) -> tuple[Model, Matrix, Mask, Vector]:
    """Return the model without limits that are none, its matrix, the columns that are named, and their stated sides."""
    instance = model.instance(deadline)
    generated = generate(instance)
    matrix = generated.linear(in_the_objective=False)
    _check_sizes(model, matrix)
    is_named, sides = np.zeros(len(matrix.cost), dtype=bool), np.zeros(len(matrix.cost))
    for pick in picks:
        piece, members = option_as_a_statement(f"--{pick.option}", pick.given), matrix.columns.get(pick.variable, {})
        keys = (
            instance.command(piece, Statement("for", "", indexing([pick.subscripts])))()[0]
            if pick.subscripts
            else members
        )
        for key in [key for key in keys if key not in members][:1]:
            raise piece.error(f"{label_text(pick.variable, key)} is out of its domain. Is text missing its quotes?")
        columns, side = np.array([members[key] for key in keys], dtype=int), _SIDES[pick.option]
        if len(both := columns[sides[columns] * side < 0]):
            raise InputError(f"buys: {matrix.column_names[both[0]]} is named by --sells too. Give it one side.")
        is_named[columns] = True
        sides[columns] = side or sides[columns]
    for pick in picks:
        if not is_named[list(matrix.columns.get(pick.variable, {}).values())].any():
            raise InputError(f"{pick.option}: {quoted(pick.given)} names no member of {pick.variable}. Is a set empty?")
    instance.close()

    def where_finite(statement: Statement, declared: Declared) -> list[Statement]:
        if statement.name not in generated.unlimited:
            return [statement]
        return [only_where_finite(statement, declared)] if statement.name in matrix.rows else []

    return model.restated(where_finite), matrix, is_named, sides


def _check_sizes(model: Model, matrix: Matrix) -> None:
    """Refuse a market with no variable, or with a number that a solver would take for Infinity."""
    if not len(matrix.cost):
        raise InputError(f"{model.file}: the model has no variable to choose. Is a `model` command missing?")
    huge_rows = (abs(matrix.a) >= NO_LIMIT).sum(axis=1) > 0
    huge_rows |= (matrix.row_low >= NO_LIMIT) | (matrix.row_high <= -NO_LIMIT)
    huge_columns = (np.abs(with_typical_slopes(matrix).cost) >= NO_LIMIT) | (matrix.low >= NO_LIMIT)
    for name in [*matrix.row_names[huge_rows], *matrix.column_names[huge_columns | (matrix.high <= -NO_LIMIT)]][:1]:
        raise InputError(
            f"{model.where(key_of(name)[0])}: {name} needs a number of 1e15 or more, which no solver can compute with. "
            "Give it a smaller one, or other units."
        )


def _sets_owned(
    model: Model, picks: list[_Pick], matrix: Matrix, is_part: Mask
) -> tuple[dict[str, str | None], list[str], dict[str, Given]]:
    """Return the set of the company's subscripts for each of its variables, and their declarations and data."""
    owned, declared, lines, given = dict[str, str | None](), {*model.declared()}, [""], dict[str, Given]()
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
            given[united[-1]] = Given({(): set_of(map(as_key, parts))})
        lines.append(f"set {word} := {' union '.join(united)};  # The company's part.")
    return owned, lines, given


def open_integers(written: Model, matrix: Matrix, is_named: Mask, remedy: str) -> list[str]:
    """Return the integer variables that the company chooses. Any other must be fixed, or stand nowhere."""
    integers = [item for item in written.items if item.kind == "variable" and item.statement.has("integer", "binary")]
    if not integers:
        return []
    plain = matrix.folded()
    is_open = is_used(matrix) & ((plain.low != plain.high) | (plain.low != np.round(plain.low)))
    columns = {item.name: list(matrix.columns.get(item.name, {}).values()) for item in integers}
    for item in (item for item in integers if (is_open & ~is_named)[columns[item.name]].any()):
        raise InputError(
            f"{written.where(item.name)}: the variable {item.name} is "
            f"{quoted('binary' if item.statement.has('binary') else 'integer')}, so the market has no prices. Fix it "
            f"with `fix`, {remedy}, or write `option relax_integrality 1;`."
        )
    return [name for name, members in columns.items() if is_open[members].any()]


def _with_integers(model: Model, matrix: Matrix, integers: list[str], is_own: Mask) -> Matrix:
    if not integers:
        return matrix
    if matrix.hessian is not None:
        raise InputError(
            f"{model.where(integers[0])}: {integers[0]} is integer, and the objective is quadratic. Fix it with `fix`, "
            "or state each curved cost as blocks, or as <<...>>."
        )
    is_integer = np.array([key_of(name)[0] in integers for name in matrix.column_names])
    return replace(matrix, integer=is_integer & is_own)


def as_one_sided_cost(written_as: dict[str, str], statement: Statement, declared: Declared) -> list[Statement]:
    if statement.keyword == "maximize":
        return [
            statement._replace(keyword="minimize", chains=(Chain((operation("minus", statement.chains[0].sides[0]),)),))
        ]
    if statement.keyword != "subject to" or len(statement.chains[0].sides) < 3:
        return [relaxed(statement)]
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
    parameters = {word for word, item in declared.items() if item.keyword == "param"}
    listed = with_orders_named(listed, [], {word for word, item in declared.items() if item.keyword == "set"})
    listed = with_heads_apart(
        listed, dummies_in(listed) & declared.keys() - parameters, (), {*declared, *names_in(listed)}
    )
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
            member = as_member(variable.parts)
            subscripts = (
                Node("iterated", (domain, member), "setof") if domain else Node("indexing", (member, Node("always")))
            )
            found.append(_Pick(option, given, variable.word, subscripts if variable.parts else None))
    return found


def _with_sums(given: str) -> str:
    """Restate an indexing before an item as a sum, since `display` allows that form."""
    depth, written = 0, ""
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", given, re.S):
        written += "sum " + token if token == "{" and not depth else token
        depth += (token in "{[(") - (token in "}])")
    return written
