"""What a case holds: the tables, their columns and the size limits."""

from dataclasses import dataclass, replace
from typing import Literal

FORMAT = 5
CYCLIC = "cyclic"
PARAMETER_PREFIX = "param_"

MOST_PERIODS = 10_000
MOST_SCENARIOS = 1_000
MOST_BUSES = 5_000
MOST_ROWS = 2_000_000
MOST_COLUMNS = 1_000
MOST_BLOCKS = 5_000_000
MOST_BYTES = 200_000_000
MOST_UNPACKED_BYTES = 4_000_000_000  # of one archive; each file in it has the limit above
LARGEST_NUMBER = 1e12


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["name", "period", "number"]
    optional: bool = False
    may_be_empty: bool = False
    non_negative: bool = False
    hint: str = ""
    since: int = 1  # the first format that has it
    is_share: bool = False  # so it may be written as 12.5% or 1/8
    word: str = ""  # which may stand in place of a number
    unit: str = "share"  # of a number; `tables/headers.py` has the ways to write each in a header

    @property
    def domain(self) -> str:
        """Return the column's domain. Columns of one domain refer to the same things."""
        return "bus" if self.name.endswith("_bus") else self.name


@dataclass(frozen=True)
class Table:
    name: str
    columns: tuple[Column, ...]
    key: tuple[str, ...]  # empty if rows may repeat
    optional: bool = False
    since: int = 1


def _amount(name: str, unit: str, hint: str) -> Column:
    return Column(name, "number", non_negative=True, hint=hint, unit=unit, is_share=unit.startswith("share"))


def _optional(name: str, unit: str, hint: str, since: int = 1, word: str = "") -> Column:
    return replace(_amount(name, unit, hint), optional=True, may_be_empty=True, since=since, word=word)


def _limit(name: str, unit: str, what: str, optional: bool = True) -> Column:
    hint = f"{what} is in {unit}, zero or more; leave it empty for no limit."
    return replace(_optional(name, unit, hint), optional=optional)


_TRADED = "MW or MWh in a period"
_ANY_OWNER = Column("owner", "name", optional=True, may_be_empty=True, since=3)
_UNIT, _BUS, _BLOCK = Column("unit", "name"), Column("bus", "name"), Column("block", "name")
_ANY_PERIOD = Column("period", "period", optional=True, may_be_empty=True)
_ANY_SCENARIO = Column("scenario", "name", optional=True, may_be_empty=True, since=2)
_QUANTITY = _amount("quantity", _TRADED, "A block's size is in MW, zero or more.")
_PRICE = Column("price", "number", hint="A price is per MWh.", unit="per MWh")

UNITS = Table(
    "units",
    (
        _UNIT,
        _BUS,
        Column("owner", "name"),
        _limit("ramp_up", "MW per hour", "A ramp"),
        _limit("ramp_down", "MW per hour", "A ramp"),
        _limit("energy_limit", "MWh", "An energy limit"),
        _optional("initial_output", "MW", "An initial output is in MW; leave it empty if it is free.", since=2),
        _optional("min_output", "MW", "A minimum output is in MW, zero or more.", since=2),
        _optional("min_stable_output", "MW", "The least that a unit gives while it is on is in MW.", since=4),
        _optional("start_cost", "per start", "A start costs an amount of money, zero or more.", since=4),
        _optional("min_up_hours", "hours", "The least time on is in hours, zero or more.", since=4),
        _optional("min_down_hours", "hours", "The least time off is in hours, zero or more.", since=4),
        _optional("initial_hours", "hours", "The time on or off before the first period is in hours.", since=5),
    ),
    key=("unit",),
)
COMMITMENT_COLUMNS = tuple(column.name for column in UNITS.columns if column.since == 4)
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
        Column("susceptance", "number", hint="A susceptance is in MW per radian.", unit="MW per radian"),
        _limit("capacity", "MW", "A capacity", optional=False),
    ),
    key=("line",),
    optional=True,
)
AVAILABILITY = Table(
    "availability",
    (
        _UNIT,
        _ANY_PERIOD,
        _amount("factor", "share", "A factor is a share from 0 to 1."),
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
        _amount("capacity", "MW", "A capacity is in MW. Zero is a closed border."),
        _optional(
            "reverse_capacity", "MW", "A capacity is in MW; leave it empty if it is the same both ways.", since=2
        ),
        _ANY_SCENARIO,
    ),
    key=("period", "interconnector"),
    optional=True,
    since=2,
)
CONTRACTS = Table(
    "contracts",
    (
        _ANY_PERIOD,
        _BUS,
        Column("quantity", "number", hint="MW sold ahead, or bought if negative.", unit=_TRADED),
        _PRICE,
        _ANY_OWNER,
    ),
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
        _amount("power", "MW", "The most that it gives to the bus is in MW."),
        _amount("energy", "MWh", "The most that it holds is in MWh."),
        _optional("charge_power", "MW", "The most that it takes from the bus is in MW."),
        _optional("charge_efficiency", "share", _EFFICIENCY),
        _optional("discharge_efficiency", "share", _EFFICIENCY),
        _optional("standing_loss", "share per hour", "A standing loss is the share lost in an hour."),
        _optional("initial_energy", "MWh", f'A level is in MWh, or "{CYCLIC}".', word=CYCLIC),
        _optional("final_energy", "MWh", "A level is in MWh."),
        Column(
            "cost",
            "number",
            optional=True,
            may_be_empty=True,
            hint="A cost is per MWh given to the bus.",
            unit="per MWh",
        ),
    ),
    key=("storage",),
    optional=True,
    since=3,
)
INFLOWS = Table(
    "inflows",
    (Column("storage", "name"), _ANY_PERIOD, _amount("inflow", _TRADED, "An inflow is in MW.")),
    key=("period", "storage"),
    optional=True,
    since=3,
)
CASE_TABLES = (UNITS, SUPPLY, DEMAND, LINES, AVAILABILITY, INTERCONNECTORS, CONTRACTS, SCENARIOS, STORAGE, INFLOWS)
# What people also call the tables and the columns that may be absent, as patterns with nothing between the words.
OTHER_NAMES_OF_TABLES = {
    "lines": "branch(es)?",
    "availability": "outages?|capacityfactors?",
    "interconnectors": "links?|borders?|dclines?|ntcs?",
    "contracts": "hedges?|forwards?",
    "storage": "stores?|storageunits?|batter(y|ies)|reservoirs?",
}
OTHER_NAMES_OF_COLUMNS = {
    "ramp_up": "ramp",
    "ramp_down": "ramp",
    "energy_limit": "maxenergy|energymax|esummax",
    "initial_output": "^p(0|init)$|init.*(mw|power|gen)",
    "min_output": "pmin|^min(imum)?(mw|gen|power|load)|mustrun",
    "min_stable_output": "stable|^msg$",
    "start_cost": "start.*cost|cost.*start|startup",
    "min_up_hours": "minup|uptime|minon",
    "min_down_hours": "mindown|downtime|minoff",
    "owner": "^(company|firm)$",
    "reverse_capacity": "reverse|backward",
    "probability": "^prob|^weight|^chance",
    "charge_efficiency": "^eff|efficiency|^eta",
    "standing_loss": "loss|selfdischarge",
    "initial_energy": "^init|soc",
    "cost": "cost",
}
NETWORK_TABLES = (LINES.name, INTERCONNECTORS.name)  # which hold nothing of the company's

TIMES = Table("period_times", (Column("period", "period"), Column("time", "name")), key=("period",), optional=True)

OFFERS = Table(
    "offers", (_ANY_PERIOD, _UNIT, Column("step", "name"), _QUANTITY, _PRICE), key=("period", "unit", "step")
)
_SOLD_OR_BOUGHT = Column("quantity", "number", hint="A step's size is in MW, and negative for a bid.", unit=_TRADED)
OFFERS_AND_BIDS = replace(OFFERS, columns=tuple(_SOLD_OR_BOUGHT if c is _QUANTITY else c for c in OFFERS.columns))
OFFERS_OF_PRODUCTS = replace(
    OFFERS_AND_BIDS, columns=(*OFFERS_AND_BIDS.columns, Column("product", "name")), key=(*OFFERS.key, "product")
)
OFFERS_OF_VARIABLES = Table(
    "offers",
    (
        Column("variable", "name"),
        Column("subscripts", "name", may_be_empty=True),
        _SOLD_OR_BOUGHT,
        replace(_PRICE, may_be_empty=True),
    ),
    key=(),
)
CURVES = Table(
    "curves",
    (
        Column("delivery", "period", optional=True, may_be_empty=True),  # the date, where the period has none
        Column("period", "period"),
        Column("zone", "name", optional=True),
        Column("side", "name"),
        _PRICE,
        _amount("quantity", _TRADED, "A step's size is in MW, zero or more."),
    ),
    key=(),
)
_BY_TIME = (*CURVES.columns[:3], _PRICE)
PRICES = Table("prices", _BY_TIME, key=())
FORECAST = Table("forecast", _BY_TIME, key=())
_MORE_DEMAND = Column("quantity", "number", hint="MW of more demand, or of less if negative.", unit="MW")
SENSITIVITIES = Table("sensitivities", (*_BY_TIME, _MORE_DEMAND), key=())
PROFILE = Table("profile", (_ANY_PERIOD, Column("factor", "number", non_negative=True, is_share=True)), key=("period",))
