"""What a component of the market says about itself, and what those that have blocks share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..records import Block, Index, Trade, Values, as_block

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder
    from ..model import Market

Fields = dict[str, Any]  # of a `Market`, by name
Blocks = dict[int, list[Block]]  # by period


class Limit(NamedTuple):
    """`Limit` is a family of the market's rows, or of the bounds of a variable. Its dual is `<name>_dual`."""

    name: str
    pair: str = ""  # in the templates; an equation has none
    in_radians: bool = False  # and else in MW

    @property
    def dual(self) -> str:
        return f"{self.name}_dual"


class Members(NamedTuple):
    """`Members` is a set in the data file."""

    name: str
    items: Iterable[Any]
    subscript: str | None = None  # of one among a family of sets


class Columns(NamedTuple):
    """`Columns` holds parameters side by side in the data file. The subscripts also become the members of the set that
    it `defines`."""

    name: str
    rows: Iterable[Sequence[Any]]
    defines: str = ""


class Finite(NamedTuple):
    """`Finite` is a parameter in the data file, which keeps its default where it is infinite."""

    name: str
    values: Mapping[Index, float]


Data = Members | Columns | Finite


class ResultTable(NamedTuple):
    """`ResultTable` is a row for each period and item. Each column is the sum of some variables."""

    name: str
    item: str
    indices: list[Index]
    columns: dict[str, tuple[str, ...]]
    in_mwh: tuple[str, ...] = ()  # the columns whose variables are power summed over the periods


class Component:
    """A `Component` is one part of the market, whose data are fields of `Market`. Each method has the answer of a
    component that has nothing to say."""

    by_period: tuple[str, ...] = ()  # those of its fields that hold something for each period
    in_mw: tuple[str, ...] = ()  # its variables
    in_radians: tuple[str, ...] = ()
    limits: tuple[Limit, ...] = ()

    @classmethod
    def pairs(cls) -> dict[str, str]:
        """Return each pair with its dual."""
        return {limit.pair: limit.dual for limit in cls.limits if limit.pair}

    @classmethod
    def names(cls) -> frozenset[str]:
        """Return the names of its variables, limits, duals and pairs."""
        of_limits = (name for limit in cls.limits for name in (limit.name, limit.dual))
        return frozenset((*cls.in_mw, *cls.in_radians, *of_limits, *cls.pairs()))

    def read(self, case: CaseRows, earlier: Fields) -> Fields:
        """Return its fields, in the case's units. `earlier` has the fields of the components before it."""
        return {}

    def rescaled(self, market: Market, price: float, power: float) -> Fields:
        """Return its fields with every price and every power multiplied by a factor."""
        return {}

    def within(self, market: Market, periods: tuple[int, ...]) -> Fields:
        """Return its fields for these periods alone, with the limits that lie wholly among them."""
        return {name: {t: getattr(market, name)[t] for t in periods} for name in self.by_period}

    def shifted(self, market: Market, by: int) -> Fields:
        """Return its fields with the periods numbered that much later."""
        return {name: {t + by: data for t, data in getattr(market, name).items()} for name in self.by_period}

    def joined_periods(self, market: Market) -> set[int]:
        """Return the periods that cannot be solved apart from what comes before them."""
        return set()

    def without_idle_limits(self, market: Market) -> Fields:
        """Return its fields without the limits across periods that the blocks' sizes already imply."""
        return {}

    def add_to_lp(self, market: Market, lp: LPBuilder) -> None:
        """Add its block of the operator's LP, as its template states it."""

    def switches(self, market: Market) -> dict[str, bool]:
        """Return the optional parts of the templates that it needs."""
        return {}

    def data(self, market: Market) -> Iterator[Data]:
        return iter(())

    def trades(self, market: Market) -> Iterator[tuple[Index, Trade]]:
        """Yield the quantities that the company chooses, by period, holder and block."""
        return iter(())

    def implied_duals(self, market: Market, values: Values) -> Values:
        """Return the duals that follow from the prices, beside the blocks'."""
        return {}

    def tables(self, market: Market) -> Iterator[ResultTable]:
        return iter(())


def read_blocks(case: CaseRows, table: str, holder: str) -> Blocks:
    """Read a table's blocks, without the empty ones."""
    blocks: Blocks = {t: [] for t in case.periods}
    label = case.label
    for t, who, name, bus, size, price in case.rows(table, f"period {holder} block bus quantity price"):
        if size > 0:
            blocks[t].append(as_block((label[who], label[name], label[bus], size, price, 0.0, 0.0)))
    return blocks


def rescaled_blocks(blocks: Blocks, price: float, power: float) -> Blocks:
    return {
        t: [
            as_block((holder, name, bus, size * power, asked * price, least * power, out_of_reach * power))
            for holder, name, bus, size, asked, least, out_of_reach in listed
        ]
        for t, listed in blocks.items()
    }


def add_blocks(lp: LPBuilder, variable: str, by_period: Blocks, sign: float, offers: dict[Index, float]) -> None:
    """Add blocks to the LP. `sign` is 1 for what feeds in. A block with no entry in `offers` asks its own price."""
    blocks = [block for listed in by_period.values() for block in listed]
    indices: list[Index] = [(t, b.holder, b.name) for t, listed in by_period.items() for b in listed]
    costs = [sign * offers.get(index, block.price) for index, block in zip(indices, blocks, strict=True)]
    columns = lp.add_columns(variable, indices, costs, [b.least for b in blocks], [b.size for b in blocks])
    lp.add_injections(((t, b.bus) for t, listed in by_period.items() for b in listed), columns, sign)


def block_data(blocks: Blocks, holders: Iterable[str], names: str, whole: str, columns: str) -> Iterator[Data]:
    held: dict[str, dict[str, None]] = {holder: {} for holder in holders}
    for listed in blocks.values():
        for block in listed:
            held[block.holder][block.name] = None
    for holder, own in held.items():
        yield Members(names, own, holder)
    yield Columns(columns, ((t, b.holder, b.name, b.size, b.price) for t, own in blocks.items() for b in own), whole)
