"""What units sell beside energy: the variables of the block `unit_variables`, and the company's offers of them."""

from functools import partial
from typing import NamedTuple

from ...errors import InputError
from ...market.records import Index, ProductStep
from ..language.deriving import Derivation, Ownership, by_unit
from ..language.linear import Step, dummies_of, position_of, terms_of
from ..language.parser import Declaration, declarations, written
from ..language.tree import indexing, text
from . import data
from .library import Rendered


class Product(NamedTuple):
    """The positions of a variable's subscripts."""

    unit: int
    period: int | None

    def period_of(self, subscripts: Index, otherwise: int) -> int:
        return otherwise if self.period is None else int(subscripts[self.period])


Products = dict[str, Product]


def products_in(market: Rendered, without_them: Rendered) -> Products:
    items, others = declarations(market.text), {item.name for item in declarations(without_them.text)}
    declared, products = {item.name: item.statement for item in items}, {}
    for item in (item for item in items if item.kind == "variable" and item.name not in others):
        if (unit := position_of("unit", item.statement, declared)) is None:
            raise InputError(
                f"{market.origin(item.first_line)}: {item.name} is in unit_variables, but has no subscript over the "
                "units, such as u in UNITS. A variable that no unit owns belongs in market_variables."
            )
        products[item.name] = Product(unit, position_of("period", item.statement, declared))
    return products


def owners_of(products: Products) -> dict[str, Ownership]:
    return {name: partial(by_unit, product.unit) for name, product in products.items()}


def with_offered_steps(market: Rendered, products: Products) -> Rendered:
    """The market in which the company's part of each product is the sum of its steps, at the prices that they ask."""
    items = declarations(market.text)
    derivation, objective = Derivation(items, owners_of(products)), next(i for i in items if i.kind == "objective")
    lines = [line for product in products for line in _steps_of(product, derivation)]
    lines += _asking(objective, products, derivation)
    first, count = objective.first_line - 1, market.text.count("\n", *objective.span) + 1
    origins = (*market.origins[:first], *[market.origins[first]] * len(lines), *market.origins[first + count :])
    start, end = objective.span
    return market._replace(text=market.text[:start] + "\n".join(lines) + market.text[end:], origins=origins)


def _members(product: str, derivation: Derivation) -> tuple[str, str]:
    """The subscripts of a step, and their indexing."""
    subscripts = ",".join([*dummies_of(derivation.variables[product]), f"{product}_number"])
    return f"[{subscripts}]", f"{{({subscripts}) in {product}_STEPS}}"


def _steps_of(product: str, derivation: Derivation) -> list[str]:
    (at, steps), domain, itself = (
        _members(product, derivation),
        derivation.variables[product],
        derivation.member_of(product),
    )
    assert domain is not None
    own = indexing(domain.parts[:-1], [domain.parts[-1], derivation.owned[product](itself)])
    size = f"{product}_step_size{at}"
    return [
        f"set {product}_STEPS dimen {len(itself.parts) + 1};  # The steps in which the company offers {product}.",
        f"param {product}_step_size {steps};  # A negative one is a bid.",
        f"param {product}_step_price {steps};",
        f"var {product}_step {steps} >= min(0, {size}), <= max(0, {size});",
        f"subject to {product}_offered {text(own)}: {text(itself)} = sum {steps} {product}_step{at};",
    ]


def _asking(objective: Declaration, products: Products, derivation: Derivation) -> list[str]:
    lines = [written(objective.statement).removesuffix(";")]
    for term in terms_of(objective.chains[0].sides[0], derivation.variables):
        if term.variable and term.variable.word in products:
            own = Step(derivation.owned[term.variable.word](term.variable), False)
            lines.append(f"  {term._replace(steps=(*term.steps, own)).negated().line()}")
    for product in products:
        at, steps = _members(product, derivation)
        lines.append(f"  + sum {steps} {product}_step_price{at} * {product}_step{at}")
    return [*lines[:-1], lines[-1] + ";"]


def step_data(products: Products, steps: tuple[ProductStep, ...]) -> list[str]:
    return [
        data.table(
            f"{name}_step_size {name}_step_price",
            ((*s.subscripts, number, s.size, s.price) for number, s in enumerate(steps, start=1) if s.variable == name),
            f"{name}_STEPS",
        )
        for name in products
    ]
