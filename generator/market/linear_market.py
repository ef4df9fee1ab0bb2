"""The labelled market that every front end returns, and its outcomes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .components import COMPONENTS
from .matrix import Mask, Matrix, Vector, blocks_of
from .model import Market
from .records import Index, Values

Positions = NDArray[np.int_]


@dataclass(frozen=True)
class Outcome:
    """`Outcome` holds a dispatch with its prices, and what it is worth."""

    value: float
    values: Values


def best_of(*outcomes: Outcome | None) -> Outcome | None:
    return max(filter(None, outcomes), key=lambda outcome: outcome.value, default=None)


def dual_name(row_family: str) -> str:
    return "price" if row_family == "balance" else f"{row_family}_dual"


def link_values(market: Market, values: Values) -> dict[Index, float]:
    rise, fall, water = (values.get(f"{name}_max_dual", {}) for name in ("rise", "fall", "energy"))
    return {
        (t, u): rise.get((t, u), 0.0)
        - fall.get((t, u), 0.0)
        - rise.get((t + 1, u), 0.0)
        + fall.get((t + 1, u), 0.0)
        + water.get((u,), 0.0)
        for t in market.periods
        for u in market.linked_units
    }


def without_own_ramp_duals(market: Market, values: Values) -> Values:
    """Return the values with no prices on the company's ramps. With free offers the company can fold the prices of its
    own ramps into what it asks."""
    if not market.free_offers:
        return values
    return values | {
        name: {index: 0.0 if market.units[index[1]].own else value for index, value in values.get(name, {}).items()}
        for name in ("rise_max_dual", "fall_max_dual", "link_value")
    }


def with_block_duals(market: Market, values: Values) -> Values:
    """Add the offers and the blocks' duals that the prices imply. The company asks the price that it faces."""
    price, link = values["price"], values.get("link_value", {})
    added: Values = {"offer": {}}
    margins: Values = {"output": {}, "consumption": {}}
    for t in market.periods:
        for unit, name, bus, _, offer, _, _ in market.supply[t]:
            faced = price[t, bus] - link.get((t, unit), 0.0) if link else price[t, bus]
            if market.units[unit].own:
                offer = added["offer"][t, unit, name] = market.allowed(faced)
            margins["output"][t, unit, name] = faced - offer
        for consumer, name, bus, _, bid, _, _ in market.demand[t]:
            margins["consumption"][t, consumer, name] = bid - price[t, bus]
    for variable, margin in margins.items():
        added[f"{variable}_max_dual"] = {index: gain if gain > 0 else 0.0 for index, gain in margin.items()}
        added[f"{variable}_min_dual"] = {index: -gain if gain < 0 else 0.0 for index, gain in margin.items()}
    for component in COMPONENTS:
        added |= component.implied_duals(market, values)
    return values | added


def outcome_at(matrix: Matrix, x: Vector | None) -> Outcome | None:
    return None if x is None else Outcome(matrix.objective(x), matrix.values(x))


@dataclass(frozen=True)
class Seller:
    """A `Seller` is the company in a labelled market. Every vector but `contracted` is over its columns, in what they
    sell."""

    columns: NDArray[np.int_]
    paid: sparse.csr_array  # for each column, its terms in the rows whose duals it is paid
    costs: Vector
    contracted: Vector  # by row, what it has sold ahead
    contract_value: float
    signs: Vector | float = 1.0  # minus one for a column that buys, whose cost is then its value

    def sold(self, x: Vector) -> Vector:
        return self.signs * x[self.columns]

    def net_sales(self, x: Vector) -> Vector:
        """Return, by row, the quantity on which it is paid that row's dual."""
        return self.sold(x) @ self.paid - self.contracted

    def profit(self, x: Vector, y: Vector) -> float:
        return float((self.paid @ y - self.costs) @ self.sold(x) - y @ self.contracted) + self.contract_value

    def within(self, rows: Positions, columns: Positions) -> "Seller":
        """Return its part in a block of the LP, without the value of its contracts. The columns are in order."""
        its = np.flatnonzero(np.isin(self.columns, columns))
        signs = np.broadcast_to(self.signs, len(self.columns))[its]
        at = np.searchsorted(columns, self.columns[its])
        return Seller(at, self.paid[its][:, rows], self.costs[its], self.contracted[rows], 0.0, signs)


def one_row_each(rows: NDArray[np.int_], height: int) -> sparse.csr_array:
    """Return `paid` for columns that are each paid the dual of one row."""
    return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), height))


class Point(NamedTuple):
    """`Point` holds a dispatch with the dual of every row, and what the company earns there."""

    profit: float
    x: Vector
    y: Vector


class OfferRules(NamedTuple):
    """`OfferRules` holds what the company may offer, by column of its own and in what that sells. Prices are as the
    operator counts them."""

    is_offered: Mask  # the others, such as a store's level, are its own business
    floor: Vector
    cap: Vector
    surcharge: Vector  # what the operator adds to each offer
    most_below_the_floor: Vector
    least_above_the_cap: Vector
    period: Positions  # trials move the columns of a unit, and of periods in a row, together
    unit: Positions
    store: Positions  # of two columns with the same number, one must be zero. Minus one is no number


@dataclass(frozen=True)
class LinearMarket:
    """A `LinearMarket` is the labelled market that every front end returns. `matrix` minimises the true cost, and holds
    the company's own limits too."""

    matrix: Matrix
    company: Seller
    rules: OfferRules
    is_shared: Mask  # the rows that pay their duals. The others hold only the company's columns
    is_known: Mask  # the rows that the operator keeps

    @cached_property
    def is_own(self) -> Mask:
        return np.isin(np.arange(len(self.matrix.cost)), self.company.columns)

    @cached_property
    def signs(self) -> Vector:
        return np.broadcast_to(self.company.signs, len(self.company.columns)).astype(float)

    @property
    def has_free_offers(self) -> bool:
        return bool(np.isinf(self.rules.floor).all() and np.isinf(self.rules.cap).all())

    def curved_cost(self, x: Vector) -> float:
        """Return what the company's squares add to its linear costs."""
        return float((self.matrix.slopes(x) - self.matrix.cost) @ (x * self.is_own)) / 2

    def profit(self, x: Vector, y: Vector) -> float:
        return self.company.profit(x, y) - self.curved_cost(x)

    def sold_within(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """Return the least and the most of each of the company's columns, from bounds on all columns."""
        ends = self.company.sold(low), self.company.sold(high)
        return np.minimum(*ends), np.maximum(*ends)

    def with_integers_at(self, x: Vector) -> "LinearMarket":
        """Return the market that the operator clears once the company has fixed its integers at these values."""
        matrix = self.matrix
        return (
            replace(self, matrix=matrix.fixing(matrix.integer, np.round(x)).relaxed()) if matrix.integer.any() else self
        )

    def parts(self) -> list["Part"]:
        """Return the blocks of the matrix. Those in which the company has no stake are joined to the last."""
        a = self.matrix.a
        of_row, of_column = blocks_of(a)
        is_paid = np.diff(self.company.paid.indptr) > 0
        blocks = np.unique(np.r_[of_column[self.company.columns[is_paid]], of_row[self.company.contracted != 0]])
        if len(blocks) < 2:
            return [Part(self, np.arange(a.shape[0]), np.arange(a.shape[1]))]
        of_row, of_column = (np.where(np.isin(block, blocks), block, blocks[-1]) for block in (of_row, of_column))
        return [
            self._part(np.flatnonzero(of_row == block), np.flatnonzero(of_column == block), block == blocks[-1])
            for block in blocks
        ]

    def _part(self, rows: Positions, columns: Positions, with_constants: bool) -> "Part":
        company, its = self.company, np.isin(self.company.columns, columns)
        seller = replace(company.within(rows, columns), contract_value=company.contract_value * with_constants)
        block = self.matrix.with_rows(rows).with_columns(columns)
        rules = OfferRules._make(rule[its] for rule in self.rules)
        return Part(LinearMarket(block, seller, rules, self.is_shared[rows], self.is_known[rows]), rows, columns)

    def faced(self, y: Vector) -> Vector:
        """Return the offer at which each of the company's columns is at the margin, under these duals."""
        return self.company.sold((y * self.is_known) @ self.matrix.a)

    def beyond_the_rules(self, x: Vector, y: Vector) -> Vector:
        """Return how far each of the company's columns trades as no offer within its floor and cap would have it.

        That is the smaller of two amounts: the quantity, and the price beyond the limit.
        """
        rules, sold, faced = self.rules, self.company.sold(x), self.faced(y)
        too_much = np.minimum(sold - rules.most_below_the_floor, rules.floor - faced)
        return np.maximum(too_much, np.minimum(rules.least_above_the_cap - sold, faced - rules.cap))

    def both_ways(self, x: Vector) -> Vector:
        """Return what each of the company's columns trades, if it is the smaller side of a store that uses both."""
        store, traded = self.rules.store, np.abs(self.company.sold(x))
        in_order = np.flatnonzero(store >= 0)[np.lexsort((traded[store >= 0], store[store >= 0]))]
        smaller = in_order[:-1][store[in_order[:-1]] == store[in_order[1:]]]
        return traded * np.isin(np.arange(len(store)), smaller)

    def as_the_operator_sees_it(self) -> Matrix:
        """Return the LP without the limits that only the company knows."""
        matrix, known = self.matrix, self.is_known
        return replace(
            matrix, row_low=np.where(known, matrix.row_low, -np.inf), row_high=np.where(known, matrix.row_high, np.inf)
        )


class Part(NamedTuple):
    """`Part` holds a market of its own, and where its rows and columns are in the whole."""

    market: LinearMarket
    rows: Positions
    columns: Positions


def shared_rows(matrix: Matrix, own: Positions) -> Mask:
    """Return the rows that hold a column which is not the company's."""
    others = np.ones(len(matrix.cost))
    others[own] = 0.0
    return np.asarray(abs(matrix.a) @ others > 0)


def terms_paid(matrix: Matrix, own: Positions, signs: Vector, is_shared: Mask) -> sparse.csr_array:
    """Return `Seller.paid` for a company that is paid the dual of every row that it shares."""
    paid = sparse.csr_array(matrix.a[:, own].T.multiply(signs[:, None]).multiply(is_shared[None, :]))
    paid.eliminate_zeros()
    return paid


class Steps(NamedTuple):
    """`Steps` holds offers of the company's, in working units. A bid has a negative size. An integer has its value, and
    no price."""

    offerer: Positions  # among the company's columns
    size: Vector
    price: Vector

    @classmethod
    def joined(cls, *parts: "Steps") -> "Steps":
        """Return all of these, in the order of their offerers."""
        whole = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        return whole.only(np.argsort(whole.offerer, kind="stable"))

    def only(self, kept: Mask | Positions) -> "Steps":
        return Steps(self.offerer[kept], self.size[kept], self.price[kept])


def row_signs(matrix: Matrix) -> Vector:
    """Return the factors from a solver's duals to the model's, in which a limit's is positive."""
    return np.where(np.isinf(matrix.row_low), -1.0, 1.0)
