"""The AMPL files of a result, and the checksums that tie the data to the model.

Exported ranges hold for one market only, so the files have checks that stop a run on other data. AMPL cannot hash, so
each check compares a weighted sum of some data with the value that it had.
"""

import hashlib
import math
import operator
import random
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..ampl.evaluator.functions import as_tuple
from ..ampl.language.linear import Declared, dummies_of, with_dummies
from ..ampl.language.parser import declarations
from ..ampl.language.tree import name, text
from ..ampl.rendering import data
from ..ampl.rendering.big_m import big_m_values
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
from ..market.components.stores import ONE_WAY
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.ranges import BLOCK_PAIRS, BORDER_PAIRS, BUNDLED_PAIRS, STORE_AND_PURCHASE_PAIRS, Ranges, merge_ranges
from ..market.records import Index, Values, converted
from ..solving.formulations import formulate, is_pinned
from ..solving.ranges import ranges_near
from ..solving.subproblem import Subproblem, Task
from .result import TABLES, Result, as_text

_WARNING = """\
# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
"""
_ROUNDING = 1e-12  # of the sum of the terms' sizes
_DUMMIES = "sbk"  # the bundled model keeps these for its subscripts, and indexes no family of sets by them
_BAND_AROUND_AN_OPTIMUM = 0.01  # of the mean price: it leaves a solver few binaries, and room for its tolerances
_FROM_PRICES = "the largest margin or price gap within the proved price ranges"
_FROM_RENTS = "a larger one would cost more in rents than a profit already reached leaves"
_FROM_LP = "the most that the edited model's LP allows at a profit already reached"
_NO_PROOF = "no finite bound could be proved"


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


def big_m_table(
    market: Market, ranges: Ranges | None, pairs: Iterable[Pair], values: Values, form: str, assumed: float | None
) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    if ranges is not None:
        proved = big_m_values(market, ranges, form == "bigm")
        used = proved if assumed is None else big_m_values(market, ranges, form == "bigm", assumed)
        if form == "tight":
            rows.append(_price_row(market, ranges, values))
        tables = {
            pair: {index: ends for index, ends in used.get(pair.name, {}).items() if ends[1] > 0 or form == "bigm"}
            for pair in pairs
        }
        if any(tables.values()):
            market, values = market.in_user_units(), converted(values, market.scale.variables)
            lp = bundled_lp(market, {}, with_company=False)
            x = lp.vector(values)
            for pair, table in ((pair, table) for pair, table in tables.items() if table):
                found = _slacks(lp, pair.dual, x), values.get(pair.dual, {})
                rows += _pair_rows(market, ranges, pair, table, proved[pair.name], found, assumed)
    frame = pd.DataFrame(rows, columns=TABLES["big_m"].split())
    numeric = ("smallest", "largest", "proved", "nearest")
    texts = {column: as_text(frame[column]) for column in frame.columns if column not in numeric}
    return frame.astype(dict.fromkeys(numeric, "float64")).assign(**texts)


def _where(market: Market, index: Index) -> str:
    return ", ".join(f"period {part}" if isinstance(part, int) else str(market.name_of(part)) for part in index)


def _price_row(market: Market, ranges: Ranges, values: Values) -> tuple[Any, ...]:
    ends = ranges["price"]
    reach = {
        i: abs(2 * values["price"][i] - low - high) / (high - low) for i, (low, high) in ends.items() if high > low
    }
    index = max(reach, key=reach.__getitem__, default=None)
    lowest, highest = min(low for low, _ in ends.values()), max(high for _, high in ends.values())
    lowest, highest = lowest * market.scale.price, highest * market.scale.price
    origin = (
        ("assumed", _NO_PROOF)
        if ranges.assumed
        else ("proved", "no price outside its range can earn a profit already reached")
    )
    nearness = (min(reach[index], 1.0), _where(market, index)) if index else (math.nan, None)
    return "price", "range", lowest, highest, math.nan if ranges.assumed else highest, *origin, *nearness


def _pair_rows(
    market: Market,
    ranges: Ranges,
    pair: Pair,
    used: dict[Index, tuple[float, float]],
    proved: dict[Index, tuple[float, float]],
    in_the_answer: tuple[dict[Index, float], dict[Index, float]],
    assumed: float | None,
) -> list[tuple[Any, ...]]:
    """Return the bounds that were `used` and `proved`, and the answer's values, each of the slack and then of the
    dual."""
    slacks, duals = ([ends[side] for ends in used.values()] for side in (0, 1))
    most_proved = math.nan if ranges.assumed else max(dual for _, dual in proved.values())
    if assumed is not None:
        verdict = "at or above" if assumed >= most_proved else "below"
        origin = (
            "assumed",
            f"set by the user; {_NO_PROOF}" if ranges.assumed else f"set by the user, {verdict} the proved value",
        )
    elif pair.name == ONE_WAY:
        origin = "proved", "the store's power"
    elif ranges.assumed:
        origin = "assumed", _NO_PROOF
    else:
        origin = (
            "proved",
            _FROM_LP
            if pair.name in ranges.pairs
            else _FROM_PRICES
            if pair.name in BLOCK_PAIRS | BORDER_PAIRS | STORE_AND_PURCHASE_PAIRS
            else _FROM_RENTS,
        )
    rows = []
    slack_reason = _FROM_LP if pair.name in ranges.pairs else "the width of the limit, or of the proved range within it"
    slack_origin = ("assumed", _NO_PROOF) if pair.name in ranges.assumed else ("proved", slack_reason)
    for side, sizes, most, why, found in (
        ("slack", slacks, max(slacks), slack_origin, in_the_answer[0]),
        ("dual", duals, most_proved, origin, in_the_answer[1]),
    ):
        shares = {
            index: found[index] / size for index, size in zip(used, sizes, strict=True) if size > 0 and index in found
        }
        index = max(shares, key=shares.__getitem__, default=None)
        nearness = (
            (round(shares[index], 6), _where(market, index) if shares[index] > 0 else None)
            if index
            else (math.nan, None)
        )
        rows.append((pair.name, side, min(sizes), max(sizes), most, *why, *nearness))
    return rows


def _slacks(lp: Matrix, dual: str, x: Vector) -> dict[Index, float]:
    """Return the slacks of the limit that has this dual, which is a row or a bound. A user's own limit has none."""
    limit = dual.removesuffix("_dual")
    variable, _, side = limit.rpartition("_")
    if limit in lp.rows:
        positions, activity = lp.rows[limit], lp.a @ x
        slacks = np.minimum(activity - lp.row_low, lp.row_high - activity)
    else:
        positions = lp.columns.get(variable, {}) if dual in BUNDLED_PAIRS.values() else {}
        slacks = lp.high - x if side == "max" else x - lp.low
    return {index: float(slacks[at]) for index, at in positions.items()}


def fingerprint(files: dict[str, str]) -> str:
    """Return a digest of the model and its data, whatever their line ends."""
    text = "\0".join(files.get(name, "").replace("\r", "") for name in (MODEL_FILE, DATA_FILE))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def with_files(result: Result, files: dict[str, str]) -> Result:
    return replace(result, files=files, summary=result.summary | {"fingerprint": fingerprint(files)})


def has_edited_files(result: Result) -> bool:
    return bool(result.files) and fingerprint(result.files) != result.summary.get(
        "fingerprint", fingerprint(result.files)
    )
