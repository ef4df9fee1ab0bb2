"""Offers that bring the plan about however ties fall, and the least that they earn."""

import math
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from ..ampl.rendering.library import Templates
from ..edits.changes import AddedProfit
from ..edits.slips import tells_blocks_apart
from ..engines.highs import LinearProgram
from ..engines.optima import extreme_profit
from ..engines.translator import market_matrix
from ..market.model import Market, with_own_blocks
from ..market.records import Block, Index, ProductStep, Trade, Values
from ..market.scale import decimals_for
from ..solving.edited_market import company_under, with_positions
from .product_offers import with_products
from .settlement import Settlement

_DUST = 1e-7  # MW
_TIE = 1e-7
_OFF_THE_GRID = 1e-6  # ticks
_SURE_MARGIN = 1e-5  # in working units: a solver, ours or the operator's, cannot tell a smaller one from a tie


class SafeOffers:
    """Each own block becomes two pieces: the planned output a tick below its offer, and the rest a tick above.
    What the company buys is the mirror of that. A store offers and bids its plan alone, which keeps its level."""

    def __init__(self, market: Market, values: Values, tick: float, edited: Settlement | None = None) -> None:
        self.market, self.values, self.edited = market, values, edited
        self.pieces: dict[Index, Block] = {}
        self.asked: dict[Index, float] = {}
        self.strict = True  # whether every piece has its tick
        self.planned_margin = 0.0
        self._tick, self._step = tick, tick / market.scale.price
        sold_ahead = {t: any(contract.size > 0 for contract in market.contracts[t]) for t in market.periods}
        paid = self._paid()
        for (t, unit, name), block in market.own_blocks.items():
            price, output = paid[t, unit, name], min(max(values["output"][t, unit, name], 0.0), block.size)
            whole = block.size + block.out_of_reach
            output = 0.0 if output < _DUST else block.size if output > block.size - _DUST else output
            below, above = self._beside(values["offer"][t, unit, name])
            below = market.allowed(below)
            # Spare blocks are not offered at a loss, unless the company has sold ahead and wants the price kept down.
            above = market.allowed(above if sold_ahead[t] else max(above, block.price))
            for part, size, asked, sign in (("planned", output, below, 1), ("spare", whole - output, above, -1)):
                if size > 0:
                    index = (t, unit, f"{part} {name}")
                    self.pieces[index], self.asked[index] = (
                        block._replace(name=index[2], size=size, least=0.0, out_of_reach=0.0),
                        asked,
                    )
                    self.strict &= sign * (price - asked) > _TIE
            self.planned_margin += (below - block.price) * output
        for (index, trade), sold in zip(market.trades.items(), market.traded(values), strict=True):
            if trade.variable != "output":
                self._add_trade(index, trade, abs(sold), paid[index])
        self.product_steps = tuple(self._steps_of_products(edited)) if edited and edited.products else None

    def _paid(self) -> dict[Index, float]:
        """For each trade, net of what the operator's cost adds to its offer."""
        trades, edited = self.market.trades, self.edited
        if edited is None:
            return {index: self.values["price"][index[0], trade.block.bus] for index, trade in trades.items()}
        return dict(
            zip(trades, ((edited.company.paid @ edited.y)[: len(trades)] - edited.surcharges).tolist(), strict=True)
        )

    def _steps_of_products(self, edited: Settlement) -> Iterator[ProductStep]:
        """Like a block, each is offered as planned a tick below what it faces, and the rest of it a tick above."""
        matrix, faced = edited.matrix, edited.y @ edited.matrix.a
        for (name, index), at in edited.products.items():
            unit, period = matrix.own_units.get(name, 1.0), edited.period_of(name, index)
            planned = 0.0 if abs(edited.x[at]) < _DUST else edited.x[at]
            below, above = self._beside(faced[at], self._tick * unit / matrix.objective_unit)
            spare = matrix.high[at] - max(planned, 0.0)
            for size, price in ((planned, below if planned > 0 else above), (spare, max(above, matrix.cost[at]))):
                if _DUST < abs(size) < math.inf:
                    yield ProductStep(period, name, index, size * unit, price * matrix.objective_unit / unit)

    def _beside(self, price: float, step: float | None = None) -> tuple[float, float]:
        """The prices on the grid that are surely below it and above it."""
        step = step or self._step
        ticks = math.ceil(_SURE_MARGIN / step)
        return (
            (math.floor(price / step + _OFF_THE_GRID) - ticks) * step,
            (math.ceil(price / step - _OFF_THE_GRID) + ticks) * step,
        )

    def _add_trade(self, index: Index, trade: Trade, mw: float, price: float) -> None:
        block, (below, above) = trade.block, self._beside(price)
        mw = 0.0 if mw < _DUST else min(mw, block.free)
        asked = self.market.allowed(below if trade.sign > 0 else above)
        parts = [("planned", mw, asked)]
        if not trade.is_of_a_store and block.free - mw > _DUST:
            lower = self.market.allowed(min(below, block.price))
            parts += [("spare", block.free - mw, lower)] * (lower < price - _TIE)
        for part, size, its_price in (each for each in parts if each[1] > 0):
            name = f"{part} {block.name}"
            self.pieces[*index[:2], name] = block._replace(name=name, size=trade.sign * size, least=0.0)
            self.asked[*index[:2], name] = its_price
        self.strict &= not mw or trade.sign * (price - asked) > _TIE
        self.planned_margin += (asked - block.price) * trade.sign * mw

    def table(self) -> pd.DataFrame:
        energy = steps_table(self.market, self.pieces, self.asked, self._tick)
        if self.edited is None or self.product_steps is None:
            return energy
        return with_products(energy, self.edited.templates, self.market, self.product_steps, self._tick)

    def guaranteed_profit(self, own_limits: bool, splits: bool, extra: AddedProfit | None) -> float | None:
        """None if a tie could break one of the company's `own_limits`, or the worst case cannot be found.
        `extra` is what its own templates add to the profit."""
        worst: float | None
        added, holds_positions = (float(extra.at(self.values).sum()), extra.has_positions) if extra else (0.0, False)
        if self.strict and self.edited is None and self._is_paid_what_it_asks and not holds_positions:
            worst = self.planned_margin
        elif (own_limits and not self.strict) or (
            self.edited and tells_blocks_apart(self.edited.templates, self.market)
        ):
            return None
        else:
            worst = self._worst_case(splits, extra if holds_positions else None)
            added -= extra.settled_at(self.values) if extra else 0.0
        if worst is None or math.isinf(worst):
            return None
        return as_guaranteed(worst + added, self.market.scale.money)

    @property
    def _is_paid_what_it_asks(self) -> bool:
        """Forced MW run at any price, so what they ask holds none up."""
        market = self.market
        is_forced = any(block.least > 0 for block in market.own_blocks.values())
        return market.free_offers and not market.features.contracts and not is_forced

    def _worst_case(self, splits: bool, positions: AddedProfit | None) -> float | None:
        templates = self.edited.templates if self.edited else Templates()
        market = replace(with_own_blocks(self.market, self.pieces, self.asked), product_steps=self.product_steps)
        market, total = market if self.edited else market.without_idle_links(), 0.0
        for piece in market.independent_parts() if splits and not positions else [market]:
            asked = {index: self.asked[index] for index in piece.trades if index in self.asked}
            matrix = market_matrix(templates, piece, asked)
            company, lp = company_under(templates, piece, matrix), LinearProgram(matrix)
            company = with_positions(company, matrix, positions) if positions else company
            if not lp.solve() or (worst := extreme_profit(matrix, lp.x, lp.duals, company, best=False)) is None:
                return None
            total += worst
        return total


def as_guaranteed(worst: float, money: float) -> float:
    """In the user's units, and safely rounded down."""
    per_unit = 10 ** decimals_for(money, 2)
    return float(math.floor(per_unit * money * (worst - 1e-5 - 1e-9 * abs(worst))) / per_unit) if worst else 0.0


def steps_table(market: Market, pieces: dict[Index, Block], asked: dict[Index, float], tick: float) -> pd.DataFrame:
    """As in offers.csv. A unit's pieces that ask the same price are one step."""
    sizes: dict[Index, dict[float, float]] = {}
    scale, mw_decimals, price_decimals = market.scale, decimals_for(market.scale.power, 9), decimals_for(tick, 7)
    for index, piece in pieces.items():
        steps, price = sizes.setdefault(index[:2], {}), asked[index] * scale.price
        price = price if asked[index] in (market.floor, market.cap) else round(price, price_decimals)
        steps[price] = steps.get(price, 0.0) + piece.size * scale.power
    rows = [
        (t, market.name_of(unit), number, round(steps[price], mw_decimals), price)
        for (t, unit), steps in sizes.items()
        for number, price in enumerate(sorted(steps), start=1)
    ]
    frame = pd.DataFrame(rows, columns=["period", "unit", "step", "quantity", "price"])
    return frame.astype({"period": "int64", "unit": "str", "step": "int64", "quantity": "float64", "price": "float64"})
