"""Small markets for tests: written out by hand, or drawn from a seed."""

import io
import json
import random
from pathlib import Path

import pandas as pd

import pricemaker as pm

ROOT = Path(__file__).parent.parent
MARKETS = ROOT / "tests" / "markets"
EXAMPLES = ROOT / "docs" / "examples"
KINDS = ("mesh", "ramps", "angles", "limits", "negative", "per-period", "islands", "hydro-wind", "degenerate")


def expected(folder, key="profit"):
    return json.loads((folder / "expected.json").read_text())[key]


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def table(text):
    return pd.read_csv(io.StringIO(text.strip()), skipinitialspace=True, dtype=str, keep_default_na=False)


def case(units, supply, demand, lines=None, availability=None, periods=1, **settings):
    tables = [None if text is None else table(text) for text in (units, supply, demand, lines, availability)]
    return pm.Case(*tables, strategic_owner="us", periods=periods, **settings)


def solve(source, **options):
    return pm.solve(source, **({"engine": "embedded"} | options))


def random_case(kind, seed, periods=None):
    """Four units and two consumers on four buses. Each kind adds one difficulty, and `degenerate` mixes many."""
    chance = random.Random(f"{kind} {seed}")
    wild = kind == "degenerate"

    def has(*kinds, odds=0.3):
        return kind in kinds or (wild and chance.random() < odds)

    def between(low, high):
        return chance.randint(low // 10, high // 10) * 10.0 if wild else round(chance.uniform(low, high), 1)

    def size(low, high):
        return 0.0 if wild and chance.random() < 0.15 else between(low, high)

    periods = periods or (3 if has("ramps", "limits", "hydro-wind") else 2)
    ramps, shift, weak = has("ramps", "limits"), -30 * has("negative"), has("angles")
    ends = [(1, 2), (3, 4), (2, 1)] if has("islands") else [(1, 2), (2, 3), (3, 4), (4, 1), (2, 1)]
    lines = [
        (f"L{i}", *pair, between(20, 60) / 10 if weak else between(150, 600), None if has() else between(10, 40))
        for i, pair in enumerate(ends)
    ]
    water = has("hydro-wind")
    units = [
        (
            f"G{i}",
            chance.randint(1, 4),
            "us" if i < 2 else "them",
            *(size(10, 20) if ramps and chance.random() < 0.8 else None for _ in range(2)),
            size(20, 70) if water and i % 2 and chance.random() < 0.8 else None,
        )
        for i in range(4)
    ]
    supply = [
        (f"G{i}", t, block, size(10, 40), between(10, 30) * (1 + (i > 1) * block / 2) + shift)
        for i in range(4)
        for t in (range(1, periods + 1) if has("per-period") else [None])
        for block in (1, 2)
    ]
    demand = [
        (f"D{i}", bus, t, block, size(10, 40), between(*bids))
        for i, bus in enumerate(chance.choices(range(1, 5), k=2))
        for t in range(1, periods + 1)
        for block, bids in ((1, (90, 120)), (2, (20, 60)))
    ]
    wind = [(unit, t, size(10, 100) / 100) for unit in ("G0", "G2") for t in range(1, periods + 1)] * has("hydro-wind")
    limits = chance.choice([(0, 40), (None, 50), (30, None), (20, 20)]) if has("limits") else (None, None)
    return pm.Case(
        pd.DataFrame(units, columns=["unit", "bus", "owner", "ramp_up", "ramp_down", "energy_limit"]),
        pd.DataFrame(supply, columns=["unit", "period", "block", "quantity", "price"]),
        pd.DataFrame(demand, columns=["consumer", "bus", "period", "block", "quantity", "price"]),
        pd.DataFrame(lines, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"]),
        pd.DataFrame(wind, columns=["unit", "period", "factor"]),
        strategic_owner="us",
        periods=periods,
        offer_floor=limits[0],
        offer_cap=limits[1],
    )


def wide_case(seed):
    """One hour on a ring of ten buses with chords. Few limits can bind, so most prices are bounded without an LP."""
    chance = random.Random(f"wide {seed}")

    def between(low, high):
        return round(chance.uniform(low, high), 1)

    ends = [(n, n % 10 + 1) for n in range(1, 11)] + [chance.sample(range(1, 11), 2) for _ in range(3)]
    limited, strength = chance.sample(range(len(ends)), chance.randint(1, 4)), chance.choice([100, 100, 5])
    shift, cap = chance.choice([0, 0, -40]), chance.choice([None, None, 45])
    lines = [
        (f"L{i}", *pair, strength * between(1, 6), between(5, 40) if i in limited else None)
        for i, pair in enumerate(ends)
    ]
    units = [(f"G{i}", chance.randint(1, 10), "us" if i < 3 else "them") for i in range(8)]
    supply = [
        (unit, block, between(10, 30), between(10, 30) * (1 + (owner == "them") * block / 2) + shift)
        for unit, _, owner in units
        for block in (1, 2)
    ]
    demand = [
        (f"D{i}", bus, 1, block, between(10, 40), between(*bids))
        for i, bus in enumerate(chance.choices(range(1, 11), k=5))
        for block, bids in ((1, (90, 120)), (2, (20, 60)))
    ]
    return pm.Case(
        pd.DataFrame(units, columns=["unit", "bus", "owner"]),
        pd.DataFrame(supply, columns=["unit", "block", "quantity", "price"]),
        pd.DataFrame(demand, columns=["consumer", "bus", "period", "block", "quantity", "price"]),
        pd.DataFrame(lines, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"]),
        strategic_owner="us",
        periods=1,
        offer_cap=cap,
    )
