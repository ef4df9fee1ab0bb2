"""What every importer needs: notes on what was left out, a company, and bids for loads that have none."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ...defaults import IMPORT_BID, IMPORT_STRATEGIC_SHARE
from ...errors import InputError, check_number

OWNER, RIVAL = "price-maker", "rival"
MOST_BLOCKS = 100
_MOST_NAMED = 6

Bids = float | Sequence[tuple[float, float]] | None
Records = list[dict[str, Any]]


class Notes:
    """Each kind of omission, with the items that it concerns."""

    def __init__(self) -> None:
        self._names: dict[str, list[str]] = defaultdict(list)
        self._remedies: dict[str, str] = {}

    def add(self, what: str, *names: str, remedy: str = "") -> None:
        self._names[what] += names
        self._remedies[what] = remedy

    def lines(self) -> list[str]:
        return [
            f"{what}: {_listed(names)}. {self._remedies[what]}".strip() for what, names in self._names.items() if names
        ]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def largest_units(capacity: dict[str, float]) -> tuple[list[str], str]:
    """The company by default, and a note that says so."""
    chosen, held, total = [], 0.0, sum(capacity.values())
    for name in sorted(capacity, key=lambda name: -capacity[name]):
        if held < IMPORT_STRATEGIC_SHARE * total:
            chosen.append(name)
            held += capacity[name]
    return chosen, f"The company owns the largest units, {held / total:.0%} of all capacity: {', '.join(chosen)}."


def bid_curve(bids: Bids, dearest_offer: float) -> tuple[list[tuple[float, float]], list[str]]:
    """Shares of a load with their prices, and a note if that is the default."""
    if bids is None:
        price = max(IMPORT_BID, 2 * dearest_offer)
        note = f"Every load bids {price:g} per MWh, so a company that the load cannot do without gets that price."
        return [(1.0, price)], [note]
    steps = list(bids) if isinstance(bids, Sequence) and not isinstance(bids, str) else [(1.0, bids)]
    for step in steps:
        for value in step if isinstance(step, Sequence) and len(step) == 2 else ["no pair"]:
            check_number("bids", value, at_least=-1e12)
    if abs(sum(share for share, _ in steps) - 1) > 1e-6 or any(share <= 0 for share, _ in steps):
        raise InputError("bids: the shares of the load must be positive and add up to 1, as in 0.9:500,0.1:60.")
    return [(share, float(price)) for share, price in steps], []


def block_rows(head: dict[str, Any], curve: list[tuple[float, float]], factors: Sequence[float]) -> Records:
    """The blocks of one unit or consumer, scaled in each period."""
    return [
        head | {"period": t, "block": block, "quantity": round(size * factor, 6), "price": price}
        for t, factor in enumerate(factors, start=1)
        for block, (size, price) in enumerate(curve, start=1)
    ]
