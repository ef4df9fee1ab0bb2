"""Limits on a user's model, so that one which is too large is refused before it fills the memory."""

import math
import operator
import re
from collections.abc import Callable
from functools import partial, reduce

from ...errors import InputError
from ...market.matrix import Matrix
from ...runtime.deadline import Deadline
from ...runtime.workers import WorkerDied, Workers
from ..engines.translator import glpk, translate
from ..language.declarations import Declaration, declarations
from ..language.tree import Node, members
from ..rendering.forms import Problem
from ..rendering.library import Rendered

MOST_DEPTH = 200  # of brackets, or of terms that are added up one by one
MOST_MEMBERS = 5_000_000  # that one statement runs over
MOST_MEGABYTES, MOST_SECONDS = 2000, 60  # to translate a model
_SURELY_SMALL = 1_000_000
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ARITHMETIC |= {"/": operator.truediv, "^": math.pow}


def roots_of(item: Declaration) -> list[Node]:
    values = [item.statement.indexing, *(value for _, value in item.statement.attributes)]
    return [node for node in values if node] + [side for chain in item.chains for side in chain.sides]


def check_depth(model: Rendered, items: tuple[Declaration, ...]) -> None:
    for item in items:
        level, depth = roots_of(item), 0
        while level := [part for node in level for part in node.parts]:
            if (depth := depth + 1) > MOST_DEPTH:
                raise InputError(
                    f"{model.origin(item.first_line)}: {item.name} is nested more than {MOST_DEPTH} deep. Write a long "
                    "row of terms as a sum over a set."
                )


class _Counter:
    """How many members a statement runs over, from its ranges. A set that the data give counts as `unknown`."""

    def __init__(self, problem: Problem, unknown: float) -> None:
        self.unknown, self.sizes = unknown, dict[str, float]()
        given = re.findall(r"\bparam\s+(\w+)\s*(?::=)?\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*;", problem.data)
        self.numbers = {name: float(number) for name, number in given if number.count(".") < 2}

    def most_in(self, item: Declaration) -> float:
        value = next((value for word, value in item.statement.attributes if word in (":=", "default")), None)
        if value and item.kind == "set":
            self.sizes[item.name] = self._size(value)
        if value and item.kind == "parameter" and not item.items and not math.isnan(number := self._number(value)):
            self.numbers.setdefault(item.name, number)
        domain = item.statement.indexing
        inner = max((self._work(node) for node in roots_of(item) if node is not domain), default=1.0)
        return (self._size(domain) if domain and item.kind != "parameter" else 1.0) * inner

    def _work(self, node: Node) -> float:
        inner = max(map(self._work, node.parts), default=1.0)
        if node.kind == "iterated":
            return self._size(node.parts[0]) * self._work(node.parts[1])
        return max(inner, self._size(node)) if node.kind in ("indexing", "cross", "..") else inner

    def _size(self, node: Node) -> float:
        if node.kind == "..":
            first, last, step = (*map(self._number, node.parts), 1.0)[:3]
            count = (last - first) / (step or 1) + 1
            return max(count, 1.0) if not math.isnan(count) else 1.0 if self.unknown == 1 else math.inf
        if node.kind == "indexing":
            sets = (item.parts[1] if members(item) else item for item in node.parts[:-1])
            return math.prod(map(self._size, sets))
        if node.kind == "name":
            return self.sizes.get(node.word, self.unknown)
        if node.kind == "cross":
            return math.prod(map(self._size, node.parts))
        return max(map(self._size, node.parts[:1] if node.kind != "union" else node.parts), default=1.0)

    def _number(self, node: Node) -> float:
        if node.kind == "number":
            return float(node.word.lower().replace("d", "e"))
        if node.kind in _ARITHMETIC:
            try:
                return reduce(_ARITHMETIC[node.kind], map(self._number, node.parts))
            except (ArithmeticError, ValueError):
                return math.nan
        return self.numbers.get(node.word, math.nan) if node.kind == "name" and not node.parts else math.nan


def translated(problem: Problem, deadline: Deadline) -> Matrix:
    """One that may be large is translated in a process of its own, which can be stopped."""
    items, words = declarations(problem.model), problem.data.count(" ") + problem.data.count("\n") + 2
    at_least, at_most = (
        _Counter(problem, 1),
        _Counter(problem, words + problem.data.count(",") + problem.data.count("\t")),
    )
    for item in items:
        if (count := at_least.most_in(item)) > MOST_MEMBERS:
            raise InputError(
                f"{problem.rendered.origin(item.first_line)}: {item.name} runs over {count:.3g} members, and the limit "
                f"is {MOST_MEMBERS:,}."
            )
    if max(map(at_most.most_in, items), default=0) <= _SURELY_SMALL:
        return translate(problem)
    file, soon = problem.rendered.origin(1).partition(", line")[0], deadline.at_most(MOST_SECONDS).at_least(5)
    with Workers(1) as workers:
        for _, found in workers.run([(0, partial(_within_the_memory, problem))], soon, survive=True):
            if isinstance(found, Matrix):
                return found
            if not isinstance(found, WorkerDied):
                raise found
    raise InputError(
        f"{file}: the model is too large. Translating it may take {MOST_MEGABYTES:,} MB and {MOST_SECONDS} s, or the "
        "time limit if that is shorter."
    )


def _within_the_memory(problem: Problem) -> Matrix:
    glpk.glp_mem_limit(MOST_MEGABYTES)
    return translate(problem)
