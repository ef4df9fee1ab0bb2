"""Which proofs survive a user's templates. The edited model's matrix is compared with the bundled one's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import InputError
from ...market.matrix import Matrix, key_of
from ...market.model import Market
from ...runtime.workers import Workers, worth_starting
from ..engines.translator import translate
from ..language.declarations import declarations
from ..language.linear import Term, terms_of
from ..language.parser import Statement
from ..rendering.forms import market_problem, model_text, open_problem
from ..rendering.library import Templates
from .added_profit import AddedProfit
from .permissions import Edits, Reach, strictest
from .slips import likely_slips

Row = tuple[float, float, frozenset[tuple[str, float]]]
OBJECTIVE = "the objective"
_CONDITIONS = ("_slack_side", "_dual_side", "_stationarity")
_OFFERS_SIDE = {"offer", "output_max_dual", "output_min_dual", "rise_max_dual", "fall_max_dual", "link_value"}


def rows_of(matrix: Matrix) -> dict[str, Row]:
    """Every row, column range and the objective by name, in a form that can be compared."""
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


def _family(name: str) -> str:
    return name.partition("[")[0]


@dataclass(frozen=True)
class _Difference:
    """Between the edited conditions and the bundled ones, by the names of rows and columns."""

    old: dict[str, Row]
    new: dict[str, Row]
    changed: set[str]
    added: set[str]
    added_columns: set[str]
    adds_integers: bool

    @classmethod
    def between(cls, bundled: Matrix, edited: Matrix) -> "_Difference":
        old, new = rows_of(bundled), rows_of(edited)
        changed = {name for name in old if new.get(name) != old[name]}
        columns = set(edited.column_names) - set(bundled.column_names)
        return cls(old, new, changed, new.keys() - old.keys(), columns, bool(edited.integer.any()))

    def bundled_columns_in(self, rows: set[str]) -> set[str]:
        return {column for name in rows for column, _ in self.new[name][2]} - self.added_columns

    @property
    def only_gains_terms(self) -> bool:
        """Whether each changed row is the bundled one, plus terms in added columns."""
        return all(
            name in self.new
            and self.new[name][:2] == self.old[name][:2]
            and {term for term in self.new[name][2] if term[0] not in self.added_columns} == self.old[name][2]
            for name in self.changed
        )

    @property
    def touched(self) -> tuple[str, ...]:
        return tuple(
            sorted(
                {
                    name.removesuffix("_slack_side").removesuffix("_dual_side")
                    for name in _families(self.changed | self.added)
                }
            )
        )


def _families(names: set[str]) -> set[str]:
    return set(map(_family, names))


def analyse(templates: Templates, market: Market, form: str) -> Edits:
    if not templates.own:
        return Edits()
    market = market.in_user_units()  # so that no inferred unit differs between two matrices
    problems = (open_problem(source, market, with_extra_profit=False) for source in (Templates(), templates))
    bundled, edited = map(translate, problems)
    difference, adds_profit = _Difference.between(bundled, edited), AddedProfit(templates, market).exists
    warnings = likely_slips(templates, market, edited)
    form_is_bundled = not _reformulation_edited(templates, market, form)
    if not difference.changed and not difference.added and not adds_profit:
        return Edits(may_trust_the_form=form_is_bundled, warnings=warnings)
    operators = _operators_rows(templates, market, difference)
    only_own_output = _company_uses_only_its_output(market, difference, operators)
    reach = _reach(difference, operators) if only_own_output else Reach.ANYTHING
    offers_left_alone = not _OFFERS_SIDE & _families(difference.bundled_columns_in(difference.added))
    edits = Edits(
        reach,
        difference.touched + ("the profit",) * adds_profit,
        company_fits_the_market=only_own_output and not difference.adds_integers,
        adds_to_the_profit=adds_profit,
        company_may_ask_the_price=reach < Reach.ANYTHING or (difference.only_gains_terms and offers_left_alone),
        may_trust_the_form=form_is_bundled,
        market_is_bundled=_market_is_bundled(templates, market),
        limits_the_company=bool(_companys_rows(difference, operators)),
        company_limits_only_its_output=only_own_output,
        warnings=warnings,
    )
    return replace(edits, may_split_the_horizon=_splits(templates, reduced(market, edits)))


def analyse_all(templates: Templates, markets: list[Market], form: str, cores: int) -> Edits:
    """For the scenarios of one case."""
    with Workers(
        worth_starting(min(cores, len(markets) - 1), sum(market.block_count for market in markets))
    ) as workers:
        return strictest(workers.map(partial(analyse, templates, market, form) for market in markets))


def _operators_rows(templates: Templates, market: Market, difference: _Difference) -> set[str]:
    """The added rows that belong to the market or to its conditions. The others are the company's."""
    in_market = {item.name for item in declarations(model_text(templates, "market", "open", market.features).text)}
    families = {name for name in _families(difference.added) if name in in_market or name.endswith(_CONDITIONS)}
    return {name for name in difference.added if _family(name) in families}


def _companys_rows(difference: _Difference, operators: set[str]) -> set[str]:
    return difference.added - difference.added_columns - operators


def _company_uses_only_its_output(market: Market, difference: _Difference, operators: set[str]) -> bool:
    used = map(key_of, difference.bundled_columns_in(difference.added - operators))
    return all(name == "output" and i in market.own_blocks for name, i in used)


def _reach(difference: _Difference, operators: set[str]) -> Reach:
    if not difference.changed and not operators:
        return Reach.COMPANY
    only_the_network = (
        difference.only_gains_terms
        and _families(difference.changed) <= {"flow_stationarity", "angle_stationarity", OBJECTIVE}
        and _families(difference.bundled_columns_in(operators)) <= {"flow", "angle"}
    )
    return Reach.NETWORK if only_the_network else Reach.ANYTHING


def _market_is_bundled(templates: Templates, market: Market) -> bool:
    own, bundled = (
        rows_of(translate(market_problem(source, market, market.offers_at_cost())))
        for source in (templates, Templates())
    )
    return own == bundled


def reduced(market: Market, edits: Edits) -> Market:
    """The market without the links that cannot bind, if the edits leave that proof alone."""
    return market.without_idle_links() if edits.may_drop_idle_links else market


def _splits(templates: Templates, market: Market) -> bool:
    """Whether the parts' models, rendered one by one, add up to exactly the model of the whole horizon."""
    pieces = market.independent_parts()
    if len(pieces) == 1:
        return True
    whole = rows_of(translate(open_problem(templates, market)))
    offset, _, costs = whole.pop(OBJECTIVE)
    for piece in pieces:
        try:
            part = rows_of(translate(open_problem(templates, piece)))
        except InputError:  # the edit reaches into another period
            return False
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
    """Whether the step from the audited conditions to the solved form differs from the bundled step."""
    style = {"tight": "priced_binary", "bigm": "every_binary", "mpec": "complements"}[form]
    bundled_macros = Templates(tuple(item for item in templates.own if item[0] != "macros.j2"))
    plain_step = Templates(
        tuple(item for item in bundled_macros.own if item[0] not in ("staircases.j2", "tight.mod.j2", "bigm.mod.j2"))
    )
    if _statements(templates, form, style, market) != _statements(plain_step, form, style, market):
        return True

    def step(source: Templates) -> set[Statement | Term]:
        """What the form has and the MPEC lacks, and the reverse. Both state the objective, each in its own terms."""
        here, there = _statements(source, form, "open", market), _statements(source, "mpec", "open", market)
        return {s for s in here - there if s.keyword != "maximize"} | (_objective_terms(here) ^ _objective_terms(there))

    return step(templates) != step(Templates())
