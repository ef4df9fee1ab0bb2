"""Exported files whose ranges hold for one market only: a warning at the top, and checks that stop a run on other data.

AMPL cannot hash, so each check compares a weighted sum of some data with the value that it had.
"""

import math
import operator
import random
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ...market.components.interface import Data, Finite, Members
from ...market.model import Market
from ..evaluator.functions import as_tuple
from ..language.linear import Declared, dummies_of, with_dummies
from ..language.parser import declarations
from ..language.tree import name, text
from . import data
from .forms import Problem, declared_parameters, parameters_declared
from .library import Rendered, Templates

_WARNING = """\
# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
"""
_ROUNDING = 1e-12  # of the sum of the terms' sizes
_DUMMIES = "sbk"  # the bundled model keeps these for its subscripts, and indexes no family of sets by them


def with_checksums(templates: Templates, problem: Problem, market: Market, pinned: list[int]) -> Problem:
    """Return the problem with a check of each set and parameter of the market.

    `pinned` are the periods whose ranges lie close around an optimum.
    """
    market, parameters = market.in_user_units(), declared_parameters(problem.model)
    sums = _Sums({item.name: item.statement for item in declarations(problem.model)})
    for item in [*data.market_data(market), *data.scalars(offer_floor=market.floor, offer_cap=market.cap)]:
        sums.add(item)
    given = {name: values for name, values in parameters_declared(market, parameters).items() if values}
    checks = templates.text(
        "seal.j2",
        sums=sums.texts.items(),
        parameters=[(name, ["t", "u", "b"][: len(next(iter(values)))]) for name, values in given.items()],
    )
    rows = (
        (name, math.fsum(terms), float(f"{_ROUNDING * sum(map(abs, terms)):.1e}")) for name, terms in sums.terms.items()
    )
    statements = [
        data.table("sealed_weight", sums.weights.items(), "SEALED_NAMES"),
        data.table("sealed_sum sealed_within", rows, "SEALED"),
    ]
    for word, values in given.items():
        if () in values:
            statements += data.parameter_data({f"{word}_sealed": values})
        else:
            statements.append(data.table(f"{word}_sealed", ((*i, v) for i, v in values.items()), f"{word}_SEALED"))
    periods = ", ".join(map(str, pinned))
    remark = (
        f"# The ranges lie close around an optimum that was proved beforehand, in periods {periods}.\n"
        if pinned
        else ""
    )
    origins = ("",) * _WARNING.count("\n") + problem.rendered.origins
    return replace(
        problem,
        rendered=Rendered(_WARNING + _before_the_end(problem.model, checks), problem.pairs, origins),
        data=_WARNING + remark + _before_the_end(problem.data, "\n".join(filter(None, statements))),
    )


def _before_the_end(text: str, addition: str) -> str:
    last_lines = text[-200:]
    end = re.search(r"\bend\s*;\s*\Z", last_lines)
    return f"{text[: len(text) - len(last_lines) + end.start()] if end else text}{addition.rstrip()}\n\nend;\n"


class _Sums:
    """One sum for each set and parameter, as AMPL text and as its terms. A term has the weights of its subscripts."""

    def __init__(self, declared: Declared) -> None:
        self.declared, chance = declared, random.Random(0)
        self.weights: dict[str | float, float] = defaultdict(lambda: round(chance.uniform(1, 2), 4))
        self.texts: dict[str, str] = {}
        self.terms: dict[str, list[float]] = {}

    def add(self, item: Data) -> None:
        if isinstance(item, Members):
            head = () if item.subscript is None else (item.subscript,)
            self._add_set(item.name, [self._weight((*head, *as_tuple(member))) for member in item.items])
        elif isinstance(item, Finite):  # one is added, so that a limit of zero differs from none
            terms = [self._weight(index) * (1 + value) for index, value in item.values.items() if math.isfinite(value)]
            self._add_parameter(item.name, "(if abs({0}) < Infinity then 1 + {0})", terms)
        else:
            self._add_columns(item.name.split(), list(item.rows), item.defines)

    def _add_columns(self, names: list[str], rows: list[Sequence[Any]], defines: str) -> None:
        weights = [self._weight(row[: -len(names)]) for row in rows]
        if defines:
            self._add_set(defines, weights)
        for at, word in enumerate(names, start=-len(names)):
            is_text = word in self.declared and self.declared[word].has("symbolic")
            values = (self.weights[row[at]] if is_text else row[at] for row in rows)
            self._add_parameter(
                word, "sealed_weight[{0}]" if is_text else "{0}", list(map(operator.mul, weights, values))
            )

    def _weight(self, subscripts: Iterable[str | float]) -> float:
        return math.prod(map(self.weights.__getitem__, subscripts))

    def _add_set(self, word: str, terms: list[float]) -> None:
        if statement := self.declared.get(word):
            outer, dimension = with_dummies(statement, self.declared), statement.attribute("dimen")
            members = list(_DUMMIES[: int(dimension.word) if dimension else 1])
            itself = text(name(word, *map(name, dummies_of(outer))))
            head = text(outer)[1:-1] + ", " if outer else ""
            member = f"({','.join(members)})" if members[1:] else members[0]
            self._add(word, f"sum {{{head}{member} in {itself}}} {_weights([*dummies_of(outer), *members])}", terms)

    def _add_parameter(self, word: str, pattern: str, terms: list[float]) -> None:
        if statement := self.declared.get(word):
            domain = with_dummies(statement, self.declared)
            value = pattern.format(text(name(word, *map(name, dummies_of(domain)))))
            self._add(word, f"sum {text(domain)} {_weights(dummies_of(domain))} * {value}" if domain else value, terms)

    def _add(self, word: str, total: str, terms: list[float]) -> None:
        self.texts[word] = total
        self.terms.setdefault(word, []).extend(terms)


def _weights(dummies: list[str]) -> str:
    return " * ".join(f"sealed_weight[{dummy}]" for dummy in dummies)
