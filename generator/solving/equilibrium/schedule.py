"""All games of the horizon side by side. The answers that they wait for run on the cores, or on a cluster."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ...errors import PricemakerError, SolveError
from ...runtime.cluster import run_all
from ...runtime.deadline import Deadline
from ...runtime.workers import worth_starting
from .. import effort
from .answers import Game, best_answer, no_answer
from .rounds import Question, Search


@dataclass(frozen=True)
class Round:
    """Where the search for an equilibrium stands. `gain` is the most that a company is known to have left to gain."""

    number: int
    periods_settled: int
    periods: int
    gain: float


def search_all(
    games: list[Game], cores: int, scheduler: str | None, deadline: Deadline, progress: Callable[[Round], None] | None
) -> list[Search]:
    """A company that the deadline leaves no moment to answer may gain any amount."""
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
    _answer(cut_short, cores, None, deadline.at_least(effort.SECONDS_FOR_LAST_ANSWERS), last_moment=True)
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
    """For one answer, when each core has that many to find in turn."""
    if only_proofs:
        return effort.SHARE_FOR_A_LAST_PROOF / turns
    usual = min(effort.SHARE_FOR_AN_ANSWER, effort.SHARE_FOR_ALL_GAMES_TO_ANSWER / turns)
    return usual * (effort.PATIENCE_WITH_A_PROOF if question.is_a_last_proof else 1)


def _round(searches: list[Search], number: int) -> Round:
    settled = sum(len(search.game.joint.periods) for search in searches if search.is_settled)
    answers = ([s.best.answers[name] for s in searches if name in s.best.answers] for name in searches[0].names)
    gain = max(sum(max(answer.best - answer.sure, 0.0) for answer in its) for its in answers)
    periods = sum(len(search.game.joint.periods) for search in searches)
    return Round(number, settled, periods, gain * searches[0].game.joint.scale.money)
