"""The search for an equilibrium of one game: best answers in turn, which is also called diagonalisation.

A round begins with every company answering the same offers. That bounds what each could gain, and so proves an
equilibrium if there is one. Otherwise one company moves, and then each of the others in turn if it gains. If the
offers come back to where they were, the search starts afresh from other offers.
"""

import math
import random
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...ampl.rendering.library import Templates
from ...errors import NoLimit
from ...market.model import Market
from ...runtime.deadline import Deadline
from .. import effort
from ..clearing import Clearing
from ..first_clearings import at_cost
from ..task import plain_task
from .answers import Answer, Game
from .conduct import SLIVER, Plan, plan_of
from .payoffs import totals_of


class Ending(Enum):
    CYCLE = "cycle"  # the answers came back to where they had been
    UNSETTLED = "unsettled"  # they were still moving after the most rounds
    UNPROVED = "unproved"  # no company found a gain, but a bound is too wide
    TIME = "time"


@dataclass
class Profile:
    """The offers of all companies, and the answers to them that are known."""

    plan: Plan
    answers: dict[str, Answer] = field(default_factory=dict)


class Question(NamedTuple):
    """The search goes on once these companies' answers are in the profile."""

    profile: Profile
    names: list[str]
    is_a_last_proof: bool = False


class Search:
    def __init__(self, game: Game) -> None:
        self.game, self.names = game, game.companies.names
        self.best, self.starts, self.rounds = Profile(_at_cost(game)), 1, 0
        self.ending = Ending.TIME  # why it has no equilibrium, if it has none

    def excess(self, profile: Profile) -> float:
        """The most that any company could gain, in tolerances. Up to 1 it is an equilibrium."""
        answers = profile.answers
        return max(answers[name].excess(self.game.conduct.tick) if name in answers else math.inf for name in self.names)

    @property
    def is_settled(self) -> bool:
        return self.excess(self.best) <= 1

    def questions(self) -> Iterator[Question]:
        first, chance = self.best.plan, random.Random(0)
        ending = yield from self._from(self.best)
        while not self.is_settled and ending is not Ending.UNPROVED and self.starts < effort.MOST_STARTS:
            self.ending, self.starts = ending, self.starts + 1
            ending = yield from self._from(Profile(_held_back(self.game, first, chance)))
        self.ending = ending

    def _from(self, profile: Profile) -> Generator[Question, None, Ending]:
        visited, polished = list[Profile](), 0
        while len(visited) < effort.MOST_ROUNDS:
            self.rounds += 1
            yield from self._checked(profile)
            self.best = min(profile, self.best, key=self.excess)
            visited.append(profile)
            polished += self.is_settled
            if not (movers := self._movers(profile)) or polished > effort.ROUNDS_OF_POLISH:
                return Ending.UNPROVED
            for name in self._turns(profile, movers, is_first=self.rounds == 1):
                yield from self._ask(profile, [name])
                if (plan := self._move(profile, name)) is not None:
                    profile = Profile(plan)
            if any(_are_alike(profile.plan, earlier.plan) for earlier in visited):
                return Ending.CYCLE
        return Ending.UNSETTLED

    def _checked(self, profile: Profile) -> Iterator[Question]:
        """If time cut an answer short and nothing else stands in the way, it gets nearly all that is left."""
        yield from self._ask(profile, list(self.names))
        tick = self.game.conduct.tick
        cut_short = [name for name, each in profile.answers.items() if not each.is_finished and each.excess(tick) > 1]
        if cut_short and not self._movers(profile):
            yield Question(profile, cut_short, is_a_last_proof=True)

    def _ask(self, profile: Profile, names: list[str]) -> Iterator[Question]:
        while missing := [name for name in names if name not in profile.answers]:
            yield Question(profile, missing)

    def _movers(self, profile: Profile) -> list[str]:
        return [name for name in self.names if self._move(profile, name) is not None]

    def _move(self, profile: Profile, name: str) -> Plan | None:
        """The company's answer, if that gains more than ticks and the solver's gap account for."""
        answer, game = profile.answers[name], self.game
        traders = (game.companies.of_trader[index[1]] for index in game.joint.trades)
        mw = sum(mw for mw, its_name in zip(profile.plan.mw, traders, strict=True) if its_name == name)
        noise = effort.TICKS_WORTH_A_MOVE * game.conduct.tick * mw + plain_task().gap * abs(answer.best)
        gain = answer.best - answer.sure
        return answer.plan if gain > min(noise, answer.tolerance(game.conduct.tick)) else None

    def _turns(self, profile: Profile, movers: list[str], is_first: bool) -> list[str]:
        """Against offers at cost, the company whose answer raises the price most goes first. In one zone under
        `prices` that ends the game: each other company then sells all that pays, and has turned down any higher price.
        Later it is the one that gains most."""
        tick = self.game.conduct.tick

        def urge(name: str) -> float:
            answer = profile.answers[name]
            return sum(answer.plan.prices) if is_first and answer.plan else answer.excess(tick)

        at = self.names.index(max(movers, key=urge))
        return [*self.names[at:], *self.names[:at]]


def _are_alike(one: Plan, other: Plan) -> bool:
    """A circle seldom closes exactly, since each turn takes a sliver or a tick."""
    return all(
        np.allclose(first, second, rtol=effort.ALIKE_WITHIN, atol=least)
        for first, second, least in zip(one, other, (20 * SLIVER, 0.0), strict=True)
    )


def _check_that_prices_have_a_ceiling(joint: Market) -> None:
    """Unless someone must trade at any price, the bids are that ceiling."""
    if joint.has_fixed_quantities and joint.cap == math.inf:
        try:
            at_cost(plain_task(), Clearing(Templates(), plain_task().posed(joint)), Deadline())
        except NoLimit as error:
            if error.price_rises:  # a fall matters only if one company can bring it about, and its answer shows that
                raise


def _at_cost(game: Game) -> Plan:
    _check_that_prices_have_a_ceiling(game.joint)
    clearing = Clearing(Templates(), game.joint)
    if clearing.clear_within_store_rules(clearing.allowed(clearing.costs)) is None:
        clearing = Clearing(Templates(), game.joint)
        clearing.clear_as_asked()
    return _cleared_plan(game, clearing)


def _held_back(game: Game, plan: Plan, chance: random.Random) -> Plan:
    """Each trader's MW in all periods, times a share drawn by chance. That reaches other patterns of congestion."""
    share = {trader: chance.uniform(effort.LEAST_SHARE_AT_A_START, 1.0) for trader in game.companies.of_trader}
    factors = np.array([trade.sign * share[index[1]] for index, trade in game.joint.trades.items()])
    clearing = Clearing(Templates(), game.joint)
    is_cleared = clearing.clear_at(np.maximum(factors * plan.mw, clearing.forced)) is not None
    return _cleared_plan(game, clearing) if is_cleared else plan


def _cleared_plan(game: Game, clearing: Clearing) -> Plan:
    values = clearing.values()
    return plan_of(game.joint, totals_of(game.joint, values), values)
