"""Markets that draw any combination of features, and the edges of each."""

import contextlib
import math
import random

import pandas as pd

import pricemaker as pm
from pricemaker.case.case import beyond_doubt

NETWORKS = ("one bus", "one bus", "mesh", "islands", "zones", "lines and a border")
LINES = {"mesh": ["AB", "BC", "CA", "BA"], "islands": ["AB"], "lines and a border": ["AB"]}
BORDERS = {"zones": ["AB", "BC"], "lines and a border": ["BC", "CA"]}


FIRST_SEED_WITH_STORES = 10_000  # from it on, markets also have stores or demand of the company's
FIRST_SEED_WITH_PLANTS = 20_000  # and from it on, starts and stable outputs instead


def mixed_case(seed):
    """Draws that the case's own checks refuse are passed over."""
    chance = random.Random(f"mixed {seed}")
    while True:
        with contextlib.suppress(pm.InputError):
            kind = (
                DrawWithPlants
                if seed >= FIRST_SEED_WITH_PLANTS
                else DrawWithStores
                if seed >= FIRST_SEED_WITH_STORES
                else Draw
            )
            return beyond_doubt(kind(chance).case())


class Draw:
    def __init__(self, chance):
        self.chance = chance
        self.periods = range(1, chance.choice([1, 1, 2, 3]) + 1)
        self.scenarios = [f"s{number}" for number in range(chance.choice([0, 0, 1, 2, 3]))]
        self.network = chance.choice(NETWORKS)
        self.buses = "A" if self.network == "one bus" else "ABC"
        self.is_coarse = self.has(0.6)  # round figures tie all the time
        self.zero_odds, self.absent_odds = (0.15 * self.has() for _ in range(2))
        self.shift = -30 * self.has(0.2)
        self.own = [f"Own{number}" for number in range(chance.choice([1, 1, 2]))]
        self.rivals = [f"Rival{number}" for number in range(chance.randint(1, 3))]

    def has(self, odds=0.3):
        return self.chance.random() < odds

    def between(self, low, high, step=10):
        if self.is_coarse:
            return float(step * self.chance.randint(-(-low // step), high // step))
        return round(self.chance.uniform(low, high), 1)

    def size(self, low, high, step=10):
        return 0.0 if self.has(self.zero_odds) else self.between(low, high, step)

    def present(self):
        """The scenarios and periods in which someone takes part."""
        scenarios = [name for name in self.scenarios or [None] if not self.has(self.absent_odds)]
        return [(name, t) for name in scenarios for t in self.periods if not self.has(self.absent_odds)]

    def units(self):
        names = self.own + self.rivals
        table = {"unit": names, "bus": self.chance.choices(self.buses, k=len(names))}
        table["owner"] = ["us" if name in self.own else "them" for name in names]
        ranges = {"ramp_up": (4, 20), "ramp_down": (4, 20), "initial_output": (0, 24)} if self.has(0.4) else {}
        ranges |= {"min_output": (2, 12)} if self.has() else {}
        ranges |= {"energy_limit": (10, 60)} if self.has(0.2) else {}
        for column, ends in ranges.items():
            table[column] = [self.size(*ends, step=2) if self.has(0.6) else None for _ in names]
        return pd.DataFrame(table)

    def supply(self):
        blocks = range(1, self.chance.choice([1, 2]) + 1)
        rows = [
            (unit, None, t, block, self.size(10, 40), self.between(10, 40) + self.shift)
            for unit in self.own
            for t in self.periods
            for block in blocks
            if not self.has(self.absent_odds)
        ]
        rows += [
            (unit, *when, block, self.size(10, 40), self.between(10, 40 * block) + self.shift)
            for unit in self.rivals
            for when in self.present()
            for block in blocks
        ]
        return pd.DataFrame(rows, columns=["unit", "scenario", "period", "block", "quantity", "price"])

    def demand(self):
        rows = [
            (f"Town{number}", bus, *when, block, self.size(10, 50), self.between(*bids))
            for number, bus in enumerate(self.chance.choices(self.buses, k=self.chance.choice([1, 2])))
            for when in self.present()
            for block, bids in ((1, (90, 120)), (2, (20, 60)))
        ]
        return pd.DataFrame(rows, columns=["consumer", "bus", "scenario", "period", "block", "quantity", "price"])

    def lines(self):
        strength = self.chance.choice([1, 1, 1, 0.02])
        rows = [
            (f"L{number}", *ends, strength * self.between(150, 600), None if self.has() else self.between(10, 40))
            for number, ends in enumerate(LINES.get(self.network, []))
        ]
        return pd.DataFrame(rows, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"])

    def borders(self):
        rows = [
            (ends, *ends, name, t, self.size(10, 30), self.size(10, 30))
            for ends in BORDERS.get(self.network, [])
            for name in self.scenarios or [None]
            if not self.has(self.absent_odds)
            for t in self.periods
        ]
        columns = ["interconnector", "from_bus", "to_bus", "scenario", "period", "capacity", "reverse_capacity"]
        return pd.DataFrame(rows, columns=columns) if rows else None

    def availability(self):
        rows = [(unit, t, self.size(20, 100) / 100) for unit in (self.own[0], self.rivals[0]) for t in self.periods]
        return pd.DataFrame(rows, columns=["unit", "period", "factor"]) if self.has(0.2) else None

    def contracts(self, demand):
        buses = list(demand["bus"]) or ["A"]
        rows = [(t, self.chance.choice(buses), self.between(-10, 30), self.between(20, 60)) for t in self.periods]
        return pd.DataFrame(rows, columns=["period", "bus", "quantity", "price"]) if self.has() else None

    def settings(self, prices):
        """A floor or a cap often lies exactly on another's price."""
        choice = self.chance.choice
        floor, cap = sorted(choice([*prices, 0.0, 55.0]) for _ in range(2))
        floor, cap = choice([(None, None)] * 4 + [(floor, None), (None, cap), (floor, cap), (cap, cap)])
        settings = {"offer_floor": floor, "offer_cap": cap, "offer_tick": choice([0.01, 0.01, 0.1, 1])}
        settings |= {"period_hours": choice([1, 1, 1, 0.25, 2]), "angle_limit": choice([math.pi, math.pi, "none", 1.0])}
        if self.scenarios or self.has():
            settings |= {"max_steps": choice([None, 1, 2, 3]), "quantity_tick": choice([None, None, 0.1, 5, 7])}
        if self.scenarios:
            weights = pd.Series([choice([0, 1, 1, 2, 5]) for _ in self.scenarios]) + 1e-9 * self.has()
            chances = weights / weights.sum() if weights.sum() else None
            settings["scenarios"] = pd.DataFrame({"scenario": self.scenarios, "probability": chances})
            settings |= {"risk_weight": choice([0, 0, 0.5, 1]), "risk_share": 0.4}
        return settings

    def case(self):
        supply, demand = self.supply(), self.demand()
        return pm.Case(
            self.units(),
            supply,
            demand,
            self.lines(),
            self.availability(),
            interconnectors=self.borders(),
            contracts=self.contracts(demand),
            strategic_owner="us",
            periods=len(self.periods),
            format=2,
            **self.settings([*supply["price"], *demand["price"]]),
        )


class DrawWithStores(Draw):
    def __init__(self, chance):
        super().__init__(chance)
        self.periods = range(1, chance.choice([1, 2, 2, 3, 3]) + 1)
        self.scenarios = self.scenarios if self.has(0.6) else []
        self.shift = -30 * self.has(0.4)

    def store(self, name, owner):
        choice, energy = self.chance.choice, self.size(10, 40)
        store = {
            "storage": name,
            "bus": choice(self.buses),
            "owner": owner,
            "power": self.size(10, 20),
            "energy": energy,
        }
        store |= {"charge_power": choice([None, None, 0.0, self.size(10, 30)]), "cost": choice([None, 2.0, 10.0, -1.0])}
        store |= {f"{way}_efficiency": choice([None, 0.9, 0.5]) for way in ("charge", "discharge")}
        store |= {"initial_energy": choice([None, None, "cyclic", energy / 2, energy])}
        return store | {
            "final_energy": choice([None, None, 0.0, energy / 2]),
            "standing_loss": choice([None, None, 0.1]),
        }

    def case(self):
        plain, choice = super().case(), self.chance.choice
        owners = choice([[], ["us"], ["us"], ["us"], ["them"], ["us", "them"], ["us", "us"]])
        stores = [self.store(f"Store{number}", owner) for number, owner in enumerate(owners)]
        inflows = [(store["storage"], t, self.size(0, 20)) for store in stores if self.has() for t in self.periods]
        bought = [
            ("Works", bus, t, block, self.size(10, 20), self.between(10, 90) + self.shift, "us")
            for bus in [choice(self.buses)] * (not stores or self.has())
            for t in self.periods
            for block in range(1, choice([1, 2]) + 1)
        ]
        columns = ["consumer", "bus", "period", "block", "quantity", "price", "owner"]
        demand = [plain.demand.astype(object), *[pd.DataFrame(bought, columns=columns, dtype=object)] * bool(bought)]
        has_no_plant = ("us" in owners or bought) and self.has()
        return plain.replace(
            units=plain.units.assign(owner="them") if has_no_plant else plain.units,
            demand=pd.concat(demand, ignore_index=True),
            storage=pd.DataFrame(stores) if stores else None,
            inflows=pd.DataFrame(inflows, columns=["storage", "period", "inflow"]) if inflows else None,
            format=3,
        )


class DrawWithPlants(Draw):
    def __init__(self, chance):
        super().__init__(chance)
        self.periods = range(1, chance.choice([2, 3, 3]) + 1)

    def units(self):
        table, choice = super().units(), self.chance.choice
        columns = {"min_stable_output": [None, 4, 10], "start_cost": [None, 50, 200], "min_up_hours": [None, 2]}
        columns |= {"min_down_hours": [None, 2], "initial_hours": [None, 1]}
        is_own = table["owner"] == "us"
        return table.assign(
            **{name: [choice(values) if own else None for own in is_own] for name, values in columns.items()}
        )
