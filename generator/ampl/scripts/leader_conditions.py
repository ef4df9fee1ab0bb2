"""The single-level forms of a market under a leader, with the products taken out of the leader's objective.

At any clearing, each variable times its stationarity is zero, and so is each dual times its slack. Taking weighted
sums of those from the objective leaves its value alone. With the right weights, every product of a price and a quantity
cancels. Strong duality is the case in which each weight is 0 or 1.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...errors import InputError, did_you_mean
from ...market.matrix import columns_not_convex, literal
from ...market.records import Index, Values
from ...runtime.deadline import Deadline
from ..language.deriving import Derivation, Limit
from ..language.linear import TWO, NotLinear, Term, differential, monomials, product, steps_of
from ..language.parser import Statement, mapped, written
from ..language.tree import ALWAYS, ONE, Node, as_member, name, operation, text
from ..rendering import data
from .conditions import Conditions
from .leader import Stated
from .market import MarkedModel, Named, as_one_sided_cost, marked_by, open_integers
from .model import Model
from .reading import check_convex

_HOW = """\
# The products of prices and quantities are taken out. At a clearing, each variable times its stationarity is zero, and
# so is each dual times its slack. Those are subtracted from the objective with weights under which the products
# cancel, as in strong duality. The weights hold for data.dat. As the leader wrote it, the objective is:"""


def marked_for(stated: Stated, deadline: Deadline | None) -> MarkedModel:
    """Return the market with the leader's variables marked. Its matrix has their products with the operator's."""
    for item in (item for item in stated.market.items if item.chains[1:]):
        raise InputError(f"{stated.market.where(item.name)}: {item.name} is a complementarity, and a market has none.")
    written_as: dict[str, str] = {}
    model, matrix, _, _ = marked_by(stated.market.restated(partial(as_one_sided_cost, written_as)), [], deadline)
    is_chosen, instance = np.zeros(len(matrix.cost), dtype=bool), model.instance(deadline)
    for word, part in stated.chosen.items():
        members = matrix.columns.get(word, {})
        if part is not None:
            every = Statement("for", "", Node("indexing", (part, ALWAYS)))
            members = {key: members[key] for key in instance.command(instance.entities[word].piece, every)()[0]}
        is_chosen[list(members.values())] = True
    instance.close()
    open_integers(stated.market, matrix, is_chosen, "declare them in the leader's file")
    check_convex(model, matrix)
    if (curves := matrix.with_columns(np.flatnonzero(~is_chosen))).hessian is not None:
        for label in curves.column_names[columns_not_convex(curves.hessian)][:1]:
            raise InputError(
                f"{model.where(model.objective.name)}: the objective is not convex in {label}, so the market has no "
                "prices. A square must add to a cost, or take from a value."
            )
    own = np.flatnonzero(is_chosen)
    return MarkedModel(model, stated.market, Named(), {}, written_as, matrix, own, np.zeros(len(own)))


def _is_within(part: Node | None, variable: Node) -> Node:
    return operation("in", as_member(variable.parts), part) if part else ALWAYS


class LeaderConditions(Conditions):
    """`LeaderConditions` derives the market's conditions, and puts the leader's own rows after them."""

    def __init__(self, market: MarkedModel, stated: Stated) -> None:
        owned = {word: partial(_is_within, part) for word, part in stated.chosen.items()}
        Derivation.__init__(self, market.model.items, owned, [word for word, part in stated.chosen.items() if part])
        self._of_the_operator = [each for each in self.variables if stated.chosen.get(each, ONE) is not None]
        self.market, self.sides, self._names, self.stated = market, {}, {}, stated
        self._as_written = [*(item.name for item in market.written.items), *(row.name for row in stated.rows)]
        self._as_written.append(stated.objective.name)
        self._maximises = market.written.objective.statement.keyword == "maximize"
        self.weights: Values | None = None  # by variable or dual. Without them, the products stay
        self.is_curved, self.stays = False, ""  # the second names a product that cannot be taken out

    @property
    def has_a_curved_objective(self) -> bool:
        return self.is_curved

    @property
    def shown(self) -> list[str]:
        return [self.stated.objective.name, *self.stated.chosen]

    def limit(self, constraint: str) -> Limit:
        """Return a constraint as a limit. An equation is turned so that its dual has AMPL's sign."""
        limit = super().limit(constraint)
        if limit.is_equation and self._maximises:
            left, right = self.declared[constraint].chains[0].sides
            return limit._replace(slack=operation("-", right, left))
        return limit

    def row_sign(self, constraint: str) -> float:
        is_turned = self._maximises and self.declared[constraint].chains[0].relations == ("=",)
        return -1.0 if is_turned else super().row_sign(constraint)

    def _declared_cost(self) -> list[Term]:
        return [slope for each in self._true_cost for slope in differential(*each)]

    def _rent(self, limit: Limit, terms: list[Term]) -> list[str]:
        return []

    def _cost(self, terms: list[Term]) -> list[str]:
        return []

    def _with_duals(self, row: str, node: Node) -> Node:
        """Return an expression of the leader's with the derived duals in place of `.dual`."""
        suffix, named = (node.word, node.parts[0]) if node.kind == "suffix" else (".dual", node)
        sides = [side for side, whole in self.market.written_as.items() if whole == named.word] or [named.word]
        if named.kind == "name" and sides[0] in self.declared and self.declared[sides[0]].keyword == "subject to":
            if suffix == ".dual":
                sense = -1.0 if self._maximises else 1.0
                duals = [(sense * self.row_sign(side), name(self.dual_of(side), *named.parts)) for side in sides]
                first, *others = (dual if sign > 0 else operation("minus", dual) for sign, dual in duals)
                return operation("+", first, *others) if others else first
        elif node.kind != "suffix":
            return node._replace(parts=tuple(self._with_duals(row, part) for part in node.parts))
        constraints = [word for word, each in self.declared.items() if each.keyword == "subject to"]
        raise InputError(
            f"{self.stated.leader.where(row)}: {named.word}{suffix} cannot be used. The only suffix is .dual, on a "
            f"constraint of the market.{did_you_mean(named.word, constraints) if suffix == '.dual' else ''}"
        )

    def _upper_level(self, form: str) -> tuple[list[str], list[str], list[str]]:
        *rows, objective = (
            mapped(row, partial(self._with_duals, row.name)) for row in (*self.stated.rows, self.stated.objective)
        )
        if self.weights is None:
            return [], [*map(written, rows), written(objective)], []
        declared, given = list[str](), Values()
        terms = [f"  {line}" for line in self._terms_without_products(objective, declared, given)]
        lines = [_HOW, f"#   {text(objective.chains[0].sides[0])}", *declared, f"{objective.keyword} {objective.name}:"]
        return [], [*map(written, rows), "\n".join([*lines, *(terms or ["  0"]), ";"])], data.parameter_data(given)

    def _with_the_upper_level(self, model: Model, lines: list[str]) -> Model:
        leader = self.stated.leader
        model = model.with_lines(["", "### The leader", ""], leader.file)
        comments = {item.name: item.meaning for item in leader.items}
        for row, line in zip((*self.stated.rows, self.stated.objective), lines, strict=True):
            comment = [f"# {comments[row.name]}"] if comments.get(row.name) else []
            model = model.with_lines([*comment, line], leader.where(row.name))
        return model

    def kind_of(self, variable: str) -> int:
        """Return 0 for a variable of the leader's, 1 for one of the operator's, and 2 for a dual."""
        return 2 if variable in self.origins else int(variable in self._of_the_operator)

    def _terms_without_products(self, objective: Statement, declared: list[str], given: Values) -> Iterator[str]:
        def weighted(term: Term, variable: Node) -> Term | None:
            weights: dict[Index, float] = (self.weights or {}).get(variable.word, {})
            if not any(weights.values()):
                return None
            if len(distinct := set(weights.values())) == 1:
                (weight,) = distinct
                factor = Node("number", word=literal(abs(weight)))
                return term._replace(sign=-term.sign * int(np.sign(weight)), factor=product(factor, term.factor))
            word = self.named(f"{variable.word}_weight")
            if word not in given:
                domain = domains[variable.word]
                declared.append(f"param {word} {text(domain) if domain else ''} default 0;")
                given[word] = {index: weight for index, weight in weights.items() if weight}
            return term._replace(sign=-term.sign, factor=product(name(word, *variable.parts), term.factor))

        domains = {limit.dual_word: limit.domain for limit in self._limits} | {
            word: self.declared[word].indexing for word in self.variables
        }
        try:
            own = monomials(objective.chains[0].sides[0], domains)
        except NotLinear as error:
            where = self.stated.leader.where(objective.name)
            raise InputError(f"{where}: {error} is neither linear nor a product of two linear terms.") from None
        for term, second in own:
            if second is None or term.variable is None or self.kind_of(second.word) == self.kind_of(term.variable.word):
                yield f"{term._replace(factor=product(term.factor, second or ONE)).line()}  # The leader's own term."
        for term, second in self._true_cost:
            variables = [each for each in (term.variable, second) if each]
            if all(self.kind_of(each.word) == 1 for each in variables):
                factor = product(TWO, term.factor) if second == term.variable else term.factor
                whole = term._replace(factor=product(factor, second or ONE))
                for found in filter(None, (weighted(whole, each) for each in dict.fromkeys(variables))):
                    yield f"{found.line()}  # The operator's cost."
        for limit in self._limits:
            for term in (term for term in self.terms(limit.slack) if term.variable is None):
                rent = term._replace(variable=limit.dual).within(steps_of(limit.domain))
                if found_rent := weighted(rent, limit.dual):
                    yield f"{found_rent.line()}  # The rent of {limit.source}."
