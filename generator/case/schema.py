"""What a case holds: the tables, their columns and the size limits."""

from dataclasses import dataclass, replace
from typing import Literal

FORMAT = 3
SET_FORMAT = "To have it read, set format ="
CYCLIC = "cyclic"
PARAMETER_PREFIX = "param_"

MOST_PERIODS = 10_000
MOST_SCENARIOS = 1_000
MOST_BUSES = 5_000
MOST_ROWS = 2_000_000
MOST_COLUMNS = 1_000
MOST_BLOCKS = 5_000_000
MOST_BYTES = 200_000_000
LARGEST_NUMBER = 1e12


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["name", "period", "number"]
    optional: bool = False
    may_be_empty: bool = False
    non_negative: bool = False
    hint: str = ""
    since: int = 1  # the first format that reads it
    is_share: bool = False  # so it may be written as 12.5% or 1/8
    word: str = ""  # which may stand in place of a number

    @property
    def domain(self) -> str:
        """Columns of one domain refer to the same things."""
        return "bus" if self.name.endswith("_bus") else self.name


@dataclass(frozen=True)
class Table:
    name: str
    columns: tuple[Column, ...]
    key: tuple[str, ...]  # empty if rows may repeat
    optional: bool = False
    since: int = 1
    later: tuple[Column, ...] = ()  # the columns that only a later format reads

    def in_format(self, version: int) -> "Table":
        later = tuple(column for column in self.columns if column.since > version)
        columns = tuple(column for column in self.columns if column not in later)
        key = tuple(name for name in self.key if name in {column.name for column in columns})
        return replace(self, columns=columns, key=key, later=later)


def _limit(name: str, hint: str, optional: bool = True) -> Column:
    hint = f"{hint}, zero or more; leave it empty for no limit."
    return Column(name, "number", optional=optional, may_be_empty=True, non_negative=True, hint=hint)


def _optional_mw(name: str, hint: str) -> Column:
    return Column(name, "number", optional=True, may_be_empty=True, non_negative=True, hint=hint, since=2)


def _of_a_store(name: str, hint: str, is_share: bool = False, word: str = "") -> Column:
    return Column(
        name, "number", optional=True, may_be_empty=True, non_negative=True, hint=hint, is_share=is_share, word=word
    )


_ANY_OWNER = Column("owner", "name", optional=True, may_be_empty=True, since=3)
_UNIT, _BUS, _BLOCK = Column("unit", "name"), Column("bus", "name"), Column("block", "name")
_ANY_PERIOD = Column("period", "period", optional=True, may_be_empty=True)
_ANY_SCENARIO = Column("scenario", "name", optional=True, may_be_empty=True, since=2)
_QUANTITY = Column("quantity", "number", non_negative=True, hint="A block's size is in MW, zero or more.")
_PRICE = Column("price", "number", hint="A price is per MWh.")

UNITS = Table(
    "units",
    (
        _UNIT,
        _BUS,
        Column("owner", "name"),
        _limit("ramp_up", "A ramp is in MW per hour"),
        _limit("ramp_down", "A ramp is in MW per hour"),
        _limit("energy_limit", "An energy limit is in MWh"),
        _optional_mw("initial_output", "An initial output is in MW; leave it empty if it is free."),
        _optional_mw("min_output", "A minimum output is in MW, zero or more."),
    ),
    key=("unit",),
)
SUPPLY = Table(
    "supply", (_UNIT, _ANY_PERIOD, _BLOCK, _QUANTITY, _PRICE, _ANY_SCENARIO), key=("period", "unit", "block")
)
DEMAND = Table(
    "demand",
    (Column("consumer", "name"), _BUS, _ANY_PERIOD, _BLOCK, _QUANTITY, _PRICE, _ANY_SCENARIO, _ANY_OWNER),
    key=("period", "consumer", "block"),
)
LINES = Table(
    "lines",
    (
        Column("line", "name"),
        Column("from_bus", "name"),
        Column("to_bus", "name"),
        Column("susceptance", "number", hint="A susceptance is in MW per radian."),
        _limit("capacity", "A capacity is in MW", optional=False),
    ),
    key=("line",),
    optional=True,
)
AVAILABILITY = Table(
    "availability",
    (
        _UNIT,
        _ANY_PERIOD,
        Column("factor", "number", non_negative=True, hint="A factor is a share from 0 to 1.", is_share=True),
        _ANY_SCENARIO,
    ),
    key=("period", "unit"),
    optional=True,
)
INTERCONNECTORS = Table(
    "interconnectors",
    (
        Column("interconnector", "name"),
        Column("from_bus", "name"),
        Column("to_bus", "name"),
        _ANY_PERIOD,
        Column("capacity", "number", non_negative=True, hint="A capacity is in MW. Zero is a closed border."),
        _optional_mw("reverse_capacity", "A capacity is in MW; leave it empty if it is the same both ways."),
        _ANY_SCENARIO,
    ),
    key=("period", "interconnector"),
    optional=True,
    since=2,
)
CONTRACTS = Table(
    "contracts",
    (_ANY_PERIOD, _BUS, Column("quantity", "number", hint="MW sold ahead, or bought if negative."), _PRICE, _ANY_OWNER),
    key=(),
    optional=True,
    since=2,
)
SCENARIOS = Table(
    "scenarios",
    (
        Column("scenario", "name"),
        Column("probability", "number", optional=True, may_be_empty=True, non_negative=True, is_share=True),
    ),
    key=("scenario",),
    optional=True,
    since=2,
)
_EFFICIENCY = "An efficiency is a share above 0 and up to 1."
STORAGE = Table(
    "storage",
    (
        Column("storage", "name"),
        _BUS,
        Column("owner", "name"),
        Column("power", "number", non_negative=True, hint="The most that it gives to the bus is in MW."),
        Column("energy", "number", non_negative=True, hint="The most that it holds is in MWh."),
        _of_a_store("charge_power", "The most that it takes from the bus is in MW."),
        _of_a_store("charge_efficiency", _EFFICIENCY, is_share=True),
        _of_a_store("discharge_efficiency", _EFFICIENCY, is_share=True),
        _of_a_store("standing_loss", "A standing loss is the share lost in an hour.", is_share=True),
        _of_a_store("initial_energy", f'A level is in MWh, or "{CYCLIC}".', word=CYCLIC),
        _of_a_store("final_energy", "A level is in MWh."),
        Column("cost", "number", optional=True, may_be_empty=True, hint="A cost is per MWh given to the bus."),
    ),
    key=("storage",),
    optional=True,
    since=3,
)
INFLOWS = Table(
    "inflows",
    (Column("storage", "name"), _ANY_PERIOD, Column("inflow", "number", non_negative=True, hint="An inflow is in MW.")),
    key=("period", "storage"),
    optional=True,
    since=3,
)
CASE_TABLES = (UNITS, SUPPLY, DEMAND, LINES, AVAILABILITY, INTERCONNECTORS, CONTRACTS, SCENARIOS, STORAGE, INFLOWS)
MARKET_TABLES = (DEMAND.name, LINES.name, INTERCONNECTORS.name)  # which hold nothing of the company's

TIMES = Table("period_times", (Column("period", "period"), Column("time", "name")), key=("period",), optional=True)

OFFERS = Table(
    "offers", (_ANY_PERIOD, _UNIT, Column("step", "name"), _QUANTITY, _PRICE), key=("period", "unit", "step")
)
_SOLD_OR_BOUGHT = Column("quantity", "number", hint="A step's size is in MW, and negative for a bid.")
OFFERS_AND_BIDS = replace(OFFERS, columns=tuple(_SOLD_OR_BOUGHT if c is _QUANTITY else c for c in OFFERS.columns))
CURVES = Table(
    "curves",
    (
        Column("delivery", "period", optional=True, may_be_empty=True),  # the date, where the period has none
        Column("period", "period"),
        Column("zone", "name"),
        Column("side", "name"),
        _PRICE,
        Column("quantity", "number", non_negative=True, hint="A step's size is in MW, zero or more."),
    ),
    key=(),
)
PROFILE = Table("profile", (_ANY_PERIOD, Column("factor", "number", non_negative=True, is_share=True)), key=("period",))
