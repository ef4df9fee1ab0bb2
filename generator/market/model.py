"""A case as plain numbers, in working units and under AMPL-safe labels. Workers get this, and need no pandas."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from .components import COMPONENTS
from .components.interface import Component, Fields
from .components.stores import must_charge
from .components.supply import with_forced_outputs
from .records import Block, Border, Index, Line, Plant, ProductStep, Store, Trade, Unit, Values, as_block
from .scale import Scale, export_units


class Parameter(NamedTuple):
    """`Parameter` is extra data for a user's template. With `by_period`, the first subscript is a period."""

    values: dict[Index, float]
    by_period: bool


class Sharing(NamedTuple):
    """`Sharing` describes a market whose periods are those of several scenarios, and whose own blocks are the steps
    that they share."""

    periods: dict[int, tuple[str, int]]  # each with its scenario, and its period within that
    probabilities: dict[str, float]
    cost_blocks: dict[Index, Block]
    quantum: float
    must_offer_all: bool
    risk_weight: float
    risk_share: float
    beyond_reach: dict[Index, float]  # by period and unit: what the quantum has it offer beyond its first ramp

    def rescaled(self, price: float, power: float) -> "Sharing":
        blocks = {i: b._replace(size=b.size * power, price=b.price * price) for i, b in self.cost_blocks.items()}
        beyond = {key: mw * power for key, mw in self.beyond_reach.items()}
        return self._replace(cost_blocks=blocks, quantum=self.quantum * power, beyond_reach=beyond)


class Features(NamedTuple):
    """`Features` holds the optional parts of the model that a market needs. Each is a switch in the templates."""

    hydro: bool = False
    rescaled: bool = False
    timed: bool = False  # a period is not one hour
    interconnectors: bool = False
    contracts: bool = False
    must_run: bool = False
    angle_limit_given: bool = False
    free_angles: bool = False
    many_buses: bool = False
    scenarios: bool = False
    stores: bool = False
    own_demand: bool = False
    first_ramps: bool = False  # a template reads supply_size, so what a first ramp cannot reach is given apart
    no_load: bool = False  # a plant pays for each period in which it is on
    held_at_first: bool = False  # a plant must stay as it was for its first periods


@dataclass(frozen=True)
class Market:
    periods: tuple[int, ...]
    buses: tuple[str, ...]
    references: tuple[str, ...]
    lines: dict[str, Line]
    units: dict[str, Unit]
    consumers: dict[str, str]
    supply: dict[int, list[Block]]
    demand: dict[int, list[Block]]
    ramps_up: tuple[tuple[int, str], ...]
    ramps_down: tuple[tuple[int, str], ...]
    hydro: tuple[str, ...]
    borders: dict[int, dict[str, Border]]
    contracts: dict[int, list[Block]]  # a size is negative if it is bought
    stores: dict[str, Store]
    inflows: dict[int, dict[str, float]]  # those above zero
    purchases: dict[int, list[Block]]  # the company's own demand, at its value. `demand` has only the others'
    plants: dict[str, Plant] = field(default_factory=dict)  # the units whose limits the company keeps itself
    angle_limit: float = math.pi
    floor: float = -math.inf
    cap: float = math.inf
    parameters: dict[str, Parameter] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)  # label to name, where they differ
    scale: Scale = field(default_factory=Scale)  # text is rendered in the units that this leads back to
    text_units: Scale = field(default_factory=Scale)  # those units in the user's, where an export has its own
    sharing: Sharing | None = None
    product_steps: tuple[ProductStep, ...] | None = None  # with none, the company offers its other products at cost

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the market for a worker. Blocks and units travel far faster as columns, and what is cached is left
        behind."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        columns = {
            name: {t: list(zip(*blocks, strict=True)) for t, blocks in values.pop(name).items()}
            for name in ("supply", "demand")
        }
        values["units"] = list(self.units), list(zip(*self.units.values(), strict=True))
        return _from_columns, (values, columns)

    def _changed(self, change: Callable[[Component], Fields], **others: Any) -> "Market":
        changes = {name: value for component in COMPONENTS for name, value in change(component).items()}
        return replace(self, **changes, **others)

    @cached_property
    def features(self) -> Features:
        switches = {name: on for component in COMPONENTS for name, on in component.switches(self).items()}
        is_rescaled, is_timed = self.text_units != Scale(), self.scale.hours != 1
        return Features(rescaled=is_rescaled, timed=is_timed, scenarios=self.sharing is not None, **switches)

    def rescaled(self, price: float, power: float, scale: Scale) -> "Market":
        """Return the market with every price and every power multiplied by a factor."""
        if price == power == 1:
            return replace(self, scale=scale)
        return self._changed(
            lambda component: component.rescaled(self, price, power),
            floor=self.floor * price,
            cap=self.cap * price,
            sharing=self.sharing and self.sharing.rescaled(price, power),
            scale=scale,
        )

    def in_user_units(self) -> "Market":
        return self if self.scale.price == self.scale.power == 1 else self._in_user_units

    @cached_property
    def _in_user_units(self) -> "Market":
        return self.rescaled(self.scale.price, self.scale.power, replace(self.scale, price=1.0, power=1.0))

    @cached_property
    def matrices(self) -> dict[Hashable, Any]:
        """Return the matrices that were translated from its text, which is slow."""
        return {}

    def stated_for_export(self) -> "Market":
        """Return the market in units that a solver can be trusted with, and that a person can still read."""
        units = export_units(self.scale)
        to_text = replace(self.scale, price=self.scale.price / units.price, power=self.scale.power / units.power)
        return replace(self, scale=to_text, text_units=units)

    def stated_in_working_units(self) -> "Market":
        """Return the market with a text that gives a solver well-scaled numbers. A user's templates may hold numbers of
        unknown units."""
        return replace(self, scale=Scale())

    @property
    def free_offers(self) -> bool:
        return self.floor == -math.inf and self.cap == math.inf

    @property
    def block_count(self) -> int:
        return sum(len(self.supply[t]) + len(self.demand[t]) for t in self.periods)

    @cached_property
    def has_fixed_quantities(self) -> bool:
        """Return whether someone must trade at any price, and so can earn a negative rent."""
        is_forced = any(block.least for t in self.periods for block in self.supply[t])
        return self.features.contracts or is_forced or any(must_charge(self, name) for name in self.rival_stores)

    @cached_property
    def contracted(self) -> dict[Index, float]:
        """Return MW sold ahead, by period and bus."""
        totals: dict[Index, float] = {}
        for t in self.periods:
            for contract in self.contracts[t]:
                totals[t, contract.bus] = totals.get((t, contract.bus), 0.0) + contract.size
        return totals

    @property
    def contract_value(self) -> float:
        return sum(contract.size * contract.price for t in self.periods for contract in self.contracts[t])

    @property
    def largest_susceptance(self) -> float:
        return max((abs(line.susceptance) for line in self.lines.values()), default=1.0)

    @cached_property
    def capacity(self) -> dict[Index, float]:
        totals: dict[Index, float] = {(t, u): 0.0 for t in self.periods for u in self.units}
        for t in self.periods:
            for block in self.supply[t]:
                totals[t, block.holder] += block.size
        return totals

    @cached_property
    def own_blocks(self) -> dict[Index, Block]:
        return {(t, b.holder, b.name): b for t in self.periods for b in self.supply[t] if self.units[b.holder].own}

    @cached_property
    def trades(self) -> dict[Index, Trade]:
        """Return all that the company chooses: first its `own_blocks`, then its stores and its demand."""
        return {index: trade for component in COMPONENTS for index, trade in component.trades(self)}

    @cached_property
    def own_columns(self) -> list[tuple[str, Index]]:
        """Return the variables that the company decides: its trades, then its stores' levels, spills and idle sides."""
        stores = self.in_every_period(self.own_stores)
        of_stores = [("energy_held", i) for i in stores] + [
            ("mw_spilt", i) for i in stores if i[1] in self.inflows[i[0]]
        ]
        of_stores += [("mw_discharged", i) for i in stores if not self.stores[i[1]].power]
        of_stores += [("mw_charged", i) for i in stores if not self.stores[i[1]].charge_power]
        return [(trade.variable, trade.subscripts) for trade in self.trades.values()] + of_stores

    def traded(self, values: Values) -> list[float]:
        """Return the MW of each of `trades`."""
        return [trade.sign * values[trade.variable][trade.subscripts] for trade in self.trades.values()]

    def totals_traded(self, values: Values) -> dict[Index, float]:
        """Return the company's MW by period, trader and sign. Any other key gives zero."""
        totals: dict[Index, float] = defaultdict(float)
        for index, trade in self.trades.items():
            totals[*index[:2], trade.sign] += values[trade.variable][trade.subscripts]
        return totals

    def traded_by_stores(self, plan: Values) -> list[float]:
        """Return the MW of each trade under a plan for the stores alone, with zero for the other trades."""
        return [t.sign * plan[t.variable][t.subscripts] if t.is_of_a_store else 0.0 for t in self.trades.values()]

    @property
    def own_stores(self) -> dict[str, Store]:
        return {name: store for name, store in self.stores.items() if store.own}

    @property
    def rival_stores(self) -> dict[str, Store]:
        return {name: store for name, store in self.stores.items() if not store.own}

    @property
    def is_plain(self) -> bool:
        """Return whether units alone sell and others alone buy, over lines alone, and nobody has to."""
        return not (self.features.interconnectors or self.has_fixed_quantities or self.has_stores_or_own_demand)

    @property
    def has_stores_or_own_demand(self) -> bool:
        return self.features.stores or self.features.own_demand

    @cached_property
    def linked_units(self) -> tuple[str, ...]:
        """Return the units with a limit across hours that the operator enforces."""
        linked = {u for _, u in self.ramps_up + self.ramps_down} | {u for u in self.hydro if not self.units[u].own}
        return tuple(u for u in self.units if u in linked)

    def allowed(self, offer: float) -> float:
        return min(max(offer, self.floor), self.cap)

    def offer_range(self, block: Block) -> tuple[float, float]:
        """Return the range of a block's offer. A supply block is idle at prices below this range and full above it."""
        return (self.floor, self.cap) if self.units[block.holder].own else (block.price, block.price)

    def offers_at_cost(self) -> dict[Index, float]:
        return {index: self.allowed(block.price) for index, block in self.own_blocks.items()}

    def bids_at_cost(self) -> dict[Index, float]:
        """Return what the company's own demand is worth, within the floor and cap."""
        return {i: self.allowed(t.block.price) for i, t in self.trades.items() if t.variable == "mw_bought"}

    def is_own(self, unit: object) -> bool:
        return isinstance(unit, str) and unit in self.units and self.units[unit].own

    def rival_blocks(self, t: int) -> list[Block]:
        return [block for block in self.supply[t] if not self.units[block.holder].own]

    @property
    def own_hydro(self) -> list[str]:
        return [unit for unit in self.hydro if self.units[unit].own]

    def in_every_period(self, names: Collection[str]) -> list[Index]:
        return [(t, name) for t in self.periods for name in names]

    def name_of(self, label: str) -> str:
        return self.renamed.get(label, label)

    def profit(self, values: Values) -> float:
        """Return what the company's energy earns in an hour, contracts included."""
        price, traded = values["price"], zip(self.trades.items(), self.traded(values), strict=True)
        margins = sum((price[index[0], trade.block.bus] - trade.block.price) * mw for (index, trade), mw in traded)
        return margins + self.contract_value - sum(price[index] * mw for index, mw in self.contracted.items())

    def without_idle_links(self) -> "Market":
        """Return the market without the limits across periods that the blocks' sizes already imply."""
        is_linked = self.ramps_up or self.ramps_down or self.hydro
        return self._changed(lambda component: component.without_idle_limits(self)) if is_linked else self

    def within(self, periods: Iterable[int]) -> "Market":
        """Return these periods alone, with the limits that lie wholly among them."""
        kept = tuple(periods)
        inside = set(kept)
        parameters = {
            name: Parameter({i: v for i, v in values.items() if not by_period or i[0] in inside}, by_period)
            for name, (values, by_period) in self.parameters.items()
        }
        steps = self.product_steps and tuple(step for step in self.product_steps if step.period in inside)
        return self._changed(
            lambda component: component.within(self, kept), periods=kept, parameters=parameters, product_steps=steps
        )

    def first_periods(self, count: int) -> "Market":
        """Return a sample with every kind of limit that the market has. That may take all of it."""
        sample = self.within(self.periods[:count])
        return sample if sample.features == self.features else self

    def shifted(self, by: int) -> "Market":
        """Return the market with its periods numbered that much later, and without a user's parameters."""
        periods = tuple(t + by for t in self.periods)
        return self._changed(lambda component: component.shifted(self, by), periods=periods, parameters={})

    @cached_property
    def joined_periods(self) -> set[int]:
        """Return the periods that cannot be solved apart from what comes before them."""
        return {t for component in COMPONENTS for t in component.joined_periods(self)}

    @property
    def is_one_free_period(self) -> bool:
        """Return whether it has one period, and no limit across periods."""
        return len(self.periods) == 1 and not self.joined_periods

    def data_of_period(self, t: int) -> Hashable:
        """Return a key that is equal for two free periods that have the same answer."""
        data = (getattr(self, name)[t] for component in COMPONENTS for name in component.by_period)
        return tuple(tuple(each.items() if isinstance(each, dict) else each) for each in data)

    def independent_parts(self) -> list["Market"]:
        return [self.within(run) for run in runs_of(self.periods, self.joined_periods)]


def _from_columns(values: Fields, columns: dict[str, dict[int, list[Any]]]) -> Market:
    for name, by_period in columns.items():
        values[name] = {t: list(map(as_block, zip(*each, strict=True))) for t, each in by_period.items()}
    names, of_units = values["units"]
    values["units"] = dict(zip(names, map(Unit._make, zip(*of_units, strict=True)), strict=True))
    return Market(**values)


def runs_of(periods: Iterable[int], joined: Collection[int]) -> list[list[int]]:
    """Return the periods, cut wherever one is not joined to the one before."""
    runs: list[list[int]] = []
    for t in periods:
        if runs and t in joined:
            runs[-1].append(t)
        else:
            runs.append([t])
    return runs


def end_to_end(markets: list[Market]) -> Market:
    """Return one market whose periods are those of each in turn, and which has everything that any of them has."""
    parts, count = [], 0
    for market in markets:
        parts.append(market.shifted(count + 1 - market.periods[0]))
        count += len(market.periods)
    merged: Fields = {}
    for name in (item.name for item in fields(Market)):
        values = [getattr(part, name) for part in parts]
        if isinstance(values[0], dict):
            merged[name] = {key: value for each in values for key, value in each.items()}
        elif type(values[0]) is tuple:
            merged[name] = tuple(dict.fromkeys(member for each in values for member in each))
    return replace(parts[0], **merged)


def with_own_blocks(market: Market, blocks: dict[Index, Block], asked: dict[Index, float]) -> Market:
    """Return the market as the operator sees it: the company's steps in place of its blocks, and none of its own
    limits. A step of negative size is a bid. To the operator, a store of the company's is a unit and a consumer."""
    supply = {t: market.rival_blocks(t) for t in market.periods}
    units = market.units | {name: Unit(s.bus, True, *[math.inf] * 3) for name, s in market.own_stores.items()}
    steps: dict[int, list[Block]] = {t: [] for t in market.periods}
    bids: dict[int, list[Block]] = {t: [] for t in market.periods}
    for index, block in blocks.items():
        (bids if block.size < 0 else steps)[index[0]].append(block._replace(size=abs(block.size)))
    for t in market.periods:
        supply[t] += with_forced_outputs(steps[t], units, t, partial(_asked_for, asked, t))
    parameters = {
        name: parameter._replace(values={i: v for i, v in parameter.values.items() if i not in market.own_blocks})
        for name, parameter in market.parameters.items()
    }
    return replace(
        without_own_stores(market),
        units=units,
        supply=supply,
        purchases=bids,
        parameters=parameters,
        hydro=tuple(u for u in market.hydro if not market.units[u].own),
    )


def without_own_stores(market: Market) -> Market:
    rivals = market.rival_stores
    inflows = {t: {name: mw for name, mw in each.items() if name in rivals} for t, each in market.inflows.items()}
    return replace(market, stores=rivals, inflows=inflows)


def _asked_for(asked: dict[Index, float], t: int, block: Block) -> float:
    return asked[t, block.holder, block.name]


def places_in_line(market: Market) -> dict[Index, float]:
    """Return a weight from 1 to 2 by period and own unit. In a tie the least wins: rivals, then our dearer unit."""
    cheapest: dict[Index, float] = {}
    for index, block in market.own_blocks.items():
        cheapest[index[:2]] = min(block.price, cheapest.get(index[:2], math.inf))
    cheapest_first = sorted(sorted(cheapest), key=cheapest.__getitem__)
    return {key: 2 - rank / len(cheapest) for rank, key in enumerate(cheapest_first)}


def describe(market: Market) -> str:
    first, last = market.periods[0], market.periods[-1]
    return f"period {first}" if first == last else f"periods {first} to {last}"
