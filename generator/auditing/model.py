"""The model's audit: derive the optimality system from the market's matrix, and compare it with the templates' one.

It leans on names. The dual of a constraint `x` is `x_dual`, and that of `balance` is `price`. The duals of the bounds
of a variable `v` are `v_min_dual` and `v_max_dual`, and its row is `v_stationarity`. A row `w_definition` defines `w`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..ampl.language.parser import declarations
from ..ampl.rendering.forms import market_problem, open_problem, products_of
from ..ampl.rendering.library import Templates
from ..edits.changes import AddedProfit, changes_in, extra_profit
from ..engines.translator import translate
from ..errors import InputError
from ..market.components.stores import OWN_LEVEL_ROWS, Stores
from ..market.linear_market import dual_name
from ..market.lp_builder import bundled_lp
from ..market.matrix import Matrix, key_of, renamed
from ..market.model import Market
from .findings import Check, Residual, judge

Terms = dict[str, float]  # by column name; the constant is under CONSTANT
CONSTANT = "the constant"
_TOLERANCE = 1e-9
_SAMPLED_PERIODS = 3
_BLOCKS_AUDITED_WHOLE = 1000


class Row(NamedTuple):
    terms: Terms
    low: float
    high: float

    def side(self, sign: int) -> Terms:
        """Return the slack of the lower bound (+1) or of the upper bound (-1)."""
        return {
            name: sign * value
            for name, value in (self.terms | {CONSTANT: -(self.low if sign > 0 else self.high)}).items()
        }


class Limit(NamedTuple):
    name: str
    dual: str
    slack: Terms
    is_equation: bool


def _rows(matrix: Matrix) -> dict[str, Row]:
    names, entries, starts = (
        matrix.column_names[matrix.a.indices].tolist(),
        matrix.a.data.tolist(),
        matrix.a.indptr.tolist(),
    )
    return {
        name: Row(dict(zip(names[start:end], entries[start:end], strict=True)), low, high)
        for name, low, high, start, end in zip(
            matrix.row_names, matrix.row_low, matrix.row_high, starts, starts[1:], strict=False
        )
    }


def _bounds(matrix: Matrix) -> dict[str, Row]:
    return {
        name: Row({name: 1.0}, low, high)
        for name, low, high in zip(matrix.column_names, matrix.low, matrix.high, strict=True)
    }


def _renamed(name: str, pattern: str) -> str:
    """Rename a member's family by a pattern: `flow[1,L2]` and `{}_stationarity` give `flow_stationarity[1,L2]`."""
    return renamed(name, pattern.format(key_of(name)[0]))


def _fault(where: str) -> Residual:
    return Residual(math.inf, _TOLERANCE, where)


def _differences(name: str, found: Terms, expected: Terms) -> list[Residual]:
    return [
        Residual(
            abs(have - want),
            _TOLERANCE,
            f"{name}: {term} has the coefficient {have + 0.0:g}, and should have {want + 0.0:g}",
        )
        for term in {**expected, **found}
        for have, want in [(found.get(term, 0.0), expected.get(term, 0.0))]
        if abs(have - want) > _TOLERANCE * (1 + abs(want))
    ]


def _is_contract(profit: Terms, expected: Terms) -> bool:
    return any(name.startswith("price[") and value and not expected.get(name) for name, value in profit.items())


def _chosen_by_the_company(market: Market, columns: Iterable[str]) -> set[str]:
    """Return the columns that the operator takes as given, and so has no conditions for."""
    keys = {name: key_of(name) for name in columns if market.has_stores_or_own_demand}
    return {
        name
        for name, (family, index) in keys.items()
        if family == "mw_bought" or (family in Stores.in_mw and index[1] in market.own_stores)
    }


def _pairs_of_a_trade(column: str) -> dict[str, str]:
    """Return the slack of each dual of a trade. A trade stops at the floor or cap, and a store charges only while it
    does not discharge."""
    family = key_of(column)[0]
    pairs = {_renamed(column, "{}_min_dual"): column} if family in ("mw_bought", "mw_charged", "mw_discharged") else {}
    return pairs | ({_renamed(column, "mw_discharged"): column} if family == "mw_charged" else {})


class ModelAudit:
    def __init__(self, templates: Templates, market: Market, form: str, variables_not_owned: list[str]) -> None:
        market = market.in_user_units()  # so that a message has the coefficients of the text
        costs = {index: block.price for index, block in market.own_blocks.items()}
        self.lp = translate(market_text := market_problem(templates, market, costs))
        problem = open_problem(templates, market, "bigm" if form == "bigm" else "mpec", with_extra_profit=False)
        self.variables_not_owned = variables_not_owned
        self.system = translate(problem)
        self.market_rows, self.rows = _rows(self.lp), _rows(self.system)
        self.market_bounds, self.bounds = _bounds(self.lp), _bounds(self.system)
        # The translator leaves out a variable that is in no row, and its conditions still put it in the system.
        declared = {item.name for item in declarations(market_text.model)} if templates.own or market.stores else set()
        idle = {name: row for name, row in self.bounds.items() if key_of(name)[0] in declared - {"offer"}}
        self.market_bounds = idle | self.market_bounds
        products, keys = products_of(templates, market.features), {name: key_of(name) for name in self.market_bounds}
        self.products = {
            n for n, (f, index) in keys.items() if f in products and market.is_own(index[products[f].unit])
        }
        self.chosen = _chosen_by_the_company(market, self.market_bounds) | self.products
        self.own = {name for name in self.market_bounds if (key := key_of(name))[0] == "output" and key[1] in costs}
        balances = self.lp.rows["balance"]
        self.contracts = {_renamed(self.lp.row_names[balances[i]], "price"): -mw for i, mw in market.contracted.items()}
        self.contracts[CONSTANT] = market.contract_value
        self.sharing, self.sizes = market.sharing, {i: block.size for i, block in market.own_blocks.items()}
        self.pair_names = [pair.name for pair in problem.pairs]
        self.limits = list(self._limits())
        sense = -1 if self.lp.maximise else 1
        self.cost = dict.fromkeys(idle, 0.0) | dict(
            zip(self.lp.column_names, (sense * self.lp.cost).tolist(), strict=True)
        )
        self.true_cost = {name: costs[key_of(name)[1]] for name in self.own}
        bought = {name: market.trades[key_of(name)[1]] for name in self.chosen if name.startswith("mw_bought[")}
        self.true_cost |= {name: -trade.block.price for name, trade in bought.items()}
        self.market = market

    def _limits(self) -> Iterator[Limit]:
        for name, row in self.market_rows.items():
            dual = _renamed(name, dual_name(key_of(name)[0]))
            yield Limit(name, dual, row.side(1 if row.low > -math.inf else -1), row.low == row.high)
        for name, row in ((name, row) for name, row in self.market_bounds.items() if name not in self.chosen):
            for sign, end, word in ((1, row.low, "min"), (-1, row.high, "max")):
                if math.isfinite(end):
                    yield Limit(
                        f"the {word} bound of {name}", _renamed(name, f"{{}}_{word}_dual"), row.side(sign), False
                    )

    def _expanded(self, terms: Terms) -> Terms:
        """Return the terms with each defined variable replaced by its definition."""
        result: Terms = defaultdict(float)
        for name, value in terms.items():
            definition = None if name in self.market_bounds else self.rows.get(_renamed(name, "{}_definition"))
            if definition is None or definition.low != definition.high or name not in definition.terms:
                result[name] += value
                continue
            for other, weight in definition.side(1).items():
                result[other] -= value * weight / definition.terms[name] * (other != name)
        return result

    def _slack_of(self, row: str) -> Terms:
        """Return a row's slack. In the market's LP the size of a shared step is data, at its largest."""
        slack, index = self.rows[row].side(1), key_of(row)[1]
        for name in [name for name in slack if name.startswith("step_size[") and self.sharing and index in self.sizes]:
            if self.sharing and key_of(name)[1] == (self.sharing.periods[index[0]][1], *index[1:]):
                slack[CONSTANT] += slack.pop(name) * self.sizes[index]
        return slack

    def _profit_terms(self) -> Terms:
        """Return the terms of the profit. With scenarios they are those of all, since the market's LP holds them
        all."""
        if self.sharing:
            return self._expanded({name: 1.0 for name in self.bounds if name.startswith("scenario_profit[")})
        costs = dict(zip(self.system.column_names, self.system.cost.tolist(), strict=True))
        return self._expanded(costs | {CONSTANT: self.system.offset})

    def shared_offers(self) -> Iterator[Residual]:
        assert self.sharing is not None
        sharing, system = self.sharing, self.system
        for index in self.sizes:
            offer = system.column_names[system.columns["offer"][index]]
            step = system.column_names[system.columns["step_asks"][sharing.periods[index[0]][1], *index[1:]]]
            row = self.rows.get(_renamed(offer, "same_offer"), Row({}, 0.0, 0.0))
            yield from _differences(_renamed(offer, "same_offer"), row.side(1), {offer: 1.0, step: -1.0})
        for (name,), column in system.columns["scenario_profit"].items():
            variable = system.column_names[column]
            weight = (1 - sharing.risk_weight) * sharing.probabilities[name]
            yield from _differences("profit", {variable: system.cost[column]}, {variable: weight})
            for term in self._expanded({variable: 1.0}).keys() - {CONSTANT, variable}:
                if isinstance(t := key_of(term)[1][0], int) and sharing.periods[t][0] != name:
                    yield _fault(f"{variable} holds {term}, of another scenario")

    def same_limits(self) -> Iterator[Residual]:
        for theirs, ours in ((self.market_rows, self.rows), (self.market_bounds, self.bounds)):
            for name, row in theirs.items():
                if name not in ours:
                    yield _fault(f"{name} is in the market, but not in the single-level form")
                elif (row.low, row.high) != ours[name][1:]:
                    yield _fault(f"{name} has other bounds than in the market")
                else:
                    yield from _differences(name, ours[name].terms, row.terms)
        for name, row in self.market_rows.items():
            if -math.inf < row.low < row.high < math.inf:
                yield _fault(f"{name} has two sides. State it as two constraints, so that each has its dual")
        if self.lp.integer.any():
            yield _fault(
                f"{self.lp.column_names[self.lp.integer][0]} is integer, so the market has no optimality conditions"
            )

    def stationarity(self) -> Iterator[Residual]:
        expected: dict[str, Terms] = {name: {CONSTANT: cost} for name, cost in self.cost.items()}
        for name in self.own:
            expected[name] = {_renamed(name, "offer"): 1.0, CONSTANT: self.cost[name] - self.true_cost[name]}
        for limit in self.limits:
            for column in limit.slack.keys() - {CONSTANT}:
                expected[column][limit.dual] = -limit.slack[column]
        for column, terms in ((column, terms) for column, terms in expected.items() if column not in self.chosen):
            name = _renamed(column, "{}_stationarity")
            row = self.rows.get(name)
            if row is None or row.low != row.high:
                yield _fault(f"{name} is missing" if row is None else f"{name} is not an equation")
                continue
            # An equation may be written with either sign.
            yield from min((_differences(name, self._expanded(row.side(sign)), terms) for sign in (1, -1)), key=len)

    def pairs(self) -> Iterator[Residual]:
        paired: dict[str, list[str]] = defaultdict(list)
        names = self.system.row_names
        for slack_row, dual_row in zip(*self.system.pair_rows(self.pair_names), strict=True):
            paired[" + ".join(self.rows[names[dual_row]].terms)].append(names[slack_row])
        for limit in self.limits:
            found = paired.pop(limit.dual, [])
            if len(found) != (0 if limit.is_equation else 1):
                count = f"{len(found)} pairs" if found else "no pair"
                yield _fault(f"{limit.name} has {count} with its dual {limit.dual}")
            elif found:
                yield from _differences(
                    f"the slack of pair {found[0].replace('_slack_side', '')}", self._slack_of(found[0]), limit.slack
                )
            low, high = self.bounds.get(limit.dual, ({}, -math.inf, math.inf))[1:]
            if high < math.inf or low > (-math.inf if limit.is_equation else 0):
                yield _fault(f"{limit.dual} has a bound that the market does not imply")
        for column in sorted(self.chosen):
            for dual, slack in _pairs_of_a_trade(column).items():
                found = paired.pop(dual, [])
                if [self._slack_of(row) for row in found] != [{slack: 1.0, CONSTANT: 0.0}]:
                    yield _fault(f"{slack} needs one pair with {dual}")
        for dual, rows in paired.items():
            yield _fault(
                f"pair {rows[0].replace('_slack_side', '')} has the dual {dual}, which no limit of the market has"
            )

    def profit(self) -> Iterator[Residual]:
        expected = {name: -cost for name, cost in (self.cost | self.true_cost).items()}
        found = self._profit_terms()
        for index, column in self.system.columns.get("made", {}).items() if self.sharing else ():
            expected[self.system.column_names[column]] = -self.sharing.cost_blocks[index[1:]].price  # type: ignore[union-attr]
        for limit in self.limits:
            columns = limit.slack.keys() - {CONSTANT}
            if not columns:  # a limit on nothing never binds, so its rent is zero either way
                found.pop(limit.dual, None)
            elif limit.dual.startswith("price[") or not columns <= self.own | self.products:
                expected[limit.dual] = -limit.slack[CONSTANT]
                if columns & (self.chosen - self.products) and not limit.dual.startswith("price["):
                    yield _fault(f"{limit.name} limits the company's stores or demand. State it in company_constraints")
        for name in self.variables_not_owned[:1]:
            yield _fault(
                f"extra_profit: {name} is not the company's to choose. Use its own output or variables, or the price "
                "of a constraint"
            )
        if not self.system.maximise:
            yield _fault("the profit is minimised")
        expected |= self.contracts
        if _is_contract(found, expected):
            yield _fault(
                "profit: the templates add a forward sale, with terms in the price. Put it in the contracts table of "
                "a case in format 2 instead"
            )
        yield from _differences("profit", found, expected)

    def own_stores(self) -> Iterator[Residual]:
        """Check the levels of the company's stores against rows that are built with no template."""
        built = bundled_lp(self.market, {}, with_company=True)
        columns = {at: (name, index) for name, table in built.columns.items() for index, at in table.items()}
        stated = {key_of(name): row for name, row in self.rows.items() if name.startswith(OWN_LEVEL_ROWS)}
        for index, at in built.rows[OWN_LEVEL_ROWS].items():
            row, entries = stated.get((OWN_LEVEL_ROWS, index), Row({}, 0.0, math.inf)), built.a[[at]]
            expected = {str(columns[c]): value for c, value in zip(entries.indices, entries.data, strict=True)}
            found = {str(key_of(name)): value for name, value in row.terms.items()}
            sides = {"the left side": row.low, "the right side": row.high}
            yield from _differences(
                f"{OWN_LEVEL_ROWS}{list(index)}", found | sides, expected | dict.fromkeys(sides, built.row_low[at])
            )

    def checks(self) -> list[Check]:
        return (
            [
                judge("model: the market's limits", self.same_limits()),
                judge("model: stationarity", self.stationarity()),
                judge("model: one pair per limit", self.pairs()),
                judge("model: linear profit", self.profit()),
            ]
            + ([judge("model: one submission", self.shared_offers())] if self.sharing else [])
            + ([judge("model: the company's stores", self.own_stores())] if self.market.own_stores else [])
        )


def audit_model(templates: Templates, market: Market, form: str) -> list[Check]:
    """Check that a form states the market's optimality conditions. Conditions that are bundled or derived treat all
    periods alike, so a few serve. Those written by hand may not."""
    has_terms = not market.sharing and extra_profit(templates, market.features)
    variables_not_owned = AddedProfit(templates, market).variables_not_owned if has_terms else []
    needs_all = templates.own and (
        market.block_count <= _BLOCKS_AUDITED_WHOLE
        or market.has_stores_or_own_demand
        or changes_in(templates, market.features).has_conditions_by_hand
    )
    if not needs_all and not market.sharing:
        try:
            return ModelAudit(templates, market.first_periods(_SAMPLED_PERIODS), form, variables_not_owned).checks()
        except InputError:  # an edit names a later period
            pass
    return ModelAudit(templates, market, form, variables_not_owned).checks()
