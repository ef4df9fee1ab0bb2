"""Tries offers on a tiny market, one after another. It shares no code with pricemaker, and reads only a case's tables.

Every curve of one or two steps on a grid is tried for each unit and period in turn, until none gains. With one unit
and one period, that is every submission on the grid. Ties go the company's way.
"""

import math
from itertools import combinations

import highspy
import numpy as np
import pandas as pd

SLOTS = 12  # the most steps of a curve that can be cleared here
NUDGE = 2e-6  # of a price or a MW: it decides a tie, and changes no figure that is compared
DECIDED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
MOST_CURVES = 250  # of two steps; a finer grid is sampled


def rows_of(table, scenario, t):
    for row in table.to_dict("records"):
        period, name = row.get("period"), row.get("scenario")
        if (pd.isna(period) or period == t) and (pd.isna(name) or name == scenario):
            yield row


def given(row, column, default):
    return default if pd.isna(row.get(column)) else row[column]


class Operator:
    """The clearing of one scenario."""

    def __init__(self, case, scenario):
        self.case, self.scenario, self.lp = case, scenario, highspy.Highs()
        self.lp.setOptionValue("output_flag", False)
        self.periods, self.units = range(1, case.periods + 1), case.units.to_dict("records")
        self.feeds, self.slots, self.costs, self.prices = {}, {}, {}, set()
        for unit in self.units:
            self.add_unit(unit)
        for t in self.periods:
            self.add_period(t)
        self.balance = {place: self.row(terms, 0, 0) for place, terms in self.feeds.items()}
        self.columns = np.array([column for slots in self.slots.values() for column in slots], dtype=np.int32)
        self.bus = {unit["unit"]: unit["bus"] for unit in self.units}
        self.water = {unit["unit"]: given(unit, "energy_limit", math.inf) for unit in self.units}
        self.contracts = [(t, row) for t in self.periods for row in rows_of(case.contracts, scenario, t)]

    def column(self, cost, low, high, *feeds):
        self.lp.addCol(cost, low, high, 0, [], [])
        for place, sign in feeds:
            self.feeds.setdefault(place, {})[self.lp.getNumCol() - 1] = sign
        return self.lp.getNumCol() - 1

    def row(self, terms, low, high):
        self.lp.addRow(low, high, len(terms), list(terms), list(terms.values()))
        return self.lp.getNumRow() - 1

    def blocks(self, unit, t):
        factors = [row["factor"] for row in rows_of(self.case.availability, self.scenario, t) if row["unit"] == unit]
        rows = [row for row in rows_of(self.case.supply, self.scenario, t) if row["unit"] == unit]
        return sorted((row["price"], row["quantity"] * min(factors, default=1)) for row in rows)

    def add_unit(self, unit):
        name, hours, is_own = unit["unit"], self.case.period_hours, unit["owner"] == self.case.strategic_owner
        up, down = (given(unit, column, math.inf) * hours for column in ("ramp_up", "ramp_down"))
        outputs = {}
        for t in self.periods:
            blocks, feed = self.blocks(name, t), ((t, unit["bus"]), 1)
            if is_own:
                self.costs[t, name] = blocks
                columns = self.slots[t, name] = [self.column(0, 0, 0, feed) for _ in range(SLOTS)]
            else:
                columns = [self.column(price, 0, size, feed) for price, size in blocks]
                self.prices |= {price for price, _ in blocks}
            outputs[t] = dict.fromkeys(columns, 1)
            self.row(outputs[t], min(given(unit, "min_output", 0), sum(size for _, size in blocks)), math.inf)
            if t > 1:
                self.row(outputs[t] | dict.fromkeys(outputs[t - 1], -1), -down, up)
        start = given(unit, "initial_output", None)
        if start is not None and (any(outputs.values()) or self.scenario is None):
            self.row(outputs[1], start - down, start + up)
        if not is_own:
            everything = {column: hours for terms in outputs.values() for column in terms}
            self.row(everything, 0, given(unit, "energy_limit", math.inf))

    def add_period(self, t):
        case = self.case
        for row in rows_of(case.demand, self.scenario, t):
            self.column(-row["price"], 0, row["quantity"], ((t, row["bus"]), -1))
            self.prices.add(row["price"])
        for row in rows_of(case.contracts, self.scenario, t):
            self.column(0, 0, 0, ((t, row["bus"]), 1))
        for row in rows_of(case.interconnectors, self.scenario, t):
            ends = ((t, row["from_bus"]), -1), ((t, row["to_bus"]), 1)
            self.column(0, -given(row, "reverse_capacity", row["capacity"]), row["capacity"], *ends)
        # The lines of these markets form one island.
        buses = sorted({*case.lines["from_bus"], *case.lines["to_bus"]})
        widest = math.inf if case.angle_limit == "none" else case.angle_limit
        angle = {bus: self.column(0, *((0, 0) if bus == buses[0] else (-widest, widest))) for bus in buses}
        for row in case.lines.to_dict("records"):
            most, start, end = given(row, "capacity", math.inf), row["from_bus"], row["to_bus"]
            flow = self.column(0, -most, most, ((t, start), -1), ((t, end), 1))
            self.row({flow: 1, angle[start]: -row["susceptance"], angle[end]: row["susceptance"]}, 0, 0)

    def profit(self, offers, price_nudge=0.0, size_nudge=0.0):
        """Minus infinity if the offers cannot be cleared, or use more of the company's water than it has."""
        prices, sizes = np.zeros((2, len(self.slots), SLOTS))
        for at, key in enumerate(self.slots):
            for slot, (price, size) in enumerate(offers.get(key, ())):
                prices[at, slot], sizes[at, slot] = price + price_nudge, max(size + size_nudge, 0)
        count = len(self.columns)
        self.lp.changeColsCost(count, self.columns, prices.ravel())
        self.lp.changeColsBounds(count, self.columns, np.zeros(count), sizes.ravel())
        self.lp.run()
        if self.lp.getModelStatus() not in DECIDED:  # a warm start can fail where a cold one does not
            self.lp.clearSolver()
            self.lp.run()
        if self.lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return -math.inf
        solution = self.lp.getSolution()
        x, y, water = solution.col_value, solution.row_dual, dict(self.water)
        total = sum(row["quantity"] * (row["price"] - y[self.balance[t, row["bus"]]]) for t, row in self.contracts)
        for (t, unit), columns in self.slots.items():
            sold = sum(x[column] for column in columns)
            total += sold * y[self.balance[t, self.bus[unit]]]
            water[unit] -= sold * self.case.period_hours
            for cost, size in self.costs[t, unit]:
                total, sold = total - cost * min(size, max(sold, 0)), sold - size
        return total * self.case.period_hours if min(water.values()) > -1e-7 else -math.inf


class BruteForce:
    def __init__(self, case):
        names, chances = list(case.scenarios["scenario"]) or [None], case.scenarios["probability"].fillna(1)
        self.case, self.operators = case, [Operator(case, name) for name in names]
        self.chances = (chances / chances.sum()).to_numpy() if len(chances) else np.ones(1)
        self.has_rules = names != [None] or bool(case.max_steps or case.quantity_tick)

    def objective(self, profits):
        profits = np.array(profits)
        if np.isinf(profits).any():
            return -math.inf
        tail = max(at - self.chances @ np.maximum(at - profits, 0) / self.case.risk_share for at in profits)
        return (1 - self.case.risk_weight) * self.chances @ profits + self.case.risk_weight * tail

    def mean_profit(self, table):
        """Of a table like offers.csv, however the solver breaks its ties."""
        offers = {}
        for row in table.to_dict("records"):
            offers.setdefault((row["period"], row["unit"]), []).append((row["price"], row["quantity"]))
        profits = np.array([operator.profit(offers) for operator in self.operators])
        return -math.inf if np.isinf(profits).any() else float(self.chances @ profits)

    def with_ties_won(self, offers):
        nudges = [(-NUDGE, -NUDGE), (NUDGE, 0.0)]
        return self.objective([max(each.profit(offers, *nudge) for nudge in nudges) for each in self.operators])

    def price_grid(self):
        case, others = self.case, set().union(*(operator.prices for operator in self.operators))
        low = -math.inf if case.offer_floor is None else case.offer_floor
        high = math.inf if case.offer_cap is None else case.offer_cap
        ends = {end for end in (low, high) if math.isfinite(end)}
        prices = {price + step * case.offer_tick for price in others | ends | {0.0} for step in (-1, 0, 1)}
        if self.has_rules:
            prices = {round(round(price / case.offer_tick) * case.offer_tick, 9) for price in prices}
        return sorted(price for price in prices if low <= price <= high)

    def curves(self, capacity, chance):
        """Those that keep the case's rules."""
        tick, prices = self.case.quantity_tick, self.price_grid()
        full = math.floor(capacity / tick + 1e-9) * tick if tick else capacity
        step = tick if tick and tick > 1 else 5
        tops = np.arange(step, full - 1e-9, step).tolist() + [full] * (full > 0)
        last_tops = tops if self.case.offer_cap is None else tops[-1:]
        curves = [()] * (self.case.offer_cap is None or not tops) + [((p, top),) for p in prices for top in last_tops]
        two_steps = [
            ((cheap, part), (dear, top - part))
            for cheap, dear in combinations(prices if self.case.max_steps != 1 else [], 2)
            for top in last_tops
            for part in tops
            if part < top
        ]
        return curves + chance.sample(two_steps, min(len(two_steps), MOST_CURVES))

    def best(self, chance):
        """The highest objective found, and its offers."""
        capacities = {key: sum(size for _, size in blocks) for key, blocks in self.operators[0].costs.items()}
        choices = {key: self.curves(capacity, chance) for key, capacity in capacities.items()}
        if not all(choices.values()):
            return -math.inf, {}
        offers = {key: max(curves, key=lambda curve: sum(size for _, size in curve)) for key, curves in choices.items()}
        best, has_gained = self.with_ties_won(offers), True
        while has_gained:
            has_gained = False
            for key, curves in choices.items():
                for curve in curves:
                    if (value := self.with_ties_won(offers | {key: curve})) > best + 0.01:
                        best, offers, has_gained = value, offers | {key: curve}, len(choices) > 1
        return best, offers
