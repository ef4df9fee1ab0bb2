"""What a user's templates add to the market, read from their text, with the conditions that follow from it."""

from collections import Counter
from collections.abc import Callable

from ...errors import InputError
from ...market.components.own_demand import OwnDemand
from ...market.outcomes import dual_name
from ..language.declarations import Declaration, declarations
from ..language.deriving import Derivation, Derived, Limit
from ..language.domains import Declared, dummies_of
from ..language.infinity import may_be_infinite
from ..language.linear import NotLinear, Term, terms_of
from ..language.parser import Statement
from ..language.tree import names_in, text
from .everyday import declared_in, only_where_finite, restated, with_two_sides_apart
from .library import Rendered
from .names import bundled_names
from .products import Products, owners_of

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


def read(rendered: Rendered) -> tuple[Declaration, ...]:
    """Whatever cannot be read, or is not linear, is named with its template's file and line."""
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
    """A statement can span several templates: take its line that has most of these words."""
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
    """`by_hand` are the names that the single-level form declares already. What has a dual or a row of stationarity
    there is left to its author."""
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
