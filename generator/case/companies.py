"""Which owners of a case are strategic, and the case after a merger or a sale."""

from collections.abc import Iterable, Mapping

import pandas as pd

from ..defaults import STRATEGIC_SHARE
from ..errors import InputError, check_type, did_you_mean, first_few, quoted
from . import views
from .case import Case

Names = str | Iterable[str]
_MOST_NAMED = 10
Transfer = tuple[tuple[str, str], ...]  # each owner, unit, store or consumer that changes hands, with its new owner
_NAMED_BY = {"units": "unit", "storage": "storage", "demand": "consumer"}


def capacities(case: Case) -> pd.Series:
    """Return, by owner, the MWh that its units and stores could give over the horizon."""
    stores = case.storage.assign(quantity=case.storage["power"] * case.periods)
    held = [table.groupby("owner", sort=False)["quantity"].sum() for table in (views.supply_blocks(case), stores)]
    return pd.concat(held).groupby(level=0, sort=False).sum() * case.period_hours


def listed_names(option: str, given: Names, known: set[str]) -> list[str]:
    """Return the names that an option lists. Commas part the names in a text, unless the whole of it is a known
    name."""
    check_type(option, given, Iterable, "a list of names")
    texts = [given] if isinstance(given, str) else [str(text) for text in given]
    names = [name for text in texts for name in ([text] if text in known else map(str.strip, text.split(",")))]
    names = list(dict.fromkeys(filter(None, names)))
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            *(f"{option}: {quoted(name)} owns nothing in the case.{_hint(name, known)}" for name in unknown)
        )
    if not names:
        raise InputError(f"{option}: name at least one owner.{_hint('', known)}")
    return names


def strategic_owners(case: Case, given: Names | None) -> list[str]:
    if given is not None:
        names = listed_names("strategic", given, views.owners(case))
    else:
        held = capacities(case)
        names = held.index[(held > 0) & (held >= STRATEGIC_SHARE * held.sum() * (1 - 1e-9))].tolist()
    if not names:
        raise InputError(f"strategic: no owner has {STRATEGIC_SHARE:.0%} of the capacity. Name those who are to act.")
    _check_that_offers_tell_them_apart(case, names)
    return names


def _check_that_offers_tell_them_apart(case: Case, names: list[str]) -> None:
    traders = views.traders(case)
    traders = traders[traders["owner"].isin(names)]
    clashes = [
        f"strategic: {quoted(name)} names "
        + " and ".join(f"a {kind} of {quoted(owner)}" for kind, owner in zip(rows["kind"], rows["owner"], strict=True))
        + ". Rename one, so that offers can tell them apart."
        for name, rows in traders[traders["name"].duplicated(keep=False)].groupby("name")
    ]
    if clashes:
        raise InputError(*clashes)


def read_transfer(given: str | Mapping[str, str], cases: list[Case]) -> Transfer:
    """Read a transfer from a mapping, or from a text such as `B=A` or `G1=New,G2=New`."""
    check_type("transfer", given, str | Mapping, 'a text such as "B=A", or a dict')
    pairs = [part.split("=") for part in given.split(",")] if isinstance(given, str) else list(map(list, given.items()))
    pairs = [[str(name).strip() for name in pair] for pair in pairs]
    if not pairs or not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(f"transfer: {quoted(given)} will not do. Write what changes hands and who gets it, as in B=A.")
    holdings = [views.traders(case) for case in cases]
    known = {name for table in holdings for name in (*table["name"], *table["owner"])}
    for name, _ in pairs:
        if name not in known:
            raise InputError(
                f"transfer: {quoted(name)} is no owner, unit, store or consumer.{did_you_mean(name, known)}"
            )
        if any(len({*t["owner"][(t["name"] == name) | (t["owner"] == name)]}) > 1 for t in holdings):
            raise InputError(f"transfer: {quoted(name)} names things of several owners. Rename one of them.")
    return tuple((name, buyer) for name, buyer in pairs)


def transfer_text(transfer: Transfer) -> str:
    return ",".join(f"{name}={buyer}" for name, buyer in transfer) or "none"


def transferred(case: Case, transfer: Transfer) -> Case:
    """Return the case after a merger or a sale. An owner's contracts go with the whole of it, and not with a unit.
    Those of an owner who has sold all else no longer bear on any offer, and are left out."""
    buyers, tables = dict(transfer), {}
    for name, column in _NAMED_BY.items():
        table = getattr(case, name)
        if len(table) and "owner" in table:
            new = [
                buyers.get(holding, buyers.get(owner, owner)) if isinstance(owner, str) else None
                for holding, owner in zip(table[column], table["owner"], strict=True)
            ]
            tables[name] = table.assign(owner=new)
    owners = [owner for table in tables.values() for owner in table["owner"].dropna()]
    first = buyers.get(case.strategic_owner, case.strategic_owner)
    if len(case.contracts):
        holders = [buyers.get(owner, owner) for owner in views.all_contracts(case)["owner"]]
        contracts = case.contracts.assign(owner=holders)
        tables["contracts"] = contracts[[holder in owners for holder in holders]]
    # A case needs a strategic owner who owns something, though here that only says whose the unnamed contracts are.
    return case.replace(**tables, strategic_owner=first if first in owners else owners[0])


def _hint(name: str, known: set[str]) -> str:
    return did_you_mean(name, known) or f" The owners are {first_few([*map(quoted, sorted(known))], _MOST_NAMED)}."
