"""payments.csv: each row of the market that pays the company or charges it."""

from collections.abc import Collection
from itertools import chain

import numpy as np
import pandas as pd

from ..market.matrix import literal
from ..market.model import Market
from ..market.records import Index
from .settlement import Payment

COLUMNS = ["constraint", "subscripts", "price", "quantity", "payment"]
_LARGE = 1000


def subscripts_text(index: Index) -> str:
    return ",".join(part if isinstance(part, str) else f"{part:.15g}" for part in index)


def member_texts(members: Collection[Index]) -> dict[Index, tuple[str, ...]]:
    """Write the subscripts of one family. Text gets quotes only in a family whose members could be confused without."""
    words = {part: subscripts_text((part,)) for part in set(chain.from_iterable(members))}
    is_clear = all(word and word == word.strip() for word in words.values())
    could_collide = len(set(words.values())) < len(words) or any("," in word for word in words.values())
    if not is_clear or (could_collide and len(set(map(subscripts_text, members))) < len(members)):
        words = {part: _in_quotes(part) for part in words}
    return {index: tuple(map(words.__getitem__, index)) for index in members}


def _in_quotes(part: str | float) -> str:
    """Double quotes, since a spreadsheet takes a single one at the start of a cell for its own mark."""
    return '"' + part.replace('"', '""') + '"' if isinstance(part, str) else literal(part)


def payments_table(market: Market, payments: list[Payment], decimals: int) -> pd.DataFrame:
    """A row of one period counts its quantity over that period's hours. Any other row counts them in its price."""
    rows, hours, periods = [], market.scale.hours, set(market.periods)
    for (name, index), price, quantity in payments:
        is_a_rate = not periods.isdisjoint(index)
        text = subscripts_text(tuple(map(market.name_of, index)))
        rows.append((name, text, *((price, quantity * hours) if is_a_rate else (price * hours, quantity))))
    return with_payments(rows, decimals)


def with_payments(rows: list[tuple[str, str, float, float]], decimals: int) -> pd.DataFrame:
    types = {"constraint": "str", "subscripts": "str", "price": "float64", "quantity": "float64"}
    table = pd.DataFrame(rows, columns=COLUMNS[:-1]).astype(types)
    table["payment"] = table["price"] * table["quantity"]
    # A factor keeps more decimals where the other is large, so that their product still gives the payment.
    for column, other in (("price", "quantity"), ("quantity", "price")):
        shift = 10.0 ** (decimals + np.ceil(np.log10(table[other].abs().clip(lower=_LARGE) / _LARGE)))
        table[column] = (table[column] * shift).round() / shift + 0.0
    table["payment"] = table["payment"].round(decimals) + 0.0
    return table
