"""The rows of offers.csv for what the company sells beside energy."""

import pandas as pd

from ..ampl.rendering.forms import products_of
from ..ampl.rendering.library import Templates
from ..case.offers import ENERGY, numbered_steps
from ..engines.translator import market_matrix
from ..errors import InputError, did_you_mean, quoted
from ..market.model import Market
from ..market.records import Index, ProductStep
from ..market.scale import decimals_for
from ..solving.case_market import own_products
from .payments import subscripts_text


def place_of(templates: Templates, market: Market, variable: str, subscripts: Index) -> tuple[int, str, str]:
    """Its period, unit and product. Subscripts beyond those two follow the variable's name, as in `reserve[up]`."""
    product = products_of(templates, market.features)[variable]
    rest = tuple(market.name_of(part) for at, part in enumerate(subscripts) if at not in product)
    name = f"{variable}[{subscripts_text(rest)}]" if rest else variable
    return product.period_of(subscripts, market.periods[0]), market.name_of(subscripts[product.unit]), name


def with_products(
    energy: pd.DataFrame, templates: Templates, market: Market, steps: tuple[ProductStep, ...], tick: float
) -> pd.DataFrame:
    rows = [
        (
            *place_of(templates, market, step.variable, step.subscripts),
            round(step.size, 9),
            round(step.price, decimals_for(tick, 7)),
        )
        for step in steps
    ]
    others = pd.DataFrame(rows, columns=["period", "unit", "product", "quantity", "price"])
    both = pd.concat([energy.assign(product=ENERGY), *[others] * bool(rows)], ignore_index=True)
    return numbered_steps(both.sort_values("period", kind="stable", ignore_index=True)).astype(
        {"unit": "str", "product": "str"}
    )


def product_steps_at_cost(templates: Templates, market: Market) -> tuple[ProductStep, ...]:
    """A variable with no upper bound has no step that says as much."""
    matrix = market_matrix(templates, market)
    most, costs = matrix.values(matrix.high), matrix.rates(matrix.cost * matrix.objective_unit)
    return tuple(
        ProductStep(place_of(templates, market, name, index)[0], name, index, most[name][index], costs[name][index])
        for name, index in own_products(templates, market, matrix)
        if 0 < most[name][index] < float("inf")
    )


def product_steps(templates: Templates, market: Market, offers: pd.DataFrame) -> tuple[ProductStep, ...] | None:
    """None if the offers say nothing of products."""
    if "product" not in offers:
        return None
    has_any = products_of(templates, market.features)
    keys = own_products(templates, market, market_matrix(templates, market)) if has_any else {}
    known, steps = {place_of(templates, market, *key): key for key in keys}, []
    rows = offers.loc[offers["product"] != ENERGY, ["period", "unit", "product", "quantity", "price"]]
    for t, unit, product, size, price in rows.itertuples(index=False):
        if (t, unit, product) not in known:
            hint = did_you_mean(product, {ENERGY, *(place[2] for place in known)} - {product})
            raise InputError(
                f"offers, product: unit {quoted(unit)} has no {quoted(product)} to offer in period {t}. A product is "
                f"energy, or one of the templates' unit_variables.{hint if has_any else ' Is --templates missing?'}"
            )
        steps.append(ProductStep(t, *known[t, unit, product], size, price))
    return tuple(steps)
