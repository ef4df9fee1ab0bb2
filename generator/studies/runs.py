"""One run of a sweep: its changes to the case, its solve, and its row. A worker needs no shared disk for it."""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from ..ampl.rendering.library import NONE, Templates
from ..api import clear, solve
from ..case import views
from ..case.case import Case
from ..case.companies import Names, Transfer, listed_names, read_transfer, strategic_owners, transferred
from ..case.scenarios import probabilities
from ..case.schema import LARGEST_NUMBER
from ..defaults import CONDUCTS
from ..equilibria.solving import equilibrium
from ..errors import InputError, PricemakerError, check_choice, check_number, check_type, did_you_mean, quoted
from ..runtime.cluster import Row, quietly

MOST_RUNS = 100_000
SCALES = ("demand_scale", "rival_price_scale", "line_capacity_scale")
NUMBERS = (*SCALES, "offer_cap")
DIMENSIONS = (*NUMBERS, "strategic_owner")
Variation = dict[str, Any]
Transfers = str | Mapping[str, str] | Iterable[str | Mapping[str, str]]
_OF_THE_SUMMARY = ["price", "truthful_price", "profit", "truthful_profit", "consumers_pay", "welfare_lost", "seconds"]
EQUILIBRIUM_FIGURES = [*_OF_THE_SUMMARY[:-1], "withheld_mwh", "deviation_bound", "seconds"]


def grid(cases: Sequence[Case], axes: dict[str, Any]) -> list[tuple[int, Variation]]:
    """Return each case's position with every combination. An axis that is not given stays as the case has it."""
    given = {name: _values(name, values) for name, values in axes.items() if values is not None}
    count = len(cases)
    for values in given.values():
        count *= len(values)
    if not 0 < count <= MOST_RUNS:
        raise InputError(f"The grid has {count:,} runs. It needs from 1 to {MOST_RUNS:,}.")
    owners = {owner for case in cases for owner in views.owners(case)}
    for owner in given.get("strategic_owner", ()):
        if owner not in owners:
            raise InputError(f"strategic_owner: {quoted(owner)} owns no unit.{did_you_mean(str(owner), owners)}")
    runs = []
    for position, case in enumerate(cases):
        base = dict.fromkeys(SCALES, 1.0) | {"offer_cap": case.offer_cap, "strategic_owner": case.strategic_owner}
        runs += [(position, base | dict(zip(given, values, strict=True))) for values in product(*given.values())]
    return runs


def _values(name: str, values: Any) -> list[Any]:
    listed = list(dict.fromkeys(values)) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if name not in NUMBERS:
        return listed
    for value in listed:
        check_number(
            name,
            "none" if value is None and name in SCALES else value,
            at_least=0 if name in SCALES else -LARGEST_NUMBER,
        )
    return [None if value is None else float(value) for value in listed]


def vary(case: Case, variation: Variation, companies: Sequence[str] = ()) -> Case:
    """Return a variation of a case. The rivals are those of the varied owner, or of several `companies`. A contract
    that names no owner is the first owner's."""
    owner, supply = variation["strategic_owner"], case.supply
    own = supply["unit"].isin(case.units.loc[case.units["owner"].isin(companies or [owner]), "unit"])
    widths = {
        name: case.interconnectors[name] * variation["line_capacity_scale"] for name in ("capacity", "reverse_capacity")
    }
    contracts = case.contracts
    if owner != case.strategic_owner:
        contracts = contracts[contracts["owner"].notna()] if "owner" in contracts else contracts.iloc[:0]
    return case.replace(
        interconnectors=case.interconnectors.assign(**widths) if len(case.interconnectors) else None,
        contracts=contracts if len(contracts) else None,
        demand=case.demand.assign(quantity=(case.demand["quantity"] * variation["demand_scale"]).round(9)),
        supply=supply.assign(
            price=supply["price"].where(own, (supply["price"] * variation["rival_price_scale"]).round(9))
        ),
        lines=case.lines.assign(capacity=(case.lines["capacity"] * variation["line_capacity_scale"]).round(9)),
        offer_cap=variation["offer_cap"],
        strategic_owner=owner,
    )


@dataclass(frozen=True)
class Run:
    case: Case
    variation: Variation
    options: dict[str, Any]
    templates: Templates
    offers: pd.DataFrame | None

    def __call__(self) -> Row:
        return row_or_failure(self._with_its_templates)

    def _with_its_templates(self) -> Row:
        with tempfile.TemporaryDirectory(prefix="pricemaker-") as folder:
            for name, text in self.templates.own:
                Path(folder, name).write_bytes(text.encode())
            return self._row(folder if self.templates.own else NONE if self.templates.were_chosen else None)

    def _row(self, templates: str | None) -> Row:
        case = vary(self.case, self.variation)
        result = solve(case, jobs=1, templates=templates, **self.options)
        periods, notes = result.periods, list(result.summary["notes"])
        if "scenario" in periods:  # so that every sum below is a mean over the scenarios
            chance = periods["scenario"].map(probabilities(case))
            periods = periods.assign(
                **{mw: periods[mw] * chance for mw in ("consumed_mw", "strategic_mw", "withheld_mw")}
            )
        consumed = float(periods["consumed_mw"].sum())
        row = {
            key: result.summary[key]
            for key in ("status", "profit", "bound", "gap", "truthful_profit", "guaranteed_profit", "seconds", "engine")
        }
        row |= {
            "price": float((periods["price"] * periods["consumed_mw"]).sum()) / consumed if consumed else None,
            "strategic_mwh": float(periods["strategic_mw"].sum()) * case.period_hours,
            "withheld_mwh": float(periods["withheld_mw"].sum()) * case.period_hours,
        }
        if self.offers is not None:
            offers = self.offers.assign(price=self.offers["price"].clip(upper=case.offer_cap))
            cleared = clear(
                case,
                offers,
                engine=result.summary["engine"],
                solver=result.summary["solver"] if result.summary["engine"] == "ampl" else None,
                templates=templates,
            )
            notes += cleared.summary["notes"]
            share = cleared.profit / result.profit if result.profit > 0 else None
            row |= {
                "offers_profit": cleared.profit,
                "regret": round(result.profit - cleared.profit, 6),
                "share_of_best": share,
            }
        return row | {"message": " ".join(notes) or None}


def row_or_failure(run: Callable[[], Row]) -> Row:
    """Return a run's row. A failure is a row like any other."""
    try:
        with quietly():
            return run()
    except Exception as error:
        return failed(error)


def failed(error: BaseException) -> Row:
    cause = str(error) if isinstance(error, PricemakerError) else f"{type(error).__name__}: {error}"
    return {"status": "failed", "message": " ".join(cause.split())}


def equilibrium_axes(cases: list[Case], conduct: Names | None, transfer: Transfers | None) -> dict[str, list[Any]]:
    """Return the axes of a sweep of equilibria. The market as it is comes first, so that each transfer has something to
    be compared with."""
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
        """Return the companies after a transfer. Whoever buys a whole company takes its place."""
        if self.strategic is None:
            return None
        before, after = views.owners(self.case), views.owners(case)
        names = [buyers.get(name, name) if name in before else name for name in self.strategic]
        return [name for name in names if name in after]
