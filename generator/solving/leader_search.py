"""The search for a leader's best decision: trial decisions, climbs over the pairs, and branching with no big-M."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..ampl.rendering.big_m import BigM
from ..engines.interface import Solution
from ..engines.optima import Unbounded, maximum_of
from ..market.matrix import Vector, columns_not_convex, key_of
from ..market.ranges import round_up
from ..runtime.deadline import Deadline
from ..runtime.workers import Workers, way_to_hand_back, worth_starting
from .bilevel import ZERO, Bilevel
from .certificate import accept, tested_again
from .driver import Driver, Progress
from .leader_forms import as_injections, as_offers
from .subproblem import SHARE_OF_THE_GAP_FOR_A_SOLVER, Basis, Standing, Task

SECONDS_FOR_A_FIRST_ANSWER = 2.0  # past any deadline
SHARE_FOR_A_KNOWN_FORM = 0.8  # of the time left; it mostly ends the search
SHARE_FOR_RESTARTS = 0.1
RESTARTS = 6  # from decisions drawn by chance
FLIPS_WITHOUT_GAIN = 4  # in a row, which end a climb
ROOM_IN_A_BIG_M = 2.0  # times the largest value at the optimum
FEW_PAIRS = 100  # a tree over so few is searched to the end, so that a small problem gets its exact optimum
REASONS_FOR_A_BIG_M = (
    "it holds the optimum, which was proved without it",
    "it holds the best answer found, which is not proved",
)
_GAIN, _EXACT = 1e-9, 1e-7


@dataclass(frozen=True)
class LeaderSubproblem(Standing):
    """A `LeaderSubproblem` is a leader's problem, or one of its independent blocks."""

    problem: Bilevel
    best: Vector | None = None
    number: int = 0
    is_infeasible: bool = False  # that is proved

    @property
    def periods(self) -> tuple[int, ...]:
        return (self.number,)

    @property
    def profit(self) -> float:
        return -math.inf if self.best is None else self.problem.kkt.objective(self.best)

    @property
    def has_proved_ranges(self) -> bool:
        return True

    def with_point(self, z: Vector | None) -> "LeaderSubproblem":
        return replace(self, best=z) if z is not None and self.problem.kkt.objective(z) > self.profit else self


class LeaderSearch(Driver[LeaderSubproblem]):
    """A `LeaderSearch` gives every block an answer first, and then shares the time among their proofs."""

    def __init__(self, task: Task, problem: Bilevel, on_progress: Callable[[Progress], None] | None = None) -> None:
        self.problem, self.blocks = problem, problem.blocks()
        super().__init__(task, dict.fromkeys(range(len(self.blocks)), 1), 1.0, on_progress)
        self.subproblems = {at: LeaderSubproblem(block, number=at) for at, (_, block) in enumerate(self.blocks)}

    def solve(self, cores: int, deadline: Deadline) -> LeaderSubproblem:
        """Return what is known of the whole problem."""
        soon, whole = deadline.at_least(SECONDS_FOR_A_FIRST_ANSWER), self.problem
        first = trial(whole, whole.given, soon)
        if first is not None:
            for at, (columns, _) in enumerate(self.blocks):
                self.subproblems[at] = self.subproblems[at].with_point(first[columns])
        with Workers(worth_starting(min(cores, len(self.blocks)), len(whole.given))) as workers:
            schedule = self.schedule(workers, deadline)
            blocks = schedule.once_each(_explored, self.task, [*self.subproblems.values()], generosity=2)
            blocks = schedule.sharing_the_time(_proved, self.task, blocks)
        self.report()
        known = LeaderSubproblem(whole, is_infeasible=any(each.is_infeasible for each in blocks))
        if all(each.best is not None for each in blocks):
            best = np.zeros(len(whole.given))
            for (columns, _), each in zip(self.blocks, blocks, strict=True):
                best[columns] = each.best
            known = replace(known, best=best)
        bases = [each.proved for each in blocks if each.proved]
        known = replace(known, notes=tuple(dict.fromkeys(note for each in blocks for note in each.notes)))
        if len(bases) < len(blocks):
            return known
        last = max(bases, key=lambda bound: bound.basis is Basis.SOS1)
        return accept(self.task, known, sum(each.bound for each in blocks), last.basis, last.by)


def trial(problem: Bilevel, wanted: Vector, deadline: Deadline) -> Vector | None:
    """Return the response to the allowed decision that is nearest to this one. NaN stands for any value."""
    choices, at = problem.choices, np.flatnonzero(problem.is_leaders & ~np.isnan(wanted))
    if (choices.low > choices.high).any():
        return None
    if not choices.a.shape[0] and not choices.integer.any():
        return problem.response(np.clip(np.nan_to_num(wanted), choices.low, choices.high), deadline)
    count, each = len(at), sparse.eye_array(len(wanted), format="csr")
    wider = choices.extended(-np.ones(2 * count), np.zeros(2 * count), np.full(2 * count, np.inf))
    misses = sparse.hstack([each[at], sparse.eye_array(count), -sparse.eye_array(count)])
    nearest = maximum_of(wider.with_more_rows(misses, wanted[at], wanted[at], "wanted"), deadline)
    return None if nearest is None else problem.response(nearest[: len(wanted)], deadline)


def polished(
    problem: Bilevel, z: Vector, deadline: Deadline, chance: np.random.Generator | None = None
) -> Vector | None:
    """Return the best exact point at which the same sides are zero. Where both are, `chance` frees one of them."""
    slacks, duals = problem.at_sides(z)
    binds = slacks <= duals
    if chance is not None:
        binds = np.where(np.maximum(slacks, duals) <= ZERO, chance.random(len(binds)) < 1 / 2, binds)
    return maximum_of(problem.with_zeros(binds, ~binds).fixing(problem.kkt.integer, np.round(z)), deadline)


def _climbed(problem: Bilevel, z: Vector | None, chance: np.random.Generator, deadline: Deadline) -> Vector | None:
    """Move from one pattern of the pairs to a neighbouring one, until several in a row gain nothing."""
    fruitless, value = 0, problem.kkt.objective
    while z is not None and fruitless < FLIPS_WITHOUT_GAIN and not deadline.expired:
        moved = polished(problem, z, deadline, chance)
        gains = moved is not None and value(moved) > value(z) + _GAIN * (1 + abs(value(z)))
        z, fruitless = (moved, 0) if gains else (z, fruitless + 1)
    return z


def _drawn_decisions(problem: Bilevel, chance: np.random.Generator) -> Iterator[Vector]:
    box, given = problem.choices.folded(), np.nan_to_num(problem.given)
    reach = 1 + 2 * np.abs(np.r_[given, problem.market.cost]).max()
    low, high = (
        np.maximum(box.low, np.minimum(given, box.high) - reach),
        np.minimum(box.high, np.maximum(given, box.low) + reach),
    )
    for _ in range(RESTARTS):
        yield np.where(problem.is_facing, low + (high - low) * chance.random(len(low)), np.nan)


def _mixed(
    task: Task, known: LeaderSubproblem, decisions: list[Vector], chance: np.random.Generator, deadline: Deadline
) -> LeaderSubproblem:
    """Climb, and then give one variable at a time its value in another decision, while that gains."""
    problem, before = known.problem, -math.inf
    while (
        known.best is not None and not known.closed(task.gap) and known.profit > before + task.gap * abs(known.profit)
    ):
        before, known = known.profit, known.with_point(_climbed(problem, known.best, chance, deadline))
        for at in chance.permutation(np.flatnonzero(problem.is_facing)) if decisions else ():
            for value in np.unique(np.round([decision[at] for decision in decisions], 9)):
                assert known.best is not None
                if deadline.expired or known.closed(task.gap):
                    return known
                if abs(value - known.best[at]) > ZERO:
                    wanted = np.where(problem.is_facing, known.best, np.nan)
                    wanted[at] = value
                    known = known.with_point(trial(problem, wanted, deadline))
    return known


def _explored(task: Task, known: LeaderSubproblem, deadline: Deadline) -> LeaderSubproblem:
    """Use a form that a faster search knows, and climb from its decisions and from some drawn by chance."""
    problem, chance, decisions = known.problem, np.random.default_rng(known.number), list[Vector]()
    for known_form in (as_offers, as_injections):
        if found := known_form(task, problem, deadline.share(SHARE_FOR_A_KNOWN_FORM)):
            decisions, soon = found.decisions, deadline.at_least(SECONDS_FOR_A_FIRST_ANSWER / 4)
            for decision in decisions:
                known = known.with_point(trial(problem, decision, soon))
            way_to_hand_back()(known := accept(task, known, found.bound, found.basis, ""))
    is_concave = problem.kkt.hessian is None or not columns_not_convex(-problem.kkt.hessian).any()
    if is_concave or known.best is None:  # each step with products would be a search of its own
        known = _mixed(task, known, decisions, chance, deadline)
        soon = deadline.share(SHARE_FOR_RESTARTS)
        for decision in _drawn_decisions(problem, chance):
            if not known.closed(task.gap) and not soon.expired:
                known = known.with_point(_climbed(problem, trial(problem, decision, soon), chance, soon))
    known = tested_again(task, known)
    return replace(known, finished=known.closed(task.gap))


def _proved(task: Task, known: LeaderSubproblem, deadline: Deadline) -> LeaderSubproblem:
    """Branch on the pairs. SCIP's point counts once it is exact."""
    from ..engines.scip import solve_with_scip  # slow to import

    problem, gap = known.problem, task.gap * SHARE_OF_THE_GAP_FOR_A_SOLVER
    gap = min(gap, _EXACT) if len(problem.sides[0]) <= FEW_PAIRS else gap
    to_beat = known.profit + gap * max(abs(known.profit), 1.0) if known.best is not None else -math.inf
    found = solve_with_scip(problem.kkt, problem.pairs, gap, deadline, to_beat)
    if found.status == "unbounded":
        raise Unbounded
    if found.x is not None:
        soon = deadline.at_least(SECONDS_FOR_A_FIRST_ANSWER / 4)
        exact = polished(problem, found.x, soon)
        known = tested_again(task, known.with_point(problem.response(found.x, soon) if exact is None else exact))
    if found.status == "failed":
        return replace(known.with_note(f"SCIP did not prove a bound. {found.message}".strip()), finished=True)
    known = accept(task, known, found.bound, Basis.SOS1, "scip")
    is_infeasible = found.status == "infeasible" and known.best is None
    return replace(known, finished=found.status != "limit" or known.closed(task.gap), is_infeasible=is_infeasible)


def with_solution(task: Task, known: LeaderSubproblem, solution: Solution) -> LeaderSubproblem:
    """Return what is known once the market has been cleared under the decision that an engine found."""
    if not solution.values:
        return known.with_note(f"AMPL did not solve the written model: {solution.status}. {solution.message}".strip())
    wanted = known.problem.kkt.vector(solution.values)
    z = trial(known.problem, wanted, Deadline.after(SECONDS_FOR_A_FIRST_ANSWER))
    return tested_again(task, known.with_point(z))


def big_m_around(problem: Bilevel, z: Vector) -> BigM:
    """Return big-M values with room for a point. If that is the optimum, they keep it, and they let no false one in."""
    labels, (slacks, duals) = problem.kkt.row_names[problem.sides[0]], problem.at_sides(z)
    families = np.array([key_of(label)[0].removesuffix("_slack_side") for label in labels])
    big_m: BigM = {pair: {} for pair in problem.pairs}
    for pair in big_m if len(labels) else ():
        its = families == pair
        most_slack, most_dual = (side[its].max(initial=0) for side in (slacks, duals))
        ends = [
            round_up(ROOM_IN_A_BIG_M * (most if most > ZERO else every.max()) + 1)
            for most, every in ((most_slack, slacks), (most_dual, duals))
        ]
        big_m[pair] = {key_of(label)[1]: (ends[0], ends[1]) for label in labels[its]}
    return big_m
