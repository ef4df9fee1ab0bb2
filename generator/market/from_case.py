"""From a case's tables to the market's plain numbers."""

import hashlib
import math
import re
from typing import Any

import pandas as pd

from ..case import views
from ..case.case import Case
from ..case.schema import CASE_TABLES, PARAMETER_PREFIX
from ..runtime.memory import without_collections
from .model import Block, Border, Index, Line, Market, Parameter, Unit, with_forced_outputs
from .scale import Scale, scale_for

# MathProg takes strings of 100 bytes, and cuts the name of a variable with its subscripts at 255.
_LONGEST_LABEL = 32


def label_of(name: str) -> str:
    """A name stands for itself unless it is too long or holds something that a quoted string cannot."""
    if len(name.encode()) <= _LONGEST_LABEL and name.isprintable() and not re.search(r"[\\~]", name):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name)[:14]
    return f"{stem}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"


class _Labels(dict[str, str]):
    def __missing__(self, name: str) -> str:
        return self.setdefault(name, label_of(name))


def scale_of(supply: pd.DataFrame, demand: pd.DataFrame, hours: float) -> Scale:
    """From the blocks of every period."""
    peaks = [blocks.groupby("period")["quantity"].sum().max() for blocks in (supply, demand)]
    prices = pd.concat([blocks.loc[blocks["quantity"] > 0, "price"] for blocks in (supply, demand)])
    return scale_for(prices, min((peak for peak in peaks if peak > 0), default=0.0), hours)


def case_scale(case: Case) -> Scale:
    return scale_of(views.supply_blocks(case), views.demand_blocks(case), case.period_hours)


@without_collections()
def market_of(case: Case, scale: Scale | None = None) -> Market:
    """Of a case without scenarios. By default its working units are its own."""
    supply, demand = views.supply_blocks(case), views.demand_blocks(case)
    scale = scale or scale_of(supply, demand, case.period_hours)
    label, periods = _Labels(), tuple(range(1, case.periods + 1))
    hours, columns = case.period_hours, "unit bus owner ramp_up ramp_down energy_limit min_output initial_output"
    units = {
        label[name]: Unit(label[bus], owner == case.strategic_owner, up * hours, down * hours, energy / hours, *forced)
        for name, bus, owner, up, down, energy, *forced in _rows(views.units(case), columns)
    }
    borders: dict[int, dict[str, Border]] = {t: {} for t in periods}
    columns = "period interconnector from_bus to_bus capacity reverse_capacity"
    for t, name, start, end, *capacities in _rows(views.borders(case), columns):
        borders[t][label[name]] = Border(label[start], label[end], *capacities)
    contracts: dict[int, list[Block]] = {t: [] for t in periods}
    for t, bus, size, price in _rows(views.contracts(case), "period bus quantity price"):
        contracts[t].append(Block(str(len(contracts[t]) + 1), "", label[bus], size, price))
    lines = {
        label[name]: Line(label[start], label[end], susceptance, _limit(capacity))
        for name, start, end, susceptance, capacity in _rows(case.lines, "line from_bus to_bus susceptance capacity")
    }

    def blocks(table: pd.DataFrame, holder: str) -> dict[int, list[Block]]:
        by_period: dict[int, list[Block]] = {t: [] for t in periods}
        for t, who, name, bus, size, price in _rows(table, f"period {holder} block bus quantity price"):
            if size > 0:
                by_period[t].append(Block(label[who], label[name], label[bus], size, price))
        return by_period

    as_stated = Market(
        periods=periods,
        buses=tuple(label[bus] for bus in views.buses(case)),
        references=tuple(label[bus] for bus in views.reference_buses(case)),
        lines=lines,
        units=units,
        consumers={label[name]: label[bus] for name, bus in _rows(case.demand, "consumer bus")},
        supply={t: with_forced_outputs(listed, units, t) for t, listed in blocks(supply, "unit").items()},
        demand=blocks(demand, "consumer"),
        ramps_up=tuple((t, u) for t in periods[1:] for u, unit in units.items() if unit.ramp_up < math.inf),
        ramps_down=tuple((t, u) for t in periods[1:] for u, unit in units.items() if unit.ramp_down < math.inf),
        hydro=tuple(u for u, unit in units.items() if unit.energy_limit < math.inf),
        borders=borders,
        contracts=contracts,
        angle_limit=views.angle_limit(case),
        floor=-math.inf if case.offer_floor is None else case.offer_floor,
        cap=math.inf if case.offer_cap is None else case.offer_cap,
        parameters=_parameters(case, label),
        renamed={short: name for name, short in label.items() if short != name},
    )
    return as_stated.rescaled(1 / scale.price, 1 / scale.power, scale)


def _rows(table: pd.DataFrame, columns: str) -> "zip[tuple[Any, ...]]":
    return zip(*(table[column].tolist() for column in columns.split()), strict=True)


def _limit(value: float) -> float:
    return math.inf if math.isnan(value) else value


def _parameters(case: Case, label: _Labels) -> dict[str, Parameter]:
    parameters = {}
    for name, value in case.parameters.items():
        values: dict[Index, float]
        values = {(t,): v for t, v in enumerate(value, start=1)} if isinstance(value, list) else {(): value}
        parameters[name] = Parameter(values, by_period=isinstance(value, list))
    for table in CASE_TABLES:
        frame, by_period = getattr(case, table.name), "period" in table.key
        for column in (column for column in frame.columns if column.startswith(PARAMETER_PREFIX)):
            given = frame[frame[column].notna()]
            given = views.in_every_period(given, case.periods) if by_period else given
            if "quantity" in given:  # empty blocks are not in the model
                given = (views.supply_blocks(case) if table.name == "supply" else given).dropna(subset=column)
                given = given[given["quantity"] > 0]
            values = {
                tuple(label[part] if isinstance(part, str) else part for part in index): value
                for *index, value in _rows(given, " ".join([*table.key, column]))
            }
            parameters[column.removeprefix(PARAMETER_PREFIX)] = Parameter(values, by_period)
    return parameters
