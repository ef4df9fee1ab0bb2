"""A free variable that one equation defines, such as a total cost, stands for its expression."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...market.matrix import Mask, Matrix
from ...market.ownership import Definition, definitions
from ..language.domains import dummies_of, with_dummies
from ..language.linear import terms_of, total
from ..language.parser import Statement, written
from ..language.tree import ONE, ZERO, indexing, name, operation
from ..rendering.everyday import restated
from .model import Model, without_defined_variables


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
    declared = {word: each for word, each in model.declared().items() if word != objective.name}
    (objective,) = without_defined_variables({defined.name: defined}, objective, declared | {objective.name: objective})
    gone = {objective.name, found.variable, found.equation, *found.bounds}
    text = restated(model.text, lambda statement, _: [] if statement.name in gone else [statement])
    return replace(model, text=text).with_lines([written(objective)], where)
