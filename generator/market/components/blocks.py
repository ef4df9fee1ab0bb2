"""What the blocks of supply, of demand and of contracts have in common."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from ..records import Block, Index, as_block
from .interface import Columns, Data, Members

if TYPE_CHECKING:
    from ..from_case import CaseRows
    from ..lp_builder import LPBuilder

Blocks = dict[int, list[Block]]  # by period


def read_blocks(case: CaseRows, table: str, holder: str) -> Blocks:
    """Empty blocks are not in the model."""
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
    """`sign` is 1 for what feeds in. A block with no entry in `offers` asks its own price."""
    blocks = [block for listed in by_period.values() for block in listed]
    indices: list[Index] = [(t, b.holder, b.name) for t, listed in by_period.items() for b in listed]
    costs = [sign * offers.get(index, block.price) for index, block in zip(indices, blocks, strict=True)]
    columns = lp.add_columns(variable, indices, costs, [b.least for b in blocks], [b.size for b in blocks])
    lp.add_injections(((t, b.bus) for t, listed in by_period.items() for b in listed), columns, sign)


def worth(blocks: Blocks, amounts: dict[Index, float]) -> float:
    """At the blocks' own prices."""
    return sum(b.price * amounts[t, b.holder, b.name] for t, listed in blocks.items() for b in listed)


def block_data(blocks: Blocks, holders: Iterable[str], names: str, whole: str, columns: str) -> Iterator[Data]:
    held: dict[str, dict[str, None]] = {holder: {} for holder in holders}
    for listed in blocks.values():
        for block in listed:
            held[block.holder][block.name] = None
    for holder, own in held.items():
        yield Members(names, own, holder)
    yield Columns(columns, ((t, b.holder, b.name, b.size, b.price) for t, own in blocks.items() for b in own), whole)
