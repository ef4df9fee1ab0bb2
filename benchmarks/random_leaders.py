"""A hunt over random leaders in a small pool, against an enumeration that uses no solver.

All data are whole numbers, so some best decision is whole too, and so is some best price.
Run `python benchmarks/random_leaders.py 200` for the first 200 seeds.
"""

import itertools
import math
import random
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pricemaker
from pricemaker.errors import NoLimit

_FAR = 10**6  # a price that stands for one with no limit
_GRID = {"ask": range(13), "size": range(6), "inflow": range(-2, 4)}
_MARKET = """\
set S := 1..2; set R := 1..3;
param ask default {cost}; param size default 3; param inflow default 0;
param price {{R}}; param most {{R}}; param load {{S}};
var own {{S}} >= 0, <= size;
var rival {{S, r in R}} >= 0, <= most[r];
var shed {{s in S}} >= 0, <= {may_shed} * load[s];
{sense} total: {sign} sum {{s in S}} (ask * own[s] + sum {{r in R}} price[r] * rival[s,r] + 14 * shed[s]);
s.t. balance {{s in S}}: own[s] + sum {{r in R}} rival[s,r] + shed[s] + inflow = load[s];
data;
param: price most := {rivals};
param load := 1 {loads[0]} 2 {loads[1]};
"""


class Drawn(NamedTuple):
    """`Drawn` is one random market with its leader."""

    cost: int
    rivals: list[tuple[int, int]]  # each price and size
    loads: list[int]
    may_shed: bool
    chosen: dict[str, bool]  # whether each of the leader's variables is integer
    upkeep: int
    highest_price: int | None  # in the first scenario
    maximises: bool  # the operator
    minimises: bool  # the leader

    def write(self, folder: Path) -> tuple[Path, Path]:
        rivals = " ".join(f"{at} {price} {size}" for at, (price, size) in enumerate(self.rivals, 1))
        sense, sign = ("maximize", "-") if self.maximises else ("minimize", "")
        fields = self._asdict() | {"rivals": rivals, "may_shed": int(self.may_shed), "sense": sense, "sign": sign}
        lines = [
            f"var {name} {'integer, ' * whole}>= {_GRID[name][0]}, <= {_GRID[name][-1]};"
            for name, whole in self.chosen.items()
        ]
        if self.highest_price is not None:
            lines.append(f"s.t. ceiling: {sign}balance[1].dual <= {self.highest_price};")
        sales = f"sum {{s in S}} s * (({sign}balance[s].dual - {self.cost}) * own[s] + {sign}balance[s].dual * inflow)"
        gain = f"{sales} - {self.upkeep} * (size + inflow)"
        lines.append(f"minimize loss: -({gain});" if self.minimises else f"maximize gain: {gain};")
        (folder / "market.mod").write_text(_MARKET.format(**fields))
        (folder / "leader.mod").write_text("\n".join(lines))
        return folder / "market.mod", folder / "leader.mod"

    def _earnings(self, scenario: int, ask: int, size: int, inflow: int) -> Iterator[int]:
        others = [*self.rivals, (14, self.may_shed * self.loads[scenario])]
        needed, ceiling = self.loads[scenario] - inflow, None if scenario else self.highest_price
        for price in (-_FAR, *range(15), _FAR):
            least = sum(most for asked, most in others if asked < price)
            most = sum(most for asked, most in others if asked <= price)
            for own in range(size * (ask < price), size * (ask <= price) + 1):
                if least <= needed - own <= most and (ceiling is None or price <= ceiling):
                    yield (price - self.cost) * own + price * inflow

    def best(self) -> float:
        """Return the largest gain. It is minus infinity if no decision is allowed, and infinity if it has no limit."""
        given = {"ask": self.cost, "size": 3, "inflow": 0}
        grids = [_GRID[name] if name in self.chosen else [value] for name, value in given.items()]
        best = max(
            sum((at + 1) * max(self._earnings(at, ask, size, inflow), default=-math.inf) for at in range(2))
            - self.upkeep * (size + inflow)
            for ask, size, inflow in itertools.product(*grids)
        )
        return math.inf if best > _FAR / 2 else best


def drawn(seed: int) -> Drawn:
    chance = random.Random(seed)
    return Drawn(
        chance.randint(1, 6),
        [(chance.randint(1, 12), chance.randint(1, 4)) for _ in range(3)],
        [chance.randint(2, 7), chance.randint(4, 11)],
        chance.random() < 0.7,
        {name: chance.random() < 0.4 for name in chance.sample([*_GRID], chance.randint(1, 3))},
        chance.randint(0, 9),
        chance.randint(2, 11) if chance.random() < 0.4 else None,
        chance.random() < 0.5,
        chance.random() < 0.3,
    )


def solved(problem: Drawn, folder: Path) -> float:
    """Return the gain that pricemaker proves, in the terms of `Drawn.best`."""
    market, leader = problem.write(folder)
    try:
        result = pricemaker.solve(market, leader=leader, engine="embedded", time_limit=20, out=folder / "result")
    except NoLimit:
        return math.inf
    except pricemaker.InputError as error:
        if "the problem is infeasible" not in str(error):
            raise
        return -math.inf
    return (-result.profit if problem.minimises else result.profit) if result.status == "optimal" else math.nan


if __name__ == "__main__":
    faults, kinds = 0, {"an optimum": 0, "no limit": 0, "infeasible": 0}
    for seed in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as folder:
            found, best = solved(drawn(seed), Path(folder)), drawn(seed).best()
        kinds[{math.inf: "no limit", -math.inf: "infeasible"}.get(best, "an optimum")] += 1
        if not math.isclose(found, best, abs_tol=1e-4):
            faults += 1
            print(f"Seed {seed}: {found}, where the enumeration gives {best}.")
    print(f"{faults} faults. The problems had {kinds}.")
    sys.exit(bool(faults))
