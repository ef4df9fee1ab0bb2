"""Exported files whose ranges hold for one market only: a warning at the top, and checks that stop a run on other data.

AMPL cannot hash, so each check compares a weighted sum of some data with the value that it had.
"""

import math
import random
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ...market.model import Market
from . import data
from .forms import Problem, declared_parameters
from .library import Rendered, Templates

_WARNING = """\
# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
"""
_ROUNDING = 1e-11  # of the sum of the terms' sizes
_ALL_PERIODS = "{t in PERIODS}"


class _Sum(NamedTuple):
    name: str
    text: str
    terms: dict[int, list[float]]  # by period, or under 0 for the whole horizon


class _Weights(NamedTuple):
    bus: dict[str, float]
    line: dict[str, float]
    unit: dict[str, float]
    consumer: dict[str, float]


def with_checksums(templates: Templates, problem: Problem, market: Market, pinned: list[int]) -> Problem:
    """`pinned` are the periods whose ranges lie close around an optimum."""
    market, declared = market.in_user_units(), declared_parameters(problem.model)
    chance = random.Random(0)
    weights = _Weights(
        *(
            {name: round(chance.uniform(1, 2), 4) for name in names}
            for names in (market.buses, market.lines, market.units, market.consumers)
        )
    )
    sums = [*_block_sums(market, weights), *_limit_sums(market, weights, declared)]
    sums += [*_format_2_sums(market, weights), *_scenario_sums(market, weights)]
    given = {name: p.values for name, p in market.parameters.items() if name in declared and p.values}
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


def _block_sums(market: Market, weights: _Weights) -> Iterator[_Sum]:
    sides = (
        ("supply", market.supply, weights.unit, "unit_weight[u]", "supply_size", "supply_price"),
        ("demand", market.demand, weights.consumer, "consumer_weight[c]", "demand_size", "bid"),
    )
    for side, by_period, weight, factor, size, price in sides:
        holder = factor[-2]
        members = (
            "u in UNITS, b in BLOCKS[t,u]"
            if side == "supply"
            else "c in CONSUMERS, b in CONSUMER_BLOCKS[c]: (t,c,b) in DEMAND"
        )
        for name, product in (("sizes", [size]), ("prices", [price]), ("values", [size, price])):
            yield _Sum(
                f"{side} {name}",
                f"sum {{{members}}}\n    {factor} * " + " * ".join(f"{part}[t,{holder},b]" for part in product),
                {
                    t: [
                        weight[b.holder] * (b.size if size in product else 1) * (b.price if price in product else 1)
                        for b in blocks
                    ]
                    for t, blocks in by_period.items()
                },
            )


def _whole(name: str, text: str, terms: Iterable[float]) -> _Sum:
    return _Sum(name, text, {0: list(terms)})


def _limit_sums(market: Market, weights: _Weights, declared: frozenset[str]) -> Iterator[_Sum]:
    bus, lines, units = weights.bus, market.lines.items(), market.units.items()

    def limits(name: str, kind: str, members: str, values: dict[str, float]) -> _Sum:
        dummy, weight = members[0], getattr(weights, kind)
        text = f"sum {{{members}: {name}[{dummy}] < Infinity}} {kind}_weight[{dummy}] * (1 + {name}[{dummy}])"
        return _whole(name, text, (weight[key] * (1 + value) for key, value in values.items() if value < math.inf))

    yield _whole("periods", "card(PERIODS)", [len(market.periods)])
    yield _whole("references", "sum {n in REFERENCE_BUSES} bus_weight[n]", (bus[n] for n in market.references))
    yield _whole(
        "unit buses",
        "sum {u in UNITS} unit_weight[u] * (bus_weight[unit_bus[u]] + (if u in OWN_UNITS then 1))",
        (weights.unit[u] * (bus[unit.bus] + unit.own) for u, unit in units),
    )
    yield _whole(
        "consumer buses",
        "sum {c in CONSUMERS} consumer_weight[c] * bus_weight[consumer_bus[c]]",
        (weights.consumer[c] * bus[n] for c, n in market.consumers.items()),
    )
    yield _whole(
        "line ends",
        "sum {l in LINES} line_weight[l] * (bus_weight[from_bus[l]] + 2 * bus_weight[to_bus[l]])",
        (weights.line[name] * (bus[line.start] + 2 * bus[line.end]) for name, line in lines),
    )
    yield limits("susceptance", "line", "l in LINES", {name: line.susceptance for name, line in lines})
    yield limits("capacity", "line", "l in LINES", {name: line.capacity for name, line in lines})
    for name in ("ramp_up", "ramp_down"):
        yield limits(name, "unit", "u in UNITS", {u: getattr(unit, name) / market.scale.hours for u, unit in units})
    for name, ramps in (("RAMPS_UP", market.ramps_up), ("RAMPS_DOWN", market.ramps_down)):
        yield _whole(name, f"sum {{(t,u) in {name}}} t * unit_weight[u]", (t * weights.unit[u] for t, u in ramps))
    if market.hydro:
        yield limits(
            "energy_limit",
            "unit",
            "u in UNITS",
            {u: market.units[u].energy_limit * market.scale.hours for u in market.hydro},
        )
    for name, value, default in (("offer_floor", market.floor, "-Infinity"), ("offer_cap", market.cap, "Infinity")):
        if name in declared:
            yield _whole(name, f"(if {name} <> {default} then {name})", [value] if math.isfinite(value) else [])


def _format_2_sums(market: Market, weights: _Weights) -> Iterator[_Sum]:
    features, bus, periods = market.features, weights.bus, market.periods
    if features.timed:
        yield _whole("period_hours", "period_hours", [market.scale.hours])
    if features.angle_limit_given:
        yield _whole("angle_limit", "angle_limit", [market.angle_limit])
    if features.must_run:
        text = "sum {u in UNITS, b in BLOCKS[t,u]} unit_weight[u] * must_run[t,u,b]"
        yield _Sum("must_run", text, {t: [weights.unit[b.holder] * b.least for b in market.supply[t]] for t in periods})
    if features.interconnectors:
        yield _Sum(
            "interconnectors",
            "sum {k in INTERCONNECTORS} (bus_weight[export_bus[k]] + 2 * bus_weight[import_bus[k]])\n"
            "    * (1 + forward_capacity[t,k] + 1.618 * reverse_capacity[t,k])",
            {
                t: [
                    (bus[b.start] + 2 * bus[b.end]) * (1 + b.capacity + 1.618 * b.reverse_capacity)
                    for b in named.values()
                ]
                for t, named in market.borders.items()
            },
        )
    if features.contracts:
        yield _whole(
            "contracts",
            "sum {(t,k) in CONTRACTS} (t + bus_weight[contract_bus[t,k]]) * contract_size[t,k]",
            ((t + bus[contract.bus]) * contract.size for t in periods for contract in market.contracts[t]),
        )


def _scenario_sums(market: Market, weights: _Weights) -> Iterator[_Sum]:
    if sharing := market.sharing:
        yield _whole(
            "cost blocks",
            "sum {(h,u,b) in COST_BLOCKS} (h + unit_weight[u])\n"
            "    * (1 + cost_size[h,u,b]) * (1.618 + marginal_cost[h,u,b])",
            ((h + weights.unit[u]) * (1 + b.size) * (1.618 + b.price) for (h, u, _), b in sharing.cost_blocks.items()),
        )
        yield _whole(
            "probabilities",
            "sum {t in PERIODS} t * t * (probability[scenario_of[t]] + hour_of[t])",
            (t * t * (sharing.probabilities[name] + hour) for t, (name, hour) in sharing.periods.items()),
        )
        rules = [sharing.quantum, 2 * sharing.must_offer_all, 3 * sharing.risk_weight, 5 * sharing.risk_share]
        yield _whole("rules", "quantity_tick + 2 * must_offer_all + 3 * risk_weight + 5 * risk_share", rules)
