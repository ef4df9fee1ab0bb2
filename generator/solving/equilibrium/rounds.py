"""The search for an equilibrium of one game: best answers in turn, which is also called diagonalisation.

A round begins with every company answering the same offers. That bounds what each could gain, and so shows whether
they are an equilibrium. If not, one company moves, and then each of the others in turn if it gains. If the offers come
back to where they were, the search starts afresh from others.
"""

import itertools
import math
import random
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from .. import effort
from ..task import plain_task
from .answers import Answer, Game
from .plans import Plan, held_back, plan_at_cost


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

    def keep(self, name: str, answer: Answer) -> None:
        """Unless an earlier attempt had both a better answer and a better bound."""
        known = self.answers.get(name)
        if known is None or answer.bound <= known.bound or answer.best > known.best:
            self.answers[name] = answer


class Question(NamedTuple):
    """The search goes on once these companies' answers are in the profile."""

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
        """The most that any company could gain, in tolerances. Up to 1 it is an equilibrium."""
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
        for start in itertools.islice(self._starts(), effort.MOST_STARTS):
            self.ending = yield from self._from(start)
            if self.is_settled or self.ending is Ending.UNPROVED:
                return

    def _starts(self) -> Iterator[Profile]:
        """Firm offers end a tug of war over the price, such as that between a seller and a buyer."""
        plan = at_cost = self.best.plan
        yield self.best
        for seed in itertools.count():
            yield Profile(plan._replace(is_firm=True))
            yield Profile(plan := held_back(self.game.task.templates, self.game.joint, at_cost, random.Random(seed)))

    def _from(self, profile: Profile) -> Generator[Question, None, Ending]:
        visited, polished = list[Profile](), 0
        while len(visited) < effort.MOST_ROUNDS:
            self.rounds += 1
            yield from self._checked(profile)
            self.consider(profile)
            visited.append(profile)
            polished += self.is_settled
            if not (movers := self._movers(profile)) or polished > effort.ROUNDS_OF_POLISH:
                return Ending.UNPROVED  # unless it is settled
            for name in self._turns(profile, movers, is_first=self.rounds == 1):
                yield from self._ask(profile, [name])
                if (plan := self._move(profile, name)) is not None:
                    profile = Profile(plan._replace(is_firm=profile.plan.is_firm))
            if any(profile.plan.is_like(earlier.plan) for earlier in visited):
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
        self.latest = profile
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
