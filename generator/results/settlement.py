"""The money that moves in a market which a user's templates change: who is paid for what, beyond energy."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..edits.permissions import Edits
from ..engines.translator import market_matrix
from ..market.linear_market import Positions
from ..market.matrix import Key, Mask, Vector
from ..market.model import Market
from ..market.records import Index, Values
from ..solving.edited_market import company_under, own_products, row_duals_in, row_signs
from ..solving.point_values import surcharges_in


class AddedMoney(NamedTuple):
    """In working units, each net of what shared rows pay. What the operator's cost adds on the company's own output
    is paid by nobody."""

    cost_to_rivals: float = 0.0
    cost_to_consumers: float = 0.0
    other_costs: float = 0.0
    paid_for_requirements: float = 0.0


class Payment(NamedTuple):
    """In the user's units, and for one hour."""

    row: Key
    price: float
    quantity: float


class Settlement:
    def __init__(self, templates: Templates, market: Market, values: Values) -> None:
        self.templates, self.market, self.values = templates, market, values
        self.matrix = matrix = market_matrix(templates, market)
        self.company, self.products = company_under(templates, market, matrix), own_products(templates, market, matrix)
        self.x, self.y = matrix.vector(values), row_duals_in(matrix, values)

    @cached_property
    def surcharges(self) -> Vector:
        """What the operator's cost adds to the offer of each trade."""
        return surcharges_in(self.market, self.matrix, self.market.offers_at_cost())

    def period_of(self, product: str, subscripts: Index) -> int:
        return products_of(self.templates, self.market.features)[product].period_of(subscripts, self.market.periods[0])

    def beyond_energy(self) -> Vector:
        """By period: what the company is paid beyond its buses' prices, less what its other products cost it."""
        market, company = self.market, self.company
        prices = [self.values["price"].get((index[0], trade.block.bus), 0.0) for index, trade in market.trades.items()]
        periods = [index[0] for index in market.trades]
        periods += [self.period_of(*key) for key in self.products]
        counted = np.r_[prices, company.costs[len(prices) :]]
        gains = ((company.paid @ self.y - counted) * company.sold(self.x))[: len(periods)]
        return np.bincount(np.searchsorted(market.periods, periods), gains, len(market.periods)).astype(float)

    def payments(self) -> list[Payment]:
        """For each shared row in which the company stands. A limit's price is positive, so what a cap charges has a
        negative quantity."""
        matrix, scale, signs = self.matrix, self.market.scale, row_signs(self.matrix)
        sold, stands = signs * (self.company.sold(self.x) @ self.company.paid), abs(self.company.paid).sum(axis=0) > 0
        found = []
        for name, rows in matrix.rows.items():
            unit = matrix.own_row_units.get(name, scale.limits.get(name, 1.0))
            found += [
                Payment((name, index), signs[at] * self.y[at] * scale.price * scale.power / unit, sold[at] * unit)
                for index, at in rows.items()
                if stands[at]
            ]
        return found

    @cached_property
    def _holders(self) -> Positions:
        """For each column, the number of the unit that has it. Zero for any other."""
        numbers, holders = {unit: n for n, unit in enumerate(self.market.units, start=1)}, np.zeros(len(self.x), int)
        places = {name: product.unit for name, product in products_of(self.templates, self.market.features).items()}
        for name, place in (places | {"output": 1}).items():
            for index, at in self.matrix.columns.get(name, {}).items():
                holders[at] = numbers.get(index[place], 0)
        return holders

    def _columns_of(self, *names: str) -> Mask:
        return np.isin(np.arange(len(self.x)), [at for n in names for at in self.matrix.columns.get(n, {}).values()])

    def _paid_in_shared_rows(self) -> Vector:
        """By column. A row counts if the company or a product stands in it, beside someone else."""
        matrix, at = self.matrix, self.matrix.a.tocoo()
        matters = self._columns_of(*products_of(self.templates, self.market.features))
        matters[self.company.columns] = True
        first, last = np.full(len(self.y), len(self.market.units) + 1), np.zeros(len(self.y), dtype=int)
        np.minimum.at(first, at.row, self._holders[at.col])
        np.maximum.at(last, at.row, self._holders[at.col])
        counts = (first < last) & (abs(matrix.a) @ matters > 0) & ~matrix.row_mask("balance".__eq__)
        return np.asarray((self.y * counts) @ matrix.a * self.x)

    def added_money(self) -> AddedMoney:
        matrix, bundled = self.matrix, market_matrix(Templates(), self.market)
        added = (matrix.cost - matrix.rates_as_vector(bundled.rates(bundled.cost))) * self.x
        is_own = np.isin(np.arange(len(self.x)), self.company.columns)
        is_rivals, is_consumers = (self._holders > 0) & ~is_own, self._columns_of("consumption")
        paid = self._paid_in_shared_rows()
        to_company = self.beyond_energy().sum() + added[list(self.products.values())].sum()
        of_others = added[~is_own & ~is_rivals & ~is_consumers].sum() + matrix.offset
        return AddedMoney(
            float((added - paid)[is_rivals].sum()),
            float((added - paid)[is_consumers].sum()),
            float(of_others + to_company + paid[is_rivals | is_consumers].sum()),
            self._requirements(self._columns_of(*bundled.columns)),
        )

    def _requirements(self, is_bundled: Mask) -> float:
        """A limit on added variables alone that forces the operator to buy, as a reserve does, is paid its dual."""
        matrix = self.matrix
        payments = self.y * np.where(row_signs(matrix) > 0, matrix.row_low, matrix.row_high)
        return float(payments[(abs(matrix.a) @ is_bundled == 0) & (payments > 0)].sum())


def settlement_under(templates: Templates, edits: Edits, market: Market, values: Values) -> Settlement | None:
    return None if edits.market_is_bundled else Settlement(templates, market, values)
