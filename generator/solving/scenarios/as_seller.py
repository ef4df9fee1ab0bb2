"""A company with stores or demand of its own, restated as one that only sells. The searches for curves need that.

A store follows one plan in every scenario, which keeps its level in all of them. Each of its steps becomes another's
offer or bid, and a contract gives the company what it earns. A consumer buys all that it wants at any price, under a
contract at its value, and sells back as a unit what it will do without.
"""

import math
from dataclasses import replace

from ...market.model import Market, without_own_stores
from ...market.records import Block, Index, Unit
from .curves import LAST_IN_LINE, Curve, Rules, Submission
from .edited import largest_price

StoreSteps = dict[Index, tuple[float, float]]  # by period and store: the price, and the MW, which are negative if bid

# No name has these as the start of its label.
PLANNED, _SELLING_BACK = "~planned ", "~doing without "
_ABOVE_ALL_PRICES = 2  # times the largest of them
_NO_LIMITS = math.inf, math.inf, math.inf


def only_sells(market: Market) -> bool:
    return not market.own_stores and not market.features.own_demand


def rules_as_seller(markets: list[Market], rules: Rules) -> Rules:
    """What a consumer does not offer to do without would be a bid with no price. So there must be a cap."""
    if rules.cap < math.inf or not markets[0].features.own_demand:
        return rules
    values = (abs(block.price) for blocks in markets[0].purchases.values() for block in blocks)
    above_all = _ABOVE_ALL_PRICES * max(largest_price(markets), *values)
    return replace(rules, cap=rules.nearest_price(max(above_all, rules.floor) + rules.tick))


class Restated:
    """A market to which steps are added that the company is sure to trade."""

    def __init__(self, market: Market) -> None:
        self.units, self.consumers = dict(market.units), dict(market.consumers)
        self.supply, self.demand, self.contracts = (
            {t: list(each[t]) for t in market.periods} for each in (market.supply, market.demand, market.contracts)
        )

    def add_planned(self, t: int, block: Block, asked: float, worth: float) -> None:
        planned = Block(PLANNED + block.holder, block.name, block.bus, abs(block.size), asked)
        if block.size > 0:
            self.units[planned.holder] = Unit(block.bus, False, *_NO_LIMITS)
        else:
            self.consumers[planned.holder] = block.bus
        (self.supply if block.size > 0 else self.demand)[t].append(planned)
        self.contracts[t].append(Block(str(len(self.contracts[t]) + 1), "", block.bus, -block.size, worth))


def as_seller(market: Market, steps: StoreSteps, rules: Rules) -> Market:
    if only_sells(market):
        return market
    restated = Restated(market)
    for (t, name), (asked, mw) in steps.items():
        store = market.stores[name]
        in_line = asked + math.copysign(LAST_IN_LINE / 2, mw)  # after the others, and before the company's units
        restated.add_planned(t, Block(name, "plan", store.bus, mw, 0.0), in_line, store.cost if mw > 0 else 0.0)
    any_price = _ABOVE_ALL_PRICES * max(largest_price([market]), abs(rules.cap)) + 1
    for t in market.periods:
        for block in _in_whole_ticks(market.purchases[t], rules):
            restated.add_planned(t, block._replace(size=-block.size), any_price, block.price)
            restated.units[_SELLING_BACK + block.holder] = Unit(block.bus, True, *_NO_LIMITS)
            restated.supply[t].append(block._replace(holder=_SELLING_BACK + block.holder))
    return replace(without_own_stores(market), purchases={t: [] for t in market.periods}, **vars(restated))


def _in_whole_ticks(blocks: list[Block], rules: Rules) -> list[Block]:
    """What a consumer cannot bid for is its least valuable."""
    room = {
        name: rules.mw_at_most(sum(block.size for block in blocks if block.holder == name))
        for name in {block.holder for block in blocks}
    }
    kept = []
    for block in sorted(blocks, key=lambda block: -block.price):
        size = min(block.size, room[block.holder])
        room[block.holder] -= size
        kept += [block._replace(size=size)] * (size > 1e-9)
    return kept


def seller_key(market: Market, key: Index) -> Index | None:
    """Of the curve that stands for a period and a unit or consumer of the company's. A store has none."""
    t, name = key
    if name in market.own_stores:
        return None
    return (t, _SELLING_BACK + name) if any(block.holder == name for block in market.purchases[t]) else key


def as_submitted(submission: Submission, steps: StoreSteps) -> Submission:
    """With the consumers' curves as bids, and with the stores' steps."""
    submitted = {key: Curve((price,), (mw,)) for key, (price, mw) in steps.items()}
    for (t, name), curve in submission.items():
        is_a_bid = name.startswith(_SELLING_BACK)
        tops = tuple(-top for top in curve.tops) if is_a_bid else curve.tops
        submitted[t, name.removeprefix(_SELLING_BACK)] = Curve(curve.prices, tops)
    return dict(sorted(submitted.items())) if steps else submitted
