"""From values by variable name to the tables of a result."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..ampl.edits.added_parts import AddedMoney
from ..case import views
from ..case.case import Case
from ..market.model import Index, Market, Values
from ..market.ranges import BLOCK_PAIRS, BORDER_PAIRS, LINK_PAIRS, NETWORK_PAIRS
from ..market.scale import Scale, decimals_for
from .market_power import market_power
from .reading import as_text, as_whole

_DECIMALS = 9
_IN_THE_MONEY = 1e-6
_DUALS = (*(BLOCK_PAIRS | LINK_PAIRS | NETWORK_PAIRS | BORDER_PAIRS).values(), "flow_law_dual", "reference_angle_dual")
ADDED_PARTS, PAID_FOR_REQUIREMENTS = "added parts", "paid for added requirements"


def named(market: Market, values: Values) -> Values:
    """The values under the case's own names and in its units, with the solver's noise rounded away."""
    rename, units = market.renamed, market.scale.variables
    smallest = min(market.scale.price, market.scale.power, market.scale.money)

    def restore(index: Index) -> Index:
        return tuple(rename.get(part, part) for part in index) if rename else index

    def restored(name: str, table: dict[Index, float]) -> dict[Index, float]:
        decimals = decimals_for(units.get(name, smallest), _DECIMALS + 3 * (name == "angle"))
        numbers = np.round(np.fromiter(table.values(), float, len(table)) * units.get(name, 1.0), decimals) + 0.0
        return dict(zip(map(restore, table) if rename else table, numbers.tolist(), strict=True))

    return {name: restored(name, table) for name, table in values.items()}


def _look_up(table: pd.DataFrame, columns: str, values: dict[Index, float], default: float = 0.0) -> pd.Series:
    if not values:
        return pd.Series(default, index=table.index, dtype="float64")
    keys = zip(*(table[column].tolist() for column in columns.split()), strict=True)
    return pd.Series([values.get(key, default) for key in keys], index=table.index, dtype="float64")


def _every_period(case: Case, column: str, names: list[str]) -> pd.DataFrame:
    periods = np.repeat(np.arange(1, case.periods + 1), len(names))
    return pd.DataFrame({"period": periods, column: pd.Series(names * case.periods, dtype="str")})


def with_times(case: Case, table: pd.DataFrame) -> pd.DataFrame:
    """The time comes last, so that no other column moves."""
    times = dict(enumerate(case.times, start=1))
    return table.assign(time=table["period"].map(times).astype("str")) if times else table


class Tables:
    """The tables of one outcome."""

    def __init__(self, case: Case, values: Values, scale: Scale, added: Any = None) -> None:
        """`added` is what a user's templates add to the profit, by period and in working units."""
        self.case, self.values, self.scale = case, values, scale
        self.added = None if added is None else added * scale.money
        supply, demand, get = views.supply_blocks(case), views.demand_blocks(case), values.get
        supply = supply.assign(
            used=_look_up(supply, "period unit block", get("output", {})),
            paid=_look_up(supply, "period bus", values["price"]),
            offer=_look_up(supply, "period unit block", get("offer", {}), math.nan),
        )
        # An empty block is not in the model, so it shows its own price.
        self.supply = supply.assign(
            offer=supply["offer"].fillna(supply["price"]),
            gain=(supply["paid"] - supply["price"]) * supply["used"] * scale.hours,
        )
        demand = demand.assign(
            used=_look_up(demand, "period consumer block", get("consumption", {})),
            paid=_look_up(demand, "period bus", values["price"]),
        )
        self.demand = demand.assign(gain=(demand["price"] - demand["paid"]) * demand["used"] * scale.hours)
        contracts = views.contracts(case)
        margins = contracts["price"] - _look_up(contracts, "period bus", values["price"])
        self.contracts = contracts.assign(gain=margins * contracts["quantity"] * scale.hours)

    @property
    def profit(self) -> float:
        added = 0.0 if self.added is None else self.added.sum()
        return float(self.supply.loc[self.supply["own"], "gain"].sum() + self.contracts["gain"].sum() + added)

    def core(self) -> dict[str, pd.DataFrame]:
        values, case = self.values, self.case
        buses, lines = (
            _every_period(case, "bus", views.buses(case)),
            _every_period(case, "line", case.lines["line"].tolist()),
        )
        shadow = sum(_look_up(lines, "period line", values.get(f"flow_{side}_dual", {})) for side in ("max", "min"))
        return {
            "prices": with_times(case, buses.assign(price=_look_up(buses, "period bus", values["price"]))),
            "dispatch": self.supply[["period", "unit", "owner", "block"]].assign(
                quantity=self.supply["used"], offer=self.supply["offer"]
            ),
            "consumption": self.demand[["period", "consumer", "block"]].assign(quantity=self.demand["used"]),
            "flows": lines.assign(flow=_look_up(lines, "period line", values.get("flow", {})), shadow_price=shadow),
            "angles": buses.assign(angle=_look_up(buses, "period bus", values.get("angle", {}))),
            "duals": self._duals(),
        } | ({"interconnector_flows": self._transfers()} if len(case.interconnectors) else {})

    def _transfers(self) -> pd.DataFrame:
        borders = views.borders(self.case)[["period", "interconnector"]]
        flow, forward, backward = (
            _look_up(borders, "period interconnector", self.values.get(name, {}))
            for name in ("transfer", "transfer_max_dual", "transfer_min_dual")
        )
        return borders.assign(flow=flow, shadow_price=forward + backward)

    def _duals(self) -> pd.DataFrame:
        """Those that are not zero. A water value has no period, and only a block's dual has a block."""
        rows = [
            (name, *((None, *index) if name == "energy_max_dual" else index), None)[:4] + (value,)
            for name in _DUALS
            for index, value in self.values.get(name, {}).items()
            if value
        ]
        frame = pd.DataFrame(rows, columns=["name", "period", "item", "block", "value"])
        frame = frame.astype({"name": "str", "period": "float64", "item": "str", "value": "float64"})
        return frame.assign(period=as_whole(frame["period"]), block=as_text(frame["block"]))

    def periods(self) -> pd.DataFrame:
        supply, demand = self.supply, self.demand
        own, rivals = supply[supply["own"]], supply[~supply["own"]]
        index = pd.RangeIndex(1, self.case.periods + 1, name="period")

        def total(blocks: pd.DataFrame, amount: Any) -> pd.Series:
            sums = np.bincount(blocks["period"].to_numpy(dtype=int) - 1, np.asarray(amount, dtype=float), len(index))
            return pd.Series(sums, index=index, dtype=float)

        def mean(blocks: pd.DataFrame, column: str, weight: str = "used") -> pd.Series:
            weights = total(blocks, blocks[weight])
            return total(blocks, blocks[column] * blocks[weight]) / weights.where(weights > 1e-7 * self.scale.power)

        unused = (own["quantity"] - own["used"]).clip(lower=0)
        withheld = unused * (own["paid"] > own["price"] + _IN_THE_MONEY * self.scale.price)
        variable = supply[supply["unit"].isin(self.case.availability["unit"])]
        spilled = (variable["quantity"] - variable["used"]).clip(lower=0)
        curtailed = spilled * ~(
            variable["own"] & (variable["paid"] > variable["price"] + _IN_THE_MONEY * self.scale.price)
        )
        table = {
            "strategic_mw": total(own, own["used"]),
            "rival_mw": total(rivals, rivals["used"]),
            "consumed_mw": total(demand, demand["used"]),
            "strategic_capacity_mw": total(own, own["quantity"]),
            "withheld_mw": total(own, withheld),
            "price": mean(demand, "paid").fillna(mean(demand.assign(used=1.0), "paid")),
            "mean_strategic_offer": mean(own, "offer"),
            "mean_rival_offer": mean(rivals, "price"),
            "mean_bid": mean(demand, "price"),
            "profit": total(own, own["gain"]) + total(self.contracts, self.contracts["gain"]),
            "demand_mw": total(demand, demand["quantity"]),
            "curtailed_mw": total(variable, curtailed),
        }
        if self.added is not None:
            table["added_profit"] = pd.Series(self.added, index=index)
            table["profit"] += table["added_profit"]
        if len(self.contracts):
            table["contract_mw"] = total(self.contracts, self.contracts["quantity"])
            table["contract_profit"] = total(self.contracts, self.contracts["gain"])
        table |= market_power(supply, table["consumed_mw"], self.scale.power, self.scale.price)
        rounded = pd.DataFrame(table).astype("float64").round(decimals_for(self.scale.money, _DECIMALS))
        return with_times(self.case, rounded.reset_index())

    def surplus(self, added: AddedMoney | None = None) -> pd.DataFrame:
        """The rows add up to the welfare. `added` is for a market that a user's templates change."""
        supply, demand, money = self.supply, self.demand, self.scale.money
        congestion = self._congestion_rent()
        amounts = {
            "company": self.profit,
            "rivals": supply.loc[~supply["own"], "gain"].sum(),
            "consumers": demand["gain"].sum(),
            "congestion rent": congestion,
        } | ({"contract partners": -self.contracts["gain"].sum()} if len(self.contracts) else {})
        if added is not None:
            collected = (demand["paid"] * demand["used"]).sum() - (supply["paid"] * supply["used"]).sum()
            for_energy, for_requirements = (
                collected * self.scale.hours - congestion,
                added.paid_for_requirements * money,
            )
            amounts["rivals"] -= added.cost_to_rivals * money
            amounts["consumers"] -= added.cost_to_consumers * money
            amounts[ADDED_PARTS] = for_energy + for_requirements - added.other_costs * money
            amounts[PAID_FOR_REQUIREMENTS] = -for_requirements
        rounded = np.round(list(amounts.values()), decimals_for(money, 4)) + 0.0
        return pd.DataFrame({"group": list(amounts), "surplus": rounded})

    def _congestion_rent(self) -> float:
        """What lines and interconnectors carry, times the gap between the prices at their ends."""
        rent, prices = 0.0, self.values["price"]
        for table, item, variable in (
            (self.case.lines, "line", "flow"),
            (self.case.interconnectors, "interconnector", "transfer"),
        ):
            ends = dict(zip(table[item], zip(table["from_bus"], table["to_bus"], strict=True), strict=True))
            for (t, name), mw in self.values.get(variable, {}).items() if ends else ():
                rent += mw * (prices[t, ends[name][1]] - prices[t, ends[name][0]])
        return rent * self.scale.hours


def without_idle_additions(surplus: pd.DataFrame) -> pd.DataFrame:
    is_idle = surplus["group"].isin([ADDED_PARTS, PAID_FOR_REQUIREMENTS]) & ~surplus.drop(columns="group").any(axis=1)
    return surplus[~is_idle].reset_index(drop=True)


def variable_table(subscripts: list[str], values: dict[Index, float]) -> pd.DataFrame:
    """A variable of a user's template."""
    width = len(next(iter(values), subscripts))
    names = subscripts if len(subscripts) == width else [f"index{position}" for position in range(1, width + 1)]
    frame = pd.DataFrame([(*index, value) for index, value in values.items()], columns=[*names, "value"])
    return frame.astype({name: "str" for name in names if name != "period"})
