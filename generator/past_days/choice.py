"""Cross-validation: a method is chosen, and that choice is judged, on days that had no part in it.

The best of several methods looks better than it is on the days that chose it. So the forecast of the gain leaves out
each fold in turn, chooses again among the rest, and takes what that choice earns in the fold (nested cross-validation).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..market.matrix import Vector
from ..market.model import Market, places_in_line
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers
from ..solving.one_price import Day, has_one_price, residual_demand
from ..solving.subproblem import Task
from ..stochastic.clearings import PLANNED, ScenarioClearings, rules_as_seller
from ..stochastic.curves import CORNER_MARGIN_MW, LAST_IN_LINE, Rules, Submission
from ..stochastic.stores import SHARE_FOR_A_POOLED_PLAN
from ..stochastic.submission import common_subproblems
from .methods import AT_COST, Bidder, Blur, Markup, Method, likeliest_markup, methods_for
from .outlook import Auction, Forecast, Outlook, profit_at_cost
from .plans import Basis, Plan, Planner

MOST_FOLDS = 7  # more days than this are left out in runs, so that the time stays linear in them
SHARE_FOR_THE_TRIALS_OF_A_FORECAST = 2 / 3  # of the time left: it is worth more than the pricing
LEAST_DAYS_FOR_A_FORECAST = 3  # one to fit, one to choose and one to judge
CHANCE_WITHIN_THE_RANGE = 0.8
OnTrials = Callable[[int, int], None]  # with the periods tried, and all periods


class Trials(NamedTuple):
    """`Trials` holds the results of the methods that there was time for: none, the markup rule's slopes, or all."""

    submissions: list[Submission]  # from all days
    # Over offering at cost, by method, by a further fold that was left out, and by the day that was cleared. The day's
    # own fold is always left out, and naming it as the further one leaves out no more.
    gains: Vector


def run_trials(
    task: Task,
    markets: list[Market],
    rules: Rules,
    days: list[Day],
    methods: list[Method],
    folds: list[int],
    deadline: Deadline,
) -> Trials:
    """Try the methods on one subproblem, given its market and its fold on each day. The markup rule is quickest, and
    comes first."""
    bidder, count = Bidder(markets[0], rules, days), max(folds) + 1
    replays = [_Replay(task, market, rules, bidder.most_steps) for market in markets if not deadline.expired]
    done = Trials([], np.zeros((0, count, len(days))))
    for kind in (Markup, Blur):
        some = [method for method in methods if isinstance(method, kind)]
        if deadline.expired or (gains := _gains(bidder, replays, some, folds, deadline)) is None:
            break
        submissions = bidder.submissions(some, list(range(len(days))))
        done = Trials(done.submissions + submissions, np.concatenate([done.gains, gains]))
    return done


def _gains(
    bidder: Bidder, replays: list["_Replay"], methods: list[Method], folds: list[int], deadline: Deadline
) -> Vector | None:
    count = max(folds) + 1
    gains = np.full((len(methods), count, len(folds)), np.nan)
    for first, second in [(fold, fold) for fold in range(count)] + list(combinations(range(count), 2)) * (count > 2):
        fitted = [at for at, fold in enumerate(folds) if fold not in (first, second)]
        for number, submission in enumerate(bidder.submissions(methods, fitted)):
            for at in set(range(len(folds))) - set(fitted):
                if deadline.expired:
                    return None
                gains[number, second if folds[at] == first else first, at] = replays[at].gain(submission)
    return gains


class _Replay:
    """`_Replay` is one past day. Many choices of days give the same offers, which are cleared once."""

    def __init__(self, task: Task, market: Market, rules: Rules, most_steps: int) -> None:
        self._gains = dict[tuple, float]()
        self._profit: Callable[[Submission], float]
        if task.edits.model_is_bundled and market.is_one_free_period and has_one_price(market):
            auction, hour = Auction(market, market.periods[0]), residual_demand(market, market.periods[0])
            at_cost = auction.clear(auction.at_cost, hour)
            if at_cost.sold.sum() <= hour.left[0] + CORNER_MARGIN_MW:  # or else the LP says why not
                places = places_in_line(market)  # as in the LP, so that a day scores alike whichever clears it
                nudges = LAST_IN_LINE * np.array([places.get((auction.t, name), 0.0) for name in auction.traders])
                self._profit = lambda submission: auction.clear(submission, hour, nudges).profit
                self._at_cost = at_cost.profit
                return
        clearings = ScenarioClearings(task, [market], rules, most_steps, keeps_the_plan=False)
        self._profit = lambda submission: float(clearings.clear(submission).profits[0])
        self._at_cost = profit_at_cost(task, market)

    def gain(self, submission: Submission) -> float:
        """Return the gain over cost, which is minus infinity if the offers break a limit of the company's."""
        if (key := tuple(submission.values())) not in self._gains:
            self._gains[key] = self._profit(submission) - self._at_cost
        return self._gains[key]


class Choice(NamedTuple):
    """A `Choice` is the method that won, with its offers and scores in working units."""

    method: Method
    submission: Submission
    markup_rule: Submission  # with the slope that did best, to compare with
    scores: dict[Method, float]  # the mean gain of those that competed, on days left out
    judged_gains: Vector | None  # by day, of the choice that was made without it
    periods_tried: int  # fewer than all if time ran out
    untried: tuple[str, ...] = ()  # what else it left no time for


class Planned(NamedTuple):
    """`Planned` holds the plan of the plants and stores, with the choice of how to price the rest."""

    choice: Choice  # its submissions are whole, and its gains include the plan's
    plan: Plan
    basis: Basis | None  # None if there was nothing to plan
    scores: dict[Basis, float]  # like those of the methods
    takers: Plan  # a price taker's corridors, which stand for offering at cost


def choose(
    outlook: Outlook, forecast: Forecast | None, rules: Rules, workers: Workers, deadline: Deadline, progress: OnTrials
) -> Planned:
    markets, days, _ = outlook.past
    rules, count = rules_as_seller(markets, rules), min(len(markets), MOST_FOLDS)
    folds, planner = np.arange(len(markets)) * count // len(markets), Planner(outlook, rules)
    every, soon = folds >= 0, deadline.share(SHARE_FOR_A_POOLED_PLAN)
    (plan, is_planned), basis, gains = planner.plan(every, None, soon), Basis.MAKER, dict[Basis, Vector]()
    with_forecast = forecast is not None and planner.has_work and outlook.trust(every) > 0
    if with_forecast:  # the plan decides what there is to price, so its trials come first
        gains = planner.gains(folds, True, workers, deadline.share(SHARE_FOR_THE_TRIALS_OF_A_FORECAST))
        if gains and gains[Basis.FORECAST].mean() > gains[Basis.MAKER].mean():
            steered, is_steered = planner.plan(every, forecast, deadline.share(SHARE_FOR_A_POOLED_PLAN))
            plan, basis = (steered, Basis.FORECAST) if is_steered else (plan, basis)
    sellers = [plan.restating(market, rules) for market in markets]
    left = [_beside_the_plan(day, seller) for day, seller in zip(days, sellers, strict=True)]
    for_the_rest = (
        replace(rules, max_steps=max(1, rules.max_steps - 1)) if plan.corridors and rules.max_steps else rules
    )
    choice = _choose_curves(outlook.task, sellers, left, for_the_rest, folds, workers, deadline, progress)
    choice = choice._replace(
        submission=plan.submitted(choice.submission), markup_rule=plan.submitted(choice.markup_rule)
    )
    if not planner.has_work:
        return Planned(choice, plan, None, {}, plan)
    untried = {
        "the search for the stores' plan": not is_planned,
        "the trials of the forecast": with_forecast and not gains,
    }
    gains = gains or (planner.gains(folds, False, workers, deadline) if count > 1 else {})
    untried["the trials of the plants' plan" if plan.corridors else "the trials of the stores' plan"] = (
        count > 1 and not gains
    )
    choice = choice._replace(untried=(*choice.untried, *(what for what, is_so in untried.items() if is_so)))
    takers = planner.at_cost(every)
    if not gains:
        return Planned(choice._replace(judged_gains=None), plan, basis, {}, takers)
    of_pricing = choice.scores.get(choice.method, 0.0)
    choice = choice._replace(
        scores={method: score + gains[basis].mean() for method, score in choice.scores.items()},
        judged_gains=None if choice.judged_gains is None else choice.judged_gains + _judged_plans(gains, folds),
    )
    return Planned(choice, plan, basis, {each: of_pricing + gain.mean() for each, gain in gains.items()}, takers)


def _judged_plans(gains: dict[Basis, Vector], folds: np.ndarray) -> Vector:
    """Return each day's gain under the basis that the days outside its fold choose."""
    table = np.array(list(gains.values()))
    return np.array([table[table[:, folds != fold].sum(axis=1).argmax(), day] for day, fold in enumerate(folds)])


def _beside_the_plan(day: Day, seller: Market) -> Day:
    """Return what is left to the company's priced MW, once its plan has been traded."""
    if not any(name.startswith(PLANNED) for name in (*seller.units, *seller.consumers)):
        return day
    sides = ((seller.supply, 1.0), (seller.demand, -1.0))
    sold = {t: sum(s * b.size for side, s in sides for b in side[t] if b.holder.startswith(PLANNED)) for t in day}
    return {t: hour._replace(left=hour.left - sold[t]) for t, hour in day.items()}


def _choose_curves(
    task: Task,
    markets: list[Market],
    days: list[Day],
    rules: Rules,
    folds: np.ndarray,
    workers: Workers,
    deadline: Deadline,
    progress: OnTrials,
) -> Choice:
    """Choose how to price the capacity. Periods that there is no time to try keep the markup rule's offers, which are
    made first."""
    methods, periods = methods_for(markets[0], days), len(markets[0].periods)
    likeliest = likeliest_markup(markets[0], days, methods) if len(days) > 1 else AT_COST
    (at_first,) = Bidder(markets[0], rules, days).submissions([likeliest], list(range(len(days))))
    subproblems = (
        [] if len(days) < 2 or deadline.expired else common_subproblems(task.edits, list(map(task.posed, markets)))
    )
    jobs = (
        (at, partial(run_trials, task, each, rules, days, methods, folds.tolist(), deadline))
        for at, each in enumerate(subproblems)
    )
    found, tried = dict[int, Trials](), 0
    for at, trial in workers.run(jobs, deadline):
        if trial.submissions:
            found[at], tried = trial, tried + len(subproblems[at][0].periods)
            progress(tried, periods)
    if not found:
        return Choice(likeliest, at_first, at_first, {}, None, 0)
    # A period that had time for only some methods would keep all others from the rest.
    count = max(len(trial.submissions) for trial in found.values())
    trials = [trial for _, trial in sorted(found.items()) if len(trial.submissions) == count]
    tried = sum(len(subproblems[at][0].periods) for at in found if len(found[at].submissions) == count)

    def whole(at: int) -> Submission:
        return at_first | {key: curve for trial in trials for key, curve in trial.submissions[at].items()}

    gains = np.sum([trial.gains for trial in trials], axis=0)
    scores = scores_of(methods[:count], gains[:, folds, np.arange(len(days))])
    chosen, markup = max(scores, key=scores.__getitem__), list(scores)[1]
    judged = judged_gains(methods[:count], gains, folds) if tried == periods else None
    named = {methods[at]: score for at, score in scores.items()}
    untried = ("the trials of blurred residual demand",) if count < len(methods) else ()
    return Choice(methods[chosen], whole(chosen), whole(markup), named, judged, tried, untried)


def scores_of(methods: list[Method], gains: Vector) -> dict[int, float]:
    """Score the methods from their gains by method and day. At cost comes first, and so wins a tie. The markup rule
    comes second, with its best slope. It competes as one method, whose score on each day is that of the slope which the
    other days choose."""
    slopes = [at for at, method in enumerate(methods) if isinstance(method, Markup) and method != AT_COST]

    def best_slope(days: Vector) -> int:
        return slopes[int(days[slopes].sum(axis=1).argmax())]

    by_day = [gains[best_slope(np.delete(gains, day, axis=1)), day] for day in range(gains.shape[1])]
    others = {at: float(gains[at].mean()) for at, method in enumerate(methods) if not isinstance(method, Markup)}
    return {0: float(gains[0].mean()), best_slope(gains): float(np.mean(by_day))} | others


def judged_gains(methods: list[Method], gains: Vector, folds: np.ndarray) -> Vector | None:
    if len(folds) < LEAST_DAYS_FOR_A_FORECAST:
        return None
    judged = np.zeros(len(folds))
    for fold in np.unique(folds).tolist():
        scores = scores_of(methods, gains[:, fold, folds != fold])
        judged[folds == fold] = gains[max(scores, key=scores.__getitem__), fold, folds == fold]
    return judged if np.isfinite(judged).all() else None


def forecast(gains: Vector) -> tuple[float, float, float]:
    """Return the mean, and Student's interval for one more day. Markets drift, so a day's weight grows with its
    recency."""
    weights = np.arange(1, len(gains) + 1) / sum(range(len(gains) + 1))
    mean, spread = float(weights @ gains), gains.std(ddof=1) * math.sqrt(1 + weights @ weights)
    reach = float(stdtrit(len(gains) - 1, (1 + CHANCE_WITHIN_THE_RANGE) / 2) * spread)
    return mean, mean - reach, mean + reach
