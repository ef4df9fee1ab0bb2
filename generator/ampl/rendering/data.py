"""The statements of a data file."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from ...market import matrix
from ...market.components import COMPONENTS
from ...market.components.interface import Columns, Data, Finite, Members
from ...market.model import Market, Sharing
from ...market.records import Block, Index
from .big_m import BigM, Staircases


@lru_cache(maxsize=100_000, typed=True)
def literal(value: str | float) -> str:
    if isinstance(value, str):
        return matrix.literal(value)
    return "." if math.isinf(value) else f"{value + 0.0:.15g}"  # "." stands for the model's default


def members(name: str, items: Iterable[Any], write: Callable[[Any], str] = literal) -> str:
    words = [f"({','.join(map(write, item))})" if isinstance(item, tuple) else write(item) for item in items]
    lines = [" ".join(words[start : start + 12]) for start in range(0, len(words), 12)]
    return f"set {name} := " + "\n    ".join(lines) + ";"


def table(columns: str, rows: Iterable[Sequence[Any]], defines: str = "", write: Callable[[Any], str] = literal) -> str:
    """Return a data statement with parameters side by side. The subscripts also become the members of the set that it
    `defines`."""
    body = "".join(["\n    " + " ".join(map(write, row)) for row in rows])
    if not body:
        return members(defines, []) if defines else ""
    return f"param : {defines + ' : ' if defines else ''}{columns} :={body};\n"


def _finite(name: str, values: Mapping[Index, float]) -> str:
    if () in values:
        return f"param {name} := {literal(values[()])};" if math.isfinite(values[()]) else ""
    return table(name, ((*index, value) for index, value in values.items() if math.isfinite(value)))


def market_data(market: Market) -> list[Data]:
    """Return the sets and parameters that state the market."""
    data: list[Data] = [Members("PERIODS", market.periods)]
    data += [item for component in COMPONENTS for item in component.data(market)]
    if market.features.rescaled:
        data += scalars(price_unit=market.text_units.price, power_unit=market.text_units.power)
    if market.features.timed:
        data += scalars(period_hours=market.scale.hours)
    return data + (_scenario_data(market.sharing) if market.sharing else [])


def statement_of(item: Data) -> str:
    if isinstance(item, Members):
        return members(item.name if item.subscript is None else f"{item.name}[{literal(item.subscript)}]", item.items)
    return table(*item) if isinstance(item, Columns) else _finite(*item)


def members_by_bus(market: Market) -> list[str]:
    """Return the sets of what stands at each bus. The model could work them out, but only by looking at every line for
    every bus."""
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


def _scenario_data(sharing: Sharing) -> list[Data]:
    return [
        Columns("probability", sharing.probabilities.items(), "SCENARIOS"),
        Columns("scenario_of hour_of", ((t, *place) for t, place in sharing.periods.items())),
        Columns(
            "cost_size marginal_cost", ((*i, b.size, b.price) for i, b in sharing.cost_blocks.items()), "COST_BLOCKS"
        ),
        *scalars(quantity_tick=sharing.quantum, must_offer_all=float(sharing.must_offer_all)),
        *scalars(risk_weight=sharing.risk_weight, risk_share=sharing.risk_share),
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


def scalars(**values: float) -> list[Data]:
    return [Finite(name, {(): value}) for name, value in values.items()]
