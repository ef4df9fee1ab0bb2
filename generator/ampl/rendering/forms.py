"""The model and data text of each form."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from ...errors import InputError, ModelTextError, quoted
from ...market.components.supply import plant_data
from ...market.model import Features, Market
from ...market.ranges import Ranges
from ...market.records import Index, converted
from ...market.scale import Scale
from ..language.deriving import Derived
from ..language.parser import declarations
from . import additions, data
from .additions import (
    Products,
    check_clashes,
    check_words,
    products_in,
    restated,
    step_data,
    with_a_defining_row,
    with_derived_lines_traced,
    with_offered_steps,
    with_periods_as_numbers,
)
from .big_m import Staircases, big_m_values
from .library import Pair, Rendered, Templates

MODEL_FILE, DATA_FILE, RUN_FILE = "model.mod", "data.dat", "solve.run"
_NEEDED_SWITCHES = (
    "timed",
    "interconnectors",
    "contracts",
    "must_run",
    "angle_limit_given",
    "free_angles",
    "scenarios",
    "stores",
    "own_demand",
)


@dataclass(frozen=True)
class Problem:
    """`Problem` is what an engine solves."""

    form: str
    rendered: Rendered
    data: str
    opened: "Problem | None" = None  # of an MPEC: the same text with its pairs as plain rows
    scale: Scale = field(default_factory=Scale)  # the working units, in those of the text
    units: tuple[tuple[str, float], ...] = ()  # for a user's own model, working units by name. The objective's has none

    @property
    def model(self) -> str:
        return self.rendered.text

    @property
    def pairs(self) -> tuple[Pair, ...]:
        return self.rendered.pairs

    def explain(self, error: ModelTextError) -> InputError:
        """Point from a line of the generated model to the template that wrote it."""
        origins = self.rendered.origins
        if error.file == MODEL_FILE and 0 < error.line <= len(origins):
            return InputError(f"{origins[error.line - 1]}: {error.cause} (line {error.line} of {MODEL_FILE}).")
        return InputError(*error.problems)


@lru_cache(maxsize=64)
def model_text(
    templates: Templates,
    form: str,
    pairs: str,
    features: Features,
    with_company: bool = False,
    with_extra_profit: bool = True,
) -> Rendered:
    needed = [name for name in _NEEDED_SWITCHES if getattr(features, name)]
    features = as_rendered(templates, features)
    if features.first_ramps:
        needed.append("first_ramps")
    if templates.state_plants:
        needed += ["plants", *(name for name in ("no_load", "held_at_first") if getattr(features, name))]
    templates.check_knows(needed)
    switches = {"with_company": with_company, "with_extra_profit": with_extra_profit}
    if not templates.own:
        return _render(templates, form, pairs, features, **switches)
    derived, two_sided = (
        _additions(templates, features) if form != "market" else (Derived(), _market(templates, features)[1])
    )
    rendered = _render(templates, form, pairs, features, derived=derived, **switches)
    additions.read(rendered)
    return with_derived_lines_traced(additions.with_limits_restated(rendered, two_sided), dict(templates.own))


def _render(templates: Templates, form: str, pairs: str, features: Features, **switches: Any) -> Rendered:
    usual = {"with_company": False, "with_extra_profit": True, "with_extra_terms": True, "with_unit_variables": True}
    context = features._asdict() | usual | {"derived": Derived(), "plants": templates.state_plants} | switches
    rendered = templates.render(f"{form}.mod.j2", form=form, pairs=pairs, **context)
    if not templates.own:
        return rendered
    check_words(rendered, features.scenarios)
    return restated(with_periods_as_numbers(rendered), with_a_defining_row)


@lru_cache(maxsize=16)
def _market(templates: Templates, features: Features) -> tuple[Rendered, set[str]]:
    """Return the market with its two-sided constraints stated as two, and their names."""
    market = _render(templates, "market", "open", features)
    _check_clashes(templates, market, features)
    names = {item.name for item in additions.read(market) if item.chains and len(item.chains[0].sides) == 3}
    return additions.with_limits_restated(market, names), names


@lru_cache(maxsize=16)
def _additions(templates: Templates, features: Features) -> tuple[Derived, set[str]]:
    (market, two_sided), by_hand = _market(templates, features), _render(templates, "mpec", "open", features)
    _check_clashes(templates, by_hand, features)
    plain = additions.with_limits_restated(
        _render(templates, "market", "open", features, with_extra_terms=False), two_sided
    )
    written = {item.name for item in additions.read(by_hand) if item.kind not in ("set", "parameter")}
    return additions.derived_conditions(market, plain, written, products_of(templates, features)), two_sided


def as_rendered(templates: Templates, features: Features) -> Features:
    """Return the features that the templates are rendered with. Additions may use `period_hours` in any case, and
    `supply_size` as all that is available."""
    if templates.borrow("period_hours"):
        features = features._replace(timed=True)
    if features.must_run and templates.borrow("supply_size"):
        features = features._replace(first_ramps=True)
    return features


def with_sizes_as_rendered(templates: Templates, market: Market) -> Market:
    """Return the market with the sizes that `supply_size` has in its text."""
    if not as_rendered(templates, market.features).first_ramps:
        return market
    whole = {t: [b._replace(size=b.size + b.out_of_reach) for b in blocks] for t, blocks in market.supply.items()}
    return replace(market, supply=whole)


def as_written(templates: Templates, form: str, features: Features, with_company: bool = False) -> Rendered:
    """Return a form with open pairs, and without `extra_profit` or anything that is derived."""
    return _render(templates, form, "open", features, with_company=with_company, with_extra_profit=False)


@lru_cache(maxsize=16)
def products_of(templates: Templates, features: Features) -> Products:
    if not templates.own:
        return {}
    features = as_rendered(templates, features)
    without = _render(templates, "market", "open", features, with_unit_variables=False)
    return products_in(_market(templates, features)[0], without)


@lru_cache(maxsize=64)
def _check_clashes(templates: Templates, rendered: Rendered, features: Features) -> None:
    bundled = model_text(Templates(), "bigm", "every_binary", features._replace(timed=True))
    check_clashes(rendered, dict(templates.own), {item.name for item in declarations(bundled.text)})


def check_names(templates: Templates, form: str, features: Features) -> None:
    """Check a form's names before a search that does not read it, so that its export cannot fail on them."""
    if templates.own:
        _check_clashes(templates, model_text(templates, form, "open", features), features)


@lru_cache(maxsize=64)
def declared_parameters(model: str) -> frozenset[str]:
    return frozenset(re.findall(r"\bparam\s+(\w+)", re.sub("#.*", "", model)))


def unused_parameters(templates: Templates, market: Market) -> list[str]:
    """Return the case's own parameters that no model mentions, apart from declaring them."""
    if not market.parameters:
        return []
    texts = [model_text(templates, form, "open", market.features).text for form in ("mpec", "market")]
    uses = [(Counter(re.findall(r"\w+", re.sub("#.*", "", text))), declared_parameters(text)) for text in texts]
    return [name for name in market.parameters if all(count[_as_declared(name, known)] < 2 for count, known in uses)]


def parameters_not_given(templates: Templates, market: Market) -> set[str]:
    """Return the parameters that the user's templates declare and the case does not give."""
    own, bundled = (
        declared_parameters(model_text(source, "mpec", "open", market.features).text)
        for source in (templates, Templates())
    )
    return {name for name in own - bundled if name.lower() not in {given.lower() for given in market.parameters}}


def parameters_declared(market: Market, declared: Collection[str]) -> dict[str, dict[Index, float]]:
    """Return the case's own parameters that a model declares, as it spells them."""
    spelt = {_as_declared(name, declared): parameter.values for name, parameter in market.parameters.items()}
    return {name: values for name, values in spelt.items() if name in declared}


def _as_declared(name: str, declared: Collection[str]) -> str:
    """Return a parameter's name as the model spells it. Headers are read in lower case, so `param_H` may stand for
    `H`."""
    alike = [word for word in declared if word.lower() == name]
    return alike[0] if len(alike) == 1 else name


def _problem(templates: Templates, form: str, rendered: Rendered, market: Market, statements: list[str]) -> Problem:
    if templates.own:  # only now, since a name that one form has may be free in another
        _check_clashes(templates, rendered, market.features)
    declared = declared_parameters(rendered.text)
    built_in = (
        declared_parameters(model_text(Templates(), form, "open", market.features._replace(hydro=True)).text)
        if market.parameters
        else ()
    )
    for name in market.parameters:
        if name in built_in:
            raise InputError(f"The case's parameter {quoted(name)} has the name of a part of the model. Rename it.")
    extras = parameters_declared(market, declared - set(built_in))
    in_text = (replace(market, sharing=None) if form == "market" else market).in_user_units()
    if in_text.sharing and "beyond_reach" in declared:
        extras["beyond_reach"] = in_text.sharing.beyond_reach
    if templates.state_plants:
        extras |= {name: values for name, values in plant_data(in_text).items() if name in declared}
    if as_rendered(templates, market.features).first_ramps:
        blocks = ((t, block) for t, listed in in_text.supply.items() for block in listed if block.out_of_reach)
        extras["out_of_reach"] = {(t, block.holder, block.name): block.out_of_reach for t, block in blocks}
        in_text = with_sizes_as_rendered(templates, in_text)
    statements = [*map(data.statement_of, data.market_data(in_text)), *data.parameter_data(extras), *statements]
    if market.features.many_buses and "LINES_FROM {n in BUSES};" in rendered.text:
        statements += data.members_by_bus(market)
    comments = [
        f"{label} stands for {quoted(name)}".encode("ascii", "replace").decode()
        for label, name in market.renamed.items()
    ]
    if market.features.rescaled:
        units = market.text_units
        comments.insert(0, f"Prices are in units of {units.price:g} per MWh, and power in units of {units.power:g} MW.")
    text = templates.text(f"{DATA_FILE}.j2", comments=comments, statements=filter(None, statements))
    return Problem(form, rendered, text, scale=market.scale)


def market_problem(
    templates: Templates, market: Market, offers: dict[Index, float], with_company: bool = False
) -> Problem:
    """Return the operator's LP. `with_company` adds the company's own limits, as if the operator knew them."""
    rendered = model_text(templates, "market", "open", market.features, with_company)
    bids = {index: offers.get(index, at_cost) for index, at_cost in market.bids_at_cost().items()}
    asked = {"offer": {index: offers[index] for index in offers if index in market.own_blocks}, "own_bid": bids}
    asked = converted(asked, dict.fromkeys(asked, market.scale.price))
    statements = data.parameter_data(asked)
    if market.product_steps is not None and (products := products_of(templates, market.features)):
        rendered = with_offered_steps(rendered, products)
        statements += step_data(products, market.product_steps)
    return _problem(templates, "market", rendered, market, statements)


def _offer_data(market: Market) -> list[str]:
    floor, cap = market.floor * market.scale.price, market.cap * market.scale.price
    limits: dict[str, dict[Index, float]] = {"offer_floor": {(): floor}, "offer_cap": {(): cap}}
    return [data.members("LINKED_UNITS", market.linked_units), *data.parameter_data(limits)]


def mpec_problem(templates: Templates, market: Market) -> Problem:
    rendered = model_text(templates, "mpec", "complements", market.features)
    opened = open_problem(templates, market)
    return Problem("mpec", rendered, opened.data, opened, market.scale)


def open_problem(templates: Templates, market: Market, form: str = "mpec", with_extra_profit: bool = True) -> Problem:
    """Return all optimality conditions but complementarity itself, with both sides of each pair as named rows."""
    rendered = model_text(templates, form, "open", market.features, with_extra_profit=with_extra_profit)
    return _problem(templates, form, rendered, market, _offer_data(market))


def bigm_problem(templates: Templates, market: Market, ranges: Ranges, assumed_dual: float | None = None) -> Problem:
    """Return the big-M form. `assumed_dual` is in the units of the text."""
    rendered = model_text(templates, "bigm", "every_binary", market.features)
    values = big_m_values(market, ranges, with_blocks=True, assumed_dual=assumed_dual)
    used = {pair.name: values.get(pair.name, {}) for pair in rendered.pairs}
    return _problem(templates, "bigm", rendered, market, _offer_data(market) + data.big_m_data(used, False))


def tight_problem(templates: Templates, market: Market, ranges: Ranges, stairs: Staircases) -> Problem:
    rendered = model_text(templates, "tight", "priced_binary", market.features)
    values = big_m_values(market, ranges, with_blocks=False)
    used = {pair.name: values.get(pair.name, {}) for pair in rendered.pairs}
    statements = [
        data.members("LINKED_UNITS", ranges.linked_units(market)),
        *data.big_m_data(used, only_priced=True),
        *data.staircase_data(market, stairs),
    ]
    return _problem(templates, "tight", rendered, market, statements)
