"""Choosing a method by leaving days out, and judging that choice on days that had no part in it.

The best of several methods looks better than it is on the days that chose it. So the forecast of the gain leaves out
each fold in turn, chooses again among the rest, and takes what that choice earns in the fold (nested cross-validation).
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...market.matrix import Vector
from ...market.model import Market
from ...runtime.deadline import Deadline
from ...runtime.workers import Workers
from .. import effort
from ..residual_demand import residual_demand
from ..scenarios.as_seller import StoreSteps, as_seller, as_submitted, rules_as_seller
from ..scenarios.curves import Rules, Submission
from ..scenarios.submission import common_subproblems
from ..task import Task
from .methods import AT_COST, Bidder, Markup, Method, likeliest_markup, methods_for
from .stores import StorePlanner, gains_without_a_fold
from .trials import Trials, run_trials

LEAST_DAYS_FOR_A_FORECAST = 3  # one to fit, one to choose and one to judge
CHANCE_WITHIN_THE_RANGE = 0.8
Progress = Callable[[int, int], None]  # with the periods tried, and all periods


class Choice(NamedTuple):
    """In working units."""

    method: Method
    submission: Submission
    markup_rule: Submission  # with the slope that did best, to compare with
    scores: dict[Method, float]  # the mean gain of those that competed, on days left out
    judged_gains: Vector | None  # by day, of the choice that was made without it
    periods_tried: int  # fewer than all if time ran out
    untried: tuple[str, ...] = ()  # what else it left no time for


def choose(
    task: Task, markets: list[Market], rules: Rules, workers: Workers, deadline: Deadline, progress: Progress
) -> Choice:
    """`markets` are the past days, each with the company's fleet."""
    rules, count = rules_as_seller(markets, rules), min(len(markets), effort.MOST_FOLDS)
    folds = np.arange(len(markets)) * count // len(markets)
    if not markets[0].own_stores:
        sellers = [as_seller(market, {}, rules) for market in markets]
        choice = _choose_curves(task, sellers, rules, folds, workers, deadline, progress)
        return _as_submitted(choice, {})
    planner = StorePlanner(markets, rules)
    steps, is_planned = planner.steps(folds >= 0, deadline.share(effort.SHARE_FOR_A_POOLED_PLAN))
    sellers = [as_seller(market, steps, rules) for market in markets]
    choice = _as_submitted(_choose_curves(task, sellers, rules, folds, workers, deadline, progress), steps)
    choice = choice._replace(untried=choice.untried + ("the search for the stores' plan",) * (not is_planned))
    if count < 2:
        return choice
    if (gains := _gains_of_the_stores(task, planner, markets, folds, workers, deadline)) is None:
        return choice._replace(judged_gains=None, untried=(*choice.untried, "the trials of the stores' plan"))
    return choice._replace(
        scores={method: score + gains.mean() for method, score in choice.scores.items()},
        judged_gains=None if choice.judged_gains is None else choice.judged_gains + gains,
    )


def _as_submitted(choice: Choice, steps: StoreSteps) -> Choice:
    submission, markup_rule = (as_submitted(each, steps) for each in (choice.submission, choice.markup_rule))
    return choice._replace(submission=submission, markup_rule=markup_rule)


def _gains_of_the_stores(
    task: Task, planner: StorePlanner, markets: list[Market], folds: np.ndarray, workers: Workers, deadline: Deadline
) -> Vector | None:
    """By day, of the plan that was made without it."""
    jobs = (
        (
            fold,
            partial(
                gains_without_a_fold, task, planner, folds != fold, list(compress(markets, folds == fold)), deadline
            ),
        )
        for fold in np.unique(folds).tolist()
    )
    by_fold = dict(sorted(workers.run(jobs, deadline)))
    gains = [gain for each in by_fold.values() for gain in each or ()]
    return np.array(gains) if len(gains) == len(markets) else None


def _choose_curves(
    task: Task,
    markets: list[Market],
    rules: Rules,
    folds: np.ndarray,
    workers: Workers,
    deadline: Deadline,
    progress: Progress,
) -> Choice:
    """Periods that there is no time to try keep the markup rule's offers, which are made first."""
    days = [{t: residual_demand(market, t) for t in market.periods} for market in markets]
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
    untried = ("the trials of blurred residual demand",) * (count < len(methods))
    return Choice(methods[chosen], whole(chosen), whole(markup), named, judged, tried, untried)


def scores_of(methods: list[Method], gains: Vector) -> dict[int, float]:
    """From gains by method and day. At cost comes first, and so wins a tie. The markup rule comes second, with its best
    slope. It competes as one method, whose score on each day is that of the slope which the other days choose."""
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
    """The mean, and Student's interval for one more day. Markets drift, so a day's weight grows with its recency."""
    weights = np.arange(1, len(gains) + 1) / sum(range(len(gains) + 1))
    mean, spread = float(weights @ gains), gains.std(ddof=1) * math.sqrt(1 + weights @ weights)
    reach = float(stdtrit(len(gains) - 1, (1 + CHANCE_WITHIN_THE_RANGE) / 2) * spread)
    return mean, mean - reach, mean + reach
