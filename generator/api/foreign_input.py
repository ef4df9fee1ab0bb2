"""A market that a user wrote in AMPL, from the arguments that name it."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from ..ampl.foreign.forms import Conditions
from ..ampl.foreign.market import Named, market_of
from ..ampl.foreign.model import Model, model_of
from ..ampl.foreign.statements import Source, data_text, read_files
from ..defaults import MODEL_SUFFIXES
from ..errors import InputError, check_number, check_type
from ..market.linear_market import LinearMarket
from ..market.ownership import families_among
from ..market.scale import decimals_for
from ..results.foreign import SOURCE_FILES, understood
from ..runtime.deadline import Deadline
from ..solving.linear.foreign import linear_of, sides_in
from .arguments import PathLike

Paths = PathLike | Sequence[PathLike] | None
Names = str | Sequence[str] | None


class InAmpl(NamedTuple):
    """The arguments that go with a market in AMPL."""

    data: Paths = None
    company: Names = None
    offer_floor: float | None = None
    offer_cap: float | None = None
    sells: Names = None
    buys: Names = None


def is_in_ampl(source: object, given: InAmpl, **for_cases_only: object) -> TypeGuard[PathLike]:
    """An argument that does not go with the source is an error."""
    is_a_model = (
        isinstance(source, str | os.PathLike)
        and not Path(source).is_dir()
        and Path(source).suffix.lower() in MODEL_SUFFIXES
    )
    unfit = for_cases_only if is_a_model else given._asdict()
    for name in (name for name, value in unfit.items() if value is not None and value is not False and value != []):
        needs = "a case, and not with a market in AMPL" if is_a_model else "a market in AMPL, a file that ends in .mod"
        raise InputError(f"{name}: it goes with {needs}.")
    return is_a_model


class ReadMarket(NamedTuple):
    conditions: Conditions
    linear: LinearMarket
    source: dict[str, str]
    understood: list[str]

    @property
    def money(self) -> float:
        return self.linear.matrix.objective_unit

    def stated(self, amount: float) -> float:
        return round(amount * self.money, decimals_for(self.money, 6)) + 0.0


def _listed(name: str, given: Any, kinds: Any, words: str) -> list[Any]:
    check_type(name, given, kinds | list | tuple | None, f"{words}, or a list of them")
    items = [] if given is None else [given] if isinstance(given, kinds) else list(given)
    for item in items:
        check_type(name, item, kinds, words)
    return items


def data_files(data: Paths) -> list[Path]:
    return [Path(each) for each in _listed("data", data, str | os.PathLike, "a path")]


def read_source(path: PathLike, data: Paths) -> Source:
    return read_files(Path(path), data_files(data))


def read_market(
    source: Source,
    given: InAmpl,
    deadline: Deadline,
    needs_a_company: bool = True,
    model: Model | None = None,
    needs_sides: bool = True,
) -> ReadMarket:
    named = Named(*(_listed(option, getattr(given, option), str, "text") for option in Named._fields))
    for name in ("offer_floor", "offer_cap"):
        check_number(name, getattr(given, name))
    floor, cap = (
        (-math.inf if given.offer_floor is None else given.offer_floor),
        (math.inf if given.offer_cap is None else given.offer_cap),
    )
    if floor > cap:
        raise InputError(f"offer_floor: {floor:g} is above the offer_cap, {cap:g}.")
    if needs_a_company and not any(named):
        raise InputError("company: name the company's variables, as in --company '{g in FIRM} p[g]'.")
    market = replace(market_of(model or model_of(source, deadline), named, deadline), floor=floor, cap=cap)
    linear, is_guessed = linear_of(market)
    if any(named) and not linear.rules.is_offered.any():
        raise InputError("company: its variables share no constraint with any other, so nothing pays it.")
    if needs_sides and is_guessed.any() and floor != -cap:  # or else the limits are the same for both sides
        doubtful = ", ".join(families_among(linear.matrix.column_names[market.own[is_guessed]]))
        raise InputError(
            f"company: it cannot be told from this market whether the company sells or buys {doubtful}, and the floor "
            "and the cap depend on that. Name its variables with --sells or --buys."
        )
    texts = dict(zip(SOURCE_FILES, (source.model.text, data_text(source.data)[0]), strict=True))
    return ReadMarket(Conditions(market, sides_in(linear)), linear, texts, understood(market, linear, is_guessed))
