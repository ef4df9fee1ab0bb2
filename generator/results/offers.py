"""A case's offers of energy and of other products, made to bring the plan about however ties fall."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..case.offers import ENERGY, numbered_steps
from ..edits.changes import AddedProfit, tells_blocks_apart
from ..engines.translator import market_matrix
from ..errors import InputError, did_you_mean, quoted
from ..market.linear_market import Steps
from ..market.model import Market
from ..market.records import Index, ProductStep
from ..market.scale import decimals_for
from ..solving.case_market import operators_market, own_products, range_of_trades, with_positions
from ..solving.steps import DUST, SalesPlan, SteppedMarket, steps_for
from .settlement import Settlement, subscripts_text

_TIE = 1e-7


def place_of(templates: Templates, market: Market, variable: str, subscripts: Index) -> tuple[int, str, str]:
    """Return a product's period, unit and name. Subscripts beyond those two follow the variable's name, as in
    `reserve[up]`."""
    product = products_of(templates, market.features)[variable]
    rest = tuple(market.name_of(part) for at, part in enumerate(subscripts) if at not in product)
    name = f"{variable}[{subscripts_text(rest)}]" if rest else variable
    return product.period_of(subscripts, market.periods[0]), market.name_of(subscripts[product.unit]), name


def with_products(
    energy: pd.DataFrame, templates: Templates, market: Market, steps: tuple[ProductStep, ...], tick: float
) -> pd.DataFrame:
    rows = [
        (
            *place_of(templates, market, step.variable, step.subscripts),
            round(step.size, 9),
            round(step.price, decimals_for(tick, 7)),
        )
        for step in steps
    ]
    others = pd.DataFrame(rows, columns=["period", "unit", "product", "quantity", "price"])
    both = pd.concat([energy.assign(product=ENERGY), *([others] if rows else [])], ignore_index=True)
    return numbered_steps(both.sort_values("period", kind="stable", ignore_index=True)).astype(
        {"unit": "str", "product": "str"}
    )


def product_steps_at_cost(templates: Templates, market: Market) -> tuple[ProductStep, ...]:
    """Return the steps that offer each product at cost. A variable with no upper bound has no step that says as
    much."""
    matrix = market_matrix(templates, market)
    most, costs = matrix.values(matrix.high), matrix.rates(matrix.cost * matrix.objective_unit)
    return tuple(
        ProductStep(place_of(templates, market, name, index)[0], name, index, most[name][index], costs[name][index])
        for name, index in own_products(templates, market, matrix)
        if 0 < most[name][index] < float("inf")
    )


def product_steps(templates: Templates, market: Market, offers: pd.DataFrame) -> tuple[ProductStep, ...] | None:
    """Return the steps of the products, or None if the offers say nothing of them."""
    if "product" not in offers:
        return None
    has_any = products_of(templates, market.features)
    keys = own_products(templates, market, market_matrix(templates, market)) if has_any else {}
    known, steps = {place_of(templates, market, *key): key for key in keys}, []
    rows = offers.loc[offers["product"] != ENERGY, ["period", "unit", "product", "quantity", "price"]]
    for t, unit, product, size, price in rows.itertuples(index=False):
        if (t, unit, product) not in known:
            hint = did_you_mean(product, {ENERGY, *(place[2] for place in known)} - {product})
            raise InputError(
                f"offers, product: unit {quoted(unit)} has no {quoted(product)} to offer in period {t}. A product is "
                f"energy, or one of the templates' unit_variables.{hint if has_any else ' Is --templates missing?'}"
            )
        steps.append(ProductStep(t, *known[t, unit, product], size, price))
    return tuple(steps)


class SafeOffers:
    """`SafeOffers` holds the steps of a case's plan. A unit or a consumer offers all that it has, and a store its plan
    alone."""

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
    """Return pieces as the table of offers.csv. A unit's pieces that ask the same price are one step."""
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
