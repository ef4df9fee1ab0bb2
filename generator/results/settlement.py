"""Who pays whom at one outcome, read from the market's LP, its dispatch and its duals."""

from collections.abc import Collection
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..edits.analysis import Edits
from ..market.linear_market import LinearMarket, Positions, row_signs
from ..market.matrix import Key, Matrix, Vector, literal
from ..market.model import Market
from ..market.records import Index, Values
from ..solving.case_market import operators_market, own_products, row_duals_in

ADDED_PARTS, PAID_FOR_REQUIREMENTS = "added parts", "paid for added requirements"
COLUMNS = ["constraint", "subscripts", "price", "quantity", "payment"]
_LARGE = 1000


class Payment(NamedTuple):
    """`Payment` is what one row pays the company in an hour, in the user's units."""

    row: Key
    price: float
    quantity: float


def payments_in(market: LinearMarket, x: Vector, y: Vector, units: dict[str, float], money: float) -> list[Payment]:
    """Return a payment for each shared row in which the company stands. `units` are of the rows, by family.

    A limit's price is positive, so what a cap charges has a negative quantity.
    """
    company, signs, found = market.company, row_signs(market.matrix), []
    sold, stands = signs * (company.sold(x) @ company.paid), abs(company.paid).sum(axis=0) > 0
    for name, rows in market.matrix.rows.items():
        unit = units.get(name, 1.0)
        found += [
            Payment((name, i), signs[at] * y[at] * money / unit, sold[at] * unit)
            for i, at in rows.items()
            if stands[at]
        ]
    return found


class Settlement:
    """`Settlement` holds the money of one outcome of a case, in working units."""

    def __init__(self, templates: Templates, edits: Edits, market: Market, values: Values) -> None:
        self.is_edited, self.market, self.values = not edits.market_is_bundled, market, values
        self.templates = templates if self.is_edited else Templates()
        self.linear = operators_market(self.templates, market)
        self.matrix, self.company = self.linear.matrix, self.linear.company
        self.products = own_products(self.templates, market, self.matrix)
        self.x, self.y = self.matrix.vector(values), row_duals_in(self.matrix, values)

    def _by_period(self, periods: Any, amounts: Any) -> Vector:
        return np.bincount(np.searchsorted(self.market.periods, periods), amounts, len(self.market.periods)).astype(
            float
        )

    def _of_contracts(self) -> list[Payment]:
        """Return the contracts' payments, each at the difference between its price and the market's."""
        price, contracts = self.values["price"], self.market.contracts
        return [
            Payment(("contract", (t, c.bus)), c.price - price[t, c.bus], c.size)
            for t in contracts
            for c in contracts[t]
        ]

    def contract_profits(self) -> Vector:
        settled = self._of_contracts()
        return self._by_period([each.row[1][0] for each in settled], [each.price * each.quantity for each in settled])

    def profits(self) -> Vector:
        """Return the company's profit by period."""
        gains = (self.company.paid @ self.y - self.company.costs) * self.company.sold(self.x)
        return self._by_period(self.linear.rules.period, gains) + self.contract_profits()

    def beyond_energy(self) -> Vector:
        """Return, by period, what the company is paid beyond its buses' prices, less what its other products cost
        it."""
        market, company = self.market, self.company
        prices = [self.values["price"].get((index[0], trade.block.bus), 0.0) for index, trade in market.trades.items()]
        gains = (company.paid @ self.y - np.r_[prices, company.costs[len(prices) :]]) * company.sold(self.x)
        return self._by_period(self.linear.rules.period, gains)

    def payments(self) -> list[Payment]:
        scale = self.market.scale
        of_rows = payments_in(
            self.linear, self.x, self.y, scale.limits | self.matrix.own_row_units, scale.price * scale.power
        )
        of_contracts = [Payment(row, price * scale.price, mw * scale.power) for row, price, mw in self._of_contracts()]
        return (of_rows if self.is_edited else sorted(of_rows)) + of_contracts

    def surplus(self) -> dict[str, float]:
        """Return what everyone but the company gains, by group. With the company's profit, that is the welfare."""
        bundled = operators_market(Templates(), self.market)
        matrix, x = bundled.matrix, bundled.matrix.vector(self.values)
        paid = (row_duals_in(matrix, {"price": self.values["price"]}) @ matrix.a) * x
        gains, is_consumed, is_carried = (
            paid - matrix.cost * x,
            matrix.columns_of("consumption"),
            matrix.columns_of("flow", "transfer"),
        )
        groups = {
            "rivals": ~bundled.is_own & ~is_consumed & ~is_carried,
            "consumers": is_consumed,
            "congestion rent": is_carried,
        }
        amounts = {group: float(gains @ columns) for group, columns in groups.items()}
        if self.market.features.contracts:
            amounts["contract partners"] = -self.contract_profits().sum()
        return self._with_additions(amounts, matrix, -paid.sum()) if self.is_edited else amounts

    def _with_additions(self, amounts: dict[str, float], bundled: Matrix, paid_for_energy: float) -> dict[str, float]:
        """Add the templates' costs, and what their shared rows pay. A cost on the company's output is paid by
        nobody."""
        matrix, holders = self.matrix, self._holders()
        added, paid = (
            (matrix.cost - matrix.rates_as_vector(bundled.rates(bundled.cost))) * self.x,
            self._paid_in_shared_rows(holders),
        )
        is_rivals, is_consumers = (holders > 0) & ~self.linear.is_own, matrix.columns_of("consumption")
        costs = (
            added[~self.linear.is_own & ~is_rivals & ~is_consumers].sum()
            + matrix.offset
            + paid[is_rivals | is_consumers].sum()
        )
        costs += self.beyond_energy().sum() + added[list(self.products.values())].sum()
        # A limit on added variables alone that forces the operator to buy, as a reserve does, is paid its dual.
        rents = self.y * np.where(row_signs(matrix) > 0, matrix.row_low, matrix.row_high)
        required = rents[(abs(matrix.a) @ matrix.columns_of(*bundled.columns) == 0) & (rents > 0)].sum()
        return amounts | {
            "rivals": amounts["rivals"] + (paid - added) @ is_rivals,
            "consumers": amounts["consumers"] + (paid - added) @ is_consumers,
            ADDED_PARTS: paid_for_energy + required - costs,
            PAID_FOR_REQUIREMENTS: -required,
        }

    def _holders(self) -> Positions:
        """Return, for each column, the number of the unit that has it, or zero."""
        numbers, holders = {unit: n for n, unit in enumerate(self.market.units, start=1)}, np.zeros(len(self.x), int)
        places = {name: product.unit for name, product in products_of(self.templates, self.market.features).items()}
        for name, place in (places | {"output": 1}).items():
            for index, at in self.matrix.columns.get(name, {}).items():
                holders[at] = numbers.get(index[place], 0)
        return holders

    def _paid_in_shared_rows(self, holders: Positions) -> Vector:
        """Return what each column is paid in the added rows in which the company or a product stands beside another."""
        matrix, at = self.matrix, self.matrix.a.tocoo()
        matters = matrix.columns_of(*products_of(self.templates, self.market.features)) | self.linear.is_own
        first, last = np.full(len(self.y), len(self.market.units) + 1), np.zeros(len(self.y), dtype=int)
        np.minimum.at(first, at.row, holders[at.col])
        np.maximum.at(last, at.row, holders[at.col])
        counts = (first < last) & (abs(matrix.a) @ matters > 0) & ~matrix.rows_of("balance")
        return np.asarray((self.y * counts) @ matrix.a * self.x)


def subscripts_text(index: Index) -> str:
    return ",".join(part if isinstance(part, str) else f"{part:.15g}" for part in index)


def member_texts(members: Collection[Index]) -> dict[Index, tuple[str, ...]]:
    """Write the subscripts of one family. Text gets quotes only in a family whose members could be confused without."""
    words = {part: subscripts_text((part,)) for part in set(chain.from_iterable(members))}
    is_clear = all(word and word == word.strip() for word in words.values())
    could_collide = len(set(words.values())) < len(words) or any("," in word for word in words.values())
    if not is_clear or (could_collide and len(set(map(subscripts_text, members))) < len(members)):
        words = {part: _in_quotes(part) for part in words}
    return {index: tuple(map(words.__getitem__, index)) for index in members}


def _in_quotes(part: str | float) -> str:
    """Double quotes, since a spreadsheet takes a single one at the start of a cell for its own mark."""
    return '"' + part.replace('"', '""') + '"' if isinstance(part, str) else literal(part)


def payments_table(market: Market, payments: list[Payment], decimals: int) -> pd.DataFrame:
    """Return the table of payments. A row of one period counts its quantity over that period's hours. Any other row
    counts them in its price."""
    rows, hours, periods = [], market.scale.hours, set(market.periods)
    for (name, index), price, quantity in payments:
        is_a_rate = not periods.isdisjoint(index)
        text = subscripts_text(tuple(map(market.name_of, index)))
        rows.append((name, text, *((price, quantity * hours) if is_a_rate else (price * hours, quantity))))
    return with_payments(rows, decimals)


def with_payments(rows: list[tuple[str, str, float, float]], decimals: int) -> pd.DataFrame:
    types = {"constraint": "str", "subscripts": "str", "price": "float64", "quantity": "float64"}
    table = pd.DataFrame(rows, columns=COLUMNS[:-1]).astype(types)
    table["payment"] = table["price"] * table["quantity"]
    # A factor keeps more decimals where the other is large, so that their product still gives the payment.
    for column, other in (("price", "quantity"), ("quantity", "price")):
        shift = 10.0 ** (decimals + np.ceil(np.log10(table[other].abs().clip(lower=_LARGE) / _LARGE)))
        table[column] = (table[column] * shift).round() / shift + 0.0
    table["payment"] = table["payment"].round(decimals) + 0.0
    return table
