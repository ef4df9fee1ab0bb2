"""Users' templates in the search for one submission. The operator sees steps, where the templates speak of blocks."""

import math
from dataclasses import replace

import numpy as np

from ...ampl.edits.added_profit import AddedProfit
from ...ampl.edits.analysis import OBJECTIVE, rows_of
from ...ampl.engines.market_matrix import market_matrix
from ...errors import InputError
from ...market.labels import key_of
from ...market.matrix import Vector
from ...market.model import Market
from ...market.records import Index
from ..clearing import Clearing
from ..task import Task
from .curves import Rules, in_slots

_ABOVE_ALL_PRICES = 2  # times the largest of them
_ONLY_STEPS = (
    "The market tells the blocks of the company's units apart. With scenarios, max_steps or quantity_tick the "
    "operator sees only steps, so state it by unit."
)


def rules_under_edits(task: Task, markets: list[Market], rules: Rules) -> Rules:
    """An edit may count the MW on offer, as a reserve does, or limit each block's offer. The templates then take it
    that all capacity is offered, so it is: what is held back asks more than anyone bids."""
    counts_capacity = not task.edits.market_is_bundled and _counts_capacity(task, rules.offerable(markets[0]))
    if rules.cap < math.inf or (task.edits.company_limits_only_its_output and not counts_capacity):
        return rules
    above_all = _ABOVE_ALL_PRICES * largest_price(markets)
    return replace(rules, cap=rules.nearest_price(max(above_all, rules.floor) + rules.tick))


def largest_price(markets: list[Market]) -> float:
    return max(abs(price) for market in markets for price in prices_in(market))


def prices_in(market: Market) -> list[float]:
    return [block.price for t in market.periods for block in market.supply[t] + market.demand[t]] or [0.0]


def _counts_capacity(task: Task, market: Market) -> bool:
    """The edited market must be the same whether the company brings blocks or steps."""
    in_blocks = _as_the_operator_sees(task, market)
    try:
        in_steps, in_fewer_mw = (_as_the_operator_sees(task, in_slots(market, 2, share)) for share in (1, 1 / 2))
    except InputError as error:  # it names a block, or a parameter of one
        raise InputError(f"{error}\n{_ONLY_STEPS}") from error
    if differing := {name.partition("[")[0] for name, *_ in in_blocks ^ in_steps}:
        raise InputError(f"templates: {', '.join(sorted(differing))}. {_ONLY_STEPS}")
    return in_steps != in_fewer_mw


def _as_the_operator_sees(task: Task, market: Market) -> set[tuple]:
    """The rows of the market's LP, with each of the company's blocks under the name of its unit."""
    matrix = market_matrix(task.templates, market, dict.fromkeys(market.own_blocks, 0.0))
    own = {matrix.column_names[matrix.columns["output"][index]] for index in market.own_blocks}
    return {
        (
            name,
            *(() if name == OBJECTIVE else np.round([low, high], 6)),
            frozenset((key_of(column)[1][:2] if column in own else column, round(a, 6)) for column, a in terms),
        )
        for name, (low, high, terms) in rows_of(matrix).items()
        if name not in own
    }


class CompanysEdits:
    """The company's own limits and added profit in one scenario. The operator knows neither."""

    def __init__(self, task: Task, market: Market, blocks: list[Index]) -> None:
        self._added, self._blocks = AddedProfit(task.templates, market), blocks

    def added_profit(self, clearing: Clearing, outputs: Vector, offers: list[Vector]) -> float:
        """Minus infinity if a limit is broken. A block may span several steps, so each of `offers` must keep them."""
        values = clearing.values()
        values["output"] |= dict(zip(self._blocks, outputs.tolist(), strict=True))
        added = [
            self._added.best_for(values | {"offer": dict(zip(self._blocks, asked.tolist(), strict=True))})
            for asked in offers
        ]
        return min(-math.inf if by_period is None else float(by_period.sum()) for by_period in added)
