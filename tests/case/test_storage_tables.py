"""The tables of format 3, and their errors."""

import shutil

import pandas as pd
import pytest
from builders import MARKETS, ROOT, edit, table

import pricemaker as pm

HEADER = "storage,bus,owner,power,energy"


@pytest.fixture
def battery(tmp_path):
    return shutil.copytree(ROOT / "cases" / "battery", tmp_path / "battery")


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("charge_efficiency", "1.1", "row 2, charge_efficiency: 1.1 is above 1"),
        ("discharge_efficiency", "90", "For 90%, write 0.9 or 90%"),
        ("charge_efficiency", "0", "set charge_power to 0"),
        ("standing_loss", "1", "all energy would be lost"),
        ("initial_energy", "41", "row 2, initial_energy: 41 MWh is above the store's energy, 40 MWh"),
        ("final_energy", "41", "row 2, final_energy: 41 MWh is above"),
        ("initial_energy", "cyclical", 'A level is in MWh, or "cyclic"'),
        ("charge_power,final_energy", "10,30", "must end with 30 MWh, but charging all the time brings it to only 20"),
        ("charge_power,initial_energy,standing_loss", "0,40,10%", "which is its initial_energy"),
        ("charge_power,initial_energy,final_energy,standing_loss", "1,cyclic,40,0.5", "must end with 40 MWh"),
    ],
)
def test_a_store_that_cannot_be(battery, columns, cells, words):
    (battery / "storage.csv").write_text(f"{HEADER},{columns}\nBattery,Town,Acme,50,40,{cells}\n")
    with pytest.raises(pm.InputError, match=words):
        pm.load_case(battery)


def test_a_final_level_that_the_market_cannot_deliver():
    known = pm.load_case("battery")
    starved = known.replace(storage=known.storage.assign(final_energy=40), supply=known.supply.assign(quantity=1))
    for run in (pm.solve, pm.clear):
        with pytest.raises(pm.InputError, match='cannot deliver what store "Battery" needs'):
            run(starved, engine="embedded")


def test_a_store_is_read_under_any_format(folder):
    (folder / "storage.csv").write_text(f"{HEADER}\nBattery,City,Acme,5,5\n")
    case = pm.load_case(folder)
    assert (case.format, case.storage["power"].tolist(), case.warnings) == (3, [5], [])


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("storage.csv", "S2,", "G2,", 'a unit is named "G2" too'),
        ("inflows.csv", "S1,2", "S11,2", 'Did you mean "S1"'),
        ("demand.csv", "48.7,price-maker", "48.7,", 'consumer "Smelter" has the owner "price-maker" in row 8'),
    ],
)
def test_names_that_do_not_fit(tmp_path, file, old, new, words):
    mine = shutil.copytree(MARKETS / "all-20", tmp_path / "mine")
    edit(mine / file, old, new)
    with pytest.raises(pm.InputError, match=words):
        pm.load_case(mine)


def test_a_misspelt_owner_is_pointed_out():
    known = pm.load_case(MARKETS / "all-20")
    with pytest.raises(pm.InputError, match='Did you mean "price-maker"'):
        pm.solve(known.replace(storage=known.storage.assign(owner="price-makr")))


@pytest.mark.parametrize("target", ["copy", "copy.xlsx"])
@pytest.mark.parametrize("name", ["all-20", "cyclic-19"])
def test_a_saved_case_reads_the_same(name, target):
    known = pm.load_case(MARKETS / name)
    again = pm.load_case(pm.save_case(known, target))
    assert again.format == 3
    for each in ("storage", "inflows", "demand"):
        ours, theirs = (getattr(case, each).dropna(axis=1, how="all") for case in (again, known))
        pd.testing.assert_frame_equal(ours, theirs)


def test_a_case_without_the_additions_is_written_in_its_old_format():
    assert pm.load_case(pm.save_case(pm.load_case("two-zones").replace(format=3), "copy")).format == 2


def test_only_the_companys_contracts_count():
    known = pm.load_case("two-zones")
    rival = (set(known.units["owner"]) - {known.strategic_owner}).pop()
    theirs = known.contracts.assign(owner=rival, quantity=500)
    both = known.replace(format=3, contracts=pd.concat([known.contracts, theirs]))
    assert pm.solve(both, engine="embedded").profit == 2275
    with pytest.raises(pm.InputError, match="owns no unit, store or consumer"):
        both.replace(contracts=theirs.assign(owner="Nobody"))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("S1,-14", 'store "S1" bids for 14 MW in period 1 but can take 13.1'),
        ("S1,12", 'store "S1" offers 12 MW'),
        ("G1,-1", "Offers are positive, and bids negative"),
        ("Smelter,1", "Offers are positive, and bids negative"),
        ("S2,1", "is not a unit, store or consumer"),
    ],
)
def test_steps_beyond_what_the_company_has(row, words):
    with pytest.raises(pm.InputError, match=words):
        pm.clear(MARKETS / "all-20", table(f"period,step,price,unit,quantity\n1,1,50,{row}"))
