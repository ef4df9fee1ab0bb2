"""Single periods on arrays. Every period gets a good answer before time goes into a hard proof."""

from functools import partial

import numpy as np

from ....market.islands import islands_of
from ....market.matrix import Vector
from ....market.model import Market
from ....runtime.deadline import Deadline
from ... import effort
from ...subproblem import Span
from ...task import Task
from .. import milp
from ..interface import Crew, Way
from .steps import improve, open_period, prove, try_plans


def _suits(task: Task, market: Market) -> bool:
    if len(market.periods) > 1 or market.hydro or task.form != "tight" or not task.may_take_shortcuts:
        return False
    return all(island.effect is not None for island in islands_of(market))


def _first_step(task: Task, span: Span, deadline: Deadline) -> Span:
    return improve(task, span, deadline) if span.hard else prove(task, span, deadline)


def _from_neighbours(known: list[tuple[float, dict]], task: Task, span: Span, deadline: Deadline) -> Span:
    """Periods with a like demand often share a pattern of congestion."""
    others = sorted(known, key=lambda other: abs(other[0] - _demand(span)))[1 : 1 + effort.NEIGHBOURS]
    blocks = span.market.own_blocks
    plans: list[Vector] = [np.array([outputs.get(index[1:], 0.0) for index in blocks]) for _, outputs in others]
    return try_plans(task, span, plans, deadline) if span.hard and plans else span


def _demand(span: Span) -> float:
    return sum(block.size for blocks in span.market.demand.values() for block in blocks)


def _solve(task: Task, spans: list[Span], crew: Crew) -> list[Span]:
    if any(span.hard and not span.finished for span in spans):
        spans = crew.until(crew.deadline.share(effort.SHARE_FOR_GOOD_OFFERS)).once_each(_first_step, task, spans)
        known = [
            (_demand(span), {index[1:]: span.best.values["output"][index] for index in span.market.own_blocks})
            for span in spans
            if span.best
        ]
        soon = crew.until(crew.deadline.share(effort.SHARE_FOR_NEIGHBOURS))
        spans = soon.once_each(partial(_from_neighbours, known), task, spans)
    return crew.sharing_the_time(prove, task, spans)


def _solved_for_export(task: Task, span: Span, deadline: Deadline) -> Span:
    if span.finished:
        return span
    return prove(task, improve(task, span, deadline) if span.hard else span, deadline, effort.NODES_IN_A_RENDER)


def _prove_ranges(task: Task, spans: list[Span], crew: Crew) -> list[Span]:
    """A small model is exported with all that its proved ranges hold. A large one is drawn close around its optimum."""
    if all(span.market.block_count <= effort.SMALL_SPAN_BLOCKS for span in spans):
        return milp.WAY.prove_ranges(task, [span.unpinned() for span in spans], crew)
    return crew.each(_solved_for_export, task, spans)


WAY = Way(_suits, open_period, _solve, _prove_ranges)
