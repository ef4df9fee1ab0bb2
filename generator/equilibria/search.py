"""The search for an equilibrium by best responses in turn, which is also called diagonalisation.

A round begins with every company answering the same offers. That bounds what each could gain, and so shows whether
they are an equilibrium. If not, one company moves, and then each of the others in turn if it gains. If the offers come
back to where they were, the search starts afresh from others.
"""

import contextlib
import itertools
import math
import random
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from ..ampl.rendering.library import Templates
from ..edits.analysis import reduced
from ..engines.optima import extreme_profit, least_along
from ..errors import PricemakerError, SolveError
from ..market.matrix import Vector
from ..market.model import Market, with_own_blocks
from ..market.records import Index, Values, merge_values
from ..runtime.cluster import run_all
from ..runtime.deadline import Deadline
from ..runtime.workers import worth_starting
from ..solving import certificate
from ..solving.case_clearing import CaseClearing, levels_under
from ..solving.case_market import company_in
from ..solving.horizon import Horizon
from ..solving.subproblem import Subproblem, Task, plain_task
from .conduct import Companies, Conduct, JointPlan, Pieces, held_back, plan_at_cost, plan_of

MOST_ROUNDS = 12  # from one start; a game that settles at all nearly always does so sooner
MOST_STARTS = 20  # each after the one before has gone round in a cycle
ROUNDS_OF_POLISH = 3  # after an equilibrium is proved; each brings the quantities several times nearer to their limit
TICKS_WORTH_A_MOVE = 2.1  # on the MW that a company trades: its slivers hold the price only within two
SHARE_FOR_AN_ANSWER = 1 / 16  # of the time left, since a game takes a dozen answers or more
SHARE_FOR_ALL_GAMES_TO_ANSWER = 1 / 4  # of the time left, where there are many games
SHARE_FOR_A_LAST_PROOF = 0.9  # when no company finds a gain, and only the bounds are too wide
SECONDS_FOR_LAST_ANSWERS = 1.5  # after the deadline, so that a small game still gets its bounds
PATIENCE_WITH_A_PROOF = 2  # times an answer's time, while other games still go on
_ROUNDING = 1e-6
SHARE_OF_THE_PROFIT, TICKS = 1e-3, 3  # what a company may still gain in an equilibrium


def least_profit(templates: Templates, joint: Market, companies: Companies, steps: Pieces, name: str) -> float:
    """Return a company's least profit over all optimal clearings. It is minus infinity if it has no limit, or if a
    clearing takes what the company cannot deliver."""
    offered = with_own_blocks(joint, *steps)
    clearing = CaseClearing(templates, offered, with_company=False, asked=steps.asked)
    clearing.clear_as_asked()
    alone = companies.owned_by(joint, [name])
    for x in _hardest_dispatches(alone, clearing):
        if x is None or not can_deliver(alone, offered.totals_traded(clearing.matrix.values(x))):
            return -math.inf
    seller = company_in(companies.owned_by(offered, [name]), clearing.matrix)
    least = extreme_profit(clearing.matrix, clearing.x, clearing.row_duals, seller, best=False)
    return -math.inf if least is None else least


def _hardest_dispatches(alone: Market, clearing: CaseClearing) -> Iterator[Vector | None]:
    """Yield the optimal dispatch that takes least of the stores' plan, and that which takes most from each unit with an
    energy limit."""
    for traders, weight in [(alone.own_stores, 1.0)] + [([unit], -1.0) for unit in alone.own_hydro]:
        weights = np.zeros(len(clearing.x))
        weights[clearing.own] = [weight * (index[1] in traders) for index in clearing.market.trades]
        if traders:
            yield least_along(clearing.matrix, clearing.x, clearing.row_duals, weights)


def can_deliver(alone: Market, totals: dict[Index, float]) -> bool:
    """Return whether a company can deliver these totals. The operator knows neither a company's energy limits nor the
    levels of its stores."""
    for unit in alone.own_hydro:
        if sum(totals[t, unit, 1] for t in alone.periods) > alone.units[unit].energy_limit + _ROUNDING:
            return False
    stores, sides = alone.in_every_period(alone.own_stores), (("mw_discharged", 1), ("mw_charged", -1))
    return not levels_under(alone, {name: {i: totals[*i, sign] for i in stores} for name, sign in sides})[1]


def tolerance(profit: float, tick: float, mwh_of_capacity: float) -> float:
    return SHARE_OF_THE_PROFIT * abs(profit) + TICKS * tick * mwh_of_capacity


def tested_against(profit: float, bound: float) -> float:
    """Return a bound, unless a profit refutes it. A bound below a profit that is reached is a numerical failure, and
    proves nothing."""
    return math.inf if certificate.refutes(profit, bound) else max(bound, profit)


@dataclass(frozen=True)
class Game:
    """`Game` is a joint market, whose it is, and how they offer."""

    joint: Market
    companies: Companies
    conduct: Conduct
    task: Task = field(default_factory=plain_task)

    def parts(self) -> list["Game"]:
        whole = reduced(self.joint, self.task.edits)
        parts = whole.independent_parts() if self.task.edits.may_split_the_horizon else [whole]
        return [replace(self, joint=part) for part in parts]

    def steps(self, plan: JointPlan) -> Pieces:
        return self.conduct.steps(self.joint, self.companies, plan)


@dataclass(frozen=True)
class Answer:
    sure: float  # what the company earns as things stand, however ties fall
    subproblems: list[Subproblem]
    plan: JointPlan | None  # of all companies, if this one were to answer so
    capacity: float

    @property
    def best(self) -> float:
        return sum(subproblem.profit for subproblem in self.subproblems) if self.subproblems else -math.inf

    @property
    def bound(self) -> float:
        bounds = [subproblem.bound for subproblem in self.subproblems]
        return tested_against(self.sure, sum(bounds or [math.inf]))

    @property
    def is_finished(self) -> bool:
        gap = plain_task().gap
        return all(subproblem.finished or subproblem.closed(gap) for subproblem in self.subproblems)

    def tolerance(self, tick: float) -> float:
        return tolerance(self.sure if math.isfinite(self.sure) else 0.0, tick, self.capacity)

    def excess(self, tick: float) -> float:
        """Return the most that it could gain, in tolerances."""
        gain = self.bound - self.sure if math.isfinite(self.sure) else math.inf
        return gain / max(self.tolerance(tick), 1e-9)


def best_answer(game: Game, plan: JointPlan, name: str, seconds: float, cores: int) -> Answer:
    """Return a company's best response. It is given seconds and not a deadline, since it may run on another machine."""
    deadline, steps = Deadline.after(seconds), game.steps(plan)
    faced = game.companies.faced_by(name, game.joint, steps)
    sure = least_profit(game.task.templates, game.joint, game.companies, steps, name)
    subproblems = Horizon(game.task, faced, cores, None).solve(deadline, with_ranges=False)
    found = [subproblem.best.values for subproblem in subproblems if subproblem.best]
    after = _plan_after(game, name, faced, steps, merge_values(found)) if len(found) == len(subproblems) else None
    # The export needs neither the clearing at cost nor its ties, and they would be slow to send back.
    kept = [replace(subproblem, truthful=None, truthful_tie=None) for subproblem in subproblems]
    return Answer(sure, kept, after, capacity_of(faced))


def no_answer(game: Game, name: str) -> Answer:
    return Answer(-math.inf, [], None, capacity_of(game.companies.owned_by(game.joint, [name])))


def capacity_of(market: Market) -> float:
    """Return the most that the company can sell or buy, summed over the periods."""
    of_stores = sum(max(store.power, store.charge_power) for store in market.own_stores.values())
    of_units = sum(block.size + block.out_of_reach for block in market.own_blocks.values())
    return of_units + of_stores * len(market.periods) + sum(b.size for own in market.purchases.values() for b in own)


def _plan_after(game: Game, name: str, faced: Market, steps: Pieces, values: Values) -> JointPlan:
    """Return the joint plan after one company's response. The others keep what the operator then takes of their
    steps."""
    totals, companies = faced.totals_traded(values), game.companies
    for (t, trader, step), piece in steps.pieces.items():
        if companies.of_trader[trader] != name and piece.size > 0:
            totals[t, trader, 1] += values["output"][t, trader, step]
        elif companies.of_trader[trader] != name:
            totals[t, trader, -1] += values["consumption"][t, companies.bidder[trader], step]
    return plan_of(game.joint, totals, values)


class Ending(Enum):
    CYCLE = "cycle"  # the answers came back to where they had been
    UNSETTLED = "unsettled"  # they were still moving after the most rounds
    UNPROVED = "unproved"  # no company found a gain, but a bound is too wide
    TIME = "time"


@dataclass
class Profile:
    """`Profile` holds the offers of all companies, and the answers to them that are known."""

    plan: JointPlan
    answers: dict[str, Answer] = field(default_factory=dict)

    def keep(self, name: str, answer: Answer) -> None:
        """Keep an answer, unless an earlier attempt had both a better answer and a better bound."""
        known = self.answers.get(name)
        if known is None or answer.bound <= known.bound or answer.best > known.best:
            self.answers[name] = answer


class Question(NamedTuple):
    """A `Question` asks for some companies' best responses. The search goes on once these companies' answers are in the
    profile."""

    profile: Profile
    names: list[str]
    is_a_last_proof: bool = False


class Search:
    def __init__(self, game: Game) -> None:
        self.game, self.names = game, game.companies.names
        self.best = self.latest = Profile(plan_at_cost(game.task.templates, game.joint))
        self.rounds = 0
        self.ending = Ending.TIME  # why it has no equilibrium, if it has none

    def excess(self, profile: Profile) -> float:
        """Return the most that any company could gain, in tolerances. Up to 1 it is an equilibrium."""
        answers = profile.answers
        return max(answers[name].excess(self.game.conduct.tick) if name in answers else math.inf for name in self.names)

    @property
    def is_settled(self) -> bool:
        return self.excess(self.best) <= 1

    def consider(self, profile: Profile) -> None:
        is_whole = len(self.best.answers) == len(self.names)
        self.best = (
            self.best if is_whole and self.excess(profile) == math.inf else min(profile, self.best, key=self.excess)
        )

    def questions(self) -> Iterator[Question]:
        for start in itertools.islice(self._starts(), MOST_STARTS):
            self.ending = yield from self._from(start)
            if self.is_settled or self.ending is Ending.UNPROVED:
                return

    def _starts(self) -> Iterator[Profile]:
        """Yield the offers to start from. Firm offers end a tug of war over the price, such as that between a seller
        and a buyer."""
        plan = at_cost = self.best.plan
        yield self.best
        for seed in itertools.count():
            yield Profile(plan._replace(is_firm=True))
            yield Profile(plan := held_back(self.game.task.templates, self.game.joint, at_cost, random.Random(seed)))

    def _from(self, profile: Profile) -> Generator[Question, None, Ending]:
        visited, polished = list[Profile](), 0
        while len(visited) < MOST_ROUNDS:
            self.rounds += 1
            yield from self._checked(profile)
            self.consider(profile)
            visited.append(profile)
            polished += self.is_settled
            if not (movers := self._movers(profile)) or polished > ROUNDS_OF_POLISH:
                return Ending.UNPROVED  # unless it is settled
            for name in self._turns(profile, movers, is_first=self.rounds == 1):
                yield from self._ask(profile, [name])
                if (plan := self._move(profile, name)) is not None:
                    profile = Profile(plan._replace(is_firm=profile.plan.is_firm))
            if any(profile.plan.is_like(earlier.plan) for earlier in visited):
                return Ending.CYCLE
        return Ending.UNSETTLED

    def _checked(self, profile: Profile) -> Iterator[Question]:
        """Ask every company for its response. If time cut an answer short and nothing else stands in the way, it gets
        nearly all that is left."""
        yield from self._ask(profile, list(self.names))
        tick = self.game.conduct.tick
        cut_short = [name for name, each in profile.answers.items() if not each.is_finished and each.excess(tick) > 1]
        if cut_short and not self._movers(profile):
            yield Question(profile, cut_short, is_a_last_proof=True)

    def _ask(self, profile: Profile, names: list[str]) -> Iterator[Question]:
        self.latest = profile
        while missing := [name for name in names if name not in profile.answers]:
            yield Question(profile, missing)

    def _movers(self, profile: Profile) -> list[str]:
        return [name for name in self.names if self._move(profile, name) is not None]

    def _move(self, profile: Profile, name: str) -> JointPlan | None:
        """Return the company's answer, if that gains more than ticks and the solver's gap account for."""
        answer, game = profile.answers[name], self.game
        traders = (game.companies.of_trader[index[1]] for index in game.joint.trades)
        mw = sum(mw for mw, its_name in zip(profile.plan.mw, traders, strict=True) if its_name == name)
        noise = TICKS_WORTH_A_MOVE * game.conduct.tick * mw + plain_task().gap * abs(answer.best)
        gain = answer.best - answer.sure
        return answer.plan if gain > min(noise, answer.tolerance(game.conduct.tick)) else None

    def _turns(self, profile: Profile, movers: list[str], is_first: bool) -> list[str]:
        """Return the order in which the companies move. Against offers at cost, the company whose answer raises the
        price most goes first. In one zone under `prices` that ends the game: each other company then sells all that
        pays, and has turned down any higher price. Later it is the one that gains most."""
        tick = self.game.conduct.tick

        def urge(name: str) -> float:
            answer = profile.answers[name]
            return sum(answer.plan.prices) if is_first and answer.plan else answer.excess(tick)

        at = self.names.index(max(movers, key=urge))
        return [*self.names[at:], *self.names[:at]]


@dataclass(frozen=True)
class Round:
    """A `Round` says where the search for an equilibrium stands. `gain` is the most that a company is known to have
    left to gain."""

    number: int
    periods_settled: int
    periods: int
    gain: float


def search_all(
    games: list[Game], cores: int, scheduler: str | None, deadline: Deadline, progress: Callable[[Round], None] | None
) -> list[Search]:
    """Search every game for an equilibrium. A company that the deadline leaves no moment to answer may gain any
    amount."""
    searches = [Search(game) for game in games]
    cores = worth_starting(cores, sum(game.joint.block_count for game in games))
    asking, reported = {search: search.questions() for search in searches}, 0
    while not deadline.expired:
        waiting = {search: question for search, rest in asking.items() if (question := next(rest, None))}
        finished = min((search.rounds - 1 for search in waiting), default=max(search.rounds for search in searches))
        if progress is not None and finished > reported:
            progress(_round(searches, reported := finished))
        if not waiting:
            break
        _answer(waiting, cores, scheduler, deadline)
    cut_short = {s: Question(s.latest, [name for name in s.names if name not in s.latest.answers]) for s in searches}
    _answer(cut_short, cores, None, deadline.at_least(SECONDS_FOR_LAST_ANSWERS), last_moment=True)
    for search in searches:
        for name in set(search.names) - set(search.latest.answers):
            search.latest.keep(name, no_answer(search.game, name))
        search.consider(search.latest)
    return searches


def _answer(
    waiting: dict[Search, Question], cores: int, scheduler: str | None, deadline: Deadline, last_moment: bool = False
) -> None:
    """Put the answers into their profiles. At the `last_moment` each gets only a first answer and bound."""
    asked = [(search.game, question, name) for search, question in waiting.items() for name in question.names]
    is_alone = len(asked) == 1 and scheduler is None  # then its own solve uses the cores
    left, turns = 0.0 if last_moment else deadline.remaining, math.ceil(len(asked) / max(cores, 1))
    only_proofs = all(question.is_a_last_proof for question in waiting.values())
    runs = {}
    for at, (game, question, name) in enumerate(asked):
        seconds = left * _share_of_the_time(question, turns, only_proofs)
        runs[str(at)] = partial(best_answer, game, question.profile.plan, name, seconds, cores if is_alone else 0)
    with contextlib.closing(run_all(runs, 0 if is_alone else cores, scheduler, deadline)) as finishing:
        for key, answer in finishing:
            if isinstance(answer, BaseException):
                is_explained = scheduler is None or isinstance(answer, PricemakerError)
                raise answer if is_explained else SolveError(f"An answer failed on the cluster ({answer!r}).")
            _, question, name = asked[int(key)]
            question.profile.keep(name, answer)


def _share_of_the_time(question: Question, turns: int, only_proofs: bool) -> float:
    """Return the share of the time for one answer, when each core has that many to find in turn."""
    if only_proofs:
        return SHARE_FOR_A_LAST_PROOF / turns
    usual = min(SHARE_FOR_AN_ANSWER, SHARE_FOR_ALL_GAMES_TO_ANSWER / turns)
    return usual * (PATIENCE_WITH_A_PROOF if question.is_a_last_proof else 1)


def _round(searches: list[Search], number: int) -> Round:
    settled = sum(len(search.game.joint.periods) for search in searches if search.is_settled)
    answers = ([s.best.answers[name] for s in searches if name in s.best.answers] for name in searches[0].names)
    gain = max(sum(max(answer.best - answer.sure, 0.0) for answer in its) for its in answers)
    periods = sum(len(search.game.joint.periods) for search in searches)
    return Round(number, settled, periods, gain * searches[0].game.joint.scale.money)
