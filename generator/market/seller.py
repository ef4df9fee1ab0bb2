"""The company within a market's LP: its columns, and what each is paid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .matrix import Vector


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
