"""What a reader must know about an outcome's prices."""

import math
from collections.abc import Iterable
from typing import Any

from ..errors import quoted
from ..market.model import Market
from ..market.records import Values
from ..market.scale import decimals_for
from ..solving.ties import Tie

_PRICED = 1e-6
_MOST_LISTED = 8


def periods_text(periods: Iterable[int]) -> str:
    listed = sorted(set(periods))
    more = f" and {len(listed) - _MOST_LISTED} more" * (len(listed) > _MOST_LISTED)
    return f"period{'s' * (len(listed) > 1)} {', '.join(map(str, listed[:_MOST_LISTED]))}{more}"


def priced_angle_limits(market: Market, values: Values) -> list[str]:
    priced = [
        i for side in ("max", "min") for i, dual in values.get(f"angle_{side}_dual", {}).items() if dual > _PRICED
    ]
    if not priced:
        return []
    bus = min(priced)[1]
    return [
        f"The limit on angles has a price at bus {quoted(market.name_of(bus))}, in "
        f"{periods_text(t for t, _ in priced)}, so it shapes the prices. If no such limit is meant, check the "
        'susceptances, or set angle_limit = "none" under format = 2 (--angle-limit none on import).'
    ]


def tied_prices(
    ties: Iterable[Tie | None], profit: float, money: float, key: str, lead: str
) -> tuple[list[str], dict[str, Any]]:
    """A note, and the range of the profit under `key` for the summary. An end with no limit is None."""
    found = [tie for tie in ties if tie is not None]
    if not all(tie.periods for tie in found):
        return [f"{lead} not known to be unique: there was no time to check that."], {}
    if not found:
        return [], {}
    ends = profit - money * sum(tie.below for tie in found), profit + money * sum(tie.above for tie in found)
    rounded = [round(end, decimals_for(money, 6)) if math.isfinite(end) else None for end in ends]
    low, high = ("no limit" if end is None else f"{end:,.{decimals_for(money, 2)}f}" for end in rounded)
    spread = f"is {low} at any of them" if low == high != "no limit" else f"ranges from {low} to {high}"
    periods = periods_text(t for tie in found for t in tie.periods)
    return [f"{lead} not unique in {periods}. One choice is shown; the company's profit {spread}."], {key: rounded}
