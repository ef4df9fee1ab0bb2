"""A grid of changes to a case."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

from ...case import views
from ...case.case import Case
from ...case.schema import LARGEST_NUMBER
from ...errors import InputError, check_number, did_you_mean, quoted

MOST_RUNS = 100_000
SCALES = ("demand_scale", "rival_price_scale", "line_capacity_scale")
NUMBERS = (*SCALES, "offer_cap")
DIMENSIONS = (*NUMBERS, "strategic_owner")

Variation = dict[str, Any]


def grid(cases: Sequence[Case], axes: dict[str, Any]) -> list[tuple[int, Variation]]:
    """Each case's position with every combination. An axis that is not given stays as the case has it."""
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
    """The rivals are those of the varied owner, or of several `companies`. A contract that names no owner is the
    first owner's."""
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
