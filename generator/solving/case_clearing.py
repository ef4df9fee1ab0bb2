"""The clearing of a case under trial offers, which keeps the levels of its stores."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..ampl.language.parser import declarations
from ..ampl.rendering.forms import market_problem, model_text
from ..ampl.rendering.library import Templates
from ..edits.changes import changes_in
from ..engines.highs import LinearProgram
from ..engines.optima import are_optimal_duals, extreme_profit, least_along, least_misses, optimal_duals
from ..engines.translator import market_matrix, translate
from ..errors import InputError, NoDispatch, PricemakerError, SolveError, first_few, quoted
from ..market.components.stores import OWN_LEVEL_ROWS, add_levels, energy_given
from ..market.linear_market import Outcome, Seller, without_own_ramp_duals
from ..market.lp_builder import LPBuilder, bundled_lp
from ..market.matrix import Matrix, Vector
from ..market.model import Market, describe
from ..market.records import Index, Values, merge_values
from ..runtime.deadline import Deadline
from .case_market import all_values, marked, named_values, range_of_trades
from .clearing import Clearing

_ROUNDING = 1e-5
_COST_OF_SPILLING = 1e-4  # against a miss, so that water is let go only where it must be
SECONDS_TO_LOOK_FOR_A_TIE = 10  # on hundreds of buses that stores join, that LP can stall
_DIFFERENT = 1e-5
_TRADED = 1e-7
_TRADING = ("output", "consumption", "mw_discharged", "mw_charged", "mw_bought")
_MOST_ROWS_NAMED = 4
_TOLERANCE = 1e-6
EPSILON_MW = 1e-5  # MW


class Breach(NamedTuple):
    """A `Breach` says how far a store misses its limits, as energy in working units."""

    store: str
    missing: float  # sold though it was not there, or lacking at the end
    excess: float  # bought though it did not fit
    both_ways: list[int]  # the periods in which it charges and discharges


def levels_under(market: Market, values: Values) -> tuple[Values, list[Breach]]:
    """Return the stores' levels and breaches, with the spills and the cyclic starts that break the limits least. The
    levels show any breach that is left."""
    stores, lp = market.own_stores, LPBuilder({}, with_company=True)
    if not stores:
        return {}, []
    every = market.in_every_period(stores)
    for variable in ("mw_charged", "mw_discharged"):
        traded = [values[variable][index] for index in every]
        lp.add_columns(variable, every, 0.0, traded, traded)
    add_levels(market, lp, stores)
    for name, sign in (("missing", 1.0), ("excess", -1.0)):
        lp.add_entries(lp.rows[OWN_LEVEL_ROWS].values(), lp.add_columns(name, every, 1.0, 0.0), sign)
    let_cycles_end_higher(market, lp, cost=2 * _COST_OF_SPILLING)
    matrix = lp.matrix()
    for (t, _), at in matrix.columns.get("mw_spilt", {}).items():  # a little less later on, so that it waits until full
        matrix.cost[at] = _COST_OF_SPILLING * (1 + (market.periods[-1] - t) / len(market.periods) / 2)
    if not (program := LinearProgram(matrix)).solve():
        raise SolveError("The stores' levels could not be worked out: HiGHS found no optimum.")
    found = matrix.values(program.x)
    breaches = [_breach(market, name, found) for name in stores]
    levels = {"energy_held": _levels(market, found), "mw_spilt": found.get("mw_spilt", {})}
    return levels, [each for each in breaches if each.missing or each.excess or each.both_ways]


def with_least_spill(market: Market, values: Values) -> Values:
    """Return the values with the least spill. Worthless water may be spilt at any time, at the same optimum. Here it is
    spilt only when it must be."""
    spilling = {name for (_, name), mw in values.get("mw_spilt", {}).items() if mw > 0} if market.stores else set()
    stores = {name: store._replace(own=True) for name, store in market.stores.items() if name in spilling}
    inflows = {t: {name: mw for name, mw in each.items() if name in stores} for t, each in market.inflows.items()}
    levels, breaches = levels_under(replace(market, stores=stores, inflows=inflows), values)
    return values if any(each.missing or each.excess for each in breaches) else merge_values([values, levels])


def let_cycles_end_higher(market: Market, lp: LPBuilder, cost: float, most: float = math.inf) -> None:
    """Let a cyclic store end above its start. Steps in whole ticks cannot bring a store back exactly to its start. What
    it has gained is left over."""
    firsts: list[Index] = [(market.periods[0], name) for name, store in market.own_stores.items() if store.is_cyclic]
    kept = [-market.stores[name].retention for _, name in firsts]
    left_over = lp.add_columns("left_over", firsts, cost, 0.0, most)
    lp.add_entries(map(lp.rows[OWN_LEVEL_ROWS].__getitem__, firsts), left_over, kept)
    at_most = lp.add_rows("starts_above_empty", firsts, 0.0, math.inf)
    lp.add_entries(at_most, left_over, -1.0)
    lp.add_entries(at_most, (lp.columns["energy_held"][market.periods[-1], name] for _, name in firsts), 1.0)


def _levels(market: Market, found: Values) -> dict[tuple, float]:
    levels = {}
    for name, store in market.own_stores.items():
        level = 0.0
        if store.is_cyclic:
            level = found["energy_held"][market.periods[-1], name] - found["left_over"][market.periods[0], name]
        for index in market.in_every_period([name]):
            gain = store.gain(found["mw_charged"][index], found["mw_discharged"][index]) + energy_given(market, *index)
            level = levels[index] = store.retention * level + gain - found.get("mw_spilt", {}).get(index, 0.0)
    return levels


def _breach(market: Market, name: str, found: Values) -> Breach:
    every = market.in_every_period([name])
    missing, excess = (sum(found[kind][index] for index in every) for kind in ("missing", "excess"))
    both_ways = [i[0] for i in every if min(found["mw_charged"][i], found["mw_discharged"][i]) > _ROUNDING]
    return Breach(name, missing * (missing > _ROUNDING), excess * (excess > _ROUNDING), both_ways)


def settlement(market: Market, values: Values, breach: Breach) -> float:
    """Return what a breach costs. Each MWh that is missing or does not fit costs what it takes to charge one at the
    day's most extreme price. That is more than it can have been paid."""
    store = market.stores[breach.store]
    price = max(abs(values["price"][t, store.bus]) for t in market.periods) + max(0.0, -store.cost)
    return (breach.missing + breach.excess) * price / store.charge_efficiency


@dataclass(frozen=True)
class Tie:
    """`Tie` holds the periods whose prices are not unique, and how far the company's profit can lie below and above the
    stated."""

    periods: tuple[int, ...]
    below: float
    above: float


UNCHECKED = Tie((), 0.0, 0.0)  # the LP that would tell took too long


def tie_in(matrix: Matrix, x: Vector, y: Vector, company: Seller) -> Tie | None:
    """Return the tie at one optimal solution of the market's LP. The price of a bus at which nothing is traded does not
    count."""
    periods = _periods_with_other_prices(matrix, x, company)
    if not periods:
        return UNCHECKED if periods is None else None
    # The dispatch is held, so the range is that of the prices alone.
    paid_alike = replace(company, costs=company.signs * matrix.cost[company.columns])
    least, most = (extreme_profit(matrix, x, y, paid_alike, best) for best in (False, True))
    stated = paid_alike.profit(x, y)
    below, above = (math.inf if end is None else abs(end - stated) for end in (least, most))
    return Tie(periods, below, above)


def least_split(matrix: Matrix, x: Vector, y: Vector) -> Vector:
    """Return the valid prices that split least across borders, and among those the lowest."""
    return _least_in_turn(matrix, x, y, _splits_and_levels(matrix))


def best_paid(matrix: Matrix, x: Vector, y: Vector, company: Seller) -> Vector:
    """Return the valid prices that pay the company most, and among those the least split."""
    return _least_in_turn(matrix, x, y, [-company.net_sales(x), *_splits_and_levels(matrix)])


def _splits_and_levels(matrix: Matrix) -> list[Vector]:
    if "transfer_max" not in matrix.rows:
        return []
    splits, levels = np.zeros((2, len(matrix.row_low)))
    for side, sign in (("max", -1.0), ("min", 1.0)):
        splits[list(matrix.rows[f"transfer_{side}"].values())] = sign
    levels[list(matrix.rows["balance"].values())] = 1.0
    return [splits, levels]


def _least_in_turn(matrix: Matrix, x: Vector, y: Vector, costs: list[Vector]) -> Vector:
    if not costs:
        return y
    duals = optimal_duals(matrix, x)
    for cost in costs:
        lp = LinearProgram(replace(duals, cost=cost).folded())
        if not lp.solve():
            break
        y, duals = lp.x, replace(duals, cost=-cost).with_cutoff(-lp.objective)
    return y


def _periods_with_other_prices(matrix: Matrix, x: Vector, company: Seller) -> tuple[int, ...] | None:
    blocks = [at for name in _TRADING for at in matrix.columns.get(name, {}).values()]
    traded = (abs(matrix.a[:, blocks]) @ x[blocks] > _TRADED) | (company.contracted != 0)
    period_of = {row: t for (t, _), row in matrix.rows["balance"].items() if traded[row]}
    first, is_paid = next(iter(matrix.rows["balance"]))[0], np.abs(company.net_sales(x)) > _TRADED
    for positions in (positions for name, positions in matrix.rows.items() if name != "balance"):
        period_of |= {
            row: i[0] if i and isinstance(i[0], int) else first for i, row in positions.items() if is_paid[row]
        }
    rows, weights = list(period_of), np.zeros(len(traded))
    weights[rows] = np.random.default_rng(0).uniform(1, 2, len(rows))  # so that no two moves cancel
    duals = replace(optimal_duals(matrix, x), cost=weights).folded()
    # A price with no limit is not unique either, and a wide box shows that as well as any.
    far = 1e3 * (1 + np.abs(matrix.cost).max(initial=0))
    duals.low[rows], duals.high[rows] = np.maximum(duals.low[rows], -far), np.minimum(duals.high[rows], far)
    deadline = Deadline.after(SECONDS_TO_LOOK_FOR_A_TIE)
    ends = [
        lp.x[rows] for best in (False, True) if (lp := LinearProgram(replace(duals, maximise=best), deadline)).solve()
    ]
    if len(ends) < 2 and deadline.expired:
        return None
    moved = np.flatnonzero(np.ptp(ends, axis=0) > _DIFFERENT).tolist() if ends else []
    return tuple(sorted({period_of[rows[at]] for at in moved}))


def no_dispatch(templates: Templates, market: Market, matrix: Matrix) -> PricemakerError:
    """Return the error that says why a market cannot be cleared. `matrix` is the market's LP that has no solution, with
    the company's own limits if they were added."""
    operators = translate(market_problem(templates, market, market.offers_at_cost())).rows
    if error := _store_not_filled(market) or _forced_output_not_taken(market):
        return error
    bundled = {item.name for item in declarations(model_text(Templates(), "market", "open", market.features).text)}
    suspects = (
        (~matrix.rows_of(*operators), "The market has a dispatch, but none meets the company's own limit"),
        (~matrix.rows_of(*bundled), "The market has no dispatch that meets the added limit"),
    )
    for soft, cause in suspects:
        misses = least_misses(matrix, soft) if soft.any() else None
        if misses is not None and misses.any():
            names = matrix.row_names[np.flatnonzero(misses)].tolist()
            return SolveError(f"{cause} {first_few(names, _MOST_ROWS_NAMED)}. Ease it, or change its data.")
    return NoDispatch(f"The market has no dispatch that meets all its limits in {describe(market)}.")


def _store_not_filled(market: Market) -> InputError | None:
    """Let each store end below its final level at a cost, and see which must. A cyclic one must also make up for its
    losses, which it can stop by running empty."""
    ends = [(market.periods[-1], name) for name, store in market.stores.items() if store.final > 0]
    if not ends:
        return None
    matrix = bundled_lp(market, market.offers_at_cost(), with_company=True)
    misses = _misses_of_floors(matrix, [matrix.columns["energy_held"][index] for index in ends])
    name = next((index[1] for index, missed in zip(ends, misses, strict=False) if missed > 0), None)
    if name is None:
        return None
    return InputError(
        f"storage, final_energy: the market cannot deliver what store {quoted(market.name_of(name))} needs to reach "
        "its final level. Lower that, or add supply that can reach its bus."
    )


def _misses_of_floors(matrix: Matrix, columns: list[int]) -> list[float]:
    """Return how far these columns must fall below their lower bounds, or nothing if that does not help."""
    least, low = matrix.low[columns], matrix.low.copy()
    low[columns] = 0.0
    eased = replace(matrix, low=low).with_floors(columns, least)
    misses = least_misses(eased, np.arange(len(eased.row_low)) >= len(matrix.row_low))
    return [] if misses is None else (-misses[len(matrix.row_low) :]).tolist()


def _forced_output_not_taken(market: Market) -> InputError | None:
    """Let each forced block fall below its least at a cost, and see which must."""
    matrix = bundled_lp(market, market.offers_at_cost(), with_company=True)
    blocks = {(t, b.holder, b.name): b for t in market.periods for b in market.supply[t] if b.least > 0}
    if not blocks:
        return None
    missed = zip(blocks, _misses_of_floors(matrix, [matrix.columns["output"][index] for index in blocks]), strict=False)
    t, unit, _ = next((index for index, mw in missed if mw > 0), (0, "", ""))
    if not t:
        return None
    column = "min_output" if market.units[unit].min_output > 0 else "initial_output"
    return InputError(
        f"units, {column}: the demand and the network cannot take all that unit "
        f"{quoted(market.name_of(unit))} is forced to produce, in period {t} or as it ramps down from "
        "there. Lower it, widen the lines, or add a block of demand near it at a low price."
    )


class CaseClearing(Clearing):
    """A `CaseClearing` clears a case under one set of offers after another. With `with_company` its own limits hold in
    this LP too; where one binds, the company asks the price instead. The first offers are `asked`, or else the costs.
    Every vector is over the market's `trades`."""

    def __init__(
        self,
        templates: Templates,
        market: Market,
        deadline: Deadline | None = None,
        with_company: bool = True,
        asked: dict[Index, float] | None = None,
    ) -> None:
        self.templates, self.market, trades = templates, market, market.trades
        self.asked = {index: (asked or {}).get(index, trade.block.price) for index, trade in trades.items()}
        linear = marked(templates, market, market_matrix(templates, market, self.asked, with_company), self.asked)
        super().__init__(linear, np.arange(len(trades)), range_of_trades(market), deadline)
        self._has_its_basis, self._is_edited = True, bool(changes_in(templates, market.features).market_rows)

    def clear_at_best_prices(self, outputs: Vector) -> float | None:
        return self.clear_at(self.held_back(outputs))

    def clear_as_asked(self) -> None:
        """Clear the market under the offers asked. One that cannot be cleared is an error, which says why."""
        if self._cleared() is not None:
            return
        if self._lp.infeasible:
            raise no_dispatch(self.templates, self.market, self.matrix)
        raise SolveError(f"The market could not be cleared in {describe(self.market)}: HiGHS found no optimum.")

    def take(self, x: Vector, row_duals: Vector) -> bool:
        """Take another solver's solution, and return whether its prices are valid. If not, they are replaced."""
        valid = are_optimal_duals(self._lp.matrix, x, row_duals)
        if not valid:
            self.clear_as_asked()
        self.x, self.row_duals, self._has_its_basis = x, row_duals if valid else self.row_duals, False
        return valid

    def held_back(self, outputs: Vector) -> Vector:
        """Return a hair less from each block that is not full, so that a price stays at the top of its step, and a hair
        less bought. A store keeps its MW, since its level counts them."""
        hairs = np.where(outputs < 0, -1.0 * (outputs > self.forced + EPSILON_MW), outputs < self.sizes - EPSILON_MW)
        hairs = hairs * (~self.is_stored & (outputs != 0))
        return np.clip(outputs - EPSILON_MW * hairs, self.forced, self.sizes)

    def adopt(self, row_duals: Vector) -> bool:
        """Take these prices for the last clearing, if they are valid ones."""
        valid = are_optimal_duals(self._lp.matrix, self.x, row_duals)
        self.row_duals = row_duals if valid else self.row_duals
        return valid

    def lose_ties(self, places: Vector) -> None:
        """Take the optimal dispatch of the last clearing in which the blocks with a later place sell least."""
        weights = np.zeros(len(self.x))
        weights[self.own] = places
        if (x := least_along(self._lp.matrix, self.x, self.row_duals, weights)) is not None:
            self.x, self._has_its_basis = x, False

    def choose_prices(self) -> bool:
        """Return whether the last clearing may have other prices. If so, its own become those that results show."""
        if self._has_its_basis and not self._lp.is_degenerate(self.x):
            return False
        self.row_duals = least_split(self._lp.matrix, self.x, self.row_duals)
        return True

    def favour_the_company(self) -> None:
        """Take the prices of the last clearing that a solve would show."""
        self.row_duals = best_paid(self._lp.matrix, self.x, self.row_duals, self.company)

    def tie(self) -> Tie | None:
        return tie_in(self._lp.matrix, self.x, self.row_duals, self.company) if self.choose_prices() else None

    def depends_on_a_tie(self, costs: Vector) -> bool:
        """Return whether the profit of the last clearing, at these costs, depends on how the operator breaks a tie."""
        if not self._lp.has_other_optima(self.x):
            return False
        x, y = self.x, self.row_duals
        company = replace(self.company, costs=np.r_[costs, self.company.costs[len(costs) :]])
        least, most = (extreme_profit(self._lp.matrix, x, y, company, best) for best in (False, True))
        return least is None or most is None or not most - least < 1e-5 + 1e-9 * abs(company.profit(x, y))

    def values(self) -> Values:
        return named_values(self.market, self.matrix, self.x, self.row_duals)

    @property
    def welfare(self) -> float:
        """Return a bound on the welfare of the last clearing."""
        return -self._lp.safe_bound(self.x)

    @property
    def least_welfare(self) -> float:
        return -self._lp.objective

    def offers_behind(self, outcome: Outcome) -> Vector:
        """Return what each trade faces in an outcome. A solver gives no price to a bus at which only the company
        trades."""
        if "offer" in outcome.values and self._is_edited:
            asked = outcome.values["offer"]
            return np.array([asked.get(i, t.block.price) for i, t in self.market.trades.items()])
        price, link = outcome.values["price"], outcome.values.get("link_value", {})
        return np.array(
            [price.get((i[0], t.block.bus), 0.0) - link.get(i[:2], 0.0) for i, t in self.market.trades.items()]
        )

    def outcome(self, operator_runs_the_stores: bool = False) -> Outcome | None:
        """Return the last clearing by name, unless no offers within the floor and cap would bring it about."""
        market, linear, y = self.market, self.linear, self.row_duals * self.linear.is_known
        if not operator_runs_the_stores and self._against_store_rules().any():
            return None
        if (
            not market.free_offers
            and (linear.beyond_the_rules(self.x, y)[self._offered][~self.is_stored] > _TOLERANCE).any()
        ):
            return None
        values = (
            all_values(market, linear, self.x, y) if self._is_edited else without_own_ramp_duals(market, self.values())
        )
        return Outcome(self.company.profit(self.x, y), values)
