"""A user's model as AMPL would hold it at the solve: declarations, and their data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

from ...market.labels import literal
from ...runtime.deadline import Deadline
from ..evaluator.generation import Generated, generate
from ..evaluator.instance import Given, Instance
from ..evaluator.limits import Budget
from ..evaluator.script import WHERE_DATA_GO
from ..evaluator.sets import as_tuple
from ..language.declarations import Declaration, declarations
from ..language.domains import with_plain_dummies
from ..language.parser import Statement
from ..language.statements import File, Scanner
from ..rendering import data
from ..rendering.everyday import Rewrite, restated
from ..rendering.forms import Problem
from ..rendering.library import Rendered


@dataclass(frozen=True)
class Model:
    """It has one objective, and no command."""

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
