"""What a user's `extra_profit` block adds to the company's profit, within the company's own limits."""

from dataclasses import replace

import numpy as np

from ...market.matrix import Vector, key_of
from ...market.model import Market
from ...market.outcomes import with_block_duals
from ...market.records import Values
from ...runtime.deadline import Deadline
from ..engines.highs import polish, solve_mip
from ..engines.translator import translate
from ..language.declarations import declarations
from ..rendering.forms import model_text, open_problem
from ..rendering.library import Templates
from .permissions import Edits


class AddedProfit:
    """In working units. A term counts in the period of its first subscript, or else in the first period."""

    def __init__(self, templates: Templates, market: Market) -> None:
        self.market, self.matrix = market, translate(open_problem(templates, market))
        plain = translate(open_problem(templates, market, with_extra_profit=False))
        before = dict(zip(plain.column_names, plain.cost.tolist(), strict=True))
        self.terms = self.matrix.cost - np.array([before.get(name, 0.0) for name in self.matrix.column_names])
        self.terms[np.abs(self.terms) < 1e-12 * (1 + np.abs(self.matrix.cost))] = 0.0
        self.constant = self.matrix.offset - plain.offset
        own = _declared_by_the_company(templates, market)
        self.limits = self.matrix.row_mask(own.__contains__)
        self.outputs, self.variables = np.zeros((2, len(self.matrix.cost)), dtype=bool)
        self.outputs[[at for name, i in market.own_columns if (at := self.matrix.columns[name].get(i)) is not None]] = (
            True
        )
        self.variables[[at for name in own for at in self.matrix.columns.get(name, {}).values()]] = True

    @property
    def exists(self) -> bool:
        return bool(self.constant or self.terms.any())

    @property
    def strangers(self) -> list[str]:
        """The columns in it that are not the company's."""
        return self.matrix.column_names[(self.terms != 0) & ~self.outputs & ~self.variables].tolist()

    def at(self, values: Values) -> Vector:
        """By period."""
        return self._by_period(self.matrix.vector(values))

    def best_for(self, values: Values) -> Vector | None:
        """With the company's variables at their best for this outcome. None if it breaks a limit of the company's."""
        matrix, others = self.matrix, ~self.outputs & ~self.variables
        own_rows = self.limits | ((abs(matrix.a) @ others == 0) & (abs(matrix.a) @ self.variables > 0))
        x = matrix.vector(values)
        problem = replace(matrix.with_rows(own_rows), cost=self.terms, offset=0.0).fixing(~self.variables, x)
        # A clearing's outputs are exact only to a solver's tolerance.
        problem = replace(problem, row_low=problem.row_low - 1e-7, row_high=problem.row_high + 1e-7)
        found = solve_mip(problem, 0.0, Deadline()).x
        exact = None if found is None else polish(problem, found)
        return None if exact is None else self._by_period(exact)

    def _by_period(self, x: Vector) -> Vector:
        periods = self.market.periods
        totals = dict.fromkeys(periods, 0.0) | {periods[0]: self.constant}
        for column in np.flatnonzero(self.terms).tolist():
            first = next(iter(key_of(self.matrix.column_names[column])[1]), 0)
            totals[first if first in totals else periods[0]] += self.terms[column] * x[column]
        return np.array(list(totals.values()))


def added_at_cost(templates: Templates, edits: Edits, market: Market, values: Values) -> Vector | None:
    """By period, for a clearing at cost. None if it breaks a limit of the company's that the market's LP lacks."""
    if edits.company_fits_the_market and not edits.adds_to_the_profit:
        return np.zeros(len(market.periods))
    with_offers = with_block_duals(market, values) | {"offer": market.offers_at_cost()}
    return AddedProfit(templates, market).best_for(with_offers)


def _declared_by_the_company(templates: Templates, market: Market) -> set[str]:
    with_company, without = (
        {item.name for item in declarations(model_text(templates, "market", "open", market.features, both).text)}
        for both in (True, False)
    )
    return with_company - without
