"""A PyPSA network as a case."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError, check_number, check_type, did_you_mean, quoted
from ..case import Case
from .common import MOST_BLOCKS, OWNER, RIVAL, Bids, Notes, largest_units
from .pypsa_commitment import with_commitments
from .pypsa_network import Network


def import_pypsa(
    network: Any,
    *,
    strategic: Sequence[str] | str | None = None,
    owners: str | None = None,
    blocks: int | None = None,
    bids: Bids = None,
    without: Sequence[str] | str | None = None,
) -> Case:
    """Read a PyPSA network. Each default that is taken is listed in `Case.warnings`.

    Args:
        network: A `pypsa.Network`, a netCDF, HDF5 or Excel file, or a CSV folder. It needs the `pypsa` extra.
        strategic: The company: owners, carriers, generators or stores, by name. By default the largest generators.
        owners: The generators' column that names their owners, such as `carrier`. By default `owner`, if it is there.
        blocks: How many blocks a quadratic cost becomes. By default its steps are within 1% of its mean cost.
        bids: What the loads bid: one price, or pairs of a share of the load and its price.
        without: The parts to leave out. One that a case cannot hold is refused, with its name, unless it is here.

    Example:
        >>> import pypsa
        >>> network = pypsa.Network()
        >>> _ = network.add("Bus", "A"), network.add("Load", "Town", bus="A", p_set=50)
        >>> _ = network.add("Generator", "Coal", bus="A", p_nom=80, marginal_cost=10)
        >>> pricemaker.import_pypsa(network, strategic="Coal", bids=100).strategic_owner
        'price-maker'
    """
    check_type("strategic", strategic, Iterable | None, "a list of names")
    check_type("owners", owners, str | None, "the name of a column")
    check_number("blocks", blocks, at_least=1, at_most=MOST_BLOCKS)
    with _pypsa() as library:
        loaded = _opened(library, Path(network)) if isinstance(network, str | os.PathLike) else network
        check_type("network", loaded, library.Network, "a pypsa.Network or a path")
        read = Network(loaded, blocks, bids, Notes(without))
    wanted = [strategic] if isinstance(strategic, str) else [str(name) for name in strategic or ()]
    owner_of, company, defaults = _owners(read, wanted, owners)
    own = {name for name, owner in owner_of.items() if owner == company}
    units, storage = (
        pd.DataFrame(with_commitments(read.units, read.commitments, own, read.notes)),
        pd.DataFrame(read.storage.rows),
    )
    left_out = read.notes.left_out()
    case = Case(
        units.assign(owner=units["unit"].map(owner_of).fillna(RIVAL)),
        pd.DataFrame(read.supply),
        pd.DataFrame(read.demand),
        pd.DataFrame(read.lines, columns=["line", "from_bus", "to_bus", "susceptance", "capacity"]),
        pd.DataFrame(read.availability) if read.availability else None,
        interconnectors=pd.DataFrame(read.interconnectors) if read.interconnectors else None,
        storage=storage.assign(owner=storage["storage"].map(owner_of)) if len(storage) else None,
        inflows=pd.DataFrame(read.storage.inflows) if read.storage.inflows else None,
        strategic_owner=company,
        periods=len(read.snapshots),
        name=Path(network).stem if loaded is not network else loaded.name or None,
        period_hours=read.hours,
        angle_limit="none",
        times=read.times,
        left_out=left_out,
    )
    case.warnings = defaults + read.defaults + read.notes.lines() + case.warnings
    return case


@contextlib.contextmanager
def _pypsa() -> Iterator[Any]:
    """Quiet, and kept from looking online for a newer release of itself."""
    log = logging.getLogger("pypsa")
    level = log.level
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import pypsa
        except ImportError:
            raise InputError("PyPSA is not installed. Install pricemaker with its `pypsa` extra.") from None
        log.setLevel(logging.ERROR)
        try:
            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
        finally:
            log.setLevel(level)


def _opened(library: Any, path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    if path.is_dir() and not (path / "buses.csv").is_file():
        raise InputError(f"{path}: this is not a PyPSA folder: it has no buses.csv.")
    try:
        return library.Network(path)
    except ImportError as error:
        raise InputError(f"{path}: install pricemaker with its `pypsa` extra to read this ({error}).") from None
    except Exception as error:  # PyPSA and the readers under it share no base but Exception
        raise InputError(
            f"{path}: PyPSA cannot read this ({' '.join(str(error).split())[:200]}). It reads what it has exported "
            "itself: a CSV folder, or an .nc, .h5 or .xlsx file."
        ) from None


def _owners(read: Network, wanted: list[str], column: str | None) -> tuple[dict[str, str], str, list[str]]:
    """Each generator's and store's owner, the company's name, and a note if it was chosen by default."""
    table = read.generators.loc[list(read.capacity)]
    if column is not None and column not in table:
        raise InputError(
            f"owners: the generators have no column {quoted(column)}.{did_you_mean(column, table.columns)}"
        )
    if read.storage.origins:
        table = pd.concat([table.astype(object), pd.DataFrame(read.storage.origins).T])
    stated = table.get(column or "owner", pd.Series(RIVAL, table.index))
    owner = stated.astype(object).where(stated.notna() & (stated != ""), RIVAL).astype(str)
    if len(wanted) == 1 and wanted[0] in set(owner):
        return dict(owner), wanted[0], []
    plants = {name: mw for name, mw in read.capacity.items() if name not in read.shedding} or read.capacity
    if not wanted and owner[list(read.capacity)].nunique() > 1:
        largest = str(pd.Series(plants).groupby(owner).sum().idxmax())
        return dict(owner), largest, [f"The company is {quoted(largest)}, the owner with the most capacity."]
    chosen, notes = [], []
    for name in wanted:
        matches = (table.index[known == name] for known in (owner, table.index, table["carrier"]))
        if (found := next(filter(len, matches), None)) is None:
            hint = did_you_mean(name, {*owner, *table.index, *table["carrier"]})
            raise InputError(f"strategic: {quoted(name)} is no owner, generator or carrier.{hint}")
        chosen += list(found)
    if not wanted:
        chosen, note = largest_units(plants)
        notes.append(note)
    return dict(owner) | dict.fromkeys(chosen, OWNER), OWNER, notes
