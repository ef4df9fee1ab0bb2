"""Looks for answers that depend on the style in which a market is written in AMPL.

    python benchmarks/styles.py [--seed S] [--markets N]

Each random market is written plainly and in a random mixture of other styles. Both must give the same profit, with and
without a floor and a cap, and the offers must earn what is guaranteed. The exit code is 1 if anything is found.
"""

import argparse
import logging
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pricemaker as pm

COSTS = ("plain", "blocks", "fuel", "epigraph")
HABITS = ("cost variable", "bounds as rows", "scaled rows", "negated rows", "maximising", "parts not named")


class Market:
    """Units of two blocks each serve a load in each period. The first unit or two are the firm's."""

    def __init__(self, seed):
        chance = random.Random(f"styles {seed}")
        self.periods, self.firm = chance.choice([1, 2]), chance.choice([1, 2])
        self.units = []
        for _ in range(self.firm + chance.choice([2, 3])):
            cost = chance.randint(5, 60) - chance.choice([0, 0, 0, 70]) + chance.random() / 2
            self.units.append((chance.randint(10, 40), chance.randint(10, 40), round(cost, 2), round(cost + 9.3, 2)))
        others = sum(first + second for first, second, *_ in self.units[self.firm :])
        self.loads = [round(others * chance.uniform(0.4, 0.97), 1) for _ in range(self.periods)]
        self.value = chance.choice([None, 150])  # with none, the load is fixed
        self.ramp = chance.choice([None, 12]) if self.periods > 1 else None
        self.limits = [{}, chance.choice([{"offer_cap": 40}, {"offer_floor": 0}, {"offer_floor": 3, "offer_cap": 35}])]

    def written(self, costs, habits):
        """The text, and what `--company` names."""
        lines = [f"set T := 1..{self.periods}; set G := 1..{len(self.units)}; set FIRM := 1..{self.firm};"]
        lines += ["param size {G, 1..2}; param price {G, 1..2}; param load {T};"]
        rows = []

        def variable(name, indexing, member, low, high):
            if "bounds as rows" not in habits:
                lines.append(f"var {name} {{{indexing}}} >= {low}{f', <= {high}' if high else ''};")
                return
            lines.append(f"var {name} {{{indexing}}};")
            rows.append((f"{name}_low", indexing, member, ">=", low))
            if high:
                rows.append((f"{name}_high", indexing, member, "<=", high))

        each, of_blocks, whole = "t in T, g in G", "t in T, g in G, b in 1..2", "size[g,1] + size[g,2]"
        parts = []
        if costs == "plain":
            variable("x", of_blocks, "x[t,g,b]", "0", "size[g,b]")
            output, cost = "sum {b in 1..2} x[%s,g,b]", "sum {b in 1..2} price[g,b] * x[t,g,b]"
        elif costs == "epigraph":
            variable("p", each, "p[t,g]", "0", whole)
            lines.append("var paid {T, G};")
            kink = "(if b = 2 then (price[g,1] - price[g,2]) * size[g,1])"
            rows.append(("piece", of_blocks, "paid[t,g]", ">=", f"price[g,b] * p[t,g] + {kink}"))
            output, cost, parts = "p[%s,g]", "paid[t,g]", ["{t in T, g in FIRM} paid[t,g]"]
        else:
            variable("x", of_blocks, "x[t,g,b]", "0", "size[g,b]")
            variable("p", each, "p[t,g]", "0", None)
            rows.append(("total", each, "p[t,g]", "=", "sum {b in 1..2} x[t,g,b]"))
            output, cost = "p[%s,g]", "sum {b in 1..2} price[g,b] * x[t,g,b]"
            parts = ["{t in T, g in FIRM, b in 1..2} x[t,g,b]"]
        if costs == "fuel":
            lines.append("var fuel {T, G};")
            rows.append(("burn", each, "4 * fuel[t,g]", "=", cost))
            cost = "4 * fuel[t,g]"
            parts.append("{t in T, g in FIRM} fuel[t,g]")
        total = f"sum {{{each}}} ({cost})"
        if self.value:
            variable("q", "t in T", "q[t]", "0", "load[t]")
            total += f" - sum {{t in T}} {self.value} * q[t]"
        rows.append(("balance", "t in T", "sum {g in G} " + output % "t", "=", "q[t]" if self.value else "load[t]"))
        if self.ramp:
            rows.append(("ramp", "g in FIRM", output % 2, "<=", f"{self.ramp} + " + output % 1))
        if "cost variable" in habits:
            lines.append("var z;")
            rows.append(("z_is", "", "z", "=", total))
            total = "z"
        lines.append(f"maximize welfare: -({total});" if "maximising" in habits else f"minimize cost: {total};")
        factor = (2.5 if "scaled rows" in habits else 1) * (-1 if "negated rows" in habits else 1)
        for name, indexing, left, relation, right in rows:
            relation = relation.translate(str.maketrans("<>", "><")) if factor < 0 else relation
            head = f"{name} {{{indexing}}}" if indexing else name
            lines.append(f"s.t. {head}: {factor} * ({left}) {relation} {factor} * ({right});")
        table = (f"{g} {b} {u[b - 1]} {u[b + 1]}" for g, u in enumerate(self.units, 1) for b in (1, 2))
        loads = (f"{t} {load}" for t, load in enumerate(self.loads, 1))
        lines += ["data;", f"param: size price := {'  '.join(table)};", f"param load := {'  '.join(loads)};"]
        sold = "{t in T, g in FIRM, b in 1..2} x[t,g,b]" if costs == "plain" else "{t in T, g in FIRM} p[t,g]"
        return "\n".join(lines), sold, [] if "parts not named" in habits else parts


def solved(folder, market, costs, habits, limits):
    """The result, and how its side came to be known."""
    text, sold, parts = market.written(costs, habits)
    Path(folder, "market.mod").write_text(text)
    given, side = {"company": [sold, *parts], "engine": "embedded"} | limits, "inferred"
    try:
        result = pm.solve(Path(folder, "market.mod"), **given)
    except pm.InputError as refusal:
        if "--sells or --buys" not in str(refusal):
            raise
        given, side = given | {"company": parts, "sells": sold}, "stated"
        result = pm.solve(Path(folder, "market.mod"), **given)
    return result, pm.clear(Path(folder, "market.mod"), result.offers, **given), side


def faults_in(seed, counts=None):
    market, chance, counts = Market(seed), random.Random(seed), Counter() if counts is None else counts
    costs, habits = COSTS[seed % len(COSTS)], [habit for habit in HABITS if chance.random() < 0.5]
    with tempfile.TemporaryDirectory() as folder:
        for limits in market.limits:
            label = f"{seed}, {costs}, {habits}, {limits}"
            plain, _, _ = solved(folder, market, "plain", (), limits)
            result, again, side = solved(folder, market, costs, habits, limits)
            is_tied = result.guaranteed_profit is None or result.guaranteed_profit < result.profit - 5
            counts.update([f"sides {side}", *["decided by a tie"] * is_tied])
            if (plain.status, result.status) != ("optimal", "optimal"):
                yield f"{label}: the statuses are {plain.status} and {result.status}"
            if abs(result.profit - plain.profit) > 2e-4 * abs(plain.profit) + 1e-3:
                yield f"{label}: the profit is {result.profit}, and written plainly {plain.profit}"
            if result.guaranteed_profit is None or again.profit < result.guaranteed_profit - 1e-3:
                yield f"{label}: {result.guaranteed_profit} is guaranteed, and its offers earn {again.profit}"
            if is_tied and not (limits or market.ramp):
                yield f"{label}: its offers are sure of only {result.guaranteed_profit} of {result.profit}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--markets", type=int, default=400)
    options, counts, found = parser.parse_args(), Counter(), 0
    logging.getLogger("pricemaker").addHandler(logging.NullHandler())
    for seed in range(options.seed, options.seed + options.markets):
        try:
            faults = list(faults_in(seed, counts))
        except pm.PricemakerError as error:
            faults = [f"{seed}: {error}"]
        found += len(faults)
        print(*faults, sep="\n", end="\n" * bool(faults), flush=True)
    print(
        f"{options.markets} markets ({', '.join(f'{n} {what}' for what, n in counts.most_common())}); {found} faults."
    )
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
