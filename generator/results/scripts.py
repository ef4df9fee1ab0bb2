"""The result of a market that a user wrote in AMPL."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from ..ampl.rendering.big_m import BigM
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE, RUN_FILE, Problem
from ..ampl.scripts.conditions import Conditions, run_file, tidy
from ..ampl.scripts.leader_conditions import LeaderConditions
from ..ampl.scripts.market import MarkedModel
from ..case.case import Case
from ..case.offers import OffersSource, read_offers_of_variables
from ..case.tables.text import read_text
from ..engines.interface import Engine, solver_options
from ..errors import InputError, did_you_mean, warn
from ..market.linear_market import LinearMarket, Point, Steps, row_signs
from ..market.matrix import Mask, Matrix, Vector, key_of
from ..market.records import Index, Values
from ..market.scale import decimals_for, typical_and_top
from ..solving.clearing import range_at_cost
from ..solving.scripts import ScriptMarket, per_unit_sold
from .result import AMPL_FILES, TABLES, Result, write_result
from .settlement import member_texts, payments_in, with_payments
from .summary import summary_of
from .targets import SUMMARY_FILE, Origin, claim

FORMAT = 3
SOURCE_FILES = "market/market.mod", "market/market.dat"  # as they stood at the solve
LEADER_FILE = "market/leader.mod"
SCRIPT_TABLES = {
    "offers": "variable subscripts quantity price",
    "payments": "constraint subscripts price quantity payment",
    "big_m": TABLES["big_m"],
}
SCRIPT_FILES = [*AMPL_FILES, *SOURCE_FILES, LEADER_FILE, *(f"{name}.csv" for name in SCRIPT_TABLES)]
_DECIMALS = 9


@dataclass(frozen=True, repr=False, eq=False)
class ScriptResult(Result):
    """A `ScriptResult` has `offers`, `payments`, `big_m`, `variables` and `files`. It has no case, and its other tables
    are empty."""

    source: dict[str, str] = field(default_factory=dict)
    read_from: Path | None = None

    @classmethod
    def of(cls, summary: dict[str, Any], **given: Any) -> "ScriptResult":
        empty: dict[str, Any] = {name: pd.DataFrame(columns=columns.split()) for name, columns in TABLES.items()}
        return cls(cast(Case, None), summary, **(empty | given))

    def _claim(self, out: Path, force: bool) -> None:
        claim_for_a_market(out, Origin.of(self.summary, self.read_from), (), force)

    def write(self, out: Path) -> Path:
        tables = {name: getattr(self, name) for name in SCRIPT_TABLES}
        return write_result(
            out, None, self.summary, tables, self.variables, self.files | self.source, {}, self.read_from
        )

    def __repr__(self) -> str:
        return f"Result({self.summary['market']!r}: {self.status}, profit {self.profit:,.2f})"


def with_a_case(result: Result, wanted: str) -> Result:
    if isinstance(result, ScriptResult):
        raise InputError(
            f"{wanted}: that needs a case, and this is the result of a market in AMPL. Its tables are in its folder."
        )
    return result


def claim_for_a_market(out: Path, origin: Origin, inputs: Iterable[object], force: bool) -> None:
    if out.suffix.lower() == ".xlsx":
        raise InputError("out: the result of a market in AMPL is a folder, since a workbook holds no AMPL files.")
    claim(out, origin, [SUMMARY_FILE, *SCRIPT_FILES], inputs, force)


def understood(market: MarkedModel, linear: LinearMarket, is_guessed: Mask) -> list[str]:
    """Say in words what the company trades, which rows pay it, and which are its own limits."""
    matrix, is_trade, sells = linear.matrix, linear.rules.is_offered, linear.signs > 0
    columns, holds_it = matrix.column_names[market.own], abs(matrix.a) @ linear.is_own > 0
    is_integer = matrix.integer[market.own]
    listed = {
        "The company sells": columns[is_trade & sells & ~is_guessed],
        "The company buys": columns[is_trade & ~sells & ~is_guessed],
        "The company trades, on a side that does not matter here": columns[is_guessed],
        "It is paid the prices of": matrix.row_names[holds_it & linear.is_shared],
        "Its other variables, which carry no offer": columns[~is_trade & ~is_integer],
        "It fixes these integers before the market clears": columns[is_integer],
        "Its own limits": matrix.row_names[holds_it & ~linear.is_shared],
    }
    lines = [f"{lead}: {counted(names)}." for lead, names in listed.items() if len(names)]
    return [*lines, *market.readings]


def counted(names: Iterable[str]) -> str:
    """Name a family's only member, or give their number."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(name.partition("[")[0], []).append(name)
    return ", ".join(f"{family} ({len(its):,})" if its[1:] else its[0] for family, its in families.items())


def tick_of(conditions: Conditions) -> float:
    """Return a power of ten near a thousandth of a typical cost."""
    typical = typical_and_top(conditions.market.matrix.cost)[0] or 10.0
    return 10.0 ** (math.floor(math.log10(typical)) - 3)


def ticks_of(conditions: Conditions, market: LinearMarket) -> Vector:
    """Return the tick of each of the company's columns, in working units."""
    return tick_of(conditions) / per_unit_sold(market.matrix, market.company.columns)


def _as_listed(matrix: Matrix, names: Iterable[str]) -> list[tuple[str, str]]:
    """Return the family and the subscripts of these rows or columns, as the tables have them."""
    keys, families = list(map(key_of, names)), matrix.columns | matrix.rows
    texts = {family: member_texts(families[family]) for family in {family for family, _ in keys}}
    return [(family, ",".join(texts[family][index])) for family, index in keys]


def offers_table(market: LinearMarket, steps: Steps) -> pd.DataFrame:
    matrix, columns = market.matrix, market.company.columns
    per_unit, listed, rows = per_unit_sold(matrix, columns), _as_listed(matrix, matrix.column_names[columns]), []
    for at, size, price in zip(*steps, strict=True):
        unit = matrix.objective_unit / per_unit[at]
        quantity = round(size * unit, decimals_for(unit, _DECIMALS))
        rows.append((*listed[at], quantity, float(f"{price * per_unit[at]:.12g}")))
    types = {"variable": "str", "subscripts": "str", "quantity": "float64", "price": "float64"}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def steps_in(market: LinearMarket, offers: OffersSource) -> Steps:
    """Return the reverse of `offers_table`."""
    rows, warnings = read_offers_of_variables(offers)
    warn(*warnings)
    matrix, columns, rules = market.matrix, market.company.columns, market.rules
    listed, is_integer = _as_listed(matrix, matrix.column_names[columns]), matrix.integer[columns]
    known = {key: at for at, key in enumerate(listed) if rules.is_offered[at] or is_integer[at]}
    per_unit, steps = per_unit_sold(matrix, columns), []
    for row, name, subscripts, size, price in rows.numbered("variable", "subscripts", "quantity", "price"):
        where, key = f"{rows.source}, row {row}", (name, subscripts or "")
        if key not in known:
            hint = did_you_mean(f"{key[0]}[{key[1]}]", [f"{each}[{index}]" for each, index in known])
            raise InputError(f"{where}: {key[0]}[{key[1]}] is not among what the company offers.{hint}")
        at = known[key]
        if is_integer[at]:
            steps.append((at, _integer_given(matrix, columns[at], size, price, where), math.nan))
            continue
        if price is None:
            raise InputError(f"{where}, price: it is empty. Only an integer variable of the company's has no price.")
        if not rules.floor[at] - 1e-9 <= price / per_unit[at] <= rules.cap[at] + 1e-9:
            raise InputError(f"{where}, price: {price:g} lies beyond the floor or the cap.")
        steps.append((at, size * per_unit[at] / matrix.objective_unit, price / per_unit[at]))
    offerers, sizes, prices = np.array(steps, dtype=float).reshape(-1, 3).T
    counts = np.bincount(offerers.astype(int), minlength=len(columns))
    for name in matrix.column_names[columns[is_integer & (counts != 1)]][:1]:
        raise InputError(f"{rows.source}: the integer {name} needs exactly one row, with its value as the quantity.")
    return Steps(offerers.astype(int), sizes, prices)


def _integer_given(matrix: Matrix, column: int, value: float, price: float | None, where: str) -> float:
    name = matrix.column_names[column]
    if price is not None:
        raise InputError(f"{where}, price: the company fixes the integer {name} itself, so leave its price empty.")
    if value != round(value) or not matrix.low[column] <= value <= matrix.high[column]:
        raise InputError(f"{where}, quantity: {name} must be a whole number within its bounds, and {value:g} is not.")
    return value


def outcome_tables(conditions: Conditions, market: LinearMarket, point: Point) -> dict[str, Any]:
    """Return the payments, and a table for each variable and for each constraint's dual."""
    matrix, duals = market.matrix, market.matrix.row_values(row_signs(market.matrix) * point.y)
    payments = payments_in(market, point.x, point.y, matrix.own_row_units, matrix.objective_unit)
    texts = {name: member_texts(matrix.rows[name]) for name in {payment.row[0] for payment in payments}}
    rows = [(name, ",".join(texts[name][index]), price, quantity) for (name, index), price, quantity in payments]
    variables = {
        name: _table(conditions.subscript_names(name), table) for name, table in matrix.values(point.x).items()
    }
    variables |= {
        conditions.dual_of(name): _table(conditions.subscript_names(name), table) for name, table in duals.items()
    }
    return {"payments": with_payments(rows, decimals_for(matrix.objective_unit, _DECIMALS)), "variables": variables}


def _table(dummies: list[str], values: dict[Index, float]) -> pd.DataFrame:
    width = len(next(iter(values)))
    is_usable = len(dummies) == width and {"value", "period"}.isdisjoint(dummies)
    names = dummies if is_usable else [f"index{at}" for at in range(1, width + 1)]
    texts = zip(*member_texts(values).values(), strict=True)
    columns = {name: pd.Series(column, dtype="str") for name, column in zip(names, texts, strict=True)}
    numbers = np.fromiter(values.values(), float, len(values))
    return pd.DataFrame(columns | {"value": numbers.round(decimals_for(np.abs(numbers).max() or 1.0, 11)) + 0.0})


def files_of(conditions: Conditions, problem: Problem, solver: str | None, gap: float) -> dict[str, str]:
    needs_scip = problem.form == "mpec" or (problem.form == "bigm" and conditions.has_a_curved_objective)
    solver, market = solver or ("scip" if needs_scip else "highs"), conditions.market
    if problem.form == "market":
        run = run_file(problem, solver, "", [market.model.objective.name, *market.owned])
    else:
        run = run_file(problem, solver, solver_options(solver, gap), conditions.shown)
    return {MODEL_FILE: tidy(problem), DATA_FILE: problem.data, RUN_FILE: run}


def stored_texts(folder: Path, names: list[str] | tuple[str, ...]) -> dict[str, str]:
    return {name: read_text(folder / name) for name in names if (folder / name).is_file()}


def script_result(market: ScriptMarket, engine: Engine, truthful: Point, point: Point, steps: Steps) -> ScriptResult:
    """Return the result of one outcome, as a clearing has it."""
    conditions, linear, marked = market.conditions, market.linear, market.conditions.market
    limits = {"offer_floor": marked.floor, "offer_cap": marked.cap}
    source = {"format": FORMAT, "market": marked.model.file} | {
        key: list(texts) for key, texts in marked.named._asdict().items()
    }
    source |= {name: limit if math.isfinite(limit) else None for name, limit in limits.items()}
    outcome, sense = (
        outcome_tables(conditions, linear, point),
        -1 if marked.written.objective.statement.keyword == "maximize" else 1,
    )
    profits = market.stated(point.profit), market.stated(truthful.profit)
    summary = summary_of(source, engine, *profits, list(marked.model.notes), outcome["variables"])
    summary |= {"understood": market.understood, "offer_tick": tick_of(conditions)}
    summary["market_objective"] = market.stated(sense * linear.matrix.objective(point.x))
    if len(linear.company.columns) and (ends := range_at_cost(linear.with_integers_at(truthful.x))):
        summary["truthful_profit_range"] = [market.stated(end) if math.isfinite(end) else None for end in ends]
    return ScriptResult.of(
        summary, offers=offers_table(linear, steps), source=market.source, read_from=market.read_from, **outcome
    )


def big_m_table_of(big_m: BigM, assumed: Collection[str], why_proved: str, why_assumed: str) -> pd.DataFrame:
    rows = []
    for pair, table in big_m.items():
        origin = ("assumed", why_assumed) if pair in assumed else ("proved", why_proved)
        for side, sizes in zip(("slack", "dual"), zip(*table.values(), strict=True), strict=False):
            proved = math.nan if pair in assumed else max(sizes)
            rows.append((pair, side, min(sizes), max(sizes), proved, *origin, math.nan, None))
    return pd.DataFrame(rows, columns=TABLES["big_m"].split())


def leader_result(
    conditions: LeaderConditions, values: Values, engine: Engine, figures: dict[str, Any]
) -> ScriptResult:
    """Return the result of one outcome under a leader, with a table for each variable and each dual."""
    names = {dual: origin.name for dual, origin in conditions.origins.items()}
    variables = {
        name: _table(conditions.subscript_names(names.get(name, name)), table) for name, table in values.items()
    }
    model = conditions.market.model
    source = {"format": FORMAT, "market": model.file, "leader": conditions.stated.leader.file}
    summary = summary_of(source, engine, figures["objective"], None, list(model.notes), variables) | figures
    summary["sense"] = conditions.stated.objective.keyword
    summary["decisions"] = [name for name in conditions.stated.chosen if name in variables]
    tables = {name: pd.DataFrame(columns=columns.split()) for name, columns in SCRIPT_TABLES.items()}
    return ScriptResult.of(summary, variables=variables, **tables)
