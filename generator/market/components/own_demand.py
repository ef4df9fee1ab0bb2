"""The company's own consumers. It chooses what they buy, and earns their value less the price."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Block, Index, Trade, Values
from .blocks import add_blocks, read_blocks, rescaled_blocks, worth
from .interface import Columns, Component, Data, Fields, Finite, Limit

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market


class OwnDemand(Component):
    by_period = ("purchases",)
    in_mw = ("mw_bought",)
    limits = (Limit("mw_bought_min", "not_buying"),)

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        return {"purchases": read_blocks(case, "own demand", "consumer")}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        return {"purchases": rescaled_blocks(market.purchases, price, power)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        bids = {index: lp.offers.get(index, market.allowed(block.price)) for index, block in _all(market)}
        add_blocks(lp, "mw_bought", market.purchases, -1.0, bids)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"own_demand": any(market.purchases.values())}

    def data(self, market: Market) -> Iterator[Data]:
        if market.features.own_demand:
            rows = ((*index, block.bus, block.size, block.price) for index, block in _all(market))
            yield Columns("purchase_bus purchase_size purchase_value", rows, "OWN_DEMAND")
            yield Finite("purchase_cap", {(): market.cap})

    def trades(self, market: Market) -> Iterator[tuple[Index, Trade]]:
        for index, block in _all(market):
            yield index, Trade(block._replace(size=0.0, least=-block.size), "mw_bought", index, -1)

    def implied_duals(self, market: Market, values: Values) -> Values:
        too_dear = {i: max(0.0, values["price"].get((i[0], block.bus), 0.0) - market.cap) for i, block in _all(market)}
        return {"mw_bought_min_dual": too_dear} if too_dear else {}

    def profits(self, market: Market, values: Values) -> Iterator[tuple[int, float]]:
        for index, block in _all(market):
            yield index[0], (block.price - values["price"][index[0], block.bus]) * values["mw_bought"][index]

    def welfare(self, market: Market, values: Values) -> float:
        return worth(market.purchases, values.get("mw_bought", {}))


def _all(market: Market) -> Iterator[tuple[Index, Block]]:
    return (((t, block.holder, block.name), block) for t, blocks in market.purchases.items() for block in blocks)
