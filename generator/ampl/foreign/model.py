"""A user's model and data as text that both AMPL and the translator read, with the same meaning."""

import re
from dataclasses import dataclass, replace
from functools import partial

from ...errors import InputError
from ...market.matrix import key_of
from ...market.records import Index
from ...runtime.deadline import Deadline
from ..language.declarations import Declaration, declarations
from ..language.domains import Declared, dummies_of, with_dummies
from ..language.infinity import INFINITY
from ..language.parser import Statement, mapped
from ..language.transposing import with_inner_dummies_renamed
from ..language.tree import Node, names_in, operation, substituted
from ..rendering.additions import check_linear
from ..rendering.everyday import declared_in, only_where_finite, plain_declaration, restated
from ..rendering.forms import Problem
from ..rendering.library import Rendered, code_of
from .ordered_sets import with_orders_as_data, without_the_words
from .size import check_depth, roots_of, translated
from .statements import Datum, Source, data_text

_END = r"((?:[^,;\[\]()]|\[[^\[\]]*\]|\([^()]*\))*)"
_INTERVAL = re.compile(rf"\bin\s*(?:interval\s*)?[\[(]{_END},{_END}[\])]")


@dataclass(frozen=True)
class Model:
    """It has one objective, and no defined variable."""

    text: Rendered
    data: list[Datum]
    notes: list[str]

    @property
    def items(self) -> tuple[Declaration, ...]:
        return declarations(self.text.text)

    @property
    def file(self) -> str:
        return self.text.origin(1).partition(", line")[0]

    @property
    def objective(self) -> Declaration:
        return next(item for item in self.items if item.kind == "objective")

    def declared(self) -> dict[str, Statement]:
        """A parameter that the data make infinite is declared as if its default were."""
        infinite = {name for datum in self.data if datum.has_infinity for name in datum.names}
        default = (("default", operation("minus", INFINITY)),)
        return {
            item.name: item.statement._replace(attributes=default)
            if item.kind == "parameter" and item.name in infinite
            else item.statement
            for item in self.items
        }

    def with_finite_limits(self) -> "Model":
        """A limit of Infinity is no limit, and the translator cannot compute with it."""
        declared = self.declared()

        def rewrite(statement: Statement, _: Declared) -> list[Statement]:
            is_a_limit = statement.keyword == "subject to" and len(statement.chains) == 1
            return [only_where_finite(statement, declared) if is_a_limit else statement]

        return replace(self, text=restated(self.text, rewrite))

    def where(self, name: str) -> str:
        return next((self.text.origin(item.first_line) for item in self.items if item.name == name), self.file)

    def with_lines(self, lines: list[str], origin: str) -> "Model":
        body = self.text.text.rstrip() + "\n"
        origins = self.text.origins[: body.count("\n")] + (origin,) * (sum(line.count("\n") + 1 for line in lines) + 1)
        return replace(self, text=self.text._replace(text=body + "\n".join(lines) + "\n", origins=origins))

    def with_data(self, statements: list[str]) -> "Model":
        added = [Datum(each.strip(), "the derived data", 1, frozenset(), False) for each in statements if each]
        return replace(self, data=self.data + added)

    def problem(self, form: str) -> Problem:
        text, origins = data_text(self.data)
        return Problem(form, self.text, text, data_origins=origins)


def model_of(source: Source, deadline: Deadline) -> Model:
    text, circular = without_the_words(_with_intervals_as_bounds(source.model))
    items = declared_in(text)
    check_depth(text, items)
    _check_names(text, items)
    objectives = [item for item in items if item.kind == "objective"]
    first, others = next(iter(objectives), None), objectives[1:]
    if first is None or first.items:
        where = text.origin(first.first_line) if first else text.origin(1).partition(", line")[0]
        raise InputError(f"{where}: the model needs one objective, with no subscript.")
    unused, defined = {item.name for item in others}, dict[str, Statement]()
    text = restated(text, lambda statement, _: [] if statement.name in unused else [statement])
    for item in items:
        if item.kind == "variable" and any(word == "=" for word, _ in item.statement.attributes):
            defined[item.name] = item.statement
    text = restated(text, partial(without_defined_variables, defined))
    check_depth(text, declarations(text.text))
    _check_linear(text)
    text, data = with_orders_as_data(text, source.data, circular, partial(_members_of, deadline))
    notes = [f"As in AMPL, the objective is the first one, {first.name}."] * bool(unused)
    return Model(text, data, source.notes + notes)


def _with_intervals_as_bounds(model: Rendered) -> Rendered:
    text, code = model.text, code_of(model.text)
    for found in reversed(list(_INTERVAL.finditer(code))):
        head = code[code.rfind(";", 0, found.start()) + 1 : found.start()]
        if re.match(r"\s*(var|param)\b", head) and head.count("{") == head.count("}"):
            text = f"{text[: found.start()]}>= {found[1]}, <= {found[2]}{text[found.end() :]}"
    return model._replace(text=text)


def _check_names(model: Rendered, items: tuple[Declaration, ...]) -> None:
    first: dict[str, Declaration] = {}
    for item in items:
        if (earlier := first.setdefault(item.name, item)) is not item:
            where = model.origin(earlier.first_line)
            raise InputError(f"{model.origin(item.first_line)}: {item.name} is already declared, at {where}.")
        if item.kind == "variable" and item.name in names_in(*roots_of(item)):
            raise InputError(
                f"{model.origin(item.first_line)}: {item.name} is defined by itself. State that as a constraint."
            )


def without_defined_variables(
    defined: dict[str, Statement], statement: Statement, declared: Declared
) -> list[Statement]:
    """As in AMPL, each stands for its expression. As a row it would make the company's own limits look shared."""
    if statement.name in defined:
        return []
    order, work = list(declared), [0]

    def spelt_out(node: Node, taken: set[str], before: str) -> Node:
        node = node._replace(parts=tuple(spelt_out(part, taken, before) for part in node.parts))
        if node.kind != "name" or node.word not in defined:
            return node
        definition, work[0] = defined[node.word], work[0] + 1
        dummies = dummies_of(with_dummies(definition, declared))
        if order.index(node.word) >= order.index(before) or len(dummies) != len(node.parts) or work[0] > 1000:
            raise InputError(
                f"{statement.name}: {node.word} must be declared before it is used, have {len(dummies)} subscripts, "
                "and not be spelt out more than 1,000 times."
            )
        body = next(value for word, value in definition.attributes if word == "=" and value)
        marks = {dummy: Node("name", (), f"{dummy}'") for dummy in dummies}
        body = with_inner_dummies_renamed(substituted(body, marks), taken - declared.keys())
        body = substituted(body, {f"{dummy}'": part for dummy, part in zip(dummies, node.parts, strict=True)})
        return spelt_out(body, taken | names_in(body), node.word)

    if defined:
        roots = [node for node in (statement.indexing, *(side for c in statement.chains for side in c.sides)) if node]
        statement = mapped(statement, lambda node: spelt_out(node, names_in(*roots), statement.name))
    return plain_declaration(statement, declared)


def _check_linear(model: Rendered) -> None:
    items = declarations(model.text)
    variables = {item.name for item in items if item.kind == "variable"}
    for item in items:
        check_linear(model, item, variables)
        where = model.origin(item.first_line)
        if not item.chains and not variables.isdisjoint(names_in(*roots_of(item))):
            raise InputError(f"{where}: the declaration of {item.name} holds a variable. State that as a constraint.")


def _members_of(deadline: Deadline, text: Rendered, data: list[Datum], word: str) -> list[Index]:
    only_data = restated(text, lambda statement, _: [statement] * (statement.keyword in ("set", "param")))
    lines = ["var the_probe;", f"s.t. in_turn {{each_member in {word}}}: the_probe >= 0;"]
    probe = Model(only_data, data, []).with_lines(lines, f"the order of {word}")
    return [key_of(name)[1] for name in translated(probe.problem("market"), deadline).row_names]
