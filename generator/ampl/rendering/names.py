"""The names in a user's templates, against AMPL's own and the bundled model's."""

import re
from collections.abc import Collection
from functools import lru_cache

from ...errors import InputError, quoted
from ...market.components.own_demand import OwnDemand
from ...market.components.stores import OWN_LEVEL_ROWS, Stores
from ...market.ranges import BUNDLED_PAIRS
from ..language.declarations import Declaration
from ..language.reserved import is_reserved
from ..language.tree import members, walk
from .everyday import declared_in
from .library import Rendered, bundled_sources, code_of

_DECLARED = re.compile(r"\b(?:set|param|var|subject to|s\.t\.)\s+(\w+)")
_DUMMIES, _DUMMIES_WITH_SCENARIOS = "tubcnlsk", "hwiv"
_DERIVED = re.compile(r"\b(\w+?)(?:_min|_max)?_(?:dual|stationarity|binds\w*)\b")
# Results and exported files give these their meaning, whether or not a case's model has them.
STORE_AND_PURCHASE_NAMES = Stores.names() | OwnDemand.names() | {OWN_LEVEL_ROWS}
_ALWAYS_TAKEN = {*BUNDLED_PAIRS.values(), *STORE_AND_PURCHASE_NAMES, "price_unit", "scenario_of"}
_ALWAYS_TAKEN |= {"SEALED", "SEALED_NAMES", "sealed_weight", "sealed_sum", "sealed_within"}


@lru_cache(maxsize=1)
def bundled_names() -> frozenset[str]:
    """Of every form and every kind of case, apart from the pairs."""
    texts = (re.sub(r"{%.*?%}|{#.*?#}", "", source, flags=re.S) for source in bundled_sources().values())
    return frozenset(name for text in texts for name in _DECLARED.findall(re.sub("#.*", "", text)))


def check_words(rendered: Rendered, with_scenarios: bool) -> None:
    """Before the text is parsed, which a reserved word would upset."""
    dummies = {*_DUMMIES, *_DUMMIES_WITH_SCENARIOS * with_scenarios}
    code = code_of(rendered.text)
    for found in _DECLARED.finditer(code):
        name = found[1]
        if name in dummies or is_reserved(name):
            cause = "the model uses {} as a subscript" if name in dummies else "AMPL reserves the name {}"
            where = rendered.origin(code.count("\n", 0, found.start()) + 1)
            raise InputError(f"{where}: {cause.format(quoted(name))}. Choose another name.")


def check_clashes(rendered: Rendered, own_files: Collection[str], in_the_bundled_model: Collection[str]) -> None:
    """`in_the_bundled_model` are the names that this case would have with no edit."""

    def is_users(item: Declaration) -> bool:
        return rendered.origin(item.first_line).partition(", line")[0] in own_files

    def refuse(item: Declaration, cause: str) -> InputError:
        return InputError(f"{rendered.origin(item.first_line)}: {cause}")

    items, seen = declared_in(rendered), dict[str, Declaration]()
    for item in items:
        first, name = seen.setdefault(item.name, item), quoted(item.name)
        if first is not item and (item.name in bundled_names() or item.name in in_the_bundled_model):
            raise refuse(first if is_users(first) else item, f"the bundled model has the name {name}. Choose another.")
        if first is not item:
            raise refuse(
                item,
                f"the name {name} is also declared at or derived from {rendered.origin(first.first_line)}. Rename one.",
            )
        if item.name not in in_the_bundled_model and (
            item.name in _ALWAYS_TAKEN or item.name.lower().endswith("_sealed")
        ):
            word = quoted(item.name.removesuffix("_dual"))
            raise refuse(item, f"the name {word} has a meaning in pricemaker's results and files. Choose another.")
    for item in items:
        if clash := next((word for word in _dummies(item) if word in seen or is_reserved(word)), None):
            raise refuse(
                item, f"{quoted(clash)} is a declared or reserved name, and cannot also be a dummy. Rename it."
            )
    for second in [item for item in items if item.kind == "objective"][1:]:
        users = next((item for item in items if item.kind == "objective" and is_users(item)), second)
        raise refuse(users, "the model has its objective. Add terms to it, in extra_cost_terms or extra_profit.")


def _dummies(item: Declaration) -> list[str]:
    nodes = [item.statement.indexing, *(side for chain in item.chains for side in chain.sides)]
    domains = [part for node in nodes if node for part in walk(node) if part.kind == "indexing"]
    heads = [members(entry) for domain in domains for entry in domain.parts[:-1]]
    # In a tuple, a declared name picks a slice.
    return [head[0].word for head in heads if len(head) == 1 and head[0].kind == "name" and not head[0].parts]


def with_derived_lines_traced(rendered: Rendered, own_files: Collection[str]) -> Rendered:
    """A line that was derived from a user's declaration gets that declaration's origin."""
    origins = list(rendered.origins)
    homes = {item.name: rendered.origin(item.first_line) for item in declared_in(rendered)}
    homes = {name: home for name, home in homes.items() if home.partition(", line")[0] in own_files}
    home = None
    for at, line in enumerate(code_of(rendered.text).split("\n")[: len(origins)]):
        found = (homes.get(match[0].rpartition("_")[0]) or homes.get(match[1]) for match in _DERIVED.finditer(line))
        home = next(filter(None, found), home)
        if home and origins[at].partition(", line")[0] not in own_files:
            origins[at] = home
        home = home if line.rstrip().endswith(":") else None  # a constraint's body follows its head
    return rendered._replace(origins=tuple(origins))
