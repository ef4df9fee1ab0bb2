"""A market that a user wrote in AMPL, with the company marked in it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import InputError, did_you_mean, quoted
from ...market.linear_market import Positions
from ...market.matrix import Matrix
from ...runtime.deadline import Deadline
from ..language.deriving import Derivation
from ..language.domains import Declared, dummies_of, with_dummies
from ..language.parser import Chain, Statement, Unreadable, parse
from ..language.tree import Node, name, operation, text
from ..rendering.additions import check_subscripts
from ..rendering.everyday import restated, with_two_sides_apart
from .model import Model
from .size import translated

_PROBE, _ANY = "the_company_owns", "the_market_holds"


@dataclass(frozen=True)
class ForeignMarket:
    """`model` minimises, has no constraint with two sides, and declares the sets of the company's subscripts."""

    model: Model
    company: tuple[str, ...]  # as it was given
    owned: dict[str, str | None]  # each variable of the company's with that set, or with None if all of it is
    written_as: dict[str, str]  # for each side of a constraint that had two, that constraint
    matrix: Matrix  # in the user's units
    own: Positions
    floor: float = -math.inf
    cap: float = math.inf


def free_name(word: str, taken: set[str]) -> str:
    while word in taken:
        word += "_"
    return word


def market_of(model: Model, company: Sequence[str], deadline: Deadline) -> ForeignMarket:
    """With no `company` it can only be cleared."""
    _check_continuous(model)
    written_as: dict[str, str] = {}
    model = replace(model, text=restated(model.text, partial(_as_one_sided_cost, written_as))).with_finite_limits()
    check_subscripts(model.text, model.items, Derivation(model.items))
    declared, picked = {item.name: item.statement for item in model.items}, dict[str, list[Node | None]]()
    for given in company:
        for variable, subscripts in _picked(given, declared, model.file):
            picked.setdefault(variable, []).append(subscripts)
    owned = {v: None if None in sets else free_name(f"{v}_COMPANY", {*declared}) for v, sets in picked.items()}
    sets = [
        f"set {word} := {' union '.join(f'({text(each)})' for each in picked[v] if each)};  # The company's part."
        for v, word in owned.items()
        if word
    ]
    model = model.with_lines(["", *sets], "--company") if sets else model
    probes = [_probe(f"{_PROBE}_{variable}", variable, word, declared) for variable, word in owned.items()]
    # The translator leaves out a variable that is in no row, and its bounds still get pairs.
    probes += [
        _probe(f"{_ANY}_{item.name}", item.name, None, declared) for item in model.items if item.kind == "variable"
    ]
    matrix = translated(model.with_lines(probes, "--company").problem("market"), deadline)
    is_probe = matrix.row_mask(lambda family: family.startswith(_PROBE))
    for variable, count in zip(owned, np.diff(matrix.a[is_probe].indptr), strict=True):
        if not count:
            raise InputError(
                f"company: {', '.join(map(quoted, company))} names no member of {variable}. Is a set empty?"
            )
    own = np.unique(matrix.a[is_probe].indices).astype(int)
    return ForeignMarket(
        model,
        tuple(company),
        owned,
        written_as,
        matrix.with_rows(~matrix.row_mask(lambda family: family.startswith((_PROBE, _ANY)))),
        own,
    )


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


def _picked(given: str, declared: Declared, file: str) -> list[tuple[str, Node | None]]:
    """Each variable that it names, with the set of its subscripts, or None for all of them."""
    variables, found = (
        {word for word, item in declared.items() if item.keyword == "var"},
        list[tuple[str, Node | None]](),
    )
    try:
        if re.search(r"[;#]|/\*", re.sub(r"'[^']*'|\"[^\"]*\"", "", given)):
            raise Unreadable(1, "")
        listed = parse("minimize named: (" + _with_sums(given) + ")").chains[0].sides[0]
    except Unreadable:
        raise InputError(
            f"company: {quoted(given)} cannot be read. Write a variable, such as p, or '{{g in FIRM}} p[g]'."
        ) from None
    for entry in listed.parts if listed.kind == "tuple" else [listed]:
        domain, body = entry.parts if entry.kind == "iterated" else (None, entry)
        for variable in body.parts if body.kind == "tuple" else [body]:
            if variable.kind != "name" or variable.word not in variables:
                hint = did_you_mean(variable.word, variables)
                raise InputError(
                    f"company: {quoted(text(variable))} is no variable of {file} that it is free to choose.{hint}"
                )
            width = len(dummies_of(with_dummies(declared[variable.word], declared)))
            if len(variable.parts) != width and (variable.parts or domain):
                raise InputError(f"company: {variable.word} must have {width} subscripts, in {quoted(given)}.")
            member = subscripts_of(variable)
            subscripts = (
                Node("iterated", (domain, member), "setof") if domain else Node("indexing", (member, Node("always")))
            )
            found.append((variable.word, subscripts if variable.parts else None))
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
