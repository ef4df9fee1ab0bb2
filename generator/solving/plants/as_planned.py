"""Plants within their corridors, restated as units with no limits. Their least MW are sold at any price, as a store's
plan is, and only the MW up to their most are left to be priced."""

from dataclasses import replace

from ...market.model import Market
from ...market.records import Block
from ..scenarios.as_seller import Restated
from ..scenarios.curves import LAST_IN_LINE, Curve, Submission
from .fleet import Corridors

LEAST = "least"  # the name of that block
_DUST = 1e-7


def within_corridors(market: Market, corridors: Corridors, floor: float) -> Market:
    if not corridors:
        return market
    restated = Restated(market)
    for at, t in enumerate(market.periods):
        restated.supply[t] = [block for block in market.supply[t] if block.holder not in corridors]
        for name, corridor in corridors.items():
            least, most, below, cost = float(corridor.least[at]), float(corridor.most[at]), 0.0, 0.0
            for block in sorted((b for b in market.supply[t] if b.holder == name), key=lambda block: block.price):
                forced, offered = (min(max(end - below, 0.0), block.size) for end in (least, most))
                below, cost = below + block.size, cost + forced * block.price
                restated.supply[t] += [block._replace(size=offered - forced)] * (offered - forced > _DUST)
            if least > 0:
                planned = Block(name, LEAST, market.units[name].bus, least, 0.0)
                restated.add_planned(t, planned, floor - LAST_IN_LINE, cost / least)
    hydro = tuple(name for name in market.hydro if name not in corridors)  # a corridor keeps the energy limit
    return replace(market, hydro=hydro, plants={}, **vars(restated))


def with_least_at_the_floor(submission: Submission, corridors: Corridors, floor: float) -> Submission:
    whole = dict(submission)
    for name, corridor in corridors.items():
        for t, least in ((t, least) for t, least in enumerate(corridor.least.tolist(), start=1) if least > 0):
            above = zip(*submission.get((t, name), Curve()), strict=True)
            tops = {floor: least} | {max(price, floor): least + top for price, top in above}
            whole[t, name] = Curve(tuple(tops), tuple(tops.values()))
    return dict(sorted(whole.items())) if corridors else submission
