"""Names that are spelt in several ways."""

import unicodedata
from collections import defaultdict

from ...errors import quoted
from . import cells
from .grid import place
from .rows import Rows


def unify_spellings(tables: list[Rows], known: dict[str, list[str]], as_stored: bool) -> dict[str, dict[str, str]]:
    """Respell `1.0` as `1`, and each Unicode form of a name as the first, in every table alike. Returns the changes
    by domain. A stored result's tables refer to its case's names `as_stored`, so their forms stay apart."""
    named = [(rows, column) for rows in tables for column in rows.columns if column.kind == "name"]
    names = {domain: dict.fromkeys(members) for domain, members in known.items()}
    for rows, column in named:
        names.setdefault(column.domain, {}).update(dict.fromkeys(rows.values(column.name)))
    spellings = {}
    for domain, members in names.items():
        present = [name for name in members if name is not None]
        forms = {} if as_stored else _other_forms(present, set(known.get(domain, ())))
        spellings[domain] = cells.whole_number_spellings(present) | forms
    for rows, column in named:
        if changes := spellings[column.domain]:
            rows.cells[column.name] = [changes.get(name, name) for name in rows.values(column.name)]
    return spellings


def _other_forms(names: list[str], fixed: set[str]) -> dict[str, str]:
    first: dict[str, str] = {}
    forms = {name: first.setdefault(composed(name), name) for name in names if not name.isascii()}
    return {name: form for name, form in forms.items() if name != form and name not in fixed}


def composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _folded(name: str) -> str:
    plain = name if name.isascii() else unicodedata.normalize("NFKD", name)
    return "".join(c for c in plain.casefold() if not c.isspace() and unicodedata.category(c) not in ("Mn", "Cf"))


def lookalikes(tables: list[Rows], domains: tuple[str, ...]) -> list[str]:
    places: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for rows in tables:
        for column in (c for c in rows.columns if c.kind == "name" and c.domain in domains):
            first_rows = dict(zip(reversed(rows.values(column.name)), reversed(rows.numbers), strict=True))
            for name, number in sorted(first_rows.items(), key=lambda item: item[1]):
                if name is not None:
                    places[column.domain, _folded(name)].setdefault(name, place(rows.source, number, column.name))
    return [
        f"{where}: {quoted(name)} and {quoted(first)} ({first_place}) differ only in letter case, spaces or accents. "
        f"If they are one {domain}, spell them alike, and if not, give them names that differ more."
        for (domain, _), spelt in places.items()
        for (first, first_place), *others in [spelt.items()]
        for name, where in others
    ]
