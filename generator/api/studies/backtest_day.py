"""One day of a backtest. It carries all that it needs, so a worker needs no shared disk."""

import math
import time
from dataclasses import dataclass

from ...case.history.day import Day
from ...case.history.fleet import fleet_of
from ...market.from_case import market_of
from ...results.from_clearing import Settled, settled
from ...results.past_days import ONE_PLAN
from ...runtime.deadline import Deadline
from ...solving import effort
from ...solving.scenarios.foresight import foresee
from ...solving.scenarios.from_case import rules_of
from ...solving.task import plain_task
from .. import clear
from ..past_days import offers_from, with_usual_rules
from .resuming import Row, quietly

_FORECAST = ("expected_gain", "expected_gain_low", "expected_gain_high", "method")
_SHORTFALL = "The stores could not follow the accepted steps by {:,.1f} MWh. Settling that cost {:,.2f}."


@dataclass(frozen=True)
class DayRun:
    past: list[Day]
    day: Day
    ends_at: float  # by the wall clock, which the machines of a cluster share

    def __call__(self) -> Row | None:
        """None if time ran out. Offers that were cut short would not be those of `offer`."""
        deadline = Deadline.after(self.ends_at - time.time())
        if deadline.expired:
            return None
        fleet, task = with_usual_rules(fleet_of(self.day.case)), plain_task()
        offered, markup_rule, _ = offers_from(self.past, fleet, 1, deadline)
        if deadline.expired:
            return None
        with quietly():
            cleared = clear(self.day.case, offered.offers, engine="embedded")
        market = market_of(self.day.case)
        rules, money = rules_of(self.day.case, market), market.scale.money
        foresight = foresee(task, task.posed(market), rules, deadline.at_most(effort.SECONDS_FOR_A_DAYS_FORESIGHT))
        if deadline.expired:
            return None
        shortfall = settled(market, offered.offers) if market.own_stores else Settled(cleared.profit)
        profit = cleared.profit - shortfall.shortfall_cost
        figures = {
            "profit": profit,
            "truthful_profit": foresight.at_cost * money,
            "markup_profit": settled(market, markup_rule).profit,
            "foresight_profit": max(foresight.reached * money, profit),
            "foresight_bound": max(sum(foresight.bounds.values()) * money, profit),
        }
        if market.own_stores:
            figures |= {"shortfall_mwh": shortfall.shortfall_mwh, "shortfall_cost": shortfall.shortfall_cost}
        notes = [note for note in offered.summary["notes"] if note != ONE_PLAN]
        notes += [note for note in cleared.summary["notes"] if "energy limit" in note]
        notes += [_SHORTFALL.format(*shortfall[1:])] * (shortfall.shortfall_mwh > 0)
        return {
            "day": self.day.name,
            **{name: round(value, 6) if math.isfinite(value) else None for name, value in figures.items()},
            **{name: offered.summary[name] for name in _FORECAST},
            "notes": " ".join(notes) or None,
            "offers": offered.offers.to_dict("list"),
        }
