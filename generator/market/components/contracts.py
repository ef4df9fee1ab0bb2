"""What the company has sold ahead, or bought. The operator does not see it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..records import Block, Values
from .blocks import rescaled_blocks
from .interface import Columns, Component, Data, Fields

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..model import Market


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
                (t, int(contract.holder), contract.bus, contract.size, contract.price) for t, contract in _all(market)
            )
            yield Columns("contract_bus contract_size contract_price", rows, "CONTRACTS")

    def profits(self, market: Market, values: Values) -> Iterator[tuple[int, float]]:
        for t, contract in _all(market):
            yield t, (contract.price - values["price"][t, contract.bus]) * contract.size

    def rents(self, market: Market, values: Values) -> dict[str, float]:
        gains = [gain for _, gain in self.profits(market, values)]
        return {"contract partners": -sum(gains)} if gains else {}


def _all(market: Market) -> Iterator[tuple[int, Block]]:
    return ((t, contract) for t, contracts in market.contracts.items() for contract in contracts)
