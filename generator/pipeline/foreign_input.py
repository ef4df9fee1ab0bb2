"""A market that a user wrote in AMPL, from the arguments that name it."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, TypeGuard

from ..ampl.evaluator.limits import file_at
from ..ampl.evaluator.script import Script
from ..ampl.scripts.conditions import Conditions
from ..ampl.scripts.market import Named, market_of
from ..ampl.scripts.model import Model
from ..ampl.scripts.reading import Source, model_of, run
from ..defaults import holds_ampl
from ..errors import InputError, check_number, check_type, did_you_mean, quoted
from ..market.matrix import families_among, literal, with_typical_slopes
from ..results.foreign import SOURCE_FILES, understood
from ..runtime.deadline import Deadline
from ..solving.linear.foreign import ScriptMarket, linear_of, sides_in
from .arguments import PathLike

Paths = PathLike | Sequence[PathLike] | None
Names = str | Sequence[str] | None
ClaimBeside = Callable[[Iterable[Path | None]], None]
Assignments = Names | Mapping[str, float | str]


class InAmpl(TypedDict, total=False):
    """The arguments that go with a market in AMPL. `solve` describes them."""

    data: Paths
    company: Names
    offer_floor: float | None
    offer_cap: float | None
    sells: Names
    buys: Names
    set: Assignments
    objective: str | None
    solve: int | None


def is_in_ampl(source: object, given: InAmpl, **for_cases_only: object) -> TypeGuard[PathLike]:
    """An argument that does not go with the source is an error."""
    for name in sorted(given.keys() - InAmpl.__annotations__.keys()):
        raise TypeError(f"There is no argument {quoted(name)}.{did_you_mean(name, InAmpl.__annotations__)}")
    is_a_model = isinstance(source, str | os.PathLike) and holds_ampl(Path(source))
    unfit = for_cases_only if is_a_model else dict(given)
    for name in (name for name, value in unfit.items() if value is not None and value is not False and value != []):
        needs = (
            "a case, and not with a market in AMPL" if is_a_model else "a market in AMPL, such as a .mod or .run file"
        )
        raise InputError(f"{name}: it goes with {needs}.")
    return is_a_model


def _listed(name: str, given: Any, kinds: Any, words: str) -> list[Any]:
    check_type(name, given, kinds | list | tuple | None, f"{words}, or a list of them")
    items = [] if given is None else [given] if isinstance(given, kinds) else list(given)
    for item in items:
        check_type(name, item, kinds, words)
    return items


def data_files(data: Paths) -> list[Path]:
    return [Path(each) for each in _listed("data", data, str | os.PathLike, "a path")]


def read_source(path: PathLike, given: InAmpl) -> Source:
    check_type("objective", given.get("objective"), str | None, "a name")
    check_type("solve", given.get("solve"), numbers.Integral | None, "a whole number")
    check_number("solve", given.get("solve"), at_least=1)
    script, data = file_at(Path(path)), [file_at(each) for each in data_files(given.get("data"))]
    return Source(
        script, Path(path).parent, data, _assignments(given.get("set")), given.get("objective"), given.get("solve")
    )


def _assignments(given: Assignments) -> list[str]:
    if not isinstance(given, Mapping):
        return _listed("set", given, str, "text such as NAME=VALUE")
    for value in given.values():
        check_type("set", value, str | numbers.Real, "a number or a text for each name")
    return [f"{name}={literal(value if isinstance(value, str) else float(value))}" for name, value in given.items()]


def named_in(given: InAmpl) -> Named:
    return Named(*(_listed(option, given.get(option), str, "text") for option in Named._fields))


def model_from(source: Source, given: InAmpl, deadline: Deadline | None, script: Script) -> Model:
    """A variable that the company names stays one, even if the script fixes all of it."""
    named = re.findall(r"\w+", " ".join(text for texts in named_in(given) for text in texts))
    return model_of(source, script, deadline, named)


def read_market(
    model: Model, given: InAmpl, deadline: Deadline | None, needs_a_company: bool = True, needs_sides: bool = True
) -> ScriptMarket:
    named = named_in(given)
    for name in ("offer_floor", "offer_cap"):
        check_number(name, given.get(name))
    lowest, highest = given.get("offer_floor"), given.get("offer_cap")
    floor, cap = -math.inf if lowest is None else lowest, math.inf if highest is None else highest
    if floor > cap:
        raise InputError(f"offer_floor: {floor:g} is above the offer_cap, {cap:g}.")
    if needs_a_company and not any(named):
        raise InputError("company: name the company's variables, as in --company '{g in FIRM} p[g]'.")
    market = replace(market_of(model, named, deadline), floor=floor, cap=cap)
    if any(named) and not with_typical_slopes(market.matrix).cost.any():
        raise InputError(f"{model.file}: the market has no objective, and so no prices. Give it a cost to minimize.")
    linear, is_guessed = linear_of(market, deadline)
    if any(named) and not linear.company.paid.nnz:
        raise InputError("company: its variables share no constraint with any other, so nothing pays it.")
    if needs_sides and is_guessed.any() and floor != -cap:  # or else the limits are the same for both sides
        doubtful = ", ".join(families_among(linear.matrix.column_names[market.own[is_guessed]]))
        raise InputError(
            f"company: it cannot be told from this market whether the company sells or buys {doubtful}, and the floor "
            "and the cap depend on that. Name its variables with --sells or --buys."
        )
    texts = dict(zip(SOURCE_FILES, (model.text.text, model.data_text), strict=True))
    return ScriptMarket(Conditions(market, sides_in(linear)), linear, texts, understood(market, linear, is_guessed))


def market_at(
    path: PathLike,
    given: InAmpl,
    deadline: Deadline | None = None,
    needs_a_company: bool = True,
    claim: ClaimBeside | None = None,
) -> ScriptMarket:
    """`claim` is told which files the script reads, so that the run does not write over one."""
    script = run(source := read_source(path, given), deadline)
    if claim:
        claim(script.paths_read)
    model = model_from(source, given, deadline, script)
    script.instance.close()
    return read_market(model, given, deadline, needs_a_company)._replace(read_from=Path(path).resolve())


def check_linear(market: ScriptMarket) -> None:
    if market.linear.matrix.hessian is not None:
        model = market.conditions.market.model
        raise InputError(
            f"{model.where(model.objective.name)}: the objective is quadratic. `clear`, `check` and `describe` take "
            "such a market, but its best offers are not searched for. State each curved cost as blocks, or as <<...>>."
        )
