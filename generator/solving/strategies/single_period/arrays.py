"""One period of the bundled model as arrays, straight from its numbers."""

import numpy as np

from ....market.islands import Island
from ....market.linear_market import Positions
from ....market.matrix import Vector
from ....market.model import Market
from ....market.ranges import Ranges
from ....market.records import Block
from .nodes import Box, Nodes


class Period(Nodes):
    """Only buses at which something is traded are kept."""

    def __init__(self, market: Market, islands: list[Island]) -> None:
        self.market, (self.t,) = market, market.periods
        supply, demand, borders = market.supply[self.t], market.demand[self.t], list(market.borders[self.t].values())
        trades = market.trades.values()
        own = [trade.block for trade in trades]
        used = {block.bus for block in supply + demand + own + market.contracts[self.t]}
        used |= {bus for border in borders for bus in border[:2]}
        self.buses = [bus for island in islands for bus in island.buses if bus in used]
        self.position = {bus: at for at, bus in enumerate(self.buses)}
        self._lay_limits(islands)
        self.floor, self.cap, self.contract_value = market.floor, market.cap, market.contract_value
        rivals = market.rival_blocks(self.t)
        self.own_bus, self.cost, self.least, self.size = self._columns(own)
        self.most_below_the_floor = np.array([trade.most_below_the_floor for trade in trades], dtype=float)
        self.least_above_the_cap = np.array([trade.least_above_the_cap for trade in trades], dtype=float)
        self.other_bus, self.other_price, least, size = self._columns(rivals + demand)
        self.other_size = size - least
        self.base = self.by_bus(self.other_bus, np.r_[least[: len(rivals)], -size[len(rivals) :]])
        self.other_is_linked, self.own_is_linked = np.zeros(len(size), dtype=bool), np.zeros(len(own), dtype=bool)
        contract_bus, _, _, sold = self._columns(market.contracts[self.t])
        self.contracted = self.by_bus(contract_bus, sold)
        self.start = np.array([self.position[border.start] for border in borders], dtype=int)
        self.end = np.array([self.position[border.end] for border in borders], dtype=int)
        self.forward, self.reverse = (np.array([b[side] for b in borders], dtype=float) for side in (2, 3))
        self._islands, self.all_buses = islands, [bus for island in islands for bus in island.buses]

    def _columns(self, blocks: list[Block]) -> tuple[Positions, Vector, Vector, Vector]:
        price, least, size = np.array([(b.price, b.least, b.size) for b in blocks], dtype=float).reshape(-1, 3).T
        return np.array([self.position[b.bus] for b in blocks], dtype=int), price, least, size

    def _lay_limits(self, islands: list[Island]) -> None:
        self.island = np.zeros(len(self.buses), dtype=int)
        effect, row = np.zeros((sum(len(island.limited) for island in islands), len(self.buses))), 0
        for number, island in enumerate(islands):
            assert island.effect is not None
            kept = [at for at, bus in enumerate(island.buses) if bus in self.position]
            columns = [self.position[island.buses[at]] for at in kept]
            self.island[columns] = number
            effect[row : row + len(island.limited), columns] = island.effect[:, kept]
            row += len(island.limited)
        self.effect = np.vstack([effect, -effect])
        self.limit = self.weight = np.tile(np.concatenate([island.limits for island in islands]), 2)
        self.totals, self.matters = np.zeros(len(islands)), np.zeros(len(self.limit), dtype=bool)
        limited = [item for island in islands for item in island.limited]
        self.limit_names = [(f"{kind}_{side}", name) for side in ("max", "min") for kind, name in limited]

    def at_every_bus(self, prices: Vector, duals: Vector) -> Vector:
        """The prices of `all_buses`, from those of the kept ones. An island with none of those has price zero."""
        net, row, parts = np.subtract(*np.split(duals, 2)), 0, []
        for island in self._islands:
            assert island.effect is not None
            drops, row = net[row : row + len(island.limited)] @ island.effect, row + len(island.limited)
            kept = next((at for at, bus in enumerate(island.buses) if bus in self.position), None)
            parts.append(0 * drops if kept is None else prices[self.position[island.buses[kept]]] + drops[kept] - drops)
        return np.concatenate(parts)

    def has_one_price(self, box: Box) -> bool:
        return not box.priced.any() and not np.ptp(self.island) and not len(self.start)

    def everything(self) -> Box:
        """With no limit on any price."""
        wide = np.full(len(self.buses), np.inf)
        return self.released(Box(-wide, wide, np.full(len(self.limit), np.inf), 2 * self.limit))

    def box_of(self, ranges: Ranges) -> Box:
        low, high = np.array([ranges["price"][self.t, bus] for bus in self.buses]).reshape(-1, 2).T
        duals = np.array([ranges.most(f"{family}_dual", (self.t, name)) for family, name in self.limit_names])
        return self.released(Box(low, high, duals, 2 * self.limit))

    def narrowed(self, ranges: Ranges, box: Box) -> Ranges:
        narrow = ranges.copy()
        for bus, low, high in zip(self.buses, box.low.tolist(), box.high.tolist(), strict=True):
            narrow.narrow("price", (self.t, bus), low, high)
        for (family, name), most in zip(self.limit_names, box.most_dual.tolist(), strict=True):
            narrow.narrow(f"{family}_dual", (self.t, name), high=most)
        return narrow
