"""Who pays whom in an edited market, entry by entry of its LP. It shares no arithmetic with the result's settlement."""

from collections import defaultdict

import numpy as np

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..engines.translator import market_matrix
from ..market.matrix import Mask, Matrix, Vector
from ..market.model import Market
from ..results.result import Result
from ..solving.case_market import row_duals_in
from .edited import values_in
from .keys import AddedMoney


def _parties(lp: Matrix, market: Market, templates: Templates) -> tuple[np.ndarray, list[str | None], Mask]:
    """For each column: the group that it belongs to, its unit if it has one, and whether it is a product."""
    places = {name: product.unit for name, product in products_of(templates, market.features).items()}
    groups, is_product = np.full(len(lp.cost), "others", dtype=object), np.zeros(len(lp.cost), dtype=bool)
    units: list[str | None] = [None] * len(lp.cost)
    for name, columns in lp.columns.items():
        for index, at in columns.items():
            is_product[at] = name in places
            if name == "output" or name in places:
                units[at] = unit = index[places.get(name, 1)]
                groups[at] = "company" if market.is_own(unit) else "rivals"
            elif name == "consumption":
                groups[at] = "consumers"
    groups[lp.columns_among(market.own_columns)] = "company"  # the operator may not see its stores' levels
    return groups, units, is_product


def _added_costs(lp: Matrix, bundled: Matrix) -> Vector:
    added = lp.cost.copy()
    for name, columns in bundled.columns.items():
        for index, at in columns.items():
            if index in lp.columns.get(name, {}):
                added[lp.columns[name][index]] -= bundled.cost[at]
    return added


def edited_money(result: Result, market: Market, templates: Templates) -> tuple[AddedMoney, float]:
    """From the stored values. The second figure is what the company is paid beyond its buses' prices."""
    lp = market_matrix(templates, market)
    values = values_in(lp, result, market)
    x, y, balances = lp.vector(values), row_duals_in(lp, values), set(lp.rows["balance"].values())
    groups, units, is_product = _parties(lp, market, templates)
    paid: dict[str, float] = defaultdict(float)
    for row in np.flatnonzero(y):
        span = slice(lp.a.indptr[row], lp.a.indptr[row + 1])
        columns, amounts = lp.a.indices[span], y[row] * lp.a.data[span] * x[lp.a.indices[span]]
        is_own = groups[columns] == "company"
        if row in balances or not is_own.all():
            paid["company"] += amounts[is_own].sum()
        is_traded = (is_own | is_product[columns]).any() and len({units[at] for at in columns}) > 1
        for group in ("rivals", "consumers") if is_traded and row not in balances else ():
            paid[group] += amounts[groups[columns] == group].sum()
    prices = [values["price"].get((index[0], trade.block.bus), 0.0) for index, trade in market.trades.items()]
    beyond_energy = paid["company"] - float(np.dot(prices, market.traded(values)))
    added = _added_costs(lp, market_matrix(Templates(), market)) * x
    rivals, consumers, others = (float(added[groups == group].sum()) for group in ("rivals", "consumers", "others"))
    others += lp.offset + beyond_energy + paid["rivals"] + paid["consumers"]
    money = AddedMoney(rivals - paid["rivals"], consumers - paid["consumers"], others)
    return money, beyond_energy * market.scale.money
