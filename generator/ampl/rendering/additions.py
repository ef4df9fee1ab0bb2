"""What a user's templates add to the market: rows, variables and products, with their derived conditions."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from functools import lru_cache, partial
from typing import NamedTuple

from ...errors import InputError, quoted
from ...market.components.demand import OwnDemand
from ...market.components.stores import OWN_LEVEL_ROWS, Stores
from ...market.linear_market import dual_name
from ...market.ranges import BUNDLED_PAIRS
from ...market.records import Index, ProductStep
from ..language.deriving import Derivation, Derived, Limit, Ownership, by_unit, slack_of
from ..language.linear import (
    Declared,
    NotLinear,
    Step,
    Term,
    dummies_of,
    is_reserved,
    may_be_infinite,
    position_of,
    terms_of,
    while_finite,
    with_dummies,
)
from ..language.parser import Chain, Declaration, Statement, declarations, written
from ..language.tree import ONE, ZERO, Node, indexing, members, name, names_in, text, walk, with_condition
from . import data
from .library import Rendered, bundled_sources, code_of

Rewrite = Callable[[Statement, Declared], list[Statement]]
_END_OF_PERIODS = re.compile(r"\b(first|last)\s*\(\s*PERIODS\s*\)")
_NEIGHBOUR = re.compile(r"\b(prev|next|prevw|nextw|ord)\s*\(\s*(\w+)\s*(,\s*PERIODS\s*)?(?:,\s*(\d+)\s*)?\)")
_NEIGHBOURS = {
    "prev": "({t}-{k})",
    "next": "({t}+{k})",
    "ord": "{t}",
    "prevw": "(if {t} > {k} then {t}-{k} else {t}-{k}+card(PERIODS))",
    "nextw": "(if {t}+{k} <= card(PERIODS) then {t}+{k} else {t}+{k}-card(PERIODS))",
}
_DECLARED = re.compile(r"\b(?:set|param|var|subject to|s\.t\.)\s+(\w+)")
_DUMMIES, _DUMMIES_WITH_SCENARIOS = "tubcnlsk", "hwiv"
_DERIVED = re.compile(r"\b(\w+?)(?:_min|_max)?_(?:dual|stationarity|binds\w*)\b")
# Results and exported files give these their meaning, whether or not a case's model has them.
STORE_AND_PURCHASE_NAMES = Stores.names() | OwnDemand.names() | {OWN_LEVEL_ROWS}
_ALWAYS_TAKEN = {*BUNDLED_PAIRS.values(), *STORE_AND_PURCHASE_NAMES, "price_unit", "scenario_of"}
_ALWAYS_TAKEN |= {"SEALED", "SEALED_NAMES", "sealed_weight", "sealed_sum", "sealed_within"}
_RELATIONS = (("<=",), (">=",), ("=",), ("<=", "<="), (">=", ">="))
_SIDES_OF_A_PAIR = ("_slack_side", "_dual_side", "_slack_off", "_dual_off")
_PRICE_TIMES_VARIABLE = (
    " The revenue price x output is in the profit already. State a forward sale in the contracts table, and a share of "
    "the revenue, such as a tax, in the blocks' costs."
)
_DUAL_TIMES_VARIABLE = (
    " The company is paid the dual of every row that it shares, and pays for its part of a cap. A market in which it "
    "gets as many permits as it uses for nothing is not linear. A fixed number of them is data times the dual."
)
_OTHER_PRODUCT = (
    " State a curved cost as blocks, and a product with a binary as two limits, such as least * on <= x <= most * on."
)


class Product(NamedTuple):
    """`Product` holds the positions of a variable's subscripts."""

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
    """Return the market in which the company's part of each product is the sum of its steps, at the prices that they
    ask."""
    items = declarations(market.text)
    derivation, objective = Derivation(items, owners_of(products)), next(i for i in items if i.kind == "objective")
    lines = [line for product in products for line in _steps_of(product, derivation)]
    lines += _asking(objective, products, derivation)
    first, count = objective.first_line - 1, market.text.count("\n", *objective.span) + 1
    origins = (*market.origins[:first], *[market.origins[first]] * len(lines), *market.origins[first + count :])
    start, end = objective.span
    return market._replace(text=market.text[:start] + "\n".join(lines) + market.text[end:], origins=origins)


def _members(product: str, derivation: Derivation) -> tuple[str, str]:
    """Return the subscripts of a step, and their indexing."""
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


def declared_in(rendered: Rendered) -> tuple[Declaration, ...]:
    return declarations(rendered.text, rendered.origins)


def restated(rendered: Rendered, rewrite: Rewrite) -> Rendered:
    """Rewrite a model's statements. What takes a statement's place keeps its origin."""
    items = declared_in(rendered)
    declared, model, origins = {item.name: item.statement for item in items}, rendered.text, list(rendered.origins)
    for item in reversed(items):
        if (new := rewrite(item.statement, declared)) != [item.statement]:
            first, lines = item.first_line - 1, model.count("\n", *item.span) + 1
            origins[first : first + lines] = [origins[first]] * max(len(new), 1)
            model = model[: item.span[0]] + "\n".join(map(written, new)) + model[item.span[1] :]
    return rendered._replace(text=model, origins=tuple(origins))


def with_periods_as_numbers(rendered: Rendered) -> Rendered:
    """Write `prev(t)` as `t-1`. A subproblem's PERIODS hold only some of the periods, so their order would mislead."""
    model, code = rendered.text, code_of(rendered.text)
    changes = {m.span(): "1" if m[1] == "first" else "card(PERIODS)" for m in _END_OF_PERIODS.finditer(code)}
    for call in _NEIGHBOUR.finditer(code):
        function, dummy, names_the_set, distance = call.groups()
        statement = code[code.rfind(";", 0, call.start()) + 1 : call.start()]
        if names_the_set or re.search(
            rf"\b{dummy}\s+in\s+PERIODS\b|\({dummy},[\w, ]+\)\s*in\s+\w*(SUPPLY|DEMAND)", statement
        ):
            changes[call.span()] = _NEIGHBOURS[function].format(t=dummy, k=distance or 1)
    for (start, end), new in sorted(changes.items(), reverse=True):
        model = model[:start] + new + "\n" * model.count("\n", start, end) + model[end:]
    return rendered._replace(text=model)


def with_a_defining_row(statement: Statement, declared: Declared) -> list[Statement]:
    """State a defined variable as a variable and an equation. A variable's first guess changes nothing."""
    attributes = statement.attributes
    if statement.keyword != "var":
        return [statement]
    definition = statement.attribute("=")
    variable = statement._replace(attributes=tuple(a for a in attributes if a[0] not in ("=", ":=", "default")))
    if definition is None:
        return [variable]
    domain = with_dummies(statement, declared)
    itself = name(statement.name, *map(name, dummies_of(domain)))
    equation = Chain((itself, definition), ("=",))
    return [variable, Statement("subject to", f"{statement.name}_definition", domain, chains=(equation,))]


def relaxed(statement: Statement) -> Statement:
    """Return a variable's declaration without `integer` or `binary`, and with the bounds that those give."""
    if statement.keyword != "var":
        return statement
    kept = {word: value for word, value in statement.attributes if word not in ("integer", "binary")}
    for relation, tightest, end in ((">=", "max", ZERO), ("<=", "min", ONE)) if statement.has("binary") else ():
        bound = kept.get(relation)
        kept[relation] = Node("call", (bound, end), tightest) if bound else end
    return statement._replace(attributes=tuple(kept.items()))


def with_two_sides_apart(statement: Statement) -> list[Statement]:
    """Split a constraint with two sides. `a <= x <= b` becomes two constraints, since each side has a dual of its
    own."""
    (sides, relations), *_ = statement.chains
    if len(sides) < 3:
        return [statement]
    low, middle, high = sides if relations[0] == "<=" else sides[::-1]
    return [
        statement._replace(name=f"{statement.name}_min", chains=(Chain((middle, low), (">=",)),)),
        statement._replace(name=f"{statement.name}_max", chains=(Chain((middle, high), ("<=",)),)),
    ]


def only_where_finite(statement: Statement, declared: Declared) -> Statement:
    """Return an inequality without the members that have no limit."""
    slack = slack_of(statement)
    variables = {word for word, item in declared.items() if item.keyword == "var"}
    return statement._replace(
        indexing=with_condition(with_dummies(statement, declared), while_finite(slack, variables))
    )


@lru_cache(maxsize=1)
def bundled_names() -> frozenset[str]:
    """Return the names that any form declares for any kind of case, apart from the pairs."""
    texts = (re.sub(r"{%.*?%}|{#.*?#}", "", source, flags=re.S) for source in bundled_sources().values())
    return frozenset(name for text in texts for name in _DECLARED.findall(re.sub("#.*", "", text)))


def check_words(rendered: Rendered, with_scenarios: bool) -> None:
    """Refuse a reserved word as a name, before it can upset the parser."""
    dummies = {*_DUMMIES, *_DUMMIES_WITH_SCENARIOS * with_scenarios}
    code = code_of(rendered.text)
    for found in _DECLARED.finditer(code):
        name = found[1]
        if name in dummies or is_reserved(name):
            cause = "the model uses {} as a subscript" if name in dummies else "AMPL reserves the name {}"
            where = rendered.origin(code.count("\n", 0, found.start()) + 1)
            raise InputError(f"{where}: {cause.format(quoted(name))}. Choose another name.")


def check_clashes(rendered: Rendered, own_files: Collection[str], in_the_bundled_model: Collection[str]) -> None:
    """Refuse a user's name that the model has already. `in_the_bundled_model` are the names that this case would have
    with no edit."""

    def is_users(item: Declaration) -> bool:
        return rendered.origin(item.first_line).partition(", line")[0] in own_files

    def refuse(item: Declaration, cause: str) -> InputError:
        return InputError(f"{rendered.origin(item.first_line)}: {cause}")

    items, seen = declared_in(rendered), dict[str, Declaration]()
    for item in items:
        first, name = seen.setdefault(item.name, item), quoted(item.name)
        if first is not item and (item.name in bundled_names() or item.name in in_the_bundled_model):
            raise refuse(first if is_users(first) else item, f"the bundled model has the name {name}. Choose another.")
        if first is not item:
            raise refuse(
                item,
                f"the name {name} is also declared at or derived from {rendered.origin(first.first_line)}. Rename one.",
            )
        if item.name not in in_the_bundled_model and (
            item.name in _ALWAYS_TAKEN or item.name.lower().endswith("_sealed")
        ):
            word = quoted(item.name.removesuffix("_dual"))
            raise refuse(item, f"the name {word} has a meaning in pricemaker's results and files. Choose another.")
    for item in items:
        if clash := next((word for word in _dummies(item) if word in seen or is_reserved(word)), None):
            raise refuse(
                item, f"{quoted(clash)} is a declared or reserved name, and cannot also be a dummy. Rename it."
            )
    for second in [item for item in items if item.kind == "objective"][1:]:
        users = next((item for item in items if item.kind == "objective" and is_users(item)), second)
        raise refuse(users, "the model has its objective. Add terms to it, in extra_cost_terms or extra_profit.")


def _dummies(item: Declaration) -> list[str]:
    nodes = [item.statement.indexing, *(side for chain in item.chains for side in chain.sides)]
    domains = [part for node in nodes if node for part in walk(node) if part.kind == "indexing"]
    heads = [members(entry) for domain in domains for entry in domain.parts[:-1]]
    # In a tuple, a declared name picks a slice.
    return [head[0].word for head in heads if len(head) == 1 and head[0].kind == "name" and not head[0].parts]


def with_derived_lines_traced(rendered: Rendered, own_files: Collection[str]) -> Rendered:
    """A line that was derived from a user's declaration gets that declaration's origin."""
    origins = list(rendered.origins)
    homes = {item.name: rendered.origin(item.first_line) for item in declared_in(rendered)}
    homes = {name: home for name, home in homes.items() if home.partition(", line")[0] in own_files}
    home = None
    for at, line in enumerate(code_of(rendered.text).split("\n")[: len(origins)]):
        found = (homes.get(match[0].rpartition("_")[0]) or homes.get(match[1]) for match in _DERIVED.finditer(line))
        home = next(filter(None, found), home)
        if home and origins[at].partition(", line")[0] not in own_files:
            origins[at] = home
        home = home if line.rstrip().endswith(":") else None  # a constraint's body follows its head
    return rendered._replace(origins=tuple(origins))


def read(rendered: Rendered) -> tuple[Declaration, ...]:
    """Return a rendered model's declarations. Whatever cannot be read, or is not linear, is named with its template's
    file and line."""
    found = declared_in(rendered)
    variables = {item.name for item in found if item.kind == "variable"}
    for item in found:
        check_linear(rendered, item, variables, _advice_on_a_product)
    return found


def check_linear(
    rendered: Rendered, item: Declaration, variables: set[str], advice: Callable[[NotLinear], str] = lambda _: ""
) -> None:
    try:
        for side in (side for chain in item.chains for side in chain.sides):
            terms_of(side, variables)
    except NotLinear as error:
        where = origin_of(rendered, item, names_in(error.node))
        raise InputError(f"{where}: {error} is not linear, so {item.name} cannot be solved.{advice(error)}") from None
    if item.kind == "constraint" and len(item.chains) == 1 and item.chains[0].relations not in _RELATIONS:
        raise InputError(f"{rendered.origin(item.first_line)}: {item.name} needs one of <=, >= and =, or two alike.")


def _advice_on_a_product(error: NotLinear) -> str:
    words = names_in(error.node)
    if error.node.kind == "piecewise":
        return " State a piecewise cost as a variable for each piece, each with its bounds."
    if any(word.endswith("_dual") for word in words):
        return _DUAL_TIMES_VARIABLE
    return _PRICE_TIMES_VARIABLE if "price" in words else _OTHER_PRODUCT


def origin_of(rendered: Rendered, item: Declaration, words: set[str]) -> str:
    """Return the template's file and line for a statement. A statement can span several templates: take its line that
    has most of these words."""
    lines = rendered.text[slice(*item.span)].split("\n")
    best = max(range(len(lines)), key=lambda at: (sum(word in lines[at] for word in words), at))
    return rendered.origin(item.first_line + best)


def with_limits_restated(rendered: Rendered, two_sided: set[str]) -> Rendered:
    """The market's `two_sided` limits become two, and a user's limits hold only where they are finite."""

    def rewrite(statement: Statement, declared: Declared) -> list[Statement]:
        if statement.keyword != "subject to" or len(statement.chains) > 1:
            return [statement]
        limits = with_two_sides_apart(statement) if statement.name in two_sided else [statement]
        is_users = statement.name not in bundled_names() and not statement.name.endswith(_SIDES_OF_A_PAIR)
        return [
            only_where_finite(each, declared) if is_users and _may_be_open(each, declared) else each for each in limits
        ]

    return restated(rendered, rewrite)


def _may_be_open(limit: Statement, declared: Declared) -> bool:
    (sides, relations), *_ = limit.chains
    variables = {word for word, item in declared.items() if item.keyword == "var"}
    constants = [term.unsigned() for side in sides for term in terms_of(side, variables) if not term.variable]
    return relations in (("<=",), (">=",)) and any(may_be_infinite(each, declared) for each in constants)


def derived_conditions(market: Rendered, without_additions: Rendered, by_hand: set[str], products: Products) -> Derived:
    """Derive the conditions of a user's additions. `by_hand` are the names that the single-level form declares already.
    What has a dual or a row of stationarity there is left to its author."""
    items = read(market)
    derivation = Derivation(items, owners_of(products), products)
    before = {item.name: item for item in declarations(without_additions.text)}
    variables = [v for v in derivation.variables if f"{v}_stationarity" not in by_hand and v in by_hand]
    chosen_by_the_company = OwnDemand.in_mw if "OWN_DEMAND" in before else ()
    variables = [v for v in variables if v not in chosen_by_the_company]
    for item in (item for item in items if item.name in variables):
        if odd := [word for word, _ in item.statement.attributes if word not in (">=", "<=")]:
            raise InputError(
                f'{market.origin(item.first_line)}: the operator\'s variable {item.name} is "{odd[0]}", so the market '
                "has no prices to derive. Give it only bounds, or declare it in company_constraints."
            )
    bounds = [bound for variable in variables for bound in derivation.bounds(variable)]
    for item in (item for item in items if item.kind == "constraint"):
        if clash := next((bound for bound in bounds if bound.name == item.name), None):
            raise InputError(
                f"{market.origin(item.first_line)}: the constraint {item.name} and {clash.source} would both have the "
                f"dual {dual_name(item.name)}. Rename the constraint."
            )
    new, rows = list(bounds), list[tuple[Limit | None, list[Term]]]()
    for item in (item for item in items if item.chains and item.name in before):
        limit = derivation.limit(item.name) if item.kind == "constraint" else None
        terms = _terms(derivation, item)
        if limit and dual_name(item.name) not in by_hand:
            new.append(limit)
        else:  # only what its block adds, and what concerns a new variable
            older = Counter(_terms(Derivation(before.values()), before[item.name]))
            added = set((Counter(terms) - older).elements())
            terms = [term for term in terms if term in added or (term.variable and term.variable.word in variables)]
        rows.append((limit, terms))
    rows += [(bound, derivation.terms(bound.slack)) for bound in bounds]
    check_subscripts(market, items, derivation)
    return derivation.derive(new, rows, variables)


def _terms(derivation: Derivation, item: Declaration) -> list[Term]:
    if item.kind == "constraint":
        return derivation.terms(derivation.limit(item.name).slack)
    return derivation.terms(derivation.declared[item.name].chains[0].sides[0])


def check_subscripts(market: Rendered, items: tuple[Declaration, ...], derivation: Derivation) -> None:
    widths = {v: len(dummies_of(domain)) for v, domain in derivation.variables.items()}
    for item in (item for item in items if item.chains):
        for variable in (term.variable for term in _terms(derivation, item) if term.variable):
            if len(variable.parts) != widths[variable.word]:
                where = origin_of(market, item, {text(variable)})
                raise InputError(
                    f"{where}: {variable.word} must have {widths[variable.word]} subscripts, in {text(variable)}."
                )
