"""Choosing a method by leaving days out, and judging that choice on days that had no part in it.

The best of several methods looks better than it is on the days that chose it. So the forecast of the gain leaves out
each fold in turn, chooses again among the rest, and takes what that choice earns in the fold (nested cross-validation).
"""

import math
from functools import partial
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
from .methods import AT_COST, Markup, Method, methods_for
from .stores import StorePlanner, gain_of_a_plan
from .trials import run_trials

LEAST_DAYS_FOR_A_FORECAST = 3  # one to fit, one to choose and one to judge
CHANCE_WITHIN_THE_RANGE = 0.8


class Choice(NamedTuple):
    """In working units."""

    method: Method
    submission: Submission
    markup_rule: Submission  # with the slope that did best, to compare with
    scores: dict[Method, float]  # the mean gain of those that competed, on days left out
    judged_gains: Vector | None  # by day, of the choice that was made without it
    periods_tried: int  # fewer than all if time ran out


def choose(task: Task, markets: list[Market], rules: Rules, workers: Workers, deadline: Deadline) -> Choice:
    """`markets` are the past days, each with the company's fleet."""
    rules, count = rules_as_seller(markets, rules), min(len(markets), effort.MOST_FOLDS)
    folds, steps = np.arange(len(markets)) * count // len(markets), StoreSteps()
    of_the_stores = np.zeros(len(markets))
    if markets[0].own_stores:
        planner = StorePlanner(markets, rules)
        steps = planner.steps(folds >= 0)
        if count > 1:
            without = [planner.steps(folds != fold) for fold in range(count)]
            trials = (
                partial(gain_of_a_plan, task, market, without[fold], rules)
                for market, fold in zip(markets, folds, strict=True)
            )
            of_the_stores += workers.map(trials)
    choice = _choose_curves(
        task, [as_seller(market, steps, rules) for market in markets], rules, folds, workers, deadline
    )
    return choice._replace(
        submission=as_submitted(choice.submission, steps),
        markup_rule=as_submitted(choice.markup_rule, steps),
        scores={method: score + of_the_stores.mean() for method, score in choice.scores.items()},
        judged_gains=None if choice.judged_gains is None else choice.judged_gains + of_the_stores,
    )


def _choose_curves(
    task: Task, markets: list[Market], rules: Rules, folds: np.ndarray, workers: Workers, deadline: Deadline
) -> Choice:
    days = [{t: residual_demand(market, t) for t in market.periods} for market in markets]
    methods = methods_for(markets[0], days)
    subproblems = common_subproblems(task.edits, [task.posed(market) for market in markets])
    trials = workers.map(
        partial(run_trials, task, each, rules, days, methods, folds.tolist(), deadline) for each in subproblems
    )

    def whole(at: int) -> Submission:
        return {key: curve for trial in trials for key, curve in trial.submissions[at].items()}

    tried = sum(
        len(each[0].periods) for each, trial in zip(subproblems, trials, strict=True) if trial.gains is not None
    )
    if not tried:
        return Choice(AT_COST, whole(0), whole(0), {}, None, 0)
    gains = np.sum([trial.gains for trial in trials if trial.gains is not None], axis=0)
    scores = scores_of(methods, gains[:, folds, np.arange(len(days))])
    chosen, markup = max(scores, key=scores.__getitem__), list(scores)[1]
    judged = judged_gains(methods, gains, folds) if tried == len(markets[0].periods) else None
    named = {methods[at]: score for at, score in scores.items()}
    return Choice(methods[chosen], whole(chosen), whole(markup), named, judged, tried)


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
