"""The statements in which a user's templates differ from the bundled ones. Translating those alone takes a small part
of the time that the whole model would."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from ...market.model import Features
from ..language.declarations import declarations
from ..language.parser import Statement
from ..rendering.forms import DATA_FILE, Problem, as_rendered, as_written, model_text
from ..rendering.library import Rendered, Templates, code_of


@dataclass(frozen=True)
class Changes:
    """By name. A row here is a constraint or an objective."""

    added_rows: frozenset[str] = frozenset()  # to the market
    suspect_rows: frozenset[str] = frozenset()  # bundled ones of the market that may come out otherwise
    added_variables: frozenset[str] = frozenset()  # to the market
    companys: frozenset[str] = frozenset()  # all of the company's own limits and variables
    added_for_the_company: frozenset[str] = frozenset()
    changed_for_the_company: frozenset[str] = frozenset()
    has_conditions_by_hand: bool = False
    unexplained: frozenset[str] = frozenset()  # in the single-level form, and neither a condition nor the company's

    @property
    def market_rows(self) -> frozenset[str]:
        return self.added_rows | self.suspect_rows


def statements_of(rendered: Rendered) -> dict[str, Statement]:
    return {item.name: item.statement for item in declarations(rendered.text)}


def _differing(first: dict[str, Statement], second: dict[str, Statement]) -> set[str]:
    return {name for name in first.keys() | second.keys() if first.get(name) != second.get(name)}


def _is_data(statement: Statement) -> bool:
    return statement.keyword in ("set", "param")


@lru_cache(maxsize=16)
def changes_in(templates: Templates, features: Features) -> Changes:
    if not templates.own:
        return Changes()
    features = as_rendered(templates, features)
    (market, bundled), (with_company, bundled_with_company) = (
        [statements_of(model_text(source, "market", "open", features, both)) for source in (templates, Templates())]
        for both in (False, True)
    )
    data, bundled_data = (
        code_of(source.text(f"{DATA_FILE}.j2", comments=[], statements=["?"])).split()
        for source in (templates, Templates())
    )
    changed = _differing(market, bundled) & bundled.keys()
    reaches_all = data != bundled_data or any(not bundled[name].chains for name in changed)
    companys, bundled_companys = (
        {name: statement for name, statement in whole.items() if name not in part and not _is_data(statement)}
        for whole, part in ((with_company, market), (bundled_with_company, bundled))
    )
    by_hand, unexplained = _conditions_by_hand(templates, features, market)
    return Changes(
        frozenset(name for name, statement in market.items() if statement.chains and name not in bundled),
        frozenset(name for name, statement in bundled.items() if statement.chains and (reaches_all or name in changed)),
        frozenset(name for name, statement in market.items() if statement.keyword == "var" and name not in bundled),
        frozenset(companys),
        frozenset(companys.keys() - bundled_companys.keys()),
        frozenset(_differing(companys, bundled_companys) & bundled_companys.keys()),
        by_hand,
        frozenset(unexplained | set(re.findall(r"\b(?:offer_floor|offer_cap|LINKED_UNITS)\b", " ".join(data)))),
    )


def _conditions_by_hand(
    templates: Templates, features: Features, market: dict[str, Statement]
) -> tuple[bool, set[str]]:
    """Whether any differ from the bundled ones, and those among them that the model's audit does not read."""

    def conditions(source: Templates) -> dict[str, Statement]:
        primal = set(statements_of(as_written(source, "market", features, with_company=True)).values())
        return {name: s for name, s in statements_of(as_written(source, "mpec", features)).items() if s not in primal}

    edited, bundled = conditions(templates), conditions(Templates())
    pairs = as_written(templates, "mpec", features).pairs
    audited = {f"{pair.name}_{side}_side" for pair in pairs for side in ("slack", "dual")}
    audited |= (
        {f"{name}_stationarity" for name in market} | {pair.dual for pair in pairs} | {f"{n}_dual" for n in market}
    )

    def is_explained(name: str) -> bool:
        if name not in edited:
            return name != "link_value_definition"
        return name in audited or edited[name].keyword == "maximize" or (_is_data(edited[name]) and name not in bundled)

    differing = _differing(edited, bundled)
    return bool(differing), {name for name in differing if not is_explained(name)}


def with_only(problem: Problem, rows: frozenset[str], objective: str = "") -> Problem:
    """Without its other constraints and objectives. Every line keeps its number, so that a message can name it."""
    model = problem.model
    for item in reversed(declarations(model)):
        if item.chains and item.name not in rows:
            stand_in = objective if item.kind == "objective" else ""
            model = model[: item.span[0]] + stand_in + "\n" * model.count("\n", *item.span) + model[item.span[1] :]
    return replace(problem, rendered=problem.rendered._replace(text=model))
