"""Errors in the stores, and in the names that the company trades under."""

import numpy as np

from ...errors import quoted
from .. import views
from ..schema import CYCLIC
from ..settings import Settings
from ..tables.grid import Problems, place
from ..tables.rows import Rows
from .consistency import check_references

_ROUNDING = 1e-9


def check_storage(tables: dict[str, Rows], settings: Settings | None, problems: Problems) -> None:
    storage = tables["storage"]
    if storage.complete:
        names = set(storage.values("storage"))
        check_references(tables["inflows"], "storage", names, f"is not in {storage.source}", problems, once=True)
    problems.errors += _shares(storage) + _levels(storage)
    if settings is not None:
        problems.errors += _shared_names(tables, settings.strategic_owner)


def _shares(storage: Rows) -> list[str]:
    errors = []
    for column in ("charge_efficiency", "discharge_efficiency", "standing_loss"):
        for number, share in storage.numbered(column):
            where, is_a_loss = place(storage.source, number, column), column == "standing_loss"
            if share is not None and share > 1:
                meant = f" For {share:g}%, write {share / 100:g} or {share:g}%." * (share <= 100)
                errors.append(f"{where}: {share:g} is above 1. It is a share, not a percentage.{meant}")
            elif share == (1 if is_a_loss else 0):
                advice = "Give a share below 1." if is_a_loss else "For no pump, set charge_power to 0."
                errors.append(f"{where}: with {share:g}, all energy would be lost. {advice}")
    return errors


def _levels(storage: Rows) -> list[str]:
    return [
        f"{place(storage.source, number, column)}: {level:g} MWh is above the store's energy, {energy:g} MWh."
        for column in ("initial_energy", "final_energy")
        for number, level, energy in storage.numbered(column, "energy")
        if level not in (None, CYCLIC) and level > energy
    ]


def _shared_names(tables: dict[str, Rows], company: str) -> list[str]:
    """`offers.csv` names the company's units, stores and consumers in one column."""
    units, storage, demand = tables["units"], tables["storage"], tables["demand"]
    own_units = {unit for unit, owner in units.tuples("unit", "owner") if owner == company}
    owned = demand.numbered("consumer", "owner") if any(demand.values("owner")) else ()
    consumers = {name: number for number, name, owner in reversed(list(owned)) if owner == company}
    taken = set(units.values("unit")) | consumers.keys()
    return [
        f"{place(storage.source, number, 'storage')}: a {'consumer' if name in consumers else 'unit'} is named "
        f"{quoted(name)} too. Rename one, so that offers can tell them apart."
        for number, name in storage.numbered("storage")
        if name in taken
    ] + [
        f"{place(demand.source, number, 'consumer')}: a unit of the company's is named {quoted(name)} too. Rename one, "
        "so that offers can tell them apart."
        for name, number in consumers.items()
        if name in own_units
    ]


def unreachable_levels(case: views.Tables, storage: Rows) -> list[str]:
    """A store that charges at full power all the time must reach its final level."""
    if case.storage.empty:
        return []
    stores, hours = views.stores(case), case.period_hours
    energy, initial, final = (stores[name].to_numpy() for name in ("energy", "initial_energy", "final_energy"))
    gains = hours * (views.inflows(case) + (stores["charge_power"] * stores["charge_efficiency"]).to_numpy())
    kept, is_cyclic = (1 - stores["standing_loss"].to_numpy()) ** hours, np.isnan(initial)
    level = np.where(is_cyclic, final, initial)  # a cycle that cannot return to this level cannot keep a higher one
    for gain in gains:
        level = np.minimum(kept * level + gain, energy)
    return [
        f"{place(storage.source, storage.numbers[at], 'final_energy')}: store {quoted(stores['storage'][at])} must end "
        f"with {final[at]:g} MWh{', which is its initial_energy' * (storage.values('final_energy')[at] is None)}, but "
        f"charging all the time brings it to only {level[at]:.6g}. Give a lower final_energy."
        for at in np.flatnonzero(level < final * (1 - _ROUNDING)).tolist()
    ]
