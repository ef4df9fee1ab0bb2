"""Where the search for one submission starts: the offers for the mean forecast, and a plan for the stores."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd

from ..case.scenarios import mean_forecast
from ..errors import InputError, NoOffers, SolveError
from ..market.from_case import market_of
from ..results.from_search import answer_of
from ..results.safe_offers import SafeOffers
from ..runtime.deadline import Deadline
from ..solving import effort
from ..solving.horizon import Horizon
from ..solving.scenarios.as_seller import StoreSteps, seller_key
from ..solving.scenarios.curves import HAIR, Rules, points_of
from ..solving.scenarios.edited import prices_in
from ..solving.scenarios.from_case import Scenarios
from ..solving.scenarios.one_subproblem import Start
from ..solving.scenarios.store_steps import Plan, PooledProfits, at_any_price, extreme_prices, nearest_allowed
from ..solving.scenarios.submission import SubmissionSearch
from ..solving.task import Task


class Forecast(NamedTuple):
    starts: list[Start]
    store_plan: Plan
    offers: pd.DataFrame | None


def offers_for_the_forecast(scenarios: Scenarios, task: Task, jobs: int, deadline: Deadline) -> Forecast:
    """The offers for the mean forecast. As starts: their planned part alone, which keeps the water, and all of them."""
    cases = list(scenarios.cases.values())[: scenarios.fitted]
    market = market_of(mean_forecast(cases, scenarios.objective.probabilities.tolist()), scenarios.scale)
    try:
        values = answer_of(task, market, Horizon(task, market, jobs, None).solve(deadline, with_ranges=False))
    except (InputError, SolveError):  # the mean can force an output, or free a price, in a way that no scenario does
        if len(cases) == len(scenarios.cases) == 1:
            raise
        return Forecast([], {}, None)
    safe = SafeOffers(market, values, scenarios.case.offer_tick)
    starts: list[Start] = []
    for parts, hair in ((("planned",), HAIR), (("planned", "spare"), 0.0)):
        steps: dict[tuple, list[tuple[float, float]]] = {}
        for index, piece in safe.pieces.items():
            if index[2].startswith(parts) and (key := seller_key(market, index[:2])):
                steps.setdefault(key, []).append((safe.asked[index], abs(piece.size)))
        starts.append({key: [(p, mw - hair) for p, mw in points_of(each)] for key, each in steps.items()})
    if task.edits.concern_the_company:
        # A plan that takes any price is the same in every scenario, and keeps the company's limits.
        lowest = min(price for each in scenarios.markets for price in prices_in(each))
        any_price = lowest - abs(lowest) - scenarios.rules.tick
        starts.append({key: [(any_price, points[-1][1] + HAIR)] for key, points in starts[0].items()})
    of_stores = {i[:2]: piece.size for i, piece in safe.pieces.items() if i[1] in market.own_stores}
    return Forecast(starts, of_stores, safe.table())


def best_store_steps(
    scenarios: Scenarios,
    rules: Rules,
    forecast: Forecast,
    search_with: Callable[[StoreSteps], SubmissionSearch],
    deadline: Deadline,
) -> StoreSteps:
    """Each plan is judged with the best of the starts. Past the deadline, the first that can be kept is taken."""
    values: list[tuple[bool, float, StoreSteps]] = []
    for steps in _store_steps(scenarios, rules, forecast.store_plan, deadline):
        if values and deadline.expired:
            break
        with contextlib.suppress(NoOffers):  # some scenario does not take these steps
            search = search_with(steps)
            search.consider(*forecast.starts)
            values.append((search.is_strict, search.value, steps))
    if not values:
        raise SolveError("No plan was found that every scenario takes and that keeps the stores within their limits.")
    return max(values, key=lambda each: each[:2])[2]


def _store_steps(scenarios: Scenarios, rules: Rules, of_the_forecast: Plan, deadline: Deadline) -> Iterator[StoreSteps]:
    """The likeliest first. The forecast's plan ends at corners, where prices are not unique, so it stops short."""
    markets, short = scenarios.markets, rules.quantum or HAIR
    foreseen = {key: math.copysign(max(abs(mw) - short, 0.0), mw) for key, mw in of_the_forecast.items()}
    at_rest, pooled = nearest_allowed(markets[0], {}, rules, Deadline()), None
    if not deadline.expired:
        profits = PooledProfits(markets[: scenarios.fitted], rules)
        pooled = profits.best_plan(scenarios.objective.probabilities, deadline.share(effort.SHARE_FOR_A_POOLED_PLAN))
    wanted = [foreseen, pooled] if len(markets) == 1 else [pooled, foreseen]
    soon = deadline.at_least(effort.SECONDS_TO_ROUND_A_PLAN)
    plans = [*(nearest_allowed(markets[0], plan, rules, soon) if plan else at_rest for plan in wanted), at_rest]
    for at, plan in enumerate(plans):
        if plan is not None and plan not in plans[:at]:
            yield at_any_price(plan, extreme_prices(markets, rules))
