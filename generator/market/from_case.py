"""From a case's tables to the market's plain numbers."""

import hashlib
import math
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..case import views
from ..case.case import Case
from ..case.schema import CASE_TABLES, PARAMETER_PREFIX
from ..runtime.workers import without_collections
from .components import COMPONENTS
from .model import Market, Parameter
from .records import Index
from .scale import Scale, scale_for

# The exported files are for other tools too, and some cut a variable's name with its subscripts at 255 bytes.
_LONGEST_LABEL = 32


def label_of(name: str) -> str:
    """Return a name's label in AMPL. A name stands for itself unless it is too long or holds something that a quoted
    string cannot."""
    if len(name.encode()) <= _LONGEST_LABEL and name.isprintable() and not re.search(r"[\\~]", name):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name)[:14]
    return f"{stem}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"


class _Labels(dict[str, str]):
    def __missing__(self, name: str) -> str:
        return self.setdefault(name, label_of(name))


def scale_of(supply: pd.DataFrame, demand: pd.DataFrame, hours: float) -> Scale:
    """Return the working units that suit the blocks of every period."""
    peaks = [blocks.groupby("period")["quantity"].sum().max() for blocks in (supply, demand)]
    prices = pd.concat([blocks.loc[blocks["quantity"] > 0, "price"] for blocks in (supply, demand)])
    return scale_for(prices, min((peak for peak in peaks if peak > 0), default=0.0), hours)


def case_scale(case: Case) -> Scale:
    return scale_of(views.supply_blocks(case), views.demand_blocks(case), case.period_hours)


class CaseRows:
    """`CaseRows` holds a case without scenarios, as the components read it. Its tables have a row for each period."""

    def __init__(self, case: Case) -> None:
        self.periods, self.period_hours = tuple(range(1, case.periods + 1)), case.period_hours
        self.angle_limit = views.angle_limit(case)
        self.buses, self.reference_buses, self.label = views.buses(case), views.reference_buses(case), _Labels()
        demand, self.inflows = views.demand_blocks(case), views.inflows(case)
        self.tables = {
            "units": views.units(case),
            "plants": views.plants(case),
            "supply": views.supply_blocks(case),
            "consumers": case.demand,
            "all demand": demand,
            "demand": demand[~demand["own"]],
            "own demand": demand[demand["own"]],
            "storage": views.stores(case),
            "lines": case.lines,
            "interconnectors": views.borders(case),
            "contracts": views.contracts(case),
        }

    def rows(self, table: str, columns: str) -> Iterator[tuple[Any, ...]]:
        return _rows(self.tables[table], columns)


@without_collections()
def market_of(case: Case, scale: Scale | None = None) -> Market:
    """Return the market of a case without scenarios. By default its working units are its own."""
    rows, fields = CaseRows(case), dict[str, Any]()
    for component in COMPONENTS:
        fields |= component.read(rows, fields)
    as_stated = Market(
        periods=rows.periods,
        floor=-math.inf if case.offer_floor is None else case.offer_floor,
        cap=math.inf if case.offer_cap is None else case.offer_cap,
        parameters=_parameters(case, rows.label),
        renamed={label: name for name, label in rows.label.items() if label != name},
        **fields,
    )
    scale = scale or scale_of(rows.tables["supply"], rows.tables["all demand"], case.period_hours)
    return as_stated.rescaled(1 / scale.price, 1 / scale.power, scale)


def _rows(table: pd.DataFrame, columns: str) -> Iterator[tuple[Any, ...]]:
    return zip(*(table[column].tolist() for column in columns.split()), strict=True)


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
