"""Any market as one labelled LP with the company marked in it, whoever wrote the model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .matrix import Mask, Matrix, Vector, blocks_of

Positions = NDArray[np.int_]


@dataclass(frozen=True)
class Seller:
    """Every vector but `contracted` is over its columns, in what they sell."""

    columns: NDArray[np.int_]
    paid: sparse.csr_array  # for each column, its terms in the rows whose duals it is paid
    costs: Vector
    contracted: Vector  # by row, what it has sold ahead
    contract_value: float
    signs: Vector | float = 1.0  # minus one for a column that buys, whose cost is then its value

    def sold(self, x: Vector) -> Vector:
        return self.signs * x[self.columns]

    def surcharges(self, cost: Vector, offers: list[float]) -> Vector:
        """What the operator's `cost` adds to the offers of its first columns."""
        return np.asarray(self.sold(cost)[: len(offers)] - offers)

    def net_sales(self, x: Vector) -> Vector:
        """By row, the quantity on which it is paid that row's dual."""
        return self.sold(x) @ self.paid - self.contracted

    def profit(self, x: Vector, y: Vector) -> float:
        return float((self.paid @ y - self.costs) @ self.sold(x) - y @ self.contracted) + self.contract_value


def one_row_each(rows: NDArray[np.int_], height: int) -> sparse.csr_array:
    """`paid` for columns that are each paid the dual of one row."""
    return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), height))


class Point(NamedTuple):
    """A dispatch with the dual of every row, and what the company earns there."""

    profit: float
    x: Vector
    y: Vector


class OfferRules(NamedTuple):
    """By column of the company's, in what it sells."""

    is_offered: Mask  # the others, such as a store's level, are its own business
    floor: Vector
    cap: Vector
    most_below_the_floor: Vector
    least_above_the_cap: Vector
    period: Positions  # trials move the columns of a unit, and of periods in a row, together
    unit: Positions
    store: Positions  # of two columns with the same number, one must be zero. Minus one is no number


@dataclass(frozen=True)
class LinearMarket:
    """`matrix` minimises the true cost, and holds the company's own limits too."""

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
        """The least and the most of each of the company's columns, from bounds on all columns."""
        ends = self.company.sold(low), self.company.sold(high)
        return np.minimum(*ends), np.maximum(*ends)

    def with_integers_at(self, x: Vector) -> "LinearMarket":
        """Return the market that the operator clears once the company has fixed its integers at these values."""
        matrix = self.matrix
        return (
            replace(self, matrix=matrix.fixing(matrix.integer, np.round(x)).relaxed()) if matrix.integer.any() else self
        )

    def parts(self) -> list["Part"]:
        """The blocks of the matrix. Those in which the company has no stake are joined to the last."""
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
        matrix, company, its = self.matrix, self.company, np.flatnonzero(np.isin(self.company.columns, columns))
        seller = Seller(
            np.searchsorted(columns, company.columns[its]),
            company.paid[its][:, rows],
            company.costs[its],
            company.contracted[rows],
            company.contract_value * with_constants,
            self.signs[its],
        )
        block = matrix.with_rows(rows).with_columns(columns)
        rules = OfferRules._make(rule[its] for rule in self.rules)
        return Part(LinearMarket(block, seller, rules, self.is_shared[rows], self.is_known[rows]), rows, columns)


class Part(NamedTuple):
    """A market of its own, and where its rows and columns are in the whole."""

    market: LinearMarket
    rows: Positions
    columns: Positions


def shared_rows(matrix: Matrix, own: Positions) -> Mask:
    """Those that hold a column which is not the company's."""
    others = np.ones(len(matrix.cost))
    others[own] = 0.0
    return np.asarray(abs(matrix.a) @ others > 0)


def terms_paid(matrix: Matrix, own: Positions, signs: Vector, is_shared: Mask) -> sparse.csr_array:
    """`Seller.paid` for a company that is paid the dual of every row that it shares."""
    paid = sparse.csr_array(matrix.a[:, own].T.multiply(signs[:, None]).multiply(is_shared[None, :]))
    paid.eliminate_zeros()
    return paid
