"""Offers that bring the plan about however ties fall, and the least that they earn."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..ampl.rendering.library import Templates
from ..edits.changes import AddedProfit
from ..edits.slips import tells_blocks_apart
from ..market.linear_market import Steps
from ..market.model import Market
from ..market.records import Index, ProductStep
from ..market.scale import decimals_for
from ..solving.case_market import operators_market, range_of_trades, with_positions
from ..solving.linear.steps import DUST, SalesPlan, SteppedMarket, steps_for
from .product_offers import with_products
from .settlement import Settlement

_TIE = 1e-7


class SafeOffers:
    """The steps of a case's plan. A unit or a consumer offers all that it has, and a store its plan alone."""

    def __init__(self, settlement: Settlement, tick: float) -> None:
        self.settlement, self._tick = settlement, tick
        market, linear, matrix = settlement.market, settlement.linear, settlement.matrix
        self._units = np.array(
            [market.scale.power] * len(market.trades) + [matrix.own_units.get(n, 1.0) for n, _ in settlement.products]
        )
        self._per_unit = market.scale.price * market.scale.power / self._units
        count, surcharge = len(self._units), linear.rules.surcharge
        self._paid = (linear.company.paid @ settlement.y - surcharge)[:count]
        floor, cap = ((end - surcharge)[:count] for end in (linear.rules.floor, linear.rules.cap))
        floor[: len(market.trades)], cap[: len(market.trades)] = market.floor, market.cap  # free of rounding
        planned, spare = steps_for(self._plan(count), tick / self._per_unit, floor, cap)
        self.planned = planned.only(planned.size != 0)
        self.spare = spare.only((spare.size > 0) | (spare.price < self._paid[spare.offerer] - _TIE))

    def _plan(self, count: int) -> SalesPlan:
        market, linear, values = self.settlement.market, self.settlement.linear, self.settlement.values
        blocks, trades = len(market.own_blocks), len(market.trades)
        least, most = (end[:count] for end in linear.sold_within(linear.matrix.low, linear.matrix.high))
        least[:trades], most[:trades] = range_of_trades(market)
        sold = np.clip(linear.company.sold(self.settlement.x)[:count], np.minimum(least, 0), most)
        sold = np.where(np.abs(sold) < DUST, 0.0, np.where(sold > most - DUST, most, sold))
        most[:blocks] += [block.out_of_reach for block in market.own_blocks.values()]
        prices = np.r_[
            [values["offer"][i] for i in market.own_blocks],
            self._paid[blocks:trades],
            linear.faced(self.settlement.y)[trades:count],
        ]
        is_spare, costs = linear.rules.store[:count] < 0, linear.company.costs[:count].copy()
        # A company that has sold ahead offers even at a loss, to keep the price down.
        sold_ahead = [t for t in market.periods if any(contract.size > 0 for contract in market.contracts[t])]
        costs[:blocks][np.isin(linear.rules.period[:blocks], sold_ahead)] = np.nan
        to_buy = np.where(is_spare & (np.arange(count) < trades), np.minimum(sold, 0) - np.minimum(least, 0), 0.0)
        return SalesPlan(sold, prices, np.where(is_spare, most - np.maximum(sold, 0), 0.0), to_buy, costs)

    def of_trades(self, steps: Steps) -> Iterator[tuple[Index, float, float]]:
        """Yield the trade, the size and the price of each of these steps that offers energy."""
        trades = list(self.settlement.market.trades)
        for at, size, price in zip(*(field.tolist() for field in steps.only(steps.offerer < len(trades))), strict=True):
            yield trades[at], size, price

    def table(self) -> pd.DataFrame:
        settlement, steps = self.settlement, Steps.joined(self.planned, self.spare)
        market, energy = settlement.market, steps_table(settlement.market, self.of_trades(steps), self._tick)
        if not settlement.products:
            return energy
        keys, periods, first = list(settlement.products), settlement.linear.rules.period.tolist(), len(market.trades)
        of_products = tuple(
            ProductStep(
                periods[at],
                keys[at - first][0],
                keys[at - first][1],
                size * self._units[at],
                price * self._per_unit[at],
            )
            for at, size, price in zip(*steps.only(steps.offerer >= first), strict=True)
        )
        return with_products(energy, settlement.templates, market, of_products, self._tick)

    def _is_strict(self) -> bool:
        """Return whether every step of energy lies on its side of the price, so that no tie can move it."""
        steps = Steps.joined(self.planned, self.spare._replace(size=-self.spare.size))
        margins = np.sign(steps.size) * (self._paid[steps.offerer] - steps.price)
        return bool((margins[steps.offerer < len(self.settlement.market.trades)] > _TIE).all())

    def guaranteed_profit(self, own_limits: bool, extra: AddedProfit | None) -> float | None:
        """Return the least that the steps earn, with the `extra` profit that templates add.

        None if a tie could break one of the company's `own_limits`, or the worst case cannot be found.
        """
        settlement, market, is_strict = self.settlement, self.settlement.market, self._is_strict()
        added, positions = (float(extra.at(settlement.values).sum()), extra.has_positions) if extra else (0.0, False)
        # Forced MW run at any price, so what they ask holds none up.
        is_paid_as_asked = (
            market.free_offers and not market.features.contracts and not (range_of_trades(market)[0] > 0).any()
        )
        if is_strict and is_paid_as_asked and not settlement.is_edited and not positions:
            margins = self.planned.price - settlement.company.costs[self.planned.offerer]
            return as_guaranteed(float(margins @ self.planned.size) + added, market.scale.money)
        if (own_limits and not is_strict) or (
            settlement.is_edited and tells_blocks_apart(settlement.templates, market)
        ):
            return None
        linear = (
            settlement.linear if settlement.is_edited else operators_market(Templates(), market.without_idle_links())
        )
        if extra and positions:
            linear = replace(linear, company=with_positions(linear.company, linear.matrix, extra))
            added -= extra.settled_at(settlement.values)
        steps = Steps.joined(self.planned, self.spare)
        stepped = SteppedMarket(linear, steps._replace(price=steps.price + linear.rules.surcharge[steps.offerer]))
        return as_guaranteed(stepped.extreme_profit(best=False) + added, market.scale.money)


def as_guaranteed(worst: float, money: float) -> float | None:
    """Return a profit in the user's units and safely rounded down, or None if it is not finite."""
    if not math.isfinite(worst):
        return None
    per_unit = 10 ** decimals_for(money, 2)
    return float(math.floor(per_unit * money * (worst - 1e-5 - 1e-9 * abs(worst))) / per_unit) if worst else 0.0


def steps_table(market: Market, pieces: Iterable[tuple[Index, float, float]], tick: float) -> pd.DataFrame:
    """As in offers.csv. A unit's pieces that ask the same price are one step."""
    sizes: dict[Index, dict[float, float]] = {}
    scale, mw_decimals, price_decimals = market.scale, decimals_for(market.scale.power, 9), decimals_for(tick, 7)
    for index, size, asked in pieces:
        steps, price = sizes.setdefault(index[:2], {}), asked * scale.price
        price = price if asked in (market.floor, market.cap) else round(price, price_decimals)
        steps[price] = steps.get(price, 0.0) + size * scale.power
    rows = [
        (t, market.name_of(unit), number, round(steps[price], mw_decimals), price)
        for (t, unit), steps in sizes.items()
        for number, price in enumerate(sorted(steps), start=1)
    ]
    frame = pd.DataFrame(rows, columns=["period", "unit", "step", "quantity", "price"])
    return frame.astype({"period": "int64", "unit": "str", "step": "int64", "quantity": "float64", "price": "float64"})
