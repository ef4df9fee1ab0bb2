"""One day of a backtest. It carries all that it needs, so a worker needs no shared disk."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from ...ampl.rendering.library import Templates
from ...case.case import Case, with_tables
from ...case.history.fleet import fleet_of
from ...errors import quoted
from ...market.components.plants import available
from ...market.from_case import market_of
from ...market.matrix import Vector
from ...market.model import Market
from ...results.from_clearing import Settled, profit_of_offers, settled
from ...results.from_scenarios import offers_table
from ...results.midnight import State, starting_from, state_after
from ...results.past_days import ONE_PLAN
from ...runtime.deadline import Deadline
from ...runtime.notes import keeps_warnings
from ...solving import effort
from ...solving.past_days.expectation import lost_to_depth
from ...solving.past_days.plans import planner_of_plants, profit_knowing_the_day
from ...solving.plants.corridors import CorridorSearch
from ...solving.plants.fleet import FINEST_QUANTUM
from ...solving.residual_demand import residual_demand
from ...solving.scenarios.curves import Submission
from ...solving.scenarios.foresight import foresee
from ...solving.scenarios.from_case import rules_of
from ...solving.task import Task
from ..clearing import clear_under
from ..history import PastDay
from ..past_days import Offered, offers_from, with_usual_rules
from ..scenario_edits import task_for_submissions
from .resuming import Row, quietly

_FORECAST = ("expected_gain", "expected_gain_low", "expected_gain_high", "method", "gain_over")
_OF_A_LIMIT = ("energy limit", "limit of the company", " breaks its ")
_SHORTFALL = "The stores could not follow the accepted steps by {:,.1f} MWh. Settling that cost {:,.2f}."


@dataclass(frozen=True)
class DayRun:
    past: list[PastDay]
    today: PastDay
    ends_at: float  # by the wall clock, which the machines of a cluster share
    templates: Templates
    ours: State = field(default_factory=dict)  # how the day before left the plants, under these offers
    takers: State = field(default_factory=dict)  # and under a price taker's plan
    cores: int = 1

    @keeps_warnings  # so that those of its clearings stay out of the summary
    def __call__(self) -> Row | None:
        """None if time ran out. Offers that were cut short would not be those of `offer`."""
        deadline = Deadline.after(self.ends_at - time.time())
        if deadline.expired:
            return None
        case, stopped = _continued(self.today.day.case, self.ours)
        fleet, market = with_usual_rules(fleet_of(case)), market_of(case)
        with quietly():
            offered = offers_from(self.past, fleet, self.today.forecast, self.templates, self.cores, deadline)
            if deadline.expired:
                return None
            task, result = task_for_submissions(self.templates, [market], 1), offered.result
            cleared = clear_under(case, result.offers, task.templates, "embedded")
        compared = _compared(task, case, market, offered, deadline.at_most(effort.SECONDS_FOR_A_DAYS_FORESIGHT))
        takers_case = _continued(self.today.day.case, self.takers)[0]
        takers_profit, takers_sales = _of_a_price_taker(task, takers_case, offered)
        compared |= {} if takers_profit is None else {"truthful_profit": takers_profit}
        if deadline.expired:
            return None
        shortfall = settled(market, result.offers) if market.own_stores else Settled(cleared.profit)
        profit = cleared.profit - shortfall.shortfall_cost
        figures = compared | {name: max(compared[name], profit) for name in ("foresight_profit", "foresight_bound")}
        figures |= {
            "profit": profit,
            "gain_if_deeper": profit - compared["truthful_profit"] - self._lost_to_depth(offered, market, takers_sales),
        }
        if market.own_stores:
            figures |= {"shortfall_mwh": shortfall.shortfall_mwh, "shortfall_cost": shortfall.shortfall_cost}
        notes = [note for note in result.summary["notes"] if note != ONE_PLAN]
        notes += [note for note in cleared.summary["notes"] if any(words in note for words in _OF_A_LIMIT)]
        notes += [_SHORTFALL.format(*shortfall[1:])] * (shortfall.shortfall_mwh > 0)
        notes += [f"Unit {quoted(name)} cannot go on as the day before left it, so it starts off." for name in stopped]
        made = cleared.dispatch.pivot_table("quantity", "period", "unit", "sum").reindex(market.periods).fillna(0.0)
        power = offered.outlook.past.markets[0].scale.power
        return {
            "ours": state_after(case, {str(name): mw.to_numpy() for name, mw in made.items()}),
            "takers": state_after(takers_case, {market.name_of(name): power * mw for name, mw in takers_sales.items()}),
            "day": self.today.day.name,
            **{name: round(value, 6) if math.isfinite(value) else None for name, value in figures.items()},
            **{name: result.summary[name] for name in _FORECAST},
            **{name: cleared.summary[name] for name in ("starts", "limits_broken") if name in cleared.summary},
            "notes": notes,
            "offers": result.offers.to_dict("list"),
        }

    def _lost_to_depth(self, offered: Offered, market: Market, compared: dict[str, Vector]) -> float:
        scale, whole = offered.outlook.past.markets[0].scale, self.today.hours
        hours = whole or {t: residual_demand(market.in_user_units(), t) for t in market.periods}
        day = {t: hour.rescaled(1 / scale.price, 1 / scale.power) for t, hour in hours.items()}
        return scale.money * lost_to_depth(offered.planned.choice.submission, compared, offered.outlook.auctions, day)


def _continued(case: Case, state: State) -> tuple[Case, list[str]]:
    """Return the day as it starts from this state, and the plants that cannot go on from it, as in an outage."""
    if not state:
        return case, []
    market, stopped = market_of(starting_from(state, case)), []
    for name, plant in market.plants.items():
        search = CorridorSearch(plant, available(market, name), FINEST_QUANTUM, is_a_schedule=True)
        if search.best(np.zeros((1, case.periods, len(search.levels))), market.units[name].energy_limit) is None:
            stopped.append(market.name_of(name))
    return starting_from(state | dict.fromkeys(stopped, (math.nan, math.nan)), case), stopped


def _with_simple_bids(case: Case, offered: Offered) -> Market:
    simple = with_tables(case, {}, case.times, operator_keeps_limits=False) if offered.planned.plan.corridors else case
    return market_of(simple, offered.outlook.past.markets[0].scale)


def _of_a_price_taker(task: Task, case: Case, offered: Offered) -> tuple[float | None, dict[str, Vector]]:
    """Return its profit if it has plants to plan, and what it sells, in the offers' working units."""
    market, plan = _with_simple_bids(case, offered), offered.planned.takers
    if not plan.corridors:
        return None, plan.sold_at_cost(task, market)
    planner = planner_of_plants(market, rules_of(with_usual_rules(case), market))
    plan = plan._replace(corridors=planner.corridors(offered.outlook.prices, moves_prices=False))
    return market.scale.money * plan.profit_at_cost(task, market), plan.sold_at_cost(task, market)


def _compared(task: Task, case: Case, market: Market, offered: Offered, deadline: Deadline) -> dict[str, float]:
    """What other ways of offering earn in the day. Foresight's solve knows no plants, and only bounds those."""
    rules, money, planned = rules_of(case, market), market.scale.money, offered.planned

    def earned(submission: Submission) -> float:
        offers = offers_table(offered.outlook.past.markets[0], submission, case.offer_tick)
        return (
            settled(market, offers).profit
            if task.edits.model_is_bundled
            else profit_of_offers(market, offers, task.templates, task.edits)
        )

    foresight = foresee(task, task.posed(market), rules, deadline)
    at_cost, reached = foresight.at_cost * money, foresight.reached * money
    if planned.plan.corridors:
        simple = _with_simple_bids(case, offered)
        of_a_schedule = profit_knowing_the_day(task, simple, rules_of(with_usual_rules(case), simple), deadline)
        reached = simple.scale.money * of_a_schedule
    return {
        "truthful_profit": at_cost,
        "markup_profit": earned(planned.choice.markup_rule),
        "foresight_profit": reached,
        "foresight_bound": sum(foresight.bounds.values()) * money,
    }
