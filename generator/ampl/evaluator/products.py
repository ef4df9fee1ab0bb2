"""Rows times numbers and times each other. A product of two variables is a column of its own, below zero."""

from collections.abc import Callable
from typing import Any

from .limits import Budget, check_size

Row = list[Any]  # columns, each followed by its coefficient. Column 0 holds the constants


class Products:
    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.columns: dict[tuple[int, int], int] = {}  # by the two variables

    def add(self, row: Row, factor: float, other: Row) -> None:
        for column, coefficient in self._terms(other):
            row += (column, factor * coefficient)

    def add_product(self, row: Row, factor: float, first: Row, second: Row, refuse: Callable[[], None]) -> None:
        left, right = self._terms(first), self._terms(second)
        check_size(len(left) * len(right))
        for i, a in left:
            for j, b in self.budget.loop(right):
                if i and j and min(i, j) < 0:
                    refuse()
                column = self.columns.setdefault((min(i, j), max(i, j)), -1 - len(self.columns)) if i and j else i + j
                row += (column, factor * a * b)

    def add_power(self, row: Row, factor: float, base: Row, exponent: float, refuse: Callable[[], None]) -> None:
        if exponent not in (0, 1, 2):
            refuse()
        first, second = (base if exponent >= least else [0, 1.0] for least in (1, 2))
        self.add_product(row, factor, first, second, refuse)

    def _terms(self, row: Row) -> list[tuple[int, float]]:
        """Add up the terms of each column, so that variables which are defined by others do not grow."""
        self.budget.spend(len(row))
        totals: dict[int, float] = {}
        for column, coefficient in zip(row[::2], row[1::2], strict=True):
            totals[column] = totals.get(column, 0.0) + coefficient
        return [term for term in totals.items() if term[1]]
