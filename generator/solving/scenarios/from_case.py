"""From a case to its scenarios' markets, rules and objective."""

import math

import numpy as np
import pandas as pd

from ...case.case import Case
from ...case.scenarios import each_scenario, probabilities
from ...errors import InputError
from ...market.from_case import case_scale, label_of, market_of
from ...market.model import Market
from .curves import Rules
from .objective import Objective
from .scenario_model import stacked


def objective_of(case: Case, table: pd.DataFrame) -> Objective:
    """Over the rows of `table`, whose probabilities are scaled to sum to one."""
    given = table["probability"].to_numpy(dtype=float)
    return Objective(given / given.sum(), case.risk_weight, case.risk_share)


def rules_of(case: Case, market: Market) -> Rules:
    quantum = (case.quantity_tick or 0.0) / market.scale.power
    rules = Rules(case.offer_tick / market.scale.price, quantum, case.max_steps, market.floor, market.cap)
    if rules.cap < math.inf and rules.nearest_price(rules.cap) > rules.cap + 1e-9 * rules.tick:
        raise InputError("offer_tick: no multiple of it lies between offer_floor and offer_cap.")
    return rules


def needs_one_submission(case: Case) -> bool:
    return bool(len(case.scenarios)) or case.max_steps is not None or case.quantity_tick is not None


class Scenarios:
    """A case's scenarios as markets in common units. The last ones may be held out."""

    def __init__(self, case: Case, holdout: float | None = None, most: int | None = None) -> None:
        self.case, self.cases, chances = case, each_scenario(case), probabilities(case)
        if most is not None:
            self.cases = dict(list(self.cases.items())[:most])
            chances = dict.fromkeys(self.cases, 1.0)
        self.scale = case_scale(next(iter(self.cases.values())))
        self.table = pd.DataFrame({"scenario": list(chances), "probability": list(chances.values())})
        self.fitted = len(chances) - (max(1, round(holdout * len(chances))) if holdout else 0)
        parts = np.split(self.table["probability"].to_numpy(), [self.fitted])
        if not parts[0].sum() > 0 or (holdout and not parts[1].sum() > 0):
            raise InputError(
                f"holdout: {holdout:g} of {len(case.scenarios)} scenarios leaves none to fit or none to judge on."
            )
        self.objective = objective_of(case, self.table[: self.fitted])
        self.markets = [market_of(each, self.scale) for each in self.cases.values()]
        self.rules = rules_of(case, self.markets[0])

    @property
    def block_count(self) -> int:
        return sum(market.block_count for market in self.markets)

    @property
    def fit_the_model(self) -> bool:
        return not self.markets[0].has_stores_or_own_demand

    def whole(self) -> Market:
        names = [label_of(name) for name in self.cases][: self.fitted]
        return stacked(self.markets[: self.fitted], names, self.rules, self.objective)


def sample_model(case: Case, count: int = 2) -> Market:
    """The scenario model treats all scenarios and periods alike, so its audit needs only a few. Where there
    is none, this is the first scenario."""
    scenarios = Scenarios(case, most=count)
    if not scenarios.fit_the_model:
        return scenarios.markets[0]
    markets = [market.first_periods(count) for market in scenarios.markets]
    return stacked(markets, [label_of(name) for name in scenarios.cases], scenarios.rules, scenarios.objective)
