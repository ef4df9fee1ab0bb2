"""A user's model as AMPL would hold it at the solve, and that model without its defined variables."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from ...errors import InputError
from ...market.matrix import Mask, Matrix, literal
from ...market.ownership import Definition, definitions
from ...runtime.deadline import Deadline
from ..evaluator.functions import as_tuple
from ..evaluator.generation import Generated, generate
from ..evaluator.instance import Given, Instance
from ..evaluator.limits import Budget
from ..evaluator.script import WHERE_DATA_GO
from ..language.linear import (
    Declared,
    dummies_of,
    terms_of,
    total,
    with_dummies,
    with_inner_dummies_renamed,
    with_plain_dummies,
)
from ..language.parser import Declaration, Statement, declarations, mapped, written
from ..language.statements import File, Scanner
from ..language.tree import ONE, ZERO, Node, indexing, name, names_in, operation, substituted
from ..rendering import data
from ..rendering.additions import Rewrite, restated
from ..rendering.forms import Problem
from ..rendering.library import Rendered

_MOST_USES = 1000


@dataclass(frozen=True)
class Model:
    """A `Model` has declarations with their data, one objective, and no command."""

    file: str
    text: Rendered
    data: dict[str, Given]
    notes: list[str]
    _data_text: list[str] = field(default_factory=list)  # once it is written, for all models with these data

    @property
    def items(self) -> tuple[Declaration, ...]:
        return declarations(self.text.text, self.text.origins)

    @property
    def objective(self) -> Declaration:
        return next(item for item in self.items if item.kind == "objective")

    def declared(self) -> dict[str, Statement]:
        return with_plain_dummies(item.statement for item in self.items)

    def where(self, name: str) -> str:
        return next((self.text.origin(item.first_line) for item in self.items if item.name == name), self.file)

    def restated(self, rewrite: Rewrite) -> "Model":
        return replace(self, text=restated(self.text, rewrite))

    def without(self, *names: str) -> "Model":
        return self.restated(lambda statement, _: [] if statement.name in names else [statement])

    def with_lines(self, lines: list[str], origin: str) -> "Model":
        body = self.text.text.rstrip() + "\n"
        origins = self.text.origins[: body.count("\n")] + (origin,) * (sum(line.count("\n") + 1 for line in lines) + 1)
        return replace(self, text=self.text._replace(text=body + "\n".join(lines) + "\n", origins=origins))

    def with_data(self, more: dict[str, Given]) -> "Model":
        return replace(self, data=self.data | more, _data_text=[]) if more else self

    def instance(self, deadline: Deadline | None) -> Instance:
        instance = Instance(Budget(deadline), WHERE_DATA_GO)
        for piece in Scanner(File(self.file, self.text.text, self.text.origins)):
            instance.declare(piece)
        for word, given in self.data.items():
            instance.entities[word].take(given)
        return instance

    def generated(self, deadline: Deadline | None) -> Generated:
        return generate(self.instance(deadline))

    @property
    def data_text(self) -> str:
        if not self._data_text:
            self._data_text.append("\n".join(["data;", *_statements(self.data, self.declared()), ""]))
        return self._data_text[0]

    def problem(self, form: str, more_data: Iterable[str] = ()) -> Problem:
        return Problem(form, self.text, self.data_text + "".join(f"{each.strip()}\n" for each in more_data if each))


def _statements(given: dict[str, Given], declared: dict[str, Statement]) -> Iterator[str]:
    """Write the data. Parameters that follow each other and have the same subscripts share a table."""

    def shape(word: str) -> object:
        is_a_column = declared[word].keyword == "param" and declared[word].indexing and given[word].default is None
        return list(given[word].values) if is_a_column else word

    for keys, group in groupby((word for word in declared if word in given), shape):
        words = list(group)
        values, default = given[words[0]].values, given[words[0]].default
        if isinstance(keys, list):
            rows = zip(map(as_tuple, keys), *(given[word].values.values() for word in words), strict=True)
            yield data.table(" ".join(words), ((*key, *rest) for key, *rest in rows), write=literal).rstrip()
        elif declared[words[0]].keyword == "set":
            for key, found in values.items():
                subscripts = f"[{','.join(map(literal, as_tuple(key)))}]" if key != () else ""
                yield data.members(words[0] + subscripts, found, write=literal)
        else:
            head = f"param {words[0]}" + ("" if default is None else f" default {literal(default)}")
            lines = [" ".join(map(literal, (*as_tuple(key), value))) for key, value in values.items()]
            yield head + (" := " if lines else "") + "\n    ".join(lines) + ";"


def without_defined_variables(model: Model) -> Model:
    """Return the model with each `var y = ...` spelt out, and with dummies that keep their meaning anywhere."""
    declared = model.declared()
    defined = {word: each for word, each in declared.items() if each.keyword == "var" and each.has("=")}
    return model.restated(lambda each, _: _with_definitions_put_in(defined, declared[each.name], declared))


def _with_definitions_put_in(
    defined: dict[str, Statement], statement: Statement, declared: Declared
) -> list[Statement]:
    """Replace each defined variable by its expression, as AMPL does. As a row it would make the company's own limits
    look shared."""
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
    """Return the model with such variables spelt out in its objective, and their names. Return None if it has none."""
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
    """Solve the equation for the variable. Return None unless that stands once, with the equation's own subscripts."""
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
    """Replace a variable by the equation that defines it. The objective moves to the end, since the equation may use
    names that are declared after it."""
    objective, where = model.objective.statement, model.where(model.objective.name)
    (objective,) = _with_definitions_put_in({defined.name: defined}, objective, model.declared())
    gone = objective.name, found.variable, found.equation, *found.bounds
    return model.without(*gone).with_lines([written(objective)], where)
