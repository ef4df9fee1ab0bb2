"""The checks of an answer in any labelled market: its KKT conditions, its money, and its offers cleared again."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ..engines.optima import Optimum
from ..market.linear_market import LinearMarket, Positions, Seller, Steps
from ..market.matrix import Mask, Matrix, Vector
from ..results.result import Result
from ..solving.steps import SteppedMarket
from .findings import TOLERANCE, Audit, Check, Residual, judge, refuted, same_sum

GUARANTEE, PROFIT_AT_COST = "offers.csv and guaranteed profit", "profit at cost"
NO_GUARANTEE = Check(GUARANTEE, "skipped", None, "no profit is guaranteed")
COVERED = Check("tables cover the case", "pass", 0.0)
_ROUNDING = 1e-8  # as a share of the figures that a residual is left over from
_WELL_SCALED = 1000  # the largest entry of a row that needs no wider tolerance


@dataclass(frozen=True)
class Claim:
    """`Claim` is an answer as its tables state it, in a market that the audit has built. All is in working units.

    The market's costs are those that the operator counts with the company at cost.
    """

    result: Result
    market: LinearMarket
    money: float  # a working unit of it
    x: Vector
    y: Vector
    asked: Vector  # what the operator counts for each column in the answer. NaN for one that it takes as given
    read_steps: Callable[[], Steps]
    traders: Positions | None = None  # as in `SteppedMarket`
    added: float = 0.0  # to the profit, by templates or by the plants' starts
    bound_duals: tuple[Vector, Vector] | None = None  # of the lower and the upper bounds, if they are stored
    limits: Matrix | None = None  # those that the answer must keep, if they are not the market's
    places: Mapping[str, Callable[[int], str]] = field(default_factory=dict)  # for each family whose names lack them

    @property
    def is_a_solve(self) -> bool:
        return self.result.summary.get("form") != "market"

    @cached_property
    def steps(self) -> Steps:
        return self.read_steps()

    @cached_property
    def stepped(self) -> SteppedMarket:
        return SteppedMarket(self.market, self.steps, self.traders)

    @cached_property
    def at_cost(self) -> Optimum:
        return Optimum(self.market.matrix)

    @cached_property
    def tolerance(self) -> float:
        """Return how far a sum over the whole market may miss, in the user's money."""
        matrix = self.market.matrix
        turnover = (np.abs(np.nan_to_num(self.asked)) + np.abs(self.y) @ abs(matrix.a)) @ np.abs(self.x)
        return self.money * (1e-3 + 5e-8 * float(turnover))

    def missed(self, amount: float, where: str) -> Residual:
        return Residual(self.money * amount, self.tolerance, where)

    def worst(
        self, names: NDArray[np.object_], sizes: Vector, fault: str, scale: Vector | float = 0.0
    ) -> list[Residual]:
        """Return the largest of these misses by row or by column. `scale` is what they are left over from."""
        if not len(sizes):
            return []
        tolerances = np.broadcast_to(TOLERANCE + _ROUNDING * scale, len(sizes))
        at = int(np.argmax(sizes / tolerances))
        where = name = names[at]
        if name in self.places:
            where = f"{name}, {self.places[name](int((names[:at] == name).sum()))}"
        return [Residual(float(np.maximum(sizes[at], 0.0)), tolerances[at], where, f": {fault}")]

    def worst_of_the_company(self, sizes: Vector, fault: str) -> list[Residual]:
        by_column = np.zeros(len(self.x))
        by_column[self.market.company.columns] = sizes
        return self.worst(self.market.matrix.column_names, by_column, fault)

    def by_trader(self, amounts: Vector, columns: Positions | slice = slice(None)) -> Vector:
        """Sum amounts on some of the company's columns, and give each column the sum of its trader."""
        traders = np.arange(len(self.market.signs)) if self.traders is None else self.traders
        return np.bincount(traders[columns], amounts, len(traders)).astype(float)[traders]


def primal_feasibility(claim: Claim, with_own_limits: bool) -> Iterator[Residual]:
    """Yield the worst broken limits. Given offers may break those that only the company knows."""
    market, x = claim.market, claim.x
    lp, is_exempt = claim.limits or market.matrix, np.zeros(len(x), dtype=bool)
    is_exempt[market.company.columns] = ~market.rules.is_offered & (not with_own_limits)
    activity, size = lp.a @ x, np.maximum(_largest_entries(lp.a)[0] / _WELL_SCALED, 1.0)
    beyond = np.where(market.is_known | with_own_limits, np.maximum(lp.row_low - activity, activity - lp.row_high), 0.0)
    yield from claim.worst(lp.row_names, beyond / size, "it is broken", abs(lp.a) @ np.abs(x) / size)
    yield from claim.worst(
        lp.column_names, np.where(is_exempt, 0.0, np.maximum(lp.low - x, x - lp.high)), "it is out of bounds"
    )
    yield from claim.worst(lp.column_names, np.abs(x - x.round()) * lp.integer, "it is not whole")
    if with_own_limits:
        yield from claim.worst_of_the_company(market.both_ways(x), "the store charges and discharges at once")


def _largest_entries(a: sparse.csr_array) -> tuple[Vector, Vector]:
    """Return the largest entry of each row and of each column, or 1 if that is larger."""
    terms, by_row, by_column = a.tocoo(), np.ones(a.shape[0]), np.ones(a.shape[1])
    np.maximum.at(by_row, terms.row, np.abs(terms.data))
    np.maximum.at(by_column, terms.col, np.abs(terms.data))
    return by_row, by_column


class _Conditions:
    """`_Conditions` are the KKT conditions of the operator's LP. The duals of bounds are stored, or are what the rows'
    duals leave."""

    def __init__(self, claim: Claim) -> None:
        self.claim, self.is_chosen, x, y = claim, ~np.isnan(claim.asked), claim.x, claim.y
        self.lp = lp = replace(claim.market.as_the_operator_sees_it(), cost=np.nan_to_num(claim.asked), hessian=None)
        self.by_row, self.by_column = _largest_entries(lp.a)
        self.reduced, self.room = lp.cost - y @ lp.a, np.array([x - lp.low, lp.high - x])
        implied = np.maximum([self.reduced, -self.reduced], 0.0) * (self.room <= TOLERANCE)
        self.of_bounds = np.array(claim.bound_duals or implied) * self.is_chosen

    def dual_feasibility(self) -> Iterator[Residual]:
        claim, lp, y = self.claim, self.lp, self.claim.y
        wrong_way = np.maximum(y * np.isinf(lp.row_low), -y * np.isinf(lp.row_high))
        yield from claim.worst(lp.row_names, wrong_way, "it has a negative price, or a price and no limit")
        yield from claim.worst(lp.column_names, -self.of_bounds.min(axis=0), "a bound has a negative price")
        yield from claim.worst(
            lp.column_names, (self.of_bounds * np.isinf(self.room)).max(axis=0), "it has a price and no bound"
        )

    def stationarity(self) -> list[Residual]:
        lp, left = self.lp, np.abs(self.reduced - self.of_bounds[0] + self.of_bounds[1]) * self.is_chosen
        scale = np.abs(lp.cost) + np.abs(self.claim.y) @ abs(lp.a)
        return self.claim.worst(
            lp.column_names, left / self.by_column, "its cost is not its price", scale / self.by_column
        )

    def complementarity(self) -> Iterator[Residual]:
        claim, lp, activity = self.claim, self.lp, self.lp.a @ self.claim.x
        slack, fault = (
            np.minimum(activity - lp.row_low, lp.row_high - activity) / self.by_row,
            "it has both slack and a price",
        )
        yield from claim.worst(lp.row_names, np.minimum(slack, np.abs(claim.y)), fault)
        yield from claim.worst(lp.column_names, np.minimum(self.room, self.of_bounds).max(axis=0), fault)

    def _dual_objective(self) -> tuple[Vector, Vector]:
        """Return its terms by row and by column, which are the rents with their signs reversed."""
        lp, x, y = self.lp, self.claim.x, self.claim.y
        low, high, sides = (
            np.nan_to_num(each, posinf=0, neginf=0)
            for each in (lp.low, lp.high, np.where(np.isinf(lp.row_low), lp.row_high, lp.row_low))
        )
        of_bounds = self.of_bounds[0] * low - self.of_bounds[1] * high
        return y * sides, np.where(self.is_chosen, of_bounds, self.reduced * x)

    def strong_duality(self) -> list[Residual]:
        gap = float(self.lp.cost @ self.claim.x - sum(map(np.sum, self._dual_objective())))
        return [self.claim.missed(abs(gap), "declared cost against the sum of rents")]

    def linear_profit(self) -> list[Residual]:
        market, x, y, (of_rows, of_columns) = self.claim.market, self.claim.x, self.claim.y, self._dual_objective()
        others = of_rows @ market.is_shared + (of_columns - self.lp.cost * x) @ ~market.is_own
        miss = abs(others - (market.company.paid @ y) @ market.company.sold(x))
        return [self.claim.missed(miss, "welfare less rents against price x output less cost")]

    def cleared_again(self) -> list[Residual]:
        least = Optimum(self.lp.fixing(~self.is_chosen, self.claim.x)).x
        return [
            self.claim.missed(
                abs(float(self.lp.cost @ (self.claim.x - least))), "declared cost against the least possible"
            )
        ]


def _allowed_offers(claim: Claim) -> Iterator[Residual]:
    market, asked = claim.market, claim.market.company.sold(claim.asked)
    beyond = np.fmax(np.maximum(market.rules.floor - asked, asked - market.rules.cap), 0.0)
    yield from claim.worst_of_the_company(beyond, "its offer lies beyond the floor or the cap")
    yield from claim.worst_of_the_company(
        market.beyond_the_rules(claim.x, claim.y), "it trades beyond the floor or the cap"
    )


def optimality_checks(claim: Claim) -> list[Check]:
    """Return the checks that the dispatch and the prices clear the market, and for a solve under offers that are
    allowed."""
    conditions = _Conditions(claim)
    found = {
        "primal feasibility": primal_feasibility(claim, claim.is_a_solve),
        "dual feasibility": conditions.dual_feasibility(),
        "stationarity": conditions.stationarity(),
        "complementarity": conditions.complementarity(),
        "strong duality": conditions.strong_duality(),
    }
    if claim.is_a_solve:
        found["offers allowed"], found["linear profit"] = _allowed_offers(claim), conditions.linear_profit()
        found["re-cleared with model's offers"] = conditions.cleared_again()
    return [judge(name, residuals) for name, residuals in found.items()]


def steps_follow_prices(claim: Claim, is_checked: Mask) -> list[Residual]:
    """Return how far a trader misses selling all that it offered below the price that it faces, and nothing above."""
    market, steps = claim.market, claim.steps
    margin, tie = market.faced(claim.y)[steps.offerer] - steps.price, TOLERANCE + _ROUNDING * np.abs(steps.price)
    lowest, highest = (
        claim.by_trader(steps.size * (is_low == (steps.size > 0)), steps.offerer)
        for is_low in (margin > tie, margin >= -tie)
    )
    ends = (np.where(is_checked, end, 0.0) for end in market.sold_within(market.matrix.low, market.matrix.high))
    least, most, sold = map(claim.by_trader, (*ends, market.company.sold(claim.x)))
    misses = np.maximum(np.minimum(lowest, most) - sold, sold - np.maximum(highest, least))
    return claim.worst_of_the_company(misses * is_checked, "what is sold does not follow from the steps offered")


def payments_add_up(claim: Claim, table: pd.DataFrame) -> Iterator[Residual]:
    total = claim.money * (
        float(claim.market.company.net_sales(claim.x) @ claim.y) + claim.market.company.contract_value
    )
    for what, stated in (
        ("payment", table["payment"].sum(skipna=False)),
        ("price times quantity", table["price"] @ table["quantity"]),
    ):
        yield same_sum(claim.money / 2, stated, total, f"payments.csv, {what}")


def profit_agrees(claim: Claim) -> Residual:
    found = claim.money * (claim.market.profit(claim.x, claim.y) + claim.added)
    return same_sum(claim.money, claim.result.profit, found, "summary.json, profit")


def bound_agrees(result: Result, objective: float, money: float) -> Iterator[Residual]:
    """Yield how far the bound, the gap and the status of a solve contradict what it reached."""
    gap = np.inf if result.bound is None else (result.bound - objective) / max(abs(objective), 1.0)
    is_open = gap > (result.summary.get("gap_target") or 0) + 1e-8
    yield refuted(is_open and result.status == "optimal", "summary.json says optimal, but the gap is above its target")
    if result.bound is not None:
        slack = 2e-3 * money + 1e-6 * abs(objective)
        yield Residual(max(0.0, objective - result.bound), slack, "summary.json, bound", " is below the profit")
        miss = abs(max(gap, 0.0) - (np.nan if result.gap is None else result.gap))
        yield Residual(miss, 1e-8, "summary.json, gap", " does not follow from profit and bound")


def guarantee_holds(claim: Claim, earned: float, when: str = "earns") -> Residual:
    """Return by how much `earned`, in working units and without what is added to it, falls short of the guarantee."""
    guaranteed, earned = claim.result.guaranteed_profit or 0.0, claim.money * (earned + claim.added)
    what = f"offers.csv {when} {earned:.2f}, and {guaranteed:.2f} is guaranteed"
    return Residual(float(np.maximum(guaranteed - earned, 0.0)), 1e-3 * claim.money, what)


def at_cost_agrees(claim: Claim, stated: float, where: str, company: Seller | None = None) -> Residual:
    """Return the distance from a stated profit to the nearest that a clearing at cost gives. Prices need not be
    unique."""
    optimum, company = claim.at_cost, company or claim.market.company
    miss = stated / claim.money - company.profit(optimum.x, optimum.y) + claim.market.curved_cost(optimum.x)
    if claim.money * abs(miss) > claim.tolerance:
        miss = float(np.maximum(0.0, (miss - optimum.moved_by_ties(company, best=miss > 0)) * np.sign(miss)))
    return replace(claim.missed(abs(miss), where), fault=f": no clearing at cost gives {stated:.2f}")


def concluded(result: Result, checks: list[Check], ties_are_checked: bool, is_the_users: bool) -> Audit:
    """Return the audit with these checks, and with what they prove if none has failed."""
    if not Audit(checks).passed:
        return Audit(checks, big_m=result.big_m)
    as_meant = ["that your own model says what you meant."] if is_the_users else []
    if result.summary.get("form") == "market":
        is_whole = all(check.status == "pass" for check in checks if check.name == "stationarity")
        proves = ["this dispatch and these prices clear the market under these offers."] if is_whole else []
        return Audit(
            checks, proves, ["that other offers would earn no more: this is a clearing, not a solve.", *as_meant]
        )
    proves = [f"these offers, dispatch and prices are an equilibrium of the market, and earn {result.profit:,.2f}."]
    if result.guaranteed_profit is not None:
        when = "however ties fall" if ties_are_checked else "when it is cleared again"
        proves.append(f"offers.csv earns at least {result.guaranteed_profit:,.2f} {when}.")
    rests_on = ["how far this is from the best. There is no bound."]
    if result.bound is not None:
        rests_on = [
            f"that no offers earn more than {result.bound:,.2f}. That rests on the solver's bound and the ranges."
        ]
    if result.status != "optimal":
        rests_on.append("optimality, which is not proved.")
    if result.summary.get("form") == "tight":
        rests_on.append(
            "the staircases as a model. The model checks read the mpec form, which shares every other part."
        )
    return Audit(checks, proves, rests_on + as_meant, result.big_m)


def not_covered(gap: object) -> Check:
    return Check(COVERED.name, "fail", None, str(gap))
