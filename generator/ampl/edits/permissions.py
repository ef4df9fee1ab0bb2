"""What a user's templates allow. Other modules ask these questions, and never what kind of edit was made."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum

from ...market.records import Index
from ..rendering.library import Templates


class Reach(IntEnum):
    NONE = 0  # the model is the bundled one
    COMPANY = 1  # the edits only add limits on the company's own output
    NETWORK = 2  # they also add market limits on flows or angles
    ANYTHING = 3


@dataclass(frozen=True)
class Edits:
    _reach: Reach = Reach.NONE
    touched: tuple[str, ...] = ()  # families of rows that were added, changed or removed
    company_fits_the_market: bool = True  # its limits can be stated in the market's LP
    company_may_ask_the_price: bool = True  # with free offers, so that its duals are zero
    may_split_the_horizon: bool = True
    may_trust_the_form: bool = True  # the step from the audited conditions to the solved form is the bundled one
    market_is_bundled: bool = True
    adds_to_the_profit: bool = False
    limits_the_company: bool = False
    company_limits_only_its_output: bool = True  # and not offers, prices or what others do
    warnings: tuple[str, ...] = ()
    is_paid_beyond_energy: bool = False  # by the duals of rows that it shares
    holds_positions: bool = False  # its profit has terms that are settled at a price
    is_a_linear_market: bool = True  # the market's matrix, with the company's own limits, says all
    only_plants: bool = False  # the user edited nothing, and these are the limits of the case's own plants
    idle: dict[str, dict[Index, float]] = field(
        default_factory=dict
    )  # added limits that cannot bind, with their slacks

    def reaching(self, reach: Reach, touched: Iterable[str]) -> "Edits":
        return replace(self, _reach=max(self._reach, reach), touched=tuple(sorted({*self.touched, *touched})))

    def in_effect(self, templates: Templates) -> Templates:
        """The bundled templates are quicker, if the user's come to the same."""
        return Templates() if self.model_is_bundled and self.may_trust_the_form else templates

    @property
    def _company_is_plain(self) -> bool:
        """Its profit is price x output less cost, and an LP can keep its limits."""
        return self.company_fits_the_market and not self.adds_to_the_profit and not self.is_paid_beyond_energy

    @property
    def concern_the_company(self) -> bool:
        return self.limits_the_company or self.adds_to_the_profit

    @property
    def model_is_bundled(self) -> bool:
        return self._reach == Reach.NONE

    @property
    def may_merge_buses(self) -> bool:
        """Whether the network forms prices as its shift factors say."""
        return self._reach <= Reach.COMPANY

    @property
    def may_bound_by_rents(self) -> bool:
        """Whether the first ranges follow with no LP."""
        return self._reach <= Reach.COMPANY and self._company_is_plain

    @property
    def may_price_the_links(self) -> bool:
        """Whether a coupled subproblem may be cut into bundled hours, with multipliers on all else."""
        return self.may_bound_by_rents and self.may_trust_the_form

    @property
    def may_use_staircases(self) -> bool:
        """Whether each block still answers to its bus's price and its unit's link value alone."""
        return self._reach <= Reach.NETWORK

    @property
    def may_drop_idle_links(self) -> bool:
        return self._reach <= Reach.NETWORK

    @property
    def every_clearing_is_an_answer(self) -> bool:
        """Otherwise a clearing must first be checked against the edited rows."""
        return self._reach <= Reach.NETWORK and self._company_is_plain

    @property
    def blocks_follow_the_bundled_conditions(self) -> bool:
        return self.market_is_bundled or self._reach <= Reach.NETWORK

    def usable_form(self, form: str) -> str:
        return "bigm" if form == "tight" and not self.may_use_staircases else form

    def notes(self, form: str) -> list[str]:
        if self.only_plants:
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
        return [*notes, *self.warnings]


def strictest(each: list[Edits]) -> Edits:
    """What the same templates allow in all of several markets. An added row may be empty in some of them."""
    flags = {
        flag.name: (all if flag.default else any)(getattr(edits, flag.name) for edits in each)
        for flag in fields(Edits)
        if isinstance(flag.default, bool)  # its default is what holds in the bundled model
    }
    names = tuple(dict.fromkeys(name for edits in each for name in edits.touched))
    warnings = tuple(warning for warning in each[0].warnings if all(warning in edits.warnings for edits in each))
    return replace(Edits(max(edits._reach for edits in each), names, warnings=warnings), **flags)  # type: ignore[arg-type]
