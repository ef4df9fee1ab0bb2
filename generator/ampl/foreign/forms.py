"""The single-level forms of a user's own market, as indexed AMPL in that user's names."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...market.records import Index
from ..language.deriving import Derivation, Derived, Limit, negated
from ..language.domains import dummies_of, with_dummies
from ..language.linear import Step, Term, product, steps_of
from ..language.tree import ALWAYS, ONE, Node, indexing, name, operation, text
from ..rendering import data
from ..rendering.big_m import BigM
from ..rendering.everyday import restated
from ..rendering.forms import Problem
from ..rendering.library import Pair, Templates
from .market import ForeignMarket, free_name, subscripts_of

_STYLES = {"mpec": "complements", "bigm": "priced_binary"}


class Origin(NamedTuple):
    """The limit behind a pair: a constraint, or the `min` or `max` bound of a variable."""

    name: str
    side: str = ""


def _within(owned: str | None, variable: Node) -> Node:
    return operation("in", subscripts_of(variable), name(owned)) if owned else ALWAYS


class Conditions(Derivation):
    """Every derived name is one that the model does not have.

    `sides` has each variable that trades, with -1 for its members that bid and 0 for those that are no trade."""

    is_of_templates = False

    def __init__(self, market: ForeignMarket, sides: dict[str, dict[Index, float]]) -> None:
        super().__init__(market.model.items, {v: partial(_within, word) for v, word in market.owned.items()})
        self.market, self.sides, self._names = market, sides, dict[str, str]()
        self.declared = market.model.declared()
        self.true_cost = self.terms(market.model.objective.chains[0].sides[0])
        self.origins: dict[str, Origin] = {}  # by dual
        limits = []
        for item in (item for item in market.model.items if item.kind == "constraint"):
            limits.append(self.limit(item.name))
            self.origins[limits[-1].dual_word] = Origin(item.name)
        for variable in self.variables:
            for bound in self.bounds(variable):
                limits.append(bound)
                self.origins[bound.dual_word] = Origin(variable, "min" if "lower bound" in bound.source else "max")
        rows: list[tuple[Limit | None, list[Term]]] = [(None, self._declared_cost())]
        self.derived: Derived = self.derive(
            limits, rows + [(each, self.terms(each.slack)) for each in limits], [*self.variables]
        )

    def named(self, word: str) -> str:
        if word not in self._names:
            self._names[word] = free_name(word, {*self.declared, *self._names.values()})
        return self._names[word]

    def dual_of(self, limit: str) -> str:
        return self.named(f"{limit}_dual")

    def _own_domain(self, variable: str) -> Node | None:
        domain = self.variables[variable]
        return domain and indexing(
            domain.parts[:-1], [domain.parts[-1], self.owned[variable](self.member_of(variable))]
        )

    def offer_of(self, variable: str) -> str:
        return self.named(f"{variable}_offer")

    def _declared_cost(self) -> list[Term]:
        """What the operator minimises: the others' costs, and the offers on the company's trades."""
        terms = [
            term._replace(steps=(*term.steps, Step(negated(own), False))) if own else term
            for term in self.true_cost
            if term.variable and (own := self._ownership(term)) != ALWAYS
        ]
        for variable in self.sides:
            member = self.member_of(variable)
            sells = name(self.named(f"{variable}_sells"), *member.parts) if self.sides[variable] else ONE
            offer = product(sells, name(self.offer_of(variable), *member.parts))
            terms.append(Term(1, offer, member, tuple(steps_of(self._own_domain(variable)))))
        return terms

    def _cost(self, terms: list[Term]) -> list[str]:
        return [f"{term.negated().line()}  # The true cost." for term in self.true_cost if term.variable]

    def _offers(self) -> tuple[list[str], list[str]]:
        """Their declarations, and their data."""
        floor, cap = self.named("offer_floor"), self.named("offer_cap")
        lines = ["# The lowest offer allowed.", f"param {floor} default -Infinity;"]
        lines += ["# The highest offer allowed.", f"param {cap} default Infinity;"]
        given = {floor: {(): self.market.floor}, cap: {(): self.market.cap}}
        for variable in self.sides:
            domain = f" {text(own)}" if (own := self._own_domain(variable)) else ""
            if self.sides[variable]:
                sells = self.named(f"{variable}_sells")
                lines += [
                    f"# Minus one where {variable} buys, so that its offer is a bid, and zero where it is no trade.",
                    f"param {sells}{domain} default 1;",
                ]
                given[sells] = self.sides[variable]
            lines += [
                f"# What the company asks for {variable}.",
                f"var {self.offer_of(variable)}{domain} >= {floor}, <= {cap};",
            ]
        return lines, data.parameter_data(given)

    def problem(self, form: str, big_m: BigM | None = None, assumed: Collection[str] = ()) -> Problem:
        """Of the `mpec` or the `bigm` form. Any other has its pairs open."""
        model, derived, (offers, given) = self.market.model, self.derived, self._offers()
        write_pair, objective = Templates().pair_writer(_STYLES.get(form, "open")), model.objective.name
        lines = ["", "### The company's offers", "", *offers, "", "### The market's prices", "", *derived.duals]
        lines += ["", "### Stationarity: no variable can move at a gain to the operator", "", *derived.stationarity]
        lines += ["", "### Complementarity"]
        for pair in derived.pairs:
            proof = (
                "Its big-M values are ASSUMED: no limit could be proved."
                if pair.name in assumed
                else "Its big-M values are proved for data.dat."
            )
            written = write_pair(pair.name, pair.indexing, pair.subscripts, pair.slack, pair.dual)
            lines += ["", f"# {pair.comment}{f' {proof}' * (form == 'bigm')}", re.sub(r"# \(\d+\) ", "# ", written)]
        lines += [
            "",
            "### The company's objective",
            "",
            "# It is paid the price of every constraint that it shares. By strong duality, that less its true cost is",
        ]
        lines += ["# the welfare less the rents of everyone else.", f"maximize {self.named('profit')}:"]
        lines += [*(f"  {line}" for line in derived.profit or ["0"]), ";"]
        primal = replace(
            model, text=restated(model.text, lambda statement, _: [statement] * (statement.name != objective))
        )
        whole = primal.with_lines(lines, f"{model.file}, in the conditions derived from it")
        given += data.big_m_data(big_m or {}, only_priced=True)
        pairs = tuple(Pair(pair.name, pair.indexing, pair.slack, pair.dual) for pair in derived.pairs)
        problem = replace(whole, text=whole.text._replace(pairs=pairs)).with_data(given).problem(form)
        return replace(problem, opened=self.problem("open")) if form == "mpec" else problem

    def subscript_names(self, word: str) -> list[str]:
        return dummies_of(with_dummies(self.declared[word], self.declared))


def tidy(problem: Problem) -> str:
    """The model, without the empty lines that commands and data have left."""
    return re.sub(r"\n\s*\n", "\n\n", problem.model).lstrip("\n")


def run_file(problem: Problem, solver: str, options: str, shown: list[str]) -> str:
    lines = [
        "# Run it in this folder: ampl solve.run",
        "model model.mod;",
        "data data.dat;",
        "",
        f"option solver {solver};",
    ]
    lines += [f"option {solver}_options '{options}';"] * bool(options)
    lines += [
        "option presolve 0;  # so that the prices are the solver's own duals"
        if problem.form == "market"
        else "option presolve_eps 1e-9;  # so that rounding cannot make limits cross"
    ]
    return "\n".join([*lines, "solve;", "", *(f"display {word};" for word in ["solve_result", *shown]), ""])
