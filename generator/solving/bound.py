"""A limit on the profit, with what it rests on. `certificate.accept` decides whether it counts."""

from enum import Enum
from typing import NamedTuple


class Basis(Enum):
    WELFARE = "the welfare, by LP"  # the profit is welfare less rents; it needs no premise
    RELAXATION = "the LP relaxation"  # it needs proved ranges
    MULTIPLIERS = "the hours alone, under multipliers"  # it needs proved ranges; any multipliers will do
    SCAN = "a scan of the residual demand"  # it needs the bundled model, and one price
    QUOTAS = "the price-quota curves"  # likewise, and only the company's stores may join the periods
    BRANCHING = "branching on prices"  # it needs the bundled model, and proved ranges
    MATRIX = "branching on the matrix's prices"  # it needs a model that is a linear market
    SOS1 = "branching on the pairs"  # it needs no ranges, but the form as it was audited
    MILP = "the MILP"  # it needs proved ranges, no guessed big-M below them, and the form as it was audited
    NO_PLANTS = "a solve without the plants' starts and limits"  # they must be all that is added, and only cost
    FORESIGHT = "perfect foresight"  # a sum of bounds that were each accepted; it needs no premise
    PATH = "the longest path"  # it needs one price, and edits that only restrict the company
    SCENARIO_MODEL = "the scenario model"  # it needs the bundled model, no assumed range and no guessed big-M


class Bound(NamedTuple):
    value: float  # in working units
    periods: tuple[int, ...]
    basis: Basis
    by: str = ""  # the solver that computed it, if one did

    @property
    def source(self) -> str:
        return f"{self.basis.value} ({self.by})" if self.by else self.basis.value
