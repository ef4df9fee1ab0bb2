"""The checks that a solve and a clearing share."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from ..ampl.rendering.library import PLANTS, Templates, bundled_sources
from ..case import views
from ..edits.permissions import Edits
from ..results.result import is_at_cost
from . import agreement, conditions
from .arrays import ResultArrays
from .at_cost import at_cost_agrees
from .edited import edited_at_cost
from .edited_money import edited_money
from .findings import Check, Residual, judge
from .independent_lp import UnitSteps
from .independent_market import Reclearing, steps_follow_prices
from .keys import AddedMoney
from .plants import plants_agree
from .trades import TradeSteps

EDITED = "the templates change the market, which this arithmetic does not know"


def _judged(planned: list[tuple[str, bool, Iterable[Residual]]]) -> list[Check]:
    """Each check with whether this arithmetic knows the market that it is about."""
    return [
        judge(name, residuals) if known else Check(name, "skipped", None, EDITED) for name, known, residuals in planned
    ]


def optimality_checks(arrays: ResultArrays, edits: Edits, with_own: bool) -> list[Check]:
    whole, limits = edits.market_is_bundled, edits.blocks_follow_the_bundled_conditions
    stationarity = chain(
        conditions.block_stationarity(arrays, with_own), conditions.network_stationarity(arrays) if whole else ()
    )
    return _judged(
        [
            ("primal feasibility", limits, conditions.primal_feasibility(arrays, with_own)),
            ("offers allowed", True, conditions.allowed_offers(arrays, with_own)),
            ("dual feasibility", limits, conditions.dual_feasibility(arrays)),
            ("stationarity" if whole else "stationarity of the blocks", limits, stationarity),
            ("complementarity", limits, conditions.complementarity(arrays, with_own)),
        ]
    )


def agreement_checks(arrays: ResultArrays, templates: Templates, edits: Edits) -> list[Check]:
    added, beyond_energy = AddedMoney(), 0.0
    if not edits.market_is_bundled:
        added, beyond_energy = edited_money(arrays.result, arrays.market, templates)
    money = chain(agreement.surplus_adds_up(arrays, added), agreement.payments_add_up(arrays, beyond_energy))
    return [
        judge("tables agree", chain(agreement.tables_agree(arrays), money)),
        judge(
            "summary agrees",
            agreement.summary_agrees(arrays, edits.company_fits_the_market and edits.every_clearing_is_an_answer),
        ),
    ] + _plant_checks(arrays, templates, edits)


def _plant_checks(arrays: ResultArrays, templates: Templates, edits: Edits) -> list[Check]:
    """A user's own version of their template states other limits, which its rows then check."""
    is_edited = templates.state_plants and (PLANTS, bundled_sources()[PLANTS]) not in templates.own
    if is_edited or views.plants(arrays.case).empty:
        return []
    return [
        judge(
            "starts and limits of the plants",
            plants_agree(arrays, templates.state_only_plants or not edits.adds_to_the_profit),
        )
    ]


def at_cost_check(arrays: ResultArrays, again: Reclearing | None, templates: Templates, edits: Edits) -> Check:
    name = "profit at cost"
    if arrays.result.truthful_profit is None:
        return Check(name, "skipped", None, "no such profit is stated")
    if again is not None and edits.model_is_bundled:
        return judge(name, at_cost_agrees(arrays, again.at_cost()))
    return judge(name, at_cost_agrees(arrays, edited_at_cost(arrays.market, templates, edits)))


def clearing_checks(arrays: ResultArrays, steps: UnitSteps, templates: Templates, edits: Edits) -> list[Check]:
    """The company's blocks are not what it offered, so its steps stand in for them."""
    at_cost = is_at_cost(arrays.result)
    checks = optimality_checks(arrays, edits, with_own=False)
    # At cost, the company's own limits hold too, and their prices are not stored.
    unlimited = arrays.own_unit & ~(at_cost & (np.isfinite(arrays.energy) | (not edits.model_is_bundled)))
    known = edits.blocks_follow_the_bundled_conditions
    followed = chain(steps_follow_prices(arrays, steps, unlimited), TradeSteps(arrays).follow_prices(not at_cost))
    checks += _judged([("the company's steps", known, followed)])
    is_compared = arrays.result.truthful_profit is not None and not at_cost
    if is_compared or (at_cost and ((arrays.own_unit & ~unlimited).any() or arrays.stores.own.any())):
        checks.append(
            at_cost_check(arrays, None if not edits.market_is_bundled else Reclearing(arrays, steps), templates, edits)
        )
    return checks + agreement_checks(arrays, templates, edits)
