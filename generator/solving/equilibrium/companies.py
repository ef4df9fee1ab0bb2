"""Whose each part of a market is, and the market as one of its companies sees it.

In the joint market all that any of the companies has is marked as own.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...market.model import Market, with_own_blocks
from ...market.records import Block, Index


class Steps(NamedTuple):
    """Offers, each a piece of a block with that block's true cost. A bid has a negative size."""

    pieces: dict[Index, Block]
    asked: dict[Index, float]


@dataclass(frozen=True)
class Companies:
    names: tuple[str, ...]
    of_trader: dict[str, str]  # by the label of each of their units, stores and consumers
    of_contract: dict[Index, str]  # by its period and number
    bidder: dict[str, str]  # for each of their stores and consumers, the consumer whose bids the others see

    def owned_by(self, joint: Market, names: Collection[str]) -> Market:
        """With only these as the company. The others' units and stores stay, at cost; their demand and contracts go."""
        traders = {trader for trader, name in self.of_trader.items() if name in names}
        return replace(
            joint,
            units={u: unit._replace(own=u in traders) if unit.own else unit for u, unit in joint.units.items()},
            stores={s: store._replace(own=store.own and s in traders) for s, store in joint.stores.items()},
            purchases={t: [b for b in blocks if b.holder in traders] for t, blocks in joint.purchases.items()},
            contracts={
                t: [contract for contract in contracts if self.of_contract[t, contract.holder] in names]
                for t, contracts in joint.contracts.items()
            },
        )

    def faced_by(self, name: str, joint: Market, steps: Steps) -> Market:
        """The problem of one company. Of the others it sees what the operator sees: their steps, ramps and minimum
        outputs, and not their costs, contracts, energy limits or levels."""
        alone, others = self.owned_by(joint, [name]), self.owned_by(joint, set(self.names) - {name})
        theirs = {i: b._replace(price=steps.asked[i]) for i, b in steps.pieces.items() if self.of_trader[i[1]] != name}
        offered = with_own_blocks(others, theirs, steps.asked)
        bids = {t: [b._replace(holder=self.bidder[b.holder]) for b in offered.purchases[t]] for t in joint.periods}
        return replace(
            offered,
            units={
                u: unit._replace(own=False, energy_limit=math.inf) if unit.own else alone.units[u]
                for u, unit in offered.units.items()
            },
            stores={store: alone.stores[store] for store in offered.stores},
            consumers=joint.consumers | {self.bidder[s]: store.bus for s, store in others.own_stores.items()},
            demand={t: joint.demand[t] + bids[t] for t in joint.periods},
            purchases=alone.purchases,
            contracts=alone.contracts,
        )
