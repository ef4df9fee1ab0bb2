"""What the rents can be at most when contracts or forced outputs make some of them negative.

Take any dispatch of the others in which the company delivers just its contracts. By duality, the others' rents plus
the contracts at the market's prices equal that dispatch's welfare plus each limit's slack times its dual. So the more
slack that dispatch has, the smaller the duals must be.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...ampl.rendering.library import Templates
from ...engines.highs import LinearProgram
from ...engines.translator import market_matrix
from ...market.matrix import Matrix
from ...market.model import Market
from ...market.ranges import Ranges, round_up
from ..case_market import company_in
from .near_offers import Budget, counted_blocks

_PRICED_LIMITS = ("flow_max", "flow_min", "angle_max", "angle_min", "rise_max", "fall_max", "energy_max")
_LEAST_SLACK = 1e-4  # a smaller share gives ranges that no solver can use


def others_market(templates: Templates, market: Market) -> Matrix:
    """The market's LP with the company trading nothing, and its contracts delivered."""
    matrix = market_matrix(templates, market)
    own, delivered = np.zeros(len(matrix.cost), dtype=bool), np.zeros(len(matrix.row_low))
    own[company_in(market, matrix).columns] = True
    for index, quantity in market.contracted.items():
        delivered[matrix.rows["balance"][index]] = quantity
    matrix = matrix.fixing(own, np.zeros(len(own)))
    return replace(matrix, row_low=matrix.row_low - delivered, row_high=matrix.row_high - delivered)


def least_paid_to_others(templates: Templates, market: Market) -> float:
    """A lower limit on the others' rents less what the contracts earn."""
    lp = LinearProgram(others_market(templates, market))
    return -lp.objective - market.contract_value if lp.solve() else -math.inf


def rent_budget(market: Market, physical: Ranges, welfare_less_profit: float) -> Budget:
    """Of the bundled model. Limits that `physical` gives no price need not hold in that dispatch."""
    if not market.has_fixed_quantities:
        return Budget(round_up(welfare_less_profit), True)
    matrix = others_market(Templates(), market)
    kept, room = np.ones(len(matrix.row_low), dtype=bool), np.zeros(len(matrix.row_low))
    for family in _PRICED_LIMITS:
        for index, row in matrix.rows.get(family, {}).items():
            kept[row] = physical.most(f"{family}_dual", index) > 0
            room[row] = min(matrix.row_low[row], matrix.row_high[row], key=abs)
    matrix, room = matrix.with_rows(kept), room[kept]
    served = [at for name in counted_blocks(market) for at in matrix.columns.get(name, {}).values()]
    lp = LinearProgram(_with_slack_share(matrix, room, served))
    if not lp.solve():
        return Budget(math.inf, False)
    share, width = float(lp.x[-1]), len(matrix.cost)
    if share < _LEAST_SLACK:
        return Budget(math.inf, True)
    welfare = -matrix.objective(lp.x[:width])
    return Budget(round_up((welfare_less_profit + market.contract_value - welfare) / share), True)


def _with_slack_share(matrix: Matrix, room: np.ndarray, served: list[int]) -> Matrix:
    """One more column, which is maximised: the share of its limit that every row, and each `served` block, leaves."""
    sizes, width = (matrix.high - matrix.low)[served], len(matrix.cost)
    blocks = sparse.csr_array((np.ones(len(served)), (range(len(served)), served)), shape=(len(served), width))
    share = sparse.csr_array(np.r_[room, sizes][:, None])
    return replace(
        matrix,
        maximise=True,
        cost=np.r_[np.zeros(width), 1.0],
        a=sparse.hstack([sparse.vstack([matrix.a, blocks]), share], format="csr"),
        row_low=np.r_[matrix.row_low, np.full(len(served), -np.inf)],
        row_high=np.r_[matrix.row_high, matrix.high[served]],
        low=np.r_[matrix.low, 0.0],
        high=np.r_[matrix.high, 1.0],
        integer=np.zeros(width + 1, dtype=bool),
    )
