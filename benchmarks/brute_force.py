"""Tries offers on a tiny market, one after another. It shares no code with pricemaker, and reads only a case's tables.

Every curve of one or two steps on a grid is tried for each unit and period in turn, until none gains. With one unit
and one period, that is every submission on the grid. Ties go the company's way. A store tries whole plans at any price,
and a consumer one bid.
"""

import math
from itertools import combinations, product

import highspy
import numpy as np
import pandas as pd

SLOTS = 12  # the most steps of a curve that can be cleared here
NUDGE = 2e-6  # of a price or a MW: it decides a tie, and changes no figure that is compared
DECIDED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
MOST_CURVES = 250  # of two steps; a finer grid is sampled
MOST_PLANS = 60  # of a store or a consumer


def rows_of(table, scenario, t):
    for row in table.to_dict("records"):
        period, name = row.get("period"), row.get("scenario")
        if (pd.isna(period) or period == t) and (pd.isna(name) or name == scenario):
            yield row


def given(row, column, default):
    return default if pd.isna(row.get(column)) else row[column]


class Program:
    def __init__(self):
        self.lp, self.feeds = highspy.Highs(), {}
        self.lp.setOptionValue("output_flag", False)

    def column(self, cost, low, high, *feeds):
        self.lp.addCol(cost, low, high, 0, [], [])
        for place, sign in feeds:
            self.feeds.setdefault(place, {})[self.lp.getNumCol() - 1] = sign
        return self.lp.getNumCol() - 1

    def row(self, terms, low, high):
        self.lp.addRow(low, high, len(terms), list(terms), list(terms.values()))
        return self.lp.getNumRow() - 1

    def add_levels(self, case, store, flows, gain_allowed=0.0):
        """`flows` has the columns of charging and discharging in each period."""
        hours, start = case.period_hours, given(store, "initial_energy", 0.0)
        kept, is_cyclic = (1 - given(store, "standing_loss", 0)) ** hours, start == "cyclic"
        final = given(store, "final_energy", 0.0 if is_cyclic else start)
        first = level = self.column(0, *((0, store["energy"]) if is_cyclic else (start, start)))
        for t, (charge, discharge) in enumerate(flows, start=1):
            inflow = sum(row["inflow"] for row in rows_of(case.inflows, None, t) if row["storage"] == store["storage"])
            after = self.column(0, final * (t == len(flows)), store["energy"])
            terms = {level: kept, after: -1, self.column(0, 0, inflow): hours}
            terms[charge] = hours * given(store, "charge_efficiency", 1)
            self.row(terms | {discharge: -hours / given(store, "discharge_efficiency", 1)}, 0, 0)
            level = after
        if is_cyclic:
            self.row({level: 1, first: -1}, 0, gain_allowed)


def can_follow(case, store, flows, gain_allowed):
    program = Program()
    columns = [[program.column(0, mw - 1e-6 * (mw > 0), mw + 1e-6 * (mw > 0)) for mw in both] for both in flows]
    program.add_levels(case, store, columns, gain_allowed)
    program.lp.run()
    return program.lp.getModelStatus() == highspy.HighsModelStatus.kOptimal and max(map(min, flows)) < 1e-6


class Operator(Program):
    """The clearing of one scenario."""

    def __init__(self, case, scenario):
        super().__init__()
        self.case, self.scenario = case, scenario
        self.periods, self.units = range(1, case.periods + 1), case.units.to_dict("records")
        self.slots, self.costs, self.values, self.prices, self.own_stores = {}, {}, {}, set(), []
        self.bus = {unit["unit"]: unit["bus"] for unit in self.units}
        for unit in self.units:
            self.add_unit(unit)
        for store in case.storage.to_dict("records"):
            self.add_store(store)
        for t in self.periods:
            self.add_period(t)
        self.balance = {place: self.row(terms, 0, 0) for place, terms in self.feeds.items()}
        self.columns = np.array([column for slots in self.slots.values() for column in slots], dtype=np.int32)
        self.water = {unit["unit"]: given(unit, "energy_limit", math.inf) for unit in self.units}
        self.contracts = [(t, row) for t in self.periods for row in rows_of(case.contracts, scenario, t)]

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

    def add_slots(self, t, name, bus):
        self.bus[name], self.slots[t, name] = bus, [self.column(0, 0, 0, ((t, bus), 1)) for _ in range(SLOTS)]

    def add_store(self, store):
        if store["owner"] == self.case.strategic_owner:
            self.own_stores.append(store)
            for t in self.periods:
                self.add_slots(t, store["storage"], store["bus"])
            return
        sides = (0, given(store, "charge_power", store["power"]), -1), (given(store, "cost", 0), store["power"], 1)
        flows = [[self.column(c, 0, mw, ((t, store["bus"]), sign)) for c, mw, sign in sides] for t in self.periods]
        self.add_levels(self.case, store, flows)

    def add_period(self, t):
        case = self.case
        for row in rows_of(case.demand, self.scenario, t):
            if given(row, "owner", "") != case.strategic_owner:
                self.column(-row["price"], 0, row["quantity"], ((t, row["bus"]), -1))
            else:
                if (key := (t, row["consumer"])) not in self.values:
                    self.add_slots(*key, row["bus"])
                self.values.setdefault(key, []).append((row["price"], row["quantity"]))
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

    def profit(self, offers, price_nudge=0.0, size_nudge=0.0, gain_allowed=0.0):
        """Minus infinity if the offers cannot be cleared, or break a limit of the company's water or stores."""
        prices, sizes = np.zeros((2, len(self.slots), SLOTS))
        for at, key in enumerate(self.slots):
            for slot, (price, size) in enumerate(offers.get(key, ())):
                sign = math.copysign(1, size)
                prices[at, slot], sizes[at, slot] = price + sign * price_nudge, sign * max(abs(size) + size_nudge, 0)
        count = len(self.columns)
        self.lp.changeColsCost(count, self.columns, prices.ravel())
        self.lp.changeColsBounds(count, self.columns, np.minimum(sizes, 0).ravel(), np.maximum(sizes, 0).ravel())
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
            water[unit] = water.get(unit, math.inf) - sold * self.case.period_hours
            for cost, size in self.costs.get((t, unit), ()):
                total, sold = total - cost * min(size, max(sold, 0)), sold - size
            for value, size in sorted(self.values.get((t, unit), ()), reverse=True):
                total, sold = total + value * min(size, max(-sold, 0)), sold + size
        for store in self.own_stores:
            by_period = (np.array([x[column] for column in self.slots[t, store["storage"]]]) for t in self.periods)
            flows = [(-mw[mw < 0].sum(), mw[mw > 0].sum()) for mw in by_period]
            total -= given(store, "cost", 0) * sum(sold for _, sold in flows)
            if not can_follow(self.case, store, flows, gain_allowed):
                return -math.inf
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
        gain = 1.001 * (self.case.quantity_tick or 0.0) * self.case.period_hours  # over a cycle
        profits = np.array([operator.profit(offers, gain_allowed=gain) for operator in self.operators])
        return -math.inf if np.isinf(profits).any() else float(self.chances @ profits)

    def with_ties_won(self, offers):
        nudges = (
            [(-NUDGE, -NUDGE / 4), (NUDGE, 0.0)] if self.operators[0].own_stores else [(-NUDGE, -NUDGE), (NUDGE, 0.0)]
        )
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

    def sizes_up_to(self, most):
        step = self.case.quantity_tick if (self.case.quantity_tick or 0) > 1 else 5
        return np.arange(step, most + 1e-9, step).tolist()

    def store_plans(self, store, chance):
        """Those that the store can follow, at the lowest and highest prices."""
        prices, periods = self.price_grid(), range(1, self.case.periods + 1)
        bids = [((prices[-1], -mw),) for mw in self.sizes_up_to(given(store, "charge_power", store["power"]))]
        steps = [(), *bids, *(((prices[0], mw),) for mw in self.sizes_up_to(store["power"]))]
        plans = [
            {(t, store["storage"]): step for t, step in zip(periods, plan, strict=True)}
            for plan in product(steps, repeat=len(periods))
            for sizes in [[sum(size for _, size in step) for step in plan]]
            if can_follow(self.case, store, [(max(-mw, 0), max(mw, 0)) for mw in sizes], 0.0)
        ]
        return plans[:1] + chance.sample(plans, min(len(plans), MOST_PLANS))

    def trades(self, chance):
        """For each store, and each consumer and period, the changes of the offers to try."""
        first, prices = self.operators[0], self.price_grid()
        bids = [
            [{key: ()}] + [{key: ((p, -mw),)} for p in prices for mw in self.sizes_up_to(sum(s for _, s in blocks))]
            for key, blocks in first.values.items()
        ]
        plans = [self.store_plans(store, chance) for store in first.own_stores]
        return plans + [each[:1] + chance.sample(each, min(len(each), MOST_PLANS)) for each in bids]

    def best(self, chance):
        """The highest objective found, and its offers."""
        capacities = {key: sum(size for _, size in blocks) for key, blocks in self.operators[0].costs.items()}
        choices = {key: self.curves(capacity, chance) for key, capacity in capacities.items()}
        if not all(choices.values()) or not self.price_grid() or not all(trades := self.trades(chance)):
            return -math.inf, {}
        offers = {key: max(curves, key=lambda curve: sum(size for _, size in curve)) for key, curves in choices.items()}
        offers |= {key: steps for changes in trades for key, steps in changes[0].items()}
        moves = trades + [[{key: curve} for curve in curves] for key, curves in choices.items()]
        best, has_gained = self.with_ties_won(offers), True
        while has_gained:
            has_gained = False
            for change in (change for changes in moves for change in changes):
                if (value := self.with_ties_won(offers | change)) > best + 0.01:
                    best, offers, has_gained = value, offers | change, len(moves) > 1
        return best, offers
