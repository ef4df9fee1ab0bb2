"""Clearing the market under given offers."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..ampl.rendering.forms import market_problem
from ..ampl.rendering.library import Templates
from ..case.case import Case
from ..case.offers import energy_steps, numbered_steps
from ..edits.analysis import Edits, reduced
from ..edits.changes import AddedProfit, tells_blocks_apart
from ..engines.choice import EmbeddedEngine
from ..engines.interface import Engine
from ..errors import NoDispatch, SolveError, quoted
from ..market.from_case import label_of
from ..market.linear_market import link_values, with_block_duals
from ..market.matrix import Vector
from ..market.model import Market, describe, places_in_line, with_own_blocks
from ..market.records import Block, Index, Values, merge_values
from ..runtime.deadline import Deadline
from ..solving.case_clearing import Breach, CaseClearing, Tie, levels_under, no_dispatch, settlement, with_least_spill
from ..solving.case_market import duals_of_bounds
from .export import ampl_files
from .offers import SafeOffers, product_steps, product_steps_at_cost, with_products
from .result import Result
from .settlement import Settlement
from .summary import periods_text, plants_run, tied_prices
from .tables import Tables, result_of_a_case

Prices = Literal["chosen", "with their range", "best for the company"]  # where several clear the market


class Cleared(NamedTuple):
    offers: pd.DataFrame | None
    offered: Market
    asked: dict[Index, float]
    values: Values
    ties: list[Tie | None]
    notes: list[str]
    breaches: list[Breach]


def under_offers(market: Market, offers: pd.DataFrame, templates: Templates) -> tuple[Market, dict[Index, float]]:
    """Return the market with these steps in place of the company's blocks, and what each asks."""
    steps = _steps(market, energy_steps(offers)[["period", "unit", "step", "quantity", "price"]])
    asked = {index: step.price for index, step in steps.items()}
    return replace(with_own_blocks(market, steps, asked), product_steps=product_steps(templates, market, offers)), asked


def clear_offers(
    market: Market,
    offers: pd.DataFrame | None,
    templates: Templates,
    edits: Edits,
    engine: Engine,
    prices: Prices = "chosen",
    loses_ties: bool = False,
) -> Cleared:
    templates = edits.in_effect(templates)
    offered, asked = (market, market.offers_at_cost()) if offers is None else under_offers(market, offers, templates)
    with_company, whole = offers is None and edits.company_fits_the_market, reduced(offered, edits)
    parts, ties, notes = [], [], []
    for piece in whole.independent_parts() if edits.may_split_the_horizon else [whole]:
        piece = piece if templates.own else piece.stated_in_working_units()
        clearing = CaseClearing(templates, piece, with_company=with_company, asked=asked | piece.bids_at_cost())
        if engine.name == "embedded":
            clearing.clear_as_asked()
        elif not clearing.take(*_by_engine(engine, clearing, with_company)):
            notes.append(f"{engine.solver} returned no valid duals, so the prices are from HiGHS on the same LP.")
        if loses_ties:
            places = places_in_line(market.within(piece.periods))
            clearing.lose_ties(
                np.array([places.get(index[:2], 1.0) * trade.sign for index, trade in piece.trades.items()])
            )
        elif offers is not None and market.plants:
            clearing.lose_ties(-1.0 * np.array([_is_at_the_floor(piece, asked, index) for index in piece.trades]))
        if prices == "with their range":
            ties.append(clearing.tie())
        elif prices == "best for the company":
            clearing.favour_the_company()
        else:
            clearing.choose_prices()
        parts.append(clearing.values())
        if not edits.market_is_bundled:
            parts.append(duals_of_bounds(piece, clearing.linear, clearing.row_duals, with_blocks=False))
    values = merge_values(parts)
    values |= {"link_value": link_values(market, values)}
    values = with_least_spill(offered, values) if edits.model_is_bundled else values
    if offers is None:
        return Cleared(offers, offered, asked, values | {"offer": asked}, ties, notes, [])
    of_traders = _by_store_and_value_block(market, offered, values)
    values = merge_values([values | _by_cost_block(market, offered, values) | {"mw_bought": {}}, of_traders])
    levels, breaches = levels_under(market, values)
    return Cleared(offers, offered, asked, merge_values([values, levels]), ties, notes, breaches)


def _is_at_the_floor(market: Market, asked: dict[Index, float], index: Index) -> bool:
    """Return whether a plant's step is at the floor. Such steps are what it must run, and win a tie."""
    return index[1] in market.plants and asked[index] <= market.floor + 1e-9


def profit_of_offers(market: Market, offers: pd.DataFrame, templates: Templates, edits: Edits) -> float:
    """Return what offers earn, or NaN if they cannot be cleared or break a limit of the company's."""
    try:
        *_, values, _, _, breaches = clear_offers(market, offers, templates, edits, EmbeddedEngine())
    except NoDispatch:
        return math.nan
    added = AddedProfit(templates, market).best_for(values) if edits.concern_the_company else np.zeros(0)
    if added is None or breaches or _broken_energy_limits(market, values):
        return math.nan
    beyond = (
        0.0
        if edits.blocks_follow_the_bundled_conditions
        else Settlement(templates, edits, market, values).beyond_energy().sum()
    )
    return (market.profit(values) + float(added.sum() + beyond)) * market.scale.money


class Settled(NamedTuple):
    profit: float  # after the shortfall's cost; NaN if the offers cannot be cleared, or break an energy limit
    shortfall_mwh: float = 0.0
    shortfall_cost: float = 0.0


def settled(market: Market, offers: pd.DataFrame) -> Settled:
    """Return what offers earn on a day that they were not made for, where a store may be unable to follow them."""
    try:
        cleared = clear_offers(market, offers, Templates(), Edits(), EmbeddedEngine())
    except NoDispatch:
        return Settled(math.nan)
    values, scale = cleared.values, market.scale
    cost = scale.money * sum(settlement(market, values, breach) for breach in cleared.breaches)
    mwh = scale.power * scale.hours * sum(breach.missing + breach.excess for breach in cleared.breaches)
    earned = market.profit(values) - plants_run(market, values).costs.sum()
    profit = math.nan if _broken_energy_limits(market, values) else earned * scale.money - cost
    return Settled(profit, mwh, cost)


def cleared_result(
    case: Case,
    market: Market,
    offers: pd.DataFrame | None,
    templates: Templates,
    edits: Edits,
    engine: Engine,
    with_files: bool = True,
    loses_ties: bool = False,
    of_several: bool = False,
) -> Result:
    """Clear a case. With no offers the company asks its costs, and keeps within its own limits. With `loses_ties`, ties
    fall as the search for a submission took them to. Offers `of_several` companies get the prices that their
    equilibrium shows."""
    prices: Prices = "best for the company" if of_several else "with their range"
    cleared = clear_offers(market, offers, templates, edits, engine, prices, loses_ties)
    return result_of(case, market, cleared, templates, edits, engine, with_files)


def result_of(
    case: Case, market: Market, cleared: Cleared, templates: Templates, edits: Edits, engine: Engine, with_files: bool
) -> Result:
    offers, offered, asked, values, ties, notes, breaches = cleared
    at_cost = offers is None
    values = merge_values([with_block_duals(market, values), values]) | {"offer": values["offer"]}
    files = {}
    if with_files:
        problem = market_problem(templates, offered, asked, at_cost and edits.company_fits_the_market)
        files = ampl_files(templates, problem, engine.solver, 0.0)
    notes = [*dict.fromkeys(notes), *([] if at_cost else _broken_energy_limits(market, values))]
    notes += [note for breach in breaches for note in _broken_store_limits(market, breach)]
    added, keeps_own_limits = None, True
    if edits.concern_the_company:
        best = AddedProfit(templates, market).best_for(values)
        added, keeps_own_limits = best if edits.adds_to_the_profit else None, best is not None
    if not keeps_own_limits:
        consequence = ", so the profit leaves out the templates' additions" if edits.adds_to_the_profit else ""
        notes.append(f"This dispatch breaks a limit of the company's{consequence}.")
    of_plants = {}
    if market.plants and not templates.state_plants:
        run = plants_run(market, values)
        added, of_plants = (0.0 if added is None else added) - run.costs, run.figures
        keeps_own_limits &= not run.notes
        notes += run.notes
    tables = Tables(case, Settlement(templates, edits, market, values), added)
    has_products = bool(tables.settlement.products)
    if not at_cost and has_products and offered.product_steps is None:
        notes.append("The offers have no column product, so the company offers its unit_variables at cost.")
    if with_files and not at_cost and not edits.market_is_bundled and tells_blocks_apart(templates, market):
        notes.append(
            "The templates tell the company's blocks apart. Here each step stands for the block of its number."
        )
    steps = _as_offers(market, asked, values, case.offer_tick) if offers is None else offers
    if at_cost and has_products:
        steps = with_products(steps, templates, market, product_steps_at_cost(templates, market), case.offer_tick)
    result = result_of_a_case(tables, templates, engine, steps, tables if at_cost and keeps_own_limits else None, notes)
    tied, profit_range = tied_prices(ties, result.profit, market.scale.money, "profit_range", "The prices are")
    return replace(result, files=files).with_summary(*tied, **profit_range | of_plants)


def beside_cost(result: Result, at_cost: Result) -> Result:
    """Return a clearing under given offers, with the figures of the one at cost to compare with."""
    if at_cost.truthful_profit is None:
        return result
    compared = at_cost.periods.filter(
        ["strategic_mw", "consumed_mw", "price", "profit", "added_profit", "profit_beyond_energy"]
    )
    keys = [name for name in ("scenario", "group") if name in result.surplus]
    at_cost_surplus = at_cost.surplus.rename(columns={"surplus": "truthful_surplus"})
    groups = pd.concat([result.surplus[keys], at_cost_surplus[keys]]).drop_duplicates()
    profits = result.scenario_profits
    return replace(
        result,
        summary=result.summary | {"truthful_profit": at_cost.profit},
        periods=pd.concat([result.periods, compared.add_prefix("truthful_")], axis=1),
        surplus=groups.merge(result.surplus, "left").merge(at_cost_surplus, "left").fillna(0.0),
        scenario_profits=profits.assign(truthful_profit=at_cost.scenario_profits["profit"])
        if len(profits)
        else profits,
    )


def _by_engine(engine: Engine, clearing: CaseClearing, with_company: bool) -> tuple[Vector, Vector]:
    templates, market, matrix = clearing.templates, clearing.market, clearing.matrix
    solution = engine.solve(market_problem(templates, market, clearing.asked, with_company), 0.0, Deadline())
    if solution.status == "infeasible":
        raise no_dispatch(templates, market, matrix)
    if solution.status != "optimal":
        cause = f"{solution.status}. {solution.message}".strip()
        raise SolveError(f"The market could not be cleared in {describe(market)}: {cause}")
    return matrix.vector(solution.values), matrix.row_vector(solution.row_duals)


def _as_offers(market: Market, asked: dict[Index, float], values: Values, tick: float) -> pd.DataFrame:
    """Return what was asked as a table of offers. A store that the operator has run shows the steps that would bring
    that plan about."""
    mw, per_mwh = market.scale.power, market.scale.price
    rows = [
        (t, market.name_of(u), (block.size + block.out_of_reach) * mw, asked[t, u, b] * per_mwh)
        for (t, u, b), block in market.own_blocks.items()
    ]
    bids = market.bids_at_cost().items()
    rows += [(i[0], market.name_of(i[1]), market.trades[i].block.least * mw, bid * per_mwh) for i, bid in bids]
    if market.own_stores:
        steps = SafeOffers(Settlement(Templates(), Edits(), market, values), tick).table().drop(columns="step")
        rows += list(steps[steps["unit"].isin(map(market.name_of, market.own_stores))].itertuples(index=False))
        rows.sort(key=lambda row: row[0])
    return numbered_steps(pd.DataFrame(rows, columns=["period", "unit", "quantity", "price"]))


def _steps(market: Market, offers: pd.DataFrame) -> dict[Index, Block]:
    steps, scale = {}, market.scale
    buses = {name: unit.bus for name, unit in market.units.items()}
    buses |= {trade.block.holder: trade.block.bus for trade in market.trades.values()}
    for t, name, step, size, price in offers.itertuples(index=False):
        unit = label_of(name)
        if size and unit in buses:
            steps[t, unit, str(step)] = Block(unit, str(step), buses[unit], size / scale.power, price / scale.price)
    return steps


def _by_cost_block(market: Market, offered: Market, values: Values) -> Values:
    """Return the outputs and offers by cost block. A unit makes what it sells from its cheapest blocks. Each shows the
    price asked for its first MW."""
    sold: dict[Index, float] = defaultdict(float)
    curves: dict[Index, list[Block]] = defaultdict(list)
    for index, step in sorted(offered.own_blocks.items(), key=lambda item: item[1].price):
        sold[index[:2]] += values["output"][index]
        curves[index[:2]].append(step)
    output = {index: mw for index, mw in values.get("output", {}).items() if index not in offered.own_blocks}
    asked, before = {}, dict.fromkeys(market.capacity, 0.0)
    for index, block in sorted(market.own_blocks.items(), key=lambda item: item[1].price):
        start, reach = before[index[:2]], 0.0
        output[index] = min(max(sold[index[:2]] - start, 0.0), block.size)
        before[index[:2]] += block.size
        for step in curves[index[:2]]:
            reach += step.size
            if reach > start + 1e-7:
                asked[index] = step.price
                break
    return {"output": output, "offer": asked}


def _by_store_and_value_block(market: Market, offered: Market, values: Values) -> Values:
    """Return the trades of stores and consumers. A consumer uses what it buys in its most valuable blocks."""
    totals = offered.totals_traded(values)
    stores = market.in_every_period(market.own_stores)
    found: Values = {
        "mw_discharged": {index: totals[*index, 1] for index in stores},
        "mw_charged": {index: totals[*index, -1] for index in stores},
        "mw_bought": {},
    }
    for t in market.periods:
        for block in sorted(market.purchases[t], key=lambda block: -block.price):
            used = found["mw_bought"][t, block.holder, block.name] = min(totals[t, block.holder, -1], block.size)
            totals[t, block.holder, -1] -= used
    return found


def _broken_store_limits(market: Market, breach: Breach) -> list[str]:
    name, energy = quoted(market.name_of(breach.store)), market.scale.power * market.scale.hours
    faults = {
        f"leave store {name} {breach.missing * energy:.6g} MWh short of its lowest levels": breach.missing,
        f"put {breach.excess * energy:.6g} MWh more into store {name} than it can hold": breach.excess,
        f"charge and discharge store {name} at once, in {periods_text(breach.both_ways)}": breach.both_ways,
    }
    return [f"These offers {fault}. The profit takes no account of that." for fault, holds in faults.items() if holds]


def _broken_energy_limits(market: Market, values: Values) -> list[str]:
    used: dict[str, float] = defaultdict(float)
    energy = market.scale.power * market.scale.hours
    for index in market.own_blocks:
        used[index[1]] += values["output"][index]
    return [
        f"These offers sell {mwh * energy:g} MWh of unit {quoted(market.name_of(u))}, beyond its energy "
        f"limit of {market.units[u].energy_limit * energy:g}."
        for u, mwh in used.items()
        if mwh > market.units[u].energy_limit * (1 + 1e-7) + 1e-4
    ]
