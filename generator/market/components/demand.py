"""Consumers and the blocks that they bid for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Values
from .blocks import add_blocks, block_data, read_blocks, rescaled_blocks, worth
from .interface import Columns, Component, Data, Fields, Limit

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market


class Demand(Component):
    by_period = ("demand",)
    in_mw = ("consumption",)
    limits = (Limit("consumption_max", "demand_full"), Limit("consumption_min", "demand_idle"))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        consumers = {case.label[name]: case.label[bus] for name, bus in case.rows("consumers", "consumer bus")}
        return {"consumers": consumers, "demand": read_blocks(case, "demand", "consumer")}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        return {"demand": rescaled_blocks(market.demand, price, power)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        add_blocks(lp, "consumption", market.demand, -1.0, {})

    def data(self, market: Market) -> Iterator[Data]:
        yield Columns("consumer_bus", market.consumers.items(), "CONSUMERS")
        yield from block_data(market.demand, market.consumers, "CONSUMER_BLOCKS", "DEMAND", "demand_size bid")

    def rents(self, market: Market, values: Values) -> dict[str, float]:
        price, served = values["price"], values.get("consumption", {})
        blocks = ((t, block) for t in market.periods for block in market.demand[t])
        return {"consumers": sum((b.price - price[t, b.bus]) * served[t, b.holder, b.name] for t, b in blocks)}

    def welfare(self, market: Market, values: Values) -> float:
        return worth(market.demand, values.get("consumption", {}))
