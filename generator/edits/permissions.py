"""What a user's templates allow, as far as the market's own matrix cannot say. Who is paid what, which rows can bind
and which prices are equal is read from that matrix, where it is needed."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum

from ..ampl.rendering.library import Templates
from ..market.records import Index


class Reach(IntEnum):
    """How much of what is proved of the bundled model still holds."""

    NONE = 0  # the model is the bundled one
    COMPANY = 1  # the edits only add limits on the company's own output, or terms to its profit
    NETWORK = 2  # they also add market limits on flows or angles
    ANYTHING = 3


class OwnLimits(IntEnum):
    """What the edits ask of the company, and the operator does not know."""

    NONE = 0
    LINEAR = 1  # on its output, so that the market's LP can state them
    DISCRETE = 2  # on its output, with whole numbers or other rows that the market's LP lacks
    BEYOND_OUTPUT = 3  # on offers, prices or what others do


@dataclass(frozen=True)
class Edits:
    _reach: Reach = Reach.NONE
    _own_limits: OwnLimits = OwnLimits.NONE
    market_is_bundled: bool = True
    adds_to_the_profit: bool = False
    is_a_linear_market: bool = True  # the market's matrix, with the company's own limits, says all
    may_split_the_horizon: bool = True  # each part, rendered by itself, gives its share of the whole
    may_trust_the_form: bool = True  # the step from the audited conditions to the solved form is the bundled one
    touched: tuple[str, ...] = ()  # families of rows that were added, changed or removed
    slips: tuple[str, ...] = ()  # edits that do other than their author meant
    idle: dict[str, dict[Index, float]] = field(default_factory=dict)  # the slacks of added limits that cannot bind

    def reaching(self, reach: Reach, touched: Iterable[str]) -> "Edits":
        return replace(self, _reach=max(self._reach, reach), touched=tuple(sorted({*self.touched, *touched})))

    def in_effect(self, templates: Templates) -> Templates:
        """The bundled templates are quicker, if the user's come to the same."""
        return Templates() if self.model_is_bundled and self.may_trust_the_form else templates

    @property
    def model_is_bundled(self) -> bool:
        return self._reach == Reach.NONE

    @property
    def may_merge_buses(self) -> bool:
        """Whether the network forms prices as its shift factors say."""
        return self._reach <= Reach.COMPANY

    @property
    def may_use_staircases(self) -> bool:
        """Whether each block still answers to its bus's price and its unit's link value alone."""
        return self._reach <= Reach.NETWORK

    @property
    def every_clearing_is_an_answer(self) -> bool:
        """Otherwise a clearing must first be checked against the edited rows."""
        return self.may_use_staircases and self.company_fits_the_market and not self.adds_to_the_profit

    @property
    def may_bound_by_rents(self) -> bool:
        """Whether the first ranges follow with no LP."""
        return self.may_merge_buses and self.every_clearing_is_an_answer

    @property
    def blocks_follow_the_bundled_conditions(self) -> bool:
        return self.market_is_bundled or self.may_use_staircases

    @property
    def limits_the_company(self) -> bool:
        return self._own_limits > OwnLimits.NONE

    @property
    def company_fits_the_market(self) -> bool:
        return self._own_limits <= OwnLimits.LINEAR

    @property
    def company_limits_only_its_output(self) -> bool:
        return self._own_limits < OwnLimits.BEYOND_OUTPUT

    @property
    def concern_the_company(self) -> bool:
        return self.limits_the_company or self.adds_to_the_profit

    def usable_form(self, form: str) -> str:
        return "bigm" if form == "tight" and not self.may_use_staircases else form

    def notes(self, templates: Templates, form: str) -> list[str]:
        if templates.state_only_plants:
            return []
        notes = []
        if self.idle:
            notes.append(f"The limits that the templates add cannot bind in this case ({', '.join(self.idle)}).")
        if not self.model_is_bundled:
            slower = "" if self.is_a_linear_market else " They go beyond a linear market, so a MILP solves it, slowly."
            notes.append(f"The templates change the model ({', '.join(self.touched)}).{slower}")
        if self.usable_form(form) != form:
            notes.append("The bigm form is used in place of the tight one.")
        if not self.may_split_the_horizon:
            notes.append("The edits join the periods, so the horizon is not split.")
        if not self.may_trust_the_form:
            notes.append(
                f"The templates change how the {form} form states its pairs. Its optimum is not taken as proved."
            )
        return notes


def strictest(each: list[Edits]) -> Edits:
    """What the same templates allow in all of several markets. An added row may be empty in some of them."""
    return Edits(
        max(edits._reach for edits in each),
        max(edits._own_limits for edits in each),
        market_is_bundled=all(edits.market_is_bundled for edits in each),
        adds_to_the_profit=any(edits.adds_to_the_profit for edits in each),
        is_a_linear_market=all(edits.is_a_linear_market for edits in each),
        may_split_the_horizon=all(edits.may_split_the_horizon for edits in each),
        may_trust_the_form=all(edits.may_trust_the_form for edits in each),
        touched=tuple(dict.fromkeys(name for edits in each for name in edits.touched)),
        slips=tuple(slip for slip in each[0].slips if all(slip in edits.slips for edits in each)),
    )
