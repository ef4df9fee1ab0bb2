"""A dispatch with its prices, and the values that follow from those with no solver."""

from dataclasses import dataclass

from .components import COMPONENTS
from .matrix import Matrix, Vector
from .model import Market
from .records import Index, Values


@dataclass(frozen=True)
class Outcome:
    """A dispatch with its prices, and what it is worth."""

    value: float
    values: Values


def best_of(*outcomes: Outcome | None) -> Outcome | None:
    return max(filter(None, outcomes), key=lambda outcome: outcome.value, default=None)


def dual_name(row_family: str) -> str:
    return "price" if row_family == "balance" else f"{row_family}_dual"


def link_values(market: Market, values: Values) -> dict[Index, float]:
    rise, fall, water = (values.get(f"{name}_max_dual", {}) for name in ("rise", "fall", "energy"))
    return {
        (t, u): rise.get((t, u), 0.0)
        - fall.get((t, u), 0.0)
        - rise.get((t + 1, u), 0.0)
        + fall.get((t + 1, u), 0.0)
        + water.get((u,), 0.0)
        for t in market.periods
        for u in market.linked_units
    }


def without_own_ramp_duals(market: Market, values: Values) -> Values:
    """With free offers the company can fold the prices of its own ramps into what it asks."""
    if not market.free_offers:
        return values
    return values | {
        name: {index: 0.0 if market.units[index[1]].own else value for index, value in values.get(name, {}).items()}
        for name in ("rise_max_dual", "fall_max_dual", "link_value")
    }


def with_block_duals(market: Market, values: Values) -> Values:
    """Add the offers and the blocks' duals that the prices imply. The company asks the price that it faces."""
    price, link = values["price"], values.get("link_value", {})
    added: Values = {"offer": {}}
    margins: Values = {"output": {}, "consumption": {}}
    for t in market.periods:
        for unit, name, bus, _, offer, _, _ in market.supply[t]:
            faced = price[t, bus] - link.get((t, unit), 0.0) if link else price[t, bus]
            if market.units[unit].own:
                offer = added["offer"][t, unit, name] = market.allowed(faced)
            margins["output"][t, unit, name] = faced - offer
        for consumer, name, bus, _, bid, _, _ in market.demand[t]:
            margins["consumption"][t, consumer, name] = bid - price[t, bus]
    for variable, margin in margins.items():
        added[f"{variable}_max_dual"] = {index: gain if gain > 0 else 0.0 for index, gain in margin.items()}
        added[f"{variable}_min_dual"] = {index: -gain if gain < 0 else 0.0 for index, gain in margin.items()}
    for component in COMPONENTS:
        added |= component.implied_duals(market, values)
    return values | added


def outcome_at(matrix: Matrix, x: Vector | None) -> Outcome | None:
    return None if x is None else Outcome(matrix.objective(x), matrix.values(x))
