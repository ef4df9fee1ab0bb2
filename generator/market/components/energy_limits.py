"""The most that a unit may produce over the horizon. The operator keeps a rival's, and the company its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .interface import Component, Data, Fields, Finite, Limit, Members

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market

_ROUNDING = 1e-9


class EnergyLimits(Component):
    limits = (Limit("energy_max", "water_used"),)

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        return {"hydro": tuple(name for name, unit in earlier["units"].items() if unit.energy_limit < math.inf)}

    def within(self, market: Market, periods: tuple[int, ...]) -> Fields:
        return {"hydro": market.hydro if periods == market.periods else ()}

    def joined_periods(self, market: Market) -> set[int]:
        return set(market.periods) if market.hydro else set()

    def without_idle_limits(self, market: Market) -> Fields:
        available = {u: sum(market.capacity[t, u] for t in market.periods) for u in market.hydro}
        return {"hydro": tuple(u for u in market.hydro if market.units[u].energy_limit < available[u] - _ROUNDING)}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        for name, own in [("energy_max", False)] + [("own_energy_max", True)] * lp.with_company:
            held = [u for u in market.hydro if market.units[u].own == own]
            rows = lp.add_rows(name, [(u,) for u in held], -math.inf, [market.units[u].energy_limit for u in held])
            for row, u in zip(rows, held, strict=True):
                for t in market.periods:
                    lp.add_output(row, t, u, 1.0)

    def switches(self, market: Market) -> dict[str, bool]:
        return {"hydro": bool(market.hydro)}

    def data(self, market: Market) -> Iterator[Data]:
        if market.hydro:
            yield Members("HYDRO_UNITS", market.hydro)
            yield Finite("energy_limit", {(unit,): mwh for unit, mwh in _in_mwh(market).items()})


def _in_mwh(market: Market) -> dict[str, float]:
    return {unit: market.units[unit].energy_limit * market.scale.hours for unit in market.hydro}
