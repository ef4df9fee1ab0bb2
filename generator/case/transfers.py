"""A case after a merger or a sale."""

from collections.abc import Mapping

from ..errors import InputError, check_type, did_you_mean, quoted
from . import views
from .case import Case

Transfer = tuple[tuple[str, str], ...]  # each owner, unit, store or consumer that changes hands, with its new owner
_NAMED_BY = {"units": "unit", "storage": "storage", "demand": "consumer"}


def read_transfer(given: str | Mapping[str, str], cases: list[Case]) -> Transfer:
    """From a mapping, or a text such as `B=A` or `G1=New,G2=New`."""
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
    """An owner's contracts go with the whole of it, and not with a unit. Those of an owner who has sold all else
    no longer bear on any offer, and are left out."""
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
