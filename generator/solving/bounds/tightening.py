"""Narrow the ranges: push each price and flow as far as the LP relaxation lets it go while the profit stays high."""

import math

import numpy as np

from ...ampl.rendering.staircases import Staircase
from ...market.islands import narrow_prices_around, price_zones, release_slack_limits
from ...market.ranges import BORDER_PAIRS, LINK_PAIRS, NETWORK_PAIRS, round_up, with_margin
from ...market.records import Index
from ...runtime.deadline import Deadline
from .corner_lp import CornerLP
from .tight_model import Built, TightModel

FEW_BINARIES = 40  # a solver ends such a MILP sooner than another round would
_WORTH_ANOTHER_ROUND = 0.85  # the share of binaries that a round must get below, or the next gains less
_MOST_ROUNDS = 12  # only a guard: rounds stop by themselves long before
_REFERENCES = 2  # prices probed in an island; the rest follow from them through the shift factors

Zone = list[Staircase]  # staircases whose prices are proved equal


def tighten(model: TightModel, least_profit: float, deadline: Deadline) -> Built:
    """Keeps every point of the model that earns `least_profit`, and returns the last model built."""
    built, thorough = model.build(), model.islands is None or bool(model.ranges.linked_units(model.market))
    for number in range(_MOST_ROUNDS):
        if deadline.expired or (number > 0 and built.binaries <= FEW_BINARIES):
            break
        before = built.binaries
        probed_every_price = _Round(model, built, least_profit, deadline, first=number == 0).run(thorough)
        built = model.build()
        if built.binaries >= _WORTH_ANOTHER_ROUND * before:
            if probed_every_price:
                break
            thorough = True
    return built


def first_round(model: TightModel, least_profit: float, deadline: Deadline) -> None:
    """Its LP keeps the network sparse, which pays while many limits can have a price."""
    _Round(model, model.build(), least_profit, deadline, first=True).run(thorough=False)


def _is_network_pair(family: str) -> bool:
    return family.removesuffix("_slack_off").removesuffix("_dual_off") in NETWORK_PAIRS


class _Round:
    """All that is proved on one relaxation."""

    def __init__(self, model: TightModel, built: Built, least_profit: float, deadline: Deadline, first: bool) -> None:
        self.model, self.ranges, self.built, self.first = model, model.ranges, built, first
        # The first big-M values of the network are so large that their rows only slow the LP down.
        matrix = built.matrix.with_rows(~built.matrix.row_mask(_is_network_pair)) if first else built.matrix
        self.lp = CornerLP(matrix.with_cutoff(with_margin(least_profit)), model.market, built.stairs, deadline)

    def run(self, thorough: bool) -> bool:
        """Whether every price was probed. While few limits can bind, a few prices and those duals fix the rest."""
        if self.first and not thorough:
            self._narrow_from_references()
            self._release_limits()
        zones = self._zones()
        if not thorough and 0 < 2 * len(self._priced()) < len(zones):
            self._narrow_duals(NETWORK_PAIRS)
            self._narrow_from_references()
            return False
        self._narrow_levels([zone for zone in zones if not self.first or any(stair.steps for stair in zone)])
        self._release_by_prices()
        self._narrow_duals(NETWORK_PAIRS | LINK_PAIRS | BORDER_PAIRS)
        return True

    def _priced(self) -> list[tuple[str, Index]]:
        """The network's duals that can still be positive."""
        return [(dual, i) for dual in NETWORK_PAIRS.values() for i, (_, high) in self.ranges[dual].items() if high > 0]

    def _limit(self, dual: str, index: Index) -> float:
        return self.model.market.lines[index[1]].capacity if dual.startswith("flow") else self.model.market.angle_limit

    def _zones(self) -> list[Zone]:
        """The largest first. Limits released since the staircases were built join some of them."""
        model, stairs = self.model, self.built.stairs
        zones = [[stair] for stair in stairs.all if stair.unit or model.islands is None]
        for t in model.market.periods:
            for buses in price_zones(model.islands or [], self.ranges, t):
                zones.append(list({s.number: s for s in (stairs.of_bus[t, bus] for bus in buses)}.values()))
        return sorted(zones, key=lambda zone: sum(stair.net_supply[0] - stair.net_supply[-1] for stair in zone))

    def _narrow_from_references(self) -> None:
        """Probe the network's whole rent and a few prices of each island. The other prices follow with no LP."""
        priced, zones, rent = self._priced(), self._zones(), 0.0
        if priced:
            limits = np.array([self._limit(*dual) for dual in priced])
            rent = round_up(self.lp.most([self.lp.column(*dual) for dual in priced], limits))
            for (dual, index), limit in zip(priced, limits.tolist(), strict=True):
                self.ranges.narrow(dual, index, high=round_up(rent / limit) if limit else math.inf)
        for t in self.model.market.periods:
            for island in self.model.islands or []:
                references = [z for z in zones if z[0].period == t and z[0].buses[0] in island.buses][:_REFERENCES]
                self._narrow_levels(references)
                for zone in references:
                    narrow_prices_around(island, self.ranges, t, zone[0].buses[0], rent)
        self._release_by_prices()
        self.lp.cap(priced, [self.ranges.most(*dual) for dual in priced])

    def _narrow_levels(self, zones: list[Zone]) -> None:
        for sign in (-1, 1):  # all lows, then all highs: each LP then starts near its answer
            for zone in zones:
                self._narrow_level(zone, sign)

    def _narrow_level(self, zone: Zone, sign: int) -> None:
        t, ranges, lp = zone[0].period, self.ranges, self.lp
        end = max(stair.top if sign > 0 else -stair.bottom for stair in zone)
        most = round_up(lp.furthest(lp.column("level", (t, zone[0].number)), sign, end))
        for stair in zone if most < end else ():
            name, members = ("faced_price", [stair.unit]) if stair.unit else ("price", stair.buses)
            for member in members:
                ranges.narrow(name, (t, member), stair.bottom, stair.top)
                ranges.narrow(name, (t, member), **({"high": most} if sign > 0 else {"low": -most}))
            lp.confine(stair, *ranges[name][t, members[0]])

    def _release_by_prices(self) -> None:
        if self.model.islands is not None and self._priced():
            release_slack_limits(self.model.market, self.model.islands, self.ranges)

    def _release_limits(self) -> None:
        """Each limit out of reach ties the prices closer together, which may put others out of reach."""
        before = math.inf
        while 0 < len(priced := self._priced()) < before:
            before = len(priced)
            for stair in self.built.stairs.all:
                self.lp.confine(stair, *self.ranges["price"][stair.period, stair.buses[0]])
            self.lp.forget()
            for dual, index in priced:
                self._release_if_unreached(dual, index)

    def _release_if_unreached(self, dual: str, index: Index) -> None:
        (kind, side, _), limit = dual.split("_"), self._limit(dual, index)
        if round_up(self.lp.furthest(self.lp.column(kind, index), 1 if side == "max" else -1, limit)) < limit:
            self.ranges.narrow(dual, index, high=0.0)
            self.lp.cap([(dual, index)], [0.0])

    def _narrow_duals(self, pairs: dict[str, str]) -> None:
        ranges, lp = self.ranges, self.lp
        for pair, dual in pairs.items():
            for index in self.built.matrix.columns.get(pair, {}):
                if pair in NETWORK_PAIRS and ranges.most(dual, index) > 0:
                    self._release_if_unreached(dual, index)
                if (most := ranges.most(dual, index)) > 0:
                    ranges.narrow(dual, index, high=round_up(lp.furthest(lp.column(dual, index), 1, most)))
                most = ranges.most(dual, index)
                lp.cap([(dual, index), (pair, index)], [most, float(most > 0)])
