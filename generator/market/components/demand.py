"""Those who buy: consumers, the company's own demand, and the partners of its contracts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Block, Index, Trade, Values
from .interface import (
    Columns,
    Component,
    Data,
    Fields,
    Finite,
    Limit,
    add_blocks,
    block_data,
    read_blocks,
    rescaled_blocks,
)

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


class OwnDemand(Component):
    by_period = ("purchases",)
    in_mw = ("mw_bought",)
    limits = (Limit("mw_bought_min", "not_buying"),)

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        return {"purchases": read_blocks(case, "own demand", "consumer")}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        return {"purchases": rescaled_blocks(market.purchases, price, power)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        bids = {index: lp.offers.get(index, market.allowed(block.price)) for index, block in _purchases(market)}
        add_blocks(lp, "mw_bought", market.purchases, -1.0, bids)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"own_demand": any(market.purchases.values())}

    def data(self, market: Market) -> Iterator[Data]:
        if market.features.own_demand:
            rows = ((*index, block.bus, block.size, block.price) for index, block in _purchases(market))
            yield Columns("purchase_bus purchase_size purchase_value", rows, "OWN_DEMAND")
            yield Finite("purchase_cap", {(): market.cap})

    def trades(self, market: Market) -> Iterator[tuple[Index, Trade]]:
        for index, block in _purchases(market):
            yield index, Trade(block._replace(size=0.0, least=-block.size), "mw_bought", index, -1)

    def implied_duals(self, market: Market, values: Values) -> Values:
        too_dear = {
            i: max(0.0, values["price"].get((i[0], block.bus), 0.0) - market.cap) for i, block in _purchases(market)
        }
        return {"mw_bought_min_dual": too_dear} if too_dear else {}


def _purchases(market: Market) -> Iterator[tuple[Index, Block]]:
    return (((t, block.holder, block.name), block) for t, blocks in market.purchases.items() for block in blocks)


class Contracts(Component):
    by_period = ("contracts",)

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        contracts: dict[int, list[Block]] = {t: [] for t in case.periods}
        for t, bus, size, price in case.rows("contracts", "period bus quantity price"):
            contracts[t].append(Block(str(len(contracts[t]) + 1), "", case.label[bus], size, price))
        return {"contracts": contracts}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        return {"contracts": rescaled_blocks(market.contracts, price, power)}

    def switches(self, market: Market) -> dict[str, bool]:
        return {"contracts": any(market.contracts.values())}

    def data(self, market: Market) -> Iterator[Data]:
        if market.features.contracts:
            rows = (
                (t, int(contract.holder), contract.bus, contract.size, contract.price)
                for t, contract in _contracts(market)
            )
            yield Columns("contract_bus contract_size contract_price", rows, "CONTRACTS")


def _contracts(market: Market) -> Iterator[tuple[int, Block]]:
    return ((t, contract) for t, contracts in market.contracts.items() for contract in contracts)
