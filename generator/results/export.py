"""The three AMPL files of the whole horizon, and the table of the big-M values in them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..ampl.rendering.big_m import big_m_values
from ..ampl.rendering.checksums import with_checksums
from ..ampl.rendering.forms import (
    DATA_FILE,
    MODEL_FILE,
    RUN_FILE,
    Problem,
    declared_parameters,
    model_text,
    with_sizes_as_rendered,
)
from ..ampl.rendering.library import Pair, Templates
from ..edits.analysis import reduced
from ..engines.interface import solver_options
from ..market.components.stores import ONE_WAY
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix, Vector
from ..market.model import Market
from ..market.ranges import BLOCK_PAIRS, BORDER_PAIRS, BUNDLED_PAIRS, STORE_AND_PURCHASE_PAIRS, Ranges, merge_ranges
from ..market.records import Index, Values, converted
from ..solving.formulations import formulate, is_pinned
from ..solving.ranges import ranges_near
from ..solving.subproblem import Subproblem, Task
from .result import TABLES, as_text

_BAND_AROUND_AN_OPTIMUM = 0.01  # of the mean price: it leaves a solver few binaries, and room for its tolerances
_FROM_PRICES = "the largest margin or price gap within the proved price ranges"
_FROM_RENTS = "a larger one would cost more in rents than a profit already reached leaves"
_FROM_LP = "the most that the edited model's LP allows at a profit already reached"
_NO_PROOF = "no finite bound could be proved"


def exported(templates: Templates, market: Market) -> Market:
    """A user's templates may hold numbers of unknown units, so their files keep the user's."""
    return market if templates.own else market.stated_for_export()


class Export(NamedTuple):
    """What the files of the whole horizon need of its subproblems. That is little enough to send to a worker."""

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
    """The tight form leaves out the links that cannot bind. The other forms keep all of the paper's model."""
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
    """The bounds that were `used` and `proved`, and the answer's values, each of the slack and then of the dual."""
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
    """Of the limit that has this dual, which is a row or the bound of a variable. Nothing for a user's own limit."""
    limit = dual.removesuffix("_dual")
    variable, _, side = limit.rpartition("_")
    if limit in lp.rows:
        positions, activity = lp.rows[limit], lp.a @ x
        slacks = np.minimum(activity - lp.row_low, lp.row_high - activity)
    else:
        positions = lp.columns.get(variable, {}) if dual in BUNDLED_PAIRS.values() else {}
        slacks = lp.high - x if side == "max" else x - lp.low
    return {index: float(slacks[at]) for index, at in positions.items()}
