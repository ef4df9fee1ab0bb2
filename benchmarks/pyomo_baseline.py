"""What a modeler would write today: the paper's conditions in Pyomo, hour by hour, with a guessed big-M.

    python benchmarks/pyomo_baseline.py CASE [--gap G] [--jobs N] [--time-limit S]

It prints the profit and the bound as JSON. Ramps are left out, so it suits only cases in which they cannot bind.
"""

import math
import time

import pyomo.environ as pyo
from hourly import Hour, main
from pyomo.contrib.appsi.solvers import Highs
from pyomo.mpec import Complementarity, complements

import pricemaker
from pricemaker.case import views

BIG_M = 1000


def build(case: pricemaker.Case, hour: int) -> pyo.ConcreteModel:
    supply, demand = (
        list(blocks[blocks["period"] == hour].itertuples())
        for blocks in (views.supply_blocks(case), views.demand_blocks(case))
    )
    lines, buses, references = list(case.lines.itertuples()), views.buses(case), views.reference_buses(case)
    m = pyo.ConcreteModel()
    m.rules, m.variables = pyo.ConstraintList(), pyo.VarList()
    m.price, m.angle = pyo.Var(buses), pyo.Var(buses, bounds=(-math.pi, math.pi))
    pairs, rents, welfare = [], 0, 0

    def variable(low: float | None = None, high: float | None = None) -> pyo.Var:
        added = m.variables.add()
        added.setlb(low)
        added.setub(high)
        return added

    def duals(value: pyo.Var, low: float, high: float) -> tuple[pyo.Var, pyo.Var]:
        below, above = variable(0, BIG_M), variable(0, BIG_M)
        pairs.extend([(value - low, below), (high - value, above)])
        return below, above

    injection, angle_terms = dict.fromkeys(buses, 0), dict.fromkeys(buses, 0)
    for block, sign in [*((block, 1) for block in supply), *((block, -1) for block in demand)]:
        own, amount = sign > 0 and block.own, variable(0, block.quantity)
        below, above = duals(amount, 0, block.quantity)
        m.rules.add(sign * ((variable() if own else block.price) - m.price[block.bus]) + above - below == 0)
        injection[block.bus] += sign * amount
        welfare -= sign * block.price * amount
        rents += 0 if own else block.quantity * above
    for line in lines:
        flow = variable(-line.capacity, line.capacity)
        m.rules.add(flow == line.susceptance * (m.angle[line.from_bus] - m.angle[line.to_bus]))
        below, above = duals(flow, -line.capacity, line.capacity)
        along = line.susceptance * (m.price[line.from_bus] - m.price[line.to_bus] + above - below)
        for bus, sign in ((line.from_bus, 1), (line.to_bus, -1)):
            injection[bus] -= sign * flow
            angle_terms[bus] += sign * along
        rents += line.capacity * (below + above)
    for bus in buses:
        below, above = duals(m.angle[bus], -math.pi, math.pi)
        m.rules.add(injection[bus] == 0)
        m.rules.add(angle_terms[bus] + above - below + (variable() if bus in references else 0) == 0)
        rents += math.pi * (below + above)
    for bus in references:
        m.rules.add(m.angle[bus] == 0)
    m.pairs = Complementarity(range(len(pairs)), rule=lambda _, i: complements(pairs[i][0] >= 0, pairs[i][1] >= 0))
    m.profit = pyo.Objective(expr=welfare - rents, sense=pyo.maximize)
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)  # takes each M from the variables' bounds
    return m


def solve_hour(case: pricemaker.Case, gap: float, end: float, hour: int) -> Hour:
    if time.time() > end:
        return None, None
    solver = Highs()
    solver.config.mip_gap, solver.config.time_limit, solver.config.load_solution = gap, end - time.time(), False
    solver.highs_options = {"threads": 1}
    outcome = solver.solve(build(case, hour))
    return outcome.best_feasible_objective, outcome.best_objective_bound


if __name__ == "__main__":
    main(solve_hour)
