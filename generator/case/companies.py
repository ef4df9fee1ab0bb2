"""Which owners of a case are strategic."""

from collections.abc import Iterable

import pandas as pd

from ..defaults import STRATEGIC_SHARE
from ..errors import InputError, check_type, did_you_mean, quoted
from . import views
from .case import Case

Names = str | Iterable[str]
_MOST_NAMED = 10


def capacities(case: Case) -> pd.Series:
    """By owner, the MWh that its units and stores could give over the horizon."""
    stores = case.storage.assign(quantity=case.storage["power"] * case.periods)
    held = [table.groupby("owner", sort=False)["quantity"].sum() for table in (views.supply_blocks(case), stores)]
    return pd.concat(held).groupby(level=0, sort=False).sum() * case.period_hours


def listed_names(option: str, given: Names, known: set[str]) -> list[str]:
    """Commas part the names in a text, unless the whole of it is a known name."""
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


def _hint(name: str, known: set[str]) -> str:
    shown = sorted(known)[:_MOST_NAMED]
    more = f" and {len(known) - len(shown)} more" * (len(known) > len(shown))
    return did_you_mean(name, known) or f" The owners are {', '.join(map(quoted, shown))}{more}."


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
