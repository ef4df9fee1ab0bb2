"""A case as plain numbers, in working units and under AMPL-safe labels. Workers get this, and need no pandas."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from .scale import Scale, export_units

Index = tuple[Any, ...]
Values = dict[str, dict[Index, float]]  # by variable, then by subscripts; a user's own in the user's units

_ROUNDING = 1e-9
_MANY_BUSES = 100


class Block(NamedTuple):
    holder: str  # a unit, a consumer, or the number of a contract
    name: str
    bus: str
    size: float
    price: float
    least: float = 0.0  # what its unit's minimum or initial output forces on it
    out_of_reach: float = 0.0  # what it has beyond `size`, which the ramp from the initial output cannot reach

    @property
    def free(self) -> float:
        return self.size - self.least


class Unit(NamedTuple):
    """Its ramps are per period, and its energy is power summed over the periods."""

    bus: str
    own: bool
    ramp_up: float
    ramp_down: float
    energy_limit: float
    min_output: float = 0.0
    initial_output: float = math.nan

    @property
    def is_forced(self) -> bool:
        return self.min_output > 0 or not math.isnan(self.initial_output)

    def output_limits(self, t: int) -> tuple[float, float]:
        if t > 1 or math.isnan(self.initial_output):
            return self.min_output, math.inf
        return max(self.min_output, self.initial_output - self.ramp_down), self.initial_output + self.ramp_up


class Border(NamedTuple):
    """An interconnector in one period."""

    start: str
    end: str
    capacity: float
    reverse_capacity: float


class Line(NamedTuple):
    start: str
    end: str
    susceptance: float
    capacity: float


class Parameter(NamedTuple):
    """Extra data for a user's template. With `by_period`, the first subscript is a period."""

    values: dict[Index, float]
    by_period: bool


class Sharing(NamedTuple):
    """Of a market whose periods are those of several scenarios, and whose own blocks are the steps that they share."""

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
    """The optional parts of the model that a market needs. Each is a switch in the templates."""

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
    angle_limit: float = math.pi
    floor: float = -math.inf
    cap: float = math.inf
    parameters: dict[str, Parameter] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)  # label to name, where they differ
    scale: Scale = field(default_factory=Scale)  # text is rendered in the units that this leads back to
    text_units: Scale = field(default_factory=Scale)  # those units in the user's, where an export has its own
    sharing: Sharing | None = None

    @cached_property
    def features(self) -> Features:
        return Features(
            hydro=bool(self.hydro),
            rescaled=self.text_units != Scale(),
            timed=self.scale.hours != 1,
            interconnectors=any(self.borders.values()),
            contracts=any(self.contracts.values()),
            must_run=any(unit.is_forced for unit in self.units.values()),
            angle_limit_given=self.angle_limit not in (math.pi, math.inf),
            free_angles=self.angle_limit == math.inf,
            scenarios=self.sharing is not None,
            many_buses=len(self.buses) > _MANY_BUSES,
        )

    def rescaled(self, price: float, power: float, scale: Scale) -> "Market":
        """With every price and every power multiplied by a factor."""
        if price == power == 1:
            return replace(self, scale=scale)

        def blocks(by_period: dict[int, list[Block]]) -> dict[int, list[Block]]:
            return {
                t: [
                    Block(
                        b.holder,
                        b.name,
                        b.bus,
                        b.size * power,
                        b.price * price,
                        b.least * power,
                        b.out_of_reach * power,
                    )
                    for b in listed
                ]
                for t, listed in by_period.items()
            }

        return replace(
            self,
            lines={
                name: line._replace(susceptance=line.susceptance * power, capacity=line.capacity * power)
                for name, line in self.lines.items()
            },
            units={name: Unit(*unit[:2], *(mw * power for mw in unit[2:])) for name, unit in self.units.items()},
            supply=blocks(self.supply),
            demand=blocks(self.demand),
            borders={
                t: {k: Border(b.start, b.end, b.capacity * power, b.reverse_capacity * power) for k, b in named.items()}
                for t, named in self.borders.items()
            },
            contracts=blocks(self.contracts),
            floor=self.floor * price,
            cap=self.cap * price,
            sharing=self.sharing and self.sharing.rescaled(price, power),
            scale=scale,
        )

    def in_user_units(self) -> "Market":
        return self.rescaled(self.scale.price, self.scale.power, Scale(hours=self.scale.hours))

    def stated_for_export(self) -> "Market":
        """Its text has numbers that a solver can be trusted with, and that a person can still read."""
        units = export_units(self.scale)
        to_text = replace(self.scale, price=self.scale.price / units.price, power=self.scale.power / units.power)
        return replace(self, scale=to_text, text_units=units)

    def stated_in_working_units(self) -> "Market":
        """Its text gives a solver well-scaled numbers. A user's templates may hold numbers of unknown units."""
        return replace(self, scale=Scale())

    @property
    def free_offers(self) -> bool:
        return self.floor == -math.inf and self.cap == math.inf

    @property
    def block_count(self) -> int:
        return sum(len(self.supply[t]) + len(self.demand[t]) for t in self.periods)

    @cached_property
    def has_fixed_quantities(self) -> bool:
        return self.features.contracts or any(block.least for t in self.periods for block in self.supply[t])

    @cached_property
    def contracted(self) -> dict[Index, float]:
        """MW sold ahead, by period and bus."""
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
    def linked_units(self) -> tuple[str, ...]:
        """Units with a limit across hours that the operator enforces."""
        linked = {u for _, u in self.ramps_up + self.ramps_down} | {u for u in self.hydro if not self.units[u].own}
        return tuple(u for u in self.units if u in linked)

    def allowed(self, offer: float) -> float:
        return min(max(offer, self.floor), self.cap)

    def offer_range(self, block: Block) -> tuple[float, float]:
        """A supply block is idle at prices below this range and full above it."""
        return (self.floor, self.cap) if self.units[block.holder].own else (block.price, block.price)

    def offers_at_cost(self) -> dict[Index, float]:
        return {index: self.allowed(block.price) for index, block in self.own_blocks.items()}

    def profit(self, values: Values) -> float:
        price, output = values["price"], values.get("output", {})
        settled = self.contract_value - sum(price[index] * mw for index, mw in self.contracted.items())
        return settled + sum((price[i[0], b.bus] - b.price) * output[i] for i, b in self.own_blocks.items())

    def welfare(self, values: Values) -> float:
        def worth(by_period: dict[int, list[Block]], amounts: dict[Index, float]) -> float:
            return sum(b.price * amounts[t, b.holder, b.name] for t in self.periods for b in by_period[t])

        return worth(self.demand, values.get("consumption", {})) - worth(self.supply, values.get("output", {}))

    def without_idle_links(self) -> "Market":
        """Drop the ramps and energy limits that the blocks' sizes already imply."""
        units, capacity = self.units, self.capacity
        return replace(
            self,
            ramps_up=tuple((t, u) for t, u in self.ramps_up if units[u].ramp_up < capacity[t, u] - _ROUNDING),
            ramps_down=tuple((t, u) for t, u in self.ramps_down if units[u].ramp_down < capacity[t - 1, u] - _ROUNDING),
            hydro=tuple(
                u for u in self.hydro if units[u].energy_limit < sum(capacity[t, u] for t in self.periods) - _ROUNDING
            ),
        )

    def within(self, periods: Iterable[int]) -> "Market":
        """These periods alone, with the limits that lie wholly among them."""
        kept = tuple(periods)
        inside = set(kept)
        return replace(
            self,
            periods=kept,
            supply={t: self.supply[t] for t in kept},
            demand={t: self.demand[t] for t in kept},
            borders={t: self.borders[t] for t in kept},
            contracts={t: self.contracts[t] for t in kept},
            ramps_up=tuple((t, u) for t, u in self.ramps_up if t in inside and t - 1 in inside),
            ramps_down=tuple((t, u) for t, u in self.ramps_down if t in inside and t - 1 in inside),
            hydro=self.hydro if kept == self.periods else (),
            parameters={
                name: Parameter({i: v for i, v in values.items() if not by_period or i[0] in inside}, by_period)
                for name, (values, by_period) in self.parameters.items()
            },
        )

    @property
    def is_split(self) -> bool:
        return not self.hydro and len({t for t, _ in self.ramps_up + self.ramps_down}) < len(self.periods) - 1

    def independent_parts(self) -> list["Market"]:
        """The runs of periods that no limit joins to each other."""
        if self.hydro:
            return [self]
        joined = {t for t, _ in self.ramps_up + self.ramps_down}
        runs: list[list[int]] = []
        for t in self.periods:
            if t in joined:
                runs[-1].append(t)
            else:
                runs.append([t])
        return [self.within(run) for run in runs]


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


def with_own_blocks(market: Market, blocks: dict[Index, Block], asked: dict[Index, float]) -> Market:
    """The market as the operator sees it: the company's steps in place of its blocks, and none of its own limits."""
    supply = {t: [b for b in market.supply[t] if not market.units[b.holder].own] for t in market.periods}
    steps: dict[int, list[Block]] = {t: [] for t in market.periods}
    for index, block in blocks.items():
        steps[index[0]].append(block)
    for t in market.periods:
        supply[t] += with_forced_outputs(steps[t], market.units, t, partial(_asked_for, asked, t))
    parameters = {
        name: parameter._replace(values={i: v for i, v in parameter.values.items() if i not in market.own_blocks})
        for name, parameter in market.parameters.items()
    }
    return replace(
        market, supply=supply, parameters=parameters, hydro=tuple(u for u in market.hydro if not market.units[u].own)
    )


def _asked_for(asked: dict[Index, float], t: int, block: Block) -> float:
    return asked[t, block.holder, block.name]


def merge_values(parts: Iterable[Values]) -> Values:
    merged: Values = {}
    for part in parts:
        for name, values in part.items():
            merged.setdefault(name, {}).update(values)
    return merged


def converted(values: Values, factors: dict[str, float]) -> Values:
    """With the variables that have a factor multiplied by it."""
    return values | {
        name: {index: value * factor for index, value in values[name].items()}
        for name, factor in factors.items()
        if factor != 1 and name in values
    }
