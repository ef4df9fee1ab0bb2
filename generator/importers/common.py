"""What every importer needs: notes on what was left out, a company, and bids for loads that have none."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from ..defaults import IMPORT_BID, IMPORT_STRATEGIC_SHARE
from ..errors import InputError, check_number, check_type, first_few

OWNER, RIVAL = "price-maker", "rival"
MOST_BLOCKS = 200
_STEP_OF_A_CURVE = 0.01
CURVED = "Curved costs become this many blocks, each at its mean marginal cost"
_MOST_NAMED = 6

Bids = float | Sequence[tuple[float, float]] | None
Records = list[dict[str, Any]]


class Notes:
    """`Notes` holds what an import did with each kind of item. A part that it has to leave out has a name, for
    `--without`."""

    def __init__(self, without: Sequence[str] | str | None) -> None:
        check_type("without", without, Iterable | None, "a list of names")
        self.without = [without] if isinstance(without, str) else [str(name) for name in without or ()]
        self._names: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(self, what: str, *names: str, part: str = "") -> None:
        """Note what was done with some items. With a `part`, the case is no longer the network."""
        self._names[what, part] += names

    def lines(self) -> list[str]:
        return [f"{what}: {first_few(names, _MOST_NAMED)}." for (what, _), names in self._names.items() if names]

    def left_out(self) -> list[str]:
        """Return the parts that are left out. One that `without` does not name is refused."""
        found = {key: names for key, names in self._names.items() if key[1] and names}
        parts = list(dict.fromkeys(part for _, part in found))
        if refused := [part for part in parts if part not in self.without]:
            causes = [
                f"{part}: {what}: {first_few(names, _MOST_NAMED)}."
                for (what, part), names in found.items()
                if part in refused
            ]
            options = " ".join(f"--without {part}" for part in refused)
            raise InputError("A case cannot hold all of this.", *causes, f"To import the rest, give {options}.")
        return parts


def block_count(blocks: int | None, first: float, last: float) -> int:
    """Return how many blocks a curved cost gets, between these two marginal costs.

    By default no step is more than a hundredth of the mean cost."""
    if blocks is not None:
        return int(blocks)
    steps = abs(last - first) / (_STEP_OF_A_CURVE * (abs(first) + abs(last)) / 2) if first != last else 1
    return min(math.ceil(steps), MOST_BLOCKS)


def largest_units(capacity: dict[str, float]) -> tuple[list[str], str]:
    """Return the company by default, and a note that says so."""
    chosen, held, total = [], 0.0, sum(capacity.values())
    for name in sorted(capacity, key=lambda name: -capacity[name]):
        if held < IMPORT_STRATEGIC_SHARE * total:
            chosen.append(name)
            held += capacity[name]
    return chosen, f"The company owns the largest units, {held / total:.0%} of all capacity: {', '.join(chosen)}."


def bid_curve(bids: Bids, dearest_offer: float) -> tuple[list[tuple[float, float]], list[str]]:
    """Return shares of a load with their prices, and a note if that is the default."""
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
    """Return the blocks of one unit or consumer, scaled in each period."""
    return [
        head | {"period": t, "block": block, "quantity": round(size * factor, 6), "price": price}
        for t, factor in enumerate(factors, start=1)
        for block, (size, price) in enumerate(curve, start=1)
    ]
