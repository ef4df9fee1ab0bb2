"""What a user's templates do to one market, and which of the bundled model's proofs still hold under them.

Only what the market's own matrix cannot say is kept here. Who is paid what, which rows can bind and which prices are
equal is read from that matrix, where it is needed.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from ..ampl.language.linear import Term, terms_of
from ..ampl.language.parser import Statement, declarations
from ..ampl.rendering.forms import market_problem, model_text, products_of
from ..ampl.rendering.library import Templates
from ..engines.translator import translate
from ..errors import InputError
from ..market.linear_market import shared_rows, with_block_duals
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix, Vector, families_of, key_of
from ..market.model import Market
from ..market.ranges import round_up
from ..market.records import Index, Values
from ..runtime.workers import Workers, worth_starting
from .changes import OF_THE_OFFERS, AddedProfit, Changes, changes_in, extra_profit, likely_slips, with_only

Row = tuple[float, float, frozenset[tuple[str, float]]]
OBJECTIVE = "the objective"
_SURELY_SLACK = 1e-6  # as a share of a row's range


@dataclass(frozen=True)
class Edits:
    """Edits say what a user's templates leave true of the bundled model. The defaults are those of no edit."""

    model_is_bundled: bool = True
    market_is_bundled: bool = True
    may_merge_buses: bool = True  # the network forms prices as its shift factors say
    may_use_staircases: bool = True  # each block answers to its bus's price and its unit's link value alone
    adds_to_the_profit: bool = False
    limits_the_company: bool = False  # by limits that the operator does not know
    company_limits_only_its_output: bool = True  # and not its offers, the prices, or what others do
    company_fits_the_market: bool = True  # those limits are linear as well, so that the market's LP can state them
    is_a_linear_market: bool = True  # the market's matrix, with the company's own limits, says all
    may_split_the_horizon: bool = True  # each part, rendered by itself, gives its share of the whole
    may_trust_the_form: bool = True  # the step from the audited conditions to the solved form is the bundled one
    touched: tuple[str, ...] = ()  # families of rows that were added, changed or removed
    slips: tuple[str, ...] = ()  # edits that do other than their author meant
    idle: dict[str, dict[Index, float]] = field(default_factory=dict)  # the slacks of added limits that cannot bind

    def in_effect(self, templates: Templates) -> Templates:
        """Return the bundled templates, which are quicker, if the user's come to the same."""
        return Templates() if self.model_is_bundled and self.may_trust_the_form else templates

    @property
    def every_clearing_is_an_answer(self) -> bool:
        """Return whether a clearing counts as an answer without being checked against the edited rows."""
        return self.may_use_staircases and self.company_fits_the_market and not self.adds_to_the_profit

    @property
    def may_bound_by_rents(self) -> bool:
        """Return whether the first ranges follow with no LP."""
        return self.may_merge_buses and self.every_clearing_is_an_answer

    @property
    def blocks_follow_the_bundled_conditions(self) -> bool:
        return self.market_is_bundled or self.may_use_staircases

    @property
    def concern_the_company(self) -> bool:
        return self.limits_the_company or self.adds_to_the_profit

    def usable_form(self, form: str) -> str:
        return "bigm" if form == "tight" and not self.may_use_staircases else form

    def notes(self, templates: Templates, form: str) -> list[str]:
        if templates.state_only_plants:
            return []
        notes = []
        if self.idle:
            notes.append(f"The limits that the templates add cannot bind in this case ({', '.join(self.idle)}).")
        if not self.model_is_bundled:
            slower = "" if self.is_a_linear_market else " They go beyond a linear market, so a MILP solves it, slowly."
            notes.append(f"The templates change the model ({', '.join(self.touched)}).{slower}")
        if self.usable_form(form) != form:
            notes.append("The bigm form is used in place of the tight one.")
        if not self.may_split_the_horizon:
            notes.append("The edits join the periods, so the horizon is not split.")
        if not self.may_trust_the_form:
            notes.append(
                f"The templates change how the {form} form states its pairs. Its optimum is not taken as proved."
            )
        return notes


def strictest(each: list[Edits]) -> Edits:
    """Return what all of these edits allow. A flag differs from its default if it does so in any of them."""
    flags = {flag.name: flag.default for flag in fields(Edits) if isinstance(flag.default, bool)}
    changed: dict[str, Any] = {
        name: not usual for name, usual in flags.items() if any(getattr(edits, name) != usual for edits in each)
    }
    touched = tuple(sorted({name for edits in each for name in edits.touched}))
    slips = tuple(slip for slip in each[0].slips if all(slip in edits.slips for edits in each))
    return Edits(**changed, touched=touched, slips=slips)


def rows_of(matrix: Matrix) -> dict[str, Row]:
    """Return every row, column range and the objective by name, in a form that can be compared."""
    names, entries = matrix.column_names[matrix.a.indices].tolist(), np.round(matrix.a.data, 9).tolist()
    starts = matrix.a.indptr.tolist()
    rows = {
        name: (low, high, frozenset(zip(names[start:end], entries[start:end], strict=True)))
        for name, low, high, start, end in zip(
            matrix.row_names, matrix.row_low.tolist(), matrix.row_high.tolist(), starts, starts[1:], strict=False
        )
    }
    for name, low, high, integer in zip(matrix.column_names, matrix.low, matrix.high, matrix.integer, strict=True):
        rows[name] = (low, high, frozenset([(name, 1.0 + integer)]))
    costs = frozenset(
        (name, cost) for name, cost in zip(matrix.column_names, matrix.cost.tolist(), strict=True) if cost
    )
    return rows | {OBJECTIVE: (matrix.offset, matrix.maximise, costs)}


def _families(names: Iterable[str]) -> set[str]:
    return set(families_of(names))


def _market_part(templates: Templates, market: Market, rows: frozenset[str]) -> Matrix:
    return translate(with_only(market_problem(templates, market, market.offers_at_cost()), rows))


class _InTheMarket:
    """`_InTheMarket` holds the market's rows that the templates add, and the bundled ones that they may change."""

    def __init__(self, templates: Templates, market: Market, changes: Changes) -> None:
        self.market, self.matrix = market, _market_part(templates, market, changes.market_rows)
        self.is_added = self.matrix.rows_of(*changes.added_rows)
        self.added = _families(self.matrix.row_names[self.is_added]) | (
            changes.added_variables & {*self.matrix.columns}
        )
        self.changed = self._changed(changes) if changes.suspect_rows else set()
        columns = self.matrix.columns
        trades = self.matrix.columns_among((trade.variable, trade.subscripts) for trade in market.trades.values())
        self.products = [
            at
            for name, product in products_of(templates, market.features).items()
            for index, at in columns.get(name, {}).items()
            if market.is_own(index[product.unit])
        ]
        self.is_shared = shared_rows(self.matrix, np.array([*trades, *self.products], dtype=int))
        self.in_added_rows = _families(self.matrix.column_names[self.matrix.columns_in(self.is_added)])

    def _changed(self, changes: Changes) -> set[str]:
        """Return the bundled families that the templates change. A cost on a new variable changes nothing that the
        bundled model has."""
        new, old = rows_of(self.matrix), rows_of(_market_part(Templates(), self.market, changes.suspect_rows))
        offset, sense, costs = new[OBJECTIVE]
        new[OBJECTIVE] = offset, sense, frozenset(c for c in costs if key_of(c[0])[0] not in changes.added_variables)
        is_theirs = changes.suspect_rows.__contains__
        gained = _families(name for name in new.keys() - old.keys() if is_theirs(key_of(name)[0]))
        return gained | _families(name for name in old if new.get(name) != old[name])

    def is_own_dual(self, name: str, index: Index) -> bool:
        """Return whether this is the price of a row that the company alone stands in, and can so move at will."""
        row = self.matrix.rows.get(name.removesuffix("_dual"), {}).get(index)
        return row is not None and not self.is_shared[row]


def analyse(templates: Templates, market: Market, form: str, keeps_idle_rows: bool = False) -> Edits:
    """Return what the templates do to this market, by comparing its rows with the bundled ones."""
    if not templates.own:
        return Edits()
    market, changes = market.in_user_units(), changes_in(templates, market.features)  # so that no unit is inferred
    found = [with_form_checked(Edits(), templates, market, form)]
    of_the_company = changes.added_for_the_company | changes.changed_for_the_company | changes.unexplained
    operator = _InTheMarket(templates, market, changes) if changes.market_rows else None
    company = AddedProfit(templates, market) if of_the_company or extra_profit(templates, market.features) else None
    slips = likely_slips(templates, market, operator.matrix if operator else None)
    if operator and (operator.added or operator.changed):
        found.append(_edits_of_the_market(operator, changes))
    if company:
        found.append(_edits_of_the_company(company, operator, changes))
    if changes.added_variables:
        found.append(Edits(model_is_bundled=False, may_merge_buses=False))
    edits = replace(strictest(found), slips=slips)
    if edits.model_is_bundled:
        return edits
    is_simple = edits.may_trust_the_form and not edits.adds_to_the_profit and not keeps_idle_rows
    if is_simple and (idle := _idle_limits(market, changes, operator, company)) is not None:
        return Edits(idle=idle, slips=slips)
    return replace(edits, may_split_the_horizon=_splits(templates, market, changes, company is not None))


def with_form_checked(edits: Edits, templates: Templates, market: Market, form: str) -> Edits:
    return replace(edits, may_trust_the_form=not _reformulation_edited(templates, market, form))


def _edits_of_the_market(operator: _InTheMarket, changes: Changes) -> Edits:
    holds_only_flows = operator.in_added_rows - changes.added_variables <= {"flow", "angle"}
    return Edits(
        model_is_bundled=False,
        market_is_bundled=False,
        may_merge_buses=False,
        may_use_staircases=holds_only_flows and not operator.changed and not operator.products,
        touched=tuple(operator.added | operator.changed),
    )


def _edits_of_the_company(company: AddedProfit, operator: _InTheMarket | None, changes: Changes) -> Edits:
    matrix, other_rows = company.matrix, changes.changed_for_the_company | changes.unexplained
    added = matrix.rows_of(*(changes.added_for_the_company | changes.unexplained))
    touched = _families(matrix.row_names[added]) | (changes.added_for_the_company & {*matrix.columns}) | other_rows
    if company.exists:
        touched.add("the profit")
    if not touched:
        return Edits()
    is_output = company.outputs & ~matrix.columns_of(*{name for name, _ in company.market.own_columns} - {"output"})
    only_output = not (matrix.columns_in(added) & ~is_output & ~company.variables).any()
    fits = only_output and not matrix.integer.any() and not (added & ~company.limits).any()
    sets_no_price = not company.holds(OF_THE_OFFERS) and not (operator and _moves_a_dual(company, operator))
    is_plain = only_output and sets_no_price and not other_rows
    return Edits(
        model_is_bundled=False,
        may_merge_buses=is_plain,
        may_use_staircases=is_plain,
        adds_to_the_profit=company.exists,
        limits_the_company=bool(not fits or added.any() or changes.changed_for_the_company),
        company_limits_only_its_output=only_output,
        company_fits_the_market=fits,
        is_a_linear_market=fits and sets_no_price and not company.has_a_variable_in_no_row and not changes.unexplained,
        touched=tuple(touched),
    )


def _moves_a_dual(company: AddedProfit, operator: _InTheMarket) -> bool:
    positions = company.per_unit(company.duals).items()
    return any(operator.is_own_dual(name, index) for name, held in positions for index in held if held[index])


def _idle_limits(
    market: Market, changes: Changes, operator: _InTheMarket | None, company: AddedProfit | None
) -> dict[str, dict[Index, float]] | None:
    """Return the most slack of each added limit, if the templates only add limits that can never bind."""
    has_variables = changes.added_variables or (company and company.variables.any())
    if has_variables or changes.changed_for_the_company or changes.unexplained or (operator and operator.changed):
        return None
    parts = [(operator.matrix, operator.is_added)] if operator else []
    parts += [(company.matrix, company.matrix.rows_of(*changes.added_for_the_company))] if company else []
    bundled, idle = bundled_lp(market, {}, with_company=False).folded(), dict[str, dict[Index, float]]()
    ends = [bundled.values(end) for end in (bundled.low, bundled.high)]
    for matrix, is_added in parts:
        added, (low, high) = matrix.with_rows(is_added), (matrix.vector(end) for end in ends)
        if not _families(matrix.column_names[matrix.columns_in(is_added)]) <= bundled.columns.keys():
            return None
        above, below = added.a.multiply(added.a > 0), added.a.multiply(added.a < 0)
        least, most = above @ low + below @ high, above @ high + below @ low
        if not np.isfinite(np.r_[least, most]).all():
            return None
        room = np.minimum(least - added.row_low, added.row_high - most)
        if not (room > _SURELY_SLACK * (1 + most - least)).all():
            return None
        for name, slacks in added.row_values(room + most - least).items():
            idle[name] = {index: round_up(slack) for index, slack in slacks.items()}
    return idle


def analyse_all(templates: Templates, markets: list[Market], form: str, cores: int) -> Edits:
    """Return what the templates allow in all the scenarios of one case."""
    with Workers(
        worth_starting(min(cores, len(markets) - 1), sum(market.block_count for market in markets))
    ) as workers:
        return strictest(workers.map(partial(analyse, templates, market, form, True) for market in markets))


def reduced(market: Market, edits: Edits) -> Market:
    """Return the market without the links that cannot bind, if the edits leave that proof alone."""
    return market.without_idle_links() if edits.may_use_staircases else market


def _splits(templates: Templates, market: Market, changes: Changes, with_company: bool) -> bool:
    """Return whether what the templates add to each period, rendered by itself, makes up just what they add to the
    whole.

    The market's own links do not count, since a clearing of offers lacks those that are the company's.
    """
    pieces = [market.within([t]) for t in market.periods]
    if len(pieces) == 1:
        return True
    readers: list[Callable[[Market], Matrix]] = (
        [lambda part: AddedProfit(templates, part).matrix] if with_company else []
    )
    if changes.market_rows:
        readers.append(partial(_market_part, templates, rows=changes.market_rows))
    try:
        return all(_add_up(read(market), map(read, pieces)) for read in readers)
    except InputError:  # the edit reaches into another period
        return False


def _add_up(matrix: Matrix, parts: Iterable[Matrix]) -> bool:
    whole = rows_of(matrix)
    offset, _, costs = whole.pop(OBJECTIVE)
    for part in map(rows_of, parts):
        part_offset, _, part_costs = part.pop(OBJECTIVE)
        if any(whole.pop(name, None) != row for name, row in part.items()) or not part_costs <= costs:
            return False
        offset, costs = offset - part_offset, costs - part_costs
    return not whole and not costs and abs(offset) < 1e-9


def _statements(templates: Templates, form: str, pairs: str, market: Market) -> set[Statement]:
    return {item.statement for item in declarations(model_text(templates, form, pairs, market.features).text)}


def _objective_terms(statements: set[Statement]) -> set[Term]:
    variables = {item.name for item in statements if item.keyword == "var"}
    objectives = (item.chains[0].sides[0] for item in statements if item.keyword == "maximize")
    return {term for objective in objectives for term in terms_of(objective, variables)}


def _reformulation_edited(templates: Templates, market: Market, form: str) -> bool:
    """Return whether the step from the audited conditions to the solved form differs from the bundled step."""
    style = {"tight": "priced_binary", "bigm": "every_binary", "mpec": "complements"}[form]
    bundled_macros = Templates(tuple(item for item in templates.own if item[0] != "macros.j2"))
    plain_step = Templates(
        tuple(item for item in bundled_macros.own if item[0] not in ("staircases.j2", "tight.mod.j2", "bigm.mod.j2"))
    )
    if _statements(templates, form, style, market) != _statements(plain_step, form, style, market):
        return True

    def step(source: Templates) -> set[Statement | Term]:
        """Return what the form has and the MPEC lacks, and the reverse. Both state the objective, each in its own
        terms."""
        here, there = _statements(source, form, "open", market), _statements(source, "mpec", "open", market)
        return {s for s in here - there if s.keyword != "maximize"} | (_objective_terms(here) ^ _objective_terms(there))

    return step(templates) != step(Templates())


def added_at_cost(templates: Templates, edits: Edits, market: Market, values: Values) -> Vector | None:
    """Return what the templates add to each period's profit in a clearing at cost. Return None if it breaks a limit of
    the company's that the market's LP lacks."""
    if edits.company_fits_the_market and not extra_profit(templates, market.features):
        return np.zeros(len(market.periods))
    with_offers = with_block_duals(market, values) | values | {"offer": market.offers_at_cost()}
    return AddedProfit(templates, market).best_for(with_offers)
