"""Narrow ranges around one outcome. They keep an optimum only if that outcome is one."""

from ...market.model import Market
from ...market.ranges import BORDER_PAIRS, LINK_PAIRS, NETWORK_PAIRS, Ranges, round_down, round_up
from ...market.records import Values

_NEARLY_FULL = 0.9


def ranges_near(market: Market, ranges: Ranges, values: Values, band: float) -> Ranges:
    """Prices stay within `band` of the mean price, and only limits that are nearly reached may have a price."""
    near, prices = ranges.copy(), values["price"]
    reach = band * (sum(map(abs, prices.values())) / len(prices) + 1)
    for name in ("price", "link_value"):
        for index in ranges[name]:
            value = values.get(name, {}).get(index, 0.0)
            near.narrow(name, index, round_down(value - reach), round_up(value + reach))
    for pair, dual in (NETWORK_PAIRS | LINK_PAIRS | BORDER_PAIRS).items():
        kind, side, _ = dual.split("_")
        for index in (index for index, (_, high) in ranges[dual].items() if high > 0):
            most = round_up(values.get(dual, {}).get(index, 0.0) + 2 * reach)
            if pair in NETWORK_PAIRS:
                limit = market.lines[index[1]].capacity if kind == "flow" else market.angle_limit
                if values[kind].get(index, 0.0) * (1 if side == "max" else -1) < _NEARLY_FULL * limit:
                    most = 0.0
            near.narrow(dual, index, high=most)
    return near
