"""The verdict on a model that was written or edited by hand: sound, cuts off, overstates, or unproved."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..ampl.evaluator.limits import file_of
from ..ampl.rendering.forms import DATA_FILE, MODEL_FILE
from ..ampl.rendering.library import Templates
from ..ampl.scripts.reading import Source, model_of, run
from ..edits.analysis import analyse
from ..engines.highs import LinearProgram
from ..errors import InputError, first_few
from ..market.from_case import market_of
from ..market.linear_market import LinearMarket, Point
from ..market.matrix import Mask, Matrix, Vector, families_among, tangent
from ..market.records import Values, converted, merge_values
from ..results.export import exported
from ..results.result import Result
from ..runtime.deadline import Deadline
from ..solving.case_market import linear_market
from ..solving.clearing import best_prices, point_at, supporting_duals
from .cutting_off import Blame, SingleLevel, blame, single_level
from .edited import values_in
from .findings import Audit, Check

_SLACK = 1e-6
_MOST_NAMED = 8
_SAFE_MULTIPLE = 1e4  # of the largest figure. With a tolerance of 1e-6, a hundredth of that figure could then leak
_SHARE_FOR_ITS_OPTIMUM = 2 / 3  # the rest is for finding the rows to blame
_SAME, _PROVED = 2e-6, 1e-4  # as shares of the profit: what counts as equal, and the gap that counts as closed
SECONDS = 120
NAME = "model.mod as edited"


class Support(NamedTuple):
    """`Support` says what prices can pay for a dispatch, in working units."""

    earned: float | None  # the most that the company is paid there, less its cost. None if the dispatch is no clearing
    rows: list[str]
    cause: str = ""


def support_of(market: LinearMarket, x: Vector, claimed: float, tolerance: float) -> Support:
    if market.matrix.hessian is not None:  # at one dispatch the curves are their tangents
        straight, curved = replace(market, matrix=tangent(market.matrix, x * ~market.is_own)), market.curved_cost(x)
        found = support_of(straight, x, claimed + curved, tolerance)
        return found if found.earned is None else found._replace(earned=found.earned - curved)
    matrix, activity = market.matrix, market.matrix.a @ x
    misses = np.maximum(matrix.row_low - activity, activity - matrix.row_high) / (1 + abs(matrix.a) @ np.abs(x) * 1e-3)
    outside = np.maximum(matrix.low - x, x - matrix.high) / (1 + 1e-3 * np.abs(x))
    if broken := [*matrix.row_names[misses > 10 * _SLACK], *matrix.column_names[outside > 10 * _SLACK]]:
        return Support(None, broken, "Its dispatch breaks these limits of the market")
    y = best_prices(market, x)
    earned = None if y is None else market.company.profit(x, y)
    if earned is not None and earned >= claimed - tolerance:
        return Support(earned, [])
    duals = _Duals(market, x)
    if y is not None and (rows := duals.rent_left_out(y, claimed - market.company.profit(x, y), tolerance)):
        return Support(earned, rows, "The excess equals the rent of these limits. Is that missing from its profit?")
    if rows := duals.one_missing_pair(claimed, tolerance):
        return Support(earned, rows, "It needs a price on these limits, which do not bind. Is their pair missing?")
    if earned is not None:
        return Support(
            earned, [], "Its dispatch is a clearing, so look at its objective and at the signs in its stationarity"
        )
    return Support(None, duals.nearest(), "The prices that come nearest to clearing it break the conditions of these")


class _Duals:
    """`_Duals` is an LP over the duals of every row and of the others' bounds, with stationarity and without
    complementarity. Its objective is the profit by strong duality."""

    def __init__(self, market: LinearMarket, x: Vector) -> None:
        self.market, matrix, others = market, market.matrix, ~market.is_own
        lowers, uppers = (np.flatnonzero(others & np.isfinite(end)) for end in (matrix.low, matrix.high))
        self._bounded, self._sides = np.r_[lowers, uppers], np.repeat([1.0, -1.0], [len(lowers), len(uppers)])
        ends = np.r_[matrix.low[lowers], matrix.high[uppers]]
        is_upper = np.isinf(matrix.row_low)
        self._signs, sides = np.where(is_upper, -1.0, 1.0), np.where(is_upper, matrix.row_high, matrix.row_low)
        self.slacks = np.abs(np.r_[matrix.a @ x - sides, x[self._bounded] - ends])
        self.slacks[self.slacks <= _SLACK] = 0.0
        self.names = np.r_[matrix.row_names, matrix.column_names[self._bounded]]
        words = [""] * len(sides) + ["min" if side > 0 else "max" for side in self._sides]
        self.families = np.array(
            [f"{name.partition('[')[0]} {word}" for name, word in zip(self.names, words, strict=True)]
        )
        allowed, count = supporting_duals(market, x), len(self.slacks)
        of_bounds = sparse.csr_array((self._sides, (self._bounded, np.arange(len(ends)))), (len(x), len(ends)))
        is_equation = np.r_[matrix.row_low == matrix.row_high, np.zeros(len(ends), dtype=bool)]
        has_a_dual = np.r_[market.is_known, np.ones(len(ends), dtype=bool)]
        self.lp = Matrix(
            True,
            np.r_[self._signs * sides * market.is_shared - self._signs * market.company.contracted, self._sides * ends],
            market.company.contract_value - float(matrix.cost @ x),
            sparse.hstack([matrix.a.T.multiply(self._signs[None, :]), of_bounds], format="csr"),
            np.where(others, matrix.cost, allowed.row_low),
            np.where(others, matrix.cost, allowed.row_high),
            np.where(is_equation & has_a_dual, -np.inf, 0.0),
            np.where(has_a_dual, np.inf, 0.0),
            np.zeros(count, dtype=bool),
            self.names,
            matrix.column_names,
        )

    def _only_priced_if_binding(self, apart_from: Mask) -> Matrix:
        return replace(self.lp, high=np.where((self.slacks > 0) & ~apart_from, 0.0, self.lp.high))

    def _least_broken(self, lp: Matrix) -> list[str] | None:
        least = LinearProgram(replace(lp, maximise=False, cost=self.slacks, offset=0.0))
        return list(dict.fromkeys(self.names[least.x * self.slacks > _SLACK])) if least.solve() else None

    def one_missing_pair(self, claimed: float, tolerance: float) -> list[str]:
        """Return the pairs whose absence explains a claimed profit. Without the pairs of one family, the model's
        optimum at this dispatch would be that of this LP."""
        found = []
        for family in np.unique(self.families[self.slacks > 0]):
            lp = LinearProgram(without := self._only_priced_if_binding(self.families == family))
            most = lp.objective if lp.solve() else np.inf if lp.unbounded else -np.inf
            if most >= claimed - tolerance and (rows := self._least_broken(without.with_cutoff(claimed - tolerance))):
                found.append((most > claimed + tolerance, rows))
        return [row for is_above, rows in found if is_above == min(found)[0] for row in rows]

    def rent_left_out(self, y: Vector, excess: float, tolerance: float) -> list[str]:
        reduced = (self.market.matrix.cost - y @ self.market.matrix.a)[self._bounded]
        rents = -self.lp.cost * np.r_[self._signs * y, np.maximum(self._sides * reduced, 0)]
        for family in np.unique(self.families[np.abs(rents) > _SLACK]):
            if abs(rents[self.families == family].sum() - excess) <= tolerance:
                return list(self.names[(self.families == family) & (np.abs(rents) > _SLACK)])
        return []

    def nearest(self) -> list[str]:
        rows = self._least_broken(self.lp)
        return rows or list(self.market.matrix.column_names[self.market.company.columns])


class Truth(NamedTuple):
    """`Truth` holds the best that is known of the market itself, in working units."""

    matrix: Matrix
    point: Point
    bound: float
    money: float  # one working unit of it
    support: Callable[[Vector, float, float], Support]  # of a dispatch, given the profit claimed and a tolerance
    to_text: Callable[[Values], Values] = dict  # from the values of the market's matrix to those of the model's
    from_text: Callable[[Values], Values] = dict
    written_as: Mapping[str, str] = {}  # for each side of a constraint that had two, that constraint
    option: str = "--company"  # which states the upper level
    sense: float = 1.0  # minus one if that minimises. The figures above are then negated


@dataclass(frozen=True, repr=False)
class Verdict(Audit):
    """A `Verdict` says whether a hand-written model is sound. `claimed` is the model's optimum, and `proved` the true
    one. Either is None if none was found or proved."""

    verdict: str = "unproved"
    claimed: float | None = None
    proved: float | None = None
    rows: list[str] = field(default_factory=list)
    enough: dict[str, float] = field(default_factory=dict)  # by row, a big-M that is enough
    findings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        names = ("verdict", "claimed", "proved", "rows", "enough", "findings", "passed", "proves", "rests_on")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        claimed, proved = ("none" if value is None else f"{value:,.2f}" for value in (self.claimed, self.proved))
        lines = [f"{'Its optimum':<20}{claimed:>20}", f"{'The true optimum':<20}{proved:>20}", "", *self.findings]
        lines += [*(f"Proved: {text}" for text in self.proves), *(f"Not checked: {text}" for text in self.rests_on)]
        return "\n".join([*lines, f"Verdict: {self.verdict}."])


def verdict_on(single: SingleLevel, truth: Truth, deadline: Deadline) -> Verdict:
    size = _largest_figure(truth)
    single = replace(single, safe_big_m=_SAFE_MULTIPLE * size, option=truth.option)
    found, money = single.solve(single.matrix, deadline.share(_SHARE_FOR_ITS_OPTIMUM)), truth.money
    claimed = None if found.x is None or found.status == "unbounded" else single.matrix.objective(found.x)
    best, tolerance = money * truth.point.profit, _SAME * money * (abs(truth.point.profit) + 100)
    findings, rows, support = [*single.model.notes, *_on_unsafe_big_m(single, size)], list[str](), Support(None, [])
    if single.minimises != (truth.sense < 0):
        verb, taken = ("minimises", "minus the profit") if single.minimises else ("maximises", "minus the leader's")
        findings.append(f"{single.model.file} {verb}, so its objective is taken as {taken}.")
    overstates = found.status == "unbounded" or (
        found.status in ("failed", "infeasible") and single.is_unbounded(deadline)
    )
    if overstates:
        findings.append("Its profit has no limit. Is a rent missing from it, or a pair?")
    elif found.x is not None and claimed is not None:
        support = truth.support(_dispatch(single, truth, found.x), claimed / money, tolerance / money)
        names = (row.partition("[") for row in support.rows)
        support = support._replace(rows=[truth.written_as.get(name, name) + "".join(rest) for name, *rest in names])
        if overstates := bool(support.cause):
            findings += _on_overstating(support, claimed, best, truth, tolerance)
            rows = support.rows
        elif support.earned is not None:
            best = max(best, money * support.earned)
    most = -math.inf if found.status == "infeasible" and not overstates else found.bound
    cuts_off = most < best - tolerance
    fault = (
        _blamed(single, truth, size, tolerance, deadline) if cuts_off or (overstates and claimed is not None) else None
    )
    if cuts_off:
        findings.append(
            "It has no solution."
            if claimed is None
            else f"It cuts off the true optimum, and misses it by {best - claimed:,.2f}."
        )
    elif fault and fault.rows:
        findings.append("It also cuts off the true optimum that was found, though there may be others.")
    findings += _on_cutting_off(single, fault) if fault and (fault.rows or cuts_off) else []
    bound = money * truth.bound
    is_proved = -tolerance <= bound - best <= _PROVED * abs(best) + tolerance
    is_sound = (
        is_proved
        and claimed is not None
        and claimed >= best - tolerance
        and most <= bound + _PROVED * abs(best) + tolerance
    )
    word = "overstates" if overstates else "cuts_off" if cuts_off else "sound" if is_sound else "unproved"
    if word == "unproved":
        findings.append(
            f"Neither fault was shown in the time. The true optimum lies between {truth.sense * best:,.2f} "
            f"and {truth.sense * bound:,.2f}."
        )
    return Verdict(
        [Check("model against its market", "pass" if word == "sound" else "fail", None, " ".join(findings))],
        ["on this data, its optimum is the true one, and its dispatch is a clearing that pays that much."]
        if word == "sound"
        else [],
        ["any other data. A big-M that is enough here, or a missing pair that does no harm here, may fail there."]
        if word == "sound"
        else [],
        verdict=word,
        claimed=None if claimed is None else round(truth.sense * claimed, 6) + 0.0,
        proved=round(truth.sense * best, 6) + 0.0 if is_proved else None,
        rows=rows if overstates else fault.rows if fault else [],
        enough={row: enough for row, (_, enough) in fault.enough.items()} if fault else {},
        findings=findings,
    )


def _dispatch(single: SingleLevel, truth: Truth, x: Vector) -> Vector:
    """Return the market's dispatch at a point of the model. A variable that is in none of the model's rows has no
    value, and is taken as near zero as it may be."""
    declared = {item.name for item in single.model.items if item.kind == "variable"}
    matrix = truth.matrix
    if missing := [name for name in matrix.columns if name not in declared]:
        raise InputError(
            f"{single.model.file}: it has no variable {missing[0]}. It must keep the names of the market's variables."
        )
    for name, positions in matrix.columns.items():
        if (theirs := single.matrix.columns.get(name)) and positions.keys().isdisjoint(theirs):
            raise InputError(f"{single.model.where(name)}: {name} has other subscripts than in the market.")
    at_rest = matrix.values(np.clip(0.0, matrix.low, matrix.high))
    return matrix.vector(merge_values([at_rest, truth.from_text(single.matrix.values(x))]))


def _largest_figure(truth: Truth) -> float:
    """Return the largest quantity or dual at the true optimum, in the units of the text."""
    matrix, point = truth.matrix, truth.point
    tables = [
        *truth.to_text(matrix.values(point.x)).values(),
        *matrix.row_values(point.y).values(),
        *matrix.rates(matrix.objective_unit * (matrix.cost - point.y @ matrix.a)).values(),
    ]
    return max(abs(value) for table in tables for value in table.values()) + 1


def _on_unsafe_big_m(single: SingleLevel, size: float) -> list[str]:
    families = families_among(single.matrix.row_names[single.unsafe_rows(single.matrix)])
    if not families:
        return []
    return [
        "These have a big-M that is unsafe in a solver, which takes a binary near zero for zero: "
        f"{first_few(families, _MOST_NAMED)}. It was treated exactly here. No quantity or price at the optimum is "
        f"above {size:,.0f}."
    ]


def _blamed(single: SingleLevel, truth: Truth, size: float, tolerance: float, deadline: Deadline) -> Blame | None:
    matrix, point, columns = truth.matrix, truth.point, single.matrix.columns
    values = truth.to_text(matrix.values(point.x))
    held = {
        columns[name][i]: value
        for name, table in values.items()
        for i, value in table.items()
        if i in columns.get(name, {})
    }
    positions, numbers = np.array(list(held), dtype=int), np.array(list(held.values()))
    profit = truth.money * point.profit
    return blame(
        single, positions, numbers, (profit - tolerance / 100, profit + tolerance), size, {*matrix.rows}, deadline
    )


def _with_rows(cause: str, rows: list[str]) -> str:
    """Name the rows after the first sentence of a cause."""
    first, _, advice = cause.partition(". ")
    named = f"{first}: {first_few(rows, _MOST_NAMED)}." if rows else f"{first}."
    if not advice:
        return named
    return f"{named} {advice}" if advice.endswith("?") else f"{named} {advice}."


def _on_overstating(support: Support, claimed: float, best: float, truth: Truth, tolerance: float) -> list[str]:
    earned = truth.sense * truth.money * (support.earned or 0.0)
    if truth.option == "--leader":
        gets = "cannot get its outcome" if support.earned is None else f"gets {earned:,.2f} at its outcome"
        lead, beyond = f"It overstates the objective: the leader {gets}.", "beyond the best decision found"
    else:
        cause = f"the most that any offers earn at its dispatch is {earned:,.2f}"
        cause = "no offers make the operator choose its dispatch" if support.earned is None else cause
        lead, beyond = f"It overstates the profit: {cause}.", "more than the best offers found earn"
    above = f" It claims {claimed - best:,.2f} {beyond}." if claimed > best + tolerance else ""
    return [lead + above, _with_rows(support.cause, support.rows)]


def _on_cutting_off(single: SingleLevel, fault: Blame) -> list[str]:
    lines, by_family = [_with_rows(fault.cause, fault.rows)], dict[str, tuple[float, float]]()
    for row, sizes in sorted(fault.enough.items(), key=lambda item: item[1][1]):
        by_family[row.partition("[")[0]] = sizes
    return lines + [
        f"{single.model.where(family)}: {family} has {has:g}, and {enough:g} is enough for this data."
        for family, (has, enough) in by_family.items()
    ]


def check_of_the_files(result: Result, truth: Truth, deadline: Deadline) -> Check:
    try:
        text, data = (file_of(name, result.files.get(name, "")) for name in (MODEL_FILE, DATA_FILE))
        source = Source(text, data=[data])
        model = replace(model_of(source, run(source, deadline), deadline, truth.matrix.columns), notes=[])
        found = verdict_on(single_level(model, deadline), truth, deadline)
    except InputError as error:
        return Check(NAME, "fail", None, str(error))
    said = " ".join(
        [f"model.mod or data.dat has changed since the solve. Its verdict is {found.verdict}.", *found.findings]
    )
    return Check(NAME, "pass" if found.passed else "fail", None, said)


def truth_of_a_case(result: Result) -> Truth | None:
    """Return the result's own answer and bound. Return None unless its model is a linear market."""
    templates, market = Templates(tuple(result.templates.items())), market_of(result.case)
    if not analyse(templates, market, "mpec").is_a_linear_market:
        return None
    linear, money = linear_market(templates, market), market.scale.money
    if (point := point_at(linear, linear.matrix.vector(values_in(linear.matrix, result, market)))) is None:
        return None
    units = (market if result.summary.get("big_m") else exported(templates, market)).scale.variables
    to_text, from_text = (
        partial(converted, factors={n: unit**power for n, unit in units.items()}) for power in (1, -1)
    )
    bound = math.inf if result.bound is None else result.bound / money
    return Truth(linear.matrix, point, bound, money, partial(support_of, linear), to_text, from_text)
