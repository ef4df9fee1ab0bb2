"""Exported files whose ranges hold for one market only: a warning at the top, and checks that stop a run on other data.

AMPL cannot hash, so each check compares a weighted sum of some data with the value that it had.
"""

import math
import random
import re
from collections.abc import Iterator
from dataclasses import replace

from ...market.components import COMPONENTS
from ...market.components.interface import Checksum, Weights
from ...market.model import Market
from . import data
from .forms import Problem, declared_parameters, parameters_declared
from .library import Rendered, Templates

_WARNING = """\
# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
"""
_ROUNDING = 1e-11  # of the sum of the terms' sizes
_ALL_PERIODS = "{t in PERIODS}"
# As released files have them. Any others follow, in the order of the components.
_RELEASED = """supply sizes, supply prices, supply values, demand sizes, demand prices, demand values, periods,
    references, unit buses, consumer buses, line ends, susceptance, capacity, ramp_up, ramp_down, RAMPS_UP, RAMPS_DOWN,
    energy_limit, offer_floor, offer_cap, period_hours, angle_limit, must_run"""
_ORDER = {name.strip(): position for position, name in enumerate(_RELEASED.split(","))}


def with_checksums(templates: Templates, problem: Problem, market: Market, pinned: list[int]) -> Problem:
    """`pinned` are the periods whose ranges lie close around an optimum."""
    market, declared = market.in_user_units(), declared_parameters(problem.model)
    chance = random.Random(0)
    weights = Weights(
        *(
            {name: round(chance.uniform(1, 2), 4) for name in names}
            for names in (market.buses, market.lines, market.units, market.consumers)
        )
    )
    sums = [checksum for component in COMPONENTS for checksum in component.checksums(market, weights)]
    sums += [*_sums_of_settings(market, declared), *_scenario_sums(market, weights)]
    sums.sort(key=lambda checksum: _ORDER.get(checksum.name, len(_ORDER)))
    given = {name: values for name, values in parameters_declared(market, declared).items() if values}
    text = templates.text(
        "seal.j2",
        checks=[("", 0, *item[:2]) if 0 in item.terms else (_ALL_PERIODS, "t", *item[:2]) for item in sums],
        parameters=[(name, ["t", "u", "b"][: len(next(iter(values)))]) for name, values in given.items()],
    )
    rows = (
        (t, item.name, math.fsum(terms), float(f"{_ROUNDING * sum(map(abs, terms)):.1e}"))
        for item in sums
        for t, terms in item.terms.items()
    )
    statements = [data.table(f"{kind}_weight", table.items()) for kind, table in weights._asdict().items()]
    statements.append(data.table("sealed_sum sealed_within", rows, "SEALED"))
    for name, values in given.items():
        if () in values:
            statements += data.parameter_data({f"{name}_sealed": values})
        else:
            statements.append(data.table(f"{name}_sealed", ((*i, v) for i, v in values.items()), f"{name}_SEALED"))
    remark = f"# The ranges lie close around an optimum that was proved beforehand, in periods {_listed(pinned)}.\n"
    origins = ("",) * _WARNING.count("\n") + problem.rendered.origins
    return replace(
        problem,
        rendered=Rendered(_WARNING + _before_the_end(problem.model, text), problem.pairs, origins),
        data=_WARNING + remark * bool(pinned) + _before_the_end(problem.data, "\n".join(filter(None, statements))),
    )


def _listed(periods: list[int]) -> str:
    return ", ".join(map(str, periods))


def _before_the_end(text: str, addition: str) -> str:
    last_lines = text[-200:]
    end = re.search(r"\bend\s*;\s*\Z", last_lines)
    return f"{text[: len(text) - len(last_lines) + end.start()] if end else text}{addition.rstrip()}\n\nend;\n"


def _sums_of_settings(market: Market, declared: frozenset[str]) -> Iterator[Checksum]:
    yield Checksum.whole("periods", "card(PERIODS)", [len(market.periods)])
    for name, value, default in (("offer_floor", market.floor, "-Infinity"), ("offer_cap", market.cap, "Infinity")):
        if name in declared:
            yield Checksum.whole(name, f"(if {name} <> {default} then {name})", [value] if math.isfinite(value) else [])
    if market.features.timed:
        yield Checksum.whole("period_hours", "period_hours", [market.scale.hours])


def _scenario_sums(market: Market, weights: Weights) -> Iterator[Checksum]:
    if sharing := market.sharing:
        yield Checksum.whole(
            "cost blocks",
            "sum {(h,u,b) in COST_BLOCKS} (h + unit_weight[u])\n"
            "    * (1 + cost_size[h,u,b]) * (1.618 + marginal_cost[h,u,b])",
            ((h + weights.unit[u]) * (1 + b.size) * (1.618 + b.price) for (h, u, _), b in sharing.cost_blocks.items()),
        )
        yield Checksum.whole(
            "probabilities",
            "sum {t in PERIODS} t * t * (probability[scenario_of[t]] + hour_of[t])",
            (t * t * (sharing.probabilities[name] + hour) for t, (name, hour) in sharing.periods.items()),
        )
        rules = [sharing.quantum, 2 * sharing.must_offer_all, 3 * sharing.risk_weight, 5 * sharing.risk_share]
        yield Checksum.whole("rules", "quantity_tick + 2 * must_offer_all + 3 * risk_weight + 5 * risk_share", rules)
