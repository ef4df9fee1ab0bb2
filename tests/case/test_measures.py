"""A unit of measure in a header is converted or refused."""

import pandas as pd
import pytest
from builders import FAULTS, table

import pricemaker as pm

BATTERY = pm.load_case("battery")


def with_header(name, column, header, hours=1.0):
    frame = getattr(BATTERY, name)
    frame = frame if frame[column].notna().any() else frame.assign(**{column: 0.5})
    return BATTERY.replace(**{name: frame.rename(columns={column: header})}, period_hours=hours)


OWN_UNITS = {
    ("supply", "quantity"): ["Quantity (MW)", "quantity [MWh/h]", "quantity_mw", "quantity (net MW)", "quantity in MW"],
    ("supply", "price"): ["Price (EUR/MWh)", "price (€ per MWh)", "price_eur_per_mwh", "price ($)", "price $/MWh"],
    ("units", "ramp_up"): ["Ramp Up (MW/h)", "ramp_up (MW per hour)", "ramp_up_mw_per_h", "ramp_up (optional)"],
    ("storage", "energy"): ["energy (MWh)", "Energy (megawatt-hours)"],
    ("storage", "standing_loss"): ["standing_loss (per hour)", "standing_loss (1/h)", "standing_loss (share)"],
    ("storage", "charge_efficiency"): ["charge_efficiency (0-1)", "charge_efficiency [-]"],
}
OTHER_UNITS = {
    ("supply", "quantity"): ["quantity (kW)", "quantity_kw", "quantity (cumulative)", "quantity (MW) (cumulative)"],
    ("demand", "quantity"): ["quantity (MWh/day)", "quantity (100 MW)", "quantity (thousand MW)", "quantity (GWh)"],
    ("supply", "price"): ["price (EUR/kWh)", "price (k€/MWh)", "price (p/MWh)", "price ($/MMBtu)", "price (€/MW/day)"],
    ("units", "ramp_up"): ["ramp_up (MW/min)", "ramp_up_mw_per_min", "ramp_up (per day)", "ramp_up (MW/15min)"],
    ("units", "energy_limit"): ["energy_limit (per day)", "energy_limit (MW)", "energy_limit (hours)"],
    ("storage", "energy"): ["energy (hours)", "energy (h)", "energy (MW)"],
    ("storage", "standing_loss"): ["standing_loss (per day)", "standing_loss (%/h)"],
    ("storage", "initial_energy"): ["initial_energy (share)", "initial_energy (fraction)", "initial_energy (0-1)"],
    ("storage", "charge_efficiency"): ["charge_efficiency (round trip)"],
}


def each(headers):
    return [(*place, header) for place, some in headers.items() for header in some]


@pytest.mark.parametrize(("name", "column", "header"), each(OWN_UNITS))
def test_the_columns_own_unit_changes_nothing(name, column, header):
    read, plain = (with_header(name, column, text, hours=0.25) for text in (header, column))
    assert getattr(read, name).equals(getattr(plain, name)) and read.warnings == plain.warnings


@pytest.mark.parametrize(("name", "column", "header"), each(OTHER_UNITS))
def test_any_other_unit_is_refused(name, column, header):
    with pytest.raises(pm.InputError, match=f"{name}, row 1, {column}: the header gives the values in"):
        with_header(name, column, header)


def test_hours_of_storage_are_not_taken_for_energy():
    with pytest.raises(pm.InputError, match='storage.csv, row 1, energy: the header gives the values in "hours"'):
        pm.solve(FAULTS / "other" / "energy-in-hours")


def test_energy_in_a_period_becomes_power():
    read = with_header("demand", "quantity", "quantity (MWh)", hours=0.25)
    assert read.demand["quantity"].tolist() == (4 * BATTERY.demand["quantity"]).tolist()
    assert "1 MWh is 4 MW" in " ".join(read.warnings)
    wide = table("consumer,bus,block,price,1 (MWh),2 (MWh)\nTown,Bus,1,90,10,20").assign(bus=BATTERY.demand["bus"][0])
    assert BATTERY.replace(demand=wide, period_hours=0.5).demand["quantity"].tolist() == [20, 40]
    offers = pd.DataFrame({"unit": BATTERY.storage["storage"], "period": 1, "step": 1, "MWh": -1, "price": 500})
    cleared = pm.clear(BATTERY.replace(period_hours=0.5), offers.rename(columns={"MWh": "quantity (MWh)"}))
    assert cleared.storage_levels["charge"][0] == 2


@pytest.mark.parametrize(("name", "column", "unit"), [("units", "ramp_up", "MW"), ("supply", "price", "EUR/MW")])
def test_what_could_be_by_the_hour_or_by_the_period_needs_hours(name, column, unit):
    assert getattr(with_header(name, column, f"{column} ({unit})"), name)[column].notna().any()
    with pytest.raises(pm.InputError, match=f"{column}: the header gives"):
        with_header(name, column, f"{column} ({unit})", hours=0.25)


def test_energy_over_several_periods_and_other_lengths_of_period_are_refused():
    row = BATTERY.demand[:1].assign(period="00:00 - 02:00").rename(columns={"quantity": "quantity (MWh)"})
    with pytest.raises(pm.InputError, match='values in "mwh"'):
        BATTERY.replace(demand=row)
    with pytest.raises(pm.InputError, match="periods of 15 minutes"):
        with_header("demand", "period", "period (15 min)")


def test_a_setting_in_a_workbook_keeps_its_unit():
    with pd.ExcelWriter("case.xlsx") as book:
        settings = [("format", 1), ("strategic_owner", "Acme"), ("periods", 2), ("offer_cap (EUR/kWh)", 3)]
        pd.DataFrame(settings, columns=["key", "value"]).to_excel(book, sheet_name="settings", index=False)
    with pytest.raises(pm.InputError, match='offer_cap: the header gives the values in "eur/kwh"'):
        pm.load_case("case.xlsx")
