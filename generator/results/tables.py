"""From values by variable name to the tables of a result."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import compress, repeat
from typing import Any

import numpy as np
import pandas as pd

from ..ampl.language.linear import subscript_names
from ..ampl.language.parser import declarations
from ..ampl.rendering.big_m import big_m_values
from ..ampl.rendering.forms import (
    model_text,
)
from ..ampl.rendering.library import Pair, Templates
from ..case import views
from ..case.case import Case, lowest_format
from ..case.offers import energy_steps
from ..engines.interface import Engine
from ..market.components import COMPONENTS
from ..market.components.interface import ResultTable
from ..market.components.stores import ONE_WAY, earnings
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix, Vector
from ..market.model import Features, Market
from ..market.ranges import BLOCK_PAIRS, BORDER_PAIRS, BUNDLED_PAIRS, STORE_AND_PURCHASE_PAIRS, Ranges
from ..market.records import Index, Values, converted
from ..market.scale import LIMITS, decimals_for
from ..solving.case_market import is_paid_beyond_energy
from .market_power import market_power, residual_supply, withheld
from .result import TABLES, Result, as_text, as_whole
from .settlement import ADDED_PARTS, PAID_FOR_REQUIREMENTS, Settlement, payments_table
from .summary import priced_angle_limits, summary_of

_DECIMALS = 9
_FROM_PRICES = "the largest margin or price gap within the proved price ranges"
_FROM_RENTS = "a larger one would cost more in rents than a profit already reached leaves"
_FROM_LP = "the most that the edited model's LP allows at a profit already reached"
_NO_PROOF = "no finite bound could be proved"


def _in_user_units(market: Market, values: Values) -> Values:
    """Return values in the user's units, with the solver's noise rounded away."""
    units, smallest = market.scale.variables, min(market.scale.price, market.scale.power, market.scale.money)
    restored = {}
    for name, table in values.items():
        decimals = decimals_for(units.get(name, smallest), _DECIMALS + 3 * (name == "angle"))
        numbers = np.round(np.fromiter(table.values(), float, len(table)) * units.get(name, 1.0), decimals) + 0.0
        restored[name] = dict(zip(table, numbers.tolist(), strict=True))
    return restored


def _under_names(market: Market, values: Values) -> Values:
    if not market.renamed:
        return values
    return {name: {tuple(map(market.name_of, i)): v for i, v in table.items()} for name, table in values.items()}


def _look_up(table: pd.DataFrame, columns: str, values: dict[Index, float], default: float = 0.0) -> pd.Series:
    if not values:
        return pd.Series(default, index=table.index, dtype="float64")
    keys = zip(*(table[column].tolist() for column in columns.split()), strict=True)
    return pd.Series(np.fromiter(map(values.get, keys, repeat(default)), float, len(table)), index=table.index)


def with_times(case: Case, table: pd.DataFrame) -> pd.DataFrame:
    """Add the time as a table's last column, so that no other column moves."""
    times = dict(enumerate(case.times, start=1))
    return table.assign(time=table["period"].map(times).astype("str")) if times else table


class Tables:
    """`Tables` holds the tables of one outcome."""

    def __init__(self, case: Case, settlement: Settlement, added: Vector | None = None) -> None:
        """`added` is what a user's templates add to the profit, by period and in working units."""
        self.settlement, market = settlement, settlement.market
        self.case, self.scale, self.market = case, market.scale, market.in_user_units()
        self.labelled = _in_user_units(market, settlement.values)
        self.values = values = _under_names(market, self.labelled)
        self.added = None if added is None else added * self.scale.money
        self.profits = self.scale.money * (settlement.profits() + (0.0 if added is None else added))
        self.profit = float(self.profits.sum())
        supply, demand, get = views.supply_blocks(case), views.demand_blocks(case), values.get
        supply = supply.assign(
            used=_look_up(supply, "period unit block", get("output", {})),
            paid=_look_up(supply, "period bus", values["price"]),
            offer=_look_up(supply, "period unit block", get("offer", {}), math.nan),
        )
        # An empty block is not in the model, so it shows its own price.
        self.supply = supply.assign(offer=supply["offer"].fillna(supply["price"]))
        self.demand = demand.assign(
            used=_look_up(demand, "period consumer block", get("consumption", {}) | get("mw_bought", {})),
            paid=_look_up(demand, "period bus", values["price"]),
        )

    def core(self) -> dict[str, Any]:
        """Return the tables of the components. Those of blocks list the empty ones too, so they come from the case."""
        supply, demand = self.supply, self.demand
        tables = {table.name: self._frame(table) for component in COMPONENTS for table in component.tables(self.market)}
        return tables | {
            "prices": with_times(self.case, tables["prices"]),
            "dispatch": supply[["period", "unit", "owner", "block"]].assign(
                quantity=supply["used"], offer=supply["offer"]
            ),
            "consumption": demand[["period", "consumer", "block"]].assign(quantity=demand["used"]),
            "duals": self._duals(),
            "market_power": self.zones,
            "payments": payments_table(
                self.market, self.settlement.payments(), decimals_for(self.scale.money, _DECIMALS)
            ),
        }

    @cached_property
    def zones(self) -> pd.DataFrame:
        """Return the residual supply of each zone. Nothing says what more a store could have given, so it counts with
        what it gave."""
        stores = views.in_every_period(
            self.case.storage.assign(period=None).astype({"period": "Int64"}), self.case.periods
        )
        given = self.values.get("mw_discharged", {}) if len(stores) else {}
        stores = stores.assign(quantity=_look_up(stores, "period storage", given))
        sellers = [table[["period", "bus", "owner", "quantity"]] for table in (self.supply, stores) if len(table)]
        return residual_supply(self.case, pd.concat(sellers or [self.supply]), self.demand)

    def _frame(self, table: ResultTable) -> pd.DataFrame:
        columns = {
            "period": pd.Series([t for t, _ in table.indices], dtype="int64"),
            table.item: pd.Series([self.market.name_of(item) for _, item in table.indices], dtype="str"),
        }
        for column, variables in table.columns.items():
            parts = [[self.labelled.get(name, {}).get(index, 0.0) for index in table.indices] for name in variables]
            columns[column] = pd.Series(np.sum(parts, axis=0), dtype="float64")
            if column in table.in_mwh:
                columns[column] = (columns[column] * self.scale.hours).round(decimals_for(self.scale.power, _DECIMALS))
        return pd.DataFrame(columns)

    def _duals(self) -> pd.DataFrame:
        """Return the duals that are not zero. A dual of the whole horizon has no period, and only a block's has a
        block."""
        names, indices, numbers = list[str](), list[Index](), list[float]()
        for name in (limit.dual for limit in LIMITS):
            table = self.values.get(name, {})
            indices += compress(table, table.values())
            numbers += filter(None, table.values())
            names += [name] * (len(numbers) - len(names))
        columns = {
            "name": pd.Series(names, dtype="str"),
            "period": as_whole(pd.Series([i[0] if len(i) > 1 else math.nan for i in indices], dtype="float64")),
            "item": pd.Series([i[1] if len(i) > 1 else i[0] for i in indices], dtype="str"),
            "block": as_text(pd.Series([i[2] if len(i) > 2 else None for i in indices], dtype=object)),
            "value": pd.Series(numbers, dtype="float64"),
        }
        return pd.DataFrame(columns)

    def totals(self) -> pd.DataFrame:
        """Return the columns of `periods` that an outcome is compared by."""
        return self._by_period(pd.Series(0.0, self.supply.index))

    def periods(self, offers: pd.DataFrame) -> pd.DataFrame:
        table = self._by_period(withheld(self.case, self.supply, energy_steps(offers), self.scale))
        consumed = table.set_index("period")["consumed_mw"]
        indices = pd.DataFrame(market_power(self.supply, self.zones, consumed, self.scale.power, self.scale.price))
        return with_times(self.case, table.join(indices.round(decimals_for(self.scale.money, _DECIMALS)), on="period"))

    def _by_period(self, held: pd.Series) -> pd.DataFrame:
        supply, demand = self.supply, self.demand
        own, rivals = supply[supply["own"]], supply[~supply["own"]]
        index = pd.RangeIndex(1, self.case.periods + 1, name="period")

        def total(blocks: pd.DataFrame, amount: Any) -> pd.Series:
            sums = np.bincount(blocks["period"].to_numpy(dtype=int) - 1, np.asarray(amount, dtype=float), len(index))
            return pd.Series(sums, index=index, dtype=float)

        def mean(blocks: pd.DataFrame, column: str, weight: str = "used") -> pd.Series:
            weights = total(blocks, blocks[weight])
            return total(blocks, blocks[column] * blocks[weight]) / weights.where(weights > 1e-7 * self.scale.power)

        variable = supply[supply["unit"].isin(self.case.availability["unit"])]
        curtailed = (variable["quantity"] - variable["used"] - held[variable.index]).clip(lower=0)
        table = {
            "strategic_mw": total(own, own["used"]),
            "rival_mw": total(rivals, rivals["used"]),
            "consumed_mw": total(demand, demand["used"]),
            "strategic_capacity_mw": total(own, own["quantity"]),
            "withheld_mw": total(supply, held),
            "price": mean(demand, "paid").fillna(mean(demand.assign(used=1.0), "paid")),
            "mean_strategic_offer": mean(own, "offer"),
            "mean_rival_offer": mean(rivals, "price"),
            "mean_bid": mean(demand, "price"),
            "profit": pd.Series(self.profits, index=index),
            "demand_mw": total(demand, demand["quantity"]),
            "curtailed_mw": total(variable, curtailed),
        }
        if self.added is not None:
            table["added_profit"] = pd.Series(self.added, index=index)
        if self.settlement.is_edited and is_paid_beyond_energy(self.settlement.market, self.settlement.linear):
            table["profit_beyond_energy"] = pd.Series(self.scale.money * self.settlement.beyond_energy(), index=index)
        if self.market.features.contracts:
            contracts = views.contracts(self.case)
            table["contract_mw"] = total(contracts, contracts["quantity"])
            table["contract_profit"] = pd.Series(self.scale.money * self.settlement.contract_profits(), index=index)
        if self.market.stores:
            table |= self._storage_columns(index)
        if self.market.features.own_demand:
            bought = demand[demand["own"]]
            gains_of_blocks = self.scale.hours * (bought["price"] - bought["paid"]) * bought["used"]
            table |= {
                "own_demand_mw": total(bought, bought["used"]),
                "own_demand_profit": total(bought, gains_of_blocks),
            }
        return pd.DataFrame(table).astype("float64").round(decimals_for(self.scale.money, _DECIMALS)).reset_index()

    def _storage_columns(self, index: pd.Index) -> dict[str, pd.Series]:
        columns = {name: pd.Series(0.0, index=index) for name in ("storage_mw", "rival_storage_mw", "storage_profit")}
        for name, store in self.market.stores.items():
            given, taken = ([self.labelled[side][t, name] for t in index] for side in ("mw_discharged", "mw_charged"))
            columns["storage_mw" if store.own else "rival_storage_mw"] += np.subtract(given, taken)
        for t, amount in earnings(self.market, self.market.own_stores, self.labelled):
            columns["storage_profit"][t] += self.scale.hours * amount
        return columns

    def surplus(self) -> pd.DataFrame:
        """Return each group's surplus. The rows add up to the welfare."""
        money = self.scale.money
        amounts = {"company": self.profit} | {group: money * each for group, each in self.settlement.surplus().items()}
        rounded = np.round(list(amounts.values()), decimals_for(money, 4)) + 0.0
        return pd.DataFrame({"group": list(amounts), "surplus": rounded})


def variable_table(subscripts: list[str], values: dict[Index, float]) -> pd.DataFrame:
    """Return the table of a variable of a user's template."""
    width = len(next(iter(values), subscripts))
    names = subscripts if len(subscripts) == width else [f"index{position}" for position in range(1, width + 1)]
    frame = pd.DataFrame([(*index, value) for index, value in values.items()], columns=[*names, "value"])
    return frame.astype({name: "str" for name in names if name != "period"})


def result_of_a_case(
    tables: Tables, templates: Templates, engine: Engine, steps: pd.DataFrame, at_cost: Tables | None, notes: list[str]
) -> Result:
    """Return the result of one outcome. `at_cost` has the outcome to compare with, which may be this one."""
    case, market, settlement = tables.case, tables.settlement.market, tables.settlement
    periods, surplus, decimals = tables.periods(steps), tables.surplus(), decimals_for(market.scale.money, 6)
    if at_cost and at_cost is not tables:
        compared = at_cost.totals().filter(["strategic_mw", "price", "profit", "added_profit", "profit_beyond_energy"])
        periods = pd.concat([periods, compared.add_prefix("truthful_")], axis=1)
        surplus["truthful_surplus"] = at_cost.surplus()["surplus"]
    is_idle = surplus["group"].isin([ADDED_PARTS, PAID_FOR_REQUIREMENTS]) & ~surplus.drop(columns="group").any(axis=1)
    added = {
        name: columns for name, columns in added_variables(templates, market.features).items() if name in tables.values
    }
    source = {"format": lowest_format(case), "case": case.name, "templates": [name for name, _ in templates.own]}
    profits = round(tables.profit, decimals), round(at_cost.profit, decimals) if at_cost else None
    return Result(
        case,
        summary_of(source, engine, *profits, notes + priced_angle_limits(market, settlement.values), added),
        periods=periods,
        offers=with_times(case, steps),
        surplus=surplus[~is_idle].reset_index(drop=True),
        big_m=big_m_table(market, None, (), settlement.values, "market", None),
        variables={name: variable_table(columns, tables.values[name]) for name, columns in added.items()},
        templates=dict(templates.own),
        **tables.core(),
    )


def added_variables(templates: Templates, features: Features) -> dict[str, list[str]]:
    """Return the variables that the templates add, each with the names of its subscripts."""
    if not templates.own:
        return {}
    own, bundled = (
        declarations(model_text(source, "mpec", "open", features).text) for source in (templates, Templates())
    )
    known, declared = {item.name for item in bundled}, {item.name: item.statement for item in own}
    added = (item for item in own if item.kind == "variable" and item.name not in known)
    return {item.name: subscript_names(item.statement, declared) for item in added}


def big_m_table(
    market: Market, ranges: Ranges | None, pairs: Iterable[Pair], values: Values, form: str, assumed: float | None
) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    if ranges is not None:
        proved = big_m_values(market, ranges, form == "bigm")
        used = proved if assumed is None else big_m_values(market, ranges, form == "bigm", assumed)
        if form == "tight":
            rows.append(_price_row(market, ranges, values))
        tables = {
            pair: {index: ends for index, ends in used.get(pair.name, {}).items() if ends[1] > 0 or form == "bigm"}
            for pair in pairs
        }
        if any(tables.values()):
            market, values = market.in_user_units(), converted(values, market.scale.variables)
            lp = bundled_lp(market, {}, with_company=False)
            x = lp.vector(values)
            for pair, table in ((pair, table) for pair, table in tables.items() if table):
                found = _slacks(lp, pair.dual, x), values.get(pair.dual, {})
                rows += _pair_rows(market, ranges, pair, table, proved[pair.name], found, assumed)
    frame = pd.DataFrame(rows, columns=TABLES["big_m"].split())
    numeric = ("smallest", "largest", "proved", "nearest")
    texts = {column: as_text(frame[column]) for column in frame.columns if column not in numeric}
    return frame.astype(dict.fromkeys(numeric, "float64")).assign(**texts)


def _where(market: Market, index: Index) -> str:
    return ", ".join(f"period {part}" if isinstance(part, int) else str(market.name_of(part)) for part in index)


def _price_row(market: Market, ranges: Ranges, values: Values) -> tuple[Any, ...]:
    ends = ranges["price"]
    reach = {
        i: abs(2 * values["price"][i] - low - high) / (high - low) for i, (low, high) in ends.items() if high > low
    }
    index = max(reach, key=reach.__getitem__, default=None)
    lowest, highest = min(low for low, _ in ends.values()), max(high for _, high in ends.values())
    lowest, highest = lowest * market.scale.price, highest * market.scale.price
    origin = (
        ("assumed", _NO_PROOF)
        if ranges.assumed
        else ("proved", "no price outside its range can earn a profit already reached")
    )
    nearness = (min(reach[index], 1.0), _where(market, index)) if index else (math.nan, None)
    return "price", "range", lowest, highest, math.nan if ranges.assumed else highest, *origin, *nearness


def _pair_rows(
    market: Market,
    ranges: Ranges,
    pair: Pair,
    used: dict[Index, tuple[float, float]],
    proved: dict[Index, tuple[float, float]],
    in_the_answer: tuple[dict[Index, float], dict[Index, float]],
    assumed: float | None,
) -> list[tuple[Any, ...]]:
    """Return the bounds that were `used` and `proved`, and the answer's values, each of the slack and then of the
    dual."""
    slacks, duals = ([ends[side] for ends in used.values()] for side in (0, 1))
    most_proved = math.nan if ranges.assumed else max(dual for _, dual in proved.values())
    if assumed is not None:
        verdict = "at or above" if assumed >= most_proved else "below"
        origin = (
            "assumed",
            f"set by the user; {_NO_PROOF}" if ranges.assumed else f"set by the user, {verdict} the proved value",
        )
    elif pair.name == ONE_WAY:
        origin = "proved", "the store's power"
    elif ranges.assumed:
        origin = "assumed", _NO_PROOF
    else:
        origin = (
            "proved",
            _FROM_LP
            if pair.name in ranges.pairs
            else _FROM_PRICES
            if pair.name in BLOCK_PAIRS | BORDER_PAIRS | STORE_AND_PURCHASE_PAIRS
            else _FROM_RENTS,
        )
    rows = []
    slack_reason = _FROM_LP if pair.name in ranges.pairs else "the width of the limit, or of the proved range within it"
    slack_origin = ("assumed", _NO_PROOF) if pair.name in ranges.assumed else ("proved", slack_reason)
    for side, sizes, most, why, found in (
        ("slack", slacks, max(slacks), slack_origin, in_the_answer[0]),
        ("dual", duals, most_proved, origin, in_the_answer[1]),
    ):
        shares = {
            index: found[index] / size for index, size in zip(used, sizes, strict=True) if size > 0 and index in found
        }
        index = max(shares, key=shares.__getitem__, default=None)
        nearness = (
            (round(shares[index], 6), _where(market, index) if shares[index] > 0 else None)
            if index
            else (math.nan, None)
        )
        rows.append((pair.name, side, min(sizes), max(sizes), most, *why, *nearness))
    return rows


def _slacks(lp: Matrix, dual: str, x: Vector) -> dict[Index, float]:
    """Return the slacks of the limit that has this dual, which is a row or a bound. A user's own limit has none."""
    limit = dual.removesuffix("_dual")
    variable, _, side = limit.rpartition("_")
    if limit in lp.rows:
        positions, activity = lp.rows[limit], lp.a @ x
        slacks = np.minimum(activity - lp.row_low, lp.row_high - activity)
    else:
        positions = lp.columns.get(variable, {}) if dual in BUNDLED_PAIRS.values() else {}
        slacks = lp.high - x if side == "max" else x - lp.low
    return {index: float(slacks[at]) for index, at in positions.items()}
