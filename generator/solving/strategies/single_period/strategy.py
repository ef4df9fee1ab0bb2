"""Single periods on arrays. Every period gets a good answer before time goes into a hard proof."""

import math
from functools import partial

import numpy as np

from ....market.islands import islands_of
from ....market.matrix import Vector
from ....market.model import Market
from ....market.outcomes import Outcome
from ....market.records import Index
from ....runtime.deadline import Deadline
from ... import effort
from ...certificate import tested_again
from ...driver import Schedule, Step, Strategy
from ...heuristics.climbing import restarts_for
from ...subproblem import Subproblem, Task
from .. import milp
from .proof import bound_roughly, prove
from .steps import improve, start_period, try_plans


def _suits(task: Task, market: Market) -> bool:
    if not market.is_one_free_period or task.form != "tight" or not task.may_take_shortcuts:
        return False
    return all(island.effect is not None for island in islands_of(market))


def _first_step(restarts: int, task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    return improve(task, subproblem, deadline, restarts) if subproblem.hard else prove(task, subproblem, deadline)


def _from_neighbours(
    known: list[tuple[float, dict]], task: Task, subproblem: Subproblem, deadline: Deadline
) -> Subproblem:
    """Periods with a like demand often share a pattern of congestion."""
    others = sorted(known, key=lambda other: abs(other[0] - _demand(subproblem)))[1 : 1 + effort.NEIGHBOURS]
    blocks = subproblem.market.trades
    plans: list[Vector] = [np.array([outputs.get(index[1:], 0.0) for index in blocks]) for _, outputs in others]
    return try_plans(task, subproblem, plans, deadline) if subproblem.hard and plans else subproblem


def _demand(subproblem: Subproblem) -> float:
    return sum(block.size for blocks in subproblem.market.demand.values() for block in blocks)


def _own_outputs(subproblem: Subproblem, outcome: Outcome) -> dict[Index, float]:
    """By unit and block, so that another period can try them."""
    market = subproblem.market
    return {index[1:]: mw for index, mw in zip(market.trades, market.traded(outcome.values), strict=True)}


def _solve(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    waiting = sum(not subproblem.finished for subproblem in subproblems)
    if schedule.deadline.remaining * schedule.workers.count < effort.SECONDS_TO_PROVE_A_PERIOD * waiting:
        subproblems = schedule.once_each(bound_roughly, task, subproblems, generosity=math.inf)
    hard = sum(subproblem.hard and not subproblem.finished for subproblem in subproblems)
    if hard and 2 * waiting <= schedule.workers.count:
        soon = schedule.until(schedule.deadline.share(effort.SHARE_BEFORE_A_PROOF_BESIDE))
        subproblems = soon.once_each(partial(_first_step, effort.LEAST_CLIMBS_IN_VAIN), task, subproblems)
        return _side_by_side(task, subproblems, schedule)
    if hard:
        soon = schedule.until(schedule.deadline.share(effort.SHARE_FOR_GOOD_OFFERS))
        subproblems = soon.once_each(partial(_first_step, restarts_for(hard)), task, subproblems)
        known = [(_demand(each), _own_outputs(each, each.best)) for each in subproblems if each.best]
        soon = schedule.until(schedule.deadline.share(effort.SHARE_FOR_NEIGHBOURS))
        subproblems = soon.once_each(partial(_from_neighbours, known), task, subproblems)
    # The widest gaps take longest, and a core would idle at the end if they came last.
    return schedule.sharing_the_time(prove, task, sorted(subproblems, key=lambda each: each.profit - each.bound))


def _side_by_side(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """With two cores for each period, one proves while the other climbs on."""
    known, deadline = list(subproblems), schedule.deadline
    proving = {at for at, subproblem in enumerate(known) if not subproblem.finished}
    steps: dict[str, Step[Subproblem]] = {
        "proof": prove,
        "climbs": partial(improve, restarts=effort.CLIMBS_IN_VAIN, seed=1),
    }
    jobs = [((at, name), partial(step, task, known[at], deadline)) for at in proving for name, step in steps.items()]
    for (at, name), found in schedule.workers.run(jobs, deadline):
        known[at] = found.with_answer(known[at].best) if name == "proof" else known[at].with_answer(found.best)
        schedule.report(known[at])
        if name == "proof" and found.finished:
            proving.remove(at)
        if not proving:
            schedule.workers.stop()
    return [tested_again(task, subproblem) for subproblem in known]


def _solved_for_export(task: Task, subproblem: Subproblem, deadline: Deadline) -> Subproblem:
    if subproblem.finished:
        return subproblem
    if subproblem.hard:
        subproblem = improve(task, subproblem, deadline, effort.LEAST_CLIMBS_IN_VAIN)
    return prove(task, subproblem, deadline, effort.NODES_IN_A_RENDER)


def _prove_ranges(task: Task, subproblems: list[Subproblem], schedule: Schedule) -> list[Subproblem]:
    """A small model is exported with all that its proved ranges hold. A large one is drawn close around its optimum."""
    if all(subproblem.market.block_count <= effort.SMALL_SUBPROBLEM_BLOCKS for subproblem in subproblems):
        return milp.STRATEGY.prove_ranges(task, [subproblem.unpinned() for subproblem in subproblems], schedule)
    return schedule.each(_solved_for_export, task, subproblems)


STRATEGY = Strategy(_suits, start_period, _solve, _prove_ranges)
