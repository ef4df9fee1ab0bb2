"""One run of a sweep over equilibria."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ...case import views
from ...case.case import Case
from ...case.companies import Names, listed_names, strategic_owners
from ...case.transfers import Transfer, read_transfer, transferred
from ...defaults import CONDUCTS
from ...errors import InputError, check_choice, check_type
from ..equilibria import equilibrium
from .resuming import Row
from .run import row_or_failure
from .variations import Variation, vary

Transfers = str | Mapping[str, str] | Iterable[str | Mapping[str, str]]
_OF_THE_SUMMARY = ["price", "truthful_price", "profit", "truthful_profit", "consumers_pay", "welfare_lost", "seconds"]
EQUILIBRIUM_FIGURES = [*_OF_THE_SUMMARY[:-1], "withheld_mwh", "deviation_bound", "seconds"]


def equilibrium_axes(cases: list[Case], conduct: Names | None, transfer: Transfers | None) -> dict[str, list[Any]]:
    """The market as it is comes first, so that each transfer has something to be compared with."""
    check_type("conduct", conduct, Iterable | None, "a name or a list of names")
    check_type("transfer", transfer, Iterable | None, "a text, a dict or a list of them")
    conducts = [CONDUCTS[0]] if conduct is None else [conduct] if isinstance(conduct, str) else list(conduct)
    for each in conducts:
        check_choice("conduct", each, CONDUCTS)
    given = [transfer] if isinstance(transfer, str | Mapping) else transfer or []
    return {"transfer": [(), *(read_transfer(each, cases) for each in given)], "conduct": conducts}


def named_companies(cases: list[Case], strategic: Names | None, transfers: list[Transfer]) -> list[str] | None:
    buyers = {buyer for transfer in transfers for _, buyer in transfer}
    return None if strategic is None else listed_names("strategic", strategic, buyers.union(*map(views.owners, cases)))


def refuse_options_of_a_solve(**options: object) -> None:
    if names := [name for name, given in options.items() if given is not None]:
        raise InputError(f"{names[0]}: it is for one company's solve, and does not go with a sweep of equilibria.")


@dataclass(frozen=True)
class EquilibriumRun:
    case: Case
    variation: Variation
    strategic: list[str] | None
    time_limit: float | None

    def __call__(self) -> Row:
        return row_or_failure(self._row)

    def _row(self) -> Row:
        transfer = self.variation["transfer"]
        case = transferred(self.case, transfer) if transfer else self.case
        names = strategic_owners(case, self._companies_in(case, dict(transfer)))
        case = vary(case, self.variation | {"strategic_owner": case.strategic_owner}, names)
        result = equilibrium(case, names, self.variation["conduct"], time_limit=self.time_limit, jobs=1)
        return {key: result.summary[key] for key in ("status", *_OF_THE_SUMMARY)} | {
            "withheld_mwh": float(result.companies["withheld_mwh"].sum()),
            "deviation_bound": float(result.companies["deviation_bound"].max(skipna=False)),
            "strategic": ",".join(names),
            "message": " ".join(result.summary["notes"]),
        }

    def _companies_in(self, case: Case, buyers: dict[str, str]) -> list[str] | None:
        """Whoever buys a whole company takes its place."""
        if self.strategic is None:
            return None
        before, after = views.owners(self.case), views.owners(case)
        names = [buyers.get(name, name) if name in before else name for name in self.strategic]
        return [name for name in names if name in after]
