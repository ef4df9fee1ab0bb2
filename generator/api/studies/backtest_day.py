"""One day of a backtest. It carries all that it needs, so a worker needs no shared disk."""

import math
import time
from dataclasses import dataclass

from ...ampl.rendering.library import Templates
from ...case.history.day import Day
from ...case.history.fleet import fleet_of
from ...market.from_case import market_of
from ...results.from_clearing import Settled, profit_of_offers, settled
from ...results.past_days import ONE_PLAN
from ...runtime.deadline import Deadline
from ...solving import effort
from ...solving.scenarios.foresight import foresee
from ...solving.scenarios.from_case import rules_of
from ..clearing import clear_under
from ..past_days import offers_from, with_usual_rules
from ..scenario_edits import task_for_submissions
from .resuming import Row, quietly

_FORECAST = ("expected_gain", "expected_gain_low", "expected_gain_high", "method")
_SHORTFALL = "The stores could not follow the accepted steps by {:,.1f} MWh. Settling that cost {:,.2f}."


@dataclass(frozen=True)
class DayRun:
    past: list[Day]
    day: Day
    ends_at: float  # by the wall clock, which the machines of a cluster share
    templates: Templates

    def __call__(self) -> Row | None:
        """None if time ran out. Offers that were cut short would not be those of `offer`."""
        deadline = Deadline.after(self.ends_at - time.time())
        if deadline.expired:
            return None
        fleet, market = with_usual_rules(fleet_of(self.day.case)), market_of(self.day.case)
        with quietly():
            offered, markup_rule, _ = offers_from(self.past, fleet, self.templates, 1, deadline)
            if deadline.expired:
                return None
            task = task_for_submissions(self.templates, [market], 1)
            cleared = clear_under(self.day.case, offered.offers, task.templates, "embedded")
        rules, money = rules_of(self.day.case, market), market.scale.money
        foresight = foresee(task, task.posed(market), rules, deadline.at_most(effort.SECONDS_FOR_A_DAYS_FORESIGHT))
        if deadline.expired:
            return None
        shortfall = settled(market, offered.offers) if market.own_stores else Settled(cleared.profit)
        profit = cleared.profit - shortfall.shortfall_cost
        figures = {
            "profit": profit,
            "truthful_profit": foresight.at_cost * money,
            "markup_profit": settled(market, markup_rule).profit
            if task.edits.model_is_bundled
            else profit_of_offers(market, markup_rule, task.templates, task.edits),
            "foresight_profit": max(foresight.reached * money, profit),
            "foresight_bound": max(sum(foresight.bounds.values()) * money, profit),
        }
        if market.own_stores:
            figures |= {"shortfall_mwh": shortfall.shortfall_mwh, "shortfall_cost": shortfall.shortfall_cost}
        notes = [note for note in offered.summary["notes"] if note != ONE_PLAN]
        notes += [note for note in cleared.summary["notes"] if "energy limit" in note or "limit of the company" in note]
        notes += [_SHORTFALL.format(*shortfall[1:])] * (shortfall.shortfall_mwh > 0)
        return {
            "day": self.day.name,
            **{name: round(value, 6) if math.isfinite(value) else None for name, value in figures.items()},
            **{name: offered.summary[name] for name in _FORECAST},
            "notes": " ".join(notes) or None,
            "offers": offered.offers.to_dict("list"),
        }
