"""A defined variable stands for its expression. So does a free one that one equation defines, such as a total cost."""

import numpy as np

from ...errors import InputError
from ...market.matrix import Mask, Matrix
from ...market.ownership import Definition, definitions
from ..language.domains import Declared, dummies_of, with_dummies, with_inner_dummies_renamed
from ..language.linear import terms_of, total
from ..language.parser import Statement, mapped, written
from ..language.tree import ONE, ZERO, Node, indexing, name, names_in, operation, substituted
from .model import Model

_MOST_USES = 1000


def without_defined_variables(model: Model) -> Model:
    """Return the model with each `var y = ...` spelt out, and with dummies that keep their meaning anywhere."""
    declared = model.declared()
    defined = {word: each for word, each in declared.items() if each.keyword == "var" and each.has("=")}
    return model.restated(lambda each, _: _with_definitions_put_in(defined, declared[each.name], declared))


def _with_definitions_put_in(
    defined: dict[str, Statement], statement: Statement, declared: Declared
) -> list[Statement]:
    """As in AMPL, each stands for its expression. As a row it would make the company's own limits look shared."""
    if statement.name in defined:
        return []
    work = [0]

    def spelt_out(node: Node, taken: set[str]) -> Node:
        node = node._replace(parts=tuple(spelt_out(part, taken) for part in node.parts))
        if node.kind != "name" or node.word not in defined:
            return node
        definition, work[0] = defined[node.word], work[0] + 1
        dummies = dummies_of(with_dummies(definition, declared))
        if work[0] > _MOST_USES:
            raise InputError(
                f"{statement.name}: it would hold over {_MOST_USES:,} defined variables. State some as constraints."
            )
        body = definition.attribute("=")
        assert body is not None
        marks = {dummy: Node("name", (), f"{dummy}'") for dummy in dummies}
        body = with_inner_dummies_renamed(substituted(body, marks), taken - declared.keys())
        body = substituted(body, {f"{dummy}'": part for dummy, part in zip(dummies, node.parts, strict=True)})
        return spelt_out(body, taken | names_in(body))

    return [mapped(statement, lambda node: spelt_out(node, names_in(*statement.roots)))]


def without_definitions(model: Model, matrix: Matrix, is_own: Mask) -> tuple[Model, list[str]] | None:
    """Return the model with such variables spelt out in its objective, and their names. None if it has none."""
    spelt_out, gone = list[str](), set[str]()
    for found in definitions(matrix, is_own):
        columns = list(matrix.columns[found.variable].values())
        costs = np.count_nonzero(matrix.cost[columns])
        where = f"{model.where(found.variable)}: {found.variable} is defined by {found.equation}"
        if not found.is_free and 0 < costs == np.count_nonzero(matrix.cost):
            raise InputError(f"{where} and carries the whole objective, but has a bound. Take that bound away.")
        if not found.is_free or found.equation in gone:
            continue
        if defined := _as_a_defined_variable(model, found):
            model = _spelt_out(model, found, defined)
            spelt_out.append(found.variable)
            gone.add(found.equation)
        elif costs:
            raise InputError(
                f"{where}, in a form that cannot be put into the objective. Write its expression there, or declare "
                f"it as `var {found.variable} = ...`."
            )
    return (model, spelt_out) if spelt_out else None


def _as_a_defined_variable(model: Model, found: Definition) -> Statement | None:
    """Solve the equation for the variable. None unless that stands once, with the equation's own subscripts."""
    declared = model.declared()
    equation, domain = declared[found.equation], with_dummies(declared[found.equation], declared)
    terms = terms_of(operation("-", *equation.chains[0].sides), {w for w, s in declared.items() if s.keyword == "var"})
    (term, *more), dummies = [t for t in terms if t.variable and t.variable.word == found.variable], dummies_of(domain)
    assert term.variable is not None
    if more or term.steps or sorted(term.variable.parts) != sorted(map(name, dummies)):
        return None
    rest = [other._replace(sign=-term.sign * other.sign) for other in terms if other is not term]
    body = total(rest) if rest else ZERO
    body = body if term.factor == ONE else operation("/", body, term.factor)
    # Only the order of its dummies is ever read.
    order = domain and indexing(operation("in", dummy, domain) for dummy in term.variable.parts)
    return Statement("var", found.variable, order, (("=", body),))


def _spelt_out(model: Model, found: Definition, defined: Statement) -> Model:
    """The objective moves to the end, since the equation may use names that are declared after it."""
    objective, where = model.objective.statement, model.where(model.objective.name)
    (objective,) = _with_definitions_put_in({defined.name: defined}, objective, model.declared())
    gone = objective.name, found.variable, found.equation, *found.bounds
    return model.without(*gone).with_lines([written(objective)], where)
