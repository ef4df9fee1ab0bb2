"""Every method's offers, cleared in days that they were not made from."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...market.matrix import Vector
from ...market.model import Market
from ...runtime.deadline import Deadline
from ..residual_demand import Day, residual_demand
from ..scenarios.clearings import ScenarioClearings
from ..scenarios.curves import HAIR, LAST_IN_LINE, Rules, Submission, places_in_line
from ..task import Task
from .at_cost import profit_at_cost
from .auction import Auction, has_one_price
from .methods import Bidder, Markup, Method
from .smoothing import Blur


class Trials(NamedTuple):
    """Of the methods that there was time for: none, the markup rule's slopes, or all."""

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
    """For one subproblem, with its market and its fold on each day. The markup rule is quickest, and comes first."""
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
    """One past day. Many choices of days give the same offers, which are cleared once."""

    def __init__(self, task: Task, market: Market, rules: Rules, most_steps: int) -> None:
        self._gains = dict[tuple, float]()
        self._profit: Callable[[Submission], float]
        if task.edits.model_is_bundled and market.is_one_free_period and has_one_price(market):
            auction, hour = Auction(market, market.periods[0]), residual_demand(market, market.periods[0])
            at_cost = auction.clear(auction.at_cost, hour)
            if at_cost.sold.sum() <= hour.left[0] + HAIR:  # or else the LP says why not
                places = places_in_line(market)  # as in the LP, so that a day scores alike whichever clears it
                nudges = LAST_IN_LINE * np.array([places.get((auction.t, name), 0.0) for name in auction.traders])
                self._profit = lambda submission: auction.clear(submission, hour, nudges).profit
                self._at_cost = at_cost.profit
                return
        clearings = ScenarioClearings(task, [market], rules, most_steps, keeps_the_plan=False)
        self._profit = lambda submission: float(clearings.clear(submission).profits[0])
        self._at_cost = profit_at_cost(task, market)

    def gain(self, submission: Submission) -> float:
        """Minus infinity if the offers break a limit of the company's."""
        if (key := tuple(submission.values())) not in self._gains:
            self._gains[key] = self._profit(submission) - self._at_cost
        return self._gains[key]
