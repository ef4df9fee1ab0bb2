"""The statements in which a user's templates differ from the bundled ones, and the slips among them.

Translating those statements alone takes a small part of the time that the whole model would.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..ampl.language.linear import Term, terms_of
from ..ampl.language.parser import Statement, declarations
from ..ampl.language.tree import value_of, walk
from ..ampl.rendering.forms import (
    DATA_FILE,
    Problem,
    as_rendered,
    as_written,
    market_problem,
    model_text,
    open_problem,
    products_of,
)
from ..ampl.rendering.library import Rendered, Templates, code_of
from ..engines.highs import polish, solve_mip
from ..engines.translator import market_matrix, translate
from ..errors import InputError, did_you_mean, quoted
from ..market.linear_market import dual_name
from ..market.matrix import Mask, Matrix, Vector, key_of
from ..market.model import Features, Market, with_own_blocks
from ..market.records import Block, Index, Trade, Values
from ..runtime.deadline import Deadline

OF_THE_OFFERS = {"offer", "output_max_dual", "output_min_dual", "rise_max_dual", "fall_max_dual", "link_value"}
_FAR = 1e9  # a price beyond any that a template would name


@dataclass(frozen=True)
class Changes:
    """`Changes` names the statements that differ from the bundled ones. A row here is a constraint or an objective."""

    added_rows: frozenset[str] = frozenset()  # to the market
    suspect_rows: frozenset[str] = frozenset()  # bundled ones of the market that may come out otherwise
    added_variables: frozenset[str] = frozenset()  # to the market
    companys: frozenset[str] = frozenset()  # all of the company's own limits and variables
    added_for_the_company: frozenset[str] = frozenset()
    changed_for_the_company: frozenset[str] = frozenset()
    has_conditions_by_hand: bool = False
    unexplained: frozenset[str] = frozenset()  # in the single-level form, and neither a condition nor the company's

    @property
    def market_rows(self) -> frozenset[str]:
        return self.added_rows | self.suspect_rows


def statements_of(rendered: Rendered) -> dict[str, Statement]:
    return {item.name: item.statement for item in declarations(rendered.text)}


def _differing(first: dict[str, Statement], second: dict[str, Statement]) -> set[str]:
    return {name for name in first.keys() | second.keys() if first.get(name) != second.get(name)}


def _is_data(statement: Statement) -> bool:
    return statement.keyword in ("set", "param")


@lru_cache(maxsize=16)
def changes_in(templates: Templates, features: Features) -> Changes:
    if not templates.own:
        return Changes()
    features = as_rendered(templates, features)
    (market, bundled), (with_company, bundled_with_company) = (
        [statements_of(model_text(source, "market", "open", features, both)) for source in (templates, Templates())]
        for both in (False, True)
    )
    data, bundled_data = (
        code_of(source.text(f"{DATA_FILE}.j2", comments=[], statements=["?"])).split()
        for source in (templates, Templates())
    )
    changed = _differing(market, bundled) & bundled.keys()
    reaches_all = data != bundled_data or any(not bundled[name].chains for name in changed)
    companys, bundled_companys = (
        {name: statement for name, statement in whole.items() if name not in part and not _is_data(statement)}
        for whole, part in ((with_company, market), (bundled_with_company, bundled))
    )
    by_hand, unexplained = _conditions_by_hand(templates, features, market)
    return Changes(
        frozenset(name for name, statement in market.items() if statement.chains and name not in bundled),
        frozenset(name for name, statement in bundled.items() if statement.chains and (reaches_all or name in changed)),
        frozenset(name for name, statement in market.items() if statement.keyword == "var" and name not in bundled),
        frozenset(companys),
        frozenset(companys.keys() - bundled_companys.keys()),
        frozenset(_differing(companys, bundled_companys) & bundled_companys.keys()),
        by_hand,
        frozenset(unexplained | set(re.findall(r"\b(?:offer_floor|offer_cap|LINKED_UNITS)\b", " ".join(data)))),
    )


def _conditions_by_hand(
    templates: Templates, features: Features, market: dict[str, Statement]
) -> tuple[bool, set[str]]:
    """Return whether any conditions differ from the bundled ones, and those among them that the model's audit does not
    read."""

    def conditions(source: Templates) -> dict[str, Statement]:
        primal = set(statements_of(as_written(source, "market", features, with_company=True)).values())
        return {name: s for name, s in statements_of(as_written(source, "mpec", features)).items() if s not in primal}

    edited, bundled = conditions(templates), conditions(Templates())
    pairs = as_written(templates, "mpec", features).pairs
    audited = {f"{pair.name}_{side}_side" for pair in pairs for side in ("slack", "dual")}
    audited |= (
        {f"{name}_stationarity" for name in market} | {pair.dual for pair in pairs} | {f"{n}_dual" for n in market}
    )

    def is_explained(name: str) -> bool:
        if name not in edited:
            return name != "link_value_definition"
        return name in audited or edited[name].keyword == "maximize" or (_is_data(edited[name]) and name not in bundled)

    differing = _differing(edited, bundled)
    return bool(differing), {name for name in differing if not is_explained(name)}


def with_only(problem: Problem, rows: frozenset[str], objective: str = "") -> Problem:
    """Return the problem without its other constraints and objectives. Every line keeps its number, so that a message
    can name it."""
    model = problem.model
    for item in reversed(declarations(model)):
        if item.chains and item.name not in rows:
            stand_in = objective if item.kind == "objective" else ""
            model = model[: item.span[0]] + stand_in + "\n" * model.count("\n", *item.span) + model[item.span[1] :]
    return replace(problem, rendered=problem.rendered._replace(text=model))


@lru_cache(maxsize=16)
def extra_profit(templates: Templates, features: Features) -> str:
    """Return the terms of the block `extra_profit`, on one line."""

    def terms(with_them: bool) -> Counter[Term]:
        statements = statements_of(
            model_text(templates, "mpec", "open", features, with_extra_profit=with_them)
        ).values()
        variables = {item.name for item in statements if item.keyword == "var"}
        objectives = (item.chains[0].sides[0] for item in statements if item.keyword in ("maximize", "minimize"))
        return Counter(term for objective in objectives for term in terms_of(objective, variables))

    return " ".join(term.line() for term in (terms(True) - terms(False)).elements()) if templates.own else ""


class AddedProfit:
    """`AddedProfit` is what the templates add to the profit, in working units. A term counts in the period of its first
    subscript, or else in the first period. `matrix` has the company's own limits, and these terms as its objective."""

    def __init__(self, templates: Templates, market: Market) -> None:
        changes, objective = changes_in(templates, market.features), extra_profit(templates, market.features)
        rows = changes.companys | changes.unexplained
        self.market = market
        self.matrix = translate(with_only(open_problem(templates, market), rows, f"maximize profit: 0 {objective};"))
        self.terms, self.constant = self.matrix.cost, self.matrix.offset
        self.limits = self.matrix.rows_of(*changes.companys)
        self.variables, self.outputs = self.matrix.columns_of(*changes.companys), np.zeros(len(self.terms), dtype=bool)
        columns = self.matrix.columns
        self.outputs[self.matrix.columns_among(market.own_columns)] = True
        for name, product in products_of(templates, market.features).items():
            self.outputs[[at for i, at in columns.get(name, {}).items() if market.is_own(i[product.unit])]] = True
        in_market = statements_of(model_text(templates, "market", "open", market.features)).values()
        self.duals = self.matrix.columns_of(
            *{dual_name(item.name) for item in in_market if item.keyword == "subject to"}
        )

    @property
    def exists(self) -> bool:
        return bool(self.constant or self.terms.any())

    def holds(self, families: set[str]) -> bool:
        """Return whether one of these variables stands in a term or in a limit."""
        is_used = (self.terms != 0) | (abs(self.matrix.a).sum(axis=0) > 0)
        return bool((is_used & self.matrix.columns_of(*families)).any())

    @property
    def has_positions(self) -> bool:
        """Return whether a term is settled at a price."""
        return bool(self.terms[self.duals].any())

    @property
    def has_a_variable_in_no_row(self) -> bool:
        """Return whether a variable of the company's has a term and stands in no row. The market's matrix has no column
        for it."""
        return bool(((self.terms != 0) & self.variables & ~self.matrix.columns_in(self.limits)).any())

    @property
    def variables_not_owned(self) -> list[str]:
        """Return the columns in it that are neither the company's nor the price of a row."""
        return self.matrix.column_names[(self.terms != 0) & ~self.outputs & ~self.variables & ~self.duals].tolist()

    def per_unit(self, columns: Mask) -> Values:
        """Return what a unit of each of these variables adds, in the units that `Values` have."""
        return self.matrix.rates(self.terms * columns)

    def settled_at(self, values: Values) -> float:
        """Return the part that is settled at prices."""
        return float(self.terms @ (self.matrix.vector(values) * self.duals))

    def at(self, values: Values) -> Vector:
        """Return what is added in each period at these values."""
        return self._by_period(self.matrix.vector(values))

    def best_for(self, values: Values) -> Vector | None:
        """Return what is added in each period with the company's variables at their best. Return None if it breaks a
        limit of the company's."""
        matrix, others = self.matrix, ~self.outputs & ~self.variables
        own_rows = self.limits | ((abs(matrix.a) @ others == 0) & (abs(matrix.a) @ self.variables > 0))
        x = matrix.vector(values)
        problem = replace(matrix.with_rows(own_rows), cost=self.terms, offset=0.0).fixing(~self.variables, x)
        if not self.variables.any():
            activity = problem.a @ x
            is_kept = ((activity >= problem.row_low - 1e-6) & (activity <= problem.row_high + 1e-6)).all()
            return self._by_period(x) if is_kept else None
        for leeway in (0.0, 1e-7):  # a clearing's outputs are exact only to a solver's tolerance
            eased = replace(problem, row_low=problem.row_low - leeway, row_high=problem.row_high + leeway)
            found = solve_mip(eased, 0.0, Deadline()).x
            if found is not None and (exact := polish(eased, found)) is not None:
                return self._by_period(exact)
        return None

    def _by_period(self, x: Vector) -> Vector:
        periods = self.market.periods
        totals = dict.fromkeys(periods, 0.0) | {periods[0]: self.constant}
        for column in np.flatnonzero(self.terms).tolist():
            first = next(iter(key_of(self.matrix.column_names[column])[1]), 0)
            totals[first if first in totals else periods[0]] += self.terms[column] * x[column]
        return np.array(list(totals.values()))


def likely_slips(templates: Templates, market: Market, changed: Matrix | None) -> tuple[str, ...]:
    """Return the edits that do other than their author meant. `changed` holds the market's rows that the templates
    change, if there are any."""
    rendered = model_text(templates, "mpec", "open", market.features)
    slips = _unknown_names(rendered, market)
    if changed is not None:
        slips = _in_no_balance(templates, market, changed) + slips + _stores_taken_for_units(templates, market)
    return tuple(slips)


def _stores_taken_for_units(templates: Templates, market: Market) -> list[str]:
    """Find edits that catch a store of the company's. To the operator, the steps of a store of the company's are a
    unit's. The templates must then pass it by."""
    stores = {name: market.stores[name] for name in market.own_stores if market.stores[name].power}
    steps = {(t, n, "1"): Block(n, "1", s.bus, s.power, 0.0) for t in market.periods for n, s in stores.items()}
    if not steps:
        return []
    asked = market.offers_at_cost() | dict.fromkeys(steps, 0.0)
    matrix = market_matrix(templates, with_own_blocks(market, market.own_blocks | steps, asked), asked)
    plain, outputs = matrix.folded(), matrix.columns_among(("output", index) for index in steps)
    is_moved = (plain.low != matrix.low) | (plain.high != matrix.high) | (matrix.cost != 0)
    is_moved |= plain.columns_in(~plain.rows_of("balance"))
    products = [
        at
        for name, product in products_of(templates, market.features).items()
        for index, at in matrix.columns.get(name, {}).items()
        if index[product.unit] in stores
    ]
    if not is_moved[outputs].any() and not (plain.low != plain.high)[products].any():
        return []
    return [
        f"templates: when its offers are cleared, store {quoted(market.name_of(next(iter(stores))))} counts among "
        "UNITS, and these edits would reach it. That cannot be combined with the company's stores. Let a parameter "
        "of the units, with a default of 0, say which units they hold for."
    ]


def _in_no_balance(templates: Templates, market: Market, conditions: Matrix) -> list[str]:
    edited, bundled = (_in_the_balance(source, market) for source in (templates, Templates()))
    entries = abs(conditions.a[list(conditions.rows.get("balance", {}).values())]).sum(axis=0)
    idle = [
        name for name in sorted(edited - bundled) if not entries[list(conditions.columns.get(name, {}).values())].any()
    ]
    if not idle:
        return []
    return [
        f"extra_balance_terms: the term with {', '.join(idle)} is in no balance, since its condition holds at no bus. "
        f"Names are text in quotes, and this case has buses such as '{market.buses[0]}'."
    ]


def _in_the_balance(templates: Templates, market: Market) -> set[str]:
    items = declarations(model_text(templates, "market", "open", market.features).text)
    variables = {item.name for item in items if item.kind == "variable"}
    sides = [side for item in items if item.name == "balance" for side in item.chains[0].sides]
    return {term.variable.word for side in sides for term in terms_of(side, variables) if term.variable}


def _unknown_names(rendered: Rendered, market: Market) -> list[str]:
    """Find quoted names that the case does not have. A comparison with a name that nothing has is never true, and AMPL
    does not say so."""
    known = {*market.buses, *market.units, *market.lines, *market.consumers, *market.stores}
    for t in market.periods:
        known |= {*market.borders[t], *(block.name for block in market.supply[t] + market.demand[t])}
    compared: dict[str, None] = {}
    for item in declarations(rendered.text):
        nodes = [node for root in item.statement.roots for node in walk(root)]
        here = [part.word for node in nodes if node.kind in ("=", "<>") for part in node.parts if part.kind == "string"]
        compared |= dict.fromkeys(here)
        if item.kind in ("set", "parameter"):
            known |= {str(value_of(node.word)) for node in nodes if node.kind == "string" and node.word not in here}
    return [
        f"{_origin_of(rendered, literal)}: the case has nothing called {quoted(name)}.{did_you_mean(name, known)}"
        for literal in compared
        if (name := str(value_of(literal))) not in known
    ]


def _origin_of(rendered: Rendered, literal: str) -> str:
    found = re.search(rf"^[^#\n]*{re.escape(literal)}", rendered.text, re.M)
    return rendered.origin(rendered.text.count("\n", 0, found.start() if found else 0) + 1)


def tells_blocks_apart(templates: Templates, market: Market) -> bool:
    """Return whether the market names a block of the company's, goes by its cost, or treats it otherwise than the rest
    of its unit. A step has another name, and its price is what it asks."""
    market = market.in_user_units()
    try:
        as_blocks = _terms_by_unit(templates, market)
        if any(len(kinds) > 1 for kinds in as_blocks.values()):
            return True
        return any(as_blocks != _terms_by_unit(templates, _in_steps(market, price)) for price in (_FAR, -_FAR))
    except InputError:  # a block that it names is gone
        return True


def _in_steps(market: Market, price: float) -> Market:
    steps = {
        (*i[:2], f"step {i[2]}"): b._replace(name=f"step {i[2]}", price=price) for i, b in market.own_blocks.items()
    }
    return with_own_blocks(market, steps, dict.fromkeys(steps, price))


def _terms_by_unit(templates: Templates, market: Market) -> dict[Index, set[Any]]:
    rows, free = changes_in(templates, market.features).market_rows, dict.fromkeys(market.own_blocks, 0.0)
    matrix = translate(with_only(market_problem(templates, market, free), rows))
    columns, found = matrix.a.T.tocsr(), dict[Index, set[Any]]()
    for index in market.own_blocks:
        at = matrix.columns.get("output", {}).get(index)
        entries = slice(0, 0) if at is None else slice(*columns.indptr[at : at + 2])
        terms = zip(matrix.row_names[columns.indices[entries]], columns.data[entries].round(9), strict=True)
        found.setdefault(index[:2], set()).add((0.0 if at is None else round(matrix.cost[at], 9), frozenset(terms)))
    return found


def reaches_trades(templates: Templates, market: Market, trades: dict[Index, Trade]) -> bool:
    """Return whether the templates change the cost of one of these trades, or a row in which it stands."""
    market = market.in_user_units()

    def columns(source: Templates) -> list[Any]:
        matrix = translate(market_problem(source, market, market.offers_at_cost()))
        terms, places = matrix.a.T.tocsr(), (matrix.columns[t.variable][t.subscripts] for t in trades.values())
        spans = ((at, slice(*terms.indptr[at : at + 2])) for at in places)
        return [
            (matrix.cost[at], {*zip(matrix.row_names[terms.indices[s]], terms.data[s], strict=True)}) for at, s in spans
        ]

    return columns(templates) != columns(Templates())
