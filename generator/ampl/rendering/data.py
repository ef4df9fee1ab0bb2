"""The statements of a data file."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from ...market.model import Block, Index, Market, Sharing
from .big_m import BigM
from .staircases import Staircases


@lru_cache(maxsize=100_000, typed=True)
def literal(value: str | float) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return "." if math.isinf(value) else f"{value + 0.0:.15g}"  # "." stands for the model's default


def members(name: str, items: Iterable[Any]) -> str:
    words = [f"({','.join(map(literal, item))})" if isinstance(item, tuple) else literal(item) for item in items]
    lines = [" ".join(words[start : start + 12]) for start in range(0, len(words), 12)]
    return f"set {name} := " + "\n    ".join(lines) + ";"


def table(columns: str, rows: Iterable[Sequence[Any]], defines: str = "") -> str:
    """Parameters side by side. The subscripts also become the members of the set that it `defines`."""
    body = "".join(["\n    " + " ".join(map(literal, row)) for row in rows])
    if not body:
        return members(defines, []) if defines else ""
    return f"param : {defines + ' : ' if defines else ''}{columns} :={body};\n"


def _finite(name: str, values: Mapping[Index, float]) -> str:
    if () in values:
        return f"param {name} := {literal(values[()])};" if math.isfinite(values[()]) else ""
    return table(name, ((*index, value) for index, value in values.items() if math.isfinite(value)))


def _blocks(
    by_period: dict[int, list[Block]], holders: Iterable[str], names: str, whole: str, columns: str
) -> list[str]:
    held: dict[str, dict[str, None]] = {holder: {} for holder in holders}
    for blocks in by_period.values():
        for block in blocks:
            held[block.holder][block.name] = None
    rows = ((t, b.holder, b.name, b.size, b.price) for t, blocks in by_period.items() for b in blocks)
    return [*(members(f"{names}[{literal(h)}]", blocks) for h, blocks in held.items()), table(columns, rows, whole)]


def market_data(market: Market) -> list[str]:
    units, lines, hours = market.units, market.lines, market.scale.hours
    statements = [
        members("PERIODS", market.periods),
        members("BUSES", market.buses),
        members("REFERENCE_BUSES", market.references),
        table("from_bus to_bus susceptance", ((name, *line[:3]) for name, line in lines.items()), "LINES"),
        _finite("capacity", {(name,): line.capacity for name, line in lines.items()}),
        table("unit_bus", ((name, unit.bus) for name, unit in units.items()), "UNITS"),
        members("OWN_UNITS", (name for name, unit in units.items() if unit.own)),
        *_blocks(market.supply, units, "UNIT_BLOCKS", "SUPPLY", "supply_size supply_price"),
        _finite("ramp_up", {(name,): unit.ramp_up / hours for name, unit in units.items()}),
        _finite("ramp_down", {(name,): unit.ramp_down / hours for name, unit in units.items()}),
        members("RAMPS_UP", market.ramps_up),
        members("RAMPS_DOWN", market.ramps_down),
        table("consumer_bus", market.consumers.items(), "CONSUMERS"),
        *_blocks(market.demand, market.consumers, "CONSUMER_BLOCKS", "DEMAND", "demand_size bid"),
    ]
    if market.hydro:
        limits: dict[Index, float] = {(name,): units[name].energy_limit * hours for name in market.hydro}
        statements += [members("HYDRO_UNITS", market.hydro), _finite("energy_limit", limits)]
    if market.features.rescaled:
        units_of_text = {"price_unit": market.text_units.price, "power_unit": market.text_units.power}
        statements = [*(_finite(name, {(): unit}) for name, unit in units_of_text.items()), *statements]
    return statements + _format_2_data(market) + (_scenario_data(market.sharing) if market.sharing else [])


def members_by_bus(market: Market) -> list[str]:
    """The model can work these sets out, but it then looks at every line for every bus."""
    homes = {
        "LINES_FROM": {name: line.start for name, line in market.lines.items()},
        "LINES_TO": {name: line.end for name, line in market.lines.items()},
        "UNITS_AT": {name: unit.bus for name, unit in market.units.items()},
        "CONSUMERS_AT": market.consumers,
    }
    statements = []
    for name, bus_of in homes.items():
        held: dict[str, list[str]] = {bus: [] for bus in market.buses}
        for item, bus in bus_of.items():
            held[bus].append(item)
        statements += [members(f"{name}[{literal(bus)}]", items) for bus, items in held.items()]
    return statements


def _format_2_data(market: Market) -> list[str]:
    features, periods, statements = market.features, market.periods, []
    if features.timed:
        statements.append(_finite("period_hours", {(): market.scale.hours}))
    if features.angle_limit_given:
        statements.append(_finite("angle_limit", {(): market.angle_limit}))
    if features.must_run:
        forced = ((t, b.holder, b.name, b.least) for t in periods for b in market.supply[t] if b.least)
        statements.append(table("must_run", forced))
    if features.interconnectors:
        ends = ((name, border.start, border.end) for name, border in market.borders[periods[0]].items())
        capacities = ((t, name, *border[2:]) for t in periods for name, border in market.borders[t].items())
        statements.append(table("export_bus import_bus", ends, "INTERCONNECTORS"))
        statements.append(table("forward_capacity reverse_capacity", capacities))
    if features.contracts:
        rows = ((t, int(c.holder), c.bus, c.size, c.price) for t in periods for c in market.contracts[t])
        statements.append(table("contract_bus contract_size contract_price", rows, "CONTRACTS"))
    return statements


def _scenario_data(sharing: Sharing) -> list[str]:
    settings = {"quantity_tick": sharing.quantum, "must_offer_all": float(sharing.must_offer_all)}
    settings |= {"risk_weight": sharing.risk_weight, "risk_share": sharing.risk_share}
    return [
        table("probability", sharing.probabilities.items(), "SCENARIOS"),
        table("scenario_of hour_of", ((t, *place) for t, place in sharing.periods.items())),
        table(
            "cost_size marginal_cost", ((*i, b.size, b.price) for i, b in sharing.cost_blocks.items()), "COST_BLOCKS"
        ),
        *(_finite(name, {(): value}) for name, value in settings.items()),
    ]


def parameter_data(values: Mapping[str, Mapping[Index, float]]) -> list[str]:
    return [_finite(name, table_values) for name, table_values in values.items()]


def big_m_data(values: BigM, only_priced: bool) -> list[str]:
    return [
        f"param {name}_slack_m := {literal(pairs[()][0])};\nparam {name}_dual_m := {literal(pairs[()][1])};"
        if () in pairs
        else table(
            f"{name}_slack_m {name}_dual_m",
            ((*index, slack, dual) for index, (slack, dual) in pairs.items() if dual > 0 or not only_priced),
        )
        for name, pairs in values.items()
    ]


def staircase_data(market: Market, stairs: Staircases) -> list[str]:
    def supply_steps(t: int, block: Block) -> tuple[int, int]:
        start, full = market.offer_range(block)
        stair = stairs.facing(t, block)
        return stair.step_of(start), stair.step_of(full)

    per_mwh, mw = market.scale.price, market.scale.power
    return [
        table(
            "step_count top_price bottom_rent",
            ((s.period, s.number, len(s.steps), s.top * per_mwh, s.bottom_rent * per_mwh * mw) for s in stairs.all),
            "STAIRCASES",
        ),
        table(
            "step_price net_supply",
            (
                (s.period, s.number, k, price * per_mwh, s.net_supply[k] * mw)
                for s in stairs.all
                for k, price in enumerate([s.bottom, *s.steps])
            ),
            "STEPS",
        ),
        table("bus_staircase", ((*index, s.number) for index, s in stairs.of_bus.items())),
        table("unit_staircase", ((*index, s.number) for index, s in stairs.of_unit.items())),
        table(
            "start_step full_step",
            ((t, b.holder, b.name, *supply_steps(t, b)) for t in market.periods for b in market.supply[t]),
        ),
        table(
            "bid_step",
            (
                (t, b.holder, b.name, stairs.of_bus[t, b.bus].step_of(b.price))
                for t in market.periods
                for b in market.demand[t]
            ),
        ),
    ]
