"""Outputs and prices that a scan or a relaxation promises, and the test that they clear the market."""

from typing import NamedTuple

import numpy as np

from ....market.matrix import Matrix, Vector
from ....market.outcomes import Outcome
from ...case_clearing import CaseClearing
from .arrays import Period
from .one_price import Scan
from .relaxation import Relaxation


class Candidate(NamedTuple):
    period: Period
    profit: float
    outputs: Vector  # of the company's blocks
    prices: Vector  # of the period's buses
    duals: Vector  # of its limits

    @classmethod
    def of_scan(cls, period: Period, scan: Scan) -> "Candidate":
        prices = np.full(len(period.buses), scan.price)
        return cls(period, scan.profit, scan.outputs, prices, np.zeros(len(period.limit)))

    @classmethod
    def at(cls, relaxation: Relaxation, x: Vector) -> "Candidate":
        period, duals = relaxation.period, np.zeros(len(relaxation.period.limit))
        duals[relaxation.priced] = np.maximum(x[relaxation.duals[: len(relaxation.priced)]], 0)
        prices = x[relaxation.prices][relaxation.zone]
        return cls(period, relaxation.matrix.objective(x), x[relaxation.outputs], prices, duals)


def outcome_of(plan: Candidate, clearing: CaseClearing) -> Outcome | None:
    """None unless the plan's prices are valid ones at its outputs."""
    outputs = np.clip(plan.outputs, plan.period.least, plan.period.size)
    if clearing.clear_at(outputs) is None or not clearing.adopt(_row_duals(plan, clearing.matrix)):
        return None
    return clearing.outcome()


def _row_duals(plan: Candidate, matrix: Matrix) -> Vector:
    """The dual of every row of the market's LP. Those of flows, borders and references follow from the rest."""
    period, t, prices, duals = plan.period, plan.period.t, plan.prices, plan.duals
    rows, y = matrix.rows, np.zeros(len(matrix.row_low))
    for at in np.flatnonzero(duals).tolist():
        family, name = period.limit_names[at]
        y[rows[family][t, name]] = -duals[at] if family.endswith("max") else duals[at]
    y[[rows["balance"][t, bus] for bus in period.all_buses]] = period.at_every_bus(prices, duals)
    splits = (prices[period.end] - prices[period.start]).tolist()
    for name, split in zip(period.market.borders[t], splits, strict=True):
        y[rows["transfer_max" if split > 0 else "transfer_min"][t, name]] = -split
    for family, variable in (("flow_law", "flow"), ("reference_angle", "angle")):
        unmet = y @ matrix.a
        for index, row in rows.get(family, {}).items():
            y[row] = -unmet[matrix.columns[variable][index]]
    return y
