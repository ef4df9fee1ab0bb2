"""The single-level forms of a user's own market, as indexed AMPL in that user's names."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...market.matrix import Matrix, Vector, families_among, from_entries
from ...market.records import Index
from ..language.deriving import Derivation, Derived, Limit, negated
from ..language.linear import (
    NotLinear,
    Step,
    Term,
    differential,
    dummies_of,
    free_name,
    monomials,
    product,
    steps_of,
    with_dummies,
)
from ..language.tree import ALWAYS, ONE, Node, as_member, indexing, name, operation, text
from ..rendering import data
from ..rendering.big_m import BigM
from ..rendering.forms import Problem
from ..rendering.library import Pair, Templates
from .market import MarkedModel
from .model import Model

_ASSUMED = " Its big-M values are ASSUMED: no limit could be proved."
_PROVED = " Its big-M values are proved for data.dat."
_STYLES = {"mpec": "complements", "bigm": "priced_binary"}


class Origin(NamedTuple):
    """`Origin` holds the limit behind a pair: a constraint, or the `min` or `max` bound of a variable."""

    name: str
    side: str = ""


def _within(owned: str | None, variable: Node) -> Node:
    return operation("in", as_member(variable.parts), name(owned)) if owned else ALWAYS


class Conditions(Derivation):
    """`Conditions` derives the single-level forms of a market in AMPL. Every derived name is one that the model does
    not have.

    `sides` has each variable that trades, with -1 for its members that bid and 0 for those that are no trade.
    """

    is_of_templates = False

    def __init__(self, market: MarkedModel, sides: dict[str, dict[Index, float]]) -> None:
        integers = families_among(market.matrix.column_names[market.matrix.integer])
        owned = {variable: partial(_within, word) for variable, word in market.owned.items()}
        super().__init__(market.model.items, owned, [variable for variable in integers if market.owned[variable]])
        self._of_the_operator = [each for each in self.variables if each not in integers or market.owned[each]]
        self.market, self.sides, self._names = market, sides, dict[str, str]()
        self._as_written = [item.name for item in market.written.items]

    @cached_property
    def _limits(self) -> dict[Limit, Origin]:
        constraints = [item.name for item in self.market.model.items if item.kind == "constraint"]
        limits = {self.limit(word): Origin(word) for word in constraints}
        for variable in self._of_the_operator:
            for bound in self.bounds(variable):
                limits[bound] = Origin(variable, "min" if "lower bound" in bound.source else "max")
        return limits

    @cached_property
    def origins(self) -> dict[str, Origin]:
        """Return the limit behind each dual."""
        return {limit.dual_word: origin for limit, origin in self._limits.items()}

    @cached_property
    def _true_cost(self) -> list[tuple[Term, Node | None]]:
        objective = self.declared[self.market.model.objective.name]
        return [each for each in monomials(objective.chains[0].sides[0], self.variables) if each[0].variable]

    @cached_property
    def derived(self) -> Derived:
        try:
            rows: list[tuple[Limit | None, list[Term]]] = [(None, self._declared_cost())]
            rows += [(limit, self.terms(limit.slack)) for limit in self._limits]
        except NotLinear as error:  # in its form, though the data make it linear
            raise InputError(
                f"{self.market.model.file}: {error} is not linear. Write it without that product."
            ) from None
        return self.derive([*self._limits], rows, self._of_the_operator)

    def _are_infinite(self, variable: str, relation: str) -> np.ndarray:
        matrix = self.market.matrix
        return np.isinf((matrix.low if relation == ">=" else matrix.high)[[*matrix.columns.get(variable, {}).values()]])

    def is_never_finite(self, variable: str, relation: str, bound: Node) -> bool:
        return self.may_be_infinite(variable, relation, bound) and bool(self._are_infinite(variable, relation).all())

    def may_be_infinite(self, variable: str, relation: str, bound: Node) -> bool:
        return bool(self._are_infinite(variable, relation).any())

    def named(self, word: str) -> str:
        if word not in self._names:
            self._names[word] = free_name(word, {*self.declared, *self._as_written, *self._names.values()})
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
        """Return what the operator minimises: the others' costs, and the offers on the company's trades."""
        terms = self._of_the_others([slope for each in self._true_cost for slope in differential(*each)])
        for variable in self.sides:
            member = self.member_of(variable)
            sells = name(self.named(f"{variable}_sells"), *member.parts) if self.sides[variable] else ONE
            offer = product(sells, name(self.offer_of(variable), *member.parts))
            terms.append(Term(1, offer, member, tuple(steps_of(self._own_domain(variable)))))
        return terms

    def _of_the_others(self, terms: list[Term]) -> list[Term]:
        return [
            term._replace(steps=(*term.steps, Step(negated(own), False))) if own else term
            for term in terms
            if (own := self._ownership(term)) != ALWAYS
        ]

    def _cost(self, terms: list[Term]) -> list[str]:
        whole = [term._replace(factor=product(term.factor, second or ONE)) for term, second in self._true_cost]
        curved = self._of_the_others([term for term, (_, second) in zip(whole, self._true_cost, strict=True) if second])
        lines = [f"{term.negated().line()}  # The true cost." for term in whole]
        return lines + [f"{term.negated().line()}  # The rent of a cost that curves." for term in curved]

    def _offers(self) -> tuple[list[str], list[str]]:
        """Return the declarations of the company's offers, and their data."""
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

    def _upper_level(self, form: str) -> tuple[list[str], list[str], list[str]]:
        """Return the lines that come before the market's conditions, those that come after them, and their data."""
        offers, given = self._offers()
        objective = ["", "### The company's objective", ""]
        objective += [
            "# It is paid the price of every constraint that it shares. By strong duality, that less its true cost is",
            "# the welfare less the rents of everyone else.",
            f"maximize {self.named('profit')}:",
        ]
        objective += [*(f"  {line}" for line in self.derived.profit or ["0"]), ";"]
        return ["", "### The company's offers", "", *offers], objective, given

    @property
    def has_a_curved_objective(self) -> bool:
        return self.market.matrix.hessian is not None

    @property
    def shown(self) -> list[str]:
        """Return the names that solve.run displays."""
        return [self.named("profit"), *self.market.owned, *map(self.offer_of, self.sides)]

    def problem(self, form: str, big_m: BigM | None = None, assumed: Collection[str] = ()) -> Problem:
        """Return the `mpec` or the `bigm` form. Any other has its pairs open."""
        model, derived, (before, after, given) = self.market.written, self.derived, self._upper_level(form)
        write_pair, objective = Templates().pair_writer(_STYLES.get(form, "open")), model.objective.name
        lines = [*before, "", "### The market's prices", "", *derived.duals]
        lines += ["", "### Stationarity: no variable can move at a gain to the operator", "", *derived.stationarity]
        lines += ["", "### Complementarity"]
        for pair in derived.pairs:
            proof = _ASSUMED if pair.name in assumed else _PROVED
            written = write_pair(pair.name, pair.indexing, pair.subscripts, pair.slack, pair.dual)
            lines += ["", f"# {pair.comment}{proof if form == 'bigm' else ''}", re.sub(r"# \(\d+\) ", "# ", written)]
        whole = model.without(objective).with_lines(lines, f"{model.file}, in the conditions derived from it")
        whole = self._with_the_upper_level(whole, after)
        given += data.big_m_data(big_m or {}, only_priced=True)
        pairs = tuple(Pair(pair.name, pair.indexing, pair.slack, pair.dual) for pair in derived.pairs)
        problem = replace(model.problem(form, given), rendered=whole.text._replace(pairs=pairs))
        return replace(problem, opened=self.problem("open")) if form == "mpec" else problem

    def _with_the_upper_level(self, model: Model, lines: list[str]) -> Model:
        return model.with_lines(lines, f"{model.file}, in the conditions derived from it")

    def subscript_names(self, word: str) -> list[str]:
        return dummies_of(with_dummies(self.declared[word], self.declared))

    def zero_products(self, kkt: Matrix) -> tuple[sparse.csr_array, Vector]:
        """Return, for each column of the open form, the terms and the constant whose product with it is always zero.

        That is its stationarity for a variable, and its limit's slack for a dual."""
        rows = {word: (self.named(f"{word}_stationarity"), 1.0) for word in self._of_the_operator}
        rows |= {pair.dual: (f"{pair.name}_slack_side", 1.0) for pair in self.derived.pairs}
        rows |= {each.dual_word: (each.name, self.row_sign(each.name)) for each in self._limits if each.is_equation}
        entries = [
            (sign, kkt.columns[word][index], at)
            for word, (family, sign) in rows.items()
            for index, at in kkt.rows.get(family, {}).items()
        ]
        picked = from_entries(entries, kkt.a.T.shape)
        return sparse.csr_array(picked @ kkt.a), -(picked @ np.where(np.isinf(kkt.row_low), 0.0, kkt.row_low))

    def row_sign(self, constraint: str) -> float:
        """Return the sign that turns a constraint's left side less its right side into its slack."""
        return -1.0 if self.declared[constraint].chains[0].relations == ("<=",) else 1.0


def tidy(problem: Problem) -> str:
    """Return the model, without the empty lines that commands and data have left."""
    return re.sub(r"\n\s*\n", "\n\n", problem.model).lstrip("\n")


def run_file(problem: Problem, solver: str, options: str, shown: list[str]) -> str:
    lines = [
        "# Run it in this folder: ampl solve.run",
        "model model.mod;",
        "data data.dat;",
        "",
        f"option solver {solver};",
    ]
    if options:
        lines.append(f"option {solver}_options '{options}';")
    lines += [
        "option presolve 0;  # so that the prices are the solver's own duals"
        if problem.form == "market"
        else "option presolve_eps 1e-9;  # so that rounding cannot make limits cross"
    ]
    return "\n".join([*lines, "solve;", "", *(f"display {word};" for word in ["solve_result", *shown]), ""])
