"""Generating units and their blocks, with the output that a minimum or a first ramp forces on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ..records import Block, Index, Trade, Unit, Values
from .blocks import add_blocks, block_data, read_blocks, rescaled_blocks, worth
from .interface import Columns, Component, Data, Fields, Limit, Members

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market


class Units(Component):
    by_period = ("supply",)
    in_mw = ("output",)
    limits = (Limit("output_max", "supply_full"), Limit("output_min", "supply_idle"))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        units, label, hours = {}, case.label, case.period_hours
        columns = "unit bus own ramp_up ramp_down energy_limit min_output initial_output"
        for name, bus, is_own, up, down, energy, least, initial in case.rows("units", columns):
            units[label[name]] = Unit(label[bus], is_own, up * hours, down * hours, energy / hours, least, initial)
        blocks = read_blocks(case, "supply", "unit")
        if any(unit.is_forced for unit in units.values()):
            blocks = {t: with_forced_outputs(listed, units, t) for t, listed in blocks.items()}
        return {"units": units, "supply": blocks}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        units = {
            name: Unit(bus, own, *(mw * power for mw in limits)) for name, (bus, own, *limits) in market.units.items()
        }
        return {"units": units, "supply": rescaled_blocks(market.supply, price, power)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        add_blocks(lp, "output", market.supply, 1.0, lp.offers)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"must_run": any(unit.is_forced for unit in market.units.values())}

    def data(self, market: Market) -> Iterator[Data]:
        units = market.units
        yield Columns("unit_bus", ((name, unit.bus) for name, unit in units.items()), "UNITS")
        yield Members("OWN_UNITS", (name for name, unit in units.items() if unit.own))
        yield from block_data(market.supply, units, "UNIT_BLOCKS", "SUPPLY", "supply_size supply_price")
        if market.features.must_run:
            forced = ((t, b.holder, b.name, b.least) for t, blocks in market.supply.items() for b in blocks if b.least)
            yield Columns("must_run", forced)

    def trades(self, market: Market) -> Iterator[tuple[Index, Trade]]:
        return ((index, Trade(block, "output", index, 1)) for index, block in market.own_blocks.items())

    def profits(self, market: Market, values: Values) -> Iterator[tuple[int, float]]:
        price, output = values["price"], values.get("output", {})
        for index, block in market.own_blocks.items():
            yield index[0], (price[index[0], block.bus] - block.price) * output[index]

    def rents(self, market: Market, values: Values) -> dict[str, float]:
        price, output = values["price"], values.get("output", {})
        rents = (
            (price[t, bus] - offer) * output[t, unit, name]
            for t in market.periods
            for unit, name, bus, _, offer, _, _ in market.rival_blocks(t)
        )
        return {"rivals": sum(rents)}

    def welfare(self, market: Market, values: Values) -> float:
        return -worth(market.supply, values.get("output", {}))


def with_forced_outputs(
    blocks: list[Block], units: dict[str, Unit], t: int, offer: Callable[[Block], float] = lambda block: block.price
) -> list[Block]:
    """A unit's minimum output, and its ramps from its initial output, as limits on its blocks. The operator would
    fill the cheapest first anyway."""
    limited, before = list(blocks), dict.fromkeys((block.holder for block in blocks), 0.0)
    forced = [at for at, block in enumerate(blocks) if units[block.holder].is_forced]
    for at in sorted(forced, key=lambda at: offer(blocks[at])):
        block = blocks[at]
        whole, ahead = block.size + block.out_of_reach, before[block.holder]
        least, most = (min(max(end - ahead, 0.0), whole) for end in units[block.holder].output_limits(t))
        limited[at] = block._replace(size=most, least=min(least, most), out_of_reach=whole - most)
        before[block.holder] += whole
    return limited
