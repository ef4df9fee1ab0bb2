"""A file or DataFrame of the company's offers."""

import os
from pathlib import Path

import pandas as pd

from ..errors import InputError, check_type, quoted
from ..runtime.folders import recover
from . import views
from .case import Case, currencies_of
from .consistency import check_duplicates, check_last_period, check_references
from .scenarios import first_scenario
from .schema import OFFERS, OFFERS_AND_BIDS, OFFERS_OF_PRODUCTS, OFFERS_OF_VARIABLES, Table
from .tables.grid import Grid, Problems, Rows, place, unify_spellings
from .tables.headers import check_one_currency
from .tables.parsing import parse, read_csv
from .tables.timeline import number_periods
from .tables.workbook import SUFFIXES, read_sheets
from .unit_limits import least_outputs

OffersSource = str | os.PathLike[str] | pd.DataFrame
ENERGY = "energy"
_MW_OF_ROUNDING, _ROUNDING_OF_A_PRICE = 1e-4, 1e-12
_NOT_RUNNING_TOTALS = "Quantities are step sizes, not running totals"


def owners_offering(source: OffersSource, case: Case) -> list[str]:
    """Return the owners if the offers are those of several companies, as an equilibrium's are, and otherwise none."""
    traders = views.traders(case).drop_duplicates("name", keep=False)
    rows = parse(_grid(source), OFFERS_AND_BIDS, Problems())  # `read_offers` names its faults
    owners = traders.loc[traders["name"].isin(rows.values("unit")), "owner"].unique().tolist()
    return owners if len(owners) > 1 else []


def offers_by_date(source: OffersSource) -> dict[str, OffersSource]:
    """Return the offers by the date in their rows, as a backtest's have several. With no dates the result is empty."""
    rows = parse(_grid(source), OFFERS_AND_BIDS, Problems())  # `read_offers` names its faults
    dates = next((cells for name, cells in rows.unknown.items() if name.strip().lower() in ("date", "day")), [])
    by_row = [str(date).strip()[:10] for date in dates]
    if len(set(by_row)) < 2 or not rows.complete:
        return dict.fromkeys(by_row[:1], source)
    return {str(date): part.reset_index(drop=True) for date, part in rows.frame().groupby(pd.Series(by_row))}


def energy_steps(offers: pd.DataFrame) -> pd.DataFrame:
    return offers[offers["product"] == ENERGY].drop(columns="product") if "product" in offers else offers


def numbered_steps(offers: pd.DataFrame) -> pd.DataFrame:
    product = ["product"] if "product" in offers else []
    offers = offers.assign(step=offers.groupby(["period", "unit", *product]).cumcount() + 1)
    return offers[["period", "unit", "step", "quantity", "price", *product]]


def read_offers(source: OffersSource, case: Case, has_products: bool = False) -> tuple[pd.DataFrame, list[str]]:
    """Return the checked steps of every period, and any warnings. A column `product` is read if the market
    `has_products` beside energy, or if it names energy."""
    problems, case, grid = Problems(), first_scenario(case), _grid(source)
    traders = views.own_traders(case)
    named = {name.lower() for name in parse(grid, OFFERS_OF_PRODUCTS, Problems()).values("product") if name}
    table = (
        OFFERS_OF_PRODUCTS if ENERGY in named or (named and has_products) else OFFERS_AND_BIDS if traders else OFFERS
    )
    rows = parse(grid, table, problems)
    own = views.own_units(case) + traders
    unify_spellings([rows], {"unit": own}, as_stored=False)
    number_periods([rows], case.periods, case.period_hours, case.times, problems, must_fit=True)
    check_one_currency(currencies_of(case) | rows.currencies, problems)
    check_duplicates(rows, problems)
    check_references(
        rows,
        "unit",
        set(own),
        f"is not a unit{', store or consumer' if traders else ''} of {quoted(case.strategic_owner)}",
        problems,
    )
    check_last_period(rows, case.periods, problems)
    of_others = (
        {n for n, name in rows.numbered("product") if name.lower() != ENERGY} if table is OFFERS_OF_PRODUCTS else ()
    )
    for number, price in ((number, price) for number, price in rows.numbered("price") if number not in of_others):
        where, rounding = place(rows.source, number, "price"), _ROUNDING_OF_A_PRICE * abs(price)
        if case.offer_cap is not None and price > case.offer_cap + rounding:
            problems.errors.append(f"{where}: {price:g} is above the case's offer_cap, {case.offer_cap:g}.")
        if case.offer_floor is not None and price < case.offer_floor - rounding:
            problems.errors.append(f"{where}: {price:g} is below the case's offer_floor, {case.offer_floor:g}.")
    problems.raise_if_any()
    offers = views.in_every_period(rows.frame()[[column.name for column in table.columns]], case.periods)
    if "product" in offers:
        offers["product"] = offers["product"].mask(offers["product"].str.lower() == ENERGY, ENERGY)
    _check_against_capacity(energy_steps(offers), rows, case, problems)
    _check_forced_output(energy_steps(offers), rows.source, case, problems)
    problems.raise_if_any()
    return offers, problems.warnings + _broken_rules(energy_steps(offers), rows.source, case)


def read_offers_of_variables(source: OffersSource) -> tuple[Rows, list[str]]:
    """Return the offers for a market in AMPL, and any warnings."""
    problems = Problems()
    rows = parse(_grid(source, OFFERS_OF_VARIABLES), OFFERS_OF_VARIABLES, problems)
    problems.raise_if_any()
    return rows, problems.warnings


def _broken_rules(offers: pd.DataFrame, source: str, case: Case) -> list[str]:
    """Warn of offers that break the rules for steps. They can still be cleared, to compare with."""
    ticks = offers["quantity"] / (case.quantity_tick or 1)
    broken = {
        "max_steps": case.max_steps and (offers.groupby(["period", "unit"]).size() > case.max_steps).any(),
        "quantity_tick": case.quantity_tick and ((ticks - ticks.round()).abs() > 1e-4).any(),
    }
    return [f"{source}: these offers do not keep to the case's {rule}." for rule in broken if broken[rule]]


def offers_file(source: OffersSource | None) -> Path | None:
    """Return the file that these offers are read from, if there is one. A result folder stands for its own."""
    if not isinstance(source, str | os.PathLike):
        return None
    return Path(source, "offers.csv") if Path(source).is_dir() else Path(source)


def _grid(source: OffersSource, table: Table = OFFERS) -> Grid:
    check_type("offers", source, pd.DataFrame | str | os.PathLike, "a DataFrame or a path")
    if isinstance(source, pd.DataFrame):
        return Grid.from_frame("offers", source)
    recover(Path(source))
    path = offers_file(source)
    assert path is not None
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return read_csv(path, table)
    sheets = read_sheets(path, "offers".__eq__) or read_sheets(path, bool)
    if len(sheets) != 1:
        raise InputError(f'{path.name}: name the sheet with the offers "offers".')
    return next(iter(sheets.values()))


def _check_against_capacity(offers: pd.DataFrame, rows: Rows, case: Case, problems: Problems) -> None:
    blocks = views.supply_blocks(case)
    capacity = blocks[blocks["own"]].groupby(["period", "unit"])["quantity"].sum().to_dict()
    stores, demand = (table[table["own"]] for table in (views.stores(case), views.demand_blocks(case)))
    wanted = demand.groupby(["period", "consumer"])["quantity"].sum().to_dict()
    for name, power, charge_power in stores[["storage", "power", "charge_power"]].itertuples(index=False):
        for t in range(1, case.periods + 1):
            capacity[t, name], wanted[t, name] = power, charge_power
    kinds = dict.fromkeys(stores["storage"], "store") | dict.fromkeys(demand["consumer"], "consumer")
    offered, bid = (
        side.clip(lower=0).groupby([offers["period"], offers["unit"]]).sum().to_dict()
        for side in (offers["quantity"], -offers["quantity"])
    )
    last_rows = {(period, unit): number for number, period, unit in rows.numbered("period", "unit")}
    for period, unit in offers[["period", "unit"]].drop_duplicates().itertuples(index=False):
        for totals, limits, does, can in ((offered, capacity, "offers", "has"), (bid, wanted, "bids for", "can take")):
            total, available = totals[period, unit], limits.get((period, unit), 0.0)
            if total > available + _MW_OF_ROUNDING * max(min(1.0, available), 1e-3 * available):
                number, kind = last_rows.get((period, unit)) or last_rows[None, unit], kinds.get(unit, "unit")
                has_the_wrong_sign = kind == ("unit" if totals is bid else "consumer")
                advice = "Offers are positive, and bids negative" if has_the_wrong_sign else _NOT_RUNNING_TOTALS
                problems.errors.append(
                    f"{place(rows.source, number, 'quantity')}: {kind} {quoted(unit)} {does} {total:g} MW in period "
                    f"{period} but {can} {available:g} MW. {advice}."
                )
    in_play = blocks[blocks["own"] & (blocks["quantity"] > 0)][["period", "unit"]].drop_duplicates()
    if absent := [key for key in in_play.itertuples(index=False) if tuple(key) not in offered]:
        more = f" The same holds for {len(absent) - 1} more unit-periods." if len(absent) > 1 else ""
        problems.warnings.append(
            f"{rows.source}: unit {quoted(absent[0][1])} has no offer in period {absent[0][0]}, so it stays off.{more}"
        )


def _check_forced_output(offers: pd.DataFrame, source: str, case: Case, problems: Problems) -> None:
    own = set(views.own_units(case))
    for unit, least in ((unit, least) for unit, least in least_outputs(case).items() if unit in own):
        offered = offers[offers["unit"] == unit].groupby("period")["quantity"].sum()
        short = [(t, mw) for t, mw in enumerate(least, start=1) if offered.get(t, 0.0) < mw * (1 - 1e-7)]
        problems.errors += [
            f"{source}: unit {quoted(unit)} offers {offered.get(t, 0.0):g} MW in period {t}, but its minimum or "
            f"initial output forces {mw:g} MW. Offer at least that."
            for t, mw in short[:1]
        ]
