"""Markets drawn from a seed, for the hunt and for the tests."""

import contextlib
import math
import random

import pandas as pd

import pricemaker as pm

KINDS = ("mesh", "ramps", "angles", "limits", "negative", "per-period", "islands", "hydro-wind", "degenerate")
ADDITIONS = ("zones", "dc-lines", "closed", "contracts", "minimum", "initial", "quarters", "angle-limit", "mixture")
TABLES = ("units", "supply", "demand", "lines", "availability", "interconnectors", "contracts", "storage", "inflows")
POWERS_OF_STORES = ("power", "charge_power", "energy", "initial_energy", "final_energy", "inflow")
POWERS = ("quantity", "capacity", "susceptance", "ramp_up", "ramp_down", "energy_limit")
POWERS += ("reverse_capacity", "min_output", "initial_output", "min_stable_output")


def random_case(kind, seed, periods=None):
    """Four units and two consumers on four buses. Each kind adds one difficulty, and `degenerate` mixes many."""
    if kind in ADDITIONS:
        return with_additions(kind, seed, periods)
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
        angle_limit=math.pi if weak else None,
    )


def with_additions(kind, seed, periods=None):
    """A market of format 2. Draws that the case's own checks refuse are passed over."""
    chance = random.Random(f"{kind} {seed}")
    while True:
        with contextlib.suppress(pm.InputError):
            return _with_additions(kind, chance, periods)


def _with_additions(kind, chance, periods):
    def has(*kinds):
        return kind in kinds or (kind == "mixture" and chance.random() < 0.45)

    def between(low, high):
        return round(chance.uniform(low, high), 1)

    bases = {"initial": ["ramps", "limits"], "quarters": ["ramps", "hydro-wind"], "angle-limit": ["angles", "mesh"]}
    case = random_case(chance.choice(bases.get(kind, KINDS)), chance.randrange(10**6), periods)
    changes, units, hours = {"format": 2}, case.units.copy(), range(1, case.periods + 1)
    buses = sorted({*case.lines["from_bus"], *case.lines["to_bus"]})
    closes, zonal = has("closed"), has("zones", "closed")
    if zonal or has("dc-lines"):
        ends = [("1", "2"), ("2", "3"), ("3", "4"), ("4", "1")] if zonal else [chance.sample(buses, 2)]
        rows = [
            (f"B{i}", *pair, t, *(0.0 if closes and chance.random() < 0.4 else between(5, 30) for _ in range(2)))
            for i, pair in enumerate(ends)
            for t in hours
        ]
        columns = ["interconnector", "from_bus", "to_bus", "period", "capacity", "reverse_capacity"]
        changes |= {"interconnectors": pd.DataFrame(rows, columns=columns)} | ({"lines": None} if zonal else {})
    if has("contracts"):
        rows = [(t, chance.choice(case.demand["bus"].tolist()), between(-10, 25), between(20, 60)) for t in hours]
        changes["contracts"] = pd.DataFrame(rows, columns=["period", "bus", "quantity", "price"])
    if has("minimum"):
        units["min_output"] = [between(1, 8) if chance.random() < 0.6 else None for _ in range(len(units))]
    if has("initial"):
        units["initial_output"] = [between(0, 22) if chance.random() < 0.8 else None for _ in range(len(units))]
    if has("quarters"):
        changes["period_hours"] = chance.choice([0.25, 0.5, 2])
    if has("angle-limit"):
        changes["angle_limit"] = chance.choice(["none", 0.05, 1.0])
    return case.replace(units=units, **changes)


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
        angle_limit=math.pi,
    )


def pivotal_hour(seed):
    """One hour of the 24-bus system with weakened lines and a random company. Most demand bids the market's cap,
    which is up to 10,000 times a typical offer."""
    chance, day = random.Random(f"pivotal {seed}"), pm.load_case("rts24")
    demand = day.demand[day.demand["period"] == chance.randint(1, 24)].assign(period=1)
    top, load = chance.choice([300, 4000, 17_500, 70_000, 200_000]), chance.uniform(0.85, 1.1)
    demand["price"] = demand["price"].where(demand["block"] != "1", top)
    owned = chance.sample(list(day.units["unit"]), chance.randint(3, 12))
    weakened = [chance.uniform(0.4, 0.9) for _ in range(len(day.lines))]
    return day.replace(
        periods=1,
        units=day.units.assign(owner=["us" if unit in owned else "them" for unit in day.units["unit"]]),
        supply=day.supply.assign(price=[round(price * chance.uniform(0.9, 1.1), 2) for price in day.supply["price"]]),
        demand=demand.assign(quantity=(demand["quantity"] * load).round(2)),
        lines=day.lines.assign(capacity=(day.lines["capacity"] * weakened).round(1)),
        strategic_owner="us",
    )


def on_one_bus(case):
    """With no network, and nothing that joins the periods."""
    tables = {name: table.assign(bus="1") for name, table in tables_of(case).items() if "bus" in table}
    tables["units"] = tables["units"].drop(columns=["ramp_up", "ramp_down", "energy_limit"])
    return case.replace(**tables, lines=None, interconnectors=None)


def with_top_bids(case, factor):
    """The upper half of the bids, multiplied."""
    bids = case.demand["price"]
    return case.replace(demand=case.demand.assign(price=bids.where(bids < bids.median(), bids * factor)))


def in_other_units(case, per_mwh, mw):
    """The same market with every price and every power multiplied by a factor."""
    factors = {"price": per_mwh, "cost": per_mwh, "start_cost": per_mwh * mw} | dict.fromkeys(
        (*POWERS, *POWERS_OF_STORES), mw
    )

    def times(column, factor):
        return (
            column.map(lambda cell: cell * factor if isinstance(cell, float) else cell)
            if column.dtype == object
            else column * factor
        )

    tables = {
        name: table.assign(**{key: times(table[key], factor) for key, factor in factors.items() if key in table})
        for name, table in tables_of(case).items()
    }
    prices = {name: getattr(case, name) for name in ("offer_floor", "offer_cap", "offer_tick")}
    settings = {name: price * per_mwh for name, price in prices.items() if price is not None}
    return case.replace(**tables, **settings, quantity_tick=case.quantity_tick and case.quantity_tick * mw)


def shuffled(case, seed):
    return case.replace(**{name: table.sample(frac=1, random_state=seed) for name, table in tables_of(case).items()})


def tables_of(case):
    return {name: getattr(case, name) for name in TABLES if len(getattr(case, name))}
