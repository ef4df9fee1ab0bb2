"""One company's best answer to the others' offers: a `solve`, and what it says about the company's gain."""

import math
from dataclasses import dataclass, field, replace

from ...ampl.edits.analysis import reduced
from ...market.model import Market
from ...market.records import Values, merge_values
from ...runtime.deadline import Deadline
from .. import certificate
from ..horizon import Horizon
from ..subproblem import Subproblem
from ..task import Task, plain_task
from .companies import Companies, Steps
from .conduct import Conduct
from .payoffs import least_profit
from .plans import Plan, plan_of

SHARE_OF_THE_PROFIT, TICKS = 1e-3, 3  # what a company may still gain in an equilibrium


def tolerance(profit: float, tick: float, mwh_of_capacity: float) -> float:
    return SHARE_OF_THE_PROFIT * abs(profit) + TICKS * tick * mwh_of_capacity


def tested_against(profit: float, bound: float) -> float:
    """A bound below a profit that is reached is a numerical failure, and proves nothing."""
    return math.inf if certificate.refutes(profit, bound) else max(bound, profit)


@dataclass(frozen=True)
class Game:
    """A joint market, whose it is, and how they offer."""

    joint: Market
    companies: Companies
    conduct: Conduct
    task: Task = field(default_factory=plain_task)

    def parts(self) -> list["Game"]:
        whole = reduced(self.joint, self.task.edits)
        parts = whole.independent_parts() if self.task.edits.may_split_the_horizon else [whole]
        return [replace(self, joint=part) for part in parts]

    def steps(self, plan: Plan) -> Steps:
        return self.conduct.steps(self.joint, self.companies, plan)


@dataclass(frozen=True)
class Answer:
    sure: float  # what the company earns as things stand, however ties fall
    subproblems: list[Subproblem]
    plan: Plan | None  # of all companies, if this one were to answer so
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
        """The most that it could gain, in tolerances."""
        gain = self.bound - self.sure if math.isfinite(self.sure) else math.inf
        return gain / max(self.tolerance(tick), 1e-9)


def best_answer(game: Game, plan: Plan, name: str, seconds: float, cores: int) -> Answer:
    """It is given seconds and not a deadline, since it may run on another machine."""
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
    """The most that the company can sell or buy, summed over the periods."""
    of_stores = sum(max(store.power, store.charge_power) for store in market.own_stores.values())
    of_units = sum(block.size + block.out_of_reach for block in market.own_blocks.values())
    return of_units + of_stores * len(market.periods) + sum(b.size for own in market.purchases.values() for b in own)


def _plan_after(game: Game, name: str, faced: Market, steps: Steps, values: Values) -> Plan:
    """The others keep what the operator then takes of their steps."""
    totals, companies = faced.totals_traded(values), game.companies
    for (t, trader, step), piece in steps.pieces.items():
        if companies.of_trader[trader] != name and piece.size > 0:
            totals[t, trader, 1] += values["output"][t, trader, step]
        elif companies.of_trader[trader] != name:
            totals[t, trader, -1] += values["consumption"][t, companies.bidder[trader], step]
    return plan_of(game.joint, totals, values)
