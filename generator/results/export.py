"""The AMPL files of a result, and the checksums that tie the data to the model.

Exported ranges hold for one market only, so the files have checks that stop a run on other data. AMPL cannot hash, so
each check compares a weighted sum of some data with the value that it had.
"""

import math
import operator
import random
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..ampl.evaluator.functions import as_tuple
from ..ampl.language.linear import Declared, dummies_of, with_dummies
from ..ampl.language.parser import declarations
from ..ampl.language.tree import name, text
from ..ampl.rendering import data
from ..ampl.rendering.forms import (
    DATA_FILE,
    MODEL_FILE,
    RUN_FILE,
    Problem,
    declared_parameters,
    model_text,
    parameters_declared,
    with_sizes_as_rendered,
)
from ..ampl.rendering.library import Pair, Rendered, Templates
from ..edits.analysis import reduced
from ..engines.interface import solver_options
from ..market.components.interface import Data, Finite, Members
from ..market.model import Market
from ..market.ranges import Ranges, merge_ranges
from ..solving.formulations import formulate, is_pinned
from ..solving.ranges import ranges_near
from ..solving.subproblem import Subproblem, Task

_WARNING = """\
# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
"""
_ROUNDING = 1e-12  # of the sum of the terms' sizes
_DUMMIES = "sbk"  # the bundled model keeps these for its subscripts, and indexes no family of sets by them
_BAND_AROUND_AN_OPTIMUM = 0.01  # of the mean price: it leaves a solver few binaries, and room for its tolerances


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
    """`_Sums` holds one sum for each set and parameter, as AMPL text and as its terms. A term has the weights of its
    subscripts."""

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


def exported(templates: Templates, market: Market) -> Market:
    """Return the market in the units of its files. A user's templates may hold numbers of unknown units, so their files
    keep the user's."""
    return market if templates.own else market.stated_for_export()


class Export(NamedTuple):
    """`Export` holds what the files of the whole horizon need of its subproblems. That is little enough to send to a
    worker."""

    task: Task
    market: Market
    proved: Ranges | None  # those under which the subproblems were solved
    near: Ranges  # those drawn close around an optimum
    pinned: list[int]  # their periods

    def problem(self) -> Problem:
        if self.proved is None:
            return formulate(self.task, self.market, None)[1]
        templates = self.task.templates
        problem = formulate(self.task, self.market, merge_ranges([self.proved, self.near]))[1]
        return with_checksums(templates, problem, with_sizes_as_rendered(templates, self.market), self.pinned)

    def written(self) -> "Written":
        problem, task = self.problem(), self.task
        return Written(ampl_files(task.templates, problem, task.engine.solver, task.gap), problem.pairs, self.proved)


class Written(NamedTuple):
    files: dict[str, str]
    pairs: tuple[Pair, ...]
    proved: Ranges | None


def export_of(task: Task, market: Market, subproblems: list[Subproblem]) -> Export:
    """Return what the files need of the subproblems. The tight form leaves out the links that cannot bind, and the
    other forms keep all of the paper's model."""
    market = exported(task.templates, market) if task.big_m is None else market
    if task.form == "mpec":
        return Export(task, market, None, Ranges(), [])
    ranges = merge_ranges(subproblem.ranges for subproblem in subproblems if subproblem.ranges)
    if task.form == "tight":
        market = reduced(market, task.edits)
        for index in market.in_every_period(market.linked_units):
            ranges["link_value"].setdefault(index, (0.0, 0.0))  # in a subproblem that does not link this unit
    for pair in model_text(task.templates, "mpec", "open", market.features).pairs if task.edits.idle else ():
        if pair.name not in ranges.pairs and (slacks := task.edits.idle.get(pair.dual.removesuffix("_dual"))):
            ranges.pairs[pair.name] = {index: (slack, 0.0) for index, slack in slacks.items()}
    pinned = [s for s in subproblems if is_pinned(task, s, len(subproblems) == 1) and s.closed(task.gap)]
    near = merge_ranges(
        ranges_near(s.market, s.ranges, s.best.values, _BAND_AROUND_AN_OPTIMUM) for s in pinned if s.ranges and s.best
    )
    return Export(task, market, ranges, near, [t for subproblem in pinned for t in subproblem.market.periods])


def files_of_each(exports: dict[str, Export]) -> dict[str, dict[str, str]]:
    return {name: export.written().files for name, export in exports.items()}


def ampl_files(templates: Templates, problem: Problem, solver: str | None, gap: float) -> dict[str, str]:
    solver = solver or ("scip" if problem.form == "mpec" else "highs")
    options = "" if problem.form == "market" else solver_options(solver, gap)
    rescaled = "price_unit" in declared_parameters(problem.model)
    switches = {"rescaled": rescaled, "scenarios": "scenario_of" in declared_parameters(problem.model)}
    run = templates.text(f"{RUN_FILE}.j2", form=problem.form, solver=solver, solver_options=options, **switches)
    return {MODEL_FILE: problem.model, DATA_FILE: problem.data, RUN_FILE: run}
