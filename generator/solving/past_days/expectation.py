"""What a submission should bring, by clearing it against residual demand."""

from typing import NamedTuple

import numpy as np

from ...market.matrix import Vector
from ..residual_demand import Day
from ..scenarios.curves import Submission
from .auction import Auction
from .outlook import Forecast, Outlook

DEEPER = 1.5  # half as deep again


class Expected(NamedTuple):
    """By past day and period."""

    prices: dict[str, Vector]  # by bus
    sold: dict[str, Vector]  # by trader


def expected_of(submission: Submission, outlook: Outlook, forecast: Forecast | None) -> Expected:
    """Each bus is cleared at its own prices, as if the company's other buses had them too."""
    kept, moved = outlook.expected(np.ones(len(outlook.past.days), dtype=bool), forecast)
    days = [day for day, is_kept in zip(outlook.past.days, kept, strict=True) if is_kept]
    homes = {index[1]: trade.block.bus for index, trade in outlook.past.markets[0].trades.items()}
    prices, sold = ({key: np.zeros_like(moved.at_cost) for key in keys} for keys in (outlook.buses, homes))
    for bus in outlook.buses:
        for (at, t), shift in np.ndenumerate(moved.added[bus]):
            auction = outlook.auctions[t]
            hour = days[at][auction.t]
            sale = auction.clear(submission, hour._replace(prices=hour.prices + shift))
            prices[bus][at, t] = sale.price
            for name, mw in zip(auction.traders, sale.sold.tolist(), strict=True):
                sold[name][at, t] += mw * (homes[name] == bus)
    return Expected(prices, sold)


def lost_to_depth(submission: Submission, compared: dict[str, Vector], auctions: list[Auction], day: Day) -> float:
    """Return how much less the submission earns when it is cleared in a market that is `DEEPER`.

    The curves turn about the sales that its gain is `compared` with. Those keep their prices, and so their profit."""
    lost = 0.0
    for at, auction in enumerate(auctions):
        hour = day[auction.t]
        deeper = hour.deepened(DEEPER, sum(float(sold[at]) for sold in compared.values()))
        lost += auction.clear(submission, hour).profit - auction.clear(submission, deeper).profit
    return lost
