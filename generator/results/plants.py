"""What a dispatch means for the company's plants: their starts, and the limits that it breaks."""

from typing import NamedTuple

from ..errors import quoted
from ..market.components.plants import broken_limits, plant_outputs, start_costs, starts
from ..market.matrix import Vector
from ..market.model import Market
from ..market.records import Values
from .remarks import periods_text


class PlantsRun(NamedTuple):
    costs: Vector  # of the starts, by period
    figures: dict[str, int]  # for the summary
    notes: list[str]


def plants_run(market: Market, values: Values) -> PlantsRun:
    outputs, broken = plant_outputs(market, values), dict[tuple[str, str], list[int]]()
    for name, column, t in broken_limits(market, outputs):
        broken.setdefault((name, column), []).append(t)
    notes = [
        f"Unit {quoted(market.name_of(name))} breaks its {column} in {periods_text(periods)}."
        for (name, column), periods in broken.items()
    ]
    count = sum(int(starts(plant, outputs[name]).sum()) for name, plant in market.plants.items())
    figures = {"starts": count, "limits_broken": sum(map(len, broken.values()))}
    return PlantsRun(start_costs(market, outputs), figures, notes)
